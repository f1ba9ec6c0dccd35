"""What a home keeps from one negotiation to start the next."""

from dataclasses import dataclass

import numpy as np

from controller.core.planning.problem import Vector


@dataclass(frozen=True, eq=False)
class WarmStart:
    """This home's last schedule and the street's last price. It holds nothing about seats or members."""

    own_kw: Vector
    """The battery's power, less all else that is steered."""
    price: Vector

    def shifted(self, slots: int) -> "WarmStart":
        """The same for a horizon that starts this many slots later. Nothing is left of it for an earlier one."""
        kept = slice(slots, None) if slots >= 0 else slice(0)
        return WarmStart(self.own_kw[kept], self.price[kept])

    def fitted(self, slots: int) -> "WarmStart | None":
        """Cut or extended to this horizon: the new slots repeat the last, which saves a tenth of the rounds."""
        if not len(self.price):
            return None
        new = max(slots - len(self.price), 0)
        return WarmStart(
            np.concatenate([self.own_kw[:slots], np.full(new, self.own_kw[-1])]),
            np.concatenate([self.price[:slots], np.full(new, self.price[-1])]),
        )
