"""Runs every strategy on every scenario, and costs what each did."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from controller.backtest import rules
from controller.backtest.hindsight import hindsight
from controller.backtest.outcome import Outcome, Progress, grid_kw, separate_costs, street_cost
from controller.backtest.scenario import Scenario
from controller.backtest.unfollowed import with_and_without_following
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
Outcomes = dict[str, Outcome]


def _rules(scenario: Scenario, progress: Progress) -> Outcomes:
    return {
        "self_consumption": rules.self_consumption(scenario, progress),
        "pooled_rule": rules.pooled_rule(scenario, progress),
    }


def _hindsight(scenario: Scenario, progress: Progress) -> Outcomes:
    return {"hindsight": hindsight(scenario, progress)}


def _daemon(scenario: Scenario, progress: Progress) -> Outcomes:
    outcomes = with_and_without_following(scenario, progress)
    coopgrid = outcomes["coopgrid"]
    return outcomes | {"alone": Outcome(coopgrid.shadow_kw, steered=coopgrid.shadow_steered)}


# With roughly how long each takes.
_RUNS = {_rules: 0.2, _hindsight: 1, _daemon: 25}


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
    run: Callable[[Sequence[Job[Outcomes]], Watcher], list[Outcomes]],
    progress: Progress,
) -> list[Comparison]:
    """`run` is given the longest jobs first, so that no core is left with one at the end."""
    efforts = {
        (index, job): effort * len(scenario.homes)
        for index, scenario in enumerate(scenarios)
        for job, effort in _RUNS.items()
    }
    order = sorted(efforts, key=lambda job: -efforts[job])
    weights = [efforts[job] for job in order]
    jobs = [partial(job, scenarios[index]) for index, job in order]
    done = run(jobs, lambda parts: progress(float(np.average(np.minimum(parts, 1), weights=weights))))
    outcomes: list[Outcomes] = [{} for _ in scenarios]
    for (index, _), found in zip(order, done, strict=True):
        outcomes[index] |= found
    return [
        Comparison(scenario, {name: found[name] for name in STRATEGIES})
        for scenario, found in zip(scenarios, outcomes, strict=True)
    ]
