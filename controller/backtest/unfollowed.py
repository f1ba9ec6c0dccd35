"""The strategy `plan_only`, worked out beside the replay of `coopgrid`.

Forecasts do not depend on what batteries do. So a second set of batteries can plan from the first replay's
forecasts, with their own charge, by the same search, and then keep to each plan's first slot. Cars, tanks and
peak charges carry more from slot to slot than a charge, so a street with any of those is replayed a second time.
"""

import numpy as np

from controller.backtest import replay
from controller.backtest.outcome import Outcome, Progress
from controller.backtest.scenario import Scenario
from controller.core.control.limits import battery_range
from controller.core.home.plan import Plan
from controller.core.negotiation.negotiate import WarmStart, find_plan
from controller.core.planning.copying import replace
from controller.core.planning.problem import Household
from controller.core.planning.unsteered import is_whole
from controller.simulation.direct import run_directly
from controller.simulation.street import SimStreet

_TOLERANCE = 0.01  # Ten times the daemon's. It moves the cost as little as the choice among equal plans does.


def with_and_without_following(scenario: Scenario, progress: Progress) -> dict[str, Outcome]:
    second = _SecondBatteries(scenario)
    coopgrid = replay.coopgrid(scenario, progress, second.live_slot)
    if second.kept_up:
        return {"coopgrid": coopgrid, "plan_only": Outcome(list(second.battery_kw))}
    return {"coopgrid": coopgrid, "plan_only": replay.plan_only(scenario, lambda part: progress(1.0))}


class _SecondBatteries:
    """The street's batteries once more, with no following."""

    def __init__(self, scenario: Scenario) -> None:
        self.kept_up = True
        self.battery_kw = np.zeros((len(scenario.homes), len(scenario.scored)))
        self._batteries = {i: home.battery for i, home in enumerate(scenario.homes) if home.battery}
        self._memories: dict[int, WarmStart] = {}

    def live_slot(self, street: SimStreet, slot: int) -> None:
        """Call it when the homes have lived this slot, and still hold its plans."""
        plans = [plan for site in street.sites if (plan := site.home.plan) and _is_plain(plan)]
        self.kept_up &= len(plans) == len(street.sites)
        if not (self.kept_up and self._batteries):
            return
        market, households = plans[0].inputs.market, self._households(plans)
        memories = [self._memories.get(seat) for seat in range(len(households))]
        searches = run_directly(
            len(households),
            lambda circle: find_plan(
                circle, market, households[circle.seat], memories[circle.seat], tolerance=_TOLERANCE
            ),
        )
        for seat, (home, battery) in enumerate(self._batteries.items()):
            search = searches[seat]
            self._memories[seat] = WarmStart(search.best.kw, search.price).shifted(1)
            kw = battery_range(battery, market.slot_hours).clamp(float(search.best.schedule.battery_kw[0]))
            self.battery_kw[home, slot] = kw
            stored_kwh = battery.initial_kwh - battery.drawn_kwh(kw, market.slot_hours)
            self._batteries[home] = replace(battery, initial_kwh=stored_kwh)

    def _households(self, plans: list[Plan]) -> list[Household]:
        """Those with a battery, and then all others as one: they are only load to the plan."""
        households = []
        for home, battery in self._batteries.items():
            inputs = plans[home].inputs
            start = inputs.start and replace(inputs.start, initial_kwh=battery.initial_kwh)
            households.append(replace(inputs.household, net_kw=inputs.load_kw - inputs.pv_kw, battery=start))
        if others := [
            plan.inputs.household.net_kw for i, plan in enumerate(plans) if i not in self._batteries
        ]:
            households.append(Household(np.add.reduce(others)))
        return households


def _is_plain(plan: Plan) -> bool:
    household = plan.inputs.household
    return not (is_whole(household) or household.peaks or plan.inputs.market.peaks)
