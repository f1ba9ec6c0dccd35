"""`coopgrid sim`: simulated meters and inverters for a bench."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.output import json_option, print_json
from controller.inputs.errors import InputError

if TYPE_CHECKING:
    from sim_devices.bench import Bench, BenchSpec


@click.command()
@click.argument("bench_file", required=False, type=click.Path(path_type=Path))
@click.option("--kind", "kinds", multiple=True, metavar="KIND", help="A device to play; repeat for more.")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="TCP port on loopback; 0 picks one.  [default: 5020]"
)
@click.option("--url", help="Serve here: tcp://HOST:PORT, rtu+tcp://HOST:PORT, rtu:///dev/PORT or pty://.")
@click.option("--speed", type=float, default=1.0, help="Run the house's clock this many times faster.")
@click.option("--stepped", is_flag=True, help='Move the clock only by {"now": UNIX_S} lines on stdin.')
@json_option
def command(
    bench_file: Path | None,
    kinds: tuple[str, ...],
    port: int | None,
    url: str | None,
    speed: float,
    stepped: bool,
    as_json: bool,
) -> None:
    """Simulate a house with its meter and inverters, and serve them over Modbus.

    BENCH_FILE (TOML or JSON) describes them. Without one, a family house gets a SunSpec battery inverter
    and meter. Lines of JSON on stdin switch faults and loads.
    """
    import asyncio

    from sim_devices.console import Console

    if not 0 < speed <= 100_000:
        raise InputError(f"--speed is {speed:g}; use a value above 0 and up to 100000")
    if stepped and speed != 1:
        raise InputError("--speed and --stepped are two ways to run the clock; give one")
    if port is not None and url is not None:
        raise InputError("--port and --url both say where to serve; give one")
    if port is not None or (url is None and bench_file is None):
        url = f"tcp://127.0.0.1:{5020 if port is None else port}"
    try:
        console = Console(_spec(bench_file, kinds, url), stepped=stepped, speed=speed)
    except ValueError as error:
        raise InputError(f"{bench_file}: {error}" if bench_file else str(error)) from None

    def listening(bench: "Bench") -> None:
        if as_json:
            print_json({"devices": [{"kind": d.kind, "url": d.url, "unit": d.unit} for d in bench.devices]})
            return
        for device in bench.devices:
            click.echo(
                f"{device.kind} at {device.url}, unit {' and '.join(map(str, device.units))}", err=stepped
            )
        click.echo('Ctrl-C stops. Type {} for the state, or a line such as {"extra_load_w": 2000}.', err=True)

    try:
        asyncio.run(console.run(listening, print_json))
    except BrokenPipeError:
        pass  # Whoever was steering the bench has gone.
    except OSError as error:
        raise click.ClickException(f"{error}; choose another port or url") from None


def _spec(bench_file: Path | None, kinds: tuple[str, ...], url: str | None) -> "BenchSpec":
    import msgspec

    from controller.inputs.documents import load
    from sim_devices.bench import BenchSpec, DeviceSpec

    spec = BenchSpec() if bench_file is None else load(bench_file, BenchSpec)
    devices = [DeviceSpec(kind, spec.devices[0].url) for kind in kinds] or list(spec.devices)
    if url is not None:
        devices = [DeviceSpec(**msgspec.structs.asdict(device) | {"url": url}) for device in devices]
    return BenchSpec(spec.house, tuple(devices))
