"""Tells systemd that the daemon is ready, alive or stopping. Without systemd it does nothing."""

import contextlib
import os
import socket

from controller.daemon.board import THIS_FLAT


def notify(message: str) -> None:
    flat = THIS_FLAT.get()
    (flat.notify if flat else notify_systemd)(message)


def notify_systemd(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
