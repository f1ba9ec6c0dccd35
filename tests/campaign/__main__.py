"""Runs the parts of the campaign, one after the other. Exits with 1 after any breach."""

import sys
import time

import click

from tests.campaign.days import days
from tests.campaign.fuzz import fuzz
from tests.campaign.lives import lives
from tests.campaign.oversize import oversize
from tests.campaign.real.part import real
from tests.campaign.soak import soak
from tests.campaign.table import Options, Part, print_rows

PARTS: dict[str, Part] = {
    "days": days,
    "lives": lives,
    "fuzz": fuzz,
    "limits": oversize,
    "soak": soak,
    "real": real,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--long", is_flag=True, help="At least 1,000 street-days, and a whole year of soak.")
@click.option(
    "--seed", type=click.IntRange(min=0), help="Replay one seed, of the street-days unless PARTS is given."
)
def main(parts: tuple[str, ...], long: bool, seed: int | None) -> None:
    """Try faults on coopgrid, and print which it survived. Without PARTS, run them all."""
    breached = False
    for name in parts or (list(PARTS) if seed is None else ["days"]):
        began_s = time.monotonic()
        rows = PARTS[name](Options(long, seed))
        print_rows(f"{name} ({time.monotonic() - began_s:.0f} s)", rows)
        breached |= any(row.breaches for row in rows)
    print("Something that must hold did not." if breached else "No breach.")
    sys.exit(breached)


if __name__ == "__main__":
    main()
