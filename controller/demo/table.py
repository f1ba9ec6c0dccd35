"""A demo's result, for a person."""

import numpy as np
from rich.console import Console
from rich.text import Text

from controller.config.case import Case
from controller.core.planning.money import bill
from controller.reports.plan_table import print_plan, printable
from controller.simulation.plan import Result


def print_demo(result: Result, case: Case) -> None:
    console = Console()
    print_plan(result, console)
    delivered_kw = np.sum([home["delivered_kw"] for home in result["homes"]], axis=0)
    idle_cost = bill(case.market(), delivered_kw + result["metered_grid_kw"])
    lines = [
        "",
        f"Planned cost  {result['cost']:9.3f}",
        f"Metered cost  {result['metered_cost']:9.3f}   from the simulated devices' own counters",
        f"Idle cost     {idle_cost:9.3f}   the same day with no battery moving",
    ]
    if "bill_cents" in result:
        pays = (f"{printable(home['name'])} {home['payment_cents'] / 100:.2f}" for home in result["homes"])
        lines.append(f"Settled bill  {result['bill_cents'] / 100:8.2f}    {', '.join(pays)}")
    console.print(Text("\n".join(lines)))
