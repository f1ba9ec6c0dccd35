"""What each home pays today, on a shared bill with factory settings, and with coopgrid.

A cost here is the bill with its standing charge, plus the battery's wear, less the value of the charge gained.
It is kept by day and home, so that it can be scaled up by season, and is rounded last, so that tables add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controller.backtest.charges import standing_cents
from controller.backtest.compare import Comparison
from controller.backtest.outcome import grid_kw, home_peak_costs, homes_kw, own_costs, separate_costs
from controller.backtest.seasons import Year
from controller.core.ledger.records import Rule
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Vector

Daily = NDArray[np.float64]
"""Cents by day and home."""
Cents = NDArray[np.int64]
"""Whole cents by home."""


def rounded(cents: Vector) -> Cents:
    """Whole cents that add up to the rounded sum. Those who lose most by rounding down get the rest."""
    cents = cents.round(6)
    whole = np.floor(cents).astype(np.int64)
    whole[np.argsort(whole - cents, kind="stable")[: round(cents.sum()) - whole.sum()]] += 1
    return whole


@dataclass(frozen=True, eq=False)
class Costs:
    """The three situations over some span of time."""

    today: Cents
    factory: Cents
    coopgrid: Cents

    @property
    def sharing(self) -> Cents:
        return self.today - self.factory

    @property
    def steering(self) -> Cents:
        return self.factory - self.coopgrid

    @property
    def saved(self) -> Cents:
        return self.today - self.coopgrid


class Savings:
    """One scenario's costs, by day and home."""

    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.scenario = scenario = comparison.scenario
        self.names = [home.name for home in scenario.homes]
        self.payments = comparison.outcomes["coopgrid"].payments
        """Without them, only the street's cost with coopgrid is known, and no home's."""
        ordinals, self._firsts, counts = np.unique(
            [scenario.time_of(slot).toordinal() for slot in scenario.scored],
            return_index=True,
            return_counts=True,
        )
        self.days = [date.fromordinal(day) for day in ordinals]
        self._lengths = counts * scenario.slot_s / 86400
        self.has_peaks = bool(scenario.market.peaks) or any(home.peaks for home in scenario.homes)
        self.can_steer = any(h.battery or h.car or h.tank or h.curtail for h in scenario.homes)
        self.year = Year(self.days, self._lengths, monthly_charges=self.has_peaks)
        standing = np.array([standing_cents(scenario, day) for day in self.days])
        self.standing_cents = int(standing.sum())
        self._standing: Daily = standing[:, None] / len(self.names)

    def costs(self, weights: Vector | None = None) -> Costs:
        """Of the replayed days, each counted once or as often as `weights` say."""
        weights = np.ones(len(self.days)) if weights is None else weights
        return Costs(*(rounded(weights @ daily) for daily in (self.today, self.factory, self.coopgrid)))

    def street_cents(self, strategy: str) -> int:
        if strategy in ("self_consumption", "coopgrid"):
            costs = self.costs()
            return int((costs.coopgrid if strategy == "coopgrid" else costs.factory).sum())
        return round(100 * self.comparison.costs[strategy]) + self.standing_cents

    def paid(self, rule: Rule) -> Cents:
        assert self.payments
        cents: Cents = np.sum(self.payments.by_rule[rule], axis=0)
        return cents

    @cached_property
    def today(self) -> Daily:
        """Each home has its own bill, and its battery is as from the factory."""
        daily = self._energy("self_consumption", shared=False) + self._batteries("self_consumption")
        totals = separate_costs(self.scenario, self.comparison.outcomes["self_consumption"])
        daily += self._per_day(100 * np.array(totals) - daily.sum(axis=0)) + self._standing
        return daily

    @cached_property
    def factory(self) -> Daily:
        """The same batteries on one bill, which is split by the street's rule."""
        costs = self.comparison.costs
        if self.payments and not self.can_steer and abs(costs["coopgrid"] - costs["self_consumption"]) < 1e-6:
            # Otherwise the ledgers' rounding would pass for steering.
            return self.coopgrid
        street = self._on_one_bill("self_consumption")
        if self.scenario.split == "price":
            return street
        saved: Daily = (self.today - street).mean(axis=1, keepdims=True)
        return self.today - saved

    @cached_property
    def coopgrid(self) -> Daily:
        if self.payments is None:
            return self._on_one_bill("coopgrid")
        daily: Daily = np.array(self.payments.by_rule[self.scenario.split]) + self._batteries("coopgrid")
        # The ledgers round each day. Those few cents go with the batteries' costs, which are estimates anyway.
        owners = np.array([home.battery is not None for home in self.scenario.homes])
        parts = owners / owners.sum() if owners.any() else np.full(len(owners), 1 / len(owners))
        return daily + self._per_day(self._short_of("coopgrid", daily) * parts)

    def _on_one_bill(self, strategy: str) -> Daily:
        """Each home's energy at the price that the street has in that slot, and equal parts of all else."""
        daily = self._energy(strategy, shared=True) + self._batteries(strategy) + self._standing
        daily += self._per_day(
            100 * np.array(home_peak_costs(self.scenario, self.comparison.outcomes[strategy]))
        )
        homes = len(self.names)
        return daily + self._per_day(np.full(homes, self._short_of(strategy, daily) / homes))

    def _short_of(self, strategy: str, daily: Daily) -> float:
        return 100 * self.comparison.costs[strategy] + self.standing_cents - float(daily.sum())

    def _energy(self, strategy: str, *, shared: bool) -> Daily:
        market, outcome = self.scenario.market, self.comparison.outcomes[strategy]
        street_kw, costs = grid_kw(self.scenario, outcome), []
        for kw in homes_kw(self.scenario, outcome):
            imports = (street_kw if shared else kw) > 0
            fee = market.sharing_fee if shared and market.sharing_fee is not None else 0.0
            price = np.where(imports, market.buy - fee, market.sell) + fee * (kw > 0)
            costs.append(market.slot_hours * kw * price)
        return self._by_day(costs)

    def _batteries(self, strategy: str) -> Daily:
        hours, outcome, costs = self.scenario.market.slot_hours, self.comparison.outcomes[strategy], []
        for home, kw in zip(self.scenario.homes, outcome.battery_kw, strict=True):
            cost = np.zeros(len(kw))
            if battery := home.battery:
                cost += battery.wear_per_kwh * hours * np.maximum(kw, 0)
                cost += battery.end_value_per_kwh * drawn_kwh(battery, kw, hours)
            costs.append(cost)
        daily = self._by_day(costs)
        return daily + self._per_day(100 * np.array(own_costs(self.scenario, outcome)) - daily.sum(axis=0))

    def _by_day(self, by_home_and_slot: Sequence[Vector]) -> Daily:
        return 100 * np.add.reduceat(np.transpose(by_home_and_slot), self._firsts, axis=0)

    def _per_day(self, cents: Vector) -> Daily:
        """Spreads what belongs to no one slot."""
        return np.outer(self._lengths / self._lengths.sum(), cents)


class Change:
    """A variant beside the study, over the same homes: one that it leaves out pays what it does today."""

    def __init__(self, base: Savings, variant: Savings, price: float | None) -> None:
        self.base, self.variant, self.price = base, variant, price
        self.name = variant.scenario.name
        self.members = [base.names.index(name) for name in variant.names]

    def costs(self, weights: Vector | None = None) -> Cents:
        cents = self.base.costs(weights).today
        cents[self.members] = self.variant.costs(weights).coopgrid
        return cents

    def gains(self, weights: Vector | None = None) -> Cents:
        return self.base.costs(weights).coopgrid - self.costs(weights)

    @property
    def buyer(self) -> int | None:
        """The home whose battery has another size or power, if there is just one."""
        batteries = (home.battery for home in self.variant.scenario.homes)
        changed = []
        for index, new in zip(self.members, batteries, strict=True):
            old = self.base.scenario.homes[index].battery
            sizes = {b and (b.capacity_kwh, b.charge_kw, b.discharge_kw) for b in (old, new)}
            if new and len(sizes) > 1:
                changed.append(index)
        return changed[0] if len(changed) == 1 else None
