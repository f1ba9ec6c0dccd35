"""ADMM, the fast method: one masked sum a round, and no grid node.

Each battery plans at the street's price while pulled, with stiffness ρ, toward its last schedule. From the sum
of those plans every home works out the same next price. A battery's ρ is the street's divided by its part of
the street's battery power, so large and small batteries move in proportion.

ρ differs by slot, which is what keeps the rounds few. Where the price rests on the buy or the sell price, the
grid takes up any change, so batteries should move freely: ρ is low. Where it lies between them, the batteries
must balance the street and the price has to be found: ρ is high. Both adaptations of ρ slow down as the rounds
go by, since ADMM can cycle when ρ keeps changing.
"""

import numpy as np

from controller.core.negotiation.search import Proposal, Search
from controller.core.planning.problem import Vector
from controller.core.protocol.circle import Script

MAX_ROUNDS = 1000
_RHO = 0.5  # price units per power of all batteries
_RELAXATION = 1.35
_CONTRAST = 100.0  # between ρ in a slot that the batteries balance and in one that the grid does
_LEARNING = 0.2  # how much of a slot's character one round decides
_SETTLING_ROUNDS = 30
_MOST_RESCALING_A_ROUND = 1.3
_MOST_RESCALING = 1e3


def admm(search: Search, remembered: Proposal | None, max_rounds: int) -> Script[None]:
    street, grid, own = search.street, search.grid, search.own
    own_part = own.power_kw / street.power_kw if own else 0.0
    # The batteries plan at `offered` and are pulled toward the anchors. All three move a little past each
    # round's result (over-relaxation). The certificate uses `price`, which stays in range.
    price = offered = street.price
    own_anchor_kw = all_anchor_kw = 0 * price
    balanced: Vector = np.full(len(price), 0.5)  # how often, lately, the batteries have balanced each slot
    rho_scale = 1.0
    unit_rho = _RHO * street.price_unit / street.power_kw
    if remembered:
        own_anchor_kw, all_anchor_kw = remembered.own_kw, remembered.all_kw
        balanced = 0.2 + 0.6 * grid.between_steps(price, 1e-6 * street.price_unit)
        rho = unit_rho * _CONTRAST ** (balanced - 0.5)
        price = offered = grid.clearing_price(price + rho * (street.net_kw - all_anchor_kw), rho)
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        rho = rho_scale * unit_rho * _CONTRAST ** (balanced - 0.5)

        # Each battery plans, and one sum adds the plans up.
        answer = own.pulled(own_anchor_kw, offered, rho / own_part) if own else None
        proposal = yield from search.check(answer, price)
        regret_ratio = _regret_ratio(search, proposal, price)

        # The grid answers with the next price.
        imbalance_kw = street.net_kw - 2 * proposal.all_kw + all_anchor_kw
        price = search.planned_grid.clearing_price(offered + rho * imbalance_kw, rho)
        own_anchor_kw = _relaxed(own_anchor_kw, proposal.own_kw)
        all_anchor_kw = _relaxed(all_anchor_kw, proposal.all_kw)
        offered = _relaxed(offered, price)

        # ρ adapts: by slot to who balances it, and overall to who is further from its best answer.
        pace = min(1.0, _SETTLING_ROUNDS / search.rounds)
        balanced += pace * _LEARNING * (grid.between_steps(price, 1e-9 * street.price_unit) - balanced)
        rho_scale *= _within_factor(regret_ratio**0.1, _MOST_RESCALING_A_ROUND) ** pace
        rho_scale = _within_factor(rho_scale, _MOST_RESCALING)


def _regret_ratio(search: Search, proposal: Proposal, price: Vector) -> float:
    """The gap has two parts: the grid's regret at this price, and the batteries'. The first over the second."""
    grid = search.grid
    battery_income = grid.hours * float(price @ proposal.all_kw)
    with_best_grid = grid.bound(price, search.street.net_kw) + proposal.own_costs - battery_income
    return max(proposal.cost - with_best_grid, 1e-100) / max(with_best_grid - proposal.lower, 1e-100)


def _relaxed(old: Vector, new: Vector) -> Vector:
    return old + _RELAXATION * (new - old)


def _within_factor(value: float, factor: float) -> float:
    return min(max(value, 1 / factor), factor)
