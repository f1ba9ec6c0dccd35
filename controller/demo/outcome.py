"""What a demo reports: the first agreed plan, what the devices counted, and what the ledgers settled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.config.case import Case
from controller.core.home.status import PlanSummary
from controller.core.planning.money import bill
from controller.core.planning.problem import Agreement, Schedule, Vector
from controller.simulation.plan import Result, plan_result

State = dict[str, Any]
"""A simulated house's own account of itself."""


def outcome(
    case: Case,
    plans: Sequence[PlanSummary],
    states: Sequence[Sequence[State]],
    days: Sequence[Sequence[State]],
) -> Result:
    """`states` has every house at every slot boundary, and `days` every home's settled days."""
    result = plan_result([home.name for home in case.homes], [_agreement(plan) for plan in plans])
    market = case.market()

    def kwh(counter: str) -> Vector:
        """By slot and home."""
        wh: Vector = np.array([[state[counter] for state in street] for street in states])
        return np.diff(wh, axis=0) / 1000

    grid_kw = (kwh("import_wh") - kwh("export_wh")).sum(axis=1) / market.slot_hours
    delivered_kw = (kwh("discharged_wh") - kwh("charged_wh")) / market.slot_hours
    own_costs = (
        home.battery.wear_per_kwh * discharged - home.battery.end_value_per_kwh * gained
        for home, discharged, gained in zip(
            case.homes, kwh("discharged_wh").sum(axis=0), kwh("stored_wh").sum(axis=0), strict=True
        )
        if home.battery
    )
    result["metered_bill"] = bill(market, grid_kw)
    result["metered_cost"] = result["metered_bill"] + float(sum(own_costs))
    result["metered_grid_kw"] = grid_kw.tolist()
    for home, kw in zip(result["homes"], delivered_kw.T, strict=True):
        home["delivered_kw"] = kw.tolist()
    if days and all(days):
        result["bill_cents"] = sum(day["bill_cents"] for day in days[0])
        for home, own_days in zip(result["homes"], days, strict=True):
            home["payment_cents"] = sum(day["payment_cents"] for day in own_days)
    return result


def _agreement(plan: PlanSummary) -> Agreement:
    unknown = np.full(len(plan.price), np.nan)
    return Agreement(
        method="codes" if plan.method == "codes" else "admm",
        rounds=plan.rounds,
        converged=plan.converged,
        cost=plan.cost,
        bill=plan.bill,
        discount=plan.discount,
        lower_bound=plan.lower_bound,
        overload_kwh=plan.overload_kwh,
        price=np.array(plan.price),
        grid_kw=np.array(plan.grid_kw),
        adjusted=(),
        schedule=Schedule(np.array(plan.battery_kw), unknown),
        alone=Schedule(np.array(plan.alone_kw), unknown),
        selfish_cost=plan.selfish_cost,
        share=plan.share,
        payment=plan.payment,
        consumption_cost=plan.consumption_cost,
    )
