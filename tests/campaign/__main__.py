"""Runs the parts of the campaign, one after the other. Exits with 1 after any breach."""

import re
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
from tests.campaign.upgrades import upgrades
from tests.campaign.wired import wired

PARTS: dict[str, Part] = {
    "days": days,
    "lives": lives,
    "wired": wired,
    "upgrades": upgrades,
    "fuzz": fuzz,
    "limits": oversize,
    "soak": soak,
    "real": real,
}


_UNDIVIDED = ("limits", "soak", "real")


def _piece(_context: click.Context, _option: click.Parameter, text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,4})/(\d{1,4})", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise click.BadParameter("write which piece of how many, like 2/8")
    return int(found[1]), int(found[2])


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--long", is_flag=True, help="At least 5,000 street-days, and a whole year of soak.")
@click.option("--piece", default="1/1", callback=_piece, help="Run one range of the seeds, like 2/8.")
@click.option(
    "--seed", type=click.IntRange(min=0), help="Replay one seed, of the street-days unless PARTS is given."
)
def main(parts: tuple[str, ...], long: bool, piece: tuple[int, int], seed: int | None) -> None:
    """Try faults on coopgrid, and print which it survived. Without PARTS, run them all."""
    breached, street_days = False, 0
    for name in parts or (list(PARTS) if seed is None else ["days"]):
        if name in _UNDIVIDED and piece[0] != 1 + _UNDIVIDED.index(name) % piece[1]:
            continue
        began_s = time.monotonic()
        rows = PARTS[name](Options(long, seed, piece))
        print_rows(f"{name} ({time.monotonic() - began_s:.0f} s)", rows)
        breached |= any(row.breaches for row in rows)
        street_days += sum(row.street_days for row in rows)
    print(f"{street_days:,} street-days in all.")
    print("Something that must hold did not." if breached else "No breach.")
    sys.exit(breached)


if __name__ == "__main__":
    main()
