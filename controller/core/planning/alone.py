"""What one home does for itself: the selfish optimum, equation (22)."""

from math import inf

import numpy as np

from controller.core.planning.battery_solver import power_kw, solve_steps
from controller.core.planning.connection import Connection
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.problem import Household, Market, Schedule, Vector


def plan_alone(market: Market, household: Household) -> Schedule:
    """The cheapest schedule for a home that has the connection, and any limits on it, to itself."""
    battery, hours, slots = household.battery, market.slot_hours, len(market.buy)
    if battery is None:
        return Schedule(np.zeros(slots), np.zeros(slots))
    grid = Connection(market)
    prices, edges_kw = _price_tiers(grid, household.net_kw)
    charge_kw, discharge_kw = power_limits_kw(household, hours)

    # Each tier is one step of discharge and one of charge, as far as the battery's power reaches into it.
    out_kw = np.minimum(np.maximum(edges_kw, 0), discharge_kw[:, None])
    in_kw = np.maximum(np.minimum(edges_kw, 0), -charge_kw[:, None])
    out_kwh = np.diff(out_kw) * (hours / battery.discharge_efficiency)
    in_kwh = np.diff(in_kw) * (hours * battery.charge_efficiency)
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
