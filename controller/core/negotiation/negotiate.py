"""A whole negotiation: the opening sum, one of the two methods, and the bargain.

Under ADMM a home receives masked partial sums, which look random to it, and these totals for the street:

- grid power per slot with nothing steered, in which cars and tanks are just load, and under the plan
- the number of homes that steer, their power and their end values; how many homes remember a plan, and its price
- how many homes have more than a battery or pay charges of their own, and what those charges come to
- each round's steered power per slot, own costs and bound, and how many homes are out of time
- the selfish costs
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from controller.core.negotiation import admm, codes
from controller.core.negotiation.bargain import bargain
from controller.core.negotiation.graph import Graph
from controller.core.negotiation.search import TOLERANCE, Search, open_search
from controller.core.negotiation.sums import masked_sum
from controller.core.negotiation.warm_start import WarmStart
from controller.core.planning.alone import (
    MOST_TURNS,
    cost_alone,
    first_sides,
    market_alone,
    plan_alone,
    sides_of,
)
from controller.core.planning.connection import Connection, sided, two_sided
from controller.core.planning.money import bill_alone, charges, overload_kwh, own_cost
from controller.core.planning.problem import (
    Adjustment,
    Agreement,
    Household,
    Limits,
    Market,
    Method,
    Peak,
    Schedule,
)
from controller.core.planning.unsteered import unsteered
from controller.core.protocol.circle import Circle, Script
from controller.core.protocol.messages import LEVEL

__all__ = ["WarmStart", "find_plan", "negotiate", "never"]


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
    alone_peaks: Sequence[Peak] | None = None,
    level: int = LEVEL,
    quotes: bool = True,
) -> Script[tuple[Agreement, WarmStart]]:
    """One home's part. All homes must give the same `method`, `market`, `links`, `max_rounds` and `level`.

    `links` is CoDES's graph, in seats. Once any home's `hurry()` is true, all stop with the best plan so far.
    `alone_peaks` is what the home would pay alone in place of the street's peaks: by default, above an equal part.
    Unless it `quotes`, its share and discount are against doing nothing, which spares it a plan of its own.
    """
    if market.sharing_fee is not None and not market.sharing_fee.any():
        market = replace(market, sharing_fee=None)
    own_market = market_alone(market, circle.size)
    if alone_peaks is not None:
        own_market = replace(own_market, peaks=tuple(alone_peaks))
    method = "admm" if market.peaks or market.sharing_fee is not None else method
    batteries_only = level < 2 or method == "codes"
    plans_alone = quotes or batteries_only
    alone = plan_alone(own_market, household) if plans_alone else unsteered(household, market.slot_hours)
    selfish_cost = cost_alone(own_market, household, alone)

    offered = household
    if batteries_only:
        # Whatever else the home steers keeps to its own plan, and is load to the street.
        limits = household.limits if alone.steered is None else Limits()
        offered = Household(
            household.net_kw + alone.steered_kw, household.battery, household.pv_kw, limits=limits
        )
    graph = Graph(circle, links) if method == "codes" else None
    search = yield from find_plan(circle, market, offered, memory, graph, max_rounds, hurry, level)

    best = search.best.schedule
    worth = search.worth if search.own else alone.worth
    steered = alone.steered if batteries_only else best.steered
    schedule = Schedule(best.battery_kw, worth, steered, best.fault or alone.fault)
    grid_kw, cost_in_plan = (
        schedule.grid_kw(household),
        own_cost(household.battery, best.battery_kw, market.slot_hours),
    )
    own_charges = charges(market, household, grid_kw) if search.street.whole else None
    averaging_graph = None if search.hurried else graph
    terms = yield from bargain(
        circle, averaging_graph, market, grid_kw, cost_in_plan, selfish_cost, own_charges
    )
    beyond_kwh = overload_kwh(market, terms.grid_kw)
    adjusted = circle.common(lambda: _adjustments(market, search))
    # Adjusted prices can make a plan seem dearer than it is. Its bound comes down by as much.
    seems_dearer = search.best_cost - terms.cost - search.grid.overload * beyond_kwh if adjusted else 0.0
    agreement = Agreement(
        method=method,
        rounds=search.rounds,
        converged=search.certified,
        cost=terms.cost,
        bill=terms.bill,
        discount=terms.discount,
        lower_bound=min(search.lower - max(seems_dearer, 0.0), terms.cost),
        overload_kwh=beyond_kwh,
        price=search.price,
        grid_kw=terms.grid_kw,
        adjusted=adjusted,
        schedule=schedule,
        alone=alone,
        selfish_cost=selfish_cost,
        share=selfish_cost - terms.discount,
        payment=selfish_cost - terms.discount - cost_in_plan,
        consumption_cost=bill_alone(own_market, household, grid_kw),
    )
    return agreement, search.memory


def find_plan(
    circle: Circle,
    market: Market,
    household: Household,
    memory: WarmStart | None,
    graph: Graph | None = None,
    max_rounds: int | None = None,
    hurry: Callable[[], bool] = never,
    level: int = LEVEL,
    tolerance: float = TOLERANCE,
) -> Script[Search]:
    """The plan without the bargain: by CoDES if there is a `graph`, and else by ADMM."""

    def search_in(market: Market, memory: WarmStart | None) -> Script[Search]:
        search = yield from open_search(circle, market, household, memory, hurry, level)
        search.tolerance = tolerance
        yield from _run(search, graph, memory, max_rounds)
        return search

    memory = memory.fitted(len(market.buy)) if memory else None
    if level > 1 and circle.common(lambda: two_sided(market).any()):
        return (yield from _best_of_sides(circle, market, household, memory, search_in))
    return (yield from search_in(market, memory))


def _run(
    search: Search, graph: Graph | None, memory: WarmStart | None, max_rounds: int | None
) -> Script[None]:
    remembered, own, price = None, search.own, search.street.price
    if search.street.warm and not search.done:
        # The last plan gets the first try, so an unchanged street keeps it.
        search.rounds += 1
        own_kw = memory.own_kw + search.idle.schedule.steered_kw if memory else search.best.kw
        remembered = yield from search.check(own.nearest(own_kw, price) if own else None, price)
    if search.done:
        return
    if graph:
        yield from codes.codes(search, graph, remembered, _at_least_one(max_rounds, codes.MAX_ROUNDS))
    else:
        yield from admm.admm(search, remembered, _at_least_one(max_rounds, admm.MAX_ROUNDS))


def _best_of_sides(
    circle: Circle,
    market: Market,
    household: Household,
    memory: WarmStart | None,
    search_in: Callable[[Market, WarmStart | None], Script[Search]],
) -> Script[Search]:
    """Where selling pays more than buying: plan on a guess of each slot's side, and turn the slots guessed wrongly."""
    turned, rounds = two_sided(market), 0
    market = replace(market, overload_per_kwh=Connection(market).overload)
    idle_kw = unsteered(household, market.slot_hours).grid_kw(household)
    found: list[Search] = []
    for exporting in first_sides(turned, (yield from masked_sum(circle, [], power_kw=idle_kw)).power_kw):
        for _ in range(MOST_TURNS):
            search = yield from search_in(sided(market, exporting), memory)
            found.append(search)
            rounds, memory = rounds + search.rounds, search.memory
            before, exporting = exporting, sides_of(turned, search.grid_kw, exporting)
            if search.hurried or (before == exporting).all():
                break
        if search.hurried:
            break
    best = min(found, key=lambda search: search.best_cost)
    best.rounds, best.hurried = rounds, found[-1].hurried
    return best


def _adjustments(market: Market, search: Search) -> tuple[Adjustment, ...]:
    applies: dict[Adjustment, bool] = {
        "selling above buying": bool(two_sided(market).any()),
        "negative prices": bool(search.lowest_price.min() < 0),
    }
    return tuple(name for name, is_so in applies.items() if is_so and search.street.batteries)


def _at_least_one(rounds: int | None, default: int) -> int:
    return default if rounds is None else max(rounds, 1)
