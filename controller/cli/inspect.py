"""`coopgrid inspect`: says how a price, PV forecast or meter file is read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from controller.cli.file_hints import file_source, hint_options
from controller.cli.output import json_option, print_json

_KEYS = """\b
The keys of --json:
  format, kind, unit, timezone, channels: What was recognised. kind is
      meter, prices, pv or irradiance.
  intervals, step_minutes, first_start, last_end: The count, usual length
      and span of the intervals, in UTC.
  import_kwh, export_kwh, load_kwh, pv_kwh: Totals. With no import channel,
      import_kwh is the load, or 0. With no export channel, export_kwh is
      null.
  total_kwh: The total of a PV file.
  currency, mean_per_kwh, min_per_kwh, max_per_kwh: Prices in the main
      currency unit; the mean is over intervals. sell holds the same for a
      second price.
  gaps, gap_hours, first_gaps: Times within the span when a channel has no
      value; the first 20 are listed.
  nmi_ID, meter_ID: The further meters of a NEM12 or Green Button file or a
      community's report, when --meter chose none.
  notes, warnings: What was inferred, merged or left out; and those of the
      notes that may mean a wrong figure.
"""


@click.command("inspect", epilog=_KEYS)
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
