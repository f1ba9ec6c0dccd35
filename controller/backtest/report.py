"""A backtest's results, as JSON and as tables for a person."""

from collections.abc import Sequence
from typing import Any

from controller.backtest import grounds
from controller.backtest.compare import STRATEGIES, Comparison
from controller.backtest.findings import Findings
from controller.backtest.inputs import Inputs
from controller.backtest.outcome import steered
from controller.backtest.savings import Change, Savings
from controller.backtest.scenario import Gap, Scenario
from controller.backtest.sections import Section, counted
from controller.backtest.splits import RULES
from controller.backtest.terminal import print_sections
from controller.reports.plan_table import printable


def result(comparisons: Sequence[Comparison], gaps: Sequence[Gap], currency: str = "") -> dict[str, Any]:
    base, *variants = map(Savings, comparisons)
    scenario = base.scenario
    return {
        "start": scenario.time_of(scenario.scored.start),
        "end": scenario.time_of(scenario.scored.stop),
        "step_minutes": scenario.slot_s // 60,
        "currency": currency or None,
        **_one(base),
        "gaps": gaps,
        "variants": [
            {
                "name": variant.scenario.name,
                **_one(variant),
                "gain_cents": int(Change(base, variant, None).gains().sum()),
            }
            for variant in variants
        ],
    }


def _one(savings: Savings) -> dict[str, Any]:
    comparison, payments, year = savings.comparison, savings.payments, savings.year
    costs = savings.costs()
    done = steered(comparison.scenario, comparison.outcomes["coopgrid"])
    paid = {rule: savings.paid(rule).tolist() for rule in RULES if payments}
    return {
        "costs": comparison.costs,
        "score": comparison.score("coopgrid"),
        "overload_kwh": comparison.overloads_kwh,
        "bill_cents": payments.bill_cents if payments else None,
        "saved_cents": int(costs.saved.sum()),
        "yearly_saved_cents": int(savings.costs(year.weights).saved.sum()) if year.is_whole else None,
        "homes": [
            {
                "name": name,
                "battery_kw": (comparison.outcomes["coopgrid"].battery_kw[i].round(9) + 0.0).tolist(),
                **{
                    key: (getattr(done[i], key).round(9) + 0.0).tolist()
                    for key in ("car_kw", "tank_kw", "curtailed_kw")
                },
                "alone_cost": comparison.alone_costs[i],
                "payment_cents": payments.payment_cents[i] if payments else None,
                "discount_cents": payments.discount_cents[i] if payments else None,
                "today_cents": int(costs.today[i]),
                "factory_cents": int(costs.factory[i]),
                "coopgrid_cents": int(costs.coopgrid[i]) if payments else None,
                "payment_cents_by_split": {rule: cents[i] for rule, cents in paid.items()} or None,
            }
            for i, name in enumerate(savings.names)
        ],
    }


def describe_gap(gap: Gap) -> str:
    return (
        f"{printable(gap.home)} has no readings in {gap.learning_slots} learning and {gap.scored_slots} scored "
        f"slots, the first at {gap.first:%F %R}. Scored ones are filled from that time of another day."
    )


def doubts(comparisons: Sequence[Comparison]) -> list[str]:
    return [
        f"“{STRATEGIES[strategy]}” in {printable(comparison.scenario.name) if place else 'the study'}: {outcome.doubt}."
        for place, comparison in enumerate(comparisons)
        for strategy, outcome in comparison.outcomes.items()
        if outcome.doubt
    ]


def period(scenario: Scenario) -> str:
    first, last = (scenario.time_of(scenario.scored[end]) for end in (0, -1))
    days = counted(len(scenario.scored) * scenario.slot_s / 86400, "day")
    return (
        f"{counted(len(scenario.homes), 'home')}, {first:%F} to {last:%F}: "
        f"{days} in steps of {scenario.slot_s // 60} minutes"
    )


def sections(findings: Findings) -> list[Section]:
    """What both the terminal and the page show."""
    steering = int(findings.costs.steering.sum())
    summary, *rest = findings.sections()
    return [summary, grounds.kindness(findings.money(steering) if steering > 0 else None), *rest]


def print_tables(comparisons: Sequence[Comparison], inputs: Inputs | None = None) -> None:
    findings = Findings(comparisons, inputs or Inputs([comparison.scenario for comparison in comparisons]))
    print_sections(period(comparisons[0].scenario), sections(findings))
