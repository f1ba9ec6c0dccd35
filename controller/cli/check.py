"""`coopgrid check`: say what a home's files mean, and what would keep the home from working."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from datetime import date

    from controller.config.home import Config
    from controller.core.control.reading import Reading
    from drivers.outline import Outline


class Checked(msgspec.Struct):
    """The keys of `check --json`."""

    name: str
    key: str
    homes: int
    terms: str
    coming_terms: str
    understood: dict[str, list[str]]
    problems: list[str]
    notes: list[str]
    """The problems, and then what is only worth a look."""


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False, path_type=Path))
@click.option("--devices", "ask_devices", is_flag=True, help="Also read each device once. It never writes.")
@config_option
@json_option
def command(file: Path | None, ask_devices: bool, config_path: Path, as_json: bool) -> None:
    """Say what a home's files mean, and what would keep it from working. Without --devices it contacts nothing."""
    from controller.config.draft import is_draft
    from controller.config.flats import flats_at

    if paths := flats_at(file or config_path):
        _check_flats(paths, ask_devices, as_json)
        return
    config = read_config(file or config_path)
    if is_draft(config):
        raise InputError(
            f"{config.path}: this home is not set up yet; open what `coopgrid setup link` prints"
        )
    checked = check(config, ask_devices)
    if as_json:
        print_json(checked)
    else:
        _show(config, checked)


def _check_flats(paths: list[Path], ask_devices: bool, as_json: bool) -> None:
    """The first in full, and of the others what differs."""
    from controller.config.flats import load_flats

    configs, faults = load_flats(paths)
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults.values())))
    flats = [check(config, ask_devices) for config in configs]
    if as_json:
        print_json({"flats": flats})
        return
    _show(configs[0], flats[0])
    for config, checked in zip(configs[1:], flats[1:], strict=True):
        click.echo()
        news = {
            title: lines
            for title, lines in checked.understood.items()
            if lines != flats[0].understood.get(title)
        }
        remarks = [note for note in checked.notes[len(checked.problems) :] if note not in flats[0].notes]
        _show(config, msgspec.structs.replace(checked, understood=news, notes=checked.problems + remarks))


def check(config: "Config", ask_devices: bool) -> Checked:
    from datetime import datetime

    from controller.config import review
    from controller.core.protocol.identity import key_text
    from drivers.outline import outline

    review.read_all(config)
    street = config.street
    today = datetime.now(street.zone).date()
    devices = [outline(device, config.maps_dir) for device in config.home.devices]
    understood = _understood(config, devices, today)
    problems = [*review.street_problems(config, today), *review.device_problems(config, devices)]
    problems += review.forecast_problems(config)
    remarks = list(review.remarks(config, today))
    if ask_devices:
        understood["Readings"], found = _ask_devices(config)
        problems = list(dict.fromkeys(problems + found))
    else:
        remarks += review.unconfirmed(config, devices)
    return Checked(
        name=config.name,
        key=key_text(config.identity().public),
        homes=len(street.planners(today).keys),
        terms=street.planners(today).digest[:6].hex(),
        coming_terms=street.digest_from(today)[:6].hex(),
        understood={title: lines for title, lines in understood.items() if lines},
        problems=problems,
        notes=problems + remarks,
    )


def _understood(config: "Config", devices: "list[Outline]", today: "date") -> dict[str, list[str]]:
    from controller.config import in_words
    from controller.core.forecast.prices import PriceBook, Published
    from controller.core.forecast.tariff import FILE

    home, street = config.home, config.street
    tariff, book = street.tariff_on(today), PriceBook(street.tariffs, street.zone, street.slot_s)
    if tariff and FILE in tariff.sources and home.feeds.price_source:
        from controller.datafiles.reader import read_prices

        book.update(Published(FILE, *read_prices(home.feeds.price_source, config.base)))

    def device_line(device: "Outline") -> str:
        if not device.parts:
            return f"{device.name}, which tells what it measures once it is asked."
        return f"{device.name}, for: {', '.join(sorted(device.parts))}."

    page = (
        f"The page is at {home.web.url()}" if home.web else "The page is off; a [web] table switches it on."
    )
    return {
        "Street": in_words.street_lines(street, today),
        "Tariff": in_words.tariff_lines(tariff, street.currency) if tariff else [],
        "Today's prices": in_words.price_lines(street, *in_words.prices_on(street, today, book)),
        "Coming changes": in_words.coming_lines(street, today),
        "This home": [
            *map(device_line, devices),
            in_words.battery_line(home),
            *in_words.appliance_lines(home),
            page,
        ],
    }


def _ask_devices(config: "Config") -> tuple[list[str], list[str]]:
    """The readings in words, and the problems. Many devices serve one client, so a running daemon is asked."""
    import asyncio

    from controller.panel.local import Unreachable, ask

    try:
        status = ask(config.state_dir)
    except Unreachable:
        reading = asyncio.run(_read_once(config))
        source, problems = [], list(reading.problems)
        values = reading.grid_kw, reading.pv_kw, reading.battery_kw, reading.charge_percent
    else:
        source, problems = ["From the running daemon, with the files that it has read."], status.problems
        values = status.live.grid_kw, status.live.pv_kw, status.live.battery_kw, status.live.charge_percent
    forms = (
        "Grid: {:z.2f} kW; above zero is import.",
        "Solar: {:z.2f} kW.",
        "Battery: {:z.2f} kW; above zero is discharge.",
        "Charge level: {:.0f} %.",
    )
    lines = [form.format(value) for form, value in zip(forms, values, strict=True) if value is not None]
    return source + lines, problems


async def _read_once(config: "Config") -> "Reading":
    import copy
    import tempfile
    import time

    import msgspec

    from controller.daemon.plant import Plant

    # What the drivers note about a device must leave no file of root's among the daemon's.
    with tempfile.TemporaryDirectory() as scratch:
        elsewhere = copy.copy(config)
        elsewhere.state_dir = Path(scratch)
        if config.home.charger and config.home.charger.driver == "ocpp":  # Its port is the daemon's.
            elsewhere.home = msgspec.structs.replace(config.home, charger=None)
        plant = Plant(elsewhere, time.time)
        try:
            return await plant.read()
        finally:
            await plant.close()


def _show(config: "Config", checked: Checked) -> None:
    verdict = "can be read, but the home will not work as it is" if checked.problems else "is valid"
    say(f"{config.path} {verdict}: {checked.name}, in a street of {checked.homes}.")
    say(
        f"Today's terms are {checked.terms}, and with all that is to come {checked.coming_terms}; "
        "every neighbour must see the same."
    )
    last = {"Notes": checked.notes[len(checked.problems) :], "Problems": checked.problems}
    for title, lines in (checked.understood | last).items():
        if lines:
            click.echo(f"\n{title}")
        for line in lines:
            say(f"  {line}")
