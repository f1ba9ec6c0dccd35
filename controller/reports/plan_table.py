"""A plan's costs, for a person."""

import unicodedata

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller.simulation.plan import Result

_COLUMNS = {
    "selfish_cost": "Selfish cost",
    "share": "Allocated share",
    "payment": "Payment",
    "consumption_cost": "Consumption cost",
}
_METHODS = {"admm": "ADMM", "codes": "CoDES"}
_ADJUSTMENTS = {
    "selling above buying": "Where selling pays more than buying, it is proved best only with each slot at the "
    "price of the side, import or export, that this plan is on. A plan with other sides may be cheaper.",
    "negative prices": "At negative prices, it is proved best only for a wear so high that wasting energy in a "
    "battery does not pay.",
}
_DIRECTION_OVERRIDES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(name: str) -> str:
    """Without the characters that would steer a terminal or turn the rest of the line round."""
    return "".join(
        " "
        if unicodedata.category(c) in ("Cc", "Zl", "Zp")
        or unicodedata.bidirectional(c) in _DIRECTION_OVERRIDES
        else c
        for c in name
    )


def headline(result: Result) -> str:
    rounds = (
        f"{result['rounds']:,} round{'' if result['rounds'] == 1 else 's'} of {_METHODS[result['method']]}"
    )
    if not result["converged"]:
        return f"Not certified: the best plan after {rounds}"
    if not result["rounds"]:
        return "No battery can move, so there was nothing to negotiate"
    return f"Certified{' for adjusted prices' if result['adjusted_for'] else ''} after {rounds}"


def print_plan(result: Result, console: Console | None = None) -> None:
    console = console or Console()
    homes = result["homes"]
    digits = 2 if max(abs(home[key]) for home in homes for key in _COLUMNS) >= 100 else 3

    def money(amount: float) -> str:
        return f"{round(amount, digits) + 0.0:,.{digits}f}"

    table = Table(box=box.SIMPLE, show_footer=True, pad_edge=False)
    table.add_column("Home", "Street", overflow="fold")
    for key, title in _COLUMNS.items():
        table.add_column(title, money(sum(home[key] for home in homes)), justify="right", overflow="fold")
    for home in homes:
        table.add_row(Text(printable(home["name"])), *(money(home[key]) for key in _COLUMNS))
    console.print(table)
    discount = money(abs(result["discount"]))
    lines = [
        f"{headline(result)}.",
        f"Cost {money(result['cost'])}, of which the bill is {money(result['bill'])}.",
        f"Each home's share is {discount} {'above' if result['discount'] < 0 else 'below'} its selfish cost.",
    ]
    if result["overload_kwh"] >= 0.0005:
        lines.append(f"The plan passes the connection limit by {result['overload_kwh']:,.3f} kWh.")
    lines += [_ADJUSTMENTS[name] for name in result["adjusted_for"]]
    for home in homes:
        for key, device in (("car_short_kwh", "car"), ("tank_short_kwh", "tank")):
            if home[key] >= 0.0005:
                whose = f"The {device} of {printable(home['name'])}"
                lines.append(f"{whose} gets all that fits, which is {home[key]:,.3f} kWh too little.")
    console.print(Text("\n".join(lines)))
