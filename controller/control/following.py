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
"""

from collections.abc import Sequence
from typing import NamedTuple

from controller.control.limits import Allowed
from controller.planning.problem import Battery

OFFER_LENGTH = 9
_TIE = 0.01  # of the mean price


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


def offer(net_kw: float, planned_kw: float, allowed: Allowed, willing: Willingness) -> list[float]:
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
