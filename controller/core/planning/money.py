"""True money and true energy: what a schedule costs and what it leaves in the battery."""

import numpy as np

from controller.core.planning.problem import Battery, Market, Vector


def bill(market: Market, grid_kw: Vector) -> float:
    """Equation (1), at the true prices."""
    return market.slot_hours * float(np.where(grid_kw > 0, market.buy, market.sell) @ grid_kw)


def own_cost(battery: Battery | None, battery_kw: Vector, hours: float) -> float:
    """Wear, less the value of the energy that the battery gains."""
    if battery is None:
        return 0.0
    wear = battery.wear_per_kwh * hours * float(np.maximum(battery_kw, 0).sum())
    return wear + battery.end_value_per_kwh * float(drawn_kwh(battery, battery_kw, hours).sum())


def overload_kwh(market: Market, grid_kw: Vector) -> float:
    """Energy beyond the connection's limits."""
    beyond_kw = 0.0
    if market.import_limit_kw is not None:
        beyond_kw += float(np.maximum(grid_kw - market.import_limit_kw, 0).sum())
    if market.export_limit_kw is not None:
        beyond_kw += float(np.maximum(-grid_kw - market.export_limit_kw, 0).sum())
    return market.slot_hours * beyond_kw


def drawn_kwh(battery: Battery, battery_kw: Vector, hours: float) -> Vector:
    """How far the stored energy falls in each slot; negative while charging."""
    out, back = hours / battery.discharge_efficiency, hours * battery.charge_efficiency
    return np.maximum(out * battery_kw, back * battery_kw)


def stored_kwh(battery: Battery, battery_kw: Vector, hours: float) -> Vector:
    """The stored energy at the end of each slot, equation (4)."""
    fallen_kwh: Vector = drawn_kwh(battery, battery_kw, hours).cumsum()
    return battery.initial_kwh - fallen_kwh
