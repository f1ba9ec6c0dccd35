"""A whole negotiation: the opening sum, one of the two methods, and the bargain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from controller.planning.alone import plan_alone
from controller.planning.money import bill, overload_kwh, own_cost
from controller.planning.problem import Agreement, Household, Market, Method, Schedule
from controller.protocol import admm, codes
from controller.protocol.circle import Circle, Script
from controller.protocol.graph import Graph
from controller.protocol.memory import Memory, fitted
from controller.protocol.search import open_search
from controller.protocol.tally import tally

__all__ = ["Memory", "negotiate", "never"]

_AVERAGING_PRECISION = 1e-12
_MOST_AVERAGING_ROUNDS = 3000


def never() -> bool:
    return False


def negotiate(
    circle: Circle,
    method: Method,
    market: Market,
    household: Household,
    *,
    memory: Memory | None = None,
    links: Sequence[tuple[int, int]] = (),
    max_rounds: int | None = None,
    hurry: Callable[[], bool] = never,
) -> Script[tuple[Agreement, Memory]]:
    """One home's part. All homes must give the same `method`, `market`, `links` and `max_rounds`.

    `links` is CoDES's graph, in seats. Once any home's `hurry()` is true, all stop with the best plan so far.
    """
    search = yield from open_search(circle, market, household, memory, hurry)
    own_kw = all_kw = np.zeros(len(market.buy))
    if search.street.warm and not search.done:
        if memory and search.own:
            own_kw = search.own.feasible(fitted(memory.battery_kw, own_kw))
        search.rounds += 1
        all_kw = (yield from search.check(own_kw, search.street.price)).battery_kw
    graph = Graph(circle, links) if method == "codes" else None
    if graph:
        yield from codes.codes(
            search, graph, household.net_kw, own_kw, max(max_rounds or codes.MAX_ROUNDS, 1)
        )
    else:
        yield from admm.admm(search, own_kw, all_kw, max(max_rounds or admm.MAX_ROUNDS, 1))

    # The street's limit is not any one home's, so the selfish cost knows nothing of it.
    alone = plan_alone(replace(market, import_limit_kw=None, export_limit_kw=None), household)
    battery, hours = household.battery, market.slot_hours
    selfish_cost = bill(market, household.net_kw - alone.battery_kw) + own_cost(
        battery, alone.battery_kw, hours
    )
    own = own_cost(battery, search.battery_kw, hours)
    street_bill = bill(market, search.grid_kw)
    all_own, discount = yield from _bargain(
        circle, None if search.hurried else graph, selfish_cost, own, street_bill
    )
    agreement = Agreement(
        method=method,
        rounds=search.rounds,
        converged=search.certified,
        cost=street_bill + all_own,
        bill=street_bill,
        discount=discount,
        lower_bound=search.lower,
        overload_kwh=overload_kwh(market, search.grid_kw),
        price=search.price,
        grid_kw=search.grid_kw,
        schedule=Schedule(search.battery_kw, search.worth if search.own else alone.worth),
        alone=alone,
        selfish_cost=selfish_cost,
        share=selfish_cost - discount,
        payment=selfish_cost - discount - own,
        consumption_cost=bill(market, household.net_kw - search.battery_kw),
    )
    return agreement, Memory(search.battery_kw, search.price, search.stiffness)


def _bargain(
    circle: Circle, graph: Graph | None, selfish_cost: float, own: float, street_bill: float
) -> Script[tuple[float, float]]:
    """The sum of all own costs, and the discount of equation (15)."""
    rounds = graph.rounds_to_agree(_AVERAGING_PRECISION) if graph else None
    if graph is None or rounds is None or rounds > _MOST_AVERAGING_ROUNDS:
        all_own, all_selfish = (yield from tally(circle, [own, selfish_cost])).scalars
        return all_own, (all_selfish - all_own - street_bill) / circle.size
    (all_own,) = (yield from tally(circle, [own])).scalars
    values = np.array([[selfish_cost - own], [-street_bill]][: len(graph.nodes)])
    for _ in range(rounds):
        values = yield from graph.mix(values)  # (25)
    return all_own, float(values[0, 0]) * (circle.size + 1) / circle.size  # (27)
