"""What the page, MQTT and the local socket may do with a running home."""

from collections.abc import Callable
from datetime import date
from typing import Protocol

from controller.core.control.overrides import Request
from controller.core.home.status import Status
from controller.core.home.street import Street
from controller.core.ledger.corrections import Correction
from controller.core.protocol.identity import Identity

Answer = Callable[[str, bytes], object]
"""Takes "street" or "setup" and a request in JSON, and gives what there is to show. Raises `Refused` or InputError."""


class Refused(Exception):
    """A request that cannot be taken; the message says why."""


class Panel(Protocol):
    """The daemon, as those three see it."""

    def status(self) -> Status: ...

    def override(self, request: Request) -> None:
        """Take effect in the next cycle and the next plan. Raises `Refused`."""

    def healthy(self) -> bool:
        """Whether the control cycle is turning."""


class Accounts(Protocol):
    """The daemon, as the pages of past days see it. They read the ledger's file themselves."""

    @property
    def identity(self) -> Identity: ...

    @property
    def street(self) -> Street: ...

    def correct(self, correction: Correction) -> list[date]:
        """The days that it changed. Raises `Refused`."""
