"""ADMM, the fast method: one masked sum a round, and no grid node.

Each battery plans at the street's price while pulled, with stiffness ρ, toward its last schedule. From the sum
of those plans every home works out the same next price. A battery's ρ is the street's divided by its part of
the street's battery power, so large and small batteries move in proportion.

ρ differs by slot, which is what keeps the rounds few. Where the price rests on the buy or the sell price, the
grid takes up any change, so batteries should move freely: ρ is low. Where it lies between them, the batteries
must balance the street and the price has to be found: ρ is high. Both adaptations of ρ slow down as the rounds
go by, since ADMM can cycle when ρ keeps changing.

A high ρ is up to 100 times a low one. Its overall level follows whichever side, grid or batteries, is further
from its best answer.
"""

from functools import partial
from typing import NamedTuple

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


class _Round(NamedTuple):
    """What all homes hold alike before a round.

    They plan at `offered` and are pulled toward their anchors. Both move a little past each round's result
    (over-relaxation). The certificate uses `price`, which stays in range.
    """

    price: Vector
    offered: Vector
    all_anchor_kw: Vector
    balanced: Vector
    """How often, lately, the batteries have balanced each slot."""
    rho_scale: float
    rho: Vector


def admm(search: Search, remembered: Proposal | None, max_rounds: int) -> Script[None]:
    own, common = search.own, search.circle.common
    own_anchor_kw = remembered.own_kw if remembered else search.idle.kw
    now = common(partial(_first_round, search, remembered))
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        # Each home plans, and one sum adds the plans up.
        answer = None
        if own:
            answer = own.pulled(own_anchor_kw, now.offered, now.rho / (own.power_kw / search.street.power_kw))
        proposal = yield from search.check(answer, now.price)
        if not search.done:
            own_anchor_kw = _relaxed(own_anchor_kw, proposal.own_kw) if own else own_anchor_kw
            now = common(partial(_next_round, search, now, proposal))


def _first_round(search: Search, remembered: Proposal | None) -> _Round:
    street, grid = search.street, search.grid
    if remembered is None:
        balanced = np.full(len(street.price), 0.5)
        return _Round(street.price, street.price, 0 * balanced, balanced, 1.0, _rho(search, 1.0, balanced))
    balanced = 0.2 + 0.6 * grid.between_steps(street.price, 1e-6 * street.price_unit)
    rho = _rho(search, 1.0, balanced)
    price = grid.clearing_price(street.price + rho * (street.net_kw - remembered.all_kw), rho)
    return _Round(price, price, remembered.all_kw, balanced, 1.0, rho)


def _next_round(search: Search, last: _Round, proposal: Proposal) -> _Round:
    # The grid answers with the next price.
    street = search.street
    imbalance_kw = street.net_kw - 2 * proposal.all_kw + last.all_anchor_kw
    price = search.planned_grid.clearing_price(last.offered + last.rho * imbalance_kw, last.rho)

    # ρ adapts: by slot to who balances it, and overall to who is further from its best answer.
    pace = min(1.0, _SETTLING_ROUNDS / search.rounds)
    between = search.grid.between_steps(price, 1e-9 * street.price_unit)
    balanced = last.balanced + pace * _LEARNING * (between - last.balanced)
    rescaling = _within_factor(_regret_ratio(search, proposal, last.price) ** 0.1, _MOST_RESCALING_A_ROUND)
    rho_scale = _within_factor(last.rho_scale * rescaling**pace, _MOST_RESCALING)
    anchor_kw = _relaxed(last.all_anchor_kw, proposal.all_kw)
    return _Round(
        price,
        _relaxed(last.offered, price),
        anchor_kw,
        balanced,
        rho_scale,
        _rho(search, rho_scale, balanced),
    )


def _rho(search: Search, scale: float, balanced: Vector) -> Vector:
    return scale * (_RHO * search.street.price_unit / search.street.power_kw) * _CONTRAST ** (balanced - 0.5)


def _regret_ratio(search: Search, proposal: Proposal, price: Vector) -> float:
    """The gap has two parts: the grid's regret at this price, and the batteries'. The first over the second."""
    battery_income = search.grid.hours * float(price @ proposal.all_kw)
    with_best_grid = proposal.grid_bound + proposal.own_costs - battery_income
    return max(proposal.cost - with_best_grid, 1e-100) / max(with_best_grid - proposal.lower, 1e-100)


def _relaxed(old: Vector, new: Vector) -> Vector:
    return old + _RELAXATION * (new - old)


def _within_factor(value: float, factor: float) -> float:
    return min(max(value, 1 / factor), factor)
