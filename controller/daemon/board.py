"""What the flats of one process share. A daemon that runs one home has no board."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from drivers.address import Address
    from drivers.link import Link


@dataclass(frozen=True)
class Flat:
    """One home among several, as the parts of its daemon see it."""

    notify: Callable[[str], None]
    """Takes what the home would have told systemd."""
    links: "dict[Address, Link]" = field(default_factory=dict)
    """The same for all flats, so that those on one bus take turns."""


THIS_FLAT: ContextVar[Flat | None] = ContextVar("flat", default=None)
"""Set in each flat's task, and so in every task and callback that it starts."""
