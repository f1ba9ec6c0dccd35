"""What a strategy did over the scored slots, and what that cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.backtest.scenario import Scenario
from controller.core.ledger.records import Rule
from controller.core.planning.money import bill, own_cost, peak_cost
from controller.core.planning.problem import Household, Market, Peak, Steered, Vector
from controller.core.planning.unsteered import unsteered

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
    steered: Sequence[Steered | None] = ()
    """By home. Where it is left out, car, tank and PV are on factory settings."""
    shadow_steered: Sequence[Steered] = ()
    """The ledger does not tell car from tank, so `tank_kw` has the departure of both."""


def steered(scenario: Scenario, outcome: Outcome) -> list[Steered]:
    homes = scenario.households()
    given = outcome.steered or [None] * len(homes)
    return [each or on_factory_settings(scenario, home) for home, each in zip(homes, given, strict=True)]


def on_factory_settings(scenario: Scenario, home: Household) -> Steered:
    zeros = 0 * home.net_kw
    return unsteered(home, scenario.market.slot_hours).steered or Steered(zeros, zeros, zeros)


def grid_kw(scenario: Scenario, outcome: Outcome) -> Vector:
    total_kw: Vector = np.sum(homes_kw(scenario, outcome), axis=0)
    return total_kw


def own_costs(scenario: Scenario, outcome: Outcome) -> list[float]:
    homes = zip(scenario.households(), outcome.battery_kw, steered(scenario, outcome), strict=True)
    hours = scenario.market.slot_hours
    return [own_cost(home.battery, kw, hours) + _left_over(scenario, home, done) for home, kw, done in homes]


def _left_over(scenario: Scenario, home: Household, done: Steered) -> float:
    """Car and tank against factory settings: energy lacking is bought, and more is sold, at the last day's means."""
    market, usual = scenario.market, on_factory_settings(scenario, home)
    lacking_kwh = market.slot_hours * float((usual.car_kw + usual.tank_kw - done.car_kw - done.tank_kw).sum())
    prices = market.buy if lacking_kwh > 0 else np.minimum(market.sell, market.buy)
    return lacking_kwh * float(prices[-round(24 / market.slot_hours) :].mean())


def street_cost(scenario: Scenario, outcome: Outcome) -> float:
    """On one bill, with the sharing fee and the peak charges."""
    market, street_kw = scenario.market, grid_kw(scenario, outcome)
    cost = _energy_cost(market, street_kw) + _peak_cost(market.peaks, street_kw, scenario.street_periods)
    each_kw = homes_kw(scenario, outcome)
    if market.sharing_fee is not None:
        shared_kw = np.maximum(each_kw, 0).sum(axis=0) - np.maximum(street_kw, 0)
        cost += market.slot_hours * float(market.sharing_fee @ shared_kw)
    return cost + sum(home_peak_costs(scenario, outcome)) + sum(own_costs(scenario, outcome))


def home_peak_costs(scenario: Scenario, outcome: Outcome) -> list[float]:
    homes = zip(scenario.homes, homes_kw(scenario, outcome), strict=True)
    return [_peak_cost(home.peaks, kw, scenario.home_periods) for home, kw in homes]


def separate_costs(scenario: Scenario, outcome: Outcome) -> list[float]:
    """Each home behind its own meter: no fee, and the street's peak price above an equal part of its floor."""
    market = scenario.market
    peaks = [peak.for_one_of(len(scenario.homes)) for peak in market.peaks]
    homes = zip(
        homes_kw(scenario, outcome),
        home_peak_costs(scenario, outcome),
        own_costs(scenario, outcome),
        strict=True,
    )
    return [
        _energy_cost(market, kw) + _peak_cost(peaks, kw, scenario.street_periods) + home_peaks + own
        for kw, home_peaks, own in homes
    ]


def homes_kw(scenario: Scenario, outcome: Outcome) -> list[Vector]:
    homes = zip(scenario.households(), outcome.battery_kw, steered(scenario, outcome), strict=True)
    return [home.net_kw + s.car_kw + s.tank_kw + s.curtailed_kw - battery_kw for home, battery_kw, s in homes]


def _energy_cost(market: Market, kw: Vector) -> float:
    return bill(replace(market, sharing_fee=None, peaks=()), kw)


def _peak_cost(peaks: Sequence[Peak], kw: Vector, periods: np.ndarray | None) -> float:
    if periods is not None:
        kw = np.bincount(periods, kw)[periods] / np.bincount(periods)[periods]
    return peak_cost(peaks, kw)
