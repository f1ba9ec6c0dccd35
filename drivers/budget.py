"""Keeps writes that may wear a device's flash within a daily count, and spreads them over the day.

One command writes each register at most once, so counting commands bounds every register. A third of the
budget renews the revert timer. Most of the rest drips into a bucket from which changes are paid; the
larger a change, the deeper it may reach, so small corrections never crowd out a new slot's setpoint. What
the fuse or the owner demands may overdraw the bucket, and ordinary changes then wait until that is paid back.
"""

import math
from pathlib import Path

import msgspec

from drivers import store

DAY_S = 86_400
_RENEWAL_PART, _CHANGE_PART = 1 / 3, 0.55
_BUCKET = _OVERDRAFT = 20.0
_DEAD_BAND_W, _LARGE_W = 20.0, 2000.0
_URGENT_CUT_W = 500.0
# The count on disk runs this far ahead, which spares the board's own flash. A crash forfeits the lead.
_SAVED_AHEAD = 10

# The lowest and highest battery power that the fuse and the owner allow.
Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


class DailyBudget:
    def __init__(self, path: Path, per_day: int) -> None:
        self._path, self.per_day = path, per_day
        try:
            self._saved = msgspec.json.decode(path.read_bytes(), type=store.WriteCount)
        except (OSError, msgspec.DecodeError):
            self._saved = store.WriteCount(1, 0, 0)
        self._day, self._used = self._saved.day, self._saved.writes

    @property
    def renew_every_s(self) -> float:
        return DAY_S / (self.per_day * _RENEWAL_PART)

    @property
    def change_every_s(self) -> float:
        return DAY_S / (self.per_day * _CHANGE_PART)

    def left(self, now_s: float) -> int:
        if (day := int(now_s // DAY_S)) != self._day:
            self._day, self._used = day, 0
        return self.per_day - self._used

    def spend(self, now_s: float) -> None:
        """Call before the write. Raises OSError when the count cannot be kept."""
        self.left(now_s)
        if self._saved.day != self._day or self._used >= self._saved.writes:
            ahead = store.WriteCount(1, self._day, self._used + _SAVED_AHEAD)
            store.save(self._path, ahead)
            self._saved = ahead
        self._used += 1


class Pacer:
    """Lets through one change per `every_s` on average, and a burst after a quiet spell."""

    def __init__(self, every_s: float) -> None:
        self.every_s = every_s
        self._level = _BUCKET
        self._at_s: float | None = None

    def has_room(self, now_s: float, needed: float = 1.0) -> bool:
        if not self.every_s:
            return True
        waited_s = 0.0 if self._at_s is None else max(now_s - self._at_s, 0.0)
        self._level, self._at_s = min(self._level + waited_s / self.every_s, _BUCKET), now_s
        return self._level >= needed

    def can_overdraw(self, now_s: float) -> bool:
        return self.has_room(now_s, 1 - _OVERDRAFT)

    def choose(self, now_s: float, in_force_w: float, wanted_w: float, bounds_w: Bounds = UNBOUNDED) -> float:
        """The power to command now. Stopping or cutting back never waits: safety may be asking."""
        change_w = abs(wanted_w - in_force_w)
        if not self.every_s:
            return wanted_w
        if change_w >= _DEAD_BAND_W and self.has_room(
            now_s, 1 + (_BUCKET - 2) * max(1 - change_w / _LARGE_W, 0)
        ):
            return wanted_w
        outside_w = _outside_w(in_force_w, bounds_w)
        if outside_w - _outside_w(wanted_w, bounds_w) >= _DEAD_BAND_W:
            if self.can_overdraw(now_s):
                return wanted_w
            if _outside_w(0.0, bounds_w) < outside_w:
                return 0.0
        if wanted_w * in_force_w <= 0:
            return 0.0
        return wanted_w if abs(in_force_w) - abs(wanted_w) >= _URGENT_CUT_W else in_force_w

    def spend(self) -> None:
        if self.every_s:
            self._level -= 1


def _outside_w(battery_w: float, bounds_w: Bounds) -> float:
    return max(bounds_w[0] - battery_w, battery_w - bounds_w[1], 0.0)
