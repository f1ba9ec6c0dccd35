"""The `coopgrid` command. Each subcommand is imported only when it runs, to spare the board's memory."""

import importlib
import io
import os
import sys

import click

from controller import VERSION
from controller.documents.errors import InputError

COMMANDS = (
    "setup", "street", "init", "check", "run", "status", "override", "release", "statement", "correct",
    "backup", "restore", "flats", "wireguard", "probe", "inspect", "plan", "backtest", "demo", "sim",
)  # fmt: skip


class _Commands(click.Group):
    """Imports a command when it is asked for, and turns bad input into exit status 2."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"controller.cli.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION)
def coopgrid() -> None:
    """Schedule the batteries of a street that shares one electricity bill."""


def main() -> None:
    # The vectors are short: BLAS threads would only cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    coopgrid(prog_name="coopgrid")
