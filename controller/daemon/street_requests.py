"""Carries out what the owner asks about the street, from the page or a command."""

import os
import unicodedata
from collections.abc import Iterator, Set
from datetime import date, datetime

import msgspec
import structlog

from controller.config import in_words
from controller.config.differences import differences
from controller.config.editing import as_fields, plain, with_fields
from controller.config.review import tariff_remarks
from controller.core.forecast.tariff import Tariff
from controller.core.home.street import Member, Street, host_and_port
from controller.core.joining import amending, invitations, news
from controller.core.joining.invitations import Code, Invitation
from controller.core.joining.papers import fingerprint, id_of
from controller.core.joining.proposals import Motion, short
from controller.daemon.joining import EARLIEST_S, Joining
from controller.daemon.preview_prices import PreviewPrices
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.feeds.settings import check_sources
from controller.panel.interface import Refused
from controller.panel.links import own_hosts
from controller.panel.street import (
    DayPrices,
    InvitationView,
    MemberView,
    ProposalView,
    Reading,
    State,
    StreetRequest,
    StreetView,
)

log = structlog.get_logger()
_CLOSED_SHOWN = 3


def read_back(street: Street, day: date, prices: DayPrices | None) -> Reading:
    tariff = street.tariff_on(day)
    lines = in_words.tariff_lines(tariff, street.currency) if tariff else ["No tariff applies."]
    lines += _remarks(street, day)
    lines += in_words.street_lines(street, day) + in_words.coming_lines(street, day)
    return Reading(day, lines, prices)


def _remarks(street: Street, day: date) -> list[str]:
    """An owner who uses only the page never runs `check`."""
    tariff = street.tariff_on(day)
    return list(tariff_remarks(street, msgspec.structs.replace(tariff, since=None))) if tariff else []


class StreetRequests:
    """Raises `Refused` for what cannot be done now, and InputError for a mistake in what was typed."""

    def __init__(
        self,
        joining: Joining,
        port: int,
        prices: PreviewPrices | None = None,
        other_clocks: Set[bytes] = frozenset(),
    ) -> None:
        """`other_clocks` are the neighbours whose clock differs from this home's."""
        self._other_clocks = other_clocks
        self._joining = joining
        self._proposals = joining.proposals
        self._me = joining.identity.public
        self._port = port
        self._prices = prices or PreviewPrices(joining.config, joining.clock)

    def answer(self, request: StreetRequest) -> StreetView:
        if self._joining.clock() < EARLIEST_S:
            raise Refused("the clock is not set; connect the board to a time server")
        self._proposals.turn_to(self._joining.clock())
        made = preview = None
        try:
            if request.action == "preview":
                preview = self._change(
                    self._proposals.draft(self._wanted(request), request.day), is_draft=True
                )
            elif request.action != "show":
                made = self._act(request)
                log.info("street", action=request.action, id=made or request.id)
                self._joining.tick()
        except ValueError as error:
            raise Refused(str(error)) from None
        return msgspec.structs.replace(self.view(), made=made, preview=preview)

    def view(self) -> StreetView:
        proposals = self._proposals
        view = StreetView(fingerprint(self._me), list(self._proposal_views()))
        if proposals.agreed is None:
            return view
        street, today = proposals.agreed.street, proposals.today
        tariff = street.tariff_on(proposals.earliest())
        proposed = {
            key for m in proposals.open_motions() if not proposals.is_given_up(m) for key in m.signers
        }
        return msgspec.structs.replace(
            view,
            name=street.members[self._me].name,
            street=street.name,
            earliest=proposals.earliest(),
            terms=read_back(street, today, self._prices.of(street, today)),
            tariff=as_fields(plain(msgspec.structs.replace(tariff, since=None))) if tariff else {},
            members=[
                MemberView(home.name, fingerprint(key), home.since, home.until)
                for key, home in street.members.items()
                if (home.until or today) >= today
            ],
            invitations=[
                self._invitation_view(each, street)
                for each in self._joining.invitations
                if not (each.asker and each.asker.public in proposed | street.members.keys())
            ],
        )

    def _act(self, request: StreetRequest) -> str | None:
        proposals, wanted_id = self._proposals, request.id.strip().lower()
        invitation = next((each for each in self._joining.invitations if _id(each) == wanted_id), None)
        leaver = next(
            (key for key, (_, signed) in proposals.late.items() if short(id_of(signed)) == wanted_id), None
        )
        match request.action:
            case "invite":
                return self._invite(request)
            case "admit":
                return short(proposals.propose(self._admitting(invitation), request.day).id)
            case "propose":
                return short(proposals.propose(self._wanted(request), request.day).id)
            case "leave":
                proposals.leave(request.day)
            case "decline" if invitation:
                self._joining.invitations.remove(invitation)
            case "decline":
                proposals.decline(self._motion(wanted_id))
            case "accept" if leaver:
                proposals.accept_late(leaver)
            case _:
                motion = self._motion(wanted_id)
                self._check_acceptable(motion)
                proposals.accept(motion)
        return None

    def _invite(self, request: StreetRequest) -> str:
        joining, street = self._joining, self._latest()
        if self._me not in amending.staying(street, self._proposals.today):
            raise Refused("this home has left the street")
        if len(joining.invitations) >= invitations.MOST_OPEN:
            raise Refused(f"{invitations.MOST_OPEN} invitations are open; decline one first")
        try:
            for address in request.addresses:
                host_and_port(address)
        except ValueError as error:
            raise InputError(str(error)) from None
        lost = self._member(request.name) if request.name else None
        if lost == self._me:
            raise Refused("a home's new key is invited by one of its neighbours")
        own = [f"{host}:{self._port}" for host in own_hosts(joining.config.home.network.host)]
        addresses = request.addresses or tuple(dict.fromkeys([*street.members[self._me].addresses, *own]))[:4]
        invitation = Invitation(
            os.urandom(invitations.SECRET_BYTES), joining.clock() + invitations.LASTS_S, addresses, lost
        )
        joining.invitations.append(invitation)
        return _id(invitation)

    def _admitting(self, invitation: Invitation | None) -> Street:
        if invitation is None:
            raise InputError("no open invitation has that id; `coopgrid street show` lists them")
        asker: Member | None = invitation.asker
        if asker is None:
            raise Refused("nobody has used that invitation yet")
        street = self._latest()
        if invitation.in_place_of is None:
            if any(_plain(street.members[key].name) == _plain(asker.name) for key in self._staying()):
                raise Refused(
                    f"{asker.name} is the name of a member; its owner must choose another, or ask for a new key"
                )
        elif invitation.in_place_of not in self._staying():
            raise Refused("the key that it was to replace has left the street")
        return amending.with_member(street, asker, invitation.in_place_of)

    def _wanted(self, request: StreetRequest) -> Street:
        street = request.street or self._latest()
        if request.keys:
            street = parsing.convert(with_fields(plain(street), request.keys), Street, "the street")
        if request.name:
            street = amending.without_member(street, self._member(request.name))
        if request.tariff:
            day = request.day or self._proposals.earliest(drops=bool(request.name))
            tariff = parsing.convert(
                with_fields(plain(street.tariff_on(day)) or {}, request.tariff), Tariff, "the tariff"
            )
            street = amending.with_tariff(street, tariff, day)
        self._check_feeds(street)
        return street

    def _check_acceptable(self, motion: Motion) -> None:
        """The day of the last acceptance decides the first day, so a slow clock would change days that are settled."""
        others = (motion.signers & motion.before.street.members.keys()) - {self._me}
        if others and others <= self._other_clocks:
            raise ValueError("this home's clock differs from its neighbours'; put that right first")
        self._check_feeds(motion.after)

    def _check_feeds(self, street: Street) -> None:
        """Terms that this home has no prices for would keep its daemon from starting."""
        check_sources(self._joining.config.home.feeds, street.tariffs)

    def _latest(self) -> Street:
        if self._proposals.agreed is None:
            raise Refused("this home is not in a street yet")
        return self._proposals.agreed.latest

    def _staying(self) -> set[bytes]:
        return amending.staying(self._latest(), self._proposals.today + amending.DAY)

    def _member(self, name: str) -> bytes:
        homes = {self._latest().members[key].name: key for key in self._staying()}
        alike = [key for known, key in homes.items() if _plain(known) == _plain(name)]
        if name not in homes and len(alike) != 1:
            raise InputError(f"no member is called {name!r}; there are {news.listed(sorted(homes))}")
        return homes.get(name) or alike[0]

    def _motion(self, wanted_id: str) -> Motion:
        found = [motion for motion in self._proposals.motions.values() if short(motion.id) == wanted_id]
        if len(found) != 1:
            raise InputError(
                f"no single proposal has the id {wanted_id!r}; `coopgrid street show` lists them"
            )
        return found[0]

    def _proposal_views(self) -> Iterator[ProposalView]:
        proposals = self._proposals
        states = [(motion, self._state(motion)) for motion in reversed(proposals.in_order())]
        yield from (self._proposal_view(motion, state) for motion, state in states if state == "open")
        for key, (notice, signed) in proposals.late.items():
            name = self._latest().members[key].name
            lines = [f"{name} says that it left after {notice.last_day}. Accept only if that is so."]
            change = Reading(notice.last_day + amending.DAY, lines, None)
            yield ProposalView(short(id_of(signed)), name, "open", change, can_accept=True)
        closed = [(motion, state) for motion, state in states if state != "open"]
        yield from (self._proposal_view(motion, state) for motion, state in closed[:_CLOSED_SHOWN])

    def _state(self, motion: Motion) -> State:
        proposals = self._proposals
        is_pending = motion in proposals.open_motions()
        if motion.start:
            is_mine_to_follow = is_pending and self._me in motion.dropped and proposals.fits(motion)
            return "open" if is_mine_to_follow else "agreed"
        if motion.who("withdraw"):
            return "withdrawn"
        if motion.declined_by:
            return "declined"
        return "lapsed" if proposals.is_given_up(motion) else "open" if is_pending else "overtaken"

    def _proposal_view(self, motion: Motion, state: State) -> ProposalView:
        is_open, obstacle = state == "open", None
        is_mine_to_answer = is_open and self._me not in motion.who("accept") | motion.who("decline")
        if is_mine_to_answer:
            try:
                self._proposals.check_acceptable(motion)
                self._check_acceptable(motion)
            except (ValueError, InputError) as error:
                obstacle = str(error)
        return ProposalView(
            id=short(motion.id),
            by=news.names(motion, [motion.proposal.by])[0],
            state=state,
            change=self._change(motion, is_open=is_open),
            accepted=news.names(motion, motion.who("accept")),
            awaited=news.names(motion, motion.awaited - motion.declined_by),
            declined=news.names(motion, motion.declined_by),
            changes_keys=bool(motion.signers - motion.before.street.members.keys()),
            can_accept=is_mine_to_answer and obstacle is None,
            can_decline=is_mine_to_answer and self._me in motion.signers,
            can_withdraw=is_open and motion.proposal.by == self._me,
            obstacle=obstacle,
        )

    def _change(self, motion: Motion, *, is_open: bool = True, is_draft: bool = False) -> Reading:
        start, before = self._proposals.start_if_agreed_now(motion), motion.before
        if is_open and self._proposals.agreed and self._proposals.fits(motion):
            before = (
                self._proposals.agreed
            )  # What would change here, whatever the author says that it replaces.
        try:
            outcome = before.amended(motion.after, start)
        except ValueError:  # Its own dates have passed.
            start, before = motion.proposal.earliest, motion.before
            outcome = before.amended(motion.after, start)
        after = outcome.latest
        lines = differences(before.latest, after, start)
        if self._proposals.agreed is None:
            whole = read_back(outcome.on(start).street, start, self._prices.of(after, start))
            later = [
                f"From {step.start}: {step.key} = {step.value}."
                for step in before.waiting
                if step.start > start
            ]
            return Reading(
                start,
                [line.replace("Members today:", "Members then:") for line in lines + whole.lines + later],
                whole.prices,
            )
        has_new_prices = is_open and after.tariff_on(start) != before.street.tariff_on(start)
        prices = self._prices.of(after, start, may_fetch=is_draft) if has_new_prices else None
        return Reading(start, lines + _remarks(after, start) * has_new_prices, prices)

    def _invitation_view(self, invitation: Invitation, street: Street) -> InvitationView:
        lost, asker = street.members.get(invitation.in_place_of or b""), invitation.asker
        return InvitationView(
            id=_id(invitation),
            code=str(Code(self._me, invitation.secret, invitation.addresses)),
            last_day=datetime.fromtimestamp(invitation.until_s, street.zone).date(),
            new_key_for=lost.name if lost else None,
            asker=asker.name if asker else None,
            fingerprint=fingerprint(asker.public) if asker else None,
        )


def _id(invitation: Invitation) -> str:
    return short(id_of(invitation.secret))


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
