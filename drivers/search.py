"""Looks for meters and inverters on one small private network. Like `probe`, it never writes to a device."""

import asyncio
import contextlib
from collections.abc import Sequence
from ipaddress import IPv4Network
from pathlib import Path

from drivers.errors import DeviceError
from drivers.probe import Findings, probe

PORTS = (502, 1502)
"""Modbus TCP's own, and SolarEdge's."""
HTTP_PORTS = (80,)
MOST_ADDRESSES = 1024
# Where a SunSpec inverter's separate meter usually is.
_METER_UNITS = (2, 200, 240)
_CONNECT_S = 1.5
_METER_TIMEOUT_S = 0.8
_KNOCKS_AT_ONCE, _PROBES_AT_ONCE = 96, 4


def check_network(network: IPv4Network, own: Sequence[IPv4Network]) -> None:
    """Raises ValueError unless it is small, private, and within one that this board is on."""
    if not (network.is_private and any(network.subnet_of(each) for each in own)):
        raise ValueError(
            f"{network} is not a private network that this board is on; give the device's address"
        )
    if network.num_addresses > MOST_ADDRESSES:
        raise ValueError(
            f"{network} has more than {MOST_ADDRESSES} addresses; name a part of it, such as a /24"
        )


async def search(
    network: IPv4Network,
    maps_dir: Path | None,
    ports: Sequence[int] = PORTS,
    http_ports: Sequence[int] = HTTP_PORTS,
) -> tuple[list[Findings], list[str]]:
    """The devices, and a sentence on each open Modbus port that gave none. Most web servers are no meters."""
    knocking, probing = asyncio.Semaphore(_KNOCKS_AT_ONCE), asyncio.Semaphore(_PROBES_AT_ONCE)
    notes = []

    async def look(host: str, port: int) -> list[Findings]:
        async with knocking:
            if not await _is_open(host, port):
                return []
        async with probing:
            try:
                return await devices_at(f"{'tcp' if port in ports else 'http'}://{host}:{port}", maps_dir)
            except DeviceError as error:
                if port in ports:
                    notes.append(f"{host}:{port}: {error}")
                return []

    found = await asyncio.gather(
        *(look(str(host), port) for host in network.hosts() for port in (*ports, *http_ports))
    )
    return [device for devices in found for device in devices], notes


async def devices_at(
    url: str,
    maps_dir: Path | None,
    unit: int | None = None,
    user: str | None = None,
    password: str | None = None,
) -> list[Findings]:
    """The device there, and its meter if that is another unit. Raises as `probe` does."""
    first = await probe(url, unit=unit, maps_dir=maps_dir, user=user, password=password)
    if first.values["grid_w"] is None and unit is None and first.unit is not None:
        for meter_unit in _METER_UNITS:
            with contextlib.suppress(DeviceError):
                meter = await probe(url, None, meter_unit, _METER_TIMEOUT_S, maps_dir)
                if meter.values["grid_w"] is not None:
                    return [first, meter]
    return [first]


async def url_of(host: str) -> str:
    """For an owner who knows a device's address, but not what it speaks."""
    for scheme, ports in (("tcp", PORTS), ("http", HTTP_PORTS)):
        for port in ports:
            if await _is_open(host, port):
                return f"{scheme}://{host}:{port}"
    return f"tcp://{host}:{PORTS[0]}"


async def _is_open(host: str, port: int) -> bool:
    try:
        _, writer = await asyncio.wait_for(asyncio.open_connection(host, port), _CONNECT_S)
        writer.close()
        await writer.wait_closed()
    except OSError:
        return False
    await asyncio.sleep(0.2)  # A device that takes one client at a time must have seen this one go.
    return True
