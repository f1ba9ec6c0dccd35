"""Cuts PV where feeding in costs money, or the plan has no room for it.

The limit is aimed at the meter, not at the forecast: it leaves the home all that it and its battery can use, and
what the plan has it export. Where the street's sum shows that the neighbours use more or less, that export follows.
"""

from math import inf

from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.net_load import NetLoad
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.home.plan import Plan

_PLANNED_KW = 0.01
_TEMPTING_KW = 0.3  # A battery that evens out the meter takes more only if it is shown a surplus.
_FOLLOWS_IN_S = 30.0
_NEAR_KW = 0.5


class Curtailer:
    """Holds the home's load, and how far its export has moved from the plan's."""

    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._load = NetLoad(settings.lag_s)
        self._plan: Plan | None = None
        self._more_kw = self._lived_s = 0.0

    def limit_kw(
        self,
        snapshot: Snapshot,
        plan: Plan | None,
        told: Range | None,
        more_kw: float,
        street_kw: float | None,
    ) -> float | None:
        """`told` is the battery's command, and `more_kw` what car and tank are about to add."""
        pv_kw, passed_s = snapshot.reading.pv_kw, snapshot.lived_s - self._lived_s
        self._lived_s = snapshot.lived_s
        if pv_kw is None or snapshot.net_kw is None or plan is None:
            return None
        load_kw = self._load.update(snapshot.net_kw, pv_kw, snapshot.lived_s) + more_kw
        market, steered = plan.inputs.market, plan.schedule.steered
        cut_kw = float(steered.curtailed_kw[0]) if steered else 0.0
        if cut_kw > _PLANNED_KW and market.buy[0] < 0:
            return max(float(plan.inputs.pv_kw[0]) - cut_kw, 0.0)  # Buying pays.
        export_kw = inf if self._settings.export_limit_kw is None else self._settings.export_limit_kw
        planned_kw = max(-float(plan.schedule.grid_kw(plan.inputs.household)[0]), 0.0)
        if market.sell[0] < 0 or (cut_kw > _PLANNED_KW and planned_kw < export_kw - _PLANNED_KW):
            self._follow_street(plan, planned_kw, street_kw, snapshot.reading.pv_limited, passed_s)
            export_kw = min(planned_kw + self._more_kw, export_kw)
        limit_kw = max(load_kw - _battery_kw(snapshot, plan, told) + export_kw, 0.0)
        # Far above what the panels give, it would only cost writes.
        idle = limit_kw > max(pv_kw, float(plan.inputs.pv_kw[0])) + _NEAR_KW and not self._settings.stepped
        return None if limit_kw == inf or idle else limit_kw

    def _follow_street(
        self, plan: Plan, planned_kw: float, street_kw: float | None, limited: bool, passed_s: float
    ) -> None:
        homes, agreed = len(plan.members), plan.agreement
        street_planned_kw = float(agreed.grid_kw[0]) if agreed and homes > 1 else 0.0
        if plan is not self._plan:
            self._plan, self._more_kw = plan, max(street_planned_kw, 0.0) / max(homes, 1)
        elif street_kw is not None and homes > 1:
            off_kw = street_kw - (0.0 if plan.inputs.market.sell[0] < 0 else min(street_planned_kw, 0.0))
            if limited or off_kw < 0:
                pace = 1.0 if self._settings.stepped else min(passed_s / _FOLLOWS_IN_S, 0.3)
                step_kw = pace * off_kw / homes
                self._more_kw = max(self._more_kw + step_kw, -planned_kw)


def _battery_kw(snapshot: Snapshot, plan: Plan, told: Range | None) -> float:
    """The battery's power once it has the PV that it wants."""
    battery, now_kw = snapshot.battery, snapshot.reading.battery_kw or 0.0
    if battery is None:
        return 0.0
    wanted_kw = min(float(plan.battery_kw[0]), now_kw - _TEMPTING_KW, 0.0)
    full = battery.initial_kwh >= 0.995 * battery.full_kwh
    return (told or OWN_MODE).clamp(max(wanted_kw, min(now_kw, 0.0) if full else -battery.charge_kw))
