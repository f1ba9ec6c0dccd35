"""Runs a program in namespaces of its own, from which nothing gets out and of which nothing stays.

The program is process 1 there, on a network with no link to the machine's, and its files are in memory. When
it ends, or whoever started it is killed, the kernel ends its processes and takes the rest away.
"""

import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path("/dev/shm")
"""Covered by a file system that only the sandbox sees."""

_PATH = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
_PACKAGES = {"ip": "iproute2", "nft": "nftables"} | dict.fromkeys(
    ("unshare", "nsenter", "setpriv"), "util-linux"
)
_UNSHARE = ("unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child")
_PROBE = (
    f"mount -t tmpfs tmpfs {FOLDER} && ip link add type bridge && ip link add type veth "
    "&& nft 'add table inet probe; add chain inet probe probe; add rule inet probe probe numgen random mod 2 0'"
)


class NoSandbox(Exception):
    """The message says why, and what to do."""


def command() -> list[str]:
    """What to put before a program's arguments. Raises `NoSandbox`."""
    if lacking := {package for tool, package in _PACKAGES.items() if not shutil.which(tool, path=_PATH)}:
        raise NoSandbox(f"it needs Linux with {' and '.join(sorted(lacking))}; install what is missing")
    for rights in ((), ("--map-root-user",)):
        prefix = ["env", f"PATH={_PATH}", "setpriv", "--pdeathsig=KILL", *_UNSHARE, *rights]
        probe = subprocess.run([*prefix, "sh", "-c", _PROBE], capture_output=True, text=True)
        if probe.returncode == 0:
            return prefix
    reason = probe.stderr.strip().partition("\n")[0]
    raise NoSandbox(
        f"network namespaces with a bridge and nftables cannot be made here ({reason}); run it with sudo, "
        "or allow user namespaces, or give the container --privileged"
    )


def run(arguments: Sequence[str]) -> subprocess.CompletedProcess[bytes]:
    """Run Python with these arguments, and collect its standard output. Raises `NoSandbox`."""
    return subprocess.run(
        [*command(), sys.executable, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )


def move_in() -> None:
    """The program's first call. It refuses to go on anywhere but in a fresh sandbox."""
    if os.getpid() != 1 or any(name != "lo" and _is_up(name) for _, name in socket.if_nameindex()):
        sys.exit("This runs only in namespaces of its own; use `make faults ARGS=real`.")
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", FOLDER], check=True)


def _is_up(link: str) -> bool:
    # Some kernels put idle tunnel devices into every new namespace.
    return bool(subprocess.run(["ip", "link", "show", "dev", link, "up"], capture_output=True).stdout)
