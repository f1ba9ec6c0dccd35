"""Keeps writes that may wear a device's flash within a daily count, and spreads them over the day.

One command writes each register at most once, so counting commands bounds every register. Most of the budget
drips into a bucket, which pays for changes, for renewals of the revert timer and for the way back to the
inverter's own mode. Renewals take at most a third of the budget, and what they leave is there for changes. Only
a change is ever refused. An urgent one may overdraw the bucket, and others then wait until that is paid back.

The bucket holds 20 changes, and a trip to the own mode and back counts as two. A change that the fuse, the
reserve or an override demands may overdraw it by 20; beyond that, the inverter gets its own mode. A release is
always allowed. The count survives restarts, in device-writes.json.
"""

import math
from pathlib import Path

import msgspec

from drivers import store

DAY_S = 86_400
_RENEWAL_PART, _CHANGE_PART = 1 / 3, 0.55
_BUCKET = _OVERDRAFT = 20.0
# The count on disk runs this far ahead, which spares the board's own flash. A crash forfeits the lead.
_SAVED_AHEAD = 10


class DailyBudget:
    """The hard cap on commands in one UTC day. It survives restarts."""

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

    @property
    def write_every_s(self) -> float:
        """The pace of changes and renewals together."""
        return DAY_S / (self.per_day * (_RENEWAL_PART + _CHANGE_PART))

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


class Bucket:
    """Lets through one command per `every_s` on average, and a burst after a quiet spell. Zero lets all through."""

    def __init__(self, every_s: float = 0.0) -> None:
        self.every_s = every_s
        self._level = _BUCKET
        self._at_s: float | None = None

    def left(self, now_s: float, urgent: bool = False) -> float:
        """How many commands it would take now, one after the other."""
        if not self.every_s:
            return math.inf
        self._drip(now_s)
        return max(math.floor(self._level + (_OVERDRAFT if urgent else 0)), 0)

    def spend(self, now_s: float) -> None:
        if self.every_s:
            self._drip(now_s)
            self._level -= 1

    def _drip(self, now_s: float) -> None:
        waited_s = 0.0 if self._at_s is None else max(now_s - self._at_s, 0.0)
        self._level, self._at_s = min(self._level + waited_s / self.every_s, _BUCKET), now_s
