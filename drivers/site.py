"""A home's devices as one: a reading of the whole house, and one battery to command and release.

No method raises for a device's fault, and each returns in bounded time. Call them from one task.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.address import Address, parse_url
from drivers.budget import UNBOUNDED, Bounds
from drivers.config import DeviceConfig, check_devices
from drivers.device import open_device
from drivers.errors import Declined, DeviceError, Silent, Unreachable
from drivers.link import Link
from drivers.mapfile import PART_OF, PARTS, Part
from drivers.store import OwnerSettings
from drivers.takeover import Takeover
from drivers.watch import NEEDED, Backoff, Watch

READ_LIMIT_S = 8.0
WRITE_LIMIT_S = 15.0
# How long a cycle waits for a device that failed last time. Its poll goes on in the background.
_RETRY_LIMIT_S = 0.5


@dataclass(frozen=True)
class SiteReading:
    """None is missing. Grid power > 0 is import; battery power > 0 is discharge."""

    grid_w: float | None = None
    pv_w: float | None = None
    battery_w: float | None = None
    soc_percent: float | None = None
    capacity_wh: float | None = None
    max_charge_w: float | None = None
    max_discharge_w: float | None = None
    grid_present: bool | None = None
    import_wh: float | None = None
    export_wh: float | None = None
    charged_wh: float | None = None
    discharged_wh: float | None = None
    pv_wh: float | None = None
    problems: tuple[str, ...] = ()


@dataclass(frozen=True)
class CommandResult:
    """`battery_w` is the power now in force. Ratings and pacing can keep it from the one asked for."""

    applied: bool
    problem: str | None = None
    battery_w: float | None = None


@dataclass(frozen=True)
class Abilities:
    can_control: bool
    why_not: str | None = None
    revert_timer: bool = False
    cannot: tuple[str, ...] = ()
    # The mean time between changes of power that the battery's device can keep up all day.
    min_write_interval_s: float = 0.0


class Site:
    def __init__(
        self,
        devices: Sequence[DeviceConfig],
        state_dir: Path,
        *,
        clock: Callable[[], float] = time.time,
        maps_dir: Path | None = None,
    ) -> None:
        """Raises ValueError as `check_devices` does. Connects to nothing yet."""
        check_devices(devices, maps_dir)
        self._clock, self._maps_dir = clock, maps_dir
        self._links: dict[Address, Link] = {}
        self._watches = [Watch(open_device(config, self._links, maps_dir)) for config in devices]
        self._takeover = Takeover(state_dir)
        self._holder: Watch | None = None
        self._commanded: Watch | None = None
        self._reading: SiteReading | None = None
        self._release_backoff, self._release_problem = Backoff(), ""

    @property
    def holding(self) -> bool:
        """Whether the owner's settings are waiting on disk to be restored."""
        return self._takeover.holding

    @property
    def abilities(self) -> Abilities:
        """Of the battery, as far as the readings so far have shown."""
        sources = self._sources("battery")
        if len(sources) != 1 or not sources[0].known:
            return Abilities(False, _conflict("battery", sources) or "No battery inverter has answered.")
        device = sources[0].device
        if (control := device.control) is None:
            return Abilities(False, f"{device.name}: {device.why_no_control}")
        objection = self._takeover.objection(device, control)
        blind = () if any(w.device.sees_power_cut for w in self._watches) else ("report a power cut",)
        return Abilities(
            can_control=objection is None,
            why_not=objection and f"{device.name}: {objection}",
            revert_timer=self._takeover.has_timer(control),
            cannot=control.cannot + blind,
            min_write_interval_s=self._takeover.change_every_s(device, control),
        )

    async def read(self) -> SiteReading:
        now_s = self._clock()
        for watch in self._watches:
            watch.values, watch.grid_present = {}, None
        late = [watch for watch in self._watches if watch.busy]
        idle = [watch for watch in self._watches if watch not in late]
        failed = [watch for watch in idle if watch.backoff.failures]
        # Those that failed go last, so that they cannot hold up the others on a shared bus.
        if polls := [watch.start(now_s) for watch in idle if watch not in failed]:
            await asyncio.wait(polls, timeout=READ_LIMIT_S)
        if retries := [watch.start(now_s) for watch in failed if watch.backoff.is_over(now_s)]:
            await asyncio.wait(retries, timeout=_RETRY_LIMIT_S)
        for watch in late:
            watch.values, watch.grid_present = {}, None  # they were asked for in an earlier cycle
        self._reading = self._combine(now_s)
        return self._reading

    def _sources(self, part: Part) -> list[Watch]:
        named = [watch for watch in self._watches if part in (watch.device.config.reads or ())]
        free = [watch for watch in self._watches if watch.device.config.reads is None]
        listed = [watch for watch in free if part in watch.device.parts]
        if part == "pv":
            return named + [watch for watch in free if watch in listed or not watch.known]
        return named or [watch for watch in free if part in watch.proven] or listed[:1]

    def _combine(self, now_s: float) -> SiteReading:
        awake = [watch for watch in self._watches if not watch.may_be_asleep(now_s)]
        values: dict[str, float | None] = {}
        problems = [
            f"{watch.device.name}: {watch.problem or 'It is slow to answer; check its connection.'}"
            for watch in awake
            if watch.problem or not watch.values
        ]
        problems += [f"{w.device.name}: {warning}" for w in self._watches for warning in w.device.warnings]
        grid_signs = []
        for part in PARTS:
            sources = self._sources(part)
            if part != "pv" and (conflict := _conflict(part, sources)):
                problems.append(conflict)
                continue
            if part != "pv":
                grid_signs += [watch.grid_present for watch in sources]
            found = [
                w.device.turn_meter_round(w.values) if w.device.config.reversed else w.values for w in sources
            ]
            for name in (name for name in PART_OF if PART_OF[name] == part):
                numbers = [number for each in found if (number := each.get(name)) is not None]
                values[name] = sum(numbers) if numbers and len(numbers) == len(found) else None
            problems += [
                f"{watch.device.name}: It gives no believable {' or '.join(lacking)}; it may be asleep or "
                f"starting. If this lasts, check that it really measures the {part}, or set its `reads`."
                for watch in sources
                if watch in awake
                and watch.values
                and not watch.problem
                and (lacking := [name for name in NEEDED[part] if watch.values.get(name) is None])
            ]
        return SiteReading(
            **values,
            grid_present=False if False in grid_signs else (True if True in grid_signs else None),
            problems=tuple(problems),
        )

    async def command(
        self, battery_w: float, valid_for_s: float, bounds_w: Bounds = UNBOUNDED
    ) -> CommandResult:
        """Call every cycle, after `read`. A refusal also releases the battery; a failure to reach it does not.

        A change that brings the battery nearer to `bounds_w` does not wait for its turn.
        """
        if not (math.isfinite(battery_w) and 0 < valid_for_s < math.inf):
            raise ValueError(f"cannot command {battery_w} W for {valid_for_s} s")
        reading = self._reading or await self.read()
        if not (abilities := self.abilities).can_control:
            return await self._decline(abilities.why_not)
        if reading.grid_present is False:
            return await self._decline("The grid is down, so the battery is left to back up the house.")
        (watch,) = self._sources("battery")
        name = watch.device.name
        if not watch.values:
            return CommandResult(False, f"{name}: {watch.problem or 'It has not answered in this cycle.'}")
        # Settings left by an earlier process may be another device's: put them back before saving afresh.
        if self._commanded is not watch and not (released := await self.release()).applied:
            return released
        self._commanded = watch
        battery_w = max(
            -(reading.max_charge_w or math.inf), min(battery_w, reading.max_discharge_w or math.inf)
        )
        try:
            async with asyncio.timeout(WRITE_LIMIT_S):
                in_force_w = await self._takeover.command(
                    watch.device, watch.values, round(battery_w), bounds_w, valid_for_s, self._clock()
                )
        except Declined as reason:
            return await self._decline(f"{name}: {reason}")
        except (DeviceError, TimeoutError) as error:
            return CommandResult(False, f"{name}: {str(error) or 'It is too slow to take a command.'}")
        problem = self._takeover.problem(self._clock())
        return CommandResult(True, problem and f"{name}: {problem}", in_force_w)

    async def _decline(self, reason: str | None) -> CommandResult:
        released = await self.release()
        return CommandResult(False, " ".join(filter(None, (reason, released.problem))))

    async def release(self) -> CommandResult:
        """Restore the owner's settings, if any are saved. `applied` is true once nothing is held."""
        if not self.holding:
            return CommandResult(True)
        try:
            settings = self._takeover.saved()
            alike = [
                w.device.config for w in self._watches if w.device.config.driver == settings.device.driver
            ]
            if self._reading is None and alike != [settings.device]:
                await self.read()  # serial numbers may show where it has moved
            watch = self._holder = self._find_holder(settings)
        except (DeviceError, ValueError) as error:
            return CommandResult(False, str(error))
        now_s = self._clock()
        # A device that has just let a release time out is not waited for in every cycle, unless it is back.
        if self._release_backoff.is_over(now_s) or (watch.values and not watch.backoff.failures):
            try:
                async with asyncio.timeout(WRITE_LIMIT_S):
                    await watch.discover()
                    await self._takeover.release(watch.device, settings, now_s)
            except (DeviceError, TimeoutError) as error:
                self._release_problem = str(error) or "It is too slow to answer."
                if isinstance(error, Silent | Unreachable | TimeoutError):
                    self._release_backoff.fail(now_s)
                if watch not in self._watches or watch.device.control is None:
                    watch.forget()
                    self._release_problem += f" If it has gone for good, delete {self._takeover.path}."
            else:
                self._release_backoff.failures = 0
                return CommandResult(True)
        return CommandResult(False, f"{watch.device.name} is not released yet: {self._release_problem}")

    def _find_holder(self, settings: OwnerSettings) -> Watch:
        """The device that the settings came from, even if it has since moved or left the configuration."""
        then = settings.device
        alike = [
            watch
            for watch in self._watches
            if watch.device.config.driver == then.driver and "battery" in (watch.device.config.reads or PARTS)
        ]
        # The serial goes first: two devices may have swapped addresses.
        for watch in alike:
            if settings.serial is not None and watch.device.serial == settings.serial:
                return watch
        for watch in alike:
            now = watch.device.config
            if (parse_url(now.url), now.unit) == (parse_url(then.url), then.unit):
                return watch
        if self._holder and self._holder.device.config == then:
            return self._holder
        return Watch(open_device(then, self._links, self._maps_dir))

    async def close(self) -> None:
        """Drop the connections. This does not release the battery."""
        polls = [watch.task for watch in self._watches if watch.task]
        for poll in polls:
            poll.cancel()
        await asyncio.gather(*polls, return_exceptions=True)
        for link in self._links.values():
            link.close()
        await asyncio.sleep(0)  # lets the transports close their sockets


def _conflict(part: Part, sources: list[Watch]) -> str | None:
    if len(sources) < 2:
        return None
    names = " and ".join(watch.device.name for watch in sources)
    return f'{names} each measure the {part}; put "{part}" in the `reads` of the right one.'
