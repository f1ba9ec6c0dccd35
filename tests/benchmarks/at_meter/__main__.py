"""Runs the streets for each make, and prints what docs/figures.md#at-the-meter sums up."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import csv
import json
import math
import shlex
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import click

from controller.simulation.processes import ChildFailed
from controller.simulation.rig import COOPGRID
from tests.benchmarks.at_meter.figures import Run
from tests.benchmarks.at_meter.ideal import ideal_cost
from tests.benchmarks.at_meter.streets import MAKES, all_streets
from tests.scenarios import as_processes, in_process
from tests.scenarios.scenario import START_S, on_factory_setting

streets = cache(all_streets)


@cache
def _ideal_cost(name):
    scenario = streets()[name].of_make(MAKES[0])
    return ideal_cost(scenario, on_factory_setting(scenario))


def measure(live, trace, name, make):
    """The cells of one street and make."""
    street = streets()[name]
    scenario, place = street.of_make(make), {"street": name, "make": make}
    try:
        steered = live(scenario)
    except ChildFailed as failure:
        click.echo(f"{name}, {make}: {failure}", err=True)
        return [place | {"figure": f.name, "value": None, "met": False} for f in street.figures]
    run = Run(make, scenario, steered, on_factory_setting(scenario), partial(_ideal_cost, name))
    cells = []
    for figure in street.figures:
        value = figure.measure(run)
        value = None if value is None else float(value)
        cells.append(place | {"figure": figure.name, "value": value, "met": figure.is_met_by(value)})
    shown = "; ".join(f"{f.name} {_text(f, cell)}" for f, cell in zip(street.figures, cells, strict=True))
    problems = "".join(f"\n    {text}" for lived in steered for text in list(lived.problems)[:3])
    click.echo(f"{name}, {make}: {shown}{problems}", err=True)
    if trace:
        _write_trace(trace / f"{name}-{make}.csv", run)
    return cells


def _write_trace(path, run):
    keys = ("load_w", "pv_w", "battery_w", "grid_w", "stored_wh", "commanded")
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(
            ["s", *(f"{home.name} {key}" for home in run.scenario.homes for key in keys), "summary"]
        )
        said = {round(status["time_s"] - START_S): status["summary"] for status in run.steered[0].statuses}
        for i, at_s in enumerate((run.scenario.times_s - START_S).round().astype(int)):
            values = (round(lived.states[i][key]) for lived in run.steered for key in keys)
            rows.writerow([at_s, *values, said.get(at_s, "")])


def _text(figure, cell):
    value = cell["value"]
    if value is None:
        return "–" if cell["met"] else "**did not run**"
    text = "never" if value == math.inf else f"{round(value, figure.digits) + 0.0:.{figure.digits}f}"
    return text if cell["met"] else f"**{text}**"


def table(cells, names, makes):
    found = {(cell["street"], cell["figure"], cell["make"]): cell for cell in cells}
    rows = [["Street", "Figure", "Target", *makes], ["---"] * 3 + ["--:"] * len(makes)]
    for name in names:
        for i, figure in enumerate(streets()[name].figures):
            values = (_text(figure, found[name, figure.name, make]) for make in makes)
            rows.append(["" if i else f"`{name}`", figure.name, figure.target, *values])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@click.command()
@click.option("--make", "makes", multiple=True, type=click.Choice(MAKES), help="Repeat it for more.")
@click.option(
    "--street", "wanted", multiple=True, help="Only streets whose name holds this; repeat it for more."
)
@click.option(
    "--in-process", "one_process", is_flag=True, help="Run the daemons and simulators in one process."
)
@click.option("--command", help="Another coopgrid to run the daemons with.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="Runs at the same time.")
@click.option(
    "--trace", type=click.Path(file_okay=False, path_type=Path), help="A folder for each run's cycles."
)
@click.option("--json", "as_json", is_flag=True)
def main(makes, wanted, one_process, command, jobs, trace, as_json):
    """Measure steering at the meter. A missed target is printed in bold, and makes the exit status 1."""
    if one_process and command:
        raise click.UsageError("--in-process runs this checkout's code; leave it out with --command")
    if unknown := [part for part in wanted if not any(part in name for name in streets())]:
        raise click.UsageError(f"no street is called {unknown[0]}; there are {', '.join(streets())}")
    names = [name for name in streets() if not wanted or any(part in name for part in wanted)]
    makes = makes or MAKES
    words = shlex.split(command) if command else COOPGRID
    live = in_process.live if one_process else partial(as_processes.live, command=words)
    if trace:
        trace.mkdir(parents=True, exist_ok=True)
    runs = [(name, make) for name in names for make in makes]
    with ProcessPoolExecutor(jobs) as pool:
        results = (pool.map if jobs > 1 else map)(partial(measure, live, trace), *zip(*runs, strict=True))
        cells = [cell for result in results for cell in result]
    missed = sum(not cell["met"] for cell in cells)
    if as_json:
        finite = [cell | {"value": None} if cell["value"] == math.inf else cell for cell in cells]
        click.echo(json.dumps({"cells": finite, "missed": missed}))
    else:
        click.echo(table(cells, names, makes))
    if missed:
        raise click.ClickException(f"{missed} of {len(cells)} figures miss their target")


if __name__ == "__main__":
    main()
