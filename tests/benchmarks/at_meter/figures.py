"""The figures that the benchmark takes from a run, and their targets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from drivers.config import DeviceConfig
from tests.scenarios import costs
from tests.scenarios.scenario import Scenario

WEARING_MAKES = ("fronius", "solaredge", "huawei", "sungrow", "goodwe")
_WRITES_PER_DAY = DeviceConfig("tcp://127.0.0.1:502").writes_per_day
_BURST_WRITES = 20  # A day's budget allows this many at once, and a short run must not be charged for them.
_HEARTBEATS = {"sungrow": 13079}  # Its maker asks for these writes, so no budget covers them.
_NOTICEABLE_WH = 5.0


@dataclass(frozen=True)
class Run:
    """One scenario with control on and on the factory setting. The first home is the one under test."""

    make: str
    scenario: Scenario
    steered: list
    factory: list
    ideal_cost: Callable[[], float]


class Figure(NamedTuple):
    """One row of the table. `measure` gives None where the figure does not apply."""

    name: str
    measure: Callable[[Run], float | None]
    digits: int
    most: float = math.inf
    least: float = -math.inf

    def is_met_by(self, value):
        return value is None or self.least <= value <= self.most

    @property
    def target(self):
        return f"≤ {self.most:g}" if self.most < math.inf else f"≥ {self.least:g}" if self.least > 0 else ""


def _more(run, key):
    return run.steered[0][key] - run.factory[0][key]


def extra_bought(run):
    return 100 * _more(run, "import_wh")[-1] / run.factory[0]["load_wh"][-1]


def pv_lost(run):
    steered_wh, factory_wh = (sum(r["pv_wh"][-1] for r in records) for records in (run.steered, run.factory))
    return 100 * (1 - steered_wh / factory_wh) if factory_wh else None


def writes(run):
    counts = (each for lived in run.steered for device in lived.writes for each in device.items())
    return max((count for register, count in counts if int(register) != _HEARTBEATS.get(run.make)), default=0)


def budget_used(run):
    allowed = _WRITES_PER_DAY * run.scenario.hours / 24 + _BURST_WRITES
    return 100 * writes(run) / allowed if run.make in WEARING_MAKES else None


def above_factory(run):
    steered, factory = (costs.cost(run.scenario, records) for records in (run.steered, run.factory))
    return 100 * (steered - factory) / abs(costs.bill(run.scenario, run.factory))


def part_of_ideal(run):
    steered, factory = (costs.cost(run.scenario, records) for records in (run.steered, run.factory))
    return 100 * (factory - steered) / (factory - run.ideal_cost())


def left_to_grid(run):
    bought_kwh = np.maximum(costs.net_kwh(run.scenario, run.steered), 0).sum()
    return 100 * 1000 * bought_kwh / run.steered[1]["load_wh"][-1]


def false_alarms(run):
    return sum(len(lived.problems) for lived in run.steered)


def _run_away_wh(run):
    """There is no sun and one price, so whatever is charged, or leaves the street, serves nobody."""
    street_wh = np.diff(sum(lived["import_wh"] - lived["export_wh"] for lived in run.steered), prepend=0)
    return np.cumsum(np.maximum(-street_wh, 0)) + _more(run, "charged_wh")


def _diverted_wh(run):
    return _more(run, "diverted_wh")


def _passed_between_wh(run):
    def passed_wh(lived):
        ours_in, ours_out, second_in, second_out = (
            np.diff(lived[f"{key}_wh"], prepend=0)
            for key in ("charged", "discharged", "second_charged", "second_discharged")
        )
        return np.cumsum(np.minimum(ours_in, second_out) + np.minimum(ours_out, second_in))

    return passed_wh(run.steered[0]) - passed_wh(run.factory[0])


def _minutes_until_named(words, spoilt_wh, run):
    """From the first energy that is spoilt. Infinite if it is never named; None if it also spoils nothing."""
    named_s = min((at_s for text, at_s in run.steered[0].problems.items() if words in text), default=math.inf)
    spoilt_s = run.scenario.times_s[spoilt_wh(run) > _NOTICEABLE_WH]
    if not len(spoilt_s):
        return None if named_s == math.inf else 0.0
    return max(named_s - spoilt_s[0], 0) / 60


def _of_a_fault(words, spoilt_wh):
    return (
        Figure("minutes until named", partial(_minutes_until_named, words, spoilt_wh), 1, most=10),
        Figure("kWh spoilt", lambda run: spoilt_wh(run)[-1] / 1000, 2, most=0.3),
    )


_ABOVE_FACTORY = Figure("cost above factory, % of its bill", above_factory, 1, most=1)
_IDEAL = Figure("% of the ideal gain", part_of_ideal, 1, least=95)
_BUDGET = Figure("% of the write budget", budget_used, 0, most=100)
_FALSE_ALARMS = Figure("problems shown", false_alarms, 0, most=0)

ALONE = (
    Figure("extra bought, % of load", extra_bought, 1, most=2),
    Figure("PV lost, %", pv_lost, 1, most=1),
    Figure("writes to one register", writes, 0, most=4),
    _FALSE_ALARMS,
)
SLOT = (_ABOVE_FACTORY, _IDEAL, _BUDGET, _FALSE_ALARMS)
INSTANT = (_ABOVE_FACTORY, _IDEAL._replace(least=-math.inf), _BUDGET, _FALSE_ALARMS)
COVER = (Figure("% of the neighbour's load bought", left_to_grid, 1, most=10), *SLOT)
REVERSED = _of_a_fault("backwards", _run_away_wh)
DIVERTER = _of_a_fault("diverter", _diverted_wh)
SECOND_BATTERY = _of_a_fault("second battery", _passed_between_wh)
