"""Following: moving batteries off their plan to cover what the forecast got wrong.

Each home makes an offer: what it would draw if its battery kept to the plan, and how far that battery can
move. The offers are added up, and each battery takes its part of the street's grid power from the total.

Room to move comes in four tiers for each direction, used up in order across the whole street. For a street
that imports:

0. stop charging, where the energy is not worth the buy price
1. discharge, where the stored energy is worth less than the buy price
2. stop any other charging, but only beyond the connection limit
3. discharge whatever can, likewise

So all unwanted charging stops before any battery starts to discharge, and one battery never feeds another
unless the plan says so.

Trading with the grid also counts as unwanted while it can be done later at the same price. Waiting costs
nothing, and the later plan knows more: the sun may have come out, or the evening's load may need the energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.core.control.limits import Range, battery_range
from controller.core.planning.alone import plan_alone
from controller.core.planning.problem import Battery, Household, Market, Schedule, Vector

_TIE = 0.01  # of the mean price
_CATCH_UP = 2.0  # A battery waits only while later slots have this many times the room that it needs.
_IDLE = 0.02  # of a battery's power


class Prices(NamedTuple):
    buy: float
    sell: float
    mean: float
    """The mean absolute buy price of the plan."""


class Willingness(NamedTuple):
    """How many of the first two tiers a battery offers, when the street imports and when it exports."""

    up: int
    down: int


def willingness(battery: Battery, worth: float, prices: Prices) -> Willingness:
    gives = worth / battery.discharge_efficiency + battery.wear_per_kwh
    takes = worth * battery.charge_efficiency
    buy, sell, tie = prices.buy, min(prices.sell, prices.buy), _TIE * prices.mean
    # The order matters: a lossless battery ties on both tests, and would cancel its own planned charging.
    up = 0 if takes >= buy - tie else 2 if gives <= buy + tie else 1
    down = 0 if gives <= sell + tie else 2 if takes >= sell - tie else 1
    return Willingness(up, down)


def willingness_under(
    battery: Battery, market: Market, schedule: Schedule, grid_kw: Vector, *, may_wait: bool = True
) -> Willingness:
    """For the first slot of a plan in which the street draws `grid_kw`."""
    prices = Prices(float(market.buy[0]), float(market.sell[0]), float(abs(market.buy).mean()))
    up, down = willingness(battery, float(schedule.worth[0]), prices)
    if may_wait:
        planned_kw = schedule.battery_kw
        up = up or _can_wait(-planned_kw, battery.charge_kw, market.buy, grid_kw, market.import_limit_kw)
        down = down or _can_wait(
            planned_kw, battery.discharge_kw, -market.sell, -grid_kw, market.export_limit_kw
        )
    return Willingness(int(up), int(down))


def _can_wait(
    planned_kw: Vector, most_kw: float, price: Vector, grid_kw: Vector, limit_kw: float | None
) -> bool:
    """Whether the first slot's charging fits in before the price rises or the energy is needed.

    With all signs turned, the same for selling.
    """
    as_good = (price[1:] <= price[0] + 1e-9 * abs(price[0])) & (planned_kw[1:] >= -_IDLE * most_kw)
    later = slice(1, 1 + int(np.logical_and.accumulate(as_good).sum()))
    if limit_kw is not None and (limit_kw - grid_kw[later]).sum() < _CATCH_UP * grid_kw[0]:
        return False
    return bool((most_kw - planned_kw[later]).sum() >= _CATCH_UP * planned_kw[0] > 0)


def offer(net_kw: float, planned_kw: float, allowed: Range, willing: Willingness) -> list[float]:
    """This home's term of the sum. `net_kw` is load less PV; `planned_kw` lies within `allowed`."""
    return [
        net_kw - planned_kw,
        *_tiers(planned_kw, allowed.high_kw, willing.up),
        *_tiers(-planned_kw, -allowed.low_kw, willing.down),
    ]


def _tiers(from_kw: float, to_kw: float, willing: int) -> tuple[float, float, float, float]:
    stop = max(min(to_kw, 0.0) - from_kw, 0.0)
    go = to_kw - from_kw - stop
    return (
        stop if willing else 0,
        go if willing == 2 else 0,
        0 if willing else stop,
        0 if willing == 2 else go,
    )


def move_kw(
    own: Sequence[float], total: Sequence[float], import_limit_kw: float | None, export_limit_kw: float | None
) -> float:
    """How far this battery departs from its plan, given its own offer and the total of all offers."""
    sign, first, limit_kw = (1, 1, import_limit_kw) if total[0] > 0 else (-1, 5, export_limit_kw)
    rest_kw, moved_kw = abs(total[0]), 0.0
    beyond = float("inf") if limit_kw is None else limit_kw
    # What other batteries draw on purpose is left to the grid.
    for tier, leave_kw in enumerate((0.0, total[first + 2], beyond, beyond), start=first):
        used_kw = min(rest_kw - leave_kw, total[tier])
        if used_kw > 0:
            moved_kw += own[tier] * used_kw / total[tier]
            rest_kw -= used_kw
    return sign * moved_kw


def alone_kw(
    market: Market, household: Household, net_kw: float, pv_kw: float, hours: float, *, may_wait: bool = True
) -> float:
    """What the home's battery would do by itself in the plan's first slot, at this measured load less PV."""
    battery = household.battery
    assert battery is not None
    schedule = plan_alone(market, household)
    allowed = battery_range(battery, hours, net_kw=net_kw, pv_kw=pv_kw)
    planned_kw = allowed.clamp(float(schedule.battery_kw[0]))
    grid_kw = household.net_kw - schedule.battery_kw
    own = offer(
        net_kw, planned_kw, allowed, willingness_under(battery, market, schedule, grid_kw, may_wait=may_wait)
    )
    return planned_kw + move_kw(own, own, market.import_limit_kw, market.export_limit_kw)
