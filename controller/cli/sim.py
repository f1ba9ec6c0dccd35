"""`coopgrid sim`: simulated meters, inverters, chargers and heaters for a bench."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import is_there
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from sim_devices.bench import Bench, BenchSpec, DeviceSpec

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("bench_file", required=False, type=_FILE)
@click.option("--kind", "kinds", multiple=True, metavar="KIND", help="A device to play; repeat for more.")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="TCP port on loopback; 0 picks one.  [default: 5020]"
)
@click.option("--url", help="tcp://HOST:PORT, rtu+tcp://HOST:PORT, rtu:///dev/PORT, pty:// or mqtt://HOST.")
@click.option("--unit", type=click.IntRange(0, 255), help="Modbus unit of the first device.")
@click.option("--speed", type=float, default=1.0, help="Run the house's clock this many times faster.")
@click.option("--stepped", is_flag=True, help='Move the clock only by {"now": UNIX_S} lines on stdin.')
@click.option("--replay", type=_FILE, help="Serve a capture of a real device.")
@click.option("--record", type=_FILE, help="Read the real device of --kind at --url into this new capture.")
@json_option
def command(
    bench_file: Path | None,
    kinds: tuple[str, ...],
    port: int | None,
    url: str | None,
    unit: int | None,
    speed: float,
    stepped: bool,
    replay: Path | None,
    record: Path | None,
    as_json: bool,
) -> None:
    """Simulate a house with its meter and inverters, each in its own protocol.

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
    if record is not None:
        if url is None or len(kinds) != 1 or bench_file or replay:
            raise InputError(
                "--record needs the device's --url and one --kind, and no bench file or --replay"
            )
        _record(record, url, kinds[0], unit, as_json)
        return
    if port is not None or (url is None and bench_file is None):
        url = f"tcp://127.0.0.1:{5020 if port is None else port}"
    try:
        console = Console(_spec(bench_file, kinds, replay, url, unit), stepped=stepped, speed=speed)
    except ValueError as error:
        raise InputError(f"{bench_file}: {error}" if bench_file else str(error)) from None

    def listening(bench: "Bench") -> None:
        if as_json:
            print_json(
                {"devices": [{"kind": d.kind, "url": d.url, "unit": d.modbus_unit} for d in bench.devices]}
            )
            return
        for device in bench.devices:
            units = "" if device.modbus_unit is None else f", unit {' and '.join(map(str, device.units))}"
            click.echo(f"{device.kind} at {device.url}{units}", err=stepped)
        click.echo('Ctrl-C stops. Type {} for the state, or a line such as {"extra_load_w": 2000}.', err=True)

    try:
        asyncio.run(console.run(listening, print_json))
    except BrokenPipeError:
        pass  # Whoever was steering the bench has gone.
    except OSError as error:
        raise click.ClickException(f"{error}; choose another port or url") from None


def _spec(
    bench_file: Path | None, kinds: tuple[str, ...], replay: Path | None, url: str | None, unit: int | None
) -> "BenchSpec":
    """The bench file, or the built-in bench, with the flags laid over it."""
    from msgspec.structs import replace

    from controller.documents.parsing import load
    from sim_devices.bench import BenchSpec, DeviceSpec
    from sim_devices.options import Options

    def beside_the_file(device: "DeviceSpec") -> "DeviceSpec":
        if bench_file is None or device.options.capture is None:
            return device
        return replace(
            device, options=replace(device.options, capture=str(bench_file.parent / device.options.capture))
        )

    spec = BenchSpec() if bench_file is None else load(bench_file, BenchSpec)
    devices = [DeviceSpec(kind, url or spec.devices[0].url) for kind in kinds]
    if replay is not None:
        devices.append(DeviceSpec("replay", spec.devices[0].url, options=Options(capture=str(replay))))
    devices = devices or list(map(beside_the_file, spec.devices))
    if url is not None:
        devices = [
            device if device.kind == "ocpp" and bench_file else replace(device, url=url) for device in devices
        ]
    if unit is not None:
        devices[0] = replace(devices[0], unit=unit)
    return BenchSpec(spec.house, tuple(devices))


def _record(path: Path, url: str, kind: str, unit: int | None, as_json: bool) -> None:
    import msgspec

    from sim_devices.bench import DeviceSpec
    from sim_devices.record import RecordingFailed, record

    if is_there(path):
        raise InputError(f"{path} exists; give --record a new name")
    try:
        capture = record(url, DeviceSpec(kind, url).kind, unit)
        path.write_bytes(msgspec.json.encode(capture) + b"\n")
    except ValueError as error:
        raise InputError(str(error)) from None
    except RecordingFailed as error:
        raise click.ClickException(f"{url}: {error}") from None
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from None
    count = sum(len(words) for table in (capture.holding, capture.input) for words in table.values())
    if as_json:
        print_json({"file": str(path), "registers": count})
    else:
        click.echo(f"Recorded {count} registers in {path}. They may include the device's serial number.")
