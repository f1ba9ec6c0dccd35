import json

import pytest

from controller.documents.errors import InputError
from controller.feeds.replies import read_reply
from tests.support import shared


def test_every_sample_reply_gives_its_known_values():
    folder = shared("feeds")
    checked = 0
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        text = (folder / name).read_text(errors="replace")
        if name.startswith("meters/") or name.endswith(".csv"):
            assert read_reply(text, name) is None, name
        elif expected == "error":
            with pytest.raises(InputError, match=name):
                read_reply(text, name)
        elif expected == "empty":
            assert read_reply(text, name).summary()["intervals"] == 0, name
        else:
            values = {key: value for key, value in expected.items() if key not in ("note", "with_page2")}
            assert read_reply(text, name).summary() == pytest.approx(values, abs=1e-9), name
            checked += 1
    assert checked >= 18
