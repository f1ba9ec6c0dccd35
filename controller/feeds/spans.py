"""Cutting and joining series."""

import numpy as np

from controller.core.forecast.series import Series

# Enough past prices to settle for a home that was off for eight weeks.
KEPT_DAYS = 60
NOTHING = Series(np.empty(0), np.empty(0), np.empty(0))


def clipped(series: Series, start_s: float, end_s: float) -> Series:
    starts, ends = np.maximum(series.start_s, start_s), np.minimum(series.end_s, end_s)
    inside = starts < ends
    return Series(starts[inside], ends[inside], series.values[inside])


def gaps(series: Series, start_s: float, end_s: float) -> Series:
    """The parts of that span which the series leaves open, with values of zero."""
    starts, ends = np.append(start_s, series.end_s), np.append(series.start_s, end_s)
    return clipped(Series(starts, ends, np.zeros(len(starts))), start_s, end_s)


def overlaid(old: Series, new: Series) -> Series:
    """`new`, and `old` wherever `new` has nothing."""
    holes = gaps(new, -np.inf, np.inf)
    parts = [new, *(clipped(old, *hole) for hole in zip(holes.start_s, holes.end_s, strict=True))]
    starts = np.concatenate([part.start_s for part in parts])
    order = np.argsort(starts)
    ends, values = np.concatenate([p.end_s for p in parts]), np.concatenate([p.values for p in parts])
    return Series(starts[order], ends[order], values[order])


def same(one: Series, other: Series) -> bool:
    return all(
        np.array_equal(getattr(one, key), getattr(other, key)) for key in ("start_s", "end_s", "values")
    )
