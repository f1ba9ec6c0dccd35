"""What meters without Modbus share: the age of what they said, and the way to reach a host.

A telegram may have 16 KiB, and a reply or message 64 KiB. HTTP is asked at most about once a second, and no
redirect is followed. A sender of over 128 KiB or 500 messages a second is cut off until the next try.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import NamedTuple

from drivers.config import DeviceConfig
from drivers.errors import Unreachable
from drivers.memory import Memory
from drivers.meters.address import MeterAddress
from drivers.source import Source

Clock = Callable[[], float]


class Moment(NamedTuple):
    """A time by both clocks. Either makes it old, since a simulation steps the calendar."""

    monotonic_s: float
    calendar_s: float

    @classmethod
    def now(cls, clock: Clock) -> "Moment":
        return cls(time.monotonic(), clock())

    def age_s(self, clock: Clock) -> float:
        return max(time.monotonic() - self.monotonic_s, abs(clock() - self.calendar_s))


class Meter(Source):
    """A device with a connection of its own, to which nothing is ever written."""

    def __init__(self, config: DeviceConfig, address: MeterAddress, clock: Clock) -> None:
        super().__init__(config, f"{config.driver} at {config.url}")
        self.address = address
        self.clock = clock
        self.timeout_s = config.timeout_s or 3.0
        self.news = asyncio.Event()

    async def wait_for(self, is_ready: Callable[[], object]) -> None:
        """Until the news makes it true, or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.timeout_s):
                while not is_ready():
                    self.news.clear()
                    await self.news.wait()

    @contextlib.asynccontextmanager
    async def connecting(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self.timeout_s):
                yield
        except socket.gaierror:
            host = self.address.host
            raise Unreachable(f"The name {host} is not known; check it, or use the IP address.") from None
        except OSError as error:
            cause = "refused" if isinstance(error, ConnectionRefusedError) else error.strerror or "no answer"
            raise Unreachable(
                f"Could not connect ({cause}); check the address and port, and that it is on this network."
            ) from None


def open_meter(
    config: DeviceConfig, address: MeterAddress, maps_dir: Path | None, clock: Clock, memory: Memory | None
) -> Meter:
    """No I/O but the map's. Without a `memory`, counters are given as the device has them."""
    if address.protocol == "p1":
        from drivers.meters.p1 import P1Meter

        return P1Meter(config, address, clock)
    if address.protocol == "http":
        from drivers.meters.http import HttpMeter

        return HttpMeter(config, address, clock, maps_dir, memory)
    from drivers.meters.mqtt import MqttMeter

    return MqttMeter(config, address, clock, maps_dir, memory)
