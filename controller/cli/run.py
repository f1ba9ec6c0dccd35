"""`coopgrid run`: the daemon."""

import gc
import os
from pathlib import Path

import click

from controller.cli.configured import config_option, read_config


@click.command()
@config_option
@click.option("--verbose", "-v", is_flag=True, help="Log every cycle.")
@click.option(
    "--stepped",
    "step_s",
    type=click.FloatRange(1, 86_400),
    metavar="SECONDS",
    hidden=True,
    help="For `coopgrid demo`: standard input moves the calendar, by this much at a time.",
)
def command(config_path: Path, verbose: bool, step_s: float | None) -> None:
    """Run this home's daemon until SIGTERM or Ctrl-C, which release the inverter.

    In an empty folder it begins a new home, and prints the link to its set-up page.
    """
    from controller.daemon import logs

    logs.configure(verbose)

    import asyncio

    from controller.config import draft
    from controller.config.flats import flats_at
    from controller.daemon.main import serve
    from controller.daemon.service import CannotStart, NotReleased
    from controller.daemon.state_dir import InUse, claimed

    if step_s is None and (paths := flats_at(config_path)):
        _run_flats(paths)
        return
    if step_s is None and draft.is_blank(config_path, os.environ.get("STATE_DIRECTORY")):
        _begin(config_path)
    config = read_config(config_path)
    if step_s is not None or not draft.is_draft(config):
        config.check()
    gc.collect()  # What importing left behind is then used again, and does not add to the peak.
    try:
        with claimed(config.state_dir):
            asyncio.run(serve(config, step_s))
    except CannotStart as error:
        raise click.ClickException(str(error)) from None
    except InUse as error:
        raise click.ClickException(f"{error}; stop it first, or give each home its own state_dir") from None
    except NotReleased:
        raise click.exceptions.Exit(1) from None  # The log's last line says why.


def _begin(config_path: Path) -> None:
    from controller.cli.setup import print_link
    from controller.config import draft

    config = draft.begin(config_path, os.environ.get("STATE_DIRECTORY"))
    if "JOURNAL_STREAM" not in os.environ:  # The code must not end up in a log that others can read.
        print_link(config)


def _run_flats(paths: list[Path]) -> None:
    import asyncio

    from controller.config.flats import load_flats
    from controller.daemon.flats import Board
    from controller.daemon.service import NotReleased
    from controller.documents.errors import InputError

    configs, faults = load_flats(paths)
    if not configs:
        raise InputError("\n".join(dict.fromkeys(faults.values())))
    try:
        asyncio.run(Board(configs, faults).run())
    except NotReleased:
        raise click.exceptions.Exit(1) from None
