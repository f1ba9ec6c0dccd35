"""A demo's result, for a person."""

import numpy as np
from rich.console import Console
from rich.text import Text

from controller.config.case import Case
from controller.core.planning.money import bill, charges
from controller.core.planning.unsteered import unsteered
from controller.reports.plan_table import print_plan, printable
from controller.simulation.plan import Result


def print_demo(result: Result, case: Case) -> None:
    console = Console()
    print_plan(result, console)
    delivered_kw = np.sum([home["delivered_kw"] for home in result["homes"]], axis=0)
    market, appliances = case.market(), any(home.car or home.tank for home in case.homes)
    idle_kw, idle_charges = delivered_kw + result["metered_grid_kw"], 0.0
    for home, found in zip(case.homes, result["homes"], strict=True):
        idle = unsteered(household := home.household(), market.slot_hours)
        idle_kw += (
            idle.steered_kw - found["delivered_car_kw"] - found["delivered_tank_kw"] - found["lost_pv_kw"]
        )
        idle_charges += charges(market, household, idle.grid_kw(household))
    idle_cost = bill(market, idle_kw) + idle_charges
    idleness = "nothing steered" if appliances else "no battery moving"
    lines = [
        "",
        f"Planned cost  {result['cost']:9.3f}",
        f"Metered cost  {result['metered_cost']:9.3f}   from the simulated devices' own counters",
        f"Idle cost     {idle_cost:9.3f}   the same day with {idleness}",
    ]
    if appliances:
        uncharged, cold = (
            sum(home[key] for home in result["homes"]) for key in ("uncharged_kwh", "cold_kwh")
        )
        lines.append(f"Unmet needs   {uncharged:8.2f}    kWh of charging, and {cold:.2f} kWh of hot water")
    if "bill_cents" in result:
        pays = (f"{printable(home['name'])} {home['payment_cents'] / 100:.2f}" for home in result["homes"])
        lines.append(f"Settled bill  {result['bill_cents'] / 100:8.2f}    {', '.join(pays)}")
    console.print(Text("\n".join(lines)))
