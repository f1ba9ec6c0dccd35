"""What a home keeps from one negotiation to start the next."""

from dataclasses import dataclass, replace

import numpy as np

from controller.planning.problem import Vector


@dataclass(frozen=True, eq=False)
class Memory:
    battery_kw: Vector
    price: Vector
    stiffness: float = 1.0
    """ADMM's last ρ, as a multiple of its first."""

    def shifted(self, slots: int) -> "Memory":
        """The same for a horizon that starts this many slots later."""
        kept = slice(slots, None) if slots >= 0 else slice(0)
        return replace(self, battery_kw=self.battery_kw[kept], price=self.price[kept])


def fitted(remembered: Vector, fresh: Vector) -> Vector:
    """`fresh`, with as many of its first slots as there are replaced by remembered ones."""
    return np.concatenate([remembered[: len(fresh)], fresh[len(remembered) :]])
