"""`make bench`: both methods beside a central HiGHS solve. docs/figures.md#planning has the results.

`CASES=FOLDER` takes every case of up to 192 slots in a folder; `ARGS="--homes 100 --codes-homes 3"` takes under a
minute. A row includes convening and the bargain, but not the key agreement that a daemon does once with each
neighbour. Rounds, datagrams and bytes repeat exactly. The columns:

- rounds: until the plan is certified; `*` marks one that is not.
- off by %: cost above HiGHS's optimum, as a part of the value of steering. HiGHS may charge and discharge at once
  here, so with negative prices or an export limit this overstates the loss.
- datagrams: sent by all homes.
- kB/home, busiest kB: UDP payload sent, by the average home and by the one that sends most. A home receives about
  as much again. The busiest is a parent in the tree of sums, a role that rotates.
- all CPU ms, busiest ms: CPU time of all homes and of the busiest, sealing included.
- HiGHS ms: CPU time to build and solve the same case centrally, on one thread with default options, in the same
  run.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import click

from controller.config.case import Case, load_case
from controller.core.planning.alone import plan_alone
from controller.core.planning.connection import Connection
from controller.core.planning.problem import Method
from controller.documents.errors import InputError
from controller.reports.plan_table import printable
from controller.simulation import generated
from controller.simulation.plan import beyond_codes, plan_case
from tests.central import solve_central
from tests.whole_streets import KINDS, idle_cost, whole_street

T = TypeVar("T")

SIZES = (3, 10, 30, 100, 1000)
WHOLE_SIZES = (10, 100)
MOST_SLOTS = 192
_COLUMNS = {
    "case": 26, "homes": 5, "slots": 5, "method": 6, "rounds": 7, "off by %": 8, "datagrams": 9,
    "kB/home": 8, "busiest kB": 10, "all CPU ms": 10, "busiest ms": 10, "HiGHS ms": 8,
}  # fmt: skip


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    began_s = time.process_time()
    return work(), time.process_time() - began_s


def _row(cells: list[str]) -> str:
    (first, *rest), widths = cells, list(_COLUMNS.values())
    return f"| {' | '.join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])} |"


def measure(name: str, case: Case, methods: list[Method]) -> Iterator[list[str]]:
    market, households = case.market(), [home.household() for home in case.homes]
    optimum, central_s = _timed(lambda: solve_central(market, households))
    overload = Connection(market).overload
    value = idle_cost(market, households) - optimum.cost
    for method in methods:
        meeting = plan_case(case, method)
        agreed, traffic = meeting.results[0], meeting.traffic
        cost = agreed.cost + overload * agreed.overload_kwh
        yield [
            name,
            f"{len(households):,}",
            str(len(market.buy)),
            method,
            f"{agreed.rounds:,}{'' if agreed.converged else '*'}",
            f"{100 * (cost - optimum.cost) / value:z.3f}" if value > 1e-9 else "-",
            f"{sum(home.datagrams for home in traffic):,}",
            f"{statistics.mean(home.bytes for home in traffic) / 1e3:,.1f}",
            f"{max(home.bytes for home in traffic) / 1e3:,.1f}",
            f"{sum(home.cpu_s for home in traffic) * 1e3:,.0f}",
            f"{max(home.cpu_s for home in traffic) * 1e3:,.1f}",
            f"{central_s * 1e3:,.1f}",
        ]


def measure_alone() -> list[str]:
    """One home's own 96-slot plan: the median over 60 homes."""
    case = generated.street(90, "spot")
    market, homes = case.market(), [home.household() for home in case.homes if home.battery]

    def median_ms(solve: Callable[[int], object]) -> str:
        times_s = []
        for i in range(len(homes)):
            began_s = time.process_time()
            solve(i)
            times_s.append(time.process_time() - began_s)
        return f"{statistics.median(times_s) * 1e3:.2f}"

    ours = median_ms(lambda i: plan_alone(market, homes[i]))
    highs = median_ms(lambda i: solve_central(market, [homes[i]]))
    return ["one home alone", "1", "96", *["-"] * 6, ours, ours, highs]


def _generated() -> Iterator[tuple[str, Case]]:
    yield "paper-like", generated.paper_street()
    for homes in SIZES:
        yield "time-of-use", generated.street(homes, "time-of-use")
        if homes < max(SIZES):  # HiGHS takes minutes for each street of that size
            yield "spot-like", generated.street(homes, "spot")
    for homes in WHOLE_SIZES:
        yield from ((kind, whole_street(homes, kind)) for kind in KINDS)


def _stored(folder: Path) -> Iterator[tuple[str, Case]]:
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() in (".json", ".toml")):
        try:
            case = load_case(path)
            if len(case.buy) > MOST_SLOTS:
                raise InputError(f"{path}: more than {MOST_SLOTS} slots")
        except InputError as error:
            click.echo(f"Skipped {error}", err=True)
        else:
            yield printable(path.stem), case


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--codes-homes", default=10, show_default=True, help="Run CoDES up to this many homes.")
@click.option(
    "--homes", "most_homes", default=max(SIZES), show_default=True, help="Leave out larger streets."
)
def main(folder: Path | None, codes_homes: int, most_homes: int) -> None:
    """Measure generated streets, or the cases in FOLDER."""
    cases = sorted(_stored(folder) if folder else _generated(), key=lambda named: len(named[1].homes))
    if not cases:
        raise click.BadParameter(f"{folder} holds no case of up to {MOST_SLOTS} slots", param_hint="FOLDER")
    click.echo(_row(list(_COLUMNS)))
    click.echo(_row(["-" * (width - 1) + (":" if i else "-") for i, width in enumerate(_COLUMNS.values())]))
    click.echo(_row(measure_alone()))
    for name, case in cases:
        if len(case.homes) <= most_homes:
            for cells in measure(
                name,
                case,
                ["admm", "codes"] if len(case.homes) <= codes_homes and not beyond_codes(case) else ["admm"],
            ):
                click.echo(_row(cells))


if __name__ == "__main__":
    main()
