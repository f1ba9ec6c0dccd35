"""What can be told of a device from its table and its map, without asking it."""

from pathlib import Path
from typing import NamedTuple

from drivers.config import DeviceConfig, check_device
from drivers.device import Device
from drivers.mapfile import PARTS, Part, load_map, logic_module
from drivers.meters.address import parse_meter_url

_RATINGS = ("capacity_wh", "max_charge_w", "max_discharge_w")


class Outline(NamedTuple):
    """A device as far as the files tell."""

    name: str
    parts: frozenset[Part]
    """What it is sure to measure."""
    possible_parts: frozenset[Part]
    unreported: tuple[str, ...]
    """The battery's ratings that it never gives."""
    only_reads: bool
    needs_consent: bool
    """It has no revert timer, and the owner has not accepted that."""


def outline(device: DeviceConfig, maps_dir: Path | None) -> Outline:
    if parse_meter_url(device.url):
        parts = frozenset(device.reads or check_device(device, maps_dir)[1])
        return Outline(f"{device.driver} at {device.url}", parts, parts, (), True, False)
    register_map = load_map(device.driver, maps_dir)
    kind: type[Device] = logic_module(register_map.logic).DEVICE if register_map.logic else Device
    tables = (register_map.values, register_map.fallbacks, *(each.values for each in register_map.variants))
    values = {name for table in tables for name in table}
    wanted = frozenset(device.reads or PARTS)
    listed = frozenset(part for part in wanted if f"{part}_w" in values)
    unit = register_map.unit if device.unit is None else device.unit
    return Outline(
        name=f"{device.driver} at {device.url} unit {unit}",
        parts=frozenset(device.reads or ()) if kind.describes_itself else listed,
        possible_parts=wanted if kind.describes_itself else listed,
        unreported=() if kind.describes_itself else tuple(name for name in _RATINGS if name not in values),
        only_reads=kind.find_control is Device.find_control,
        needs_consent=not (device.accept_no_revert_timer or (kind.may_have_timer and device.heartbeat)),
    )
