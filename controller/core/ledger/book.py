"""One home's slots, gaps and days, and the records that their changes leave for the store."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta

from msgspec.structs import replace

from controller.core.forecast.prices import Prices
from controller.core.ledger.records import (
    DayState,
    Gap,
    Paper,
    Progress,
    Record,
    Saved,
    Slot,
    Unreadable,
    key,
)
from controller.core.ledger.terms import GAPS_KEPT, LEARN_DAYS, Calendar, Terms

ENERGIES = [name for name in Slot.__struct_fields__ if name.endswith("_wh")]
_UNCONFIRMED_KEPT = 20_000

Tariffs = tuple[tuple[float, float] | None, ...]
"""Buy and sell for each slot; None where they are not published."""


class Book:
    """Reads through to what is saved, and remembers each change until the store has taken it."""

    def __init__(
        self,
        public: bytes,
        calendar: Calendar,
        terms_on: Callable[[date], Terms | None],
        prices: Callable[[int, int], Prices],
        saved: Saved,
    ) -> None:
        self.public = public
        self.calendar = calendar
        self.progress: Progress | None = None
        self.gaps = dict(saved.gaps)
        self.days = {day: state for day, state in saved.days.items() if state.owner in (b"", public)}
        self.open_day = date.min
        """The day being measured; all before it are finished."""
        self.today: dict[int, Slot] = {}
        sealed = [day for day, state in saved.days.items() if state.reported or state.final]
        self.sealed_until_s = calendar.end_s(max(sealed)) if sealed else 0
        """Readings from before this would change a day that has been reported."""
        self.home_paid_w = self.street_paid_w = 0
        """Peaks that no day is charged for, as a case's peaks so far in its replay."""
        self.terms_on = terms_on
        self._prices = prices
        self._saved = saved
        self._unwritten: dict[object, Record] = {}
        self._unconfirmed: dict[object, Record] = {}

    def put(self, record: Record) -> None:
        self._unwritten[key(record)] = self._unconfirmed[key(record)] = record
        if isinstance(record, Slot) and self.calendar.day_of(record.start_s) == self.open_day:
            self.today[record.start_s] = record
        elif isinstance(record, Gap):
            self.gaps[record.from_s] = record
            if record.void:
                del self.gaps[record.from_s]

    def drain(self, stored: bool) -> list[Record]:
        """`stored` says that all that was drained before is on the disk."""
        records, self._unwritten = self._unwritten, {}
        if stored or len(self._unconfirmed) > _UNCONFIRMED_KEPT:
            self._unconfirmed = dict(records)
        return list(records.values())

    def terms(self, day: date) -> Terms | None:
        """None unless this home is a member on that day."""
        terms = self.terms_on(day)
        return terms if terms is not None and self.public in terms.members else None

    def state(self, day: date) -> DayState:
        return self.days.get(day) or DayState(day, owner=self.public)

    def update(self, state: DayState) -> None:
        if state != self.state(state.day):
            self.days[state.day] = state
            self.put(state)
        if state.reported:
            self.sealed_until_s = max(self.sealed_until_s, self.calendar.end_s(state.day))

    def papers(self, day: date) -> dict[bytes, bytes]:
        newer = (r for r in self._unconfirmed.values() if isinstance(r, Paper) and r.day == day)
        return self._saved.papers_of(day) | {paper.name: paper.data for paper in newer}

    def between(self, from_s: int, to_s: int) -> dict[int, Slot]:
        newer = (r for r in self._unconfirmed.values() if isinstance(r, Slot) and from_s <= r.start_s < to_s)
        return self._saved.slots_between(from_s, to_s) | {slot.start_s: slot for slot in newer}

    def slots(self, starts_s: range) -> list[Slot]:
        """One for each of these starts, with estimated zeros where there is no record."""
        found: dict[int, Slot] = {}
        for _, slot in sorted(self.between(starts_s.start, starts_s.stop).items()):
            start_s = slot.start_s - (slot.start_s - starts_s.start) % starts_s.step
            found[start_s] = _joined(found[start_s], slot) if start_s in found else slot
        return [found.get(s) or Slot(s, starts_s.step, estimated=True) for s in starts_s]

    def add(self, slots: Sequence[Slot]) -> list[Slot]:
        """Measured slots. After the clock went back, each joins what its place already holds."""
        held = self.today
        if not all(self.calendar.day_of(slot.start_s) == self.open_day for slot in slots):
            with suppress(Unreadable):
                held = self.between(slots[0].start_s, slots[-1].start_s + 1)
        joined = [_joined(held[s.start_s], s) if s.start_s in held else s for s in slots]
        for slot in joined:
            self.put(slot)
        return joined

    def tariffs(self, slots: Sequence[Slot]) -> Tariffs:
        """For consecutive slots. The price book has the last word; what it has forgotten comes from the record."""
        firm: Tariffs = (None,) * len(slots)
        if slots[-1].start_s - slots[0].start_s == (len(slots) - 1) * self.calendar.slot_s:
            firm = self.firm_prices(slots[0].start_s, len(slots))
        return tuple(
            pair or (None if slot.buy is None or slot.sell is None else (slot.buy, slot.sell))
            for slot, pair in zip(slots, firm, strict=True)
        )

    def firm_prices(self, start_s: int, count: int) -> Tariffs:
        first = start_s // self.calendar.slot_s
        found: list[tuple[float, float] | None] = []
        while len(found) < count:
            # The answer stops short at a slot without prices; later ones may have them again.
            prices = self._prices(first + len(found), count - len(found))
            rows = zip(prices.buy.tolist(), prices.sell.tolist(), prices.firm.tolist(), strict=True)
            found += [(round(buy, 9), round(sell, 9)) if firm else None for buy, sell, firm in rows] or [None]
        return tuple(found)

    def note_change(self, starts_s: Iterable[int], reason: str) -> None:
        """These slots are no longer as they were reported."""
        for day in {self.calendar.day_of(start_s) for start_s in starts_s}:
            state = self.state(day)
            if (state.reported or state.final) and not state.changed:
                self.update(replace(state, changed=reason))

    def turn_to(self, day: date) -> None:
        """Finish the days before this one, and forget what has grown too old."""
        self.open_day, self.today = day, {}
        with suppress(Unreadable):
            self.today = self.between(self.calendar.start_s(day), self.calendar.end_s(day))
        # The clock was ahead, or new slots or a new zone moved midnight. What the street has seen stands.
        for early in [state for state in self.days.values() if state.day >= day and state.shown]:
            if not (early.final or early.fingerprint):
                self.update(DayState(early.day, owner=self.public))
                del self.days[early.day]
        # A clock may be wrongly ahead. Reported days prove what the street's date is, so age counts from them.
        oldest = self.calendar.day_of(self.sealed_until_s) - timedelta(LEARN_DAYS)
        self.days = {held: state for held, state in self.days.items() if held >= oldest}
        recent = [gap for gap in self.gaps.values() if self.calendar.day_of(gap.to_s) >= oldest]
        self.gaps = {gap.from_s: gap for gap in sorted(recent, key=lambda gap: gap.from_s)[-GAPS_KEPT:]}


def _joined(old: Slot, new: Slot) -> Slot:
    """Two measurements of one slot, after the clock went back or the slots grew longer."""
    if not any(getattr(new, name) for name in ENERGIES):
        return old
    energies = {name: getattr(old, name) + getattr(new, name) for name in ENERGIES}
    return replace(old if old.plan_homes else new, **energies, estimated=True)
