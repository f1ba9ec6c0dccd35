"""One home's slots and days, and the records that their changes leave for the store."""

import math
from collections.abc import Callable
from datetime import date, timedelta

from msgspec.structs import replace

from controller.core.forecast.prices import Prices
from controller.core.ledger import split
from controller.core.ledger.records import Day, DayState, Outcome, Record, Report, Saved, Sheet, Slot, key
from controller.core.ledger.terms import LEARN_DAYS, REPORT_DAYS, Calendar, Terms

_DAYS_HELD = REPORT_DAYS + 20
_METERED = [name for name in Day.__struct_fields__ if name.endswith(("_wh", "_slots"))]
_ENERGIES = [name for name in Slot.__struct_fields__ if name.endswith("_wh")]


class Book:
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
        self.days = dict(saved.days)
        self.unwritten: dict[object, Record] = {}
        self.first_day = date.max
        """The day of the first reading. Of earlier days this home knows nothing, not even its own promises."""
        self.open_day = date.min
        """The day being measured; all before it are finished."""
        sealed = [day for day, state in self.days.items() if state.reports or state.final]
        self.sealed_until_s = calendar.end_s(max(sealed)) if sealed else 0
        """Slots before this belong to a day that has been reported or settled, and must not change."""
        self._terms_on = terms_on
        self._prices = prices
        self._slots: dict[date, dict[int, Slot]] = {}
        for slot in saved.slots.values():
            if not self.state(day := calendar.day_of(slot.start_s)).final:
                self._slots.setdefault(day, {})[slot.start_s] = slot

    def terms(self, day: date) -> Terms | None:
        """None unless this home is a member on that day."""
        terms = self._terms_on(day)
        return terms if terms is not None and self.public in terms.members else None

    def state(self, day: date) -> DayState:
        return self.days.get(day) or DayState(day)

    def update(self, state: DayState) -> None:
        if state != self.state(state.day):
            self.days[state.day] = self.unwritten[key(state)] = state
        if state == DayState(state.day):
            self.days.pop(state.day, None)
        if state.reports or state.final:
            self.sealed_until_s = max(self.sealed_until_s, self.calendar.end_s(state.day))
        if state.final:
            self._slots.pop(state.day, None)

    def add(self, slot: Slot) -> Slot:
        held = self._slots.setdefault(self.calendar.day_of(slot.start_s), {})
        if slot.start_s in held:
            slot = _joined(held[slot.start_s], slot)
        held[slot.start_s] = self.unwritten[key(slot)] = slot
        return slot

    def finished(self, day: date) -> list[Slot]:
        return [slot for _, slot in sorted(self._slots.get(day, {}).items())]

    def slots(self, day: date) -> list[Slot]:
        """One for each slot of the day, with estimated zeros where nothing was measured."""
        slot_s = self.calendar.slot_s
        found: dict[int, Slot] = {}
        for slot in self.finished(day):
            start_s = slot.start_s - slot.start_s % slot_s
            found[start_s] = _joined(found[start_s], slot) if start_s in found else slot
        return [found.get(s) or Slot(s, slot_s, estimated=True) for s in self.calendar.starts_s(day)]

    def firm_prices(self, start_s: int, count: int) -> list[tuple[float, float] | None]:
        first = start_s // self.calendar.slot_s
        found: list[tuple[float, float] | None] = []
        while len(found) < count:
            # The answer stops short at a slot without prices; later ones may have them again.
            prices = self._prices(first + len(found), count - len(found))
            rows = zip(prices.buy.tolist(), prices.sell.tolist(), prices.firm.tolist(), strict=True)
            found += [(buy, sell) if firm else None for buy, sell, firm in rows] or [None]
        return found

    def sheet(self, day: date) -> Sheet:
        """The price book has the last word; a price that it has forgotten comes from the slot's record."""
        slots = self.slots(day)
        pairs = [
            firm or ((math.nan, math.nan) if slot.buy is None or slot.sell is None else (slot.buy, slot.sell))
            for slot, firm in zip(slots, self.firm_prices(slots[0].start_s, len(slots)), strict=True)
        ]
        return Sheet(tuple(buy for buy, _ in pairs), tuple(sell for _, sell in pairs))

    def is_finished(self, day: date) -> bool:
        return self.first_day <= day < self.open_day

    def can_report(self, day: date) -> bool:
        return self.is_finished(day) and (self.open_day - day).days <= REPORT_DAYS

    def unsettled(self) -> list[date]:
        return [day for day, state in self.days.items() if not state.final and self.is_finished(day)]

    def progress(self) -> list[tuple[date, bytes]]:
        """Changes whenever a day becomes final or its sum gains a member."""
        drafts = [(day, self.days[day].draft) for day in self.unsettled()]
        return [(day, draft.outcome.counted if draft else b"") for day, draft in drafts]

    def needed_s(self) -> list[tuple[int, int]]:
        return [(self.calendar.start_s(day), self.calendar.end_s(day)) for day in self._slots]

    def turn_to(self, day: date) -> None:
        """Finish the days before this one, and forget what has grown too old."""
        self.open_day = day
        # Either the clock was ahead, or new slots or a new zone moved midnight. What the street has seen stands.
        for early in [state for state in self.days.values() if state.day >= day and state.shown]:
            if not (early.final or early.draft or early.reports):
                self.update(replace(early, shown=None))
        for age in range(REPORT_DAYS, 0, -1):
            past = day - timedelta(age)
            if self.is_finished(past) and not (self.state(past).draft or self.state(past).final):
                self._show_alone(past)
        # A clock may be wrongly ahead. Settled days prove what the street's date is, so age counts from them.
        latest = self.calendar.day_of(self.sealed_until_s)
        for old in [old for old in self.days if (latest - old).days > LEARN_DAYS]:
            del self.days[old]
        for old in sorted(self._slots, key=lambda held: abs(held - day))[_DAYS_HELD:]:
            del self._slots[old]

    def _show_alone(self, day: date) -> None:
        """Until a sum includes it, a home expects to pay what it would alone."""
        if (terms := self.terms(day)) is None:
            return
        slots, position = self.slots(day), terms.members.index(self.public)
        own = split.report(slots, self.sheet(day), terms, position)
        own = replace(own, claim_cents=own.alone_cents - own.battery_cents)
        frame = self.calendar.frame(day, terms)
        frame = replace(frame, standing_cents=frame.standing_cents // frame.members)
        estimated = any(slot.estimated for slot in slots)
        alone = Outcome(
            frame, b"", split.mask(1 << position), own.claim_cents, own.claim_cents, int(estimated)
        )
        self.update(replace(self.state(day), shown=split.shown(day, alone, own, slots, (), final=False)))

    def conclude(self, day: date, outcome: Outcome) -> None:
        """Make a day final. Nothing changes it afterwards."""
        state = self.state(day)
        if self.is_finished(day) and state.shown and not state.final:
            self.update(DayState(day, self.showing(state, outcome, final=True).shown, final=outcome))

    def showing(self, state: DayState, outcome: Outcome, final: bool) -> DayState:
        day, terms = state.day, self.terms(state.day)
        slots, own = self.slots(day), state.reports.get(outcome.basis)
        if not final and (own is None or not split.bits(outcome.counted) >> own.position & 1):
            return state
        if own is None:
            own = split.report(slots, self.sheet(day), terms, -1) if terms else Report(-1, 0, 0, 0, 0)
        same = terms is not None and self.calendar.frame(day, terms) == outcome.frame
        roster = terms.members if terms and same else ()
        shown = split.shown(day, outcome, own, slots, roster, final)
        if day not in self._slots and state.shown:
            # The slots are no longer at hand, so their totals come from when they were.
            costs = ["alone_cents", "battery_cents", "metered_cents"] if shown.left_out else []
            shown = replace(shown, **{name: getattr(state.shown, name) for name in _METERED + costs})
        return replace(state, shown=shown)


def _joined(old: Slot, new: Slot) -> Slot:
    """Two measurements of one slot, after the clock went back or the slots grew longer."""
    energies = {name: getattr(old, name) + getattr(new, name) for name in _ENERGIES}
    if not any(getattr(new, name) for name in _ENERGIES):
        return old
    return replace(old if old.plan_homes else new, **energies, estimated=True)
