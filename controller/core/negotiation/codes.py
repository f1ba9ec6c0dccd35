"""CoDES, the method of An, Duan, Zhang, Chow and Duel-Hallen. Numbers in brackets are their equations.

Every node keeps its own estimates of the price and of the street's imbalance, takes one gradient step a round,
and mixes its estimates with its neighbours'. What must stay true: the nodes' estimates of the imbalance add up
to the real one. So no round's message may be skipped, and every change of a node's power enters its estimate.

Where this departs from the print, and why:

- Multipliers climb, where (11) prints a descent. The dual is maximised.
- They move on the signed violation, not on its positive part (8), (9). Otherwise they could never fall.
- Steps are projected onto the power limits, and schedules are trimmed to the energy bounds before use. A gradient
  step respects neither.
- Step sizes are ours, scaled by price level, battery power and horizon. A battery that overshoots shortens its
  own. The paper gives none.
- Buying and selling are one variable. The same step then handles the limits.
- The grid node starts at the street's net load, from a masked sum, and all imbalance estimates at zero. No home
  has to show its load to its neighbours.
- Rounds run in lock-step, and a lost message is sent again. (13) and (25) hold only while the nodes' values keep
  their sum.
- It stops on the certificate, which uses masked sums. The paper compares with a central solve, which a street
  does not have.

The convener hosts the grid node, and the ring has Metropolis weights. With a graph in the street file, the grid
node hangs off the convener; a graph that falls into pieces is replaced by the ring. The certificate is checked
every 50 rounds.
"""

from typing import NamedTuple

import numpy as np

from controller.core.negotiation.graph import Graph
from controller.core.negotiation.search import Proposal, Search
from controller.core.negotiation.sums import masked_sum
from controller.core.planning.connection import Connection
from controller.core.planning.limits import bounds_kwh
from controller.core.planning.money import stored_kwh
from controller.core.planning.problem import Vector
from controller.core.planning.response import BatteryResponder
from controller.core.protocol.circle import Script

MAX_ROUNDS = 50_000
_CHECK_EVERY = 50
_HOME, _GRID = 0, 1  # rows of the estimates; only the convener has the second


class _StepSizes(NamedTuple):
    """The paper's ρ and ξ, which it gives no values for."""

    rho: float
    price: float
    grid: float
    battery: float
    bounds: float
    bounds_rho: float


def _step_sizes(search: Search) -> _StepSizes:
    """In units of the street's prices and powers, so that neither currency nor size matters."""
    street = search.street
    mean_kw = street.power_kw / street.batteries
    own_kw = search.own.power_kw if search.own else mean_kw
    slope, own_slope = street.price_unit / mean_kw, street.price_unit / own_kw
    # A bound's push reaches every earlier slot, so a longer horizon needs a gentler one.
    days = len(street.net_kw) * search.grid.hours / 24
    past_two_days = max(days / 2, 1)
    return _StepSizes(
        rho=3.5 * slope,
        price=0.22 * slope,
        grid=0.2 / slope,
        battery=0.016 / max(own_slope, slope / 4),
        bounds=0.5 * own_slope / days**0.3 / past_two_days**1.7,
        bounds_rho=1.2 * own_slope / days**1.5 / past_two_days**0.5,
    )


class _BatteryNode:
    """One battery's primal variable and the multipliers of its energy bounds, (8) to (11)."""

    def __init__(self, own: BatteryResponder, steps: _StepSizes, battery_kw: Vector, price: Vector) -> None:
        self.battery_kw = battery_kw
        self._own = own
        self._stride = steps.battery
        self._moved_kw = 0 * battery_kw
        self._steps = steps
        self._low_kwh, self._high_kwh = bounds_kwh(own.battery)
        # The multipliers start from the jumps of μ at the starting price.
        jumps = np.diff(own.at_price(price)[1], append=own.battery.end_value_per_kwh) / own.hours
        self._full_multiplier, self._empty_multiplier = np.maximum(jumps, 0), np.maximum(-jumps, 0)

    def step(self, price: Vector) -> Vector:
        """Returns how much more power it gives."""
        own, battery, steps, before_kw = self._own, self._own.battery, self._steps, self.battery_kw
        stored = stored_kwh(battery, before_kw, own.hours)
        over_kwh, under_kwh = stored - self._high_kwh, self._low_kwh - stored  # (8), (9)

        # The gradient of (6): a kWh stored in one slot counts toward the bounds of every later one.
        push = np.maximum(self._empty_multiplier + steps.bounds_rho * under_kwh, 0)
        push -= np.maximum(self._full_multiplier + steps.bounds_rho * over_kwh, 0)
        worth = battery.end_value_per_kwh + own.hours * push[::-1].cumsum()[::-1]

        # (10), once for discharging and once for charging, since losses and wear make them differ.
        out_kw = before_kw + self._stride * (price - worth / battery.discharge_efficiency - own.wear)
        in_kw = before_kw + self._stride * (price - worth * battery.charge_efficiency)
        self.battery_kw = np.minimum(np.maximum(out_kw, 0), own.discharge_kw)
        self.battery_kw += np.maximum(np.minimum(in_kw, 0), -own.charge_kw)

        self._full_multiplier = np.maximum(self._full_multiplier + steps.bounds * over_kwh, 0)  # (11)
        self._empty_multiplier = np.maximum(self._empty_multiplier + steps.bounds * under_kwh, 0)
        moved_kw: Vector = self.battery_kw - before_kw
        self._adapt_stride(moved_kw)
        return moved_kw

    def _adapt_stride(self, moved_kw: Vector) -> None:
        """Resting on a bound for many slots makes the full step overshoot, back and forth for ever."""
        turned_back = moved_kw @ self._moved_kw < 0
        if turned_back:
            self._stride = max(0.95 * self._stride, self._steps.battery / 100)
        else:
            self._stride = min(1.005 * self._stride, self._steps.battery)
        self._moved_kw = moved_kw


class _GridNode:
    """The grid's primal variable. Buying and selling are one, which comes to rest at zero and at the limits."""

    def __init__(self, stride: float, grid_kw: Vector) -> None:
        self.marginal_price = np.zeros(len(grid_kw))
        self._stride = stride
        self._grid_kw = grid_kw

    def step(self, grid: Connection, price: Vector) -> Vector:
        """(10). Returns how much more power it gives."""
        self.marginal_price = grid.clearing_price(price + self._grid_kw / self._stride, 1 / self._stride)
        moved_kw = self._stride * (price - self.marginal_price)
        self._grid_kw = self._grid_kw + moved_kw
        return moved_kw


def codes(search: Search, graph: Graph, remembered: Proposal | None, max_rounds: int) -> Script[None]:
    street, grid, steps = search.street, search.grid, _step_sizes(search)
    slots = len(street.net_kw)
    own_kw = remembered.own_kw if remembered else np.zeros(slots)
    own = search.own
    assert own is None or isinstance(own, BatteryResponder)
    battery = _BatteryNode(own, steps, own_kw, street.price) if own else None
    # The grid starts by supplying exactly what is missing, so every estimate of the imbalance starts at zero.
    grid_kw = street.net_kw - remembered.all_kw if remembered else street.net_kw
    grid_node = _GridNode(steps.grid, grid_kw) if graph.hosts_grid else None
    # The sum rounds the price. Past a limit far out of reach, that trifle would be multiplied by the limit.
    highest = np.where(street.net_kw + street.power_kw < grid.import_kw, grid.buy, grid.highest)
    lowest = np.where(street.net_kw - street.power_kw > -grid.export_kw, grid.sell, grid.lowest)
    # Each row holds a node's price for every slot, and then its imbalance (7) for every slot.
    estimates = np.tile(np.concatenate([street.price, np.zeros(slots)]), (len(graph.nodes), 1))
    while not search.done and search.rounds < max_rounds:
        search.rounds += 1
        price, imbalance_kw = estimates[:, :slots], estimates[:, slots:]
        augmented_price = price + steps.rho * imbalance_kw  # the gradient of (6) by a node's power
        estimates = yield from graph.mix(estimates)
        estimates[:, :slots] += steps.price * imbalance_kw  # (12)
        if battery:
            estimates[_HOME, slots:] -= battery.step(augmented_price[_HOME])  # (13), (14)
        if grid_node:
            estimates[_GRID, slots:] -= grid_node.step(search.planned_grid, augmented_price[_GRID])
        if search.rounds % _CHECK_EVERY == 0 or search.rounds == max_rounds:
            # The certificate needs one price that all share. The grid's is used; the others add zeros.
            own_price = grid_node.marginal_price if grid_node else np.zeros(slots)
            shared = yield from masked_sum(search.circle, [], own_price, grid.dearest or 1.0)
            price = np.clip(shared.vector, lowest, highest)
            yield from search.check(
                own.nearest(battery.battery_kw, price) if own and battery else None, price
            )
