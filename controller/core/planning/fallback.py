"""A whole home whose solver has failed: car and tank run unsteered, and only its battery is planned."""

from dataclasses import replace
from math import inf

from controller.core.planning.limits import lowest_kw
from controller.core.planning.problem import Household, Peak, Schedule, Vector
from controller.core.planning.response import Answer, BatteryResponder


def battery_only(household: Household, idle: Schedule, peaks: tuple[Peak, ...]) -> Household:
    """With `idle` as load. A plan that is blind to `peaks` must not raise them, so they act as a fuse."""
    free_kw = lowest_kw(household.limits.fuse_kw, *(float(peak.free_kw.min()) for peak in peaks))
    limits = household.limits._replace(fuse_kw=free_kw if free_kw < inf else None)
    return Household(idle.grid_kw(household), household.battery, household.pv_kw, limits=limits)


class FallbackResponder(BatteryResponder):
    """Negotiates the battery of such a home. `idle` names the fault."""

    def __init__(self, household: Household, idle: Schedule, lowest_price: Vector, hours: float) -> None:
        super().__init__(battery_only(household, idle, household.peaks), lowest_price, hours)
        self._idle = idle

    def costed(self, schedule: Schedule) -> Answer:
        return super().costed(replace(self._idle, battery_kw=schedule.battery_kw, worth=schedule.worth))
