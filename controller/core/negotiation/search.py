"""What both methods share: the opening sum, the best plan so far and the certificate.

A method proposes schedules and prices; `Search.check` adds them up and keeps the cheapest plan and the
highest lower bound. Everything that decides when to stop comes from totals, so all homes stop together.
Whatever the totals are, a home only ever keeps a schedule that it has itself cut to its own limits.

If a certified plan passes a limit by a trifle, up to 30 more checks aim slightly inside the limit to remove it.
When planning again, the last plan and price are checked first. If they are still certified, they stay; otherwise
the method starts from them.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.negotiation.sums import masked_sum
from controller.core.negotiation.warm_start import WarmStart
from controller.core.planning.connection import Connection
from controller.core.planning.fallback import FallbackResponder
from controller.core.planning.money import charges, overload_kwh
from controller.core.planning.problem import Household, Market, SolverFailed, Vector
from controller.core.planning.response import Answer, BatteryResponder, Responder
from controller.core.planning.unsteered import unsteered
from controller.core.protocol.circle import Circle, ProtocolViolation, Script
from controller.core.protocol.messages import LEVEL

TOLERANCE = 1e-3  # of the value of steering
_LEAST_VALUE = 0.01  # per battery
_LEAST_POWER_KW = 1e-9
_SLACK = 1e-4  # far more than rounding can do to an honest total
_NO_OVERLOAD_H = 1e-8  # at the power of all batteries
_WASTE_CHECKS = 25
_MOST_NARROWINGS = 30
_NARROWING_STEP = 5e-5  # of the power of all batteries, more with each check


class StreetTotals(NamedTuple):
    """What the opening sum tells everyone."""

    net_kw: Vector
    """With nothing steered. Cars and tanks are part of it, so no total tells them from other load."""
    batteries: int
    """The homes that have anything to steer."""
    power_kw: float
    """The sum of how far each of them can move its grid power."""
    price_unit: float
    """A typical price, above zero. Step sizes are multiples of it."""
    price: Vector
    """The price to start from."""
    warm: bool
    """Whether any home remembers an earlier plan."""
    whole: bool
    """Whether any home has more to steer than a battery, or charges of its own."""
    idle_cost: float


class Proposal(NamedTuple):
    """One proposal: this home's schedule, then the street's totals."""

    own_kw: Vector
    all_kw: Vector
    own_costs: float
    cost: float
    lower: float
    grid_bound: float


class Search:
    """Keeps the cheapest plan and the highest lower bound so far, and says when they are close enough."""

    def __init__(
        self,
        circle: Circle,
        grid: Connection,
        street: StreetTotals,
        own: Responder | None,
        idle: Answer,
        hurry: Callable[[], bool],
    ) -> None:
        """`own` is None in a home that can do nothing but `idle`."""
        self.circle = circle
        self.grid = grid
        self.planned_grid = grid
        """The connection that a method should plan for: a little narrower while a slight overload is removed."""
        self.street = street
        self.lowest_price = circle.common(
            lambda: np.where(street.net_kw < -grid.export_kw, grid.lowest, grid.sell)
        )
        """Down to this price, no battery is paid for wasting energy."""
        self.own = own
        if own and grid.limited:
            own.forbid_waste(self.lowest_price)
        self.tolerance = TOLERANCE
        self.hurried = False
        self.rounds = 0
        self._hurry = hurry
        self._idle_cost = street.idle_cost
        # Very small batteries or prices would otherwise be certified doing nothing.
        self._least_value = _LEAST_VALUE * min(street.batteries, street.price_unit * street.power_kw)
        self._checks = self._narrowings = 0
        # The best plan so far. With nothing steered, a whole home may pass its fuse or miss a need.
        self.idle = idle
        self.best, self.grid_kw = idle, street.net_kw
        self.best_cost = inf if street.whole and street.batteries else self._idle_cost
        self._overload_kwh = overload_kwh(grid.market, street.net_kw)
        # The best bound so far, with its price and this battery's μ at that price.
        self.lower = -inf if street.batteries else self._idle_cost
        self.price = circle.common(lambda: grid.marginal_price(street.net_kw))
        self.worth = np.zeros(len(street.net_kw))

    @property
    def _allowed_gap(self) -> float:
        # Keeping to a fuse can cost more than passing it unsteered would.
        value = max(abs(self._idle_cost - self.lower), self._least_value)
        return self.tolerance * value if self.lower > -inf else 0.0

    @property
    def certified(self) -> bool:
        return self.best_cost - self.lower <= self._allowed_gap

    @property
    def _barely_overloaded(self) -> bool:
        """Whether the plan passes a limit by so little that the certificate cannot tell if it has to."""
        return (
            self._overload_kwh > _NO_OVERLOAD_H * self.street.power_kw
            and 0 < self._overload_kwh * self.grid.overload <= self._allowed_gap
        )

    @property
    def done(self) -> bool:
        return self.hurried or (
            self.certified and (self._narrowings > _MOST_NARROWINGS or not self._barely_overloaded)
        )

    @property
    def memory(self) -> WarmStart:
        schedule = self.best.schedule
        return WarmStart(schedule.battery_kw - schedule.steered_kw, self.price)

    def check(self, answer: Answer | None, price: Vector) -> Script[Proposal]:
        """One sum: cost everyone's schedule, and bound the optimum at a price in range that all share."""
        street, grid, answer = self.street, self.grid, answer or self.best
        own_bound, worth = self.own.at_price(price) if self.own else (answer.cost, self.worth)
        totals = yield from masked_sum(
            self.circle, [answer.cost, own_bound, self._hurry()], answer.kw, street.power_kw
        )
        own_costs, bounds, hurried = totals.scalars
        self.hurried = hurried != 0
        grid_kw, grid_cost, grid_bound = self.circle.common(lambda: self._at_grid(totals.vector, price))
        lower, cost = grid_bound + bounds, grid_cost + own_costs
        if lower > self.lower:
            self.lower, self.price, self.worth = lower, price, worth
        self._keep_if_better(answer, grid_kw, cost)
        turnover = (grid.dearest + street.price_unit) * street.power_kw * grid.hours * len(price)
        if self.lower - self.best_cost > _SLACK * (turnover + abs(self._idle_cost)):
            raise ProtocolViolation("a plan that costs less than any plan can")
        self._checks += 1
        if self._checks % _WASTE_CHECKS == 0 and not (self.certified or self.hurried):
            yield from self._forbid_more_waste(price)
        return Proposal(answer.kw, totals.vector, own_costs, cost, lower, grid_bound)

    def _at_grid(self, all_kw: Vector, price: Vector) -> tuple[Vector, float, float]:
        """The street's grid power, its cost, and the connection's term of the bound."""
        street, grid = self.street, self.grid
        if np.abs(all_kw).max() > street.power_kw * (1 + _SLACK):
            raise ProtocolViolation("a plan beyond the power of all batteries")
        grid_kw = street.net_kw - all_kw
        return grid_kw, grid.cost(grid_kw), grid.bound(price, street.net_kw)

    def _forbid_more_waste(self, price: Vector) -> Script[None]:
        """Treat the slots that the batteries themselves push to the export limit like those that PV does.

        Before a surplus that cannot be exported, room in a battery is worth so much that the bound counts on
        wasting energy to make it. No real schedule could then close the gap. More wear leaves the bound valid.
        """
        below = price < np.minimum(self.lowest_price, 0) - _SLACK * self.street.price_unit
        if not below.any():
            return
        self.lowest_price = np.where(below, self.grid.lowest, self.lowest_price)
        dearer = 0.0
        if self.own:
            self.own.forbid_waste(self.lowest_price)
            before, self.best = self.best, self.own.costed(self.best.schedule)
            dearer = self.best.cost - before.cost
        self.best_cost += max((yield from masked_sum(self.circle, [dearer])).scalars[0], 0.0)

    def _keep_if_better(self, answer: Answer, grid_kw: Vector, cost: float) -> None:
        beyond_kwh = overload_kwh(self.grid.market, grid_kw)
        if self.certified and self._barely_overloaded:
            better = beyond_kwh < self._overload_kwh and cost - self.lower <= self._allowed_gap
        else:
            better = cost < self.best_cost
        if better:
            self.best, self.grid_kw, self.best_cost, self._overload_kwh = answer, grid_kw, cost, beyond_kwh
        if self._barely_overloaded and self.certified:
            self._narrowings += 1
            self.planned_grid = self.grid.narrowed(self._narrowings * _NARROWING_STEP * self.street.power_kw)


def open_search(
    circle: Circle,
    market: Market,
    household: Household,
    memory: WarmStart | None,
    hurry: Callable[[], bool],
    level: int = LEVEL,
) -> Script[Search]:
    """Add up what sets the scales. `memory` must be `fitted` to the market. Level 1 has only batteries."""
    grid, battery = circle.common(lambda: Connection(market)), household.battery
    own, idle = _responder(grid, household)
    power_kw = own.power_kw if own else 0.0
    is_own_whole = bool(idle.schedule.steered or household.peaks or market.sharing_fee is not None)
    end_value = abs(battery.end_value_per_kwh) if battery and own else 0.0
    # Remembered prices travel as distances from the middle, so a home that remembers none adds zeros.
    middle, spread = circle.common(
        lambda: ((grid.buy + grid.sell) / 2, float((grid.highest - grid.lowest).max()) + grid.peak_price)
    )
    totals = yield from masked_sum(
        circle,
        scalars=[
            own is not None,
            power_kw,
            end_value,
            memory is not None,
            *[is_own_whole, idle.cost] * (level > 1),
        ],
        vector=grid.within_range(memory.price if memory else middle) - middle,
        reach=circle.size * spread or 1.0,
        power_kw=idle.schedule.grid_kw(household),
    )
    batteries, total_kw, end_values, memories, wholes, idle_costs = [*totals.scalars, 0.0, 0.0][:6]
    if not all(count.is_integer() and 0 <= count <= circle.size for count in (batteries, memories)):
        raise ProtocolViolation("more batteries or memories than homes")
    least_kw = max(power_kw, batteries * _LEAST_POWER_KW) * (1 - _SLACK)
    if total_kw < least_kw or (own and not batteries) or (total_kw and not batteries):
        raise ProtocolViolation("a battery power that does not fit the batteries")
    street = circle.common(
        lambda: StreetTotals(
            net_kw=totals.power_kw,
            batteries=int(batteries),
            power_kw=total_kw,
            price_unit=_price_unit(grid, end_values, batteries),
            price=grid.within_range(middle + totals.vector / max(memories, 1)),
            warm=memories > 0,
            whole=wholes > 0,
            idle_cost=grid.cost(totals.power_kw) + idle_costs,
        )
    )
    return Search(circle, grid, street, own, idle, hurry)


def _responder(grid: Connection, household: Household) -> tuple[Responder | None, Answer]:
    """None for a home that cannot move; and its answer with nothing steered."""
    market, idle = grid.market, unsteered(household, grid.hours)
    own: Responder | None = None
    if idle.steered or (household.battery and market.sharing_fee is not None):
        from controller.core.planning.whole_response import WholeResponder

        try:
            own = WholeResponder(market, household, grid.sell, idle.grid_kw(household))
        except SolverFailed as fault:
            idle = replace(idle, fault=str(fault))
            own = FallbackResponder(household, idle, grid.sell, grid.hours) if household.battery else None
    elif household.battery:
        own = BatteryResponder(household, grid.sell, grid.hours)
    if own and own.power_kw < _LEAST_POWER_KW:
        own = None
    is_charged = household.peaks or market.sharing_fee is not None
    cost = charges(market, household, idle.grid_kw(household)) if is_charged else 0.0
    return own, Answer(idle.battery_kw, cost, idle)


def _price_unit(grid: Connection, end_values: float, batteries: float) -> float:
    """The tariff's level; where that is near zero, a part of whatever else makes a battery move."""
    level = max(
        float(np.abs(grid.buy).mean()),
        float(np.abs(grid.sell).mean()),
        0.1 * end_values / max(batteries, 1),
        0.01 * grid.overload * grid.limited,
    )
    return level if level > 1e-12 else 1.0
