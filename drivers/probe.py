"""Finds out what is at an address and what it measures, without writing to it."""

import json
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from drivers.address import Address, parse_url
from drivers.config import DeviceConfig, check_device
from drivers.curtailment.throttle import can_be_limited
from drivers.device import open_device
from drivers.errors import DeviceError, Refused, Silent
from drivers.link import Link
from drivers.mapfile import PART_OF, load_map, map_files
from drivers.meters.address import parse_meter_url
from drivers.meters.fieldmap import field_map_files
from drivers.meters.probe import read_once
from drivers.source import Source

_SUNSPEC_FIRST = ("solaredge", "fronius", "kostal", "sunspec")
# SMA's SunSpec side, and Huawei on the inverter's own Wi-Fi.
_OTHER_UNITS = (("sunspec", 126), ("huawei", 0))
_SEARCH_TIMEOUT_S = 2.0
# For further units once one has been silent, or a dead line would take most of 20 s to find.
_HURRIED_TIMEOUT_S = 0.8
_NOISE_W = 100.0


@dataclass(frozen=True)
class Findings:
    """What a probe found. Each field is a key of `probe --json`."""

    driver: str
    unit: int | None
    manufacturer: str | None
    model: str | None
    serial: str | None
    values: dict[str, float | None]
    grid_present: bool | None
    can_control: bool
    revert_timer: bool | None
    why_no_control: str | None
    cannot: tuple[str, ...]
    configuration: str
    warnings: list[str]
    can_curtail: bool = False


async def probe(
    url: str,
    driver: str | None = None,
    unit: int | None = None,
    timeout_s: float | None = None,
    maps_dir: Path | None = None,
    user: str | None = None,
    password: str | None = None,
) -> Findings:
    """Raises ValueError for bad arguments and DeviceError when the device cannot be read."""
    if timeout_s is not None and not 0.05 <= timeout_s <= 30:
        raise ValueError(f"the timeout is {timeout_s}; use 0.05 to 30 seconds")
    address = parse_meter_url(url)
    config = DeviceConfig(
        url,
        (driver or (address.protocol if address else "sunspec")).lower(),
        unit,
        timeout_s=timeout_s,
        user=user,
        password=password,
    )
    if address:
        meter, values, grid_present = await read_once(config, driver is not None, address, maps_dir)
        return _findings(meter, None, values, grid_present, _meter_warnings(values))
    check_device(config, maps_dir)
    links: dict[Address, Link] = {}
    try:
        if driver is None:
            config = await _identify(config, links, maps_dir)
        device = open_device(config, links, maps_dir, lenient=True)
        await device.discover()
        values, grid_present = await device.poll()
        can_curtail = await can_be_limited(device)
        warnings = [*device.warnings, *_meter_warnings(values)]
        blank = all(values.get(name) is None for name in PART_OF)
        if driver and device.map.recognise and not await device.is_recognised():
            warnings.append(f"It does not look like what {driver} is for; try without --driver.")
            if blank:
                raise DeviceError(warnings[-1])
        if blank:
            warnings.append(
                "It gives no values; it may be asleep or starting, or need another unit or driver."
            )
    finally:
        for link in links.values():
            link.close()
    if driver is None and config.driver.startswith("eastron"):
        warnings.append("Eastron meters do not tell their model reliably; compare it with the label.")
    return _findings(device, device.registers.unit, values, grid_present, warnings, can_curtail)


def _findings(
    device: Source,
    unit: int | None,
    values: dict[str, float | None],
    grid_present: bool | None,
    warnings: list[str],
    can_curtail: bool = False,
) -> Findings:
    control = device.control
    why_no_control = control.objection if control else device.why_no_control
    return Findings(
        driver=device.config.driver,
        unit=unit,
        manufacturer=device.manufacturer,
        model=device.model,
        serial=device.serial,
        values={name: values.get(name) for name in PART_OF},
        grid_present=grid_present,
        can_control=why_no_control is None,
        revert_timer=control.revert_timer if control else None,
        why_no_control=why_no_control if "battery" in device.parts else None,
        cannot=control.cannot if control else (),
        configuration=_configuration(device, unit),
        warnings=warnings,
        can_curtail=can_curtail,
    )


def _candidates(asked: DeviceConfig, maps_dir: Path | None) -> list[DeviceConfig]:
    """Each driver on its usual unit, those with the most telling signs first."""
    not_modbus = field_map_files("http", maps_dir) | field_map_files("mqtt", maps_dir)
    maps = {
        name: load_map(name, maps_dir)
        for name, path in map_files(maps_dir).items()
        if path != not_modbus.get(name)
    }
    others = sorted(
        maps.keys() - set(_SUNSPEC_FIRST), key=lambda n: (maps[n].settle_s, -len(maps[n].recognise), n)
    )
    tries = [(name, maps[name].unit) for name in (*_SUNSPEC_FIRST, *others)]
    if asked.unit is not None:
        tries = [(name, asked.unit) for name, _ in tries]
    else:
        tries.sort(key=lambda each: each[1] != 1)
        tries += [(name, unit) for name, unit in _OTHER_UNITS if unit or not parse_url(asked.url).rtu]
    return [replace(asked, driver=name, unit=unit) for name, unit in tries]


async def _identify(asked: DeviceConfig, links: dict[Address, Link], maps_dir: Path | None) -> DeviceConfig:
    absent: dict[int, DeviceError] = {}
    answered: set[int] = set()
    for config in _candidates(asked, maps_dir):
        hurry = config.unit not in absent and any(isinstance(error, Silent) for error in absent.values())
        timeout_s = asked.timeout_s or (_HURRIED_TIMEOUT_S if hurry else _SEARCH_TIMEOUT_S)
        device = open_device(replace(config, timeout_s=timeout_s), links, maps_dir)
        unit = device.registers.unit
        # Silence counts against a unit, except for a make that is silent at first.
        if unit in absent and not device.map.settle_s:
            continue
        try:
            if await device.is_recognised():
                return config
            answered.add(unit)
        except (Silent, Refused) as error:
            if isinstance(error, Refused) and not error.no_such_unit and error.code != 4:
                raise
            if unit not in answered:
                absent.setdefault(unit, error)
    if answered:
        raise DeviceError(
            f"It answers on unit {min(answered)}, but as no device that coopgrid knows; try another --unit, "
            "name a --driver, or add a register map."
        )
    tried = (
        f" Units tried: {', '.join(map(str, absent))}; name another with --unit, or allow a longer --timeout."
    )
    raise DeviceError(str(next(iter(absent.values()))) + tried)


def _meter_warnings(values: dict[str, float | None]) -> list[str]:
    grid_w = values.get("grid_w")
    if grid_w is None:
        return []
    fix = "set reversed = true for this device"
    own = [w for w in (values.get("pv_w"), values.get("battery_w")) if w is not None]
    supplied_w = values.get("inverter_w")
    if supplied_w is None and own:
        supplied_w = sum(own)
    if supplied_w is not None:
        if (load_w := grid_w + supplied_w) < -_NOISE_W - 0.05 * abs(supplied_w):
            return [
                f"The meter is likely reversed: by these values the house uses {load_w:.0f} W. "
                f"Unless another inverter is producing now, {fix}."
            ]
    elif grid_w < -_NOISE_W / 10:
        return [
            f"The meter may be reversed: it shows an export of {-grid_w:.0f} W. Unless PV or a battery is "
            f"feeding the grid now, {fix}. To be sure, switch on a kettle: grid power must rise."
        ]
    return []


def _configuration(device: Source, unit: int | None) -> str:
    config = device.config
    lines = [
        "[[devices]]",
        f"url = {json.dumps(config.url, ensure_ascii=False)}",
        f"driver = {json.dumps(config.driver, ensure_ascii=False)}",
    ]
    if unit is not None:
        lines.append(f"unit = {unit}")
    if config.user is not None:
        lines += [f"user = {json.dumps(config.user, ensure_ascii=False)}", 'password = "..."']
    if config.timeout_s:
        lines.append(f"timeout_s = {config.timeout_s}")
    if device.control and not device.control.revert_timer:
        lines += [
            "# It keeps its last command if the board dies. To have it controlled all the same:",
            "# accept_no_revert_timer = true",
        ]
    return "\n".join(lines) + "\n"
