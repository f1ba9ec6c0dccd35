"""Writes the files of flats that share a board."""

import ipaddress
import itertools
import os
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import msgspec

from controller.config.editing import edited, plain, replace_file
from controller.config.flats import FOLDER, MOST_FLATS, flats_at
from controller.config.home import SECRET_PREFIX, HomeFile, load_config, load_street
from controller.config.starter import local_zone, quoted, template
from controller.core.home.street import DEFAULT_PORT, Member, Street
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.documents import parsing
from controller.documents.errors import InputError
from drivers.config import check_device

_SYSTEM_FOLDER, _SYSTEM_STATE = Path("/etc/coopgrid") / FOLDER, Path("/var/lib/coopgrid") / FOLDER
_PAGE_PORT = 8400
_CYCLE_S = 10  # Twenty meters take about half of that to read at 9600 baud.


class Wiring(NamedTuple):
    """What the new flats have in common."""

    url: str
    driver: str
    address: str
    page_host: str


class NewFlat(msgspec.Struct):
    """What `coopgrid flats add` reports of one."""

    name: str
    key: str
    config: str


def add_flats(folder: Path, units: Sequence[tuple[str, int]], wiring: Wiring) -> list[NewFlat]:
    """`units` pairs each name with its meter's. Nothing is written unless all of them can be added."""
    if (folder / "home.toml").exists():
        raise InputError(f"{folder} is one home's folder; name a new folder for the flats with --config")
    there = [load_config(path) for path in flats_at(folder)]
    if len(there) + len(units) > MOST_FLATS:
        raise InputError(f"one board runs at most {MOST_FLATS} flats")
    street_path = folder / "street.toml"
    blank = template("street.toml").substitute(roster_line="", timezone=quoted(local_zone()))
    street = load_street(street_path) if street_path.exists() else None
    # Days that have been metered already must keep their members.
    has_run = street and any(config.state_dir.exists() for config in there)
    since = datetime.now(street.zone).date() + timedelta(1) if street and has_run else None
    meters = {(d.url, check_device(d, c.maps_dir)[0]) for c in there for d in c.home.devices}
    ports = {config.home.network.port for config in there}
    numbers = (
        n for n in itertools.count(1) if DEFAULT_PORT + n not in ports and not (folder / str(n)).exists()
    )
    members, files, made = list(street.homes if street else ()), {}, []
    for (name, unit), number in zip(units, numbers, strict=False):
        place, seed = folder / str(number), os.urandom(KEY_BYTES)
        settings = _settings(folder, number, unit, wiring)
        (meter,) = parsing.convert(settings, HomeFile, name).devices
        try:
            check_device(meter, None)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        if (meter.url, unit) in meters:
            raise InputError(f"{name}: unit {unit} is another flat's meter; give each its own")
        meters.add((meter.url, unit))
        key, host = key_text(Identity(seed).public), wiring.address
        address = f"{f'[{host}]' if ':' in host else host}:{DEFAULT_PORT + number}"
        line = {"name": name, "key": key, "addresses": [address], "since": since}
        members.append(parsing.convert(plain(line), Member, name))
        files[place / "home.key"] = f"{SECRET_PREFIX}{key_text(seed)}\n", 0o600
        files[place / "home.toml"] = edited(place / "home.toml", settings), 0o640
        made.append(NewFlat(name, key, str(place / "home.toml")))
    roster = [{key: value for key, value in plain(member).items() if value} for member in members]
    parsing.convert({"timezone": "UTC", "tariffs": [{"buy": 0}], "homes": roster}, Street, str(street_path))
    files[street_path] = edited(street_path, {"homes": roster}, blank), 0o644
    for path, (text, mode) in files.items():
        _make_folder(path.parent)
        replace_file(path, text.encode(), mode)
    return made


def _settings(folder: Path, number: int, unit: int, wiring: Wiring) -> dict[str, object]:
    try:
        address = ipaddress.ip_address(wiring.address)
        host = str(address) if address.is_loopback else "::" if address.version == 6 else "0.0.0.0"
    except ValueError:
        host = "0.0.0.0"
    return {
        "street": "../street.toml",
        "state_dir": str(_SYSTEM_STATE / str(number)) if folder.absolute() == _SYSTEM_FOLDER else "state",
        "cycle_s": _CYCLE_S,
        "network": {"host": host, "port": DEFAULT_PORT + number, "zeroconf": False},
        "web": {"host": wiring.page_host, "port": _PAGE_PORT + number},
        "devices": [{"url": wiring.url, "driver": wiring.driver, "unit": unit}],
    }


def _make_folder(folder: Path) -> None:
    """Under sudo it gets the owner of the folder that it is in, who is the service's user."""
    if folder.exists():
        return
    _make_folder(folder.parent)
    try:
        folder.mkdir()
        if os.geteuid() == 0:
            os.chown(folder, folder.parent.stat().st_uid, folder.parent.stat().st_gid)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}; run this with sudo") from None
