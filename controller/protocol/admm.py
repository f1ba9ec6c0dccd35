"""ADMM: one masked sum a round."""

import numpy as np

from controller.planning.problem import Vector
from controller.protocol.circle import Script
from controller.protocol.search import Search

MAX_ROUNDS = 1000
_RELAXATION = 1.5


def admm(search: Search, near_kw: Vector, all_near_kw: Vector, max_rounds: int) -> Script[None]:
    street, grid, own = search.street, search.grid, search.own
    price = pull = street.price
    share = max(own.charge_kw.max(), own.discharge_kw.max()) / street.power_kw if own else 0.0
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        search.stiffness = min(max(search.stiffness, 1e-3), 1e3)
        rho = 0.4 * search.stiffness * street.price_unit / street.power_kw
        own_kw = own.feasible(own.pulled(near_kw, pull, rho / share)) if own else near_kw
        seen = yield from search.check(own_kw, price)
        middle = (
            grid.bound(price, street.net_kw) + seen.own_cost - grid.hours * float(price @ seen.battery_kw)
        )
        asked = pull + rho * (street.net_kw - 2 * seen.battery_kw + all_near_kw)
        price = grid.clearing_price(asked, rho)
        near_kw = near_kw + _RELAXATION * (own_kw - near_kw)
        all_near_kw = all_near_kw + _RELAXATION * (seen.battery_kw - all_near_kw)
        pull = pull + _RELAXATION * (price - pull)
        if search.rounds % 5 == 0:
            ratio = max(seen.cost - middle, 1e-300) / max(middle - seen.lower, 1e-300)
            search.stiffness *= float(np.clip(ratio**0.25, 0.5, 2))
