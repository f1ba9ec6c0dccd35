"""What a strategy did over the scored slots, and what that cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.backtest.scenario import Scenario
from controller.core.ledger.records import Rule
from controller.core.planning.money import bill, own_cost
from controller.core.planning.problem import Vector

Progress = Callable[[float], None]
"""Told now and then what part of the work is done."""


@dataclass(frozen=True)
class Payments:
    """From the homes' own ledgers, by home."""

    bill_cents: int
    payment_cents: Sequence[int]
    discount_cents: Sequence[int]
    alone_cents: Sequence[int]
    battery_cents: Sequence[int]
    standing_cents: Sequence[int]
    by_rule: Mapping[Rule, Sequence[Sequence[int]]]
    """The payments under each way of splitting, by day and then by home."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each battery's power in each slot, and the ledgers' payments where the strategy has any."""

    battery_kw: Sequence[Vector]
    """By home; zeros in one without a battery."""
    payments: Payments | None = None
    doubt: str | None = None
    """Why its cost should be read with care."""
    shadow_kw: Sequence[Vector] = ()
    """By home, what its ledger says that its battery would have done alone."""


def grid_kw(scenario: Scenario, outcome: Outcome) -> Vector:
    homes = zip(scenario.households(), outcome.battery_kw, strict=True)
    total_kw: Vector = np.sum([home.net_kw - battery_kw for home, battery_kw in homes], axis=0)
    return total_kw


def own_costs(scenario: Scenario, outcome: Outcome) -> list[float]:
    hours = scenario.market.slot_hours
    return [own_cost(h.battery, kw, hours) for h, kw in zip(scenario.homes, outcome.battery_kw, strict=True)]


def street_cost(scenario: Scenario, outcome: Outcome) -> float:
    """Behind one meter."""
    return bill(scenario.market, grid_kw(scenario, outcome)) + sum(own_costs(scenario, outcome))


def separate_costs(scenario: Scenario, outcome: Outcome) -> list[float]:
    """Each home behind its own meter."""
    homes = zip(scenario.households(), outcome.battery_kw, own_costs(scenario, outcome), strict=True)
    return [bill(scenario.market, home.net_kw - battery_kw) + own for home, battery_kw, own in homes]
