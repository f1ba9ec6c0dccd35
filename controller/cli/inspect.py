"""`coopgrid inspect`: says how a price, PV forecast or meter file is read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from controller.cli.file_hints import file_source, hint_options
from controller.cli.output import json_option, print_json


@click.command("inspect")
@click.argument("file")
@click.option("--area", metavar="NAME", help="Price area, where the file has several, such as DE-LU.")
@hint_options
@json_option
def command(file: str, columns: tuple[str, ...], as_json: bool, **hints: str | None) -> None:
    """Say how a price, PV forecast or meter file is read."""
    from controller.datafiles.reader import read_file
    from controller.datafiles.summary import summarise

    summary = summarise(read_file(file_source(file, columns, hints), Path(), from_flags=True))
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
            yield from (f"{'note':<20}{note}" for note in value if note not in summary["warnings"])
        elif key == "warnings":
            yield from (f"{'WARNING':<20}{warning}" for warning in value)
        else:
            text = ", ".join(value) if isinstance(value, list) else "none" if value is None else value
            yield f"{indent + key:<20}{text}"
