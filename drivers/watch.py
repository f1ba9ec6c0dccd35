"""Keeps one device polled: finds it again after a failure, and lets only believable values through.

A device that fails is asked again at growing intervals of up to 20 s, and holds up a cycle by at most half a
second while it is down. On a shared bus, each retry can also make the others wait for one time-out.
"""

import asyncio
import math
import time

from drivers.device import SETTINGS
from drivers.errors import DeviceError
from drivers.mapfile import PART_OF, Part
from drivers.memory import LastSeen, Memory
from drivers.source import Source

_RETRY_WAITS_S = (0.0, 0.0, 1.0, 2.0, 5.0, 10.0, 20.0)
_POLLS_BETWEEN_SURVEYS, _POLLS_BETWEEN_SEARCHES = 1024, 64
# After a start or a failure, a device's meter and battery may wake later than the device does.
_EARLY_SURVEYS = (16, 64, 256)
_LARGEST_W = 500_000.0
_DUSK_W, _LONGEST_NIGHT_S = 100.0, 20 * 3600
# Dusk is saved anew only this often, and unsaved only in full daylight, to spare the board's flash.
_DUSK_SAVED_EVERY_S, _DAYLIGHT_W = 3600.0, 300.0
_USUAL_FLOOR_PERCENT, _NEAR_FLOOR_PERCENT = 10.0, 5.0
_FROZEN_POLLS = 20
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

    def __init__(self, device: Source, memory: Memory) -> None:
        self.device = device
        self._memory = memory
        self.values: dict[str, float | None] = {}
        self.grid_present: bool | None = None
        self.problem: str | None = None
        self.known = False
        self.discoveries = 0
        # The parts that the device has really measured since we started.
        self.proven: set[Part] = set()
        self.backoff = Backoff()
        self.task: asyncio.Task[None] | None = None
        self._polls = self._short_polls = 0
        self._discovered = False
        self._discovering = asyncio.Lock()
        self._meter: tuple[float | None, ...] = ()
        self._meter_since_s, self._meter_polls = 0.0, 0
        self._battery_sleeps = False
        self._dusk_s = memory.recall(device.name).dusk_s

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done()

    def may_be_asleep(self, now_s: float) -> bool:
        """A PV inverter that had all but stopped producing is expected to say nothing until the morning."""
        recent = self._dusk_s is not None and 0 <= now_s - self._dusk_s < _LONGEST_NIGHT_S
        return recent and (self.device.parts == {"pv"} or not self.known)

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
                self.discoveries += 1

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
        if self.device.parts == {"pv"} and (pv_w := values.get("pv_w")) is not None:
            self._note_dusk(pv_w, now_s)
        if self.device.sleeps_when_empty and "battery" in self.device.parts:
            self._stand_in_for_sleeping_battery(values)
        self.proven |= {part for part, names in NEEDED.items() if values.get(names[0]) is not None}
        self._plan_discovery()

    def _note_dusk(self, pv_w: float, now_s: float) -> None:
        self._dusk_s = now_s if pv_w < _DUSK_W else None
        saved_s = self._memory.recall(self.device.name).dusk_s
        overdue = saved_s is None or abs(now_s - saved_s) >= _DUSK_SAVED_EVERY_S
        if pv_w >= _DAYLIGHT_W or (pv_w < _DUSK_W and overdue):
            self._memory.keep(self.device.name, LastSeen(dusk_s=self._dusk_s))

    def _stand_in_for_sleeping_battery(self, values: dict[str, float | None]) -> None:
        """One that went quiet near its floor is still there, and still as empty."""
        name, percent = self.device.name, values.get("soc_percent")
        last = self._memory.recall(name).empty_battery
        values |= {key: value for key, value in last.items() if values.get(key) is None}
        was_asleep, self._battery_sleeps = self._battery_sleeps, percent is None and bool(last)
        if self._battery_sleeps:
            values |= {"battery_w": values.get("battery_w") or 0.0, "asleep": 1.0}
        if percent is None:
            return
        if was_asleep:
            self.forget()  # it refused to show its settings meanwhile
        floor = max(values.get("floor_percent") or 0, _USUAL_FLOOR_PERCENT)
        if percent > floor + _NEAR_FLOOR_PERCENT + (1 if last else 0):
            self._memory.keep(name, LastSeen())
            return
        settings = {key: value for key in SETTINGS if (value := values.get(key)) is not None}
        # Smaller changes are not worth a write to the board's flash.
        kept = last["soc_percent"] if abs(percent - last.get("soc_percent", math.inf)) < 1 else percent
        self._memory.keep(name, LastSeen(empty_battery=last | settings | {"soc_percent": kept}))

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
        return self._meter_polls > _FROZEN_POLLS and uncounted_wh > self.device.frozen_wh


def _drop_impossible(values: dict[str, float | None]) -> None:
    for name, value in values.items():
        if name.endswith("_w") and value is not None and abs(value) > _LARGEST_W:
            values[name] = None
    charge_w, discharge_w = values.get("max_charge_w"), values.get("max_discharge_w")
    if charge_w and discharge_w and abs(values.get("battery_w") or 0) > 3 * max(charge_w, discharge_w) + 5000:
        values["battery_w"] = None
