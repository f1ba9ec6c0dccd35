"""Delivers a slot's energy through a device that takes nothing or at least some power, with few switchings.

Energy too small for the least power comes in one run: at the slot's start if the device is running, else at its
end, where it can join the next slot's.

A car gets one long run instead where that costs no more. Its run lasts at least five minutes and its rest three,
unless the fuse cuts it short. A relay stays on or off for two minutes.
"""

from math import inf
from typing import NamedTuple

_MAKE_UP_S = 120.0  # What a slot owes is never made up faster than this.
_STEADY_KW = 0.1
CRUMB_KWH = 0.002


class Task(NamedTuple):
    """What is left to do in the running slot."""

    kwh: float
    planned_kw: float
    left_s: float
    next_kwh: float = 0.0
    """What the plan has for the slot after it."""
    must_kw: float = 0.0
    """With less than this, the need could no longer be met."""


class Pacer:
    """Remembers what it last asked for, and since when the device has been on or off."""

    def __init__(self, run_s: float, rest_s: float, step_s: float) -> None:
        """`step_s` is for how long a command stands on a stepped clock, and zero on a real one."""
        self._run_s, self._rest_s, self._step_s = run_s, rest_s, step_s
        self._kw: float | None = None
        self._switched_s = -inf

    def let_go(self) -> None:
        self._kw, self._switched_s = None, -inf

    def power_kw(
        self, task: Task, least_kw: float, most_kw: float, room_kw: float, fuse_kw: float, now_s: float
    ) -> float:
        """A need that cannot wait may pass `room_kw`. Nothing passes `fuse_kw`."""
        wanted_kw = min(self._wanted_kw(task, least_kw), room_kw)
        if task.must_kw > 0:
            wanted_kw = max(wanted_kw, task.must_kw, least_kw)
        kw = min(wanted_kw, most_kw) if wanted_kw >= least_kw else 0.0
        if least_kw and not self._step_s and self._kw is not None:
            if self._kw and now_s < self._switched_s + self._run_s:
                kw = max(kw, least_kw)
            elif not self._kw and now_s < self._switched_s + self._rest_s:
                kw = 0.0
            if least_kw <= (self._kw or -1) <= most_kw and kw and abs(kw - self._kw) < _STEADY_KW:
                kw = self._kw
        kw = max(min(kw, fuse_kw), 0.0) if fuse_kw >= least_kw else 0.0
        if self._kw is None or bool(kw) != bool(self._kw):
            self._switched_s = now_s if kw or self._kw else -inf
        self._kw = kw
        return kw

    def _wanted_kw(self, task: Task, least_kw: float) -> float:
        kwh, planned_kw, left_s, next_kwh, _ = task
        kw = planned_kw and planned_kw + (3600 * kwh - planned_kw * left_s) / max(left_s, _MAKE_UP_S)
        if kw >= least_kw or not least_kw:
            return kw
        seconds = 3600 * kwh / least_kw if planned_kw else 0.0
        if self._step_s:
            return least_kw if seconds >= min(self._step_s, left_s) / 2 else 0.0
        next_s = 3600 * next_kwh / least_kw
        if self._kw:
            bridges = left_s < self._rest_s and next_s >= self._run_s / 2
            return least_kw if seconds > 0 or bridges else 0.0
        return least_kw if seconds >= left_s and seconds + next_s >= self._run_s / 2 else 0.0
