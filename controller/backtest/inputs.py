"""A study as it was read: what to replay, and what a report has to say about its files."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from controller.backtest.scenario import Gap, Scenario
from controller.datafiles.file_data import PRICES, FileData
from controller.datafiles.summary import summarise


@dataclass(frozen=True)
class FileRead:
    """What one file was understood to hold."""

    path: str
    home: str | None
    """None for a price file."""
    format: str
    start_s: float
    end_s: float
    step_minutes: float | None
    gap_hours: float
    kwh: dict[str, float]
    mean_prices: dict[str, float]
    currency: str | None
    notes: Sequence[str]
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, path: str, home: str | None, data: FileData) -> "FileRead":
        summary = summarise(data)
        kwh, mean_prices = {}, {}
        for name, series in data.channels.items():
            hours = (series.end_s - series.start_s) / 3600
            if name in PRICES:
                mean_prices[name] = float(series.values @ hours / hours.sum())
            else:
                kwh[name] = float(series.values @ hours)
        return cls(
            path,
            home,
            data.format,
            float(min(series.start_s[0] for series in data.channels.values())),
            float(max(series.end_s[-1] for series in data.channels.values())),
            summary["step_minutes"],
            summary["gap_hours"],
            kwh,
            mean_prices,
            data.currency,
            data.notes,
            data.warnings,
        )


@dataclass(frozen=True)
class Inputs:
    """The study's scenario comes first, and then its variants'."""

    scenarios: Sequence[Scenario]
    gaps: Sequence[Gap] = ()
    currency: str = ""
    prices: dict[str, float] = field(default_factory=dict)
    """What a scenario costs to buy, by its name."""
    files: Sequence[FileRead] = ()
    case: str | None = None
    warnings: Sequence[str] = ()
