"""`coopgrid backtest`: replay history, and show what each strategy would have cost."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from controller.cli.output import json_option, print_json
from controller.cli.plotting import check_writable, plot_option, writing, writing_plot
from controller.documents.errors import InputError


def _check_report(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path:
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {path}: end the name with .html; a browser can print that as a PDF")
        check_writable("--report", path)
    return path


_KEYS = """\b
The keys of --json:
  start, end, step_minutes, currency: The scored period, and the currency or
      null
  saved_cents, yearly_saved_cents: With coopgrid against today. The second
      is null without all four seasons.
  costs, overload_kwh: By strategy. alone has no overload.
  score: Of coopgrid; null where there was nothing to save
  bill_cents: From the ledgers; null, with a warning, if a day was left
      unsettled
  homes[]: name, battery_kw[], car_kw[], tank_kw[] and curtailed_kw[] under
      coopgrid, alone_cost, payment_cents, discount_cents; the tables'
      today_cents, factory_cents and coopgrid_cents; payment_cents_by_split
  gaps[]: home, learning_slots, scored_slots, first
  variants[]: name, and its own costs, overload_kwh, score, bill_cents,
      savings and homes; gain_cents against the study
  A draft prints study, homes, needs[], check[] and left_out[]. With
      --report or --plot it exits with 2, as there is no result yet.
"""


@click.command(epilog=_KEYS)
@click.argument("study_file", metavar="CASE_OR_STUDY", type=click.Path(path_type=Path))
@click.option(
    "--learn-days",
    type=click.IntRange(0, 3660),
    default=14,
    show_default=True,
    metavar="N",
    help="These first days only train the forecasts.",
)
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes to use; one per core by default."
)
@click.option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler, such as tcp://HOST:8786.")
@click.option(
    "--report",
    "report_file",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    callback=_check_report,
    help="Write the result as one page, to print or hand round.",
)
@plot_option
@json_option
def command(
    study_file: Path,
    learn_days: int,
    jobs: int | None,
    cluster: str | None,
    report_file: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Replay history, and show what the street would have paid.

    Given a folder of meter exports, it drafts a study.toml there, or runs the one that is there.
    """
    from controller.backtest import report, workers
    from controller.backtest.compare import compare
    from controller.backtest.study_reader import read_study
    from controller.core.planning.problem import SolverFailed

    if cluster is not None and (jobs or not cluster.strip()):
        raise InputError("give either --jobs, or --cluster with an address such as tcp://HOST:8786")
    if os.path.isdir(study_file):  # noqa: PTH112 (Path's raises for too long a name)
        from controller.backtest.draft import STUDY_FILE

        folder, study_file = study_file, study_file / STUDY_FILE
        if not os.path.lexists(study_file):
            _draft(folder, learn_days, as_json, wants_result=bool(report_file or plot))
            return
        click.echo(f"Running {study_file}. For a new draft, move that file away.", err=True)
    inputs = read_study(study_file, learn_days)
    for warning in (*inputs.warnings, *map(report.describe_gap, inputs.gaps)):
        _warn(warning)
    run = (
        partial(workers.run_on_cluster, cluster)
        if cluster
        else partial(workers.run_here, jobs or workers.usable_cores())
    )
    try:
        with _progress_bar() as progress:
            comparisons = compare(inputs.scenarios, run, progress)
    except (workers.WorkersFailed, SolverFailed) as error:
        raise click.ClickException(str(error)) from None
    for doubt in report.doubts(comparisons):
        _warn(doubt)
    # The page comes first, so that a closed pipe cannot lose a long run.
    if report_file:
        from controller.backtest.page import page

        with writing("--report", report_file):
            report_file.write_text(page(comparisons, inputs), encoding="utf-8", errors="replace")
        click.echo(f"The report is in {report_file}.", err=True)
    if as_json:
        print_json(report.result(comparisons, inputs.gaps, inputs.currency))
    else:
        report.print_tables(comparisons, inputs)
    if plot:
        from controller.backtest.plot import plot_backtest

        with writing_plot(plot):
            plot_backtest(comparisons, plot)


def _draft(folder: Path, learn_days: int, as_json: bool, *, wants_result: bool) -> None:
    from controller.backtest.draft import write_draft

    drafted = write_draft(folder, learn_days)
    if wants_result:
        raise InputError(f"nothing was replayed yet. {drafted.in_words()}")
    if as_json:
        print_json(drafted)
    else:
        click.echo(drafted.in_words())


def _warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)


@contextmanager
def _progress_bar() -> Iterator[Callable[[float], None]]:
    """On standard error: a bar in a terminal, and a line for each tenth elsewhere."""
    from rich.console import Console
    from rich.progress import Progress

    console, tenths = Console(stderr=True), 0
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Replaying", total=1.0)

        def show(part: float) -> None:
            nonlocal tenths
            bar.update(task, completed=part)
            if not console.is_terminal and int(10 * part + 1e-9) > tenths:
                tenths = int(10 * part + 1e-9)
                click.echo(f"Replaying: {10 * tenths} %", err=True)

        yield show
