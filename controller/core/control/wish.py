"""What the street would like of a battery, and what each command would cost against that."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.control.limits import Range
from controller.core.control.stance import Prices, Stance, Willingness
from controller.core.planning.problem import Vector

_LEAST_SLOPE = 0.1  # of the mean price. Where prices tie, the plan must still be carried out at some time.
_UNNETTED = 0.05  # of a restless load. The rest cancels within the slot, or is made up before its end.


class Wish(NamedTuple):
    """The vectors hold moments that stand for the near future, the newest last."""

    net_kw: Vector
    """The home's load less PV."""
    battery_kw: Vector
    """The best power for the battery at that moment."""
    street_kw: Vector
    """What the street would then leave to the grid."""
    weights: Vector
    stance: Stance
    left_s: float | None = None
    """The time left in the slot, if only the slot's energy counts."""
    pressed: bool = False
    """The connection limit asks for it."""
    provisional: bool = False
    """A better one will come within a cycle or two."""
    least_kw: float = -inf
    """The mean power that holds the peak."""

    @classmethod
    def plain(cls, span: Range, net_kw: Vector, weights: Vector) -> "Wish":
        """To even out the meter within `span`, with no regard to prices."""
        stance = Stance(span.clamp(0.0), Willingness(0, 0), Prices(0.0, 0.0, 1 / _LEAST_SLOPE))
        return cls(net_kw, np.clip(net_kw, *span), 0 * net_kw, weights, stance)

    @property
    def mean_kw(self) -> float:
        return float(self.weights @ self.battery_kw)

    def newest(self) -> "Wish":
        """For this moment alone."""
        net_kw, battery_kw, street_kw = self.net_kw[-1:], self.battery_kw[-1:], self.street_kw[-1:]
        return self._replace(net_kw=net_kw, battery_kw=battery_kw, street_kw=street_kw, weights=np.ones(1))

    def powers_kw(self, commands: Sequence[Range], able: Range) -> Vector:
        """What the battery would do at each moment, one row for each command."""
        edges_kw = np.array(commands)
        own_kw = np.minimum(np.maximum(self.net_kw, able.low_kw), able.high_kw)
        powers_kw: Vector = np.minimum(np.maximum(own_kw, edges_kw[:, :1]), edges_kw[:, 1:])
        return powers_kw

    def cost_per_hour(self, powers_kw: Vector) -> Vector:
        """What each row of powers costs more than the wish."""
        each: Vector = self._dearer(powers_kw, self.battery_kw, self.street_kw) @ self.weights
        dearer: Vector | float = 0.0
        if self.least_kw > -inf:
            per_kwh = max(self.stance.home_guard.per_kwh, self.stance.street_guard.per_kwh)
            dearer = per_kwh * np.maximum(min(self.least_kw, self.mean_kw) - powers_kw @ self.weights, 0)
        if self.left_s is None or len(self.weights) == 1:
            return each + dearer
        mean_street_kw = float(self.weights @ self.street_kw)
        return (
            self._dearer(powers_kw @ self.weights, self.mean_kw, mean_street_kw) + _UNNETTED * each + dearer
        )

    def _dearer(self, power_kw: Vector, best_kw: Vector | float, street_kw: Vector | float) -> Vector:
        stance = self.stance
        buy, sell, mean = stance.prices
        off_kw = power_kw - best_kw
        discharged_kw = np.maximum(power_kw, 0) - np.maximum(best_kw, 0)
        imported_kw = np.maximum(street_kw - off_kw, 0) - np.maximum(street_kw, 0)
        dearer = (stance.takes - sell) * off_kw + (stance.gives - stance.takes) * discharged_kw
        dearer += (buy - sell) * imported_kw
        cost: Vector = np.maximum(np.abs(dearer), _LEAST_SLOPE * (mean or 1.0) * np.abs(off_kw))
        return cost
