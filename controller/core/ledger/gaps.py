"""Energy that no reading placed in time: how much there was, where it goes, and what that leaves in doubt.

The counters say how much, if they are the same device's and the amount is like this home. The usual day says
when, and stands in for the amount too while that is unknown. Whatever becomes known about some of a gap's slots
is taken off its amount, and the rest is placed again.

A gap's energy is *unknown* if there is no counter, if the counter went back or is another device's, or if it rose
by more than three times the usual, six hours at the home's highest power and 20 kWh together. So is time with no
record, and six hours in which a meter stood at zero where it usually does not, or its counters did during a gap:
a dead meter looks like an empty house or a power cut. The usual day then stands in for the amount too, and the
days stay open; only a gap of up to an hour without counters is bounded by the home's highest power.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from controller.core.ledger import meter
from controller.core.ledger.book import Book
from controller.core.ledger.records import Gap, Mark, Pair, Slot
from controller.core.ledger.terms import REPORT_DAYS
from controller.core.ledger.usual import Usual
from controller.core.planning.problem import Vector

LONGEST_S = (REPORT_DAYS + 1) * 86400
_CRUMB_KWH = 0.05
_CONNECTION_KW = 30.0
_SURPRISE_KWH = 20.0  # on top of three times the usual, and some hours at the highest power
_PEAK_HOURS = 6.0
_STANDSTILL_S = 6 * 3600
_STANDSTILL_KWH = 0.5
_STANDSTILL_PART = 0.02  # of the usual
_BRIEF_S = 60.0
_AGAIN = "a gap's energy was placed again"


def starts_s(gap: Gap) -> list[int]:
    """The slots that are still estimated."""
    first_s = int(max(gap.from_s, gap.to_s - LONGEST_S) // gap.slot_s) * gap.slot_s
    whole = range(first_s, max(int(np.ceil(gap.to_s)), first_s + 1), gap.slot_s)
    return [start_s for start_s in whole if start_s not in gap.supplied]


def hours(gap: Gap, starts: Sequence[int]) -> Vector:
    """How much of each of these slots lies in the gap."""
    begins_s = np.array(starts, dtype=float)
    seconds = np.minimum(begins_s + gap.slot_s, gap.to_s) - np.maximum(begins_s, gap.from_s)
    within: Vector = np.maximum(seconds, 1.0) / 3600
    return within


def left_kwh(gap: Gap) -> Pair:
    """What passed in the slots that are still estimated."""
    imported, exported = (
        None if kwh is None else max(kwh - sum(wh[side] for wh in gap.supplied.values()) / 1000, 0.0)
        for side, kwh in enumerate(gap.kwh)
    )
    return imported, exported


def within(book: Book, from_s: float, to_s: float) -> list[Gap]:
    found = (
        gap for gap in book.gaps.values() if gap.from_s < to_s and (gap.to_s > from_s or gap.from_s >= from_s)
    )
    return sorted(found, key=lambda gap: gap.from_s)


def begin(book: Book, gap: Gap, around_kw: tuple[float, float] = (0.0, 0.0)) -> None:
    """Take in a gap, believing its counters only as far as they are like this home."""
    seconds, usual = gap.to_s - gap.from_s, Usual(book, gap.from_s, gap.to_s, around_kw)
    starts = starts_s(gap)
    usual_kwh = usual.kwh(starts, hours(gap, starts)).sum(axis=0)
    if gap.kwh[0] is not None and gap.kwh[1] is None and not usual_kwh[1]:
        gap = replace(gap, cause="unread", kwh=(gap.kwh[0], 0.0))  # a meter that counts only imports
    if seconds > LONGEST_S and not _is_crumb(gap):
        gap = replace(gap, from_s=gap.to_s - LONGEST_S, cause="no record", kwh=(None, None), before=Mark())
    most_kwh = np.minimum(
        3 * usual_kwh + usual.highest_kw * min(seconds / 3600, _PEAK_HOURS) + _SURPRISE_KWH,
        (_CONNECTION_KW + 3 * usual.highest_kw) * max(seconds, gap.slot_s) / 3600,
    )
    if any((kwh or 0.0) > most for kwh, most in zip(gap.kwh, most_kwh, strict=True)):
        gap = replace(gap, cause="implausible", kwh=(None, None))
    place(book, replace(gap, highest_kw=usual.highest_kw), _AGAIN, usual)


def absorb(book: Book, earlier: Gap, gap: Gap) -> Gap:
    """The clock has been set after a start: what the counters leapt by then passed in the time that it skipped."""
    leap = meter.between(earlier.before, earlier.after, earlier.from_s, earlier.to_s, gap.slot_s)
    imported, exported = (
        None if one is None or other is None else one + other
        for one, other in zip(leap.kwh, gap.kwh, strict=True)
    )
    _void(book, earlier)
    cause = gap.cause if leap.cause == "unread" else leap.cause
    # The amount that was believed so far has reached the totals, and must not do so twice.
    _add_to_totals(book, earlier.kwh, (None, None))
    return replace(gap, from_s=earlier.from_s, cause=cause, kwh=(imported, exported), before=earlier.before)


def caught_up(book: Book, gap: Gap, stood_since_s: float) -> Gap:
    """A frozen meter shows zero and then all that it has counted: so its gap began when it froze."""
    if gap.kwh[0] is None:
        return gap
    usual = Usual(book, stood_since_s, stood_since_s + LONGEST_S)
    stood_kwh = _usual_kwh(usual, Gap(stood_since_s, gap.from_s, gap.slot_s))
    if sum(filter(None, gap.kwh)) < _usual_kwh(usual, gap) + stood_kwh / 2:
        return gap
    gap = replace(gap, from_s=stood_since_s)
    for inner in within(book, stood_since_s, gap.to_s):
        _void(book, inner)
        _add_to_totals(book, inner.kwh, (None, None))
        gap = replace(gap, from_s=min(gap.from_s, inner.from_s), supplied=gap.supplied | inner.supplied)
    return gap


def place(book: Book, gap: Gap, reason: str, usual: Usual | None = None) -> None:
    """Store a new or changed gap, and bring its slots into line."""
    held = book.gaps.get(gap.from_s)
    _add_to_totals(book, held.kwh if held else (None, None), gap.kwh)
    starts, left = starts_s(gap), left_kwh(gap)
    kwh = np.zeros((len(starts), 2))
    if starts and _is_crumb(gap):
        kwh[0] = left
    elif starts:
        usual = usual or Usual(book, starts[0], gap.to_s, (gap.highest_kw, 0.0))
        spans = hours(gap, starts)
        usual_kwh = usual.kwh(starts, spans).sum(axis=0)
        amounts = np.array([usual_kwh[side] if kwh is None else kwh for side, kwh in enumerate(left)])
        kwh = usual.shares(starts, spans, both_ways=amounts.min() > 0) * amounts
    wh = np.diff(np.round(1000 * kwh.cumsum(axis=0)), axis=0, prepend=0).astype(int).tolist()
    placed = {start_s: (row[0], row[1]) for start_s, row in zip(starts, wh, strict=True) if any(row)}
    _write(book, gap, placed, reason)
    if not _is_crumb(gap):
        book.note_change(starts, reason)


def supply(book: Book, slots: Sequence[Slot], reason: str) -> None:
    """Put these slots in place of whatever was measured or estimated, and place the rest of their gaps again."""
    from_s, to_s = slots[0].start_s, slots[-1].start_s + slots[-1].length_s
    held, changed = book.between(from_s, to_s), []
    touching = within(book, from_s, to_s)
    open_starts = [set(starts_s(gap)) for gap in touching]
    for gap, starts in zip(touching, open_starts, strict=True):
        placed, supplied = dict(gap.placed), dict(gap.supplied)
        for slot in slots:
            if slot.start_s in starts or slot.start_s in supplied:
                old = held.get(slot.start_s) or Slot(slot.start_s, slot.length_s)
                own_wh = placed.pop(slot.start_s, None) or supplied.get(slot.start_s, (0, 0))
                held[slot.start_s] = slot
                supplied[slot.start_s] = (
                    max(slot.import_wh - old.import_wh + own_wh[0], 0),
                    max(slot.export_wh - old.export_wh + own_wh[1], 0),
                )
        changed.append(replace(gap, placed=placed, supplied=supplied))
    for slot in slots:
        book.put(slot)
    for gap in changed:
        place(book, gap, reason)


def cut_at(book: Book, unix_s: float) -> None:
    """The clock has gone back to here, so no gap reaches beyond."""
    for gap in within(book, unix_s, np.inf):
        if gap.from_s < unix_s and not _is_crumb(gap):
            place(book, replace(gap, to_s=unix_s), _AGAIN)
        elif gap.from_s < unix_s:
            book.put(replace(gap, to_s=unix_s))
        elif None in gap.kwh:
            _void(book, gap)
        else:
            book.put(replace(gap, void=True))


def find(book: Book, day: date, began_s: float, trusts_zeros: bool) -> None:
    """Make gaps of what a day lacks before it is reported: time without a record, or with a meter that stood."""
    assert book.progress is not None
    calendar, since_s = book.calendar, book.progress.since_s
    from_s, end_s = max(calendar.start_s(day), began_s), calendar.end_s(day)
    slots = book.between(calendar.start_s(day), end_s)
    spans: list[tuple[float, float]] = [
        (max(s, since_s) if s <= since_s < s + slot.length_s else s, s + slot.length_s)
        for s, slot in slots.items()
    ]
    spans += [(gap.from_s, gap.to_s) for gap in within(book, from_s, end_s)]
    for start_s, stop_s in [*sorted(spans), (end_s, end_s)]:
        if min(start_s, end_s) - from_s > _BRIEF_S:
            _unrecorded(book, from_s, start_s)
        from_s = max(from_s, stop_s)
    if not trusts_zeros:
        evening = book.between(calendar.start_s(day) - _STANDSTILL_S, calendar.start_s(day))
        for gap in within(book, calendar.start_s(day) - _STANDSTILL_S, calendar.start_s(day)):
            evening = {start_s: slot for start_s, slot in evening.items() if start_s >= gap.to_s}
        _standstills(book, [slot for _, slot in sorted((evening | slots).items())])
        for gap in within(book, calendar.start_s(day), end_s):
            if gap.cause == "unread" and gap.before.kwh[0] is not None and not gap.supplied:
                _doubt_standing(book, gap)


def bound(book: Book, day: date) -> None:
    """A new ledger has learnt where the meter stood after this day: that bounds the time until its first reading."""
    progress, mark, end_s = book.progress, book.state(day).mark, book.calendar.end_s(day)
    for gap in within(book, end_s, end_s + 1):
        if not (
            progress and progress.first and mark and gap.cause == "no record" and gap.to_s == progress.since_s
        ):
            continue
        if min(starts_s(gap), default=None) == end_s and not any(s > end_s for s in gap.supplied):
            _void(book, gap)
            begin(book, meter.between(mark, progress.first, end_s, gap.to_s, gap.slot_s))


def _unrecorded(book: Book, from_s: float, to_s: float) -> None:
    assert book.progress is not None
    calendar, since_s = book.calendar, book.progress.since_s
    # Before a ledger's first reading it is all one gap, which the counters may bound.
    first_s = int(since_s // calendar.slot_s) * calendar.slot_s
    if (
        to_s < since_s < from_s + LONGEST_S
        and not book.between(int(to_s), first_s)
        and not within(book, to_s, since_s)
    ):
        to_s = since_s
    power_kw = [channel.power_kw or 0.0 for channel in book.progress.channels]
    begin(book, Gap(from_s, to_s, calendar.slot_s, "no record", after=Mark()), (power_kw[0], power_kw[1]))
    bound(book, calendar.day_of(from_s - 1))


def _standstills(book: Book, slots: Sequence[Slot]) -> None:
    def stands(slot: Slot) -> bool:
        return not (
            slot.estimated or slot.import_wh or slot.export_wh or slot.charged_wh or slot.discharged_wh
        )

    for still, group in groupby(slots, stands):
        run = list(group)
        from_s, to_s = run[0].start_s, run[-1].start_s + run[-1].length_s
        if still and sum(slot.length_s for slot in run) >= _STANDSTILL_S and not within(book, from_s, to_s):
            _doubt_standing(book, Gap(from_s, to_s, book.calendar.slot_s))


def _doubt_standing(book: Book, gap: Gap) -> None:
    """Hours in which next to nothing was counted are unknown, if that is unlike the home. Counters may be off too."""
    if gap.to_s - gap.from_s < _STANDSTILL_S:
        return
    usual = Usual(book, gap.from_s, gap.from_s + LONGEST_S)
    usual_kwh, counted_kwh = _usual_kwh(usual, gap), sum(filter(None, gap.kwh))
    is_little = counted_kwh < max(_CRUMB_KWH, _STANDSTILL_PART * usual_kwh)
    if is_little and usual_kwh > _STANDSTILL_KWH and usual.has_seen(starts_s(gap)):
        gap = replace(gap, cause="standstill", kwh=(None, None), highest_kw=usual.highest_kw)
        place(book, gap, _AGAIN, usual)


def _usual_kwh(usual: Usual, gap: Gap) -> float:
    starts = starts_s(gap)
    return float(usual.kwh(starts, hours(gap, starts)).sum())


def _is_crumb(gap: Gap) -> bool:
    """Next to nothing passed, as when only the clock has jumped."""
    return all(kwh is not None and kwh < _CRUMB_KWH for kwh in gap.kwh)


def _add_to_totals(book: Book, before: Pair, now: Pair) -> None:
    for channel, old_kwh, new_kwh in zip(
        book.progress.channels if book.progress else (), before, now, strict=False
    ):
        if channel.total_kwh is not None:
            channel.total_kwh += (new_kwh or 0.0) - (old_kwh or 0.0)


def _void(book: Book, gap: Gap) -> None:
    """Take its energy out of the slots again."""
    _write(book, replace(gap, void=True), {}, _AGAIN)


def _write(book: Book, gap: Gap, placed: Mapping[int, tuple[int, int]], reason: str) -> None:
    moved = [s for s in sorted({*gap.placed, *placed}) if gap.placed.get(s) != placed.get(s)]
    held = book.between(moved[0], moved[-1] + 1) if moved else {}
    running = book.progress.open if book.progress else None
    for start_s in moved:
        more_wh = np.subtract(placed.get(start_s, (0, 0)), gap.placed.get(start_s, (0, 0))).tolist()
        if running and start_s == running.start_s:
            running.kwh[:2] = [
                max(kwh + wh / 1000, 0.0) for kwh, wh in zip(running.kwh, more_wh, strict=False)
            ]
            running.estimated = True
            continue
        slot = held.get(start_s) or Slot(start_s, gap.slot_s)
        imported, exported = max(slot.import_wh + more_wh[0], 0), max(slot.export_wh + more_wh[1], 0)
        book.put(replace(slot, import_wh=imported, export_wh=exported, estimated=True))
    book.note_change(moved, reason)
    book.put(replace(gap, placed=dict(placed)))
