"""What both methods share: the opening sum, the best plan so far and the certificate.

A method proposes schedules and prices; `Search.check` adds them up and keeps the cheapest plan and the
highest lower bound. Everything that decides when to stop comes from totals, so all homes stop together.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from controller.planning.connection import Connection
from controller.planning.problem import Household, Market, Vector
from controller.planning.response import Responder, planned_wear
from controller.planning.storage import power_limits_kw
from controller.protocol.circle import Circle, Nonsense, Script
from controller.protocol.memory import Memory, fitted
from controller.protocol.tally import tally

TOLERANCE = 1e-3  # of the batteries' value
_LEAST_VALUE = 0.01  # per battery
_LEAST_POWER_KW = 1e-9
_ROUNDING = 1e-4


class Street(NamedTuple):
    """The totals of the opening sum."""

    net_kw: Vector
    batteries: int
    power_kw: float
    """The sum of each battery's higher power limit."""
    price_unit: float
    price: Vector
    """The price to start from."""
    warm: bool
    stiffness: float


class Checked(NamedTuple):
    battery_kw: Vector
    own_cost: float
    cost: float
    lower: float


class Search:
    def __init__(
        self,
        circle: Circle,
        grid: Connection,
        street: Street,
        own: Responder | None,
        hurry: Callable[[], bool],
    ) -> None:
        self.circle = circle
        self.grid = grid
        self.street = street
        self.own = own
        self._hurry = hurry
        self.hurried = False
        self.rounds = 0
        self.stiffness = street.stiffness
        self.idle_cost = grid.cost(street.net_kw)
        # The best plan so far, and the best bound.
        self.cost = self.idle_cost
        self.battery_kw = np.zeros_like(street.net_kw)
        self.grid_kw = street.net_kw
        self.lower = -inf if street.batteries else self.idle_cost
        self.price = grid.marginal_price(street.net_kw)
        self.worth = np.zeros_like(street.net_kw)
        # Very small batteries or prices would otherwise be certified doing nothing.
        self._least_value = _LEAST_VALUE * min(street.batteries, street.price_unit * street.power_kw)

    @property
    def certified(self) -> bool:
        allowed = TOLERANCE * max(self.idle_cost - self.lower, self._least_value)
        return self.lower > -inf and self.cost - self.lower <= allowed

    @property
    def done(self) -> bool:
        return self.hurried or self.certified

    def check(self, battery_kw: Vector, price: Vector) -> Script[Checked]:
        """One sum: cost everyone's feasible schedule, and bound the optimum at a price that all share."""
        street = self.street
        own_cost, (own_bound, worth) = 0.0, (0.0, self.worth)
        if self.own:
            own_cost, (own_bound, worth) = self.own.cost(battery_kw), self.own.at_price(price)
        totals = yield from tally(
            self.circle, [own_cost, own_bound, self._hurry()], battery_kw, street.power_kw
        )
        own_cost, own_bound, hurried = totals.scalars
        if np.abs(totals.vector).max() > street.power_kw * (1 + _ROUNDING):
            raise Nonsense("a plan beyond the power of all batteries")
        grid_kw = street.net_kw - totals.vector
        cost = self.grid.cost(grid_kw) + own_cost
        lower = self.grid.bound(price, street.net_kw) + own_bound
        if cost < self.cost:
            self.cost, self.battery_kw, self.grid_kw = cost, battery_kw, grid_kw
        if lower > self.lower:
            self.lower, self.price, self.worth = lower, price, worth
        self.hurried = hurried != 0
        return Checked(totals.vector, own_cost, cost, lower)


def own_power_kw(market: Market, household: Household) -> float:
    """Zero for a battery that cannot move, which then takes no part."""
    if household.battery is None:
        return 0.0
    power_kw = float(np.max(power_limits_kw(household.battery, len(market.buy), market.slot_hours)))
    return power_kw if power_kw >= _LEAST_POWER_KW else 0.0


def open_search(
    circle: Circle, market: Market, household: Household, memory: Memory | None, hurry: Callable[[], bool]
) -> Script[Search]:
    grid, battery = Connection(market), household.battery
    power_kw = own_power_kw(market, household)
    stake = battery.wear_per_kwh + abs(battery.end_value_per_kwh) if battery and power_kw else 0.0
    middle = (grid.buy + grid.sell) / 2
    warm = memory is not None and len(memory.price) > 0
    price = grid.within_range(fitted(memory.price, middle)) - middle if memory and warm else 0 * middle
    totals = yield from tally(
        circle,
        [power_kw > 0, power_kw, stake, warm, memory.stiffness if memory and warm else 0.0],
        price,
        circle.size * float((grid.highest - grid.lowest).max()) or 1.0,
        household.net_kw,
    )
    batteries, total_kw, stakes, memories, stiffness = totals.scalars
    if not all(count.is_integer() and 0 <= count <= circle.size for count in (batteries, memories)):
        raise Nonsense("more batteries or memories than homes")
    if batteries < (power_kw > 0) or total_kw < max(power_kw, batteries * _LEAST_POWER_KW) * (1 - _ROUNDING):
        raise Nonsense("less battery power in the street than its batteries must have")
    level = max(float(np.abs(grid.buy).mean()), float(np.abs(grid.sell).mean()))
    street = Street(
        net_kw=totals.power_kw,
        batteries=int(batteries),
        power_kw=total_kw,
        price_unit=max(level, 0.1 * stakes / max(batteries, 1), 0.01 * grid.overload * grid.limited) or 1.0,
        price=grid.within_range(middle + totals.vector / max(memories, 1)),
        warm=memories > 0,
        stiffness=stiffness / memories if memories else 1.0,
    )
    own = None
    if battery and power_kw:
        own = Responder(battery, planned_wear(battery, grid, street.net_kw), market.slot_hours)
    return Search(circle, grid, street, own, hurry)
