"""Settles days in a circle of homes, in at most four trips up and down its tree.

1. *Agenda*: which days does anyone want settled?
2. *Views*: for each, is it final somewhere, how far has its sum come, and at which prices?
3. *Sum*, masked: members who are not in a day's sum yet add their report.
4. *Confirmation*, only where a day can become final.

What must stay true: no two homes ever hold different final outcomes for a day, wherever a script is cut off.
Each day is one instance of Paxos (Lamport, "Paxos Made Simple") among its members. Nothing happens without a
majority of them. Step 2 chooses a ballot above all that they have promised, and shows what they last accepted.
Each stores its promise before its part of step 3 leaves, and the accepted outcome before its part of step 4
does, so whoever sees the end of step 4 knows that a majority holds it. Any later majority includes one of those
homes and has to propose the same outcome again. A home is in one script at a time, which is what keeps it from
accepting a ballot below its promise.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import msgspec
import numpy as np
from msgspec.structs import replace

from controller.core.ledger import split, views
from controller.core.ledger.book import Book
from controller.core.ledger.records import Draft, Outcome, Sheet
from controller.core.ledger.split import bits, known, mask
from controller.core.ledger.terms import Terms, digest
from controller.core.ledger.views import Agenda, Camp, View
from controller.core.protocol.circle import Circle, Nonsense, Script, Wide

DAYS_PER_CIRCLE = 8
GRACE_S = 6 * 3600
"""How long a day's first sum waits for all members, since whoever adds a report later, alone, reveals it."""
_BASES_KEPT = 64
_UNPRICED_WH = 100  # what may fall in slots without a price and not hold up the day
_MAX_KW = 10_000  # per home; a total beyond it is impossible
_encode = msgspec.msgpack.encode


@dataclass
class _Motion:
    """A day on which the circle acts. Only `terms` differs between homes: it is None in all but the voters."""

    day: date
    camp: Camp
    ballot: int
    bound_to: Outcome | None
    draft: Draft
    terms: Terms | None

    @property
    def words(self) -> int:
        return (self.camp.frame.members + 63) // 64

    @property
    def length(self) -> int:
        return len(self.draft.grid_wh) + 2 + self.words


def settle(
    book: Book, circle: Circle, seats: Sequence[bytes], unix_s: float, voting: bool, trusts_clock: bool
) -> Script[None]:
    """A home that is not `voting` still passes on what is final, and adds zeros so that the masks cancel."""
    today = book.calendar.day_of(unix_s)
    wanted = [day for day in book.unsettled() if voting and day < today]
    slot_s = book.calendar.slot_s
    today_s = int(unix_s) - book.calendar.start_s(today)
    own = Agenda(today, today_s, int(unix_s // slot_s), slot_s, wanted, trusts_clock)

    def join_agendas(parts: list[bytes]) -> bytes:
        return _encode(functools.reduce(Agenda.joined, [views.decode(part, Agenda) for part in parts], own))

    agenda = views.decode((yield from circle.merge(join_agendas)), Agenda)
    days = _chosen(agenda)
    if not (days and agenda.date_is_sure):
        return
    terms = [book.terms(day) if voting and book.first_day <= day < today else None for day in days]
    mine = [_view(book, day, day_terms, today) for day, day_terms in zip(days, terms, strict=True)]

    def join_views(parts: list[bytes]) -> bytes:
        columns = zip(mine, *(_read_views(part, len(days)) for part in parts), strict=True)
        return _encode([functools.reduce(View.joined, column) for column in columns])

    seen = _read_views((yield from circle.merge(join_views)), len(days))
    motions = []
    for day, view, day_terms in zip(days, seen, terms, strict=True):
        if view.final:
            book.conclude(day, view.final)
        elif motion := _motion(book, day, view, day_terms, seats, agenda):
            motions.append(motion)
    if not motions:
        return

    total, _ = yield from circle.total(np.concatenate([_promise(book, motion, today) for motion in motions]))
    ends = np.cumsum([motion.length for motion in motions])[:-1]
    proposals = [_accept(book, *pair) for pair in zip(motions, np.split(total, ends), strict=True)]
    if not any(proposals):
        return

    agreed = digest(proposals)

    def confirm(parts: list[bytes]) -> bytes:
        if any(part != agreed for part in parts):
            raise Nonsense("a member worked out another settlement from the same sum")
        return agreed

    confirm([(yield from circle.merge(confirm))])
    for motion, outcome in zip(motions, proposals, strict=True):
        if outcome:
            book.conclude(motion.day, outcome)


def _chosen(agenda: Agenda) -> list[date]:
    """The newest day, and a draw of the others that changes with the slot, so stuck days crowd out none."""
    days = sorted(set(agenda.days))
    drawn = sorted(days[:-1], key=lambda day: digest((day, agenda.slot)))
    count = min(max(agenda.slot_s // 100, 2), DAYS_PER_CIRCLE)  # short slots make long messages
    return sorted(drawn[: count - 1]) + days[-1:]


def _read_views(message: bytes, count: int) -> list[View]:
    found = views.decode(message, list[View])
    if len(found) != count:
        raise Nonsense(f"views of {len(found)} days where {count} were due")
    for view in found:
        views.check(view)
    return found


def _view(book: Book, day: date, terms: Terms | None, today: date) -> View:
    state = book.state(day)
    if state.final or terms is None:
        return View(state.final)
    frame, me = book.calendar.frame(day, terms), mask(1 << terms.members.index(book.public))
    draft = state.draft if state.draft and state.draft.outcome.frame == frame else None
    overdue = (today - (draft.opened if draft else today)).days >= terms.wait_days
    sheet = book.sheet(day)
    sheets, plans = [], []
    if draft is None or known(sheet) > known(draft.sheet):
        sheets = [(1, sheet)]
        if terms.split == "price":
            plans = [(slot.plan_homes, slot.internal_price or 0.0) for slot in book.slots(day)]
    camp = Camp(frame, me, me if book.can_report(day) else b"", me if overdue else b"", draft, sheets, plans)
    return View(None, state.promised, state.accepted, [camp])


def _motion(
    book: Book, day: date, view: View, terms: Terms | None, seats: Sequence[bytes], agenda: Agenda
) -> _Motion | None:
    camp = next((camp for camp in view.camps if camp.is_majority(camp.voters)), None)
    if camp is None:
        return None
    is_early = (agenda.today - day).days == 1 and agenda.today_s < GRACE_S
    if is_early and not (camp.draft or view.accepted) and bits(camp.ready).bit_count() < camp.frame.members:
        return None
    draft = _draft(camp, agenda.today)
    if terms is not None and book.calendar.frame(day, terms) == camp.frame:
        present, voters = set(seats), bits(camp.voters)
        absent = any(voters >> at & 1 and key not in present for at, key in enumerate(terms.members))
        if absent or len(draft.grid_wh) != len(book.calendar.starts_s(day)):
            raise Nonsense(f"the settlement of {day} does not match that day's terms")
        if view.promised < book.state(day).promised:
            raise Nonsense(f"the settlement of {day} ignores an earlier one")
        if not voters >> terms.members.index(book.public) & 1:
            terms = None
    else:
        terms = None
    motion = _Motion(day, camp, view.promised + 1, view.accepted[1] if view.accepted else None, draft, terms)
    if bits(camp.ready) & ~bits(draft.outcome.counted) or _proposal(motion, draft.outcome):
        return motion
    if camp.draft:
        _keep(book, motion, camp.draft)
    return None


def _draft(camp: Camp, today: date) -> Draft:
    """The sum so far; or an empty one where there is none, or where more prices have been published since."""
    sheet = camp.sheets[0][1] if camp.sheets else None
    if camp.draft and (sheet is None or known(sheet) <= known(camp.draft.sheet)):
        return camp.draft
    assert sheet is not None, "`views.check` demands a draft or a sheet"
    sheet = Sheet(sheet.buy, sheet.sell, tuple(price if homes else math.nan for homes, price in camp.plans))
    nothing = Outcome(camp.frame, digest((camp.frame, sheet)), b"", 0, 0, 0)
    return Draft(nothing, sheet, (0,) * len(sheet.buy), today)


def _proposal(motion: _Motion, outcome: Outcome) -> Outcome | None:
    camp, reported = motion.camp, bits(outcome.counted).bit_count()
    if motion.bound_to:
        return motion.bound_to
    waited = camp.is_majority(camp.overdue) and (motion.draft is camp.draft or camp.draft is None)
    return outcome if reported == camp.frame.members or (reported and waited) else None


def _promise(book: Book, motion: _Motion, today: date) -> Wide:
    """Record the promise, and any report, and return this home's term of the sum."""
    term = np.zeros(motion.length, dtype=np.int64)
    day, terms, draft = motion.day, motion.terms, motion.draft
    if terms is None:
        return term
    state = replace(book.state(day), promised=motion.ballot)
    position, slots = terms.members.index(book.public), book.slots(day)
    is_priced = split.unpriced_wh(slots, draft.sheet) <= _UNPRICED_WH or (
        known(draft.sheet) > 0 and (today - day).days > max(terms.wait_days, 1)
    )
    is_counted = bits(draft.outcome.counted) >> position & 1
    if book.can_report(day) and is_priced and not is_counted and len(state.reports) < _BASES_KEPT:
        basis = draft.outcome.basis
        own = state.reports.get(basis) or split.report(slots, draft.sheet, terms, position)
        state = replace(state, reports={**state.reports, basis: own})
        me = np.frombuffer((1 << position).to_bytes(8 * motion.words, "little"), "<i8")
        term[:] = [*(slot.grid_wh for slot in slots), own.claim_cents, any(s.estimated for s in slots), *me]
    book.update(state)
    return term


def _accept(book: Book, motion: _Motion, total: Wide) -> Outcome | None:
    """Add the new reports to the draft, and accept the outcome that the circle now has to propose, if any."""
    draft, before = motion.draft, motion.draft.outcome
    *added_wh, claims_cents, estimated = total[: -motion.words].tolist()
    added = bits(total[-motion.words :].astype("<i8").tobytes())
    homes = added.bit_count()
    # Judged by a whole day per slot, since energy lands in one slot when a device catches up.
    if (
        added & ~(bits(motion.camp.voters) & ~bits(before.counted))
        or not 0 <= estimated <= homes
        or max(map(abs, added_wh)) > homes * _MAX_KW * 24_000
        or abs(claims_cents) > homes * 2**38
    ):
        raise Nonsense(f"an impossible total for {motion.day}")
    grid_wh = tuple(old + new for old, new in zip(draft.grid_wh, added_wh, strict=True))
    outcome = replace(
        before,
        counted=mask(bits(before.counted) | added),
        energy_cents=split.bill_cents(grid_wh, draft.sheet),
        claims_cents=before.claims_cents + claims_cents,
        estimated_homes=before.estimated_homes + estimated,
    )
    if abs(outcome.energy_cents) >= 2**53:
        raise Nonsense(f"an impossible bill for {motion.day}")
    if outcome.counted:
        _keep(book, motion, replace(draft, outcome=outcome, grid_wh=grid_wh))
    proposal = _proposal(motion, outcome)
    if proposal and motion.terms:
        book.update(replace(book.state(motion.day), accepted=(motion.ballot, proposal)))
    return proposal


def _keep(book: Book, motion: _Motion, draft: Draft) -> None:
    state = book.state(motion.day)
    if motion.terms and (state.draft is None or digest(state.draft) != digest(draft)):
        book.update(book.showing(replace(state, draft=draft), draft.outcome, final=False))
