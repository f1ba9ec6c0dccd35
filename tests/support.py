"""What tests of every part share."""

import os
import runpy
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).resolve().parent.parent
COOPGRID = [sys.executable, "-m", "controller"]


def shared(relative):
    """A file of the third-party inputs beside the checkout; the test is skipped without them."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"no shared/{relative} beside the checkout")
    return path


def wheels():
    """packaging/wheels.py. It cannot be imported by name, since a library is called `packaging` too."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "packaging/wheels.py")))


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


def isolated():
    """The start of a command line that runs in a network namespace of its own, so that mDNS stays inside."""
    prefix = [system_tool("unshare"), "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    prefix += ["sh", "-c", f'{system_tool("ip")} link set lo up && exec "$@"', "sh"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        missing("network namespaces cannot be made here")
    return prefix


def wait_for(condition, what, limit_s=120):
    """The first true value of `condition()`. The limit only ends a failing test; it measures nothing."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
