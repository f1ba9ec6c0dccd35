"""Keeps one device polled: finds it again after a failure, and lets only believable values through."""

import asyncio
import time

from drivers.device import Device
from drivers.errors import DeviceError
from drivers.mapfile import PART_OF, Part

_RETRY_WAITS_S = (0.0, 0.0, 1.0, 2.0, 5.0, 10.0, 20.0)
_POLLS_BETWEEN_SURVEYS, _POLLS_BETWEEN_SEARCHES = 1024, 64
# After a start or a failure, a device's meter and battery may wake later than the device does.
_EARLY_SURVEYS = (16, 64, 256)
_LARGEST_W = 500_000.0
_DUSK_W, _LONGEST_NIGHT_S = 100.0, 20 * 3600
_FROZEN_POLLS, _FROZEN_WH = 20, 500.0
NEEDED: dict[Part, tuple[str, ...]] = {
    "grid": ("grid_w",),
    "pv": ("pv_w",),
    "battery": ("battery_w", "soc_percent"),
}


class Backoff:
    """Growing waits between tries. Either clock ends a wait, since a simulation steps the calendar."""

    def __init__(self) -> None:
        self.failures = 0
        self._failed_s = self._failed_calendar_s = 0.0

    def fail(self, now_s: float) -> None:
        self.failures += 1
        self._failed_s, self._failed_calendar_s = time.monotonic(), now_s

    def is_over(self, now_s: float) -> bool:
        wait_s = _RETRY_WAITS_S[min(self.failures, len(_RETRY_WAITS_S) - 1)]
        return max(time.monotonic() - self._failed_s, abs(now_s - self._failed_calendar_s)) >= wait_s


class Watch:
    """`values` are those of this cycle's poll, and empty until that has succeeded."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.values: dict[str, float | None] = {}
        self.grid_present: bool | None = None
        self.problem: str | None = None
        self.known = False
        # The parts that the device has really measured since we started.
        self.proven: set[Part] = set()
        self.backoff = Backoff()
        self.task: asyncio.Task[None] | None = None
        self._polls = self._short_polls = 0
        self._discovered = False
        self._discovering = asyncio.Lock()
        self._meter: tuple[float | None, ...] = ()
        self._meter_since_s, self._meter_polls = 0.0, 0
        self._dusk_s: float | None = None

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done()

    def may_be_asleep(self, now_s: float) -> bool:
        """A PV inverter that had all but stopped producing is expected to say nothing until the morning."""
        recent = self._dusk_s is not None and 0 <= now_s - self._dusk_s < _LONGEST_NIGHT_S
        return recent and self.device.parts == {"pv"}

    def start(self, now_s: float) -> asyncio.Task[None]:
        if self.task and self.task.done() and not self.task.cancelled():
            finished, self.task = self.task, None
            finished.result()  # a bug of ours must not vanish with its task
        self.task = asyncio.create_task(self._poll(now_s))
        return self.task

    async def discover(self) -> None:
        async with self._discovering:
            if not self._discovered:
                await self.device.discover()
                self._discovered = self.known = True

    def forget(self) -> None:
        self._discovered = False

    async def _poll(self, now_s: float) -> None:
        try:
            await self.discover()
            values, grid_present = await self.device.poll()
        except DeviceError as error:
            self.problem = str(error)
            self.backoff.fail(now_s)
            self._polls = 0
            self.forget()
            return
        self.backoff.failures, self.problem = 0, None
        if not self.device.parts:
            self.problem = "It has no meter, PV or battery to read; check its unit, driver and `reads`."
        _drop_impossible(values)
        if self._meter_is_frozen(values, now_s):
            values |= {name: None for name in values if PART_OF.get(name) == "grid"}
            self.problem = "Its meter's readings have stopped changing; check the cable to the meter."
        self.values, self.grid_present = values, grid_present
        if (pv_w := values.get("pv_w")) is not None:
            self._dusk_s = now_s if pv_w < _DUSK_W else None
        self.proven |= {part for part, names in NEEDED.items() if values.get(names[0]) is not None}
        self._plan_discovery()

    def _plan_discovery(self) -> None:
        """Look at the device afresh now and then, and sooner while something that it should have is missing."""
        expected = self.proven.union(self.device.config.reads or self.device.parts) - {"pv"}
        short = not self.proven or any(self.values.get(n) is None for part in expected for n in NEEDED[part])
        self._polls += 1
        self._short_polls = self._short_polls + 1 if short else 0
        search = self._short_polls.bit_count() == 1 or self._short_polls % _POLLS_BETWEEN_SEARCHES == 0
        if (short and search) or self._polls in _EARLY_SURVEYS or self._polls % _POLLS_BETWEEN_SURVEYS == 0:
            self.forget()

    def _meter_is_frozen(self, values: dict[str, float | None], now_s: float) -> bool:
        """Power that never varies is possible, but not with energy counters that stand still."""
        meter = grid_w, import_wh, export_wh = tuple(
            values.get(n) for n in ("grid_w", "import_wh", "export_wh")
        )
        if meter != self._meter:
            self._meter, self._meter_since_s, self._meter_polls = meter, now_s, 0
        self._meter_polls += 1
        if not grid_w or (import_wh if grid_w > 0 else export_wh) is None:
            return False
        uncounted_wh = abs(grid_w) * (now_s - self._meter_since_s) / 3600
        return self._meter_polls > _FROZEN_POLLS and uncounted_wh > _FROZEN_WH


def _drop_impossible(values: dict[str, float | None]) -> None:
    for name, value in values.items():
        if name.endswith("_w") and value is not None and abs(value) > _LARGEST_W:
            values[name] = None
    charge_w, discharge_w = values.get("max_charge_w"), values.get("max_discharge_w")
    if charge_w and discharge_w and abs(values.get("battery_w") or 0) > 3 * max(charge_w, discharge_w) + 5000:
        values["battery_w"] = None
