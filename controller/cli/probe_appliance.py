"""What `coopgrid probe` shows of a charger or a water heater."""

import dataclasses

import click

from controller.cli.output import print_json
from drivers.appliance_probe import Found
from drivers.mapfile import PART_OF

_ROWS = {"power_w": ("Power", "W"), "energy_wh": ("Counter", "Wh"), "temperature_c": ("Water", "°C")}


def show(found: Found, as_json: bool) -> None:
    keys = dataclasses.asdict(found)
    reading = keys.pop("reading")
    if as_json:
        values = {key: reading.get(key) for key in ("plugged", *_ROWS)}
        print_json(dict.fromkeys(PART_OF) | keys | values | {"can_control": True})
        return
    name = " ".join(filter(None, (found.manufacturer, found.model))) or "A device without a name"
    serial = f", serial {found.serial}" if found.serial else ""
    click.echo(f"{name}{serial} (driver {found.driver})\n")
    if "plugged" in reading:
        click.echo(f"  {'Car plugged in':<20}{'yes' if reading['plugged'] else 'no':>14}")
    for key, (label, unit) in _ROWS.items():
        if (value := reading.get(key)) is not None:
            click.echo(f"  {label:<20}{value:>14,.1f} {unit}")
    click.echo(f"\nFor the home's configuration:\n\n{found.configuration}", nl=False)
