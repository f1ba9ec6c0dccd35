"""A backtest's results, as JSON and as tables for a person."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller.backtest.compare import STRATEGIES, Comparison
from controller.backtest.scenario import Gap, Scenario
from controller.reports.plan_table import printable


def result(comparisons: Sequence[Comparison], gaps: Sequence[Gap]) -> dict[str, Any]:
    base, *variants = comparisons
    scenario = base.scenario
    return {
        "start": scenario.time_of(scenario.scored.start),
        "end": scenario.time_of(scenario.scored.stop),
        "step_minutes": scenario.slot_s // 60,
        **_one(base),
        "gaps": gaps,
        "variants": [{"name": variant.scenario.name, **_one(variant)} for variant in variants],
    }


def _one(comparison: Comparison) -> dict[str, Any]:
    outcome = comparison.outcomes["coopgrid"]
    payments = outcome.payments
    return {
        "costs": comparison.costs,
        "score": comparison.score("coopgrid"),
        "overload_kwh": comparison.overloads_kwh,
        "bill_cents": payments.bill_cents if payments else None,
        "homes": [
            {
                "name": home.name,
                "battery_kw": (outcome.battery_kw[i].round(9) + 0.0).tolist(),
                "alone_cost": comparison.alone_costs[i],
                "payment_cents": payments.payment_cents[i] if payments else None,
                "discount_cents": payments.discount_cents[i] if payments else None,
            }
            for i, home in enumerate(comparison.scenario.homes)
        ],
    }


def describe_gap(gap: Gap) -> str:
    return (
        f"{printable(gap.home)} has no readings in {gap.learning_slots} learning and {gap.scored_slots} scored "
        f"slots, the first at {gap.first:%F %R}. Scored ones are filled from that time of another day."
    )


def doubts(comparisons: Sequence[Comparison]) -> list[str]:
    return [
        f"{strategy} in {printable(comparison.scenario.name)}: {outcome.doubt}."
        for comparison in comparisons
        for strategy, outcome in comparison.outcomes.items()
        if outcome.doubt
    ]


def period(scenario: Scenario) -> str:
    slots = scenario.scored
    days = round(len(slots) * scenario.slot_s / 86400, 1)
    homes = len(scenario.homes)
    return (
        f"{homes} home{'s' * (homes != 1)}, {scenario.time_of(slots[0]):%F} to {scenario.time_of(slots[-1]):%F}: "
        f"{days:g} day{'s' * (days != 1)} in slots of {scenario.slot_s // 60} minutes"
    )


def print_tables(comparisons: Sequence[Comparison]) -> None:
    console, base = Console(), comparisons[0]
    console.print(Text(period(base.scenario)))
    console.print(_strategies(base))
    if base.outcomes["coopgrid"].payments:
        console.print(_homes(base))
    if len(comparisons) > 1:
        console.print(_variants(comparisons))


def _strategies(comparison: Comparison) -> Table:
    overloads = comparison.overloads_kwh if max(comparison.overloads_kwh.values()) >= 0.005 else {}
    table = _table("Strategy", "Cost", "Score", *["Overload kWh"] * bool(overloads))
    table.columns[0].no_wrap = True
    table.add_column("")
    for name, meaning in STRATEGIES.items():
        score = None if name == "alone" else comparison.score(name)
        figures = [comparison.costs[name], score, *[overloads.get(name)] * bool(overloads)]
        table.add_row(name, *map(_figure, figures), meaning, style="bold" if name == "coopgrid" else "")
    return table


def _homes(comparison: Comparison) -> Table:
    payments = comparison.outcomes["coopgrid"].payments
    assert payments
    columns = {
        "Alone": payments.alone_cents,
        "Battery": payments.battery_cents,
        "Discount": payments.discount_cents,
        "Standing": payments.standing_cents,
        "Payment": payments.payment_cents,
    }
    table = _table("Home", *columns)
    table.caption = "Payment = alone - battery - discount + standing."
    for home, *cents in zip(comparison.scenario.homes, *columns.values(), strict=True):
        table.add_row(Text(printable(home.name)), *(_figure(amount / 100) for amount in cents))
    table.add_row("Street", *(_figure(sum(cents) / 100) for cents in columns.values()), style="bold")
    return table


def _variants(comparisons: Sequence[Comparison]) -> Table:
    shown = ("alone", "self_consumption", "coopgrid", "hindsight")
    table = _table("Variant", *shown, "Score")
    for comparison in comparisons:
        figures = [*(comparison.costs[name] for name in shown), comparison.score("coopgrid")]
        table.add_row(Text(printable(comparison.scenario.name)), *map(_figure, figures))
    return table


def _table(first: str, *figures: str) -> Table:
    table = Table(box=box.SIMPLE, pad_edge=False)
    table.add_column(first, overflow="fold")
    for title in figures:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def _figure(value: float | None) -> str:
    return "" if value is None else f"{round(value, 2) + 0.0:,.2f}"
