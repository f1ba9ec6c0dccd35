"""What a service's reply comes to, and the steps that reading any of them shares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from typing import Literal

import numpy as np

from controller.core.forecast.series import Series
from controller.feeds.areas import zone_named

# Start, end and value; None where the service has no value.
Row = tuple[float, float, float | None]

_LAST_S = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
_LARGEST_VALUE = 1e6


class BadReply(ValueError):
    """A reply that reports an error or cannot be trusted. The caller adds where it came from."""


@dataclass(frozen=True)
class Reply:
    """`series` is per kWh for prices, in kW for PV and in W/m² for irradiance."""

    format: str
    kind: Literal["prices", "pv", "irradiance"]
    series: Series
    currency: str | None = None
    status: Literal["final", "preliminary", "other auction"] = "final"
    next_page: str | None = None
    stamps: Literal["start", "end"] = "start"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.currency is not None and not re.fullmatch("[A-Za-z]{3}", self.currency):
            raise BadReply(f"the currency {quoted(self.currency)} is not a code such as EUR")

    def summary(self) -> dict[str, object]:
        series, values = self.series, self.series.values
        empty = len(series) == 0
        total = round(float(values @ (series.end_s - series.start_s)) / 3600, 4)
        summary: dict[str, object] = {
            "intervals": len(series),
            "first_start": None if empty else utc_text(series.start_s[0]),
        }
        if self.kind == "irradiance":
            stamps_s = series.start_s if self.stamps == "start" else series.end_s
            return summary | {
                "last_stamp": None if empty else utc_text(stamps_s[-1]),
                "ghi_sum_w_per_m2": round(float(values.sum()), 4),
                "ghi_wh_per_m2": total,
            }
        summary["last_end"] = None if empty else utc_text(series.end_s[-1])
        if self.kind == "pv":
            return summary | {"total_kwh": total}
        return summary | {
            "currency": self.currency,
            "mean_per_kwh": None if empty else round(float(values.mean()), 6),
            "min_per_kwh": None if empty else round(float(values.min()), 6),
            "max_per_kwh": None if empty else round(float(values.max()), 6),
        }


def utc_text(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def quoted(words: object) -> str:
    """A service's own words, made fit for one line of a log or a terminal."""
    return repr(" ".join(str(words).split())[:200])


def service_error(words: object) -> BadReply:
    return BadReply(f"the service answered with an error: {quoted(words)}")


def instant_s(stamp: str, zone: tzinfo | None = None) -> float:
    """`zone` is for stamps that carry no offset."""
    try:
        moment = datetime.fromisoformat(stamp.strip())
    except ValueError:
        raise BadReply(f"{quoted(stamp)} is not a time") from None
    if moment.tzinfo is None and zone is None:
        raise BadReply(f"the time {quoted(stamp)} has no offset; name its zone with --timezone")
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def duration_s(text: str) -> int:
    match = re.fullmatch(r"P(?:(\d{1,2})D)?(?:T(?:(\d{1,2})H)?(?:(\d{1,4})M)?)?", text.strip())
    days, hours, minutes = (int(part or 0) for part in match.groups()) if match else (0, 0, 0)
    if not days + hours + minutes:
        raise BadReply(f"{quoted(text)} is not a length of time such as PT15M")
    return ((days * 24 + hours) * 60 + minutes) * 60


def kwh_per(unit: str) -> float:
    """How many kWh a price in a unit such as EUR/MWh is for."""
    size = {"mwh": 1000.0, "kwh": 1.0}.get(unit.rpartition("/")[2].strip().lower())
    if size is None:
        raise BadReply(f"prices are in {quoted(unit)}; only prices per MWh or kWh can be read")
    return size


def choose(found: Iterable[str], area: str | None, what: str = "price areas") -> str | None:
    """The one that was asked for, or the only one; None if the reply has none."""
    names = sorted(set(found))
    matches = names if area is None else [name for name in names if name.casefold() == area.casefold()]
    if not matches and (zone := zone_named(area or "")):
        matches = [name for name in names if zone_named(name) == zone]
    if len(matches) == 1 or not names:
        return next(iter(matches), None)
    listed = quoted(", ".join(names))
    if area is None:
        raise BadReply(f"it holds several {what}, {listed}; choose one with --area")
    raise BadReply(f"it has nothing for {area!r}, only for {listed}; check the area (--area)")


def rows_from_starts(points: Iterable[tuple[float, float | None]]) -> list[Row]:
    """For replies that give no ends. The step may change on the way; one longer step alone is a gap."""
    ordered = sorted(points, key=lambda point: point[0])
    starts = sorted({start for start, _ in ordered})
    steps = [later - start for start, later in pairwise(starts)]
    lengths: dict[float, float] = {}
    length = 900.0  # A lone price is sure to last the shortest market interval.
    for n, start in enumerate(starts):
        if n < len(steps):
            beside = steps[max(n - 1, 0) : n] + steps[n + 1 : n + 2]
            length = min(steps[n], max(beside, default=3600), 3600)
        lengths[start] = length
    return [(start, start + lengths[start], value) for start, value in ordered]


def empty_rows_note(rows: Iterable[Row]) -> tuple[str, ...]:
    count = sum(row[2] is None for row in rows)
    return (f"Left out: {count} interval(s) with no value.",) if count else ()


def series_of(rows: Iterable[Row], divisor: float = 1.0) -> Series:
    """Rows may come in any order and may repeat, but must not contradict each other."""
    table = np.array(sorted({row for row in rows if row[2] is not None}), dtype=np.float64).reshape(-1, 3)
    starts, ends, values = table[:, 0].copy(), table[:, 1].copy(), table[:, 2] / divisor
    if not np.all((starts >= 0) & (starts < ends) & (ends < _LAST_S)):
        raise BadReply("an interval does not end after it starts, or lies outside the years 1970 to 2199")
    if not np.all(np.abs(values) <= _LARGEST_VALUE):
        raise BadReply("a value is not a plausible number")
    if len(clashes := np.flatnonzero(starts[1:] < ends[:-1])):
        raise BadReply(f"it gives two different values for {utc_text(starts[clashes[0] + 1])}")
    return Series(starts, ends, values)
