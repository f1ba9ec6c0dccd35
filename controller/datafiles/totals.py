"""Finds the rows that only add up other rows, whatever their stamps say."""

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import Vector
from controller.datafiles.stamps import DAY_S

Mask = NDArray[np.bool_]
# Fewer rows can add up to another by chance.
_ENOUGH = 6


def sums_rows(value: float, total: float, count: int) -> bool:
    """Whether a cell holds this total of `count` rows. It may have lost its sign, or gained a thousands mark."""
    return bool(total and any(_near(np.abs(value) * scale, np.abs(total), count) for scale in (1, 1000)))


def _near(values: Vector, totals: Vector, counts: Vector | int) -> Mask:
    """Equal but for the rounding of each row, and of the total."""
    slack = np.minimum(0.005 * np.sqrt(counts) + 0.05 + 0.001 * totals, 0.02 * totals)
    near: Mask = np.abs(values - totals) <= slack
    return near


def total_rows(wall_s: Vector, end_s: Vector | None, values: Vector) -> Mask:
    """Of one series in file order, the totals of a day, of a month or of the whole."""
    values = np.nan_to_num(values)
    if end_s is not None:
        return _spanning(wall_s, end_s, values)
    _, which, counts = np.unique(wall_s, return_inverse=True, return_counts=True)
    shares_stamp = counts[which] > 1
    found = np.zeros(len(values), bool)
    # Days of start stamps, days of end stamps, months.
    days = wall_s // DAY_S
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.float64)
    whole = _sums_its_period(np.zeros(len(values)), values, shares_stamp)
    values = np.where(whole, 0, values)
    for periods in (days, np.where(shares_stamp, days, (wall_s - 1) // DAY_S), months):
        sums = _sums_its_period(periods, np.where(found, 0, values), shares_stamp)
        # An hour of charging can equal the rest of its day, but not on most days.
        is_habit = sums.sum() >= max(2, 0.8 * len(np.unique(periods)))
        found |= sums if is_habit else sums & shares_stamp
    if found.any():
        whole |= _sums_its_period(np.zeros(len(values)), np.where(found, 0, values), shares_stamp)
    return found | whole


def _sums_its_period(periods: Vector, values: Vector, shares_stamp: Mask) -> Mask:
    """A row with a stamp of its own is harder to believe a total, so it must match more rows, more closely."""
    which = np.unique(periods, return_inverse=True)[1]
    rest = np.abs(np.bincount(which, values)[which] - values)
    others = np.bincount(which, values != 0)[which] - 1.0
    is_exact = np.abs(np.abs(values) - rest) <= np.minimum(0.0005 * others + 0.005, 0.002 * rest)
    matches: Mask = np.where(
        shares_stamp,
        (others >= 3) & _near(np.abs(values), rest, np.abs(others)),
        (others >= _ENOUGH) & is_exact,
    )
    matches &= values != 0
    return matches


def _spanning(start_s: Vector, end_s: Vector, values: Vector) -> Mask:
    """Rows that are longer than most, and equal the shorter rows within them."""
    lengths_s = end_s - start_s
    is_long = lengths_s > 1.5 * np.median(lengths_s)
    order = np.flatnonzero(~is_long)[np.argsort(start_s[~is_long], kind="stable")]
    sums = np.append(0, np.cumsum(values[order]))
    # A total's last day may be written without its hours.
    found = np.zeros(len(values), bool)
    for extra_s in (0, DAY_S):
        first, stop = (np.searchsorted(start_s[order], at_s[is_long]) for at_s in (start_s, end_s + extra_s))
        counts = np.maximum(stop - first, 0).astype(np.float64)
        found[is_long] |= (counts > 1) & _near(
            np.abs(values[is_long]), np.abs(sums[stop] - sums[first]), counts
        )
    return found
