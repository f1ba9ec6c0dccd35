"""The Nash bargain: every home gets the same discount on what it would have paid alone, equation (15).

Under CoDES the averaging runs until differences have shrunk to 10⁻¹² of their size. Where that would take over
3,000 rounds (a ring of more than 36 homes), or time has run out, it uses one masked sum, as ADMM does.
"""

from typing import NamedTuple

import numpy as np

from controller.core.negotiation.graph import Graph
from controller.core.negotiation.sums import masked_sum
from controller.core.planning.money import bill
from controller.core.planning.problem import Market, Vector
from controller.core.protocol.circle import Circle, Script

_AVERAGING_PRECISION = 1e-12
_MOST_AVERAGING_ROUNDS = 3000  # a ring of 36 homes


class Bargain(NamedTuple):
    """The street's totals under the plan, and each home's discount."""

    grid_kw: Vector
    bill: float
    cost: float
    discount: float


def bargain(
    circle: Circle,
    graph: Graph | None,
    market: Market,
    grid_kw: Vector,
    own_cost: float,
    selfish_cost: float,
    charges: float | None = None,
) -> Script[Bargain]:
    """From this home's grid power and costs under the plan to the street's, in true money.

    With a graph, the discount comes from the paper's averaging consensus, unless that would take too long.
    Otherwise the whole bargain is one masked sum. `charges` is the part of the bill that follows from this home's
    own power; all homes give one, or none does.
    """
    rounds = graph.rounds_to_agree(_AVERAGING_PRECISION) if graph else None
    averaging = rounds is not None and rounds <= _MOST_AVERAGING_ROUNDS
    scalars = [own_cost] if averaging else [own_cost, selfish_cost]
    totals = yield from masked_sum(
        circle, scalars if charges is None else [*scalars, charges], power_kw=grid_kw
    )
    street_bill = circle.common(lambda: bill(market, totals.power_kw)) + (
        0.0 if charges is None else totals.scalars[-1]
    )
    cost = street_bill + totals.scalars[0]
    if graph and rounds and averaging:
        # The paper's x(0): one row for this home, and one for the grid if this home hosts it.
        home_start, grid_start = [selfish_cost - own_cost], [-street_bill]
        values = np.array([home_start, grid_start] if graph.hosts_grid else [home_start])
        for _ in range(rounds):
            values = yield from graph.mix(values)  # (25)
        saving = float(values[0, 0]) * (circle.size + 1)  # (26), (27)
    else:
        saving = totals.scalars[1] - cost
    return Bargain(totals.power_kw, street_bill, cost, saving / circle.size)
