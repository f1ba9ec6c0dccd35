"""One battery's best use of its stored energy, by one pass forward and one back.

Let μ be the worth of one more stored kWh. In each slot the best change of the stored energy rises with μ:
in steps when prices are fixed, along ramps when the battery is pulled toward a target. The forward pass adds
each slot's steps or ramps to a running function, stored energy against μ, and cuts off what lies outside the
battery's bounds, noting the μ of each cut. The backward pass starts at the end value and keeps μ within each
slot's cuts.

In both solvers `low` and `high` are that function's two ends: the least and the most that can be stored by the
end of the slot.

Each step or corner is inserted once and removed at most once. The loops work on plain lists because numpy
is slower on so few numbers at a time.
"""

from bisect import insort
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.limits import bounds_kwh
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Battery, Vector

_ROUNDING = 1e-12  # of the capacity; flat pieces often lie exactly on a bound

_Corner = tuple[float, float]  # μ, and the change of slope there
_Cuts = tuple[float, float]  # the μ below which a slot ends empty, and the μ above which it ends full
_NO_CUTS = -inf, inf


class Ramps(NamedTuple):
    """One ramp for each slot: as μ goes from `start` to `end`, the slot stores `height_kwh` more."""

    start: Vector
    end: Vector
    slope: Vector | float
    height_kwh: Vector


def power_kw(battery: Battery, fall_kwh: Vector, hours: float) -> Vector:
    """The power that lowers the stored energy by this much in each slot."""
    out, back = battery.discharge_efficiency / hours, 1 / (hours * battery.charge_efficiency)
    return np.minimum(out * fall_kwh, back * fall_kwh)


def trimmed(battery: Battery, battery_kw: Vector, hours: float) -> Vector:
    """The schedule, cut short wherever it would take the stored energy out of bounds."""
    low, high = bounds_kwh(battery)
    falls = drawn_kwh(battery, battery_kw, hours)
    fallen, stored, slack = falls.cumsum(), battery.initial_kwh, _ROUNDING * high
    if fallen.max() <= stored - low + slack and fallen.min() >= stored - high - slack:
        return battery_kw
    kept = []
    for fall in falls.tolist():
        fall = min(fall, max(stored - low, 0.0)) if fall > 0 else max(fall, min(stored - high, 0.0))
        stored -= fall
        kept.append(fall)
    return power_kw(battery, np.array(kept), hours)


def solve_steps(battery: Battery, thresholds: Vector, sizes_kwh: Vector) -> tuple[Vector, Vector]:
    """How much of each step to climb, and μ per slot.

    Both arrays have a row per slot. Each slot starts at full discharge; climbing a step keeps or gains its
    size in kWh at its threshold per kWh. The first half of the columns undo the discharge, the rest charge.
    Of equally good schedules it picks one that leaves the battery idle, or else moves it early.
    """
    slots, width = sizes_kwh.shape
    floor, ceiling = bounds_kwh(battery)
    slack = _ROUNDING * ceiling
    # Steps go by their rank, since whole numbers are the quickest to keep in order.
    ties = _tie_order(slots, width)
    order = ties[thresholds.ravel()[ties].argsort(kind="stable")]
    ranks = order.argsort().reshape(slots, width)
    prices, left = thresholds.ravel()[order].tolist(), sizes_kwh.ravel()[order].tolist()
    climbed = [0.0] * len(left)
    falls, rises = np.add.reduce(sizes_kwh.reshape(slots, 2, -1), axis=2).T.tolist()

    undecided: list[int] = []
    low = high = battery.initial_kwh
    too_low, too_high = floor - slack, ceiling + slack
    cuts: list[_Cuts] = []
    for new_steps, fall, rise in zip(ranks.tolist(), falls, rises, strict=True):
        for step in new_steps:
            if left[step]:
                insort(undecided, step)
        low -= fall
        high += rise
        empty_below, full_above = _NO_CUTS
        # To stay above the floor, the cheapest steps have to be climbed whatever comes later.
        while low < too_low and undecided:
            step = undecided[0]
            empty_below, size = prices[step], left[step]
            if low + size > floor + slack:
                left[step] = low + size - floor
                size = floor - low
            else:
                del undecided[0]
            climbed[step] += size
            low += size
        # The dearest steps that do not fit under the ceiling never will be.
        while high > too_high and undecided:
            step = undecided[-1]
            full_above = prices[step]
            high -= left[step]
            if high < ceiling - slack:
                left[step] = ceiling - high
                high = ceiling
            else:
                del undecided[-1]
        cuts.append((empty_below, full_above))

    # Of the rest, those are climbed that cost less than the energy is worth at the end, or keep it for as much.
    end_value = battery.end_value_per_kwh
    for step in undecided:
        if prices[step] > end_value or (prices[step] == end_value and order[step] % width >= width // 2):
            break
        climbed[step] += left[step]
    return np.array(climbed)[ranks], _walk_back(battery, cuts)


@lru_cache(maxsize=8)
def _tie_order(slots: int, width: int) -> NDArray[np.intp]:
    """Among equal thresholds: the steps that undo a discharge, the latest first, and then those that charge."""
    places = np.arange(slots * width).reshape(slots, width)
    return np.concatenate([places[:, : width // 2].ravel()[::-1], places[:, width // 2 :].ravel()])


def solve_ramps(battery: Battery, discharge: Ramps, charge: Ramps) -> Vector:
    """μ per slot. Each slot starts at full discharge; the first ramp undoes that, and the second charges."""
    floor, ceiling = bounds_kwh(battery)
    too_low, too_high = floor - _ROUNDING * ceiling, ceiling + _ROUNDING * ceiling
    columns = (*discharge, *charge)
    table = np.empty((len(columns), len(charge.start)))
    for index, column in enumerate(columns):
        table[index] = column

    corners: list[_Corner] = []
    low = high = battery.initial_kwh
    cuts: list[_Cuts] = []
    for out_start, out_end, out_slope, fall, in_start, in_end, in_slope, rise in table.T.tolist():
        if fall:
            insort(corners, (out_start, out_slope))
            insort(corners, (out_end, -out_slope))
            low -= fall
        if rise:
            insort(corners, (in_start, in_slope))
            insort(corners, (in_end, -in_slope))
            high += rise
        empty_below, full_above = _NO_CUTS
        if low < too_low:
            empty_below = _cut_at_floor(corners, low, floor, too_low)
            low = floor
        if high > too_high:
            full_above = _cut_at_ceiling(corners, high, ceiling, too_high)
            high = ceiling
        cuts.append((empty_below, full_above))
    return _walk_back(battery, cuts)


def _cut_at_floor(corners: list[_Corner], stored: float, floor: float, too_low: float) -> float:
    """Follow the function up from its low end, `stored`, and flatten it until the floor. Returns the μ there."""
    worth = slope = 0.0
    passed = 0
    for corner, bend in corners:
        at_corner = stored + slope * (corner - worth)
        if at_corner >= too_low:
            worth = worth + (floor - stored) / slope if at_corner > floor else corner
            break
        stored, worth = at_corner, corner
        slope += bend
        passed += 1
    corners[:passed] = ((worth, slope),)
    return worth


def _cut_at_ceiling(corners: list[_Corner], stored: float, ceiling: float, too_high: float) -> float:
    """The same, down from its high end."""
    worth = slope = 0.0
    while corners:
        corner, bend = corners[-1]
        at_corner = stored + slope * (corner - worth)
        if at_corner <= too_high:
            worth = worth + (ceiling - stored) / slope if at_corner < ceiling else corner
            break
        stored, worth = at_corner, corner
        slope -= bend
        del corners[-1]
    corners.append((worth, -slope))
    return worth


def _walk_back(battery: Battery, cuts: list[_Cuts]) -> Vector:
    """μ per slot. It changes only across a slot that ends empty or full."""
    worth = float(battery.end_value_per_kwh)
    worths = []
    for empty_below, full_above in reversed(cuts):
        if worth < empty_below:
            worth = empty_below
        elif worth > full_above:
            worth = full_above
        worths.append(worth)
    worths.reverse()
    return np.array(worths)
