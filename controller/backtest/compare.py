"""Runs every strategy on every scenario, and costs what each did."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from controller.backtest import replay, rules
from controller.backtest.hindsight import hindsight
from controller.backtest.outcome import Outcome, Progress, grid_kw, separate_costs, street_cost
from controller.backtest.scenario import Scenario
from controller.backtest.workers import Job, Watcher
from controller.core.planning.money import overload_kwh

_NOTHING_TO_SAVE = 0.005


STRATEGIES = {
    "alone": "Own bills, planned batteries",
    "self_consumption": "Shared, factory settings",
    "pooled_rule": "Shared, one simple rule",
    "plan_only": "Shared, plans never corrected",
    "coopgrid": "With coopgrid",
    "hindsight": "Best, knowing the future",
}
# With roughly how long each takes. `alone` comes with `coopgrid`, whose homes run their shadow batteries.
_RUNS: dict[str, tuple[Callable[[Scenario, Progress], Outcome], float]] = {
    "self_consumption": (rules.self_consumption, 0.1),
    "pooled_rule": (rules.pooled_rule, 0.1),
    "plan_only": (replay.plan_only, 30),
    "coopgrid": (replay.coopgrid, 40),
    "hindsight": (hindsight, 1),
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """One scenario's outcome under each strategy, and their costs."""

    scenario: Scenario
    outcomes: dict[str, Outcome]

    @cached_property
    def alone_costs(self) -> list[float]:
        return separate_costs(self.scenario, self.outcomes["alone"])

    @cached_property
    def costs(self) -> dict[str, float]:
        return {
            name: sum(self.alone_costs) if name == "alone" else street_cost(self.scenario, outcome)
            for name, outcome in self.outcomes.items()
        }

    @cached_property
    def overloads_kwh(self) -> dict[str, float]:
        """Homes that are billed alone share no connection."""
        return {
            name: overload_kwh(self.scenario.market, grid_kw(self.scenario, outcome))
            for name, outcome in self.outcomes.items()
            if name != "alone"
        }

    def score(self, strategy: str) -> float | None:
        """0 for the factory's rule and 1 for hindsight; None where those two cost the same."""
        possible = self.costs["self_consumption"] - self.costs["hindsight"]
        saved = self.costs["self_consumption"] - self.costs[strategy]
        return saved / possible if possible > _NOTHING_TO_SAVE else None


def compare(
    scenarios: Sequence[Scenario],
    run: Callable[[Sequence[Job[Outcome]], Watcher], list[Outcome]],
    progress: Progress,
) -> list[Comparison]:
    """`run` is given the longest jobs first, so that no core is left with one at the end."""
    efforts = {
        (index, name): effort * len(scenario.homes)
        for index, scenario in enumerate(scenarios)
        for name, (_, effort) in _RUNS.items()
    }
    order = sorted(efforts, key=lambda job: -efforts[job])
    weights = [efforts[job] for job in order]
    jobs = [partial(_RUNS[name][0], scenarios[index]) for index, name in order]
    done = run(jobs, lambda parts: progress(float(np.average(np.minimum(parts, 1), weights=weights))))
    outcomes = dict(zip(order, done, strict=True))
    for index in range(len(scenarios)):
        outcomes[index, "alone"] = Outcome(outcomes[index, "coopgrid"].shadow_kw)
    return [
        Comparison(scenario, {name: outcomes[index, name] for name in STRATEGIES})
        for index, scenario in enumerate(scenarios)
    ]
