"""`make flats`: the memory of one daemon that runs twenty flats on one bus. docs/figures.md has the method.

Each flat has an SDM120 and 90 days of readings. Replies are delayed by their time on the wire at `--baud`. It
also fails if a flat ever lacks its own meter's reading.
"""

import os
import tempfile
import time
from pathlib import Path

import click

from tests.benchmarks.footprint import _age, usage
from tests.daemon.block import bus, load_kw, make_flats, running, status_of
from tests.daemon.test_flats import fetch, planning
from tests.support import coopgrid, wait_for

MOST_MIB = 120
_BYTES_PER_EXCHANGE, _BITS_PER_BYTE, _TURN_S = 8 + 33, 11, 0.02


def _cycles(flats):
    return [status_of(config).counts["cycles"] for config in flats]


@click.command()
@click.option("--flats", "count", type=click.IntRange(1, 100), default=20, show_default=True)
@click.option("--baud", type=click.IntRange(1200), default=9600, show_default=True)
@click.option("--seconds", type=click.IntRange(20, 3600), default=60, help="How long to watch.")
def main(count: int, baud: int, seconds: int) -> None:
    """Exit with 1 if the daemon passes 120 MiB, or a flat goes without its own meter's reading."""
    reply_s = _TURN_S + _BYTES_PER_EXCHANGE * _BITS_PER_BYTE / baud
    with tempfile.TemporaryDirectory() as name, bus(count, reply_s) as (url, _):
        folder = Path(name) / "flats"
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = f"{name}/bytecode"
        flats = make_flats(folder, url, count)
        with running(folder):  # To compile the bytecode, as the package has it, and to start the ledgers.
            wait_for(lambda: all(map(status_of, flats)), "a first start", 600)
        for config in flats:
            _age(config.state_dir)
        with running(folder) as daemon:
            wait_for(lambda: planning(flats, count), "one plan for all", 600)
            began_s, before, first = time.monotonic(), usage(daemon.pid), _cycles(flats)
            while time.monotonic() < began_s + seconds:
                for unit, config in enumerate(flats, 1):
                    token = (config.state_dir / "token").read_text().strip()
                    grid_kw = status_of(config).live.grid_kw
                    if {fetch(config, page, token)[0] for page in ("/", "/history")} != {200} or abs(
                        (grid_kw or 0) - load_kw(unit)
                    ) > 1e-3:
                        raise click.ClickException(coopgrid("status", "-c", config.path).stdout)
                time.sleep(5)
            took_s, after = time.monotonic() - began_s, usage(daemon.pid)
            cycles = min(last - then for last, then in zip(_cycles(flats), first, strict=True))
    click.echo(
        f"{count} flats at {baud} baud: {after.peak_mib:.1f} MiB at the peak, "
        f"{100 * (after.cpu_s - before.cpu_s) / took_s:.1f} % of a core, "
        f"at least {cycles} readings each in {took_s:.0f} s"
    )
    if after.peak_mib > MOST_MIB:
        raise click.ClickException(f"over the limit of {MOST_MIB} MiB")


if __name__ == "__main__":
    main()
