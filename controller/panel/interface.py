"""What the page, MQTT and the local socket may do with a running home."""

from typing import Protocol

from controller.core.control.overrides import Request
from controller.core.home.status import Status


class Refused(Exception):
    """An override that cannot be taken; the message says why."""


class Panel(Protocol):
    """The daemon, as those three see it."""

    def status(self) -> Status: ...

    def override(self, request: Request) -> None:
        """Take effect in the next cycle and the next plan. Raises `Refused`."""

    def healthy(self) -> bool:
        """Whether the control cycle is turning."""
