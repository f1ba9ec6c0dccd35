"""Whole homes at the street's prices: one that answers in a negotiation, or any number planned outright."""

from collections.abc import Sequence
from math import inf

import numpy as np

from controller.core.planning.connection import Connection
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.money import charges, stored_kwh
from controller.core.planning.problem import Household, Market, Schedule, Vector
from controller.core.planning.program import Corner, Program, Pull, Simplex
from controller.core.planning.response import Answer, planned_cost, planned_wear
from controller.core.planning.whole import WholeHome, add_import_price, add_peak

_TIE = 1e-5  # of the mean price
_FIRM = 100.0  # in mean prices per the home's power: a pull that no price outweighs by much


class WholeResponder:
    """A home with a car, a tank, PV to curtail or charges of its own."""

    def __init__(self, market: Market, household: Household, lowest_price: Vector, idle_kw: Vector) -> None:
        """Answers count from `idle_kw`, its grid power with nothing steered."""
        self._idle_kw = idle_kw
        self._market, self._household, self._hours = market, household, market.slot_hours
        self._program = Program()
        self._home = WholeHome(self._program, household, self._hours, market.sharing_fee)
        self.power_kw = float(self._home.reach_kw().max())
        self.forbid_waste(lowest_price)
        cost = self._cost(market.buy)
        self._simplex, corner = _first_corner(self._program, [self._home], cost)
        self._last = cost, corner
        self._pull: Pull | None = None

    def forbid_waste(self, lowest_price: Vector) -> None:
        self._wear = _forbid_waste(self._home, lowest_price)

    def costed(self, schedule: Schedule) -> Answer:
        household = self._household
        grid_kw = schedule.grid_kw(household)
        cost = charges(self._market, household, grid_kw)
        if household.battery:
            cost += planned_cost(household.battery, self._wear, schedule.battery_kw, self._hours)
        if household.battery and (standby := household.standby):
            spare_kwh = (
                stored_kwh(household.battery, schedule.battery_kw, self._hours) - household.battery.min_kwh
            )
            cost += float(standby.per_kwh @ np.maximum(standby.kwh - spare_kwh, 0))
        return Answer(self._idle_kw - grid_kw, cost, schedule)

    def nearest(self, near_kw: Vector, price: Vector) -> Answer:
        rho = _FIRM * (float(np.abs(self._market.buy).mean()) or 1.0) / self.power_kw
        return self.pulled(near_kw, price, np.full(len(price), rho))

    def pulled(self, near_kw: Vector, price: Vector, rho: Vector) -> Answer:
        if self._pull is None:
            self._pull = Pull(self._program, self._home.grid)
        cost = self._cost(price - rho * (self._idle_kw - near_kw))
        values = self._pull.solve(cost, self._hours * rho)
        return self.costed(self._home.schedule(self._corner(price).values if values is None else values))

    def at_price(self, price: Vector) -> tuple[float, Vector]:
        corner = self._corner(price)
        return corner.cost - self._hours * float(price @ self._idle_kw), self._home.worth(corner.duals)

    def _cost(self, price: Vector) -> Vector:
        cost = self._program.cost.copy()
        cost[self._home.grid] += self._hours * price
        return cost

    def _corner(self, price: Vector) -> Corner:
        """Where the solver fails, the last one stands in, at a cost that no schedule can be below."""
        cost = self._cost(price)
        if corner := self._simplex.solve(cost):
            self._last = cost, corner
            return corner
        last_cost, corner = self._last
        # Wear only ever rises, so only the price can have made a schedule cheaper.
        change = (cost - last_cost)[grid := self._home.grid]
        gain = self.power_kw * float(np.abs(change).sum()) - float(change @ corner.values[grid])
        return corner._replace(cost=corner.cost - gain)


def plan_whole(market: Market, households: Sequence[Household]) -> list[Schedule]:
    """The cheapest schedules by one who knows everything. Of equals, cars and tanks are served early."""
    grid, program, slots = Connection(market), Program(), len(market.buy)
    homes = [WholeHome(program, household, grid.hours, market.sharing_fee) for household in households]
    street = program.columns(slots, -inf, inf, grid.hours * grid.sell)
    program.rows(slots, 0.0, 0.0, (-1, street), *((1, home.grid) for home in homes))
    add_import_price(program, street, grid.hours * (grid.buy - grid.sell))
    for sign, limit_kw in ((1, grid.import_kw), (-1, grid.export_kw)):
        if limit_kw < inf:
            add_import_price(program, street, grid.hours * grid.overload, limit_kw, sign)
    for peak in grid.peaks:
        add_peak(program, street, peak)
    tie = _TIE * grid.hours * (float(np.abs(grid.buy).mean()) or 1.0)
    net_kw = np.sum([household.net_kw for household in households], axis=0)
    for home in homes:
        _forbid_waste(home, np.where(net_kw < -grid.export_kw, grid.lowest, grid.sell))
        home.prefer_early(tie)
    _, corner = _first_corner(program, homes, program.cost)
    return [home.schedule(corner.values, corner.duals) for home in homes]


def _first_corner(program: Program, homes: Sequence[WholeHome], cost: Vector) -> tuple[Simplex, Corner]:
    """Fixes the least shortfall, if the needs cannot be met."""
    simplex = Simplex(program)
    if corner := simplex.solve(cost):
        return simplex, corner
    WholeHome.allow_shortfall(*homes)
    simplex = Simplex(program)
    return simplex, simplex.best(cost)


def _forbid_waste(home: WholeHome, lowest_price: Vector) -> Vector:
    """Where its own limits keep a battery from making room, any later price could pay it to waste energy."""
    household = home.household
    if household.battery is None:
        return 0 * lowest_price
    _, discharge_kw = power_limits_kw(household, home.hours)
    hemmed_in = discharge_kw < household.battery.discharge_kw
    if household.limits.export_limit_kw is not None or household.limits.inverter_kw is not None:
        lowest_price = np.where(hemmed_in, np.minimum.accumulate(lowest_price[::-1])[::-1], lowest_price)
    wear = planned_wear(household.battery, lowest_price)
    home.set_wear(wear)
    return wear
