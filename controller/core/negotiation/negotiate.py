"""A whole negotiation: the opening sum, one of the two methods, and the bargain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from controller.core.negotiation import admm, codes
from controller.core.negotiation.bargain import bargain
from controller.core.negotiation.graph import Graph
from controller.core.negotiation.search import open_search
from controller.core.negotiation.warm_start import WarmStart
from controller.core.planning.alone import plan_alone
from controller.core.planning.money import bill, overload_kwh, own_cost
from controller.core.planning.problem import Agreement, Household, Market, Method, Schedule
from controller.core.protocol.circle import Circle, Script

__all__ = ["WarmStart", "negotiate", "never"]


def never() -> bool:
    return False


def negotiate(
    circle: Circle,
    method: Method,
    market: Market,
    household: Household,
    *,
    memory: WarmStart | None = None,
    links: Sequence[tuple[int, int]] = (),
    max_rounds: int | None = None,
    hurry: Callable[[], bool] = never,
) -> Script[tuple[Agreement, WarmStart]]:
    """One home's part. All homes must give the same `method`, `market`, `links` and `max_rounds`.

    `links` is CoDES's graph, in seats. Once any home's `hurry()` is true, all stop with the best plan so far.
    """
    memory = memory.fitted(len(market.buy)) if memory else None
    search = yield from open_search(circle, market, household, memory, hurry)
    remembered = None
    if search.street.warm and not search.done:
        # The last plan gets the first try, so an unchanged street keeps it.
        search.rounds += 1
        own_kw = memory.battery_kw if memory and search.own else search.battery_kw
        remembered = yield from search.check(own_kw, search.street.price)
    graph = Graph(circle, links) if method == "codes" else None
    if not search.done:
        if graph:
            yield from codes.codes(search, graph, remembered, _at_least_one(max_rounds, codes.MAX_ROUNDS))
        else:
            yield from admm.admm(search, remembered, _at_least_one(max_rounds, admm.MAX_ROUNDS))

    # The street's limit is not any one home's, so the selfish cost knows nothing of it.
    alone = plan_alone(replace(market, import_limit_kw=None, export_limit_kw=None), household)
    battery, hours = household.battery, market.slot_hours
    selfish_cost = bill(market, household.net_kw - alone.battery_kw)
    selfish_cost += own_cost(battery, alone.battery_kw, hours)
    cost_in_plan = own_cost(battery, search.battery_kw, hours)
    grid_kw = household.net_kw - search.battery_kw
    averaging_graph = None if search.hurried else graph
    terms = yield from bargain(circle, averaging_graph, market, grid_kw, cost_in_plan, selfish_cost)
    agreement = Agreement(
        method=method,
        rounds=search.rounds,
        converged=search.certified,
        cost=terms.cost,
        bill=terms.bill,
        discount=terms.discount,
        lower_bound=search.lower,
        overload_kwh=overload_kwh(market, terms.grid_kw),
        price=search.price,
        grid_kw=terms.grid_kw,
        schedule=Schedule(search.battery_kw, search.worth if search.own else alone.worth),
        alone=alone,
        selfish_cost=selfish_cost,
        share=selfish_cost - terms.discount,
        payment=selfish_cost - terms.discount - cost_in_plan,
        consumption_cost=bill(market, grid_kw),
    )
    return agreement, WarmStart(search.battery_kw, search.price)


def _at_least_one(rounds: int | None, default: int) -> int:
    return default if rounds is None else max(rounds, 1)
