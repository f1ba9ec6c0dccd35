"""What a demo reports: the first agreed plan, what the devices counted, and what the ledgers settled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.config.case import Case
from controller.core.home.status import Status
from controller.core.planning.money import bill, charges
from controller.core.planning.problem import Agreement, Schedule, Steered, Vector
from controller.simulation.plan import Result, plan_result

State = dict[str, Any]
"""A simulated house's own account of itself."""


def outcome(
    case: Case,
    statuses: Sequence[Status],
    states: Sequence[Sequence[State]],
    days: Sequence[Sequence[State]],
) -> Result:
    """`states` has every house at every slot boundary, and `days` every home's settled days."""
    result = plan_result([home.name for home in case.homes], [_agreement(status) for status in statuses])
    market = case.market()

    def kwh(counter: str) -> Vector:
        """By slot and home."""
        wh: Vector = np.array([[state[counter] for state in street] for street in states])
        return np.diff(wh, axis=0) / 1000

    homes_kw = (kwh("import_wh") - kwh("export_wh")) / market.slot_hours
    grid_kw = homes_kw.sum(axis=1)
    delivered_kw = (kwh("discharged_wh") - kwh("charged_wh")) / market.slot_hours
    own_costs = (
        home.battery.wear_per_kwh * discharged - home.battery.end_value_per_kwh * gained
        for home, discharged, gained in zip(
            case.homes, kwh("discharged_wh").sum(axis=0), kwh("stored_wh").sum(axis=0), strict=True
        )
        if home.battery
    )
    result["metered_bill"] = bill(market, grid_kw) + sum(
        charges(market, home.household(), kw) for home, kw in zip(case.homes, homes_kw.T, strict=True)
    )
    result["metered_cost"] = result["metered_bill"] + float(sum(own_costs))
    result["metered_grid_kw"] = grid_kw.tolist()
    for home, kw in zip(result["homes"], delivered_kw.T, strict=True):
        home["delivered_kw"] = kw.tolist()
    for key, counter in (
        ("delivered_car_kw", "car_wh"),
        ("delivered_tank_kw", "heated_wh"),
        ("lost_pv_kw", "pv_lost_wh"),
    ):
        for home, kw in zip(result["homes"], kwh(counter).T / market.slot_hours, strict=True):
            home[key] = kw.tolist()
    for home, last in zip(result["homes"], states[-1], strict=True):
        home["uncharged_kwh"], home["cold_kwh"] = last["car_short_wh"] / 1000, last["cold_wh"] / 1000
    if days and all(days):
        result["bill_cents"] = sum(day["bill_cents"] for day in days[0])
        for home, own_days in zip(result["homes"], days, strict=True):
            home["payment_cents"] = sum(day["payment_cents"] for day in own_days)
    return result


def _agreement(status: Status) -> Agreement:
    plan = status.plan
    assert plan
    planned = (
        status.car.planned_kw if status.car else [],
        status.tank.planned_kw if status.tank else [],
        plan.curtailed_kw,
    )
    car_kw, tank_kw, curtailed_kw = (np.array(kw or [0.0] * len(plan.price)) for kw in planned)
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
        adjusted=plan.adjusted_for,
        schedule=Schedule(np.array(plan.battery_kw), unknown, Steered(car_kw, tank_kw, curtailed_kw)),
        alone=Schedule(np.array(plan.alone_kw), unknown),
        selfish_cost=plan.selfish_cost,
        share=plan.share,
        payment=plan.payment,
        consumption_cost=plan.consumption_cost,
    )
