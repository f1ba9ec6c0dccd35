"""`coopgrid plan`: agree on one case's schedule and split its cost."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.output import json_option, print_json
from controller.cli.plotting import plot_option, writing_plot
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.core.planning.problem import Method

MAX_LOSS = 0.9

_KEYS = """\b
The keys of --json:
  method, rounds, converged: converged is true only when the certificate
      holds
  bill: what the street pays its supplier, with fees and peak charges
  cost: the bill plus all batteries' own costs
  discount: what each home saves by cooperating
  lower_bound: the certificate's bound, for the problem as planned; never
      above cost
  adjusted_for[]: the odd states (docs/method.md#the-problem) for which the
      proof holds only at adjusted prices
  overload_kwh: planned energy beyond the connection limit
  price[], grid_kw[]: the street's internal price and its grid power (import
      > 0)
  homes[].battery_kw[]: the schedule (discharge > 0)
  homes[].car_kw[], tank_kw[], curtailed_kw[]: zeros where there is none
  homes[].car_short_kwh, tank_short_kwh: the part of a need that no schedule
      could meet
  homes[].selfish_cost: what the home would pay alone, planning for itself
  homes[].share: selfish cost less the discount; shares add up to cost
  homes[].payment: share less own cost; payments add up to bill
  homes[].consumption_cost: the home's own power under the street's plan,
      billed alone
"""


@click.command(epilog=_KEYS)
@click.argument("case_file", metavar="CASE", type=click.Path(path_type=Path))
@click.option(
    "--method",
    type=click.Choice(["admm", "codes"], case_sensitive=False),
    help="Overrides the case's method, which is admm by default.",
)
@click.option(
    "--loss", default=0.0, metavar="P", help=f"The part of all datagrams to drop, up to {MAX_LOSS}."
)
@click.option("--seed", default=0, metavar="N", help="Decides which datagrams are dropped.")
@click.option(
    "--max-rounds", type=click.IntRange(min=1), metavar="N", help="Stop here with the best plan so far."
)
@plot_option
@json_option
def command(
    case_file: Path,
    method: "Method | None",
    loss: float,
    seed: int,
    max_rounds: int | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Plan a case on a simulated network, and split its cost."""
    from controller.config.case import load_case
    from controller.simulation.plan import check_size, plan_case, plan_result

    if not 0 <= loss <= MAX_LOSS:
        raise InputError(f"--loss is {loss:g}; use a value from 0 to {MAX_LOSS}, such as 0.3 for 30 %")
    case = load_case(case_file)
    method = method or case.method
    check_size(case, method, str(case_file))
    meeting = plan_case(case, method, loss=loss, seed=seed, max_rounds=max_rounds)
    if fault := next(filter(None, (home.schedule.fault for home in meeting.results)), None):
        raise click.ClickException(fault)
    result = plan_result([home.name for home in case.homes], meeting.results)
    if as_json:
        print_json(result)
    else:
        from controller.reports.plan_table import print_plan

        print_plan(result)
    if plot:
        from controller.reports.plan_plot import plot_plan

        with writing_plot(plot):
            plot_plan(result, case, plot)
