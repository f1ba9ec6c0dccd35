"""A utility meter's P1 port, on a serial cable or through a gateway. The meter talks and we only listen."""

import asyncio
import time
from collections import deque
from collections.abc import Collection

from drivers.address import SerialAddress
from drivers.config import DeviceConfig
from drivers.errors import DeviceError, Silent
from drivers.link import open_serial
from drivers.meters.address import MeterAddress
from drivers.meters.meter import Clock, Meter, Moment
from drivers.meters.telegram import Splitter, Telegram
from drivers.source import possible

# Meters send each second or each ten. One lost telegram is no fault.
_STALE_S, _LEAST_STALE_S, _STALE_PERIODS = 25.0, 5.0, 2.5
# Ten times what the serial line carries, so that a gateway may catch up after a pause.
_MOST_BYTES_PER_S = 128 * 1024


class P1Meter(Meter, asyncio.Protocol):
    """Keeps the last sound telegram, for as long as it is fresh."""

    def __init__(self, config: DeviceConfig, address: MeterAddress, clock: Clock) -> None:
        super().__init__(config, address, clock)
        self._transport: asyncio.BaseTransport | None = None
        self._splitter = Splitter()
        self._telegram: Telegram | None = None
        self._heard = self._opened = Moment.now(clock)
        self._periods_s: deque[float] = deque(maxlen=4)
        self._second, self._bytes = 0, 0
        self._trouble: str | None = None

    @property
    def names(self) -> Collection[str]:
        return ("grid_w", "import_wh", "export_wh", "grid_v")

    @property
    def _stale_s(self) -> float:
        known = len(self._periods_s) == self._periods_s.maxlen
        usual_s = max(_STALE_PERIODS * max(self._periods_s), _LEAST_STALE_S) if known else _STALE_S
        return self.config.stale_s or min(usual_s, _STALE_S)

    def _fresh(self) -> Telegram | None:
        return self._telegram if self._heard.age_s(self.clock) <= self._stale_s else None

    async def poll(self) -> tuple[dict[str, float | None], bool | None]:
        if self._transport is None or self._transport.is_closing():
            await self._open()
        await self.wait_for(lambda: self._fresh() or self._transport is None)
        if (telegram := self._fresh()) is None:
            silence = "No telegram has come; check the cable, and that the utility has opened the P1 port."
            problem = self._trouble or self._splitter.flaw or silence
            # A gateway that has restarted does not say that the connection is gone.
            if time.monotonic() - self._opened.monotonic_s > max(_STALE_S, self._stale_s):
                await self.close()
            raise Silent(problem)
        self.model, self.serial = telegram.model, telegram.serial
        if telegram.values["grid_w"] is None:
            raise DeviceError("Its telegrams lack the power (1.7.0 and 2.7.0); ask the utility to add it.")
        values = {name: possible(name, value) for name, value in telegram.values.items()}
        return values, self.grid_present(values)

    async def _open(self) -> None:
        address = self.address
        self._splitter, self._trouble, self._opened = Splitter(), None, Moment.now(self.clock)
        if address.path:
            self._transport = open_serial(SerialAddress(address.path, address.baud, "N", 1), self)
            return
        async with self.connecting():
            loop = asyncio.get_running_loop()
            self._transport, _ = await loop.create_connection(lambda: self, address.host, address.port)

    def data_received(self, data: bytes) -> None:
        second = int(time.monotonic())
        self._second, self._bytes = second, len(data) + (self._bytes if second == self._second else 0)
        if self._bytes > _MOST_BYTES_PER_S and self._transport:
            self._trouble = "It sends far more than a meter does; check the address."
            self._transport.close()
            return
        for telegram in self._splitter.feed(data):
            if telegram.stamp and telegram == self._telegram:
                self._trouble = "It repeats one old telegram; check the cable between gateway and meter."
                continue
            if self._telegram:
                self._periods_s.append(self._heard.age_s(self.clock))
            self._telegram, self._heard, self._trouble = telegram, Moment.now(self.clock), None
            self.news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._trouble = self._trouble or (
            f"{self.address.path} stopped working; check that the cable is plugged in."
            if self.address.path
            else "It closed the connection; many gateways serve one client at a time."
        )
        self._transport = None
        self.news.set()

    async def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            await asyncio.sleep(0)  # lets the transport say that it is lost
