"""The proposals that a home knows of, the votes on them, and the terms that follow.

A home applies a proposal only if its own owner accepted it, all others who stay did too, and it replaces the very
terms that the home has. The first day is worked out from the signed votes, so every home finds the same one.

A home stands by one successor at a time. If that one is withdrawn, lapses, or waits for a home that a later
proposal removes, it may accept the later one too. It then applies the earlier only once the later is declined,
and a home that has applied a proposal declines its rivals. So no two homes apply different successors.
"""

from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Literal

import msgspec

from controller.core.home.street import SETTLES_AFTER_LEAVING, Street
from controller.core.joining import papers
from controller.core.joining.amending import DAY, Agreed, first_day, staying
from controller.core.joining.papers import LAPSES_AFTER, Notice, Proposal, Vote
from controller.core.protocol.identity import Identity

KEPT_FOR = timedelta(500)
MOST_AHEAD = timedelta(366)
_MOST_MOTIONS = 40
_MOST_BYTES = 4 << 20

Order = tuple[date, int, bytes]
Answer = Literal["accept", "decline", "withdraw"]


class Motion:
    """One proposal and its votes. Raises ValueError for one that this release cannot read or carry out."""

    def __init__(self, signed: bytes, proposal: Proposal) -> None:
        self.id = papers.id_of(signed)
        self.signed = signed
        self.proposal = proposal
        self.order: Order = (proposal.day, proposal.number, self.id)
        self.before = msgspec.json.decode(proposal.before, type=Agreed)
        self.after = msgspec.json.decode(proposal.after, type=Street)
        outcome = self.before.amended(self.after, proposal.earliest).street
        self.signers = staying(outcome, proposal.earliest)
        """Those whose acceptance it needs: all who would live under it."""
        self.dropped = staying(self.before.street, proposal.earliest) - self.signers
        self.votes: dict[tuple[bytes, Answer], tuple[date, bytes]] = {}
        """The day and the signed paper."""
        if not self.signers:
            raise ValueError("no member would be left")

    def who(self, answer: Answer) -> set[bytes]:
        return {key for key, given in self.votes if given == answer}

    @property
    def awaited(self) -> set[bytes]:
        return self.signers - self.who("accept")

    @property
    def declined_by(self) -> set[bytes]:
        return self.who("decline") & self.awaited

    @property
    def is_at_once(self) -> bool:
        """On a street's first day nothing is settled yet, so what is agreed on it holds from that day."""
        return not self.dropped and self.proposal.earliest == first_day(self.before.street)

    def start_if_agreed_on(self, day: date) -> date:
        earliest = self.proposal.earliest
        return earliest if self.is_at_once and day <= earliest else max(earliest, day + DAY)

    @property
    def start(self) -> date | None:
        """None until all have accepted."""
        if self.awaited:
            return None
        return self.start_if_agreed_on(max(self.votes[key, "accept"][0] for key in self.signers))

    def is_given_up(self, today: date) -> bool:
        return bool(self.who("withdraw")) or today > self.proposal.earliest + LAPSES_AFTER


class Proposals:
    """One home's part in changing the terms. What an owner may not do raises ValueError, with the reason."""

    def __init__(
        self,
        identity: Identity,
        agreed: Agreed | None,
        host: bytes | None = None,
        applied: Order | None = None,
    ) -> None:
        """A newcomer has no terms yet, and hears only its `host`, who invited it."""
        self.agreed = agreed
        self.host = host
        self.applied = applied
        """The last proposal that this home carried out."""
        self.motions: dict[bytes, Motion] = {}
        self.notices: dict[bytes, tuple[Notice, bytes]] = {}
        self.late: dict[bytes, tuple[Notice, bytes]] = {}
        """Notices that came from the leaver after their day. They may be backdated, so the owner decides."""
        self.unreadable: set[bytes] = set()
        """The authors of proposals that this release cannot read."""
        self.changes = 0
        """Rises with every change to the papers or the terms."""
        self._identity = identity
        self._me = identity.public
        self._now_s = 0.0
        self._is_restored = False

    @property
    def today(self) -> date:
        return self._day_in(self.agreed.street) if self.agreed else date.min

    @property
    def is_left_behind(self) -> bool:
        """Whether this home has left, or the others have agreed on terms in which it has no say."""
        has_left = self._me not in staying(self._terms().street, self.today)
        return has_left or any(m.start and self._me not in m.signers for m in self.open_motions())

    def papers(self) -> list[bytes]:
        """All that may be passed on, each after those that it depends on."""
        signed = []
        for motion in self.in_order():
            signed += [motion.signed, *(paper for _, (_, paper) in sorted(motion.votes.items()))]
        return signed + [paper for _, (_, paper) in sorted(self.notices.items())]

    def in_order(self) -> list[Motion]:
        return sorted(self.motions.values(), key=lambda motion: motion.order)

    def open_motions(self) -> list[Motion]:
        """Those that may yet be carried out here. One signed by a clock that ran ahead must not block the rest."""
        return [
            motion
            for motion in self.in_order()
            if not motion.declined_by
            and (not self.applied or motion.order > self.applied)
            and motion.proposal.day <= self._day_in(motion.after) + DAY
        ]

    def peers(self) -> set[bytes]:
        """Whom this home talks to: the members, and newcomers whom its owner has accepted."""
        if self.agreed is None:
            return {self.host} if self.host else set()
        known = staying(self.agreed.street, self.today - SETTLES_AFTER_LEAVING)
        return known.union(*(motion.signers for motion in self._stood_by())) - {self._me}

    def fits(self, motion: Motion) -> bool:
        """Whether it replaces the terms that this home has."""
        return self.agreed is None or self._are_same(self.agreed, motion.before, motion.proposal.day)

    def is_missed(self, motion: Motion) -> bool:
        """Whether it is the last that was agreed, is about to begin or has just begun, and is not in the file."""
        if not (self.agreed and motion.start and self.today <= motion.start + LAPSES_AFTER):
            return False
        if any(other.start and other.order > motion.order for other in self.motions.values()):
            return False
        try:
            outcome = motion.before.amended(motion.after, motion.start)
        except ValueError:
            return False
        return not self._are_same(self.agreed, outcome, max(motion.start, self.today))

    def outcome(self, motion: Motion, start: date) -> Agreed:
        return (self.agreed or motion.before).amended(self._less_leavers(Agreed(motion.after)).street, start)

    def start_if_agreed_now(self, motion: Motion) -> date:
        return motion.start or motion.start_if_agreed_on(self._day_in(motion.after))

    def is_given_up(self, motion: Motion) -> bool:
        return bool(motion.awaited) and motion.is_given_up(self._day_in(motion.after))

    def earliest(self, *, drops: bool = False) -> date:
        """The first day that a new proposal can name."""
        is_first_day = self.today == first_day(self._terms().street)
        return self.today if is_first_day and not drops else self.today + DAY

    def draft(self, after: Street, earliest: date | None = None) -> Motion:
        """A proposal that nobody has seen yet."""
        agreed, today = self._terms(), self.today
        if self._me not in staying(agreed.street, today):
            raise ValueError("this home has left the street")
        soonest = self.earliest(drops=bool(staying(agreed.street, today) - staying(after, today)))
        earliest = earliest or soonest
        if not soonest <= earliest <= today + MOST_AHEAD:
            raise ValueError(f"the first day is {earliest}; use one from {soonest} to {today + MOST_AHEAD}")
        after = self._less_leavers(Agreed(after)).street
        outcome = agreed.amended(after, earliest)
        if outcome == agreed:
            raise ValueError(f"that changes nothing from {earliest} on")
        if self._me not in staying(outcome.street, earliest):
            raise ValueError("to take this home out of the street, leave it")
        number = max((m.order[1] + 1 for m in self.motions.values() if m.order[0] == today), default=0)
        terms = msgspec.json.encode(agreed), msgspec.json.encode(after)
        proposal = Proposal(self._me, today, min(number, 2**31 - 1), earliest, *terms)
        signed = papers.sign(self._identity, proposal)
        if len(signed) > papers.MAX_PAPER_BYTES:
            raise ValueError("these terms are too long to hand round; change the files by hand")
        motion = Motion(signed, proposal)
        self.check_acceptable(motion)
        return motion

    def propose(self, after: Street, earliest: date | None = None) -> Motion:
        """To propose is to accept."""
        motion = self.draft(after, earliest)
        self._keep(motion)
        self.accept(motion)
        return motion

    def check_acceptable(self, motion: Motion) -> None:
        if (self._me, "decline") in motion.votes or motion.declined_by:
            raise ValueError("that proposal has been declined")
        if self.is_given_up(motion):
            raise ValueError("that proposal has been withdrawn, or has lapsed")
        if not self.fits(motion) or (self.applied and motion.order <= self.applied):
            raise ValueError(
                "that proposal replaces other terms than this home has; compare `coopgrid check`"
            )
        if self._day_in(motion.after) < motion.proposal.day:
            raise ValueError("this home's clock is behind the proposal's; check that it is set")
        if self._me not in self.outcome(motion, self.start_if_agreed_now(motion)).street.members:
            raise ValueError("those terms have no place for this home")
        for rival in self._stood_by():
            gives_way = self.is_given_up(rival) or not self.fits(rival) or rival.signers & motion.dropped
            has_left = rival.awaited - staying(
                (self.agreed or motion.before).street, motion.proposal.earliest
            )
            gives_way = gives_way or has_left & self.notices.keys()
            if rival is not motion and not (gives_way and rival.order < motion.order):
                raise ValueError(
                    f"this home has accepted proposal {short(rival.id)}; wait until that is agreed, or have it "
                    "declined or withdrawn"
                )

    def accept(self, motion: Motion) -> None:
        if (self._me, "accept") not in motion.votes:
            self.check_acceptable(motion)
            self._vote(motion, "accept")
            self._carry_out()

    def decline(self, motion: Motion) -> None:
        """For its author, this withdraws it."""
        if (self._me, "accept") not in motion.votes:
            self._vote(motion, "decline")
        elif motion.proposal.by == self._me and motion.awaited:
            self._vote(motion, "withdraw")
        else:
            raise ValueError(
                "an acceptance cannot be taken back; ask the author to withdraw, or propose anew"
            )
        self._carry_out()

    def leave(self, last_day: date | None = None) -> None:
        today, member = self.today, self._terms().street.members[self._me]
        last_day = last_day or today
        if not today <= last_day <= today + MOST_AHEAD:
            raise ValueError(f"the last day is {last_day}; use one from {today} to {today + MOST_AHEAD}")
        if member.until and member.until <= last_day:
            raise ValueError(f"this home's last day is {member.until} already")
        self.take(papers.sign(self._identity, Notice(self._me, today, last_day)), self._me)

    def accept_late(self, leaver: bytes) -> None:
        self._note(*self.late[leaver])

    def restore(self, saved: Iterable[bytes], now_s: float) -> None:
        """Papers that this home stored. They were judged when they came."""
        self._now_s, self._is_restored = now_s, True
        for signed in saved:
            self._file(signed, None)

    def take(self, signed: bytes, sender: bytes) -> None:
        if self._file(signed, sender):
            self._carry_out()

    def turn_to(self, now_s: float) -> None:
        """Call it before anything else, and only with a clock that is set."""
        day, self._now_s = self.today, now_s
        if self.agreed and (self.today != day or self.agreed.on(self.today) is not self.agreed):
            oldest = self.today - KEPT_FOR
            self.motions = {key: m for key, m in self.motions.items() if m.proposal.day >= oldest}
            self.notices = {key: held for key, held in self.notices.items() if held[0].day >= oldest}
            self.unreadable.clear()
            self.agreed = self.agreed.on(self.today)
            self.changes += 1
            self._carry_out()
        elif self._is_restored:  # The street file may have been put right since.
            self._carry_out()
        self._is_restored = False

    def _file(self, signed: bytes, sender: bytes | None) -> bool:
        paper = papers.read(signed)
        if isinstance(paper, Vote):
            return self._file_vote(paper, signed)
        if paper is None or (sender and not self._is_current(paper)):
            return False
        if isinstance(paper, Notice):
            return self._file_notice(paper, signed, sender)
        if papers.id_of(signed) in self.motions:
            return False
        try:
            motion = Motion(signed, paper)
        except (ValueError, msgspec.DecodeError, RecursionError, OverflowError):
            self.unreadable.add(paper.by)
            return False
        if paper.by not in motion.signers or paper.by not in staying(motion.before.street, paper.day):
            return False
        if self.agreed is None and (self._me not in motion.signers or paper.by != self.host):
            return False
        self._keep(motion)
        return True

    def _is_current(self, paper: Proposal | Notice) -> bool:
        if self.agreed is None:
            return paper.by == self.host
        is_member = paper.by in staying(self.agreed.street, paper.day)
        return is_member and self.today - KEPT_FOR <= paper.day <= self.today + DAY

    def _file_vote(self, vote: Vote, signed: bytes) -> bool:
        motion = self.motions.get(vote.proposal)
        if motion is None or (vote.by, vote.answer) in motion.votes:
            return False
        proposal = motion.proposal
        if vote.by not in ({proposal.by} if vote.answer == "withdraw" else motion.signers | motion.dropped):
            return False
        is_timely = proposal.day <= vote.day <= proposal.earliest + LAPSES_AFTER
        if vote.answer == "accept" and vote.by in motion.signers and not is_timely:
            return False
        motion.votes[vote.by, vote.answer] = vote.day, signed
        self.changes += 1
        return True

    def _file_notice(self, notice: Notice, signed: bytes, sender: bytes | None) -> bool:
        known = self.notices.get(notice.by)
        if self.agreed is None or (known and known[0].last_day <= notice.last_day):
            return False
        is_news = self.agreed.after_leaving({notice.by: notice.last_day}) is not self.agreed
        if sender is None:
            self.notices[notice.by] = notice, signed
        elif is_news and sender == notice.by and notice.last_day < self.today:
            self.late[notice.by] = notice, signed
            return False
        else:
            self._note(notice, signed)
        return True

    def _note(self, notice: Notice, signed: bytes) -> None:
        self.late.pop(notice.by, None)
        self.notices[notice.by] = notice, signed
        self.agreed = self._terms().after_leaving({notice.by: notice.last_day})
        self.changes += 1

    def _keep(self, motion: Motion) -> None:
        """Past the bound, the busiest author loses its oldest, unless this home stands by that one."""
        self.motions[motion.id] = motion
        self.changes += 1
        while (
            len(self.motions) > _MOST_MOTIONS
            or sum(len(m.signed) for m in self.motions.values()) > _MOST_BYTES
        ):
            held = [m for m in self._stood_by() if not self.is_given_up(m)]
            spare = [m for m in self.in_order() if m not in held] or self.in_order()
            author = Counter(m.proposal.by for m in spare).most_common(1)[0][0]
            del self.motions[next(m.id for m in spare if m.proposal.by == author)]

    def _vote(self, motion: Motion, answer: Answer) -> None:
        vote = Vote(self._me, self._day_in(motion.after), motion.id, answer)
        self._file_vote(vote, papers.sign(self._identity, vote))

    def _stood_by(self) -> list[Motion]:
        return [motion for motion in self.open_motions() if (self._me, "accept") in motion.votes]

    def _carry_out(self) -> None:
        while motion := self._next_agreed():
            assert motion.start
            self.applied = motion.order
            self.changes += 1
            try:
                outcome = self.outcome(motion, motion.start)
            except ValueError:  # Agreed too late for its own dates, which every home finds alike.
                continue
            if self._me in outcome.street.members:
                self.agreed = outcome.on(self._day_in(motion.after))
        last = self.motions.get(self.applied[2]) if self.applied else None
        for motion in self.motions.values():
            if self._me in motion.awaited and not motion.declined_by:
                is_rival = last and (
                    motion.order < last.order
                    or (
                        not self.fits(motion)
                        and self._are_same(last.before, motion.before, motion.proposal.day)
                    )
                )
                if is_rival or motion.who("withdraw"):
                    self._vote(motion, "decline")

    def _next_agreed(self) -> Motion | None:
        """Of those that this home accepted for its present terms, only the latest counts."""
        fitting = [motion for motion in self._stood_by() if self.fits(motion)]
        return fitting[-1] if fitting and fitting[-1].start else None

    def _are_same(self, one: Agreed, other: Agreed, day: date) -> bool:
        """A notice may reach a home before or after a proposal, so notices are put into both sides."""
        first, second = (self._less_leavers(terms).latest for terms in (one, other))
        begin_alike = (first_day(first) >= day) == (first_day(second) >= day)
        return begin_alike and first.digest_from(day) == second.digest_from(day)

    def _less_leavers(self, terms: Agreed) -> Agreed:
        return terms.after_leaving({key: notice.last_day for key, (notice, _) in self.notices.items()})

    def _terms(self) -> Agreed:
        if self.agreed is None:
            raise ValueError("this home is not in a street yet")
        return self.agreed

    def _day_in(self, street: Street) -> date:
        return datetime.fromtimestamp(self._now_s, street.zone).date()


def short(paper_id: bytes) -> str:
    """As an owner types it."""
    return paper_id[:6].hex()
