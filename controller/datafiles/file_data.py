"""What was read from a file."""

from dataclasses import dataclass, field

from controller.core.forecast.series import Series
from controller.feeds.reply import Reply

Channels = dict[str, Series]
PRICES = ("buy", "sell")


@dataclass(frozen=True)
class FileData:
    """Channels hold mean kW ("import", "export", "load", "pv") or a price per kWh ("buy", "sell")."""

    format: str
    channels: Channels
    notes: list[str] = field(default_factory=list)
    currency: str | None = None
    units: list[str] = field(default_factory=list)
    timezone: str | None = None
    # Every meter of a file that holds several, when none was chosen. `channels` is the first.
    meters: dict[str, Channels] = field(default_factory=dict)
    reply: Reply | None = None
    # Those of the notes that may mean a wrong figure. Whoever uses the data must show them.
    warnings: list[str] = field(default_factory=list)
