"""Draws a backtest: what each strategy cost, how the savings came about, and the last days in detail."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from controller.backtest.compare import STRATEGIES, Comparison
from controller.backtest.outcome import grid_kw
from controller.backtest.report import period
from controller.backtest.savings import Change, Savings
from controller.backtest.scenario import Scenario
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Vector
from controller.reports.plot_labels import labels_and_fonts

_DETAIL_DAYS = 3
_COLOURS = {
    "alone": "#d0d0d0",
    "self_consumption": "#8a8a8a",
    "pooled_rule": "#e69f00",
    "plan_only": "#cc79a7",
    "coopgrid": "#0072b2",
    "hindsight": "#009e73",
}


def plot_backtest(comparisons: Sequence[Comparison], path: Path) -> None:
    """The file's ending chooses the format; PNG without one."""
    base = comparisons[0]
    names = ["As studied", *(comparison.scenario.name for comparison in comparisons[1:])]
    labels, families = labels_and_fonts(names, longest=40)
    layout = [["costs", "saved"], ["power", "power"], ["stored", "stored"]]
    heights = [3.2, 2.8, 2.2]
    if len(comparisons) > 1:
        layout.append(["variants", "variants"])
        heights.append(1.0 + 0.3 * len(comparisons))
    with rc_context({"font.family": families, "font.size": 9, "text.parse_math": False}):
        figure = Figure(figsize=(13, sum(heights)), dpi=110, layout="constrained")
        figure.suptitle(period(base.scenario), fontsize=13)
        panels = figure.subplot_mosaic(layout, height_ratios=heights)  # type: ignore[arg-type]
        _draw_costs(panels["costs"], base)
        _draw_savings(panels["saved"], base)
        _draw_detail(panels["power"], panels["stored"], base)
        if len(comparisons) > 1:
            _draw_variants(panels["variants"], comparisons, labels)
        figure.savefig(path, format=path.suffix[1:].lower() or "png")


def _draw_costs(axes: Axes, comparison: Comparison) -> None:
    costs = comparison.costs
    bars = axes.barh(
        [STRATEGIES[name] for name in costs], list(costs.values()), color=[_COLOURS[name] for name in costs]
    )
    axes.bar_label(bars, fmt="{:,.2f}", padding=3)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    axes.set(title="The street's cost: energy and battery wear, without standing charge")


def _draw_savings(axes: Axes, comparison: Comparison) -> None:
    factory = _slot_costs(comparison, "self_consumption")
    edges = _edges(axes, comparison.scenario, comparison.scenario.scored)
    for name in ("pooled_rule", "plan_only", "coopgrid", "hindsight"):
        saved = np.cumsum(np.concatenate(([0.0], factory - _slot_costs(comparison, name))))
        axes.plot(edges, saved, color=_COLOURS[name], label=STRATEGIES[name])
    axes.set(title="Saved so far by steering, against factory settings")
    axes.legend(frameon=False)


def _slot_costs(comparison: Comparison, strategy: str) -> Vector:
    scenario, outcome = comparison.scenario, comparison.outcomes[strategy]
    market, street_kw = scenario.market, grid_kw(scenario, outcome)
    costs: Vector = market.slot_hours * street_kw * np.where(street_kw > 0, market.buy, market.sell)
    for home, battery_kw in zip(scenario.homes, outcome.battery_kw, strict=True):
        if battery := home.battery:
            costs += battery.wear_per_kwh * market.slot_hours * np.maximum(battery_kw, 0)
            costs += battery.end_value_per_kwh * drawn_kwh(battery, battery_kw, market.slot_hours)
    return costs


def _draw_detail(power: Axes, stored: Axes, comparison: Comparison) -> None:
    scenario, market = comparison.scenario, comparison.scenario.market
    last = slice(-round(_DETAIL_DAYS * 24 / market.slot_hours), None)
    _edges(stored, scenario, scenario.scored[last])
    edges = _edges(power, scenario, scenario.scored[last])
    net_kw = np.sum([home.net_kw for home in scenario.households()], axis=0)
    power.stairs(net_kw[last], edges, fill=True, color="#e4e4e4", label="load less PV")
    street_kw = grid_kw(scenario, comparison.outcomes["coopgrid"])
    power.stairs(
        street_kw[last], edges, baseline=None, color=_COLOURS["coopgrid"], label="grid, with coopgrid"
    )
    for sign, limit_kw in ((1, market.import_limit_kw), (-1, market.export_limit_kw)):
        if limit_kw is not None and limit_kw <= 1.5 * np.abs(street_kw[last]).max():
            power.axhline(sign * limit_kw, color="#d55e00", linestyle="--", linewidth=1, label="limit")
    power.set(title="The last days: power, above 0 for import", ylabel="kW")
    power.use_sticky_edges = False
    power.margins(y=0.18)
    power.legend(frameon=False, ncols=4, loc="upper left")

    for name in ("self_consumption", "coopgrid", "hindsight"):
        stored_kwh = np.zeros(len(scenario.scored) + 1)
        for home, battery_kw in zip(scenario.homes, comparison.outcomes[name].battery_kw, strict=True):
            if home.battery:
                stored_kwh += home.battery.initial_kwh
                stored_kwh[1:] -= drawn_kwh(home.battery, battery_kw, market.slot_hours).cumsum()
        stored.plot(edges, stored_kwh[-len(edges) :], color=_COLOURS[name], label=STRATEGIES[name])
    stored.set(title="Energy in all batteries, and the buy price (dotted)", ylabel="kWh")
    stored.margins(y=0.25)
    stored.set_ylim(bottom=0)
    stored.legend(frameon=False, ncols=3, loc="upper left")
    prices = stored.twinx()
    prices.stairs(market.buy[last], edges, baseline=None, color="#222222", linestyle=":")
    prices.margins(y=0.25)
    prices.set(ylabel="per kWh")


def _draw_variants(axes: Axes, comparisons: Sequence[Comparison], labels: list[str]) -> None:
    base, *variants = map(Savings, comparisons)
    cents = [base.costs().coopgrid, *(Change(base, variant, None).costs() for variant in variants)]
    rows = np.arange(len(comparisons))
    bars = axes.barh(rows, [each.sum() / 100 for each in cents], 0.6, color=_COLOURS["coopgrid"])
    axes.bar_label(bars, fmt="{:,.2f}", padding=3)
    axes.set_yticks(rows, labels)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.08)
    axes.set(title="The whole cost with coopgrid in each variant; a home that is left out pays as today")


def _edges(axes: Axes, scenario: Scenario, slots: range) -> Vector:
    """The slots' edges in matplotlib's days, with the axis set to show them on the street's clock."""
    edges: Vector = np.arange(slots.start, slots.stop + 1, dtype=np.float64) * (scenario.slot_s / 86400)
    locator = AutoDateLocator(tz=scenario.zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=scenario.zone))  # type: ignore[no-untyped-call]
    axes.set_xlim(edges[0], edges[-1])
    axes.grid(alpha=0.25)
    return edges
