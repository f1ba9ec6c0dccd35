"""The usual day, drawn from past days.

Past days come as a table with one row a day, newest first, one column per time of day and NaN in the gaps.
"""

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import Vector

Table = NDArray[np.float64]

_WEIGHT_PER_DAY_OF_AGE = 0.92
_WEIGHT_OF_OTHER_KIND_OF_DAY = 0.25
_ODD_BEYOND = 2.0  # times the usual distance between a day and the one most like it
_NEVER_ODD_KW = 0.05
_PV_DAYS = 14  # The sun's path changes too much over longer.
_PV_RANK, _PV_RANK_SPREAD = 0.55, 0.2
_CLEAR_RANK, _CLEAR_RANK_SPREAD = 0.9, 0.08


def usual_load_kw(days: Table, weekends: NDArray[np.bool_]) -> Table:
    """A row for working days and one for weekends; NaN at times of day that were never seen."""
    known = ~np.isnan(days)
    weights = _WEIGHT_PER_DAY_OF_AGE ** np.arange(len(days)) * _trust(days)
    by_kind = weights * np.where(weekends == [[False], [True]], 1.0, _WEIGHT_OF_OTHER_KIND_OF_DAY)
    total = by_kind @ known
    usual: Table = by_kind @ np.nan_to_num(days) / np.where(total > 0, total, np.nan)
    return usual


def _trust(days: Table) -> Vector:
    """Near 0 for a day unlike all others. A new habit counts in full from its second day, which is like its first."""
    known = ~np.isnan(days)
    both = known.astype(np.float64) @ known.T
    values = np.nan_to_num(days)
    squares = values**2 @ known.T
    distances = np.sqrt(np.abs(squares + squares.T - 2 * values @ values.T) / np.maximum(both, 1))
    # Two days can only be compared on the times that both have.
    distances[both < np.maximum(known.sum(axis=1, keepdims=True) / 2, 1)] = np.inf
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    compared = np.isfinite(nearest)
    if not compared.any():
        return np.ones(len(days))
    odd_kw = max(_ODD_BEYOND * float(np.sort(nearest)[(compared.sum() - 1) // 2]), _NEVER_ODD_KW)
    return np.where(compared, (odd_kw / np.maximum(nearest, odd_kw)) ** 2, 1.0)


def believable_kw(days: Table) -> float:
    """How far from zero a reading may lie before it is taken for a one-off: twice the second highest daily peak."""
    peaks = np.sort(np.abs(np.nan_to_num(days)).max(axis=1))
    return 2 * float(peaks[-2]) if peaks[-3] > 0 else np.inf


def usual_pv_kw(days: Table) -> tuple[Vector, Vector]:
    """A middling day and a clear one; NaN at times of day that were never seen.

    Both are means over ranks, so neither a dark day nor a wrong reading moves them far.
    """
    recent = np.cumsum(~np.isnan(days), axis=0) <= _PV_DAYS
    ranked = np.sort(np.where(recent, days, np.nan), axis=0)[:_PV_DAYS]
    known = ~np.isnan(ranked)
    counts = known.sum(axis=0)
    ranks = (np.arange(len(ranked))[:, None] + 0.5) / np.maximum(counts, 1)
    # The highest of several readings may be a fault.
    second_highest = ranked[np.where(counts > 3, counts - 2, counts - 1), np.arange(len(counts))]
    values = np.nan_to_num(np.minimum(ranked, 1.2 * second_highest))

    def near(rank: float, spread: float) -> Vector:
        weights = known * np.exp(-0.5 * ((ranks - rank) / spread) ** 2)
        mean: Vector = (weights * values).sum(axis=0) / np.where(counts > 0, weights.sum(axis=0), np.nan)
        return mean

    return near(_PV_RANK, _PV_RANK_SPREAD), near(_CLEAR_RANK, _CLEAR_RANK_SPREAD)


def outlook_gain(measured: Table, promised: Table) -> Vector:
    """By time of day, what the roof gave for each kW that a weather service promised: shade, dirt, a wrong size."""
    both = ~np.isnan(measured + promised)
    gave, should = (np.where(both, days, 0.0).sum(axis=0) for days in (measured, promised))
    if should.max() < 1e-6:
        return np.ones(len(should))
    # Until there is evidence, one sunny slot's worth of belief holds each gain near the one above it.
    belief_kw = float(np.where(both, promised, 0.0).max())
    overall = (gave.sum() + belief_kw) / (should.sum() + belief_kw)
    gain: Vector = (gave + overall * belief_kw) / (should + belief_kw)
    return gain
