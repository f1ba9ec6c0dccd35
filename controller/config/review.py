"""Goes through a home's files for all that is wrong or looks mistaken in them. It contacts nothing."""

import os
import tomllib
from collections.abc import Callable, Iterator
from datetime import date
from functools import partial
from pathlib import Path

import msgspec

from controller.config import forecast_files, obstacles
from controller.config.feeds import check_feeds
from controller.config.home import Config, sources
from controller.config.starter import template
from controller.core.forecast.tariff import Dynamic, Tariff
from controller.core.home.street import Street, host_and_port
from controller.core.ledger.terms import fitting_slot_s
from controller.documents.errors import InputError
from controller.documents.text import read_bytes
from controller.feeds.settings import unknown_areas
from drivers.outline import Outline
from drivers.takeover import NO_TIMER

# In these a kWh costs well under one unit, so a price of several is most likely in cents.
_LARGE_UNITS = {"", "EUR", "€", "GBP", "£", "USD", "$", "CHF", "AUD", "CAD", "NZD"}
_LIKELY_CENTS = 3.0


def read_all(config: Config) -> None:
    """Raises one InputError, with a line for each file or table that cannot be used."""
    home = config.home
    steps: list[Callable[[], object]] = [
        config.check,
        config.identity,
        lambda: config.street,
        lambda: config.name,
        partial(_read_feeds, config),
        partial(_read_mqtt_files, config),
    ]
    for source in sources((*home.forecast.files, *home.forecast.history)):
        steps.append(partial(_find_file, config.base / source.path))
    faults = dict.fromkeys(filter(None, map(_fault, steps)))
    if faults:
        raise InputError("\n".join(fault for fault in faults if f"{config.path}: {fault}" not in faults))


def _fault(step: Callable[[], object]) -> str | None:
    try:
        step()
    except InputError as error:
        return str(error)
    return None


def _find_file(path: Path) -> None:
    """Reading says why a file cannot be opened."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113 (Path's raises for too long a name)
        read_bytes(path, 0)


def forecast_problems(config: Config) -> Iterator[str]:
    for key in forecast_files.KEYS:
        yield from forecast_files.read_forecast(config, key)[1]


def _read_feeds(config: Config) -> None:
    check_feeds(config.home.feeds, config.street.tariffs, config.base)


def _read_mqtt_files(config: Config) -> None:
    if mqtt := config.home.mqtt:
        for name, path in (("password_file", mqtt.password_file), ("ca_file", mqtt.ca_file)):
            if path and not (config.base / path).is_file():
                raise InputError(f"{config.path}: mqtt.{name} names {config.base / path}, which is no file")


def street_problems(config: Config, today: date) -> Iterator[str]:
    street = config.street
    if config.identity().public not in street.planners(today).index:
        yield "This home is not a member today: see since and until in its line."
    if street.tariff_on(today) is None:
        yield "No tariff applies today, so nothing will be planned."
    listed = [host_and_port(address)[0] for member in street.homes for address in member.addresses]
    if any(":" in host for host in listed) and ":" not in config.home.network.host:
        yield 'The roster has IPv6 addresses, which need host = "::" under [network].'
    yield from unknown_areas(street.tariffs)


def device_problems(config: Config, devices: list[Outline]) -> Iterator[str]:
    if not any("grid" in device.possible_parts for device in devices):
        yield obstacles.NO_METER
    if (battery := config.home.battery) is None:
        return
    candidates = [device for device in devices if "battery" in device.possible_parts]
    if not candidates:
        yield obstacles.NO_BATTERY
    named = [
        d for d, table in zip(devices, config.home.devices, strict=True) if "battery" in (table.reads or ())
    ]
    for inverter in (named or [device for device in candidates if "battery" in device.parts])[:1]:
        yield from obstacles.unrated(battery, inverter.unreported)
        if inverter.only_reads:
            yield f"{inverter.name}: This driver only reads."
        elif inverter.needs_consent:
            yield f"{inverter.name}: {NO_TIMER}"


def unconfirmed(config: Config, devices: list[Outline]) -> Iterator[str]:
    """What the home needs, and only asking its devices can show."""
    for part, what in (("grid", "a grid meter"), ("battery", "the battery of the [battery] table")):
        sure = any(part in device.parts for device in devices)
        possible = any(part in device.possible_parts for device in devices)
        if possible and not sure and (part == "grid" or config.home.battery):
            yield f"The files do not show that any device is {what}; `coopgrid check --devices` asks them."


def remarks(config: Config, today: date) -> Iterator[str]:
    home, street = config.home, config.street
    if home.battery and not home.control:
        yield "The battery is only watched until you set control = true."
    elif (home.car or home.tank or home.curtail) and not home.control:
        yield "Nothing is steered until you set control = true."
    if fitting_slot_s(street.zone, street.slot_s, today) < street.slot_s:
        yield (
            f"Slots of {street.slot_minutes} minutes do not begin at midnight in {street.zone.key}, so they "
            "may straddle the utility's intervals; lower slot_minutes."
        )
    if (config.base / home.key_file).stat().st_mode & 0o007:
        yield "Others can read the key file; chmod 600 it."
    for tariff in street.tariffs:
        if tariff is street.tariff_on(today) or (tariff.since or date.min) > today:
            yield from tariff_remarks(street, tariff)


def tariff_remarks(street: Street, tariff: Tariff) -> Iterator[str]:
    which = f"The tariff from {tariff.since}" if tariff.since else "The tariff"
    if msgspec.structs.replace(tariff, since=None) == _example_tariff():
        yield f"{which} is still the example that `coopgrid init` wrote; put in the street's own prices."
    per_kwh = [price for band in tariff.bands for price in (band.buy, band.sell, band.buy_fee, band.sell_fee)]
    per_kwh += [
        p.fee if isinstance(p, Dynamic) else p for p in (tariff.buy, tariff.sell, tariff.wear_per_kwh)
    ]
    per_kwh += [tariff.sharing_fee, *(band.sharing_fee for band in tariff.bands)]
    highest = max(abs(price or 0.0) for price in per_kwh)
    if street.currency.strip().upper() in _LARGE_UNITS and highest >= _LIKELY_CENTS:
        amount = f"{highest:g} {street.currency}".strip()
        yield f"{which} has a price of {amount} per kWh. If that is in cents, write {highest / 100:g}."
    if (
        not isinstance(tariff.buy, Dynamic)
        and not isinstance(tariff.sell, Dynamic)
        and tariff.sell > tariff.buy
    ):
        yield f"{which} pays more for selling than buying costs; check that buy and sell are not swapped."


def _example_tariff() -> Tariff:
    text = template("street.toml").substitute(roster_line="", timezone='"UTC"')
    return msgspec.convert(tomllib.loads(text)["tariffs"][0], Tariff)
