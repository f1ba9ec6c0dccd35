"""Finds out which meter without Modbus is at an address."""

import time
from pathlib import Path

from msgspec.structs import replace

from drivers.config import DeviceConfig, check_device
from drivers.errors import DeviceError, Silent, Unreachable
from drivers.meters.address import MeterAddress
from drivers.meters.fieldmap import field_map_files
from drivers.meters.meter import Meter, open_meter

# Long enough for a meter that speaks once in ten seconds.
_LISTEN_S = 12.0


async def read_once(
    asked: DeviceConfig, named: bool, address: MeterAddress, maps_dir: Path | None
) -> tuple[Meter, dict[str, float | None], bool | None]:
    """Unless its driver was `named`, try each map of the address's protocol."""
    search = not named and address.protocol != "p1"
    drivers = list(field_map_files(address.protocol, maps_dir)) if search else [asked.driver]
    failures = []
    for driver in drivers:
        config = replace(asked, driver=driver)
        check_device(config, maps_dir)
        meter = open_meter(config, address, maps_dir, time.time, None)
        if address.protocol != "http":
            meter.timeout_s = asked.timeout_s or _LISTEN_S
        try:
            return meter, *await meter.poll()
        except DeviceError as error:
            if not search or isinstance(error, Unreachable | Silent):
                raise
            failures.append(f"As {driver}: {error}")
        finally:
            await meter.close()
    raise DeviceError("\n".join(["It is no device that coopgrid knows; add a map for it.", *failures]))
