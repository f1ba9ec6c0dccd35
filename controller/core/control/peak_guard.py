"""Holding a slot's mean import at the peak that its plan has already reckoned with."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.planning.problem import Peak, Vector


class Guard(NamedTuple):
    """For the running slot. The default guards nothing."""

    most_kw: float = inf
    per_kwh: float = 0.0
    """What each kWh beyond it adds to the peak charge."""

    @classmethod
    def of(cls, peaks: Sequence[Peak], planned_kw: Vector, hours: float) -> "Guard":
        """A rise that the plan pays for in any of its slots is free in this one."""
        guards = (
            cls(float(peak.free_kw[0] + np.maximum(planned_kw - peak.free_kw, 0).max()), peak.per_kw / hours)
            for peak in peaks
            if peak.per_kw > 0 and peak.free_kw[0] < inf
        )
        return min(guards, default=cls())

    def left_kw(self, used_kws: float, seen_s: float, left_s: float) -> float:
        """The mean import that the rest of the slot may have. Time that was not seen is taken as on the guard."""
        return self.most_kw + (self.most_kw * seen_s - used_kws) / left_s if self.most_kw < inf else inf
