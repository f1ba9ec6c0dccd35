"""What one home does for itself: the selfish optimum, equation (22)."""

from math import inf

import numpy as np

from controller.core.planning.connection import Connection
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.problem import Household, Market, Schedule
from controller.core.planning.storage import climb_steps, power_kw


def plan_alone(market: Market, household: Household) -> Schedule:
    """The cheapest schedule for a home that has the connection, and any limits on it, to itself."""
    battery, hours, slots = household.battery, market.slot_hours, len(market.buy)
    if battery is None:
        return Schedule(np.zeros(slots), np.zeros(slots))
    grid = Connection(market)
    # The price falls in tiers as the battery's power rises past each edge.
    if grid.limited:
        prices = np.array([grid.highest, grid.buy, grid.sell, grid.lowest]).T
        edges = [-inf, -grid.import_kw, 0.0, grid.export_kw, inf]
    else:
        prices = np.array([grid.buy, grid.sell]).T
        edges = [-inf, 0.0, inf]
    edges_kw = household.net_kw[:, None] + edges
    charge_kw, discharge_kw = power_limits_kw(household, hours)
    out_kw = np.minimum(np.maximum(edges_kw, 0), discharge_kw[:, None])
    in_kw = np.maximum(np.minimum(edges_kw, 0), -charge_kw[:, None])
    out_kwh = (out_kw[:, 1:] - out_kw[:, :-1]) * (hours / battery.discharge_efficiency)
    in_kwh = (in_kw[:, 1:] - in_kw[:, :-1]) * (hours * battery.charge_efficiency)
    takes = prices / battery.charge_efficiency
    gives = (prices - battery.wear_per_kwh) * battery.discharge_efficiency
    if grid.lowest.min() < 0:
        # A negative price would pay a lossy battery to charge and discharge at once. This raises the wear
        # just enough to prevent that, and only in the slots where it could happen.
        gives = np.minimum(gives, np.where(in_kwh > 0, takes, inf).min(axis=1, keepdims=True))
    climbed_kwh, worth = climb_steps(
        battery, np.concatenate([gives, takes], axis=1), np.concatenate([out_kwh, in_kwh], axis=1)
    )
    battery_kw = power_kw(battery, out_kwh.sum(axis=1) - climbed_kwh.sum(axis=1), hours)
    return Schedule(np.minimum(np.maximum(battery_kw, -charge_kw), discharge_kw), worth)
