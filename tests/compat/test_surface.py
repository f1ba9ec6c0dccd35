"""A program written against release 0.1.0 keeps working."""

from pathlib import Path

import pytest

from controller import api
from tests.compat import surface
from tests.compat.street import printed
from tests.support import COOPGRID


def test_every_command_and_flag_is_still_there():
    now = surface.flags(COOPGRID)
    for command, flags in surface.recorded("flags").items():
        assert flags.items() <= now[command].items(), command


@pytest.mark.parametrize("call", surface.file_calls(Path(), Path()))
def test_every_json_key_is_still_there(call, stored, tmp_path):
    words = surface.file_calls(stored / "street", tmp_path)[call]
    assert surface.lost_keys(call, printed(COOPGRID, *words)) == []


def test_a_renamed_or_retyped_key_is_noticed():
    answer = surface.recorded("answers")["check"]
    answer["hash"], answer["homes"] = answer.pop("terms"), "two"
    assert surface.lost_keys("check", answer) == ["homes", "terms"]


def test_the_python_functions_are_still_there(tmp_path):
    case = surface.INPUTS / "case.json"
    assert surface.lost_keys("plan", api.plan(str(case))) == []
    assert api.plan(case_file=case, method="codes")["method"] == "codes"
    with pytest.raises(api.InputError):
        api.plan(tmp_path / "missing.json")
