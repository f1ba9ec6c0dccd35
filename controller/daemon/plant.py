"""The home's devices, in the controller's units."""

import asyncio
from collections.abc import Callable

from controller.config.home import Config
from controller.core.control.decide import forced_kw
from controller.core.control.reading import Counters, Reading
from controller.core.control.snapshot import Snapshot
from drivers.budget import UNBOUNDED, Bounds
from drivers.site import CommandResult, Site

_RELEASE_TRIES = 3
_REFUSALS = 3
_REST_AFTER_REFUSALS_S = 300.0
# A fuse bears this much more for hours. Cutting for every flicker of the load would use up the day's writes.
_FUSE_SLACK_W = 150.0
# An owner may know the usable capacity better than the inverter does, but not by this factor.
_WRONG_UNIT = 10.0


class Plant:
    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self.problem: str | None = None
        """What went wrong with the last command or release."""
        self._site = Site(config.home.devices, config.state_dir, clock=clock, maps_dir=config.maps_dir)
        self._revert_s = config.home.revert_s
        self._clock = clock
        self._fuse_kw = config.home.fuse_kw
        self._capacity_kwh = config.home.battery.capacity_kwh if config.home.battery else None
        self._within_fuse_w = UNBOUNDED
        self._commanding: asyncio.Task[CommandResult] | None = None
        self._answers = False
        self._refusals = 0
        self._refused_s = 0.0

    @property
    def holding(self) -> bool:
        return self._site.holding

    @property
    def _refusal(self) -> str | None:
        """An inverter that answers but takes no command must not be counted on by the street."""
        resting = (
            self._refusals >= _REFUSALS and 0 <= self._clock() - self._refused_s < _REST_AFTER_REFUSALS_S
        )
        return self.problem if resting else None

    async def read(self) -> Reading:
        read = await self._site.read()
        abilities = self._site.abilities
        self._answers = read.battery_w is not None
        self._within_fuse_w = UNBOUNDED
        if self._fuse_kw and read.grid_w is not None and read.battery_w is not None:
            net_w = read.grid_w + read.battery_w
            self._within_fuse_w = net_w - 1000 * self._fuse_kw, net_w + 1000 * self._fuse_kw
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
            problems=read.problems + self._capacity_problems(_kilo(read.capacity_wh)),
            uncontrollable=self._refusal if abilities.can_control else abilities.why_not,
        )

    def _capacity_problems(self, reported_kwh: float | None) -> tuple[str, ...]:
        given_kwh = self._capacity_kwh
        if not given_kwh or not reported_kwh or 1 / _WRONG_UNIT < given_kwh / reported_kwh < _WRONG_UNIT:
            return ()
        return (
            f"battery.capacity_kwh is {given_kwh:g}, but the inverter reports {reported_kwh:.3g} kWh. "
            "Give it in kWh, or leave it out.",
        )

    async def apply(self, battery_kw: float | None, snapshot: Snapshot | None = None) -> float | None:
        """Command or release. Returns the power that is known to be in force.

        `snapshot` is what the command was decided from. It shows an override, which must not wait for pacing.
        """
        if battery_kw is None:
            result = await self._site.release()
        else:
            command = self._site.command(1000 * battery_kw, self._revert_s, self._bounds_w(snapshot))
            # A write that is abandoned on its way could land after the release has found nothing to undo.
            self._commanding = asyncio.create_task(command)
            result = await asyncio.shield(self._commanding)
            if result.applied:
                self._refusals = 0
            elif self._answers:
                self._refusals, self._refused_s = self._refusals + 1, self._clock()
        if battery_kw is not None or self._refusal is None:
            self.problem = result.problem
        return _kilo(result.battery_w) if result.applied else None

    def _bounds_w(self, snapshot: Snapshot | None) -> Bounds:
        low_w, high_w = self._within_fuse_w
        forced = forced_kw(snapshot.battery, snapshot.overrides) if snapshot and snapshot.battery else None
        # An override that the fuse cuts short would otherwise chase every flicker of the load.
        if forced is not None and low_w <= 1000 * forced <= high_w:
            return 1000 * forced, 1000 * forced
        return low_w - _FUSE_SLACK_W, high_w + _FUSE_SLACK_W

    async def hand_back(self) -> CommandResult:
        """Release for good, and drop the connections."""
        try:
            if self._commanding:
                await asyncio.wait([self._commanding])
            for attempt in range(_RELEASE_TRIES):
                await asyncio.sleep(attempt)
                if (result := await self._site.release()).applied:
                    break
            return result
        finally:
            await self._site.close()


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
