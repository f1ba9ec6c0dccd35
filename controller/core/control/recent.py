"""What the last few minutes say about the next few.

A load that has stepped is expected to stay. One that keeps turning, as a thermostat or passing clouds make it,
is expected to go on as it has over its last whole periods.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.core.planning.problem import Vector

_STEP_KW = 0.15
_TURNS = 3  # on, off and on again
_OVERDUE = 1.5  # times the longest spell; after that the turning is over
_NEW_BEYOND = 0.25  # of the spread
_MOST_ROWS = 1024
_ALONE = np.ones(1)


class Samples(NamedTuple):
    """Moments that stand for the near future, the newest last."""

    columns: Vector
    """One row for each quantity, and one column for each moment."""
    weights: Vector
    """They add up to one."""


class Recent:
    """Keeps a few quantities over a window, and notices when their sum keeps turning."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._rows: deque[tuple[float, ...]] = deque(maxlen=_MOST_ROWS)
        self._turns_s: deque[float] = deque(maxlen=_MOST_ROWS)
        self._level_kw = 0.0
        self._rising: bool | None = None

    def add(self, now_s: float, *values_kw: float) -> None:
        rows, turns_s, level_kw = self._rows, self._turns_s, sum(values_kw)
        while rows and now_s - rows[0][0] > self._window_s:
            rows.popleft()
        while turns_s and now_s - turns_s[0] > self._window_s:
            turns_s.popleft()
        if len(turns_s) >= _TURNS and abs(level_kw - self._level_kw) > _STEP_KW and self._is_new(level_kw):
            rows.clear()
            turns_s.clear()
            self._rising = None
        elif not rows:
            self._level_kw, self._rising = level_kw, None
        elif rows[-1][0] == now_s:
            rows.pop()
        rows.append((now_s, *values_kw))
        if abs(level_kw - self._level_kw) > _STEP_KW:
            rising = level_kw > self._level_kw
            if rising != self._rising and not (turns_s and turns_s[-1] == now_s):
                turns_s.append(now_s)
            self._level_kw, self._rising = level_kw, rising

    def _is_new(self, level_kw: float) -> bool:
        """A level far from all that the window holds means that something else has started or stopped."""
        levels_kw = [sum(row[1:]) for row in self._rows]
        low_kw, high_kw = min(levels_kw), max(levels_kw)
        return max(low_kw - level_kw, level_kw - high_kw) > _STEP_KW + _NEW_BEYOND * (high_kw - low_kw)

    def clear(self) -> None:
        self._rows.clear()
        self._turns_s.clear()

    def ahead(self, seconds: float) -> Samples:
        """The shorter the time, the more the newest moment counts. Call it after an `add`."""
        now_s, *newest = self._rows[-1]
        turns_s = self._turns_s
        if len(turns_s) < _TURNS or now_s - turns_s[-1] > _OVERDUE * max(b - a for a, b in pairwise(turns_s)):
            return Samples(np.array(newest)[:, None], _ALONE)
        first = (len(turns_s) - 1) % 2
        span_s = turns_s[-1] - turns_s[first]
        columns = np.array([row[1:] for row in self._rows if now_s - row[0] < span_s]).T
        spell_s = span_s / (len(turns_s) - 1 - first)
        lasting = min(max(turns_s[-1] + spell_s - now_s, spell_s / 4) / 2 / seconds, 1.0)
        weights = np.full(columns.shape[1], (1 - lasting) / columns.shape[1])
        weights[-1] += lasting
        return Samples(columns, weights)
