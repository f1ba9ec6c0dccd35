"""True money and true energy: what a schedule costs and what it leaves in the battery."""

from collections.abc import Sequence

import numpy as np

from controller.core.planning.problem import Battery, Household, Market, Peak, Vector


def street_buy(market: Market) -> Vector:
    """With the fee taken off, since each home counts that on its own import."""
    return market.buy if market.sharing_fee is None else market.buy - market.sharing_fee


def bill(market: Market, grid_kw: Vector) -> float:
    """Equation (1) at the true prices, and the street's peak charges. Each home's `charges` come on top.

    A fee on shared energy is the same as that fee on every home's import, and off the street's buy price.
    """
    energy = market.slot_hours * float(np.where(grid_kw > 0, street_buy(market), market.sell) @ grid_kw)
    return energy + peak_cost(market.peaks, grid_kw)


def charges(market: Market, household: Household, grid_kw: Vector) -> float:
    """The part of the bill that follows from one home's own grid power."""
    fee = 0.0 if market.sharing_fee is None else float(market.sharing_fee @ np.maximum(grid_kw, 0))
    return market.slot_hours * fee + peak_cost(household.peaks, grid_kw)


def bill_alone(market: Market, household: Household, grid_kw: Vector) -> float:
    """For a home that has the market to itself. The fee cancels."""
    return bill(market, grid_kw) + charges(market, household, grid_kw)


def peak_cost(peaks: Sequence[Peak], grid_kw: Vector) -> float:
    return sum(peak.per_kw * max(float((grid_kw - peak.free_kw).max()), 0.0) for peak in peaks)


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
