"""`coopgrid probe`: identify a device and show what it measures."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.output import json_option, print_json
from controller.config.obstacles import RATINGS
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from drivers.probe import Findings

_ROWS = {
    "grid_w": ("Grid", "W (> 0 is import)"),
    "inverter_w": ("Inverter", "W"),
    "pv_w": ("PV", "W"),
    "battery_w": ("Battery", "W (> 0 is discharge)"),
    "soc_percent": ("State of charge", "%"),
    "capacity_wh": ("Capacity", "Wh"),
    "max_charge_w": ("Charges at up to", "W"),
    "max_discharge_w": ("Discharges at up to", "W"),
    "floor_percent": ("Stops discharging at", "%"),
    "ceiling_percent": ("Stops charging at", "%"),
    "max_inverter_w": ("AC limit", "W"),
    "grid_v": ("Voltage", "V"),
    "grid_hz": ("Frequency", "Hz"),
    "import_wh": ("Imported", "Wh"),
    "export_wh": ("Exported", "Wh"),
    "pv_wh": ("Produced", "Wh"),
    "charged_wh": ("Charged", "Wh"),
    "discharged_wh": ("Discharged", "Wh"),
}


@click.command()
@click.argument("url")
@click.option("--driver", metavar="NAME", help="Use this driver, and do not look for one.")
@click.option(
    "--unit", type=click.IntRange(0, 255), help="The Modbus unit. Default: each driver's usual one."
)
@click.option("--timeout", "timeout_s", type=float, help="Seconds to wait for a reply.")
@click.option(
    "--maps",
    "maps_dir",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of your own maps.",
)
@click.option("--user", help="Log in to an HTTP device or MQTT broker. The password is asked for.")
@json_option
def command(
    url: str,
    driver: str | None,
    unit: int | None,
    timeout_s: float | None,
    maps_dir: Path | None,
    user: str | None,
    as_json: bool,
) -> None:
    """Identify a device, show its values, and print its configuration. Never writes to it.

    URL is an IPv4 address, tcp://HOST:PORT, rtu+tcp://HOST:PORT for a serial gateway, or
    'rtu:///dev/ttyUSB0?baud=9600&parity=N'. Without Modbus: p1:///dev/ttyUSB0, p1+tcp://HOST:PORT,
    http://HOST or mqtt://HOST. For an OCPP charger, ws://0.0.0.0:PORT/ID waits a minute for it to dial.
    """
    import asyncio
    import contextlib
    import dataclasses

    from drivers import appliance_probe
    from drivers.errors import DeviceError, Unreachable
    from drivers.probe import probe

    if re.fullmatch(r"\d+(\.\d+){3}(:\d+)?", url):
        url = f"tcp://{url}"
    password = None if user is None else click.prompt("Password", hide_input=True, err=True)
    driver = driver and driver.lower()

    async def search() -> "Findings | appliance_probe.Found":
        if driver in appliance_probe.DRIVERS or url.lower().startswith("ws:"):
            return await appliance_probe.probe_appliance(url, driver, unit, timeout_s, password)
        try:
            return await probe(url, driver, unit, timeout_s, maps_dir, user, password)
        except Unreachable:
            raise
        except DeviceError:
            if driver is None:
                with contextlib.suppress(DeviceError, ValueError):
                    return await appliance_probe.probe_appliance(url, None, unit, timeout_s, password)
            raise

    try:
        found = asyncio.run(search())
    except ValueError as error:
        raise InputError(str(error)) from None
    except DeviceError as error:
        raise click.ClickException(f"{url}: {error}") from None
    if isinstance(found, appliance_probe.Found):
        from controller.cli.probe_appliance import show

        show(found, as_json)
    elif as_json:
        keys = dataclasses.asdict(found)
        values = keys.pop("values")
        print_json(keys | values)
    else:
        _show(found)


def _show(found: "Findings") -> None:
    name = " ".join(filter(None, (found.manufacturer, found.model))) or "A device without a name"
    serial = f", serial {found.serial}" if found.serial else ""
    on_unit = "" if found.unit is None else f", unit {found.unit}"
    click.echo(f"{name}{serial} (driver {found.driver}{on_unit})\n")
    for key, (label, unit) in _ROWS.items():
        if (value := found.values[key]) is not None:
            click.echo(f"  {label:<20}{value:>14,.1f} {unit}")
    if found.grid_present is False:
        click.echo("\nIt reports that it is not connected to the grid.")
    if found.can_control:
        click.echo(
            f"\nIts battery can be controlled, {'and has a' if found.revert_timer else 'but has no'} revert timer."
        )
        for limit in found.cannot:
            click.echo(f"It cannot {limit}.")
    elif found.why_no_control:
        click.echo(f"\nIts battery cannot be controlled. {found.why_no_control}")
    if found.can_curtail:
        click.echo("\nIts PV can be curtailed, by a limit that lapses.")
    for warning in found.warnings:
        click.echo(f"\nWarning: {warning}")
    click.echo(f"\nFor the home's configuration:\n\n{found.configuration}", nl=False)
    if found.values["grid_w"] is None:
        click.echo(
            "# This is not a grid meter, and a home needs one. It may be another unit here: try --unit 2."
        )
    unreported = [key for name, key in RATINGS.items() if found.values[name] is None]
    if found.values["soc_percent"] is not None and unreported:
        click.echo(f"# It does not report the battery's {', '.join(unreported)}: set them under [battery].")
