"""ADMM, the fast method: one masked sum a round, and no grid node.

Each battery plans at the street's price while pulled, with stiffness ρ, toward its last schedule. From the sum
of those plans every home works out the same next price. A battery's ρ is the street's divided by its part of
the street's battery power, so large and small batteries move in proportion.

ρ differs by slot, which is what keeps the rounds few. Where the price rests on the buy or the sell price, the
grid takes up any change, so batteries should move freely: ρ is low. Where it lies between them, the batteries
must balance the street and the price has to be found: ρ is high. Both adaptations of ρ slow down as the rounds
go by, since ADMM can cycle when ρ keeps changing.
"""

from controller.core.negotiation.search import Checked, Search
from controller.core.planning.problem import Vector
from controller.core.protocol.circle import Script

MAX_ROUNDS = 1000
_RHO = 0.5  # price units per power of all batteries
_RELAXATION = 1.35
_CONTRAST = 100.0  # between ρ in a slot that the batteries balance and in one that the grid does
_LEARNING = 0.2  # how much of a slot's character one round decides
_SETTLING_ROUNDS = 30
_MOST_RESCALING = 1e3


def admm(search: Search, remembered: Checked | None, max_rounds: int) -> Script[None]:
    street, grid, own = search.street, search.grid, search.own
    part = own.power_kw / street.power_kw if own else 0.0
    price = offered = street.price
    near_kw = all_near_kw = 0 * price
    balanced: Vector = near_kw + 0.5  # how often, lately, the batteries have balanced each slot
    scale = 1.0
    unit_rho = _RHO * street.price_unit / street.power_kw
    if remembered:
        near_kw, all_near_kw = remembered.own_kw, remembered.all_kw
        balanced = 0.2 + 0.6 * grid.between_steps(price, 1e-6 * street.price_unit)
        rho = unit_rho * _CONTRAST ** (balanced - 0.5)
        price = offered = grid.clearing_price(price + rho * (street.net_kw - all_near_kw), rho)
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        rho = scale * unit_rho * _CONTRAST ** (balanced - 0.5)
        seen = yield from search.check(own.pulled(near_kw, offered, rho / part) if own else near_kw, price)
        # The gap has two parts: the grid's regret at this price, and the batteries'.
        middle = grid.bound(price, street.net_kw) + seen.own_costs - grid.hours * float(price @ seen.all_kw)
        regrets = max(seen.cost - middle, 1e-100) / max(middle - seen.lower, 1e-100)
        price = search.aim.clearing_price(
            offered + rho * (street.net_kw - 2 * seen.all_kw + all_near_kw), rho
        )
        near_kw = near_kw + _RELAXATION * (seen.own_kw - near_kw)
        all_near_kw = all_near_kw + _RELAXATION * (seen.all_kw - all_near_kw)
        offered = offered + _RELAXATION * (price - offered)
        pace = min(1.0, _SETTLING_ROUNDS / search.rounds)
        balanced += pace * _LEARNING * (grid.between_steps(price, 1e-9 * street.price_unit) - balanced)
        scale *= min(max(regrets**0.1, 1 / 1.3), 1.3) ** pace
        scale = min(max(scale, 1 / _MOST_RESCALING), _MOST_RESCALING)
