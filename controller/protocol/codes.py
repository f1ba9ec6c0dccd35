"""CoDES."""

import numpy as np

from controller.planning.money import stored_kwh
from controller.planning.problem import Vector
from controller.planning.storage import bounds_kwh
from controller.protocol.circle import Script
from controller.protocol.graph import Graph
from controller.protocol.search import Search
from controller.protocol.tally import tally

MAX_ROUNDS = 50_000


def codes(search: Search, graph: Graph, net_kw: Vector, own_kw: Vector, max_rounds: int) -> Script[None]:
    street, grid, own = search.street, search.grid, search.own
    u = street.price_unit
    slots = len(net_kw)
    host = len(graph.nodes) == 2
    state = np.zeros((len(graph.nodes), 2 * slots))
    state[:, :slots] = street.price
    state[0, slots:] = net_kw - own_kw
    mu1 = mu2 = bought = sold = np.zeros(slots)
    rho = 0.33 * u
    reach = float(np.abs([grid.lowest, grid.highest]).max()) or 1.0
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        mixed = yield from graph.mix(state)
        seen = state[:, :slots] + rho * state[:, slots:]
        mixed[:, :slots] += 0.02 * u * state[:, slots:]
        if own:
            b = own.battery
            low, high = bounds_kwh(b)
            stored = stored_kwh(b, own_kw, grid.hours)
            full, empty = stored - high, low - stored
            push = np.maximum(mu2 + rho * empty, 0) - np.maximum(mu1 + rho * full, 0)
            worth = b.end_value_per_kwh + grid.hours * push[::-1].cumsum()[::-1]
            new = np.clip(
                own_kw + 0.05 / u * (seen[0] - worth / b.discharge_efficiency - own.wear), 0, own.discharge_kw
            )
            new += np.clip(own_kw + 0.05 / u * (seen[0] - worth * b.charge_efficiency), -own.charge_kw, 0)
            mu1, mu2 = np.maximum(mu1 + 0.06 * u * full, 0), np.maximum(mu2 + 0.06 * u * empty, 0)
            mixed[0, slots:] -= new - own_kw
            own_kw = new
        if host:
            before = bought - sold
            bought = np.maximum(bought - 0.67 / u * (grid.buy - seen[1]), 0)
            sold = np.maximum(sold - 0.67 / u * (seen[1] - grid.sell), 0)
            mixed[1, slots:] -= bought - sold - before
        state = mixed
        if search.rounds % 50 == 0 or search.rounds == max_rounds:
            told = yield from tally(search.circle, [], grid.within_range(seen[-1]) * host, reach)
            yield from search.check(own.feasible(own_kw) if own else own_kw, grid.within_range(told.vector))
