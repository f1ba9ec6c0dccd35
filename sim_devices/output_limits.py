"""The limits that inverters have been given on their AC output, each with its timer."""

import math
from typing import NamedTuple


class OutputLimit(NamedTuple):
    """`pv_share` is None for the battery's inverter, whose limit holds PV and battery together."""

    watts: float = math.inf
    pv_share: float | None = None
    overrides_feed_in: bool = False


class OutputLimits:
    """Each inverter's limits as a list of times from which they hold."""

    def __init__(self) -> None:
        self.timelines: dict[object, list[tuple[float, OutputLimit]]] = {}

    def set(self, inverter: object, now: float, *steps: tuple[float, OutputLimit]) -> None:
        self.timelines[inverter] = [(now, self.of(inverter, now)), *steps]

    def of(self, inverter: object, now: float) -> OutputLimit:
        begun = [limit for from_s, limit in self.timelines.get(inverter, ()) if from_s <= now]
        return begun[-1] if begun else OutputLimit()

    def due_s(self, now: float) -> float:
        return min((at for steps in self.timelines.values() for at, _ in steps if at > now), default=math.inf)

    def shift_clock(self, by_s: float) -> None:
        for steps in self.timelines.values():
            steps[:] = [(at + by_s, limit) for at, limit in steps]

    def apply(self, now: float, pv_w: float, ac_w: float, feed_in_w: float) -> tuple[float, float, float]:
        """What is left of these three."""
        lost_w = 0.0
        for limit in (self.of(inverter, now) for inverter in self.timelines):
            if limit.pv_share is None:
                ac_w = min(ac_w, limit.watts)
            else:
                lost_w += max(limit.pv_share * pv_w - limit.watts, 0.0)
            feed_in_w = math.inf if limit.overrides_feed_in else feed_in_w
        return pv_w - lost_w, ac_w, feed_in_w
