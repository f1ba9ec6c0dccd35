"""The home's devices, in the controller's units."""

import asyncio
from collections.abc import Callable

from controller.control.reading import Counters, Reading
from controller.inputs.config import Config
from drivers.site import CommandResult, Site

_RELEASE_TRIES = 3


class Plant:
    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self.problem: str | None = None
        """What went wrong with the last command or release."""
        self._site = Site(config.home.devices, config.state_dir, clock=clock, maps_dir=config.maps_dir)
        self._revert_s = config.home.revert_s

    @property
    def holding(self) -> bool:
        return self._site.holding

    async def read(self) -> Reading:
        read = await self._site.read()
        abilities = self._site.abilities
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
            problems=read.problems,
            uncontrollable=None if abilities.can_control else abilities.why_not,
        )

    async def apply(self, battery_kw: float | None) -> float | None:
        """Command or release. Returns the power that is known to be in force."""
        if battery_kw is None:
            result = await self._site.release()
        else:
            result = await self._site.command(1000 * battery_kw, self._revert_s)
        self.problem = result.problem
        return _kilo(result.battery_w) if result.applied else None

    async def hand_back(self) -> CommandResult:
        """Release for good, and drop the connections."""
        try:
            for attempt in range(_RELEASE_TRIES):
                await asyncio.sleep(attempt)
                if (result := await self._site.release()).applied:
                    break
            return result
        finally:
            await self._site.close()


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
