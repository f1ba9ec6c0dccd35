"""A home's devices as one: a reading of the whole house, and one battery to command and release.

No method raises for a device's fault, and each returns in bounded time. Call them from one task.
"""

import asyncio
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.address import Address, parse_url
from drivers.clipping import Clipping
from drivers.config import DeviceConfig, check_devices
from drivers.control import offsets_of
from drivers.device import open_device
from drivers.errors import Declined, DeviceError, Silent, Unreachable
from drivers.link import Link
from drivers.mapfile import PART_OF, PARTS, Part
from drivers.memory import Memory
from drivers.meters.address import parse_meter_url
from drivers.ranges import NOTHING, OWN_MODE, Offer, Span
from drivers.source import Source
from drivers.store import PV_LIMITS, OwnerSettings
from drivers.takeover import FORCED, Takeover
from drivers.watch import NEEDED, Backoff, Watch

if TYPE_CHECKING:
    from drivers.curtailment.curtailer import Curtailer

# A read may take as long as so many replies of the slowest link, within these bounds. A device that does not
# answer fails sooner, by its own time-out. Read and write together must end before the service's watchdog does.
_READ_REPLIES, _READ_LIMITS_S = 8, (8.0, 16.0)
_WRITE_LIMIT_S = 38.0
# How long a cycle waits for a device that failed last time. Its poll goes on in the background.
_RETRY_LIMIT_S = 0.5
_IMPORTING_W = 100.0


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
    floor_percent: float | None = None
    ceiling_percent: float | None = None
    max_inverter_w: float | None = None
    grid_present: bool | None = None
    grid_charging: bool | None = None  # the owner's own setting in the inverter
    import_wh: float | None = None
    export_wh: float | None = None
    charged_wh: float | None = None
    discharged_wh: float | None = None
    pv_wh: float | None = None
    problems: tuple[str, ...] = ()
    # By part, the serial numbers behind its counters.
    sources: Mapping[str, str] = field(default_factory=dict)
    can_curtail: bool = False
    pv_limited: bool = False  # by a limit of ours, so that the roof may have more to give


@dataclass(frozen=True)
class CommandResult:
    """`span` is the range now in force, which need not be the one asked for; None is the inverter's own mode."""

    applied: bool
    problem: str | None = None
    span: Span | None = None


@dataclass(frozen=True)
class Abilities:
    """What the battery can be told just now."""

    can_control: bool
    why_not: str | None = None
    revert_timer: bool = False
    cannot: tuple[str, ...] = ()
    offer: Offer = NOTHING
    # The mean time between changes that it can keep up all day, and how many it would take now.
    change_every_s: float = 0.0
    changes_left: float = 0.0


@dataclass(frozen=True)
class Listing:
    """One device, as far as the readings so far have shown. `lapses` is None unless its battery can be steered."""

    name: str
    model: str | None
    parts: tuple[Part, ...]
    answers: bool
    lapses: bool | None
    curtails: bool


class Site:
    """Read it, then command it, once in every cycle."""

    def __init__(
        self,
        devices: Sequence[DeviceConfig],
        state_dir: Path,
        *,
        clock: Callable[[], float] = time.time,
        maps_dir: Path | None = None,
        switch_on_grid_charging: bool = False,
        curtail: bool = False,
        shared_links: dict[Address, Link] | None = None,
    ) -> None:
        """Raises ValueError as `check_devices` does. Connects to nothing yet.

        Only with `switch_on_grid_charging` does a charge overrule an inverter's setting that forbids it.
        Homes that are given the same `shared_links` take turns on them, and leave them open.
        """
        check_devices(devices, maps_dir)
        self._clock, self._maps_dir = clock, maps_dir
        self._shares_links = shared_links is not None
        self._links = {} if shared_links is None else shared_links
        self._memory = Memory(state_dir)
        self._watches = [Watch(self._open(each), self._memory) for each in devices]
        for watch in self._watches:
            watch.device.consent = watch.device.consent._replace(grid_charging=switch_on_grid_charging)
        self._clipping = Clipping()
        self._offer = NOTHING
        self._takeover = Takeover(state_dir)
        self._holder: Watch | None = None
        self._commanded: Watch | None = None
        self._reading: SiteReading | None = None
        self._release_backoff, self._release_problem = Backoff(), ""
        self._curtails, self._pv_record = curtail, state_dir / PV_LIMITS
        self._pv_left_over = self.holding_pv
        self._curtailer: Curtailer | None = None
        if curtail or self._pv_left_over:
            from drivers.curtailment import curtailer

            self._curtailer = curtailer.Curtailer(
                self._watches, state_dir, lambda config: Watch(self._open(config), self._memory)
            )

    @property
    def holding_pv(self) -> bool:
        """Whether settings that were changed for a limit on PV are waiting on disk to be restored."""
        return os.path.lexists(self._pv_record)

    def _open(self, config: DeviceConfig) -> Source:
        if (address := parse_meter_url(config.url)) is None:
            return open_device(config, self._links, self._maps_dir)
        from drivers.meters.meter import open_meter

        return open_meter(config, address, self._maps_dir, self._clock, self._memory)

    @property
    def links(self) -> dict[Address, Link]:
        """For a charger or heater on the same bus."""
        return self._links

    @property
    def holding(self) -> bool:
        """Whether the owner's settings are waiting on disk to be restored."""
        return self._takeover.owner.exists

    @property
    def abilities(self) -> Abilities:
        """Of the battery, as far as the readings so far have shown."""
        sources = self._sources("battery")
        if len(sources) != 1 or not sources[0].known:
            return Abilities(False, _conflict("battery", sources) or "No battery inverter has answered.")
        device = sources[0].device
        if (control := device.control) is None:
            return Abilities(False, f"{device.name}: {device.why_no_control}")
        objection = self._takeover.objection(control)
        blind = () if any(w.device.sees_power_cut for w in self._watches) else ("report a power cut",)
        return Abilities(
            can_control=objection is None,
            why_not=objection and f"{device.name}: {objection}",
            revert_timer=self._takeover.has_timer(control),
            cannot=control.cannot + blind,
            offer=self._offer,
            change_every_s=self._takeover.change_every_s(device, control),
            changes_left=self._takeover.changes_left(device, control, self._clock()),
        )

    def lacks(self, part: Part) -> bool:
        """Whether it is certain by now that no device measures this."""
        return all(watch.known for watch in self._watches) and not self._sources(part)

    @property
    def objections(self) -> list[str]:
        """Why the battery that has been found cannot be commanded as it is set up."""
        sources = self._sources("battery")
        if len(sources) != 1 or not sources[0].known:
            return []
        device = sources[0].device
        reasons = self._takeover.objections(device.control) if device.control else [device.why_no_control]
        return [f"{device.name}: {reason}" for reason in reasons]

    def listings(self) -> list[Listing]:
        sources, abilities = {part: self._sources(part) for part in PARTS}, self.abilities
        return [
            Listing(
                name=watch.device.name,
                model=" ".join(filter(None, (watch.device.manufacturer, watch.device.model))) or None,
                parts=tuple(p for p in PARTS if watch in sources[p] and p in watch.device.parts),
                answers=bool(watch.values) and not watch.problem,
                lapses=abilities.revert_timer
                if abilities.can_control and watch in sources["battery"]
                else None,
                curtails=bool(self._curtails and self._curtailer and self._curtailer.can_curtail([watch])),
            )
            for watch in self._watches
        ]

    async def read(self) -> SiteReading:
        now_s = self._clock()
        for watch in self._watches:
            watch.values, watch.grid_present = {}, None
        late = [watch for watch in self._watches if watch.busy]
        idle = [watch for watch in self._watches if watch not in late]
        failed = [watch for watch in idle if watch.backoff.failures]
        # Those that failed go last, so that they cannot hold up the others on a shared bus.
        if polls := [watch.start(now_s) for watch in idle if watch not in failed]:
            slowest_s = max((link.reply_s for link in self._links.values()), default=0.0)
            needed_s = math.inf if self._shares_links else _READ_REPLIES * slowest_s
            await asyncio.wait(polls, timeout=Span(*_READ_LIMITS_S).clamp(needed_s))
        if retries := [watch.start(now_s) for watch in failed if watch.backoff.is_over(now_s)]:
            # Among other homes' requests, even a device that is back has to wait for its turn.
            alone = self._shares_links and not polls
            await asyncio.wait(retries, timeout=_READ_LIMITS_S[1] if alone else _RETRY_LIMIT_S)
        for watch in late:
            watch.values, watch.grid_present = {}, None  # they were asked for in an earlier cycle
        self._reading, self._offer = self._combine(now_s), NOTHING
        if len(batteries := self._sources("battery")) == 1 and batteries[0].values:
            self._reading = self._with_battery_limits(self._reading, batteries[0])
            self._offer = self._find_offer(batteries[0], self._reading, now_s)
        if self._curtailer:
            pv = self._sources("pv")
            if self._curtails:
                await self._curtailer.survey(pv, now_s)
            self._reading = replace(
                self._reading,
                can_curtail=self._curtails and self._curtailer.can_curtail(pv),
                pv_limited=self._curtailer.is_binding(now_s),
                problems=(*self._reading.problems, *self._curtailer.problems(pv if self._curtails else None)),
            )
        return self._reading

    async def limit_pv(self, pv_w: float | None, valid_for_s: float = 60.0) -> None:
        """Call every cycle, after `read`; it may run beside `command`. None leaves the PV free.

        What goes wrong is among the problems of the next reading.
        """
        if pv_w is not None and not (0 <= pv_w < math.inf and 0 < valid_for_s < math.inf):
            raise ValueError(f"cannot limit PV to {pv_w} W for {valid_for_s} s")
        if self._curtailer is None or (reading := self._reading) is None:
            return
        if self._pv_left_over:
            self._pv_left_over = not await self._curtailer.tidy(self._clock())
        if self._curtails and not self._pv_left_over:
            # In backup, a limit could darken the house.
            pv_w = None if reading.grid_present is False else pv_w
            await self._curtailer.limit(self._sources("pv"), pv_w, reading.grid_w, valid_for_s, self._clock())

    async def release_pv(self) -> CommandResult:
        """End any limit on PV, and restore the settings that were changed for it."""
        failures = await self._curtailer.release(self._clock()) if self._curtailer else []
        return CommandResult(not failures, " ".join(failures) or None)

    def _with_battery_limits(self, reading: SiteReading, watch: Watch) -> SiteReading:
        control = watch.device.control
        # Where we have switched grid charging on, the owner's word is the saved one.
        if control and control.grid_charging_at in (saved := self._takeover.owner.words):
            watch.values["grid_charging"] = saved[control.grid_charging_at]
        allowed = watch.values.get("grid_charging")
        # The home's PV is counted against this limit, but that of other inverters does not pass through it.
        limit_w = self._clipping.ac_limit_w(watch.values)
        others_w = sum(other.values.get("pv_w") or 0.0 for other in self._sources("pv") if other is not watch)
        return replace(
            reading,
            grid_charging=None if allowed is None else bool(allowed),
            max_inverter_w=limit_w and limit_w + others_w,
        )

    def _find_offer(self, watch: Watch, reading: SiteReading, now_s: float) -> Offer:
        if (control := watch.device.control) is None or self._takeover.objection(control):
            return NOTHING
        offer = control.offer(watch.values, self._takeover.span)
        if self._takeover.setpoint_lingers(control, now_s):
            # A resting battery hides PV that is being cut off, which only the own mode can show.
            is_blind = self._takeover.span is None and (reading.grid_w or 0.0) < _IMPORTING_W
            offer = NOTHING if is_blind else Offer(offer.setpoints_w)
        if watch.values.get("asleep"):
            offer = replace(offer.up_to(-1), no_discharge=False)
        if self._curtailer and self._curtailer.is_in_force(now_s):
            return (
                offer  # PV is being given up on purpose, and our limit must not be learnt as the inverter's.
            )
        return self._clipping.narrow(
            offer, watch.values, reading.grid_w, reading.pv_w, self._takeover.span, now_s
        )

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
        identities: dict[str, str] = {}
        for part in PARTS:
            sources = self._sources(part)
            if part != "pv" and (conflict := _conflict(part, sources)):
                problems.append(conflict)
                continue
            if part != "pv":
                grid_signs += [watch.grid_present for watch in sources]
            serials = [serial for watch in sources if (serial := watch.device.identity(part))]
            if serials and len(serials) == len(sources):
                identities[part] = " + ".join(sorted(serials))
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
            grid_charging=None,
            can_curtail=False,
            pv_limited=False,
            grid_present=False if False in grid_signs else (True if True in grid_signs else None),
            problems=tuple(problems),
            sources=identities,
        )

    async def command(
        self, span: Span | None, urgent: bool = False, valid_for_s: float = 60.0
    ) -> CommandResult:
        """Call every cycle, after `read`. A refusal also releases the battery; a failure to reach it does not.

        None leaves the inverter in its own mode, and so does a range that is not on offer. An `urgent` change
        may overdraw the bucket of changes.
        """
        low_w, high_w = span = Span(*(w if math.isinf(w) else round(w, 0) + 0.0 for w in span or OWN_MODE))
        if not (math.inf > low_w <= high_w > -math.inf and 0 < valid_for_s < math.inf):
            raise ValueError(f"cannot command {low_w} to {high_w} W for {valid_for_s} s")
        reading = self._reading or await self.read()
        until_s = _deadline_s()
        if not (abilities := self.abilities).can_control:
            return await self._decline(abilities.why_not, until_s)
        if reading.grid_present is False:
            reason = "The grid is down, so the battery is left to back up the house."
            return await self._decline(reason, until_s)
        (watch,) = self._sources("battery")
        takeover, device, values = self._takeover, watch.device, watch.values
        if not values:
            if span == OWN_MODE and takeover.is_at_rest:
                return CommandResult(True)
            if span == OWN_MODE:
                return await self._release(until_s)
            problem = watch.problem or "It has not answered in this cycle."
            return CommandResult(False, f"{device.name}: {problem}")
        # Settings left by an earlier process may be another device's: put them back before saving afresh.
        if self._commanded is not watch and not (released := await self._release(until_s)).applied:
            return released
        self._commanded = watch
        span, in_force = _within_ratings(span, reading), None
        # A range that has begun to cost PV must not stay for want of a change.
        urgent = urgent or (takeover.span is not None and not self._offer.includes(takeover.span))
        try:
            async with asyncio.timeout_at(until_s):
                if span == OWN_MODE or not self._offer.includes(span):
                    await takeover.rest(device, values, self._clock())
                else:
                    in_force = await takeover.command(
                        device, values, span, urgent, valid_for_s, self._clock()
                    )
        except Declined as reason:
            return await self._decline(f"{device.name}: {reason}", until_s)
        except (DeviceError, TimeoutError) as error:
            return CommandResult(False, f"{device.name}: {str(error) or 'It is too slow to take a command.'}")
        trouble = takeover.problem(self._clock())
        return CommandResult(True, trouble and f"{device.name}: {trouble}", in_force)

    async def _decline(self, reason: str | None, until_s: float) -> CommandResult:
        released = await self._release(until_s)
        return CommandResult(False, " ".join(filter(None, (reason, released.problem))))

    async def release(self) -> CommandResult:
        """Restore the owner's settings, if any are saved. `applied` is true once nothing is held."""
        return await self._release(_deadline_s())

    async def _release(self, until_s: float) -> CommandResult:
        if not self.holding:
            return CommandResult(True)
        try:
            settings = self._takeover.owner.load()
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
                async with asyncio.timeout_at(until_s):
                    await watch.discover()
                    await self._takeover.release(watch.device, settings, now_s)
            except (DeviceError, TimeoutError) as error:
                self._release_problem = str(error) or "It is too slow to answer."
                if isinstance(error, Silent | Unreachable | TimeoutError):
                    self._release_backoff.fail(now_s)
                if watch not in self._watches or watch.device.control is None:
                    watch.forget()
                    self._release_problem += f" If it has gone for good, delete {self._takeover.owner.path}."
            else:
                self._release_backoff.failures = 0
                watch.device.reread_settings()
                return CommandResult(True)
        return CommandResult(False, f"{watch.device.name} is not released yet: {self._release_problem}")

    async def find_forced(self, *, end_it: bool = False) -> CommandResult:
        """After a release: look for a command of which there is no record. `applied` is true if none is left."""
        await self.read()
        batteries = self._sources("battery")
        if len(batteries) != 1 or not batteries[0].values or not (control := batteries[0].device.control):
            assert self._reading is not None
            return CommandResult(
                not end_it, " ".join((self.abilities.why_not or "", *self._reading.problems))
            )
        (watch,) = batteries
        try:
            async with asyncio.timeout(_WRITE_LIMIT_S):
                if end_it:
                    await self._takeover.reset(watch.device, watch.values, self._clock())
                forced = control.is_forced(await control.look(offsets_of(control.telltales)))
        except (DeviceError, TimeoutError) as error:
            return CommandResult(
                not end_it, f"{watch.device.name}: {str(error) or 'It is too slow to answer.'}"
            )
        return CommandResult(not forced, f"{watch.device.name}: {FORCED}" if forced else None)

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
        return Watch(open_device(then, self._links, self._maps_dir), self._memory)

    async def close(self) -> None:
        """Drop the connections. This does not release the battery."""
        polls = [watch.task for watch in self._watches if watch.task]
        for poll in polls:
            poll.cancel()
        await asyncio.gather(*polls, return_exceptions=True)
        for watch in self._watches:
            await watch.device.close()
        for link in () if self._shares_links else self._links.values():
            link.close()
        await asyncio.sleep(0)  # lets the transports close their sockets


def _deadline_s() -> float:
    return asyncio.get_running_loop().time() + _WRITE_LIMIT_S


def _within_ratings(span: Span, reading: SiteReading) -> Span:
    rated = Span(-(reading.max_charge_w or math.inf), reading.max_discharge_w or math.inf)
    return Span(*(edge_w if math.isinf(edge_w) else rated.clamp(edge_w) for edge_w in span))


def _conflict(part: Part, sources: list[Watch]) -> str | None:
    if len(sources) < 2:
        return None
    names = " and ".join(watch.device.name for watch in sources)
    return f'{names} each measure the {part}; put "{part}" in the `reads` of the right one.'
