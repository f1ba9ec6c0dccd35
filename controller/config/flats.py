"""Several homes on one board: a folder with one folder for each flat, each an ordinary home."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from controller.config.home import Config, load_config
from controller.documents.errors import InputError
from drivers.address import SerialAddress, parse_url
from drivers.config import check_device
from drivers.meters.address import parse_meter_url

FOLDER = "flats"
MOST_FLATS = 100
_NAMES = ("home.toml", "home.json")


def flats_at(path: Path) -> list[Path]:
    """Each flat's configuration; none if `path` is one home's.

    A folder `flats` beside a home.toml is found too, so that the service needs no other flag. That home is
    then one of them, if it has been set up.
    """
    try:
        folder = path.with_name(FOLDER) if path.name == _NAMES[0] else path
        if not folder.is_dir() or _file_in(folder):
            return []
        found = [file for each in folder.iterdir() if each.is_dir() and (file := _file_in(each))]
        if found and folder != path and path.exists() and not _is_draft(path):
            found.append(path)
    except OSError:
        return []  # Reading it as one home's file names the cause.
    if len(found) > MOST_FLATS:
        raise InputError(f"{folder} has {len(found)} flats; one board runs at most {MOST_FLATS}")
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(9), file.parent.name))


def _is_draft(path: Path) -> bool:
    from controller.config.draft import is_draft

    try:
        return is_draft(load_config(path))
    except InputError:
        return False


def _file_in(folder: Path) -> Path | None:
    # A folder that this user may not open counts, so that the flat is not passed over in silence.
    if not os.access(folder, os.X_OK):
        return folder / _NAMES[0]
    return next((folder / name for name in _NAMES if (folder / name).exists()), None)


def load_flats(paths: Sequence[Path]) -> tuple[list[Config], dict[Path, str]]:
    """Those that can run, and what is wrong with each of the others. Of two that clash, neither runs."""
    configs: dict[Path, Config] = {}
    faults: dict[Path, str] = {}
    holders: dict[object, Path] = {}
    lines: dict[object, tuple[object, Path]] = {}
    for path in paths:
        try:
            config = load_config(path)
            config.check()
        except InputError as error:
            faults[path] = str(error)
            continue
        except OSError as error:
            faults[path] = f"{path}: {error.strerror}; let the daemon's user read it"
            continue
        configs[path] = config
        for what, claim in _claims(config):
            if (other := holders.setdefault((what, claim), path)) != path:
                faults[path] = faults[other] = f"{other} and {path} have the same {what}; give each its own"
        for device in (each for each in config.home.devices if not parse_meter_url(each.url)):
            line, settings = _line(device.url)
            first_settings, other = lines.setdefault(line, (settings, path))
            if first_settings != settings:
                faults[path] = f"{path} shares a line with {other}, but writes its url otherwise; use one url"
    return [config for path, config in configs.items() if path not in faults], faults


def _claims(config: Config) -> Iterator[tuple[str, object]]:
    home = config.home
    yield "key", config.identity().public
    yield "state_dir", config.state_dir.resolve()
    if home.network.port:
        yield "port under [network]", (home.network.host, home.network.port)
    if home.web and home.web.port:
        yield "port under [web]", (home.web.host, home.web.port)
    for device in home.devices:
        if parse_meter_url(device.url):
            yield "meter", (device.url, device.driver)
            continue
        unit, _ = check_device(device, config.maps_dir)
        yield f"device, unit {unit}", _line(device.url)[0]


def _line(url: str) -> tuple[object, object]:
    """What names the wire itself, and the address with which it is opened."""
    address = parse_url(url)
    line = (
        os.path.realpath(address.path) if isinstance(address, SerialAddress) else (address.host, address.port)
    )
    return line, address
