"""A plan called certified is within its gap of what HiGHS finds for those who took part.

The arithmetic is this file's own, so that a mistake in the planner cannot pass itself. `unsteered` only sets the scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.core.home.plan import Plan
from controller.core.planning.problem import Household, Market, Schedule, Vector
from controller.core.planning.unsteered import unsteered
from tests.campaign.board import Breach
from tests.central import solve_central

_GAP = 1e-3
_LEAST_VALUE = 0.01
_ROUNDING = 1e-6
MOST_KW_PER_HOME = 1e6


def check_own_part(name: str, plan: Plan) -> None:
    """What must hold even where another member lies: a schedule that the battery can keep, and possible totals."""
    agreement, battery, battery_kw = plan.agreement, plan.inputs.household.battery, plan.schedule.battery_kw
    assert agreement is not None
    money = agreement.cost, agreement.bill, agreement.discount, agreement.payment
    if not np.abs(agreement.grid_kw).max() <= MOST_KW_PER_HOME * len(plan.members):
        raise Breach(f"{name} accepted a street power of {np.abs(agreement.grid_kw).max():.3g} kW")
    if not (np.abs(money).max() < 1e12 and np.isfinite(agreement.price).all()):
        raise Breach(f"{name} accepted a plan with impossible money: {money}")
    if battery is None:
        return
    stored_kwh = battery.initial_kwh - np.cumsum(
        _drawn_kwh(plan.inputs.household, battery_kw, plan.inputs.market)
    )
    if not (
        (battery_kw <= battery.discharge_kw + _ROUNDING).all()
        and (battery_kw >= -battery.charge_kw - _ROUNDING).all()
        and (stored_kwh >= min(battery.min_kwh, battery.initial_kwh) - _ROUNDING).all()
        and (stored_kwh <= max(battery.capacity_kwh, battery.initial_kwh) + _ROUNDING).all()
        and not battery_kw[: battery.idle_slots].any()
    ):
        raise Breach(f"{name} accepted a schedule that its battery cannot keep")


def check_certificate(plans: Sequence[Plan]) -> bool:
    """Given every member's copy of one plan. Returns whether it was called certified."""
    market = plans[0].inputs.market
    if any(_terms(plan.inputs.market) != _terms(market) for plan in plans):
        raise Breach("homes agreed on one plan under different prices or limits")
    if not any(plan.agreement and plan.agreement.converged for plan in plans):
        return False
    homes, schedules = zip(*map(_as_planned, plans), strict=True)
    sell = np.minimum(market.sell, market.buy)
    floors = [sell]
    if market.export_limit_kw is not None:
        # A method may treat further slots as beyond the export limit, and the last floor allows for all.
        lowest, net_kw = sell - _overload(market), np.sum([home.net_kw for home in homes], axis=0)
        floors = [np.where(net_kw < -market.export_limit_kw, lowest, sell), lowest]
    cost = _cost(market, [_with_planned_wear(home, floors[0]) for home in homes], schedules)
    idle = _cost(market, homes, [unsteered(home, market.slot_hours) for home in homes])
    least = _LEAST_VALUE * sum(bool(home.battery or home.car or home.tank or home.curtail) for home in homes)
    for floor in floors:
        best = solve_central(market, [_with_planned_wear(home, floor) for home in homes]).cost
        if cost - best <= _GAP * max(abs(idle - best), least) / (1 - _GAP) + _ROUNDING:
            return True
    raise Breach(f"a certified plan costs {cost:.6f}, against {best:.6f} at best and {idle:.6f} idle")


def _as_planned(plan: Plan) -> tuple[Household, Schedule]:
    """Where a need cannot be met, the optimum is that for what the plan gives the car and the tank."""
    home, schedule, steered = plan.inputs.household, plan.schedule, plan.schedule.steered
    if not steered or steered.car_short_kwh + steered.tank_short_kwh < _ROUNDING:
        return home, schedule
    fixed = replace(home, net_kw=home.net_kw + steered.car_kw + steered.tank_kw, car=None, tank=None)
    nothing = 0 * steered.car_kw
    return fixed, replace(schedule, steered=steered._replace(car_kw=nothing, tank_kw=nothing))


def _terms(market: Market) -> object:
    return market.buy.tolist(), market.sell.tolist(), market.import_limit_kw, market.export_limit_kw


def _overload(market: Market) -> float:
    return 5 * float(np.abs(market.buy).max()) if market.overload_per_kwh is None else market.overload_per_kwh


def _with_planned_wear(home: Household, floor: Vector) -> Household:
    if (battery := home.battery) is None:
        return home
    loss = 1 / (battery.charge_efficiency * battery.discharge_efficiency) - 1
    per_slot = np.maximum(battery.wear_per_kwh, -floor * loss)
    return replace(home, battery=replace(battery, wear_per_kwh=per_slot))  # type: ignore[arg-type]


def _drawn_kwh(home: Household, battery_kw: Vector, market: Market) -> Vector:
    assert home.battery is not None
    factor = np.where(battery_kw > 0, 1 / home.battery.discharge_efficiency, home.battery.charge_efficiency)
    return market.slot_hours * battery_kw * factor


def _cost(market: Market, homes: Sequence[Household], schedules: Sequence[Schedule]) -> float:
    meters_kw = [schedule.grid_kw(home) for home, schedule in zip(homes, schedules, strict=True)]
    grid_kw = np.sum(meters_kw, axis=0)
    per_hour = grid_kw * np.where(grid_kw > 0, market.buy, np.minimum(market.sell, market.buy))
    for sign, limit_kw in ((1, market.import_limit_kw), (-1, market.export_limit_kw)):
        if limit_kw is not None:
            per_hour += _overload(market) * np.maximum(sign * grid_kw - limit_kw, 0)
    if market.sharing_fee is not None:
        per_hour += market.sharing_fee * (np.maximum(meters_kw, 0).sum(axis=0) - np.maximum(grid_kw, 0))
    cost = market.slot_hours * per_hour.sum()
    for payer, kw in ((market, grid_kw), *zip(homes, meters_kw, strict=True)):
        cost += sum(peak.per_kw * max(0, *(kw - peak.free_kw)) for peak in payer.peaks)
    for home, kw in zip(homes, (schedule.battery_kw for schedule in schedules), strict=True):
        if home.battery:
            cost += market.slot_hours * (home.battery.wear_per_kwh * np.maximum(kw, 0)).sum()
            cost += home.battery.end_value_per_kwh * _drawn_kwh(home, kw, market).sum()
    return float(cost)
