"""A meeting of the homes that are up: they bring each other's files up to date, and add up new reports.

After an *agenda* of the days on which anyone has news or differs, each batch of days takes these steps:

1. *Files* are merged, with the terms and prices that each home would vouch for.
2. Homes that have lost something ask for their *copies*, and get them.
3. Each home brings its *entry* up to date, and these are merged.
4. Members whose latest report is not in the *sum* add it, masked. A corrected report adds its difference.
5. Each home works out its line, and leaves sealed copies with its neighbours and the treasurer.

What must stay true: a home stores an entry and its report before either leaves it. Nothing else depends on where
a meeting is cut off, since a day's result follows from its file alone.

The sums show the street's total import and export per slot, real and shadow, and the total rise of the homes'
peaks. A revision is named by a hash of all that went into it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace

from controller.core.ledger import papers, split, verdict
from controller.core.ledger.copies import Copy
from controller.core.ledger.folder import Folder
from controller.core.ledger.papers import Basis, Count, File, Total, decode, encode
from controller.core.ledger.reporting import Reporter
from controller.core.ledger.terms import LEARN_DAYS, REPORT_DAYS, Key
from controller.core.protocol.circle import Circle, ProtocolViolation, Script, Wide

GRACE_S = 6 * 3600
"""How long a day's first sum waits for all members, since whoever adds a report later, alone, reveals it."""
_NO_PART, _NEWS, _BLANK = range(3)
_DAYS_AT_ONCE = 8
_BYTES_AT_ONCE = 200_000
_BATCHES = 32  # The days beyond them are left for the next meeting.
_OFFERS_KEPT = 6
_KEEPERS = (-2, -1, 1, 2)  # by seat
_MAX_WH = 10_000 * 24_000  # per home; a whole day's, since energy lands in one slot when a device catches up


class Agenda(msgspec.Struct, frozen=True, array_like=True):
    """For each past day, the fingerprint of its file if all members present hold the same and have no news."""

    today: date
    """The convener's, as is the time."""
    today_s: Count
    slot_s: Annotated[int, msgspec.Meta(ge=1, le=86400)]
    homes: Count
    fingerprints: Annotated[list[Count], msgspec.Meta(max_length=LEARN_DAYS)]
    """From yesterday backwards."""
    began_s: Count | None
    """The earliest reading that any of them took as a member."""
    date_is_sure: bool
    """Whether any home trusts its clock. A day settled ahead of its time could never be recorded."""

    def joined(self, other: "Agenda") -> "Agenda":
        theirs = dict(enumerate(other.fingerprints, (self.today - other.today).days))
        pairs = ((mine, theirs.get(age, _NO_PART)) for age, mine in enumerate(self.fingerprints))
        return replace(
            self,
            fingerprints=[_NEWS if one and two and one != two else one or two for one, two in pairs],
            began_s=min((s for s in (self.began_s, other.began_s) if s is not None), default=None),
            date_is_sure=self.date_is_sure or other.date_is_sure,
        )


class _Pile(msgspec.Struct, frozen=True, array_like=True):
    """One day's part of a message."""

    file: File = File()
    offers: Annotated[list[Basis], msgspec.Meta(max_length=_OFFERS_KEPT)] = []
    asking: list[Key] = []
    """Members who want their copies."""
    holding: list[tuple[Key, bytes]] = []
    """Members present, with each report that they could add or take off."""
    copies: list[Copy] = []


class Meeting:
    """One home's part. While it cannot store, it only passes messages on, and adds zeros so that the masks cancel."""

    def __init__(
        self,
        reporter: Reporter,
        circle: Circle,
        seats: Sequence[bytes],
        recording: bool,
        new_days: Sequence[date],
        retries: bool,
    ) -> None:
        """Unless it `retries`, this home knows of nothing that could get its older open days any further."""
        self.unfinished = False
        """Whether there was more to do than one meeting may."""
        self._reporter, self._book = reporter, reporter.book
        self._circle = circle
        self._seats = seats
        self._recording = recording
        self._new_days = set(new_days)
        self._retries = retries

    def run(self, unix_s: float, trusts_clock: bool, on_began: Callable[[float], None]) -> Script[None]:
        """`on_began` is told when the street's records begin."""
        visits: Counter[date] = Counter()
        agenda = yield from self._agenda(unix_s, trusts_clock, visits)
        for _ in range(_BATCHES):
            days = [
                agenda.today - timedelta(age + 1) for age, f in enumerate(agenda.fingerprints) if f == _NEWS
            ]
            # A second visit is for what the first has stirred up. Oldest first, since later days build on them.
            days = sorted((day for day in days if visits[day] < 2), key=lambda day: (visits[day], day))
            if not (days and agenda.date_is_sure):
                return
            day_bytes = 300 * agenda.homes + 220 * 86400 // agenda.slot_s
            days = sorted(days[: min(max(_BYTES_AT_ONCE // day_bytes, 1), _DAYS_AT_ONCE)])
            if self._recording and agenda.began_s is not None:
                on_began(agenda.began_s)
            yield from self._go_through(days, agenda)
            visits.update(days)
            agenda = yield from self._agenda(unix_s, trusts_clock, visits)
        self.unfinished = True

    def _agenda(self, unix_s: float, trusts_clock: bool, visits: Counter[date]) -> Script[Agenda]:
        book, calendar = self._book, self._book.calendar
        today = calendar.day_of(unix_s)
        days = [today - timedelta(age + 1) for age in range(LEARN_DAYS)]
        fingerprints = [self._fingerprint(day, today, visits[day] > 0) for day in days]
        began_s = None
        if book.progress:
            own = [day for day, found in zip(days, fingerprints, strict=True) if found != _NO_PART]
            began_s = int(max(book.progress.accounts_from_s, calendar.start_s(min(own, default=today))))
        today_s = max(int(unix_s) - calendar.start_s(today), 0)
        homes = max(len(self._reporter.roll.names), len(self._seats))
        agenda = Agenda(today, today_s, calendar.slot_s, homes, fingerprints, began_s, trusts_clock)

        def join(parts: list[bytes]) -> bytes:
            joined = agenda
            for part in parts:
                joined = joined.joined(decode(part, Agenda))
            return encode(joined)

        joined = decode((yield from self._circle.merge(join)), Agenda)
        if abs(joined.today - today).days > 1:
            raise ProtocolViolation("an agenda for another date")
        return joined

    def _fingerprint(self, day: date, today: date, visited: bool) -> int:
        book = self._book
        if not self._recording or book.terms(day) is None:
            return _NO_PART
        state = book.days.get(day)
        if state is None or state.shown is None:
            return _NEWS if day in self._new_days and not visited else _BLANK
        is_copied = state.copied and state.treasurer == self._reporter.roll.treasurer
        if state.changed or state.behind or (not is_copied and len(self._seats) > 1 and not visited):
            return _NEWS
        is_stuck = state.shown.waiting or not state.final or (state.shown.left_out and not state.reported)
        age = (today - day).days
        # Days that have long been open take turns, so that they do not fill every meeting.
        is_due = age <= 1 or not state.reported or (self._retries and (age <= REPORT_DAYS or age % 7 == 0))
        if is_stuck and is_due and not visited:
            return _NEWS
        return state.fingerprint or _BLANK + 1

    def _go_through(self, days: list[date], agenda: Agenda) -> Script[None]:
        book, reporter, me = self._book, self._reporter, self._book.public
        folders = {day: Folder(book, day) for day in days if self._recording and book.terms(day)}

        def opening(folder: Folder) -> _Pile:
            state, entry = book.state(folder.day), folder.entry
            if state.final and not state.amending and folder.file.entries:
                return _Pile(folder.file)
            offer = reporter.offer(folder.day, folder.file.basis_of(entry) if entry and state.final else None)
            return _Pile(folder.file, [offer] if offer else [])

        opened = yield from self._merge(days, folders, opening)
        for day, folder in folders.items():
            folder.take(opened[day].file)
        asked = yield from self._merge(
            days, folders, lambda f: _Pile(asking=[me] if reporter.lacks(f) else [])
        )

        def answer(folder: Folder) -> _Pile:
            held = map(folder.copy_of, asked[folder.day].asking)
            return _Pile(copies=[copy for copy in held if copy and copy.own])

        answered = yield from self._merge(days, folders, answer)
        for day, folder in folders.items():
            for copy in answered[day].copies:
                if copy.member == me:
                    reporter.recover(folder, copy)
        for day, folder in folders.items():
            if book.progress:
                reporter.speak(folder, opened[day].offers, book.progress.accounts_from_s)
            folder.save()

        def entering(folder: Folder) -> _Pile:
            return _Pile(folder.file, holding=[(me, id) for id in folder.reports])

        piles = yield from self._merge(days, folders, entering)
        sums = [_Sum(day, pile, agenda) for day, pile in piles.items()]
        sums = [one for one in sums if one.adders]
        if sums:
            terms = [one.term(me, folders.get(one.day)) for one in sums]
            total, _ = yield from self._circle.total(np.concatenate(terms))
            for one, wh in zip(sums, np.split(total, np.cumsum([len(t) for t in terms])[:-1]), strict=True):
                piles[one.day] = replace(piles[one.day], file=one.file_with(wh))
        # The owner may have made a correction while the messages were on their way.
        folders = {day: Folder(book, day) for day in folders}
        for day, folder in folders.items():
            folder.take(piles[day].file)
            reporter.show(folder, agenda.today)
        yield from self._leave_copies(days, folders)

    def _leave_copies(self, days: list[date], folders: dict[date, Folder]) -> Script[None]:
        book, circle, treasurer = self._book, self._circle, self._reporter.roll.treasurer
        own = {day: copy for day, folder in folders.items() if (copy := self._reporter.copy(folder))}
        copied = {day: book.state(day) for day in own}
        keepers = sorted({(circle.seat + hop) % circle.size for hop in _KEEPERS} - {circle.seat})
        received = yield from circle.swap(dict.fromkeys(keepers, encode(list(own.values()))))
        for seat, message in received.items():
            for copy in decode(message, list[Copy]):
                if copy.member == self._seats[seat] and copy.day in folders:
                    folders[copy.day].keep(copy)

        present = set(self._seats)

        def for_treasurer(folder: Folder) -> _Pile:
            of_absent = (copy for copy in folder.copies() if copy.member not in present)
            held = [*of_absent, *filter(None, [own.get(folder.day)])] if treasurer in present else []
            return _Pile(copies=[replace(copy, own=b"") for copy in held if copy.line])

        # Whoever sees the end of this knows that its keepers have stored their copies.
        piles = yield from self._merge(days, folders, for_treasurer)
        for day in days if self._recording and treasurer == book.public else ():
            folder = folders.get(day) or Folder(book, day)
            for copy in piles[day].copies:
                if copy.member in self._reporter.roll.names and copy.member != book.public:
                    folder.keep(copy)
        for day, state in copied.items():
            terms = book.terms(day)
            has_keeper = terms and any(self._seats[seat] in terms.members for seat in keepers)
            is_served = (
                treasurer is None
                or treasurer in self._seats
                or self._reporter.roll.has_left(treasurer, book.open_day)
            )
            if book.state(day) == state and is_served and (has_keeper or (terms and len(terms.members) == 1)):
                book.update(replace(state, copied=True, treasurer=treasurer))

    def _merge(
        self, days: list[date], folders: dict[date, Folder], own: Callable[[Folder], _Pile]
    ) -> Script[dict[date, _Pile]]:
        mine = [own(folders[day]) if day in folders else _Pile() for day in days]

        def read(message: bytes) -> list[_Pile]:
            piles = decode(message, list[_Pile])
            if len(piles) != len(days):
                raise ProtocolViolation(f"papers for {len(piles)} days where {len(days)} were due")
            return piles

        def join(parts: list[bytes]) -> bytes:
            return encode([_joined(*column) for column in zip(days, mine, *map(read, parts), strict=True)])

        return dict(zip(days, read((yield from self._circle.merge(join))), strict=True))


def _joined(day: date, own: _Pile, *others: _Pile) -> _Pile:
    piles = (own, *others)
    # Offers that fit become one, so that there are as many as there are disagreements.
    offered = [offer for pile in piles for offer in pile.offers]
    offers = sorted({offer.completed(offered) for offer in offered}, key=lambda offer: offer.id)
    copies = sorted((copy for pile in piles for copy in pile.copies), key=lambda copy: copy.rank)
    return _Pile(
        papers.merged([pile.file for pile in others], day, own.file),
        offers[:_OFFERS_KEPT],
        [member for pile in piles for member in pile.asking],
        [held for pile in piles for held in pile.holding],
        list({copy.member: copy for copy in copies if copy.day == day}.values()),
    )


class _Sum:
    """Who adds what to a day's sum. Every home works out the same from the merged pile."""

    def __init__(self, day: date, pile: _Pile, agenda: Agenda) -> None:
        self.day = day
        self.adders: dict[bytes, bytes] = {}
        self._file = file = papers.merged([pile.file], day)
        found = verdict.of(file, day)
        if found is None:
            return
        self._basis, self._base = basis, base = found.basis, found.total
        holding, members = set(pile.holding), set(basis.terms.members)
        laid_out = {other.id for other in file.bases if other.starts_s == basis.starts_s}
        able = {
            entry.member: entry.report
            for entry in file.entries
            if entry.member in members and entry.basis in laid_out and (entry.member, entry.report) in holding
        }
        summed = dict(base.reports) if base else {}
        if able.items() <= summed.items():
            return
        is_early = (agenda.today - day).days == 1 and agenda.today_s < GRACE_S
        is_first_and_short = not base and len(able) < len(members) and not found.closed
        if is_first_and_short and (is_early or 2 * len(able) <= len(members)):
            return
        if summed.keys() <= able.keys():
            self._base, self.adders = None, able
        else:
            changed = able.items() - summed.items()
            self.adders = {m: report for m, report in changed if m not in summed or (m, summed[m]) in holding}

    def term(self, me: bytes, folder: Folder | None) -> Wide:
        wh = np.zeros(self._basis.sum_length, dtype=np.int64)
        if me not in self.adders:
            return wh
        before = dict(self._base.reports).get(me) if self._base else None
        for sign, id in ((1, self.adders[me]), (-1, before)):
            report = folder.reports.get(id) if folder and id else None
            if id and (report is None or len(report.slots) != len(self._basis.tariffs)):
                raise ProtocolViolation(
                    f"a sum for {self.day} that asks for a report which this home never made"
                )
            if report:
                wh += sign * np.array(split.energies(report.slots, report.rises), dtype=np.int64)
        return wh

    def file_with(self, added_wh: Wide) -> File:
        if max(map(abs, added_wh.tolist())) > len(self.adders) * _MAX_WH:
            raise ProtocolViolation(f"an impossible total for {self.day}")
        base, basis = self._base, self._basis
        reports = (dict(base.reports) if base else {}) | self.adders
        wh = added_wh + (np.array(base.wh, dtype=np.int64) if base else 0)
        total = Total(tuple(sorted(reports.items())), basis.start_s, basis.slot_s, tuple(wh.tolist()))
        return papers.merged([File(totals=(total,))], self.day, self._file)
