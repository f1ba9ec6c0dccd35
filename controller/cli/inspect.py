"""`coopgrid inspect`: says how a price, PV forecast or meter file is read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import click
import msgspec

from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError
from controller.documents.file_source import Channel, FileSource, Role


def _choice(*values: str) -> "click.Choice[str]":
    return click.Choice(values, case_sensitive=False)


@click.command("inspect")
@click.argument("file")
@click.option("--timezone", metavar="ZONE", help="Zone of stamps that have no offset, such as Europe/Vienna.")
@click.option("--area", metavar="NAME", help="Price area, where the file has several, such as DE-LU.")
@click.option("--meter", metavar="ID", help="Meter or home, where the file has several.")
@click.option("--unit", metavar="UNIT", help="Unit of values that have none, such as Wh, kW or EUR/MWh.")
@click.option("--channel", type=_choice(*get_args(Channel)), help="What the file's one series is.")
@click.option(
    "--column", "columns", metavar="NAME=ROLE", multiple=True, help="A channel, start, end or ignore."
)
@click.option("--dates", type=_choice("day-first", "month-first"), help="How to read 01/02/2025.")
@click.option("--stamps", type=_choice("start", "end"), help="Which end of its interval a stamp marks.")
@click.option("--decimal", type=_choice("point", "comma"), help="The decimal mark.")
@click.option(
    "--readings", type=_choice("interval", "counter"), help="Energy per interval or a running total."
)
@json_option
def command(file: str, columns: tuple[str, ...], as_json: bool, **hints: str | None) -> None:
    """Say how a price, PV forecast or meter file is read."""
    from controller.datafiles.reader import read_file
    from controller.datafiles.summary import summarise

    roles = {}
    for column in columns:
        name, _, role = column.rpartition("=")
        if not name or role.lower() not in get_args(Role):
            raise InputError(f"--column {column}: write NAME=ROLE, with one of {', '.join(get_args(Role))}")
        roles[name] = role.lower()
    try:
        source = msgspec.convert({"path": file, "columns": roles, **hints}, FileSource)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    summary = summarise(read_file(source, Path(), from_flags=True))
    if as_json:
        print_json(summary)
    else:
        click.echo("\n".join(_lines(summary)))


def _lines(summary: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in summary.items():
        if isinstance(value, dict):
            yield f"{indent}{key}" if key.isprintable() else f"{indent}{key!r}"
            yield from _lines(value, indent + "  ")
        elif key == "first_gaps":
            yield from (f"{indent + 'gap':<20}{gap['start']} to {gap['end']}" for gap in value)
        elif key == "notes":
            yield from (f"{'note':<20}{note}" for note in value)
        else:
            text = ", ".join(value) if isinstance(value, list) else "none" if value is None else value
            yield f"{indent + key:<20}{text}"
