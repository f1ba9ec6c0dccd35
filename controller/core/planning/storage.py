"""One battery's best use of its stored energy, by one pass forward and one back.

Let μ be the worth of one more stored kWh. In each slot the best change of the stored energy rises with μ:
in steps when prices are fixed, along ramps when the battery is pulled toward a target. The forward pass adds
each slot's steps or ramps to a running function, stored energy against μ, and cuts off what lies outside the
battery's bounds, noting the μ of each cut. The backward pass starts at the end value and keeps μ within each
slot's cuts.

Each step or corner is inserted once and removed at most once. The loops work on plain lists because numpy
is slower on so few numbers at a time.
"""

from bisect import insort
from collections.abc import Iterable
from math import inf

import numpy as np

from controller.core.planning.limits import bounds_kwh
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Battery, Vector

_ROUNDING = 1e-12  # of the capacity; flat pieces often lie exactly on a bound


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


def climb_steps(battery: Battery, thresholds: Vector, sizes_kwh: Vector) -> tuple[Vector, Vector]:
    """How much of each step to climb, and μ per slot.

    Both arrays have a row per slot. Each slot starts at full discharge; climbing a step keeps or gains its
    size in kWh at its threshold per kWh. The first half of the columns undo the discharge, the rest charge.
    Of equally good schedules it picks one that leaves the battery idle, or else moves it early.
    """
    slots, width = sizes_kwh.shape
    floor, ceiling = bounds_kwh(battery)
    slack = _ROUNDING * ceiling
    # Negative keys sort first among equal thresholds, and index `climbed` from its end.
    keys = np.arange(slots * width).reshape(slots, width)
    keys[:, : width // 2] = ~keys[:, : width // 2]
    climbed = [0.0] * (2 * keys.size)
    steps = zip(thresholds.ravel().tolist(), keys.ravel().tolist(), sizes_kwh.ravel().tolist(), strict=True)
    falls, rises = sizes_kwh.reshape(slots, 2, -1).sum(axis=2).T.tolist()
    stairs: list[tuple[float, int, float]] = []
    low = high = battery.initial_kwh
    cuts = []
    for row, fall, rise in zip(zip(*[steps] * width, strict=True), falls, rises, strict=True):
        for step in row:
            if step[2]:
                insort(stairs, step)
        low -= fall
        high += rise
        least, most = -inf, inf
        while low < floor - slack and stairs:
            least, key, size = stairs[0]
            if low + size > floor + slack:
                stairs[0] = (least, key, low + size - floor)
                size = floor - low
            else:
                del stairs[0]
            climbed[key] += size
            low += size
        while high > ceiling + slack and stairs:
            most, key, size = stairs.pop()
            high -= size
            if high < ceiling - slack:
                stairs.append((most, key, ceiling - high))
                high = ceiling
        cuts.append((least, most))
    for step in stairs:
        if step >= (battery.end_value_per_kwh, 0):
            break
        climbed[step[1]] += step[2]
    return np.array(climbed)[keys], _walk_back(battery, cuts)


def climb_ramps(battery: Battery, ramps: Iterable[list[float]]) -> Vector:
    """μ per slot.

    A slot has a ramp that undoes its full discharge and one that charges. It is given as eight numbers: the
    μ where the first begins and ends, its slope and its height in kWh, then the same for the second.
    """
    floor, ceiling = bounds_kwh(battery)
    under, over = floor - _ROUNDING * ceiling, ceiling + _ROUNDING * ceiling
    corners: list[tuple[float, float]] = []  # μ, and the change of slope there
    low = high = battery.initial_kwh
    cuts = []
    for out_from, out_to, out_slope, fall, in_from, in_to, in_slope, rise in ramps:
        if fall:
            insort(corners, (out_from, out_slope))
            insort(corners, (out_to, -out_slope))
            low -= fall
        if rise:
            insort(corners, (in_from, in_slope))
            insort(corners, (in_to, -in_slope))
            high += rise
        least, most = -inf, inf
        if low < under:
            at = slope = 0.0
            passed = 0
            for corner, bend in corners:
                reached = low + slope * (corner - at)
                if reached >= under:
                    at = at + (floor - low) / slope if reached > floor else corner
                    break
                low = reached
                at = corner
                slope += bend
                passed += 1
            corners[:passed] = ((at, slope),)
            low, least = floor, at
        if high > over:
            at = slope = 0.0
            while corners:
                corner, bend = corners[-1]
                reached = high + slope * (corner - at)
                if reached <= over:
                    at = at + (ceiling - high) / slope if reached < ceiling else corner
                    break
                high = reached
                at = corner
                slope -= bend
                del corners[-1]
            corners.append((at, -slope))
            high, most = ceiling, at
        cuts.append((least, most))
    return _walk_back(battery, cuts)


def _walk_back(battery: Battery, cuts: list[tuple[float, float]]) -> Vector:
    worth = float(battery.end_value_per_kwh)
    worths = []
    for least, most in reversed(cuts):
        if worth < least:
            worth = least
        elif worth > most:
            worth = most
        worths.append(worth)
    worths.reverse()
    return np.array(worths)
