"""The usual day, drawn from past days.

Past days come as a table with one row a day, newest first, one column per time of day and NaN in the gaps.

Every six hours, each past day's energy is compared with that of the last 24 hours, allowing for the home's usual
weekend. A day that drew 1.7 times more or less counts half, and one that drew several times more or less a
twentieth. A day ages only by the like days since. So one day at home brings back the weeks before a holiday, as
far as they lie within the 28 days. The first night after a change cannot know of it.
"""

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import Vector

Table = NDArray[np.float64]
Flags = NDArray[np.bool_]

_WEIGHT_PER_DAY_OF_AGE = 0.92
_WEIGHT_OF_OTHER_KIND_OF_DAY = 0.25
_WEIGHT_OF_OTHER_WAY_OF_LIVING = 0.05
_UNLIKE_BEYOND = 0.55  # as the logarithm of the ratio between two days' energy
_LIKENESS_SHARPNESS = 6
_LIKENESS_MEMORY_H = 24.0  # A day's last hours count more, so that a return in the evening shows by night.
_ENOUGH_OF_A_DAY = 0.4
_STANDBY_KW = 0.05  # Added to every reading, so that a day of nothing has a ratio to others.
_ALWAYS_BELIEVABLE_KW = 25.0
_ODD_BEYOND = 2.0  # times the usual distance between a day and the one most like it
_NEVER_ODD_KW = 0.05
_PV_DAYS = 14  # The sun's path changes too much over longer.
_PV_RANK, _PV_RANK_SPREAD = 0.55, 0.2
_CLEAR_RANK, _CLEAR_RANK_SPREAD = 0.9, 0.08


def day_weights(days: Table, weekends: Flags) -> Vector:
    """How much each past day says about the next. `weekends` has the shape of `days`.

    Days like the latest count most, and a day ages only by the like days since. So a holiday neither dilutes
    the days before it nor pushes them into the past.
    """
    alike = _likeness(days, weekends)
    counts = _WEIGHT_OF_OTHER_WAY_OF_LIVING + (1 - _WEIGHT_OF_OTHER_WAY_OF_LIVING) * alike
    ages = alike * np.cumsum(counts) + (1 - alike) * np.arange(1, len(days) + 1)
    weights: Vector = counts * _WEIGHT_PER_DAY_OF_AGE**ages * _trust(days, alike)
    return weights


def usual_load_kw(days: Table, weekends: Flags, weights: Vector) -> Table:
    """A row for working days and one for weekends; NaN at times of day that were never seen."""
    known = ~np.isnan(days)
    by_kind = np.where(np.array([~weekends, weekends]), 1.0, _WEIGHT_OF_OTHER_KIND_OF_DAY) * known
    total = weights @ by_kind
    usual: Table = weights @ (by_kind * np.where(known, days, 0.0)) / np.where(total > 0, total, np.nan)
    return usual


def _likeness(days: Table, weekends: Flags) -> Vector:
    """From 1 for a day that drew about as much as the latest, to 0 for one that drew several times more or less."""
    known = np.abs(days) <= max(believable_kw(days), _ALWAYS_BELIEVABLE_KW)
    slots = days.shape[1]
    shares = np.exp(np.arange(slots) * 24 / slots / _LIKENESS_MEMORY_H)
    shares /= shares.sum()
    latest = int(np.argmax(known @ shares >= _ENOUGH_OF_A_DAY))
    shares = known * (known[latest] * shares)
    overlap = shares.sum(axis=1)
    compared = overlap >= _ENOUGH_OF_A_DAY
    shares /= np.where(compared, overlap, 1.0)[:, None]
    # What a net load exports tells of the weather, not of who is at home.
    drawn_kw = np.where(known, np.maximum(days, 0.0), 0.0) + _STANDBY_KW
    own_kw, latest_kw = (shares * drawn_kw).sum(axis=1), shares @ drawn_kw[latest]
    levels = np.log(np.where(compared, own_kw, np.nan) / latest_kw)
    weekend = (shares * weekends).sum(axis=1)
    levels -= _weekend_step(levels, weekend) * (weekend - weekend[latest])
    return np.where(compared, 1 / (1 + (levels / _UNLIKE_BEYOND) ** _LIKENESS_SHARPNESS), 1.0)


def _weekend_step(levels: Vector, weekend: Vector) -> float:
    """How much higher the level is every weekend, which is no change in the way of living."""
    # Days two apart, since a day that is not cut at midnight lies partly in the weekend.
    rises, turns = levels[2:] - levels[:-2], weekend[2:] - weekend[:-2]
    at_turn = (np.abs(turns) > 0.7) & ~np.isnan(rises)
    steps = np.sort(rises[at_turn] / turns[at_turn])
    if len(steps) < 4:
        return 0.0
    # Only as much as most weekends agree on.
    doubtful = len(steps) // 3
    return float(min(max(steps[doubtful], 0.0), steps[-1 - doubtful]))


def _trust(days: Table, alike: Vector) -> Vector:
    """Near 0 for a day unlike all others, by the measure of how much days like the latest differ."""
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
    order = np.argsort(nearest)[: compared.sum()]
    ranks = np.cumsum(alike[order])
    odd_kw = max(_ODD_BEYOND * float(nearest[order[np.searchsorted(ranks, ranks[-1] / 2)]]), _NEVER_ODD_KW)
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
