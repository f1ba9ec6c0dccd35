"""A home's own part in a day: its report, the terms and prices that it vouches for, and its signed entry."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Any

from msgspec.structs import replace

from controller.core.ledger import copies, gaps, lines, peaks, split, verdict
from controller.core.ledger.book import ENERGIES, Book, Tariffs
from controller.core.ledger.copies import Copy, Keepsake
from controller.core.ledger.folder import Folder
from controller.core.ledger.papers import Basis, Entry, Estimate, Report
from controller.core.ledger.records import Gap, OwnPeaks, Slot
from controller.core.ledger.split import Energies
from controller.core.ledger.terms import Roll, digest
from controller.core.protocol.identity import Identity
from controller.core.protocol.sealing import Entropy

_BOUNDED_HOURS = 1.0  # Without counters, so short a gap is still bounded by the home's highest power.


class Reporter:
    """Speaks for one home."""

    def __init__(self, book: Book, identity: Identity, roll: Roll, entropy: Entropy) -> None:
        self.book = book
        self.roll = roll
        self.trusts_zeros = False
        """Whether a meter that stands at zero for hours is believed, as in a replay of recorded data."""
        self.priced: tuple[range, Tariffs] | None = None
        """The prices of the last gap, which each of its days needs. Clear it when prices change."""
        self._identity = identity
        self._entropy = entropy

    def offer(self, day: date, like: Basis | None = None) -> Basis | None:
        """The day by this home's street file and prices. A day that was final keeps the slots and rule of `like`."""
        book, terms = self.book, self.book.terms(day)
        if terms is None:
            return None
        starts_s = like.starts_s if like else book.calendar.starts_s(day)
        terms = replace(terms, split=like.terms.split) if like else terms
        slots = book.slots(starts_s)
        tariffs = book.tariffs(slots)
        plans = [(slot.plan_homes, slot.internal_price or 0.0) for slot in slots if terms.split == "price"]
        guesses = None in tariffs and self.roll.is_overdue(day, book.open_day)
        return Basis(terms, starts_s.start, starts_s.step, tariffs, tuple(plans), guesses)

    def lacks(self, folder: Folder) -> bool:
        """Whether the neighbours may have something of this home's that it has lost."""
        entry = folder.entry
        return entry.report not in folder.reports if entry else not self.book.state(folder.day).final

    def recover(self, folder: Folder, copy: Copy) -> None:
        book, day, entry = self.book, folder.day, folder.entry
        kept = copies.unseal(copy.own, Keepsake, self._identity, book.public)
        if kept is None or day >= book.open_day or (kept.line and kept.line.day != day):
            return
        known = set(folder.reports)
        folder.reports |= {report.id: report for report in kept.reports}
        if entry and entry.report in folder.reports.keys() - known:
            report = folder.reports[entry.report]
            held = book.slots(folder.file.basis_of(entry).starts_s)
            slots = [replace(old, **_energies(new)) for old, new in zip(held, report.slots, strict=False)]
            gaps.supply(book, slots, "records came back from the neighbours")
            book.update(replace(book.state(day), reported=True, changed="", mark=report.mark))
            gaps.bound(book, day)
        if kept.line and kept.line.final and not book.state(day).final:
            book.update(replace(book.state(day), shown=kept.line, changed=""))

    def speak(self, folder: Folder, offers: Sequence[Basis], began_s: float, reason: str = "") -> None:
        """Bring this home's entry up to date. With a `reason`, its owner has corrected the slots."""
        book, day, prior = self.book, folder.day, folder.entry
        state = replace(book.state(day), behind=False)
        book.update(state)
        if day >= book.open_day or book.terms(day) is None:
            return
        is_untouched = not (folder.file.entries or state.changed or state.amending or reason)
        if is_untouched and state.shown and state.final and not state.shown.left_out:
            return  # Release 0.1.0 settled it.
        if day == self.roll.first_day and book.progress:
            # A street that began in the course of this day was joined by one home after the other.
            joined_s = book.progress.since_s
            if book.calendar.start_s(day) < began_s < joined_s < book.calendar.end_s(day):
                began_s = joined_s
        gaps.find(book, day, began_s, self.trusts_zeros or state.final or state.reported or bool(reason))
        state, settled = book.state(day), verdict.of(folder.file, day)
        basis = self._basis(folder, offers, settled)
        report = folder.reports.get(prior.report) if prior else None
        entry = prior or Entry(book.public, day, b"", b"")
        if (
            report is None
            or state.changed
            or reason
            or folder.file.basis_of(entry).starts_s != basis.starts_s
        ):
            lost = prior is not None and report is None
            report = self._report(day, basis)
            estimated_slots = sum(slot.estimated for slot in report.slots)
            if lost and report.id != entry.report and not reason and estimated_slots >= entry.estimated_slots:
                return  # Only something better replaces a report that this home cannot account for.
            edition = entry.edition + bool(prior and (reason or estimated_slots > entry.estimated_slots))
            entry = replace(entry, report=report.id, estimated_slots=estimated_slots, edition=edition)
            estimates = (*self._estimates(basis), *self._orphaned(entry, report))
            entry = replace(entry, estimates=estimates, reason=reason or state.changed)
            folder.reports[report.id] = report
        elif entry.basis != basis.id:
            entry = replace(entry, estimates=(*self._estimates(basis), *self._orphaned(entry, report)))
        rises = peaks.rises(book, day, basis, report.slots)
        if rises != report.rises:
            report = replace(report, rises=rises)
            folder.reports[report.id] = report
            entry = replace(
                entry, report=report.id, reason=peaks.REASON if entry.basis == basis.id else entry.reason
            )
        wh = Energies.of(split.energies(report.slots, rises))
        entry = self._with_sums(entry, basis, wh, settled)
        claim_cents = split.claim_cents(wh, basis)
        entry = replace(entry, basis=basis.id, rounding=round(claim_cents) - claim_cents)
        if not (settled and settled.final and entry == prior):
            others = [member for member in basis.terms.members if member != book.public]
            named = sorted({*others, *(other.member for other in folder.file.entries)} - {book.public})
            left = tuple(member for member in named if self.roll.has_left(member, book.open_day))
            is_overdue = self.roll.is_overdue(day, book.open_day)
            is_missed = any(folder.file.entry_of(member) is None for member in others)
            entry = replace(entry, left=left, overdue=is_overdue and is_missed)
        if entry != prior:
            self.sign(folder, entry, basis)
        book.update(replace(state, reported=True, changed=""))
        if basis.terms.has_peaks or state.own_peaks:
            highest = peaks.highest(basis.terms, report.slots, basis.starts_s)
            peaks.note(book, day, own_peaks=highest, rises=rises, street_before_w=entry.street_before_w)

    def sign(self, folder: Folder, entry: Entry, basis: Basis) -> None:
        folder.enter(replace(entry, number=entry.number + 1).signed(self._identity), basis)

    def show(self, folder: Folder, today: date) -> None:
        """Work out this home's line from the folder, and put the folder back."""
        book, day, file = self.book, folder.day, folder.file
        state, found = book.state(day), verdict.of(file, day)
        own = self.offer(day, found.basis if found and (found.final or state.final) else None)
        if own is None or (found is None and state.final):
            return
        summed = dict(found.total.reports).get(book.public) if found and found.total else None
        report = folder.reports.get(summed or b"")
        is_lost = any(
            id and id not in folder.reports for id in (summed, folder.entry and folder.entry.report)
        )
        agrees = found and book.public not in found.other_terms + found.other_prices
        if (
            found
            and agrees
            and book.public in found.basis.terms.members
            and (report or (found.final and not summed))
        ):
            slots, rises = (report.slots, report.rises) if report else (book.slots(own.starts_s), OwnPeaks())
            line = lines.under(found, slots, rises, book.public)
        else:
            slots = book.slots(own.starts_s)
            line = lines.alone(day, own, slots, peaks.rises(book, day, own, slots), book.public)
            if found and found.final and book.public not in found.basis.terms.members:
                line = replace(line, waiting=(lines.OUTDATED,))
        if found and not found.final:
            line = replace(line, waiting=lines.waiting(found, book.public, file, self.roll, today))
        elif found and line.final and not own.fits(found.basis):
            line = replace(line, waiting=(lines.OUTDATED,))
        elif found and line.guessed_prices and own.completed([found.basis]).known > found.basis.known:
            line = replace(line, waiting=(lines.PRICES_CAME,))
        if is_lost and not line.final:
            line = replace(line, waiting=(lines.RECORD_LOST if day < book.open_day else lines.NO_READING,))
        if state.behind and line.final and not (state.shown and state.shown.settlement == line.settlement):
            line = replace(line, final=False, waiting=(peaks.REASON,))
        shown = lines.following(state.shown, line, lines.reason(file, folder.settled, state.shown, self.roll))
        if found and line.final:
            folder.settled = [(entry.member, entry.number) for entry in file.entries]
            if not (state.shown and state.final and state.shown.settlement == line.settlement):
                self._price_slots(found.basis)
        folder.save()
        is_same = (shown, file.fingerprint) == (state.shown, state.fingerprint)
        state = replace(state, shown=shown, owner=book.public, fingerprint=file.fingerprint)
        if found and found.basis.terms.own_suppliers and found.is_whole and report and folder.entry:
            seen = folder.entry.supplier_rounding
            state = replace(state, behind=state.behind or seen is None or seen[0] != found.sum_id)
        book.update(
            replace(state, amending=state.amending and not line.final, copied=state.copied and is_same)
        )
        if found:
            peaks.note(book, day, street_peak_w=found.street_peak_w)

    def copy(self, folder: Folder) -> Copy | None:
        book, entry, identity = self.book, folder.entry, self._identity
        line = book.state(folder.day).shown
        if line is None or (self.lacks(folder) and not line.final):
            return None
        rank = (*(entry.rank[:3] if entry else (0, -(2**20), 0)), line.revision if line.final else 0)
        own = b""
        if not self.lacks(folder):
            own = copies.seal(
                Keepsake(line, tuple(folder.reports.values())), identity, book.public, self._entropy
            )
        treasurer = self.roll.treasurer
        for_treasurer = copies.seal(line, identity, treasurer, self._entropy) if treasurer else b""
        tag = digest((identity.mask_key(book.public), line, list(folder.reports), rank, treasurer))
        return Copy(book.public, folder.day, rank, own, for_treasurer, tag)

    def _basis(self, folder: Folder, offers: Sequence[Basis], found: verdict.Verdict | None) -> Basis:
        """Terms and prices follow this home's files while the day is open. After that, only its owner changes them."""
        book, state, prior = self.book, self.book.state(folder.day), folder.entry
        held = folder.file.basis_of(prior) if prior else None
        if found and found.final and book.public in found.basis.terms.members:
            held = found.basis
        elif not (state.shown and state.final and state.shown.terms):
            held = None
        if held and not state.amending:
            return held
        own = self.offer(folder.day, held)
        assert own is not None
        return own.completed([*offers, *folder.file.bases])

    def _with_sums(self, entry: Entry, basis: Basis, wh: Energies, found: verdict.Verdict | None) -> Entry:
        """What this home can say only once it has seen the day's sum, or those of the month's earlier days."""
        before_w = peaks.street_before_w(self.book, entry.day) if basis.terms.street_peak else None
        if before_w not in (None, entry.street_before_w):
            reason = entry.reason if entry.street_before_w is None else peaks.REASON
            entry = replace(entry, street_before_w=before_w, reason=reason)
        if found and found.total and found.is_whole and found.basis.terms.own_suppliers:
            is_summed = (entry.member, entry.report) in found.total.reports
            if is_summed and found.basis.starts_s == basis.starts_s:
                cents = split.supplier_cents(wh, Energies.of(found.total.wh), found.basis)
                entry = replace(entry, supplier_rounding=(found.sum_id, round(cents) - cents))
        return entry

    def _report(self, day: date, basis: Basis) -> Report:
        slots = tuple(
            Slot(slot.start_s, slot.length_s, **_energies(slot)) for slot in self.book.slots(basis.starts_s)
        )
        salt = digest((self._identity.mask_key(self.book.public), day))
        return Report(slots, salt, self.book.state(day).mark, peaks.rises(self.book, day, basis, slots))

    def _estimates(self, basis: Basis) -> tuple[Estimate, ...]:
        found = (
            self._estimate(gap, basis) for gap in gaps.within(self.book, basis.start_s, basis.starts_s.stop)
        )
        return tuple(estimate for estimate in found if estimate)

    def _orphaned(self, entry: Entry, report: Report) -> list[Estimate]:
        """Earlier estimates that still stand although their gaps were lost, as with a card."""
        slots = report.slots
        found = gaps.within(self.book, slots[0].start_s, slots[-1].start_s + slots[-1].length_s)
        known = {start_s for gap in found for start_s in gaps.starts_s(gap)}
        return [
            estimate
            for estimate in entry.estimates
            if any(slot.estimated and slot.start_s not in known for slot in slots[slice(*estimate.slots)])
        ]

    def _estimate(self, gap: Gap, basis: Basis) -> Estimate | None:
        starts = gaps.starts_s(gap)
        here = [start_s for start_s in starts if basis.start_s <= start_s < basis.starts_s.stop]
        imported, exported = gaps.left_kwh(gap)
        if not here or imported == exported == 0:
            return None
        whole = range(starts[0], starts[-1] + 1, gap.slot_s)
        if self.priced is None or self.priced[0] != whole:
            self.priced = whole, self.book.tariffs(self.book.slots(whole))
        by_start, usual = dict(zip(*self.priced, strict=True)), split.mean_prices(basis)
        by_start |= zip(basis.starts_s, split.prices(basis), strict=True)
        buy, sell = zip(*{by_start[start_s] or usual for start_s in starts}, strict=True)
        hours = float(gaps.hours(gap, starts).sum())
        if imported is not None and exported is not None:
            doubt = imported * (max(buy) - min(buy)) + exported * (max(sell) - min(sell))
            doubt += min(imported, exported) * max(
                abs(one - other) for one, other in zip(buy, sell, strict=True)
            )
        else:
            imported, exported = (sum(wh[side] for wh in gap.placed.values()) / 1000 for side in (0, 1))
            is_bounded = hours <= _BOUNDED_HOURS and gap.cause in ("no counter", "no record")
            doubt = max(gap.highest_kw, 1.0) * hours * max(map(abs, buy)) if is_bounded else math.inf
        span = (here[0] - basis.start_s) // basis.slot_s, (here[-1] - basis.start_s) // basis.slot_s + 1
        doubt_cents = None if math.isinf(doubt) else round(100 * doubt, 3)
        return Estimate(
            gap.cause, span, len(here) / len(starts), (round(imported, 3), round(exported, 3)), doubt_cents
        )

    def _price_slots(self, basis: Basis) -> None:
        """So that the slots show the prices that they were settled at."""
        held = self.book.between(basis.start_s, basis.starts_s.stop)
        for start_s, pair in zip(basis.starts_s, basis.tariffs, strict=True):
            slot = held.get(start_s)
            if slot and pair and slot.length_s == basis.slot_s and (slot.buy, slot.sell) != pair:
                self.book.put(replace(slot, buy=pair[0], sell=pair[1]))


def _energies(slot: Slot) -> dict[str, Any]:
    return {name: getattr(slot, name) for name in (*ENERGIES, "estimated")}
