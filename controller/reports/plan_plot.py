"""Draws a plan as the paper's figures 2 to 4 do: inputs, schedules, grid power and costs.

A small street gets a line for each home. A larger one gets the mean and the spread of its homes.
"""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from controller.config.case import Case
from controller.core.planning.alone import market_alone, plan_alone
from controller.core.planning.problem import Vector
from controller.reports.plan_table import headline
from controller.reports.plot_labels import labels_and_fonts
from controller.simulation.plan import Result

_MOST_NAMED = 10
_STEERED = {"car_kw": "Cars", "tank_kw": "Hot water", "curtailed_kw": "Curtailed PV"}
_TOGETHER, _ALONE, _OTHER = "#222222", "#b0b0b0", "#e0b040"


def plot_plan(result: Result, case: Case, path: Path) -> None:
    """The file's ending chooses the format; PNG without one."""
    named = len(case.homes) <= _MOST_NAMED
    labels, families = labels_and_fonts([home.name for home in case.homes] if named else [])
    with rc_context({"font.family": families, "font.size": 9, "text.parse_math": False}):
        rows = 3 + any(any(home[key]) for home in result["homes"] for key in _STEERED)
        figure = Figure(figsize=(15, 10 * rows / 3), dpi=110, layout="constrained")
        figure.suptitle(f"{headline(result)}. Cost {result['cost']:,.2f}", fontsize=13)
        panels = figure.subplots(rows, 3)
        _draw_day(list(panels[:-1].flat), result, case, named)
        _draw_totals(panels[-1, 0], result)
        panels[-1, 1].remove()
        panels[-1, 2].remove()
        _draw_costs(figure.add_subplot(panels[-1, 0].get_gridspec()[-1, 1:]), result, labels)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", alpha=0.25)
            axes.set_axisbelow(True)
        if named:
            lines = [Line2D([], [], color=f"C{i}") for i in range(len(labels))]
            figure.legend(lines, labels, loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(path, format=path.suffix[1:].lower() or "png")


def _draw_day(panels: list[Axes], result: Result, case: Case, named: bool) -> None:
    load, pv, prices, batteries, grid, alone, *steered = panels
    market, homes = case.market(), case.homes
    hours = np.arange(len(case.buy) + 1) * market.slot_hours
    own_market = market_alone(market, len(homes))
    alone_kw = [plan_alone(own_market, h).grid_kw(h) for h in (home.household() for home in homes)]

    def line(
        axes: Axes, values: Vector | list[float], color: str, label: str = "", width: float = 1.4
    ) -> None:
        axes.stairs(values, hours, baseline=None, color=color, label=label, linewidth=width)

    def each_home(axes: Axes, title: str, rows: list[list[float] | None]) -> None:
        axes.set(title=title, ylabel="kW")
        present = {i: row for i, row in enumerate(rows) if row is not None}
        if not present:
            axes.text(0.5, 0.5, "none", ha="center", transform=axes.transAxes)
        elif named:
            for i, row in present.items():
                line(axes, row, f"C{i}")
        else:
            table = np.array(list(present.values()))
            low, high = np.percentile(table, [10, 90], axis=0)
            axes.stairs(high, hours, baseline=low, fill=True, alpha=0.3, label="middle 80 %")
            line(axes, table.mean(axis=0), "C0", f"mean of {len(table):,} homes")
            axes.use_sticky_edges = False
            axes.legend()

    each_home(load, "Load", [home.load_kw for home in homes])
    each_home(pv, "PV", [home.pv_kw for home in homes])
    each_home(
        batteries,
        "Batteries (discharge > 0)",
        [
            planned["battery_kw"] if home.battery else None
            for home, planned in zip(homes, result["homes"], strict=True)
        ],
    )
    for axes, (key, title) in zip(steered, _STEERED.items(), strict=False):
        each_home(axes, title, [home[key] if any(home[key]) else None for home in result["homes"]])
    each_home(alone, "Each home's grid power if alone (import > 0)", [row.tolist() for row in alone_kw])
    line(prices, market.buy, _ALONE, "buy", 3)
    line(prices, market.sell, _OTHER, "sell", 3)
    line(prices, result["price"], _TOGETHER, "agreed", 1)
    prices.set(title="Prices", ylabel="per kWh")
    if case.peak_per_kw:  # Its price lies far above the rest in a few slots.
        prices.set_yscale("symlog", linthresh=2 * float(np.abs(market.buy).max()) or 1.0)
    prices.legend()
    line(grid, np.sum(alone_kw, axis=0), _ALONE, "each alone", 3)
    line(grid, result["grid_kw"], _TOGETHER, "together")
    if "metered_grid_kw" in result:
        grid.plot(
            hours[1:] - market.slot_hours / 2, result["metered_grid_kw"], ".", color="C3", label="metered"
        )
    for sign, limit_kw, label in ((1, case.import_limit_kw, "import"), (-1, case.export_limit_kw, "export")):
        # A limit far from the plan would only flatten the curves.
        if limit_kw is not None and limit_kw <= 2 * np.abs(result["grid_kw"]).max():
            grid.axhline(
                sign * limit_kw, color="C3", linestyle="--" if sign > 0 else ":", label=f"{label} limit"
            )
    grid.set(title="The street's grid power (import > 0)", ylabel="kW")
    grid.legend()
    for axes in panels:
        axes.set(
            xlim=(0, hours[-1]), xlabel=f"hours from {case.start:%Y-%m-%d %H:%M}" if case.start else "hours"
        )
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.2, 2, 3, 6, 10]))


def _draw_totals(axes: Axes, result: Result) -> None:
    totals = [sum(home["selfish_cost"] for home in result["homes"]), result["cost"]]
    axes.bar_label(
        axes.bar(["each alone", "together"], totals, 0.5, color=[_ALONE, _TOGETHER]), fmt="{:,.2f}"
    )
    axes.axhline(0, color=_TOGETHER, linewidth=0.6)
    axes.set(title="The street's cost")
    axes.margins(y=0.12)


def _draw_costs(axes: Axes, result: Result, labels: list[str]) -> None:
    homes = result["homes"] if labels else sorted(result["homes"], key=lambda home: home["selfish_cost"])
    places = np.arange(1, len(homes) + 1)
    kinds = (
        ("selfish_cost", "selfish", _ALONE),
        ("share", "allocated", _TOGETHER),
        ("consumption_cost", "consumption", _OTHER),
    )
    for shift, (key, label, color) in enumerate(kinds, start=-1):
        costs = [home[key] for home in homes]
        if labels:
            axes.bar(places + 0.26 * shift, costs, 0.26, color=color, label=label)
        else:
            axes.plot(places, costs, ".", color=color, label=label, markersize=7 if len(homes) <= 100 else 3)
    if labels:
        axes.set_xticks(places, labels, rotation=15 if len(labels) > 6 else 0)
    else:
        axes.set(xlabel="homes, in order of selfish cost")
    axes.axhline(0, color=_TOGETHER, linewidth=0.6)
    axes.set(title=f"Each home's cost (discount {result['discount']:,.3f})")
    axes.legend()
