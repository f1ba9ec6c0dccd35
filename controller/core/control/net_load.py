"""A home's load less its PV, from a meter and an inverter that lag and are not read at the same instant.

Net load is grid power plus battery power. Taken at face value, every move of the battery shows up as a brief
change of load, because one device reports it before the other; following would then chase its own tail.

But the meter must reflect some battery power of the last few seconds, so the truth lies between the meter plus
the least and the meter plus the most of those. The estimate moves only as far as it must to stay in that
range. The battery's own moves never shift it, a real step shows at once, and at rest it is exact.
"""

from collections import deque

from controller.core.control.limits import Range


class NetLoad:
    """Holds the estimate, and the battery's powers of the last few seconds."""

    def __init__(self, lag_s: float) -> None:
        self._lag_s = lag_s
        self._recent: deque[tuple[float, float]] = deque(maxlen=256)
        self._measured_kw: float | None = None
        self._grid_kw = 0.0
        self._net_kw: float | None = None

    def commanded(self, held: Range, now_s: float) -> None:
        """A changed command may reach the meter before the inverter reports it."""
        if self._measured_kw is not None:
            self._recent.append((now_s, held.clamp(self._grid_kw + self._measured_kw)))

    def update(self, grid_kw: float, battery_kw: float, now_s: float) -> float:
        if self._measured_kw is not None:
            # The last reading held until some moment between then and now.
            self._recent.append((now_s, self._measured_kw))
        self._grid_kw, self._measured_kw = grid_kw, battery_kw
        while self._recent and now_s - self._recent[0][0] >= self._lag_s:
            self._recent.popleft()
        powers_kw = [battery_kw, *(kw for _, kw in self._recent)]
        before_kw = grid_kw + battery_kw if self._net_kw is None else self._net_kw
        self._net_kw = min(max(before_kw, grid_kw + min(powers_kw)), grid_kw + max(powers_kw))
        return self._net_kw
