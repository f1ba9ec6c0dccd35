"""What was read from a file."""

from dataclasses import dataclass, field

from controller.forecast.series import Series


@dataclass(frozen=True)
class FileData:
    """Channels hold mean kW ("import", "export", "load", "pv") or a price per kWh ("buy", "sell")."""

    format: str
    channels: dict[str, Series]
    notes: list[str] = field(default_factory=list)
    currency: str | None = None
