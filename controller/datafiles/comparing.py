"""Whether series hold the same energy, and so must not be added or need not be asked about."""

from collections.abc import Sequence

import numpy as np

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles.intervals import between, common_edges, slot_values


def total_kwh(series: Series) -> float:
    return float(series.values @ (series.end_s - series.start_s)) / 3600


def step_s(series: Series) -> float:
    return float(np.median(series.end_s - series.start_s))


def combined(parts: Sequence[Series], signs: Sequence[int] | None = None) -> Series:
    """The sum, wherever any part has a value."""
    edges = common_edges(parts)
    values = np.array([slot_values(part, edges[:-1]) for part in parts])
    total = np.array(signs or [1] * len(parts)) @ np.nan_to_num(values)
    return between(edges, np.where(np.isnan(values).all(axis=0), np.nan, total))


def _kwh_within(series: Series, start_s: Vector, end_s: Vector) -> Vector:
    kwh = series.values * (series.end_s - series.start_s) / 3600
    after = np.cumsum(kwh)
    at_s = np.column_stack((series.start_s, series.end_s)).ravel()
    level = np.column_stack((after - kwh, after)).ravel()
    within: Vector = np.interp(end_s, at_s, level) - np.interp(start_s, at_s, level)
    return within


def _paired(one: Series, other: Series) -> tuple[Vector, Vector]:
    """The energy of each in the intervals of the coarser, as far as the finer reaches."""
    coarse, fine = (one, other) if step_s(one) >= step_s(other) else (other, one)
    shared = (coarse.start_s >= fine.start_s[0]) & (coarse.end_s <= fine.end_s[-1])
    shared = shared if shared.any() else np.ones(len(coarse), bool)
    start_s, end_s = coarse.start_s[shared], coarse.end_s[shared]
    return _kwh_within(one, start_s, end_s), _kwh_within(other, start_s, end_s)


def same_energy(one: Series, other: Series, roughly: bool = False) -> bool:
    """Equal but for rounding and sign. `roughly` suits a counter or sampled power: only running totals agree."""
    # A day's total may stand in one of the day's rows.
    is_sparse = 4 * min(len(one), len(other)) <= max(len(one), len(other))
    if is_sparse and abs(total_kwh(one) - total_kwh(other)) <= 0.002 * abs(total_kwh(one)):
        return True
    first, second = _paired(one, other)
    size = max(np.abs(first).sum(), np.abs(second).sum())
    if min(np.abs(first - second).sum(), np.abs(first + second).sum()) <= 0.02 * size:
        return True
    slack = 0.05 * size + min(np.abs(first).max(), 0.15 * size)
    return bool(roughly and np.abs(np.cumsum(first - second)).max() <= slack)


def lies_within(part: Series, whole: Series) -> bool:
    first, second = _paired(part, whole)
    return bool(np.maximum(np.abs(first) - np.abs(second), 0).sum() <= 0.02 * np.abs(first).sum())


def take_turns(parts: Sequence[Series], share: float = 0.25) -> bool:
    """Whether each has energy beside another for at most `share` of its time, as tariff registers do."""
    edges = common_edges(parts)
    running = np.array([np.nan_to_num(slot_values(part, edges[:-1])) != 0 for part in parts])
    together = running.sum(axis=0) > 1
    return len(together) >= 12 and all((own & together).sum() <= share * own.sum() for own in running)


def total_among(parts: Sequence[Series]) -> int | None:
    """Which series is the sum of all the others, if one is."""
    if len(parts) < 3:
        return None
    largest = int(np.argmax([abs(total_kwh(part)) for part in parts]))
    others = [part for index, part in enumerate(parts) if index != largest]
    return largest if parts[largest].values.any() and same_energy(parts[largest], combined(others)) else None
