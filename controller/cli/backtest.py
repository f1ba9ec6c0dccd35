"""`coopgrid backtest`: replay history, and show what each strategy would have cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from controller.cli.output import json_option, print_json
from controller.cli.plotting import plot_option, writing_plot
from controller.documents.errors import InputError


@click.command()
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
@plot_option
@json_option
def command(
    study_file: Path, learn_days: int, jobs: int | None, cluster: str | None, plot: Path | None, as_json: bool
) -> None:
    """Replay history, and show what the street would have paid."""
    from controller.backtest import report, workers
    from controller.backtest.compare import compare
    from controller.backtest.study_reader import load_study

    if cluster is not None and (jobs or not cluster.strip()):
        raise InputError("give either --jobs, or --cluster with an address such as tcp://HOST:8786")
    scenarios, gaps = load_study(study_file, learn_days, _warn)
    for gap in gaps:
        _warn(report.describe_gap(gap))
    run = (
        partial(workers.run_on_cluster, cluster)
        if cluster
        else partial(workers.run_here, jobs or workers.usable_cores())
    )
    try:
        with _progress_bar() as progress:
            comparisons = compare(scenarios, run, progress)
    except workers.WorkersFailed as error:
        raise click.ClickException(str(error)) from None
    for doubt in report.doubts(comparisons):
        _warn(doubt)
    if as_json:
        print_json(report.result(comparisons, gaps))
    else:
        report.print_tables(comparisons)
    if plot:
        from controller.backtest.plot import plot_backtest

        with writing_plot(plot):
            plot_backtest(comparisons, plot)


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
