"""Spoils proposals and invitations. Nothing that a neighbour signs may change a home's terms without its owner."""

import json
from contextlib import suppress
from types import SimpleNamespace

import msgspec

from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.joining import invitations, news, papers
from controller.core.joining.amending import DAY, with_member, with_tariff
from controller.daemon.street_requests import StreetRequests
from controller.feeds.settings import FeedSettings
from tests.campaign.board import Breach
from tests.campaign.mutations import spoiled_bytes, spoiled_tree
from tests.core.joining.homes import TODAY, Homes, identity, line

_NO_FEEDS = SimpleNamespace(home=SimpleNamespace(feeds=FeedSettings()))
_TARIFF = Tariff(buy=0.4, sell=0.1, sharing_fee=0.02, home_peak=PeakCharge(per_kw=4.0, floor_kw=2.5))


def proposals(rng, _):
    """A signs spoilt terms. B must show them without a crash, and keep its own until its owner accepts."""

    def trial():
        homes = Homes("AB", rng.getrandbits(32))
        author, home, before = identity("A"), homes["B"], homes["B"].agreed
        wanted = with_tariff(before.street, _TARIFF, TODAY + DAY)
        wanted = msgspec.structs.replace(wanted, import_limit_kw=30.0, horizon_hours=12.0, name="Elm")
        wanted = rng.choice((wanted, with_member(wanted, line("C", addresses=("127.0.0.1:1",)))))
        paper, field = homes["A"].draft(wanted).proposal, rng.choice(("before", "after", "after", None))
        if field:
            terms = json.dumps(spoiled_tree(rng, json.loads(getattr(paper, field)), 0.8)).encode()
            paper = msgspec.structs.replace(paper, **{field: terms})
        else:
            paper = spoiled_tree(rng, msgspec.msgpack.decode(msgspec.msgpack.encode(paper)), 0.9)
        signed = papers.sign(author, paper)
        home.take(signed, author.public)
        for voter in "AB":  # A has no means to sign for B.
            vote = papers.Vote(identity(voter).public, TODAY, papers.id_of(signed), "accept")
            home.take(papers.sign(author, vote), author.public)
        homes.wait(days=rng.choice((0, 2)))
        if home.agreed != before:
            raise Breach("a home's terms changed without its owner")
        list(news.under_way(home, identity("B").public, [], set()))
        joining = SimpleNamespace(
            proposals=home,
            clock=lambda: homes.now_s,
            identity=identity("B"),
            invitations=[],
            config=_NO_FEEDS,
        )
        requests = StreetRequests(joining, 1)
        msgspec.json.encode(requests.view())
        for motion in home.open_motions():
            with suppress(ValueError):
                home.accept(motion)
        homes.wait(days=3)
        street = home.agreed.street
        if street.tariff_on(TODAY) != before.street.tariff_on(TODAY):
            raise Breach("an accepted proposal changed the past")
        street.planners(home.today)

    while True:
        yield trial


def codes_and_knocks(rng, _):
    """What is spoilt is refused or means the same, and does not use the invitation up."""
    host, guest = identity("A"), identity("C")
    code = invitations.Code(host.public, rng.randbytes(invitations.SECRET_BYTES), ("127.0.0.1:1", "[::1]"))
    knock = invitations.knock(guest, code, "C", rng.randbytes)
    box = invitations._box(code.secret)
    asked = msgspec.msgpack.decode(box.decrypt(knock[1:]))

    def trial():
        with suppress(ValueError):
            pasted = spoiled_bytes(rng, str(code).encode()).decode(errors="replace")
            if invitations.read_code(pasted) != code:
                raise Breach(f"{pasted!r} was read as another invitation")
        sealed = invitations.KNOCK + box.encrypt(
            msgspec.msgpack.encode(spoiled_tree(rng, asked)), rng.randbytes(24)
        )
        held = [invitations.Invitation(code.secret, 1.0, ())]
        asker = invitations.answer(rng.choice((sealed, spoiled_bytes(rng, knock))), host.public, held, 0.0)
        if asker not in (None, line("C")) or invitations.answer(knock, host.public, held, 0.0) != line("C"):
            raise Breach(f"a spoilt knock was taken for {asker}, or used the invitation up")

    while True:
        yield trial
