import shutil

import pytest

from tests.compat.street import RELEASE


@pytest.fixture
def stored(tmp_path):
    """A copy of what the release wrote. Git keeps no modes, so the keys get theirs back."""
    copy = shutil.copytree(RELEASE, tmp_path / "stored")
    for key in copy.rglob("home.key"):
        key.chmod(0o600)
    return copy
