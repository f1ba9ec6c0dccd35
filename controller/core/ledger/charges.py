"""A day's sharing fee and peak charges, in the form that planning and settlement share.

They are worked out from the tariff minute by minute, so that a day's terms do not depend on the length of slots.
"""

import calendar
from bisect import bisect_right
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from math import fsum
from typing import Annotated
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta

from controller.core.forecast.prices import applies
from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.planning.problem import Vector

_Amount = Annotated[float, Meta(ge=0, le=1e9)]
Steps = Annotated[tuple[tuple[int, _Amount], ...], Meta(max_length=1600)]
"""Rising Unix times, each with the value that holds from then on. Before the first it is zero."""


class PeakTerms(msgspec.Struct, frozen=True, array_like=True):
    """A monthly peak charge on one day."""

    per_kw: _Amount
    floor_w: Annotated[int, Meta(ge=0, le=10**9)]
    period_s: Annotated[int, Meta(ge=0, le=86400)]
    """The averaging time, or 0 for one slot."""
    window: Steps
    """1 while it is open."""

    def periods(self, starts_s: range) -> list[slice]:
        """The slots of each averaging period that counts: those of a day that begin within the window."""
        length = max(self.period_s // starts_s.step, 1)
        firsts = range(0, len(starts_s), length)
        return [slice(first, first + length) for first in firsts if _value_at(self.window, starts_s[first])]

    def highest_w(self, grid_wh: Sequence[float | None], starts_s: range) -> int:
        """The highest mean import among the periods that count, and whose slots are all known."""
        highest_w = 0
        for period in self.periods(starts_s):
            known = [wh for wh in grid_wh[period] if wh is not None]
            if len(known) == len(starts_s[period]):
                highest_w = max(highest_w, round(3600 * sum(known) / (len(known) * starts_s.step)))
        return highest_w


def fee_steps(tariff: Tariff, day: date, zone: ZoneInfo) -> Steps:
    bands = [band for band in tariff.bands if band.sharing_fee is not None]
    if not (bands or tariff.sharing_fee):
        return ()
    times_s = _minutes_s(day, zone)
    fees = np.full(len(times_s), tariff.sharing_fee, dtype=np.float64)
    for band in reversed(bands):
        fees[applies(band, times_s, zone)] = band.sharing_fee
    return _steps(times_s, fees)


def peak_terms(charge: PeakCharge | None, day: date, zone: ZoneInfo) -> PeakTerms | None:
    if charge is None:
        return None
    times_s = _minutes_s(day, zone)
    window = _steps(times_s, applies(charge, times_s, zone).astype(np.float64))
    return PeakTerms(float(charge.per_kw), round(1000 * charge.floor_kw), 60 * (charge.minutes or 0), window)


def standing_charge(tariff: Tariff, day: date, homes: int) -> float:
    """With the floors of the peak charges, which cost the same whatever anyone does."""
    floors_cents = homes * _floor_cents(tariff.home_peak, day) + _floor_cents(tariff.street_peak, day)
    return tariff.standing_charge_per_day + floors_cents / 100


def _floor_cents(charge: PeakCharge | None, day: date) -> int:
    """The day's part of what the floor costs in a month in which the window opens at all."""
    if charge is None or not charge.floor_kw:
        return 0
    days = calendar.monthrange(day.year, day.month)[1]
    if not any(charge.minutes_on(day.replace(day=number + 1)).any() for number in range(days)):
        return 0
    cents = 100 * charge.per_kw * charge.floor_kw
    return round(cents * day.day / days) - round(cents * (day.day - 1) / days)


def slot_means(steps: Steps, starts_s: range) -> list[float]:
    """The mean by time in each slot."""
    if not steps:
        return [0.0] * len(starts_s)
    times_s, means = [time_s for time_s, _ in steps], []
    for start_s in starts_s:
        end_s = start_s + starts_s.step
        edges_s = [start_s, *times_s[bisect_right(times_s, start_s) : bisect_right(times_s, end_s - 1)]]
        parts = zip(edges_s, [*edges_s[1:], end_s], strict=True)
        means.append(fsum(_value_at(steps, at_s) * ((to_s - at_s) / starts_s.step) for at_s, to_s in parts))
    return means


def _value_at(steps: Steps, time_s: int) -> float:
    passed = bisect_right(steps, time_s, key=lambda step: step[0])
    return steps[passed - 1][1] if passed else 0.0


def _minutes_s(day: date, zone: ZoneInfo) -> Vector:
    start_s, end_s = (datetime.combine(day + timedelta(n), time(), zone).timestamp() for n in (0, 1))
    return np.arange(start_s, end_s, 60, dtype=np.float64)


def _steps(times_s: Vector, values: Vector) -> Steps:
    changes = np.flatnonzero(np.diff(values, prepend=0.0))
    return tuple((int(times_s[minute]), float(values[minute])) for minute in changes)
