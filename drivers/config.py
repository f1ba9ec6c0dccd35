"""The `[[devices]]` tables of a home's configuration."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from drivers.address import Address, parse_url
from drivers.mapfile import Part, load_map, logic_module
from drivers.meters.address import MeterAddress, parse_meter_url
from drivers.points import Unit

MOST_DEVICES = 16
_ONLY_FOR = {
    "unit": ("modbus",),
    "meter_unit": ("modbus",),
    "stale_s": ("p1", "mqtt"),
    "user": ("http", "mqtt"),
    "password": ("http", "mqtt"),
}


class DeviceConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """config/keys/home.toml describes each key. None leaves the choice to the driver."""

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
    stale_s: Annotated[float, Meta(ge=1, le=600)] | None = None
    user: Annotated[str, Meta(pattern=r'\A[^"\\\x00-\x1f]{1,200}\Z')] | None = None
    password: Annotated[str, Meta(max_length=1000)] | None = None

    def __post_init__(self) -> None:
        if (meter := parse_meter_url(self.url)) is None:
            parse_url(self.url)
        elif self.driver == "sunspec":
            if meter.protocol != "p1":
                raise ValueError(
                    f"url {self.url!r} is not Modbus; use tcp://, or the driver that `coopgrid probe` names"
                )
            msgspec.structs.force_setattr(self, "driver", "p1")

    def __repr__(self) -> str:
        # The default would put the password into any log line that shows the configuration.
        shown = msgspec.to_builtins(self) | ({"password": "..."} if self.password else {})
        return f"DeviceConfig({', '.join(f'{key}={value!r}' for key, value in shown.items())})"


def check_devices(devices: Sequence[DeviceConfig], maps_dir: Path | None = None) -> None:
    """Raise ValueError, with the fix, for whatever can be seen to be wrong without asking a device."""
    if len(devices) > MOST_DEVICES:
        raise ValueError(f"there are {len(devices)} devices; a home may have at most {MOST_DEVICES}")
    seen: dict[object, str] = {}
    lines: dict[object, Address | MeterAddress] = {}
    sources: dict[Part, str] = {}
    for index, device in enumerate(devices):
        name = f"devices[{index}]"
        try:
            unit, parts = check_device(device, maps_dir)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        address = parse_meter_url(device.url) or parse_url(device.url)
        line = getattr(address, "path", "") or (getattr(address, "host", ""), getattr(address, "port", 0))
        if lines.setdefault(line, address) != address:
            raise ValueError(f"{name} shares a line with a device that has other settings; give both one url")
        which = device.driver.lower() if isinstance(address, MeterAddress) else unit
        if (twin := seen.setdefault((address, which), name)) != name:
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
    meter = parse_meter_url(device.url)
    protocol = meter.protocol if meter else "modbus"
    for key, protocols in _ONLY_FOR.items():
        if protocol not in protocols and getattr(device, key) is not None:
            raise ValueError(f"{key} is only for {' and '.join(protocols)} devices; remove it")
    if meter:
        return 0, _check_meter(device, meter, maps_dir)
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


def _check_meter(device: DeviceConfig, address: MeterAddress, maps_dir: Path | None) -> frozenset[Part]:
    if device.password is not None and device.user is None:
        raise ValueError('a password needs a user; a Shelly\'s is "admin"')
    parts: frozenset[Part] = frozenset({"grid"})
    if address.protocol != "p1":
        from drivers.meters.fieldmap import load_field_map

        parts = load_field_map(device.driver, address.protocol, maps_dir).parts
    elif device.driver.lower() != "p1":
        raise ValueError(f'driver is {device.driver!r}; for a P1 port, use "p1"')
    if lacking := set(device.reads or ()) - parts:
        raise ValueError(f"the driver {device.driver} cannot read the {min(lacking)}; take it out of `reads`")
    return parts
