"""How a month's peaks pass from one day to the next.

A day is charged for what it adds to the month's peak, so the days add up to the month's charge. A home puts the
*rises* of its own peaks into its report. The street's peak is in the days' sums, and each entry names how high
it stood before. So a day's file holds all that its result depends on, and when an earlier day changes, the later
ones are *behind* until this home has spoken on them again.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from msgspec.structs import replace

from controller.core.ledger.book import Book
from controller.core.ledger.charges import PeakTerms
from controller.core.ledger.papers import Basis
from controller.core.ledger.records import OwnPeaks, Slot
from controller.core.ledger.terms import REPORT_DAYS, Terms

REASON = "an earlier day changed the month's peak"


def days_before(day: date) -> list[date]:
    """In its month."""
    return [day.replace(day=number) for number in range(1, day.day)]


def highest(terms: Terms, slots: Sequence[Slot], starts_s: range, measured_only: bool = False) -> OwnPeaks:
    """Of one day."""

    def of(peak: PeakTerms | None, energy: str) -> int:
        if peak is None:
            return 0
        wh = [None if measured_only and slot.estimated else getattr(slot, energy) for slot in slots]
        return peak.highest_w(wh, starts_s)

    home, street = terms.home_peak, terms.street_peak
    return OwnPeaks(of(home, "grid_wh"), of(home, "shadow_grid_wh"), of(street, "shadow_grid_wh"))


def floors(book: Book, terms: Terms) -> OwnPeaks:
    """What is paid for anyway. Alone, a home has its equal part of the street's."""
    home_w = max(terms.home_peak.floor_w if terms.home_peak else 0, book.home_paid_w)
    street_w = max(terms.street_peak.floor_w if terms.street_peak else 0, book.street_paid_w)
    return OwnPeaks(home_w, home_w, round(street_w / len(terms.members)))


def rises(book: Book, day: date, basis: Basis, slots: Sequence[Slot]) -> OwnPeaks:
    """By how much these slots raise this home's peaks of the month."""
    if not basis.terms.has_peaks:
        return OwnPeaks()
    return _rises(book, day, basis.terms, highest(basis.terms, slots, basis.starts_s))


def street_before_w(book: Book, day: date) -> int | None:
    """The street's peak in the month's earlier days. None if this home lacks the whole sum of one."""
    terms = book.terms(day)
    if terms is None or terms.street_peak is None or book.progress is None:
        return None
    began, before_w = book.calendar.day_of(book.progress.accounts_from_s), book.street_paid_w
    for earlier in days_before(day):
        then, state = book.terms_on(earlier), book.state(earlier)
        if then is None or then.street_peak is None or set(then.members).isdisjoint(terms.members):
            continue
        if book.public not in then.members:
            return None
        if state.street_peak_w is not None:
            before_w = max(before_w, state.street_peak_w)
        elif earlier >= began and (state.shown or (book.open_day - earlier).days <= REPORT_DAYS):
            return None
    return before_w


def note(book: Book, day: date, **changes: Any) -> None:
    """Change what the day's state says of peaks, and mark the month's later days that it puts behind."""
    state = book.state(day)
    if (noted := replace(state, **changes)) == state:
        return
    book.update(noted)
    later = day + timedelta(1)
    while later.month == day.month:
        state, terms = book.state(later), book.terms(later)
        if terms and state.own_peaks is not None and not state.behind:
            has_moved = street_before_w(book, later) not in (None, state.street_before_w)
            if has_moved or _rises(book, later, terms, state.own_peaks) != state.rises:
                book.update(replace(state, behind=True))
        later += timedelta(1)


def _rises(book: Book, day: date, terms: Terms, today: OwnPeaks) -> OwnPeaks:
    before = [floors(book, terms), *(_of_day(book, earlier) for earlier in days_before(day))]
    return OwnPeaks(*(max(w - max(earlier_w), 0) for w, *earlier_w in zip(today, *before, strict=True)))


def _of_day(book: Book, day: date) -> OwnPeaks:
    """As reported, or else as recorded."""
    terms, reported = book.terms(day), book.state(day).own_peaks
    if reported is not None or terms is None or not terms.has_peaks:
        return reported or OwnPeaks()
    starts_s = book.calendar.starts_s(day)
    return highest(terms, book.slots(starts_s), starts_s)
