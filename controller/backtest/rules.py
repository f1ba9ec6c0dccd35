"""Two rules with no plan, for the daemon to be measured against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.backtest.outcome import Outcome, Progress
from controller.backtest.scenario import Scenario
from controller.core.control.limits import battery_range
from controller.core.planning.problem import Battery, Household, Vector
from controller.core.planning.unsteered import unsteered


def self_consumption(scenario: Scenario, progress: Progress) -> Outcome:
    """Each battery evens out its own home, as it does from the factory."""
    hours = scenario.market.slot_hours
    homes = scenario.households()
    return Outcome([_even_out(_drawn_kw(home, hours), [home.battery], hours)[0] for home in homes])


def pooled_rule(scenario: Scenario, progress: Progress) -> Outcome:
    """All batteries even out the street."""
    homes = scenario.households()
    net_kw = np.sum([_drawn_kw(home, scenario.market.slot_hours) for home in homes], axis=0)
    return Outcome(_even_out(net_kw, [home.battery for home in homes], scenario.market.slot_hours))


def _drawn_kw(home: Household, hours: float) -> Vector:
    """With a car that charges at once, and a tank that replaces each draw at once."""
    return unsteered(home, hours).grid_kw(home)


def _even_out(net_kw: Vector, batteries: Sequence[Battery | None], hours: float) -> list[Vector]:
    """The batteries cover as much of `net_kw` as they can, each in proportion to what it can give or take."""
    battery_kw = np.zeros((len(batteries), len(net_kw)))
    present = {i: battery for i, battery in enumerate(batteries) if battery}
    for slot, wanted_kw in enumerate(net_kw.tolist()):
        ranges = {i: battery_range(battery, hours) for i, battery in present.items()}
        rooms_kw = {i: allowed.high_kw if wanted_kw > 0 else allowed.low_kw for i, allowed in ranges.items()}
        if total_kw := sum(rooms_kw.values()):
            for i, battery in present.items():
                kw = battery_kw[i, slot] = rooms_kw[i] * min(wanted_kw / total_kw, 1.0)
                present[i] = replace(battery, initial_kwh=battery.initial_kwh - battery.drawn_kwh(kw, hours))
    return list(battery_kw)
