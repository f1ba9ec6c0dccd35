"""The `[[devices]]` tables of a home's configuration."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from drivers.address import Address, SerialAddress, parse_url
from drivers.mapfile import Part, load_map, logic_module
from drivers.points import Unit

MOST_DEVICES = 16


class DeviceConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """docs/devices.md describes each key. None leaves the choice to the driver."""

    url: str
    driver: str = "sunspec"
    unit: Unit | None = None
    reads: Annotated[tuple[Part, ...], Meta(min_length=1)] | None = None
    reversed: bool = False
    accept_no_revert_timer: bool = False
    writes_per_day: Annotated[int, Meta(ge=100, le=100_000)] = 720
    timeout_s: Annotated[float, Meta(ge=0.05, le=30)] | None = None
    meter_unit: Unit | None = None
    heartbeat: bool = True

    def __post_init__(self) -> None:
        parse_url(self.url)


def check_devices(devices: Sequence[DeviceConfig], maps_dir: Path | None = None) -> None:
    """Raise ValueError, with the fix, for whatever can be seen to be wrong without asking a device."""
    if len(devices) > MOST_DEVICES:
        raise ValueError(f"there are {len(devices)} devices; a home may have at most {MOST_DEVICES}")
    seen: dict[tuple[Address, int], str] = {}
    lines: dict[object, Address] = {}
    sources: dict[Part, str] = {}
    for index, device in enumerate(devices):
        name = f"devices[{index}]"
        try:
            unit, parts = check_device(device, maps_dir)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        address = parse_url(device.url)
        line = address.path if isinstance(address, SerialAddress) else (address.host, address.port)
        if lines.setdefault(line, address) != address:
            raise ValueError(f"{name} shares a line with a device that has other settings; give both one url")
        if (twin := seen.setdefault((address, unit), name)) != name:
            raise ValueError(f"{twin} and {name} have the same url and unit; remove one, or correct its unit")
        # A part that one device names in `reads` is that device's, whatever the others have.
        named = {part for other in devices for part in other.reads or ()}
        for part in sorted(set(device.reads or parts - named) - {"pv"}):
            if (first := sources.setdefault(part, name)) != name:
                raise ValueError(
                    f'{first} and {name} both measure the {part}; put "{part}" in the `reads` of just one'
                )


def check_device(device: DeviceConfig, maps_dir: Path | None) -> tuple[int, frozenset[Part]]:
    """Return its unit and the parts that it is sure to measure, or raise ValueError."""
    register_map = load_map(device.driver, maps_dir)
    unit = register_map.unit if device.unit is None else device.unit
    if parse_url(device.url).rtu and not 1 <= unit <= 247:
        raise ValueError(f"unit is {unit}; on a serial bus, use the device's own, from 1 to 247")
    kind = logic_module(register_map.logic).DEVICE if register_map.logic else None
    discovered, takes = (kind.describes_itself, kind.takes) if kind else (False, ())
    if not discovered and (lacking := set(device.reads or ()) - register_map.parts):
        raise ValueError(f"the driver {device.driver} cannot read the {min(lacking)}; take it out of `reads`")
    if device.meter_unit is not None and "meter_unit" not in takes:
        raise ValueError("meter_unit is only for the drivers sunspec and fronius; remove it")
    if not device.heartbeat and "heartbeat" not in takes:
        raise ValueError("heartbeat is only for the driver sungrow; remove it")
    return unit, frozenset() if discovered else register_map.parts
