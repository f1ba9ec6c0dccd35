"""The home's devices, in the controller's units."""

import asyncio
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from controller.config import obstacles
from controller.config.home import Config
from controller.core.control.decide import Command
from controller.core.control.limits import Range
from controller.core.control.reading import Counters, Modes, Reading
from controller.core.home.status import DeviceStatus
from controller.daemon.board import THIS_FLAT
from drivers.appliance_config import saved_paths
from drivers.ranges import Span
from drivers.site import Abilities, CommandResult, Listing, Site, SiteReading

if TYPE_CHECKING:
    from controller.daemon.appliances import Appliances

_RELEASE_TRIES = 3
_REFUSALS = 3
_REST_AFTER_REFUSALS_S, _REFUSALS_COUNT_FOR_S = 300.0, 3600.0
# An owner may know the usable capacity better than the inverter does, but not by this factor.
_WRONG_UNIT = 10.0


class Plant:
    """Turns what the drivers read into a `Reading`, and a `Command` into what they write."""

    def __init__(self, config: Config, clock: Callable[[], float], *, stepped: bool = False) -> None:
        self.problem: str | None = None
        """What went wrong with the last command or release."""
        battery = config.home.battery
        flat = THIS_FLAT.get()
        self._site = Site(
            config.home.devices,
            config.state_dir,
            clock=clock,
            maps_dir=config.maps_dir,
            curtail=config.home.curtail,
            shared_links=flat.links if flat else None,
            switch_on_grid_charging=battery is not None and battery.charge_from == "any",
        )
        self._appliances: Appliances | None = None
        if (
            config.home.charger
            or config.home.heater
            or any(map(os.path.exists, saved_paths(config.state_dir)))
        ):
            from controller.daemon import appliances

            self._appliances = appliances.Appliances(config, clock, stepped, self._site.links)
        self._revert_s = config.home.revert_s
        self._clock = clock
        self._capacity_kwh = battery.capacity_kwh if battery else None
        self._commanding: asyncio.Task[CommandResult] | None = None
        self._limiting: asyncio.Task[None] | None = None
        self._answers = False
        self._battery = battery
        self._controls = config.home.control
        self.devices: list[DeviceStatus] = []
        """As of the last reading."""
        self._unreported = set(obstacles.RATINGS)
        self.unsteerable: list[str] = []
        """What the owner must put right before the battery can be steered, as far as the readings have shown."""
        self._refusals = 0
        self._refused_s = 0.0

    @property
    def holding(self) -> bool:
        return (
            self._site.holding or self._site.holding_pv or bool(self._appliances and self._appliances.holding)
        )

    @property
    def _refusal(self) -> str | None:
        """An inverter that answers but takes no command must not be counted on by the street."""
        resting = (
            self._refusals >= _REFUSALS and 0 <= self._clock() - self._refused_s < _REST_AFTER_REFUSALS_S
        )
        return self.problem if resting else None

    async def read(self) -> Reading:
        if self._appliances is None:
            return await self._read_site()
        reading, (car, tank, problems) = await asyncio.gather(self._read_site(), self._appliances.read())
        self.devices += self._appliances.statuses(car, tank)
        return replace(reading, car=car, tank=tank, problems=(*reading.problems, *problems))

    async def _read_site(self) -> Reading:
        read = await self._site.read()
        abilities = self._site.abilities
        self.devices = [self._device_status(listing) for listing in self._site.listings()]
        self._answers = read.battery_w is not None
        counters = (read.import_wh, read.export_wh, read.charged_wh, read.discharged_wh, read.pv_wh)
        return Reading(
            grid_kw=_kilo(read.grid_w),
            pv_kw=_kilo(read.pv_w),
            battery_kw=_kilo(read.battery_w),
            charge_percent=read.soc_percent,
            capacity_kwh=_kilo(read.capacity_wh),
            max_charge_kw=_kilo(read.max_charge_w),
            max_discharge_kw=_kilo(read.max_discharge_w),
            grid_present=read.grid_present,
            counters=Counters(*map(_kilo, counters)),
            problems=(
                *read.problems,
                *self._capacity_problems(_kilo(read.capacity_wh)),
                *self._obstacles(read),
            ),
            uncontrollable=self._refusal if abilities.can_control else abilities.why_not,
            modes=_modes(abilities),
            floor_percent=read.floor_percent,
            ceiling_percent=read.ceiling_percent,
            inverter_kw=_kilo(read.max_inverter_w),
            grid_charging=read.grid_charging,
            sources=read.sources,
            can_curtail=read.can_curtail,
            pv_limited=read.pv_limited,
        )

    def _device_status(self, device: Listing) -> DeviceStatus:
        can = {"battery": self._battery and device.lapses is not None, "pv": device.curtails}
        steers = [part for part in can if can[part] and self._controls]
        lapses = "battery" not in steers or bool(device.lapses)
        return DeviceStatus(device.name, device.model, list(device.parts), device.answers, steers, lapses)

    def _obstacles(self, read: SiteReading) -> list[str]:
        """They are told whether or not control is on, so that all can be put right before it is."""
        site = self._site
        self._unreported -= {name for name in self._unreported if getattr(read, name) is not None}
        if self._battery:
            self.unsteerable = [obstacles.NO_BATTERY] if site.lacks("battery") else site.objections
            if read.soc_percent is not None:
                self.unsteerable += obstacles.unrated(self._battery, self._unreported)
        return [*([obstacles.NO_METER] if site.lacks("grid") else []), *self.unsteerable]

    def _capacity_problems(self, reported_kwh: float | None) -> tuple[str, ...]:
        given_kwh = self._capacity_kwh
        if not given_kwh or not reported_kwh or 1 / _WRONG_UNIT < given_kwh / reported_kwh < _WRONG_UNIT:
            return ()
        return (
            f"battery.capacity_kwh is {given_kwh:g}, but the inverter reports {reported_kwh:.3g} kWh. "
            "Give it in kWh, or leave it out.",
        )

    async def apply_to_appliances(self, command: Command, *, steering: bool, grid_kw: float | None) -> None:
        if self._appliances:
            await self._appliances.apply(command, steering=steering, grid_kw=grid_kw)

    async def apply(self, command: Command) -> Range | None:
        """Returns what `_steer_battery` does."""
        limit_w = None if command.pv_limit_kw is None else 1000 * max(command.pv_limit_kw, 0.0)
        self._limiting = asyncio.create_task(self._site.limit_pv(limit_w, self._revert_s))
        in_force = await self._steer_battery(command)
        await asyncio.shield(self._limiting)
        return in_force

    async def _steer_battery(self, command: Command) -> Range | None:
        """Returns the range that is known to be in force; None in the inverter's own mode, or if unknown.

        Only a command with a reason releases the inverter. Its own mode by choice keeps it ready for the next.
        """
        asked = command.range
        if asked is None and command.reason is not None:
            result = await self._site.release()
            if self._refusal is None:
                self.problem = result.problem
            return None
        span = asked and Span(1000 * asked.low_kw, 1000 * asked.high_kw)
        # A write that is abandoned on its way could land after the release has found nothing to undo.
        self._commanding = asyncio.create_task(self._site.command(span, command.urgent, self._revert_s))
        result = await asyncio.shield(self._commanding)
        self.problem = result.problem
        if result.applied and result.span:
            self._refusals = 0
        elif self._answers and not result.applied:
            recent = abs(self._clock() - self._refused_s) < _REFUSALS_COUNT_FOR_S
            self._refusals, self._refused_s = self._refusals + 1 if recent else 1, self._clock()
        if result.span is None:
            return None
        # Rounding to whole watts is not a different range.
        same = span and all(math.isclose(*edges, abs_tol=1) for edges in zip(span, result.span, strict=True))
        return asked if same else _in_kw(result.span)

    async def find_forced(self, *, end_it: bool) -> CommandResult:
        """Look for a command of which there is no record, and drop the connections."""
        try:
            return await self._site.find_forced(end_it=end_it)
        finally:
            await self._site.close()

    async def close(self) -> None:
        """Drop the connections. This does not release the battery."""
        if self._appliances:
            await self._appliances.close()
        await self._site.close()

    async def hand_back(self) -> CommandResult:
        """Release for good, and drop the connections."""
        others = self._appliances and asyncio.create_task(self._appliances.hand_back())
        try:
            if writing := [task for task in (self._commanding, self._limiting) if task]:
                await asyncio.wait(writing)
            for attempt in range(_RELEASE_TRIES):
                await asyncio.sleep(attempt)
                if (result := await self._site.release()).applied:
                    break
            pv = await self._site.release_pv()
            if others and (problems := await others):
                return CommandResult(False, " ".join(filter(None, (result.problem, pv.problem, *problems))))
            return pv if result.applied else result
        finally:
            await self.close()


def _modes(abilities: Abilities) -> Modes:
    offer = abilities.offer
    return Modes(
        setpoints_kw=offer.setpoints_w and _in_kw(offer.setpoints_w),
        windows=offer.windows,
        caps=offer.caps,
        no_charge=offer.no_charge,
        no_discharge=offer.no_discharge,
        change_every_s=abilities.change_every_s,
        changes_left=abilities.changes_left,
        darkens=offer.darkens,
    )


def _in_kw(span: Span) -> Range:
    return Range(span.low_w / 1000, span.high_w / 1000)


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
