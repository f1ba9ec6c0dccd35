"""What an owner can put right in past days. Each correction has a reason, which the neighbours' statements show."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from controller.core.ledger import counter, gaps, verdict
from controller.core.ledger.book import Book
from controller.core.ledger.folder import Folder
from controller.core.ledger.papers import MAX_REASON, Entry
from controller.core.ledger.records import Gap, Pair, Slot
from controller.core.ledger.reporting import Reporter
from controller.core.ledger.terms import LEARN_DAYS

Kwh = Annotated[float, Meta(ge=0, le=1e12)]
Readings = tuple[Kwh | None, Kwh | None]
Wh = Annotated[int, Meta(ge=0, le=10**8)]
_SIDES = ("import", "export")
_MOST_KW = 5000.0
_TOLERANCE_KWH = 1.0  # Meters are read in whole kWh.
_TOLERANCE_PART = 0.1  # between the utility's meter and the home's


class _Correction(msgspec.Struct, frozen=True, tag_field="correct", forbid_unknown_fields=True):
    first: date
    last: date
    reason: Annotated[str, Meta(min_length=1, max_length=MAX_REASON)]


class Energy(_Correction, frozen=True, tag="energy"):
    """All that passed through the meter on these days. What was not measured goes into their gaps."""

    kwh: Readings


class MeterChange(_Correction, frozen=True, tag="meter"):
    """The old meter's last readings and the new one's first, for the one gap in these days."""

    old: Readings
    new: Readings


class Export(_Correction, frozen=True, tag="export"):
    """The utility's figures: the start, import and export of each slot. Export is None if the file has none."""

    slots: list[tuple[int, Wh, Wh | None]]
    measured_too: bool = False
    totals: list[tuple[int, int]] = []
    """Start and end of each reading that spans several slots, and was divided evenly among them."""


class Accept(_Correction, frozen=True, tag="accept"):
    """Take the estimates of a member, or of all, as they stand."""

    member: bytes | None = None


class Amend(_Correction, frozen=True, tag="terms"):
    """Settle again under the street file and the prices that this home has now."""


class Close(_Correction, frozen=True, tag="close"):
    """Go on without the members who have not reported."""


Correction = Energy | MeterChange | Export | Accept | Amend | Close


def apply(reporter: Reporter, correction: Correction) -> list[date]:
    """The days that it changed. Raises ValueError, with the cause, if it changes none."""
    book = reporter.book
    if book.progress is None:
        raise ValueError("this home's meter has not been read yet; put that right first")
    first = max(correction.first, book.open_day - timedelta(LEARN_DAYS))
    count = (min(correction.last, book.open_day - timedelta(1)) - first).days + 1
    days = [
        day for day in (first + timedelta(n) for n in range(count)) if book.terms(day) and day in book.days
    ]
    if not days:
        raise ValueError(f"this home has no finished day in that period, within the last {LEARN_DAYS} days")
    if isinstance(correction, Accept):
        return _sign(reporter, days, lambda folder: _accepting(reporter, folder, correction), _NO_ESTIMATE)
    if isinstance(correction, Close):
        return _sign(
            reporter, days, lambda folder: _closing(reporter, folder, correction), _nothing_due(reporter)
        )
    if isinstance(correction, Amend):
        return _amend(reporter, days, correction.reason)
    if isinstance(correction, Export):
        changed = _take_export(reporter, days, correction)
    else:
        changed = _fill_gaps(reporter, days, correction)
    for day in changed:
        folder = Folder(book, day)
        reporter.speak(folder, (), book.progress.accounts_from_s, correction.reason)
        reporter.show(folder, book.open_day)
    return changed


def _take_export(reporter: Reporter, days: list[date], export: Export) -> list[date]:
    book, given = reporter.book, {row[0]: row[1:] for row in export.slots}
    held = [slot for day in days for slot in book.slots(book.calendar.starts_s(day)) if slot.start_s in given]
    if any(slot.export_wh and given[slot.start_s][1] is None for slot in held):
        raise ValueError("this home feeds in, but the file has no export; name the file with the export too")
    found = gaps.within(book, book.calendar.start_s(days[0]), book.calendar.end_s(days[-1]))
    in_gaps = {start_s for gap in found for start_s in gaps.starts_s(gap)}
    theirs = {start_s: (wh[0], wh[1] or 0) for start_s, wh in given.items()}
    kept = {
        slot.start_s: slot
        for slot in held
        if not (slot.estimated or slot.start_s in in_gaps or export.measured_too)
    }
    wh = theirs | _rest_of_totals(export.totals, theirs, kept, book.calendar.slot_s)
    slots = [
        replace(slot, import_wh=wh[slot.start_s][0], export_wh=wh[slot.start_s][1], estimated=False)
        for slot in held
        if slot.start_s not in kept
    ]
    if any(slot.length_s != book.calendar.slot_s for slot in slots):
        raise ValueError("some of these days were recorded with another slot_minutes; leave them out")
    if not slots:
        raise ValueError(
            "the file covers no estimated slot of that period; check its dates, or replace measured ones with --all"
        )
    if not export.measured_too:
        _compare_with_gaps(book, found, slots)
        _compare([(slot, wh[start_s]) for start_s, slot in kept.items()], "the measured slots")
    gaps.supply(book, slots, export.reason)
    return sorted({book.calendar.day_of(slot.start_s) for slot in slots})


def _rest_of_totals(
    totals: list[tuple[int, int]], theirs: dict[int, tuple[int, int]], kept: dict[int, Slot], slot_s: int
) -> dict[int, tuple[int, int]]:
    """Where only part of a reading was measured, that part stays as it is and the other slots get the rest."""
    found: dict[int, tuple[int, int]] = {}
    for from_s, to_s in totals:
        starts = range(from_s, min(to_s, from_s + 86400), slot_s)
        rest = [start_s for start_s in starts if start_s not in kept]
        if 0 < len(rest) < len(starts) and all(start_s in theirs for start_s in starts):
            measured = {s: (kept[s].import_wh, kept[s].export_wh) for s in starts if s in kept}
            imported, exported = (
                max(sum(theirs[s][side] for s in starts) - sum(wh[side] for wh in measured.values()), 0)
                for side in (0, 1)
            )
            found |= measured | dict.fromkeys(
                rest, (round(imported / len(rest)), round(exported / len(rest)))
            )
    return found


def _compare_with_gaps(book: Book, found: list[Gap], slots: list[Slot]) -> None:
    new = {slot.start_s: (slot.import_wh, slot.export_wh) for slot in slots}
    for run in _sharing_slots(found):
        starts = {start_s for gap in run for start_s in gaps.starts_s(gap)}
        if all(None not in gap.kwh for gap in run) and all(start_s in new for start_s in starts):
            held = book.slots(range(min(starts), max(starts) + 1, run[0].slot_s))
            pairs = [(slot, new[slot.start_s]) for slot in held if slot.start_s in starts]
            _compare(pairs, f"the gap of {book.calendar.day_of(min(starts))}")


def _sharing_slots(found: list[Gap]) -> list[list[Gap]]:
    """A slot in two gaps holds a guess of each, so only their sum is known."""
    runs: list[list[Gap]] = []
    last_s = -1
    for gap in found:
        if starts := gaps.starts_s(gap):
            if starts[0] > last_s:
                runs.append([])
            runs[-1].append(gap)
            last_s = max(last_s, starts[-1])
    return runs


def _compare(pairs: list[tuple[Slot, tuple[int, int]]], what: str) -> None:
    """Import less export, since meters differ in how they net their phases."""
    own_kwh = sum(slot.grid_wh for slot, _ in pairs) / 1000
    file_kwh = sum(imported - exported for _, (imported, exported) in pairs) / 1000
    passed_kwh = sum(slot.import_wh + slot.export_wh for slot, _ in pairs) / 1000
    if abs(own_kwh - file_kwh) > _TOLERANCE_KWH + _TOLERANCE_PART * passed_kwh:
        raise ValueError(
            f"the file has {file_kwh:.1f} kWh in {what}, import less export, and this home's meter {own_kwh:.1f}; "
            "check that it is this home's, complete and in the right unit, or overrule the meter with --all"
        )


def _fill_gaps(reporter: Reporter, days: list[date], correction: Energy | MeterChange) -> list[date]:
    book, calendar = reporter.book, reporter.book.calendar
    from_s, to_s = calendar.start_s(days[0]), calendar.end_s(days[-1])
    found = [gap for gap in gaps.within(book, from_s, to_s) if gaps.starts_s(gap)]
    found = [gap for gap in found if None in gap.kwh] or found
    if not found:
        raise ValueError(
            "this home has no gap in that period; to replace measured energy, use `correct export --all`"
        )
    if isinstance(correction, MeterChange):
        if len(found) > 1:
            raise ValueError(f"this home has {len(found)} gaps in that period; give the days of one")
        filled = [replace(found[0], kwh=_across_change(found[0], correction))]
    else:
        starts = [start_s for gap in found for start_s in gaps.starts_s(gap)]
        if min(starts) < from_s or max(starts) >= to_s:
            span = f"{calendar.day_of(min(starts))}..{calendar.day_of(max(starts))}"
            raise ValueError(
                f"the gap covers {span}; give the energy of all those days, once the last is over"
            )
        slots = book.between(from_s, to_s).values()
        booked_wh = sum(slot.import_wh for slot in slots), sum(slot.export_wh for slot in slots)
        filled = _shared_out(found, correction.kwh, booked_wh)
    for gap in filled:
        if max(kwh or 0.0 for kwh in gap.kwh) > _MOST_KW * max(gap.to_s - gap.from_s, 86400) / 3600:
            raise ValueError("that is more energy than any home can draw in the time; give it in kWh")
    for gap in filled:
        gaps.place(book, replace(gap, cause="unread"), correction.reason)
    touched = {calendar.day_of(start_s) for gap in filled for start_s in gaps.starts_s(gap)}
    return sorted(day for day in touched if day < book.open_day and book.terms(day))


def _across_change(gap: Gap, change: MeterChange) -> Pair:
    amounts: list[float] = []
    for side, name in enumerate(_SIDES):
        before, after, old, new = (
            gap.before.kwh[side],
            gap.after.kwh[side],
            change.old[side],
            change.new[side],
        )
        if old is None and new is None and not any(wh[side] for wh in gap.placed.values()):
            amounts.append(0.0)
            continue
        if old is None or new is None:
            raise ValueError(f"this home's {name} is needed too; give --old-{name} and --new-{name}")
        if before is None or after is None:
            raise ValueError(f"no {name} counter was read around that gap; use `correct energy`")
        parts = (
            counter.passed_kwh(before, old + _TOLERANCE_KWH),
            counter.passed_kwh(new, after + _TOLERANCE_KWH),
        )
        if None in parts:
            raise ValueError(
                f"the old meter's {name} stood at {before:.1f} kWh before the gap, and the new one's at {after:.1f} "
                f"after it; --old-{name} cannot be below the first, nor --new-{name} above the second"
            )
        amounts.append(max(old - before, 0.0) + max(after - new, 0.0))
    return amounts[0], amounts[1]


def _shared_out(found: list[Gap], kwh: Readings, booked_wh: tuple[int, int]) -> list[Gap]:
    amounts: list[list[float]] = [[] for _ in found]
    for side, name in enumerate(_SIDES):
        placed_wh = [sum(wh[side] for wh in gap.placed.values()) for gap in found]
        measured_kwh, total_kwh = (booked_wh[side] - sum(placed_wh)) / 1000, kwh[side]
        if total_kwh is None and booked_wh[side]:
            raise ValueError(f"this home's {name} is needed too; give --{name}-kwh")
        if (total_kwh or 0.0) < measured_kwh - _TOLERANCE_KWH:
            raise ValueError(
                f"{measured_kwh:.1f} kWh of {name} were measured outside the gap; give all of the period's energy"
            )
        weights = placed_wh if all(placed_wh) else [gap.to_s - gap.from_s + 1 for gap in found]
        for amount, gap, weight in zip(amounts, found, weights, strict=True):
            supplied_kwh = sum(wh[side] for wh in gap.supplied.values()) / 1000
            amount.append(supplied_kwh + max((total_kwh or 0.0) - measured_kwh, 0.0) * weight / sum(weights))
    return [replace(gap, kwh=(amount[0], amount[1])) for gap, amount in zip(found, amounts, strict=True)]


def _amend(reporter: Reporter, days: list[date], reason: str) -> list[date]:
    book, changed = reporter.book, []
    assert book.progress is not None
    for day in days:
        folder, state = Folder(book, day), book.state(day)
        held = folder.file.basis_of(folder.entry) if folder.entry else None
        own = reporter.offer(day, held)
        # A home that has no prices of its own for the day agrees to those that a neighbour asks for.
        if (
            own is None
            or not state.final
            or (held and len(folder.file.bases) == 1 and own.completed([held]) == held)
        ):
            continue
        book.update(replace(state, amending=True))
        others = [basis for basis in folder.file.bases if basis != held and own.fits(basis)]
        reporter.speak(folder, others, book.progress.accounts_from_s)
        if entry := folder.entry:
            reporter.sign(folder, replace(entry, reason=reason), folder.file.basis_of(entry))
        reporter.show(folder, book.open_day)
        changed.append(day)
    if not changed:
        raise ValueError(
            "no final day of that period differs from this home's street file and prices; put those right and "
            "restart the daemon first. Open days follow them by themselves"
        )
    return changed


_NO_ESTIMATE = "no day of that period waits for this home to accept an estimate; a home cannot accept its own"


def _accepting(reporter: Reporter, folder: Folder, accept: Accept) -> Entry | None:
    found, entry = verdict.of(folder.file, folder.day), folder.entry
    if found is None or entry is None:
        return None
    members, today = found.basis.terms.members, reporter.book.open_day
    is_alone = all(member == entry.member or reporter.roll.has_left(member, today) for member in members)
    doubted = [other for other in found.doubted if is_alone or other.member != entry.member]
    reports = [other.report for other in doubted if accept.member in (None, other.member)]
    return replace(entry, accepts=(*entry.accepts, *reports)[-64:], reason=accept.reason) if reports else None


def _nothing_due(reporter: Reporter) -> str:
    return (
        "no day of that period can be closed: it must wait for a member who has left (see `until` in the street "
        f"file), or have waited for {reporter.roll.wait_days} days"
    )


def _closing(reporter: Reporter, folder: Folder, close: Close) -> Entry | None:
    found, entry, roll, today = (
        verdict.of(folder.file, folder.day),
        folder.entry,
        reporter.roll,
        reporter.book.open_day,
    )
    absent = [m for m in found.awaited if m != reporter.book.public] if found else []
    silent = [member for member in absent if folder.file.entry_of(member) is None] or absent
    is_due = roll.may_close(folder.day, silent, today)
    return replace(entry, closes=True, reason=close.reason) if entry and absent and is_due else None


def _sign(
    reporter: Reporter, days: list[date], change: Callable[[Folder], Entry | None], refusal: str
) -> list[date]:
    changed = []
    for day in days:
        folder = Folder(reporter.book, day)
        if entry := change(folder):
            reporter.sign(folder, entry, folder.file.basis_of(entry))
            reporter.show(folder, reporter.book.open_day)
            changed.append(day)
    if not changed:
        raise ValueError(refusal)
    return changed
