"""What tests of every part share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
COOPGRID = [sys.executable, "-m", "controller"]


def shared(relative):
    """A file of the third-party inputs beside the checkout; the test is skipped without them."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"no shared/{relative} beside the checkout")
    return path


def missing(reason):
    """Skip for want of something on this machine, except in CI, which must have it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def system_tool(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        missing(f"{name} is not installed")
    return path


def coopgrid(*args, **options):
    """Run the command as a user would."""
    return subprocess.run([*COOPGRID, *map(str, args)], capture_output=True, text=True, **options)
