"""What one home does for itself: the selfish optimum, equation (22)."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.battery_solver import power_kw, solve_steps
from controller.core.planning.connection import Connection, sided, two_sided
from controller.core.planning.fallback import battery_only
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.money import bill, bill_alone, charges, overload_kwh, own_cost
from controller.core.planning.problem import Household, Market, Schedule, SolverFailed, Vector
from controller.core.planning.unsteered import is_whole, unsteered

MOST_TURNS = 6
"""How often slots are turned to the side that a plan is on, before that plan stands."""
_BALANCED_KW = 1e-6

Mask = NDArray[np.bool]


def market_alone(market: Market, homes: int) -> Market:
    """For one of so many homes by itself: no fee, no street's limit, and an equal part of the street's peak so far."""
    peaks = tuple(peak.for_one_of(homes) for peak in market.peaks)
    return Market(market.slot_hours, market.buy, market.sell, peaks=peaks)


def plan_alone(market: Market, household: Household) -> Schedule:
    """The cheapest schedule for a home that has the connection, and any limits and charges on it, to itself."""
    market = replace(market, sharing_fee=None) if market.sharing_fee is not None else market
    try:
        return plan_centrally(market, [household])[0]
    except SolverFailed as fault:
        idle = unsteered(household, market.slot_hours)
        home = battery_only(household, idle, household.peaks + market.peaks)
        return replace(_plan_battery(market, home), steered=idle.steered, fault=str(fault))


def plan_centrally(market: Market, households: Sequence[Household]) -> list[Schedule]:
    """By one who knows all of these homes.

    Where selling pays more than buying, it is the best of a few plans that no turning of a slot improves.
    """
    turned, hours = two_sided(market), market.slot_hours
    if not turned.any():
        return _plan(market, households)
    market = replace(market, overload_per_kwh=Connection(market).overload)

    def grid_kw(schedules: Sequence[Schedule]) -> Vector:
        total_kw: Vector = np.sum([s.grid_kw(h) for s, h in zip(schedules, households, strict=True)], axis=0)
        return total_kw

    def cost(schedules: Sequence[Schedule]) -> float:
        street_kw = grid_kw(schedules)
        total = bill(market, street_kw) + (market.overload_per_kwh or 0.0) * overload_kwh(market, street_kw)
        for schedule, home in zip(schedules, households, strict=True):
            total += charges(market, home, schedule.grid_kw(home)) + own_cost(
                home.battery, schedule.battery_kw, hours
            )
        return total

    found = []
    for exporting in first_sides(turned, grid_kw([unsteered(home, hours) for home in households])):
        for _ in range(MOST_TURNS):
            schedules = _plan(sided(market, exporting), households)
            before, exporting = exporting, sides_of(turned, grid_kw(schedules), exporting)
            if (before == exporting).all():
                break
        found.append(schedules)
    return min(found, key=cost)


def first_sides(turned: Mask, idle_kw: Vector) -> list[Mask]:
    """The slots to take as exporting at first: those that export with nothing steered, and then none."""
    exporting = turned & (idle_kw < 0)
    return [exporting, turned & False] if exporting.any() else [exporting]


def sides_of(turned: Mask, grid_kw: Vector, exporting: Mask) -> Mask:
    """The slots that a plan exports in. One that is balanced keeps its side."""
    return turned & np.where(np.abs(grid_kw) > _BALANCED_KW, grid_kw < 0, exporting)


def cost_alone(market: Market, household: Household, schedule: Schedule) -> float:
    bill = bill_alone(market, household, schedule.grid_kw(household))
    return bill + own_cost(household.battery, schedule.battery_kw, market.slot_hours)


def _plan(market: Market, households: Sequence[Household]) -> list[Schedule]:
    home = households[0]
    if len(households) == 1 and not (is_whole(home) or (home.battery and market.peaks)):
        return [_plan_battery(market, home)]
    from controller.core.planning.whole_response import plan_whole

    return plan_whole(market, households)


def _plan_battery(market: Market, household: Household) -> Schedule:
    battery, hours, slots = household.battery, market.slot_hours, len(market.buy)
    if battery is None:
        return Schedule(np.zeros(slots), np.zeros(slots))
    grid = Connection(market)
    prices, edges_kw = _price_tiers(grid, household.net_kw)
    charge_kw, discharge_kw = power_limits_kw(household, hours)

    # Each tier is one step of discharge and one of charge, as far as the battery's power reaches into it.
    out_kw = np.minimum(np.maximum(edges_kw, 0), discharge_kw[:, None])
    in_kw = np.maximum(np.minimum(edges_kw, 0), -charge_kw[:, None])
    out_kwh = (out_kw[:, 1:] - out_kw[:, :-1]) * (hours / battery.discharge_efficiency)
    in_kwh = (in_kw[:, 1:] - in_kw[:, :-1]) * (hours * battery.charge_efficiency)
    # It takes a step of discharge where μ is below the first, and one of charge where μ is above the second.
    discharge_below = (prices - battery.wear_per_kwh) * battery.discharge_efficiency
    charge_above = prices / battery.charge_efficiency
    if grid.lowest.min() < 0:
        # A negative price would pay a lossy battery to charge and discharge at once. This raises the wear
        # just enough to prevent that, and only in the slots where it could happen.
        cheapest_charge = np.where(in_kwh > 0, charge_above, inf).min(axis=1, keepdims=True)
        discharge_below = np.minimum(discharge_below, cheapest_charge)

    thresholds = np.concatenate([discharge_below, charge_above], axis=1)
    climbed_kwh, worth = solve_steps(battery, thresholds, np.concatenate([out_kwh, in_kwh], axis=1))
    battery_kw = power_kw(battery, out_kwh.sum(axis=1) - climbed_kwh.sum(axis=1), hours)
    return Schedule(np.minimum(np.maximum(battery_kw, -charge_kw), discharge_kw), worth)


def _price_tiers(grid: Connection, net_kw: Vector) -> tuple[Vector, Vector]:
    """A row per slot: the prices that the home meets as its battery's power rises, and the powers between them."""
    if grid.limited:
        prices = [grid.highest, grid.buy, grid.sell, grid.lowest]
        exports_kw = [-inf, -grid.import_kw, 0.0, grid.export_kw, inf]
    else:
        prices = [grid.buy, grid.sell]
        exports_kw = [-inf, 0.0, inf]
    return np.array(prices).T, net_kw[:, None] + exports_kw
