"""A home's usual day at its grid meter, learnt from the slots that were measured."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from controller.core.ledger.book import Book
from controller.core.ledger.records import Slot
from controller.core.ledger.terms import REPORT_DAYS
from controller.core.planning.problem import Vector

_DAY_S = 86400
_WEEK_S = 7 * _DAY_S
_SUNNY_HOURS = range(9, 15)


class Usual:
    """Mean import and export by the time of day, from about a week before a gap, or else after it."""

    def __init__(self, book: Book, from_s: float, to_s: float, else_kw: tuple[float, float] = (0, 0)) -> None:
        self._zone, self._slot_s = book.calendar.zone, book.calendar.slot_s
        slots: list[Slot] = []
        weeks_s = [int(from_s) - n * _WEEK_S for n in range(1, REPORT_DAYS // 7 + 1)] + [int(to_s)]
        for week_s in weeks_s:
            if sum(slot.length_s for slot in slots) < _WEEK_S / 2:
                slots += [s for s in book.between(week_s, week_s + _WEEK_S).values() if not s.estimated]
        kw = np.array([[s.mean_kw(s.import_wh), s.mean_kw(s.export_wh)] for s in slots]).reshape(-1, 2)
        places = self._places([slot.start_s for slot in slots])
        self._seen = np.bincount(places, minlength=_DAY_S // self._slot_s + 1)
        self._kw = np.tile(kw.mean(axis=0) if slots else np.array(else_kw, float), (len(self._seen), 1))
        for side in (0, 1):
            sums = np.bincount(places, kw[:, side], len(self._seen))
            np.divide(sums, self._seen, out=self._kw[:, side], where=self._seen > 0)
        self.highest_kw = float(max(kw.max(initial=0.0), *else_kw))

    def kwh(self, starts_s: Sequence[int], hours: Vector) -> Vector:
        """A row of import and export for each slot, of which `hours` count."""
        kwh: Vector = self._kw[self._places(starts_s)] * hours[:, None]
        return kwh

    def has_seen(self, starts_s: Sequence[int]) -> bool:
        return bool(self._seen[self._places(starts_s)].all())

    def shares(self, starts_s: Sequence[int], hours: Vector, both_ways: bool) -> Vector:
        """How to divide import and export among these slots: two columns that each add up to one.

        A slot's import and export cancel, so where energy went `both_ways`, each slot gets only one of them.
        """
        weights = self.kwh(starts_s, hours) + 1e-6 * hours[:, None]
        if both_ways and len(starts_s) > 1:
            surplus = weights[:, 1] - weights[:, 0]
            exports = surplus > 0
            if exports.all() or not exports.any() or not self.has_seen(starts_s):
                sunny = np.isin(self._places(starts_s) * self._slot_s // 3600, _SUNNY_HOURS)
                exports = np.where(self._seen[self._places(starts_s)] > 0, exports, sunny)
                exports = sunny if exports.all() or not exports.any() else exports
            if exports.all() or not exports.any():
                exports = np.arange(len(starts_s)) == len(starts_s) // 2
            weights = weights * np.column_stack([~exports, exports])
        shares: Vector = weights / weights.sum(axis=0)
        return shares

    def _places(self, starts_s: Sequence[int]) -> np.ndarray:
        times = (datetime.fromtimestamp(start_s, self._zone) for start_s in starts_s)
        return np.array([(3600 * time.hour + 60 * time.minute) // self._slot_s for time in times], dtype=int)
