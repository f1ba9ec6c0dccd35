"""Changing the terms, among homes that are late, absent or dishonest."""

from contextlib import suppress
from datetime import date, timedelta

import msgspec
import pytest
from msgspec.structs import replace

from controller.config.differences import differences
from controller.core.forecast.bands import Band
from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.home.bookkeeper import terms_on
from controller.core.home.street import Street
from controller.core.joining import invitations, news, papers
from controller.core.joining.amending import Agreed, with_member, without_member
from controller.core.joining.invitations import Code, Invitation
from controller.core.joining.papers import Notice, Vote
from tests.core.joining.homes import TODAY, Homes, identity, line, street_of


def day(offset):
    return TODAY + timedelta(offset)


def priced(street, buy):
    return replace(street, tariffs=(Tariff(buy=buy),))


def said(homes, name):
    return " ".join(news.under_way(homes[name], identity(name).public, [], ()))


def test_a_street_without_proposals_sends_nothing():
    homes = Homes()
    homes.talk()
    assert homes.sent == []


def test_old_terms_hold_until_all_have_accepted_and_then_the_past_is_kept():
    homes = Homes()
    motion = homes["A"].propose(replace(priced(homes.first, 0.29), netting="instant"))
    homes.accept(motion, "B")
    homes.wait(days=3)
    assert homes.street() == homes.first
    assert "not yet accepted by C." in said(homes, "A") and "by this home." in said(homes, "C")
    homes.accept(motion, "C")
    assert [homes.street().tariff_on(day(n)).buy for n in (-9, 3, 4)] == [0.25, 0.25, 0.29]
    assert homes.street().planners(day(3)).digest == homes.first.planners(day(3)).digest
    homes.wait(days=1)
    assert homes.street().netting == "instant"
    assert terms_on(homes.street(), day(3)) == terms_on(homes.first, day(3))


def test_a_home_that_learns_late_finds_the_same_day():
    homes = Homes()
    motion = homes["A"].propose(priced(homes.first, 0.29))
    homes.accept(motion, "B")
    homes.away = {"B"}
    homes.accept(motion, "C")
    homes.wait(days=40)
    assert homes.street("B") == homes.first
    homes.away = set()
    homes.talk()
    assert homes.street().tariffs[-1].since == day(1)


def test_a_home_restored_from_before_catches_up_through_two_changes():
    homes = Homes()
    for buy in (0.29, 0.31):
        homes.accept(homes["A"].propose(priced(homes.first, buy)), "BC")
        homes.wait(days=2)
    homes.talk()
    homes.add("B", Agreed(homes.first))
    homes.talk(rounds=3, every_s=600)
    assert [tariff.buy for tariff in homes.street().tariffs] == [0.25, 0.29, 0.31]


def test_a_replay_of_everything_ever_sent_undoes_nothing():
    homes = Homes()
    for netting in ("instant", "slot"):
        homes.accept(homes["A"].propose(replace(homes.first, netting=netting)), "BC")
        homes.wait(days=1)
    for name, datagram in list(homes.sent):
        homes.exchanges[name].receive(datagram, homes.now_s)
    homes.talk()
    homes.wait(days=1)
    assert homes.street() == homes.first


def test_no_member_can_put_terms_on_another():
    homes = Homes()
    alone = without_member(without_member(homes.first, identity("B").public), identity("C").public)
    homes["A"].propose(priced(alone, 9.0))
    homes.talk()
    homes.wait(days=2)
    assert homes.street("BC") == homes.first and "takes this home's key out" in said(homes, "B")


def test_a_removal_needs_all_the_others_and_the_removed_home_may_follow_it():
    homes = Homes()
    motion = homes["A"].propose(without_member(homes.first, identity("C").public))
    homes.talk()
    assert homes.street() == homes.first
    homes.accept(motion, "B")
    assert homes.street("AB").members[identity("C").public].until == TODAY
    homes.wait(days=3)
    homes.accept(motion, "C")
    assert homes.street().members[identity("C").public].until == TODAY


def test_forged_and_strangers_papers_count_for_nothing():
    homes = Homes()
    motion = homes["A"].propose(priced(homes.first, 0.92))
    homes.accept(motion, "B")
    outside = Homes("AZ", street=street_of("ABCZ"))
    for paper in (
        papers.sign(identity("A"), Vote(identity("C").public, TODAY, motion.id, "accept")),
        papers.sign(identity("Z"), Vote(identity("Z").public, TODAY, motion.id, "decline")),
        papers.sign(identity("C"), Vote(identity("C").public, day(-1), motion.id, "accept")),
        papers.sign(identity("A"), Notice(identity("C").public, TODAY, TODAY)),
        outside["Z"].propose(priced(outside.first, 1.0)).signed,
    ):
        before = homes["B"].papers()
        homes["B"].take(paper, identity("A").public)
        assert homes["B"].papers() == before


def test_a_proposal_for_other_terms_cannot_be_accepted():
    homes = Homes()
    homes.add("C", Agreed(priced(homes.first, 0.26)))
    with pytest.raises(ValueError, match="other terms"):
        homes.accept(homes["A"].propose(priced(homes.first, 0.29)), "C")


def test_a_home_stands_by_one_successor_until_it_is_declined():
    homes = Homes()
    first, second = (homes[name].propose(priced(homes.first, buy)) for name, buy in (("A", 0.3), ("B", 0.4)))
    with pytest.raises(ValueError, match="has accepted proposal"):
        homes.accept(second, "A")
    homes["B"].decline(homes["B"].motions[first.id])
    homes.accept(second, "AC")
    assert homes.street().tariff_on(day(1)).buy == 0.4


def test_a_withdrawn_slip_is_replaced():
    homes = Homes()
    slip = homes["A"].propose(priced(homes.first, 0.92))
    homes.accept(slip, "B")
    homes["A"].decline(slip)
    homes.accept(homes["A"].propose(priced(homes.first, 0.29)), "BC")
    assert [tariff.buy for tariff in homes.street().tariffs] == [0.25, 0.29]


@pytest.mark.parametrize("names", ["AB", "ABC"])
def test_a_lost_key_is_replaced_though_a_proposal_waits_for_it(names):
    homes = Homes(names)
    homes.away, others = {"B"}, names[2:]
    homes.accept(homes["A"].propose(priced(homes.first, 0.29)), others)
    homes.add("new", host="A")
    motion = homes["A"].propose(with_member(homes.first, line("any name", "new"), identity("B").public))
    homes.accept(motion, [*others, "new"])
    street = homes.street(["A", *others, "new"])
    assert [(h.since, h.until) for h in street.homes if h.name == "B"] == [(None, TODAY), (day(1), None)]
    print_ = papers.fingerprint(identity("new").public)
    assert differences(homes.first, street, day(1)) == [
        f"B gets a new key from {day(1)}, with the fingerprint {print_}."
    ]


@pytest.mark.parametrize(("founded", "first_day"), [(0, 0), (-1, 1)])
def test_a_newcomer_joins_at_once_only_on_the_streets_first_day(founded, first_day):
    homes = Homes("A", street=replace(street_of("A"), homes=(line("A", since=day(founded)),)))
    homes.add("B", host="A")
    homes.talk()
    assert homes["B"].papers() == []
    homes.accept(homes["A"].propose(with_member(homes.first, line("B"))), "B")
    assert homes.street().members[identity("B").public].since == day(first_day)


def test_leaving_needs_nobody_and_may_cross_a_proposal():
    homes = Homes()
    motion = homes["A"].propose(priced(homes.first, 0.29), day(5))
    homes.accept(motion, "C")
    homes.away = {"C"}
    homes["C"].leave(day(2))
    homes.accept(motion, "B")
    homes.away = set()
    homes.talk(every_s=60)
    assert homes.street().members[identity("C").public].until == day(2)
    assert homes.street().tariff_on(day(5)).buy == 0.29


def test_a_backdated_notice_waits_for_the_owner():
    homes, leaver = Homes("AB"), identity("B")
    homes["A"].take(papers.sign(leaver, Notice(leaver.public, day(-9), day(-9))), leaver.public)
    assert homes.street() == homes.first and homes["A"].papers() == []
    homes["A"].accept_late(leaver.public)
    assert homes.street("A").members[leaver.public].until == day(-9)


@pytest.mark.parametrize(
    "change", [{"timezone": "Europe/Vienna"}, {"slot_minutes": 30}, {"split": "price"}, {}]
)
def test_what_would_change_the_past_or_nothing_is_refused(change):
    homes = Homes()
    with pytest.raises(ValueError, match="past days" if change else "changes nothing"):
        homes["A"].propose(replace(homes.first, **change))


@pytest.mark.parametrize("seed", range(25))
def test_rivals_absences_and_loss_never_part_the_street(seed):
    homes = Homes("ABCD", seed, loss=0.2)
    draw, accepted = homes.random, {name: {0.25} for name in homes}
    for step in range(60):
        name, luck = draw.choice("ABCD"), draw.random()
        home, motions = homes[name], homes[name].open_motions()
        with suppress(ValueError):
            if luck < 0.2:
                home.propose(priced(home.agreed.latest, 1 + step))
                accepted[name].add(1 + step)
            elif motions and luck < 0.85:
                home.accept(motion := draw.choice(motions))
                accepted[name].add(motion.after.tariffs[0].buy)
            elif motions:
                home.decline(draw.choice(motions))
        homes.away = set(draw.sample("ABCD", draw.choice([0, 0, 1, 2])))
        homes.wait(days=draw.random() < 0.2)
        homes.talk(rounds=1)
        assert all({t.buy for t in homes[each].agreed.street.tariffs} <= accepted[each] for each in homes)
    homes.away, homes.loss = set(), 0
    homes.talk(every_s=600)
    assert len({home.agreed for home in homes.values()}) == 1


def test_papers_reach_all_of_a_large_street():
    homes = Homes([f"home {number}" for number in range(24)])
    motion = homes["home 0"].propose(priced(homes.first, 0.29))
    homes.talk()
    assert all(motion.id in home.motions for home in homes.values())


def test_an_invitation_serves_one_key_and_lapses():
    host, entropy = identity("A").public, Homes().random.randbytes
    code, open_ones = Code(host, b"s" * 16, ("10.0.0.1:47800",)), [Invitation(b"s" * 16, 100.0, ())]

    def asks(name, code=code, now_s=0.0):
        return invitations.answer(
            invitations.knock(identity(name), code, name, entropy), host, open_ones, now_s
        )

    assert asks("guesser", replace(code, secret=b"t" * 16)) is None and open_ones[0].asker is None
    assert asks("B") == asks("B") == line("B")
    assert asks("thief") is None and asks("B", now_s=100.0) is None and open_ones[0].asker == line("B")


def test_a_code_survives_a_messenger_but_not_a_slip():
    code = Code(identity("A").public, b"s" * 16, ("10.0.0.1:47800", "elm.example"))
    text = str(code)
    assert invitations.read_code(f'Here: "{text[:50]}\n {text[50:]} see you"') == code
    for bad in (text[:-3], text[:40] + text[41:], "hello"):
        with pytest.raises(ValueError, match="invitation"):
            invitations.read_code(bad)


def test_every_key_that_changes_is_put_in_words():
    old = replace(street_of("AB"), tariffs=(Tariff(buy=0.25, bands=(Band(hours="17:00-21:00", buy=0.4),)),))
    tariff = Tariff(buy=0.92, bands=(Band(hours="17:00-21:00", buy=0.5),), home_peak=PeakCharge(per_kw=3.0))
    new = replace(old, tariffs=(tariff,), import_limit_kw=40.0, homes=(line("A", treasurer=True),))
    assert differences(old, Agreed(old).amended(new, day(1)).latest, day(1)) == [
        "A: treasurer goes from no to yes.",
        f"B is no longer a member after {TODAY}.",
        "Tariff: buy price goes from 0.25 to 0.92.",
        "Tariff: band 1 (17:00-21:00), buy price goes from 0.4 to 0.5.",
        "Tariff: home peak goes from none to per kW 3.",
        "Street: import limit in kW goes from none to 40.",
    ]


def test_a_name_is_one_homes_on_any_day():
    keys = msgspec.to_builtins(street_of("A"))
    keys["homes"] = msgspec.to_builtins([line("A", until=TODAY), line("A", "B", since=day(1))])
    assert msgspec.convert(keys, Street).planners(date.max).keys == [identity("B").public]
    keys["homes"][1]["since"] = str(TODAY)
    with pytest.raises(msgspec.ValidationError, match="name repeats"):
        msgspec.convert(keys, Street)


@pytest.mark.parametrize(("yields", "goes_on"), ["AB", "BA"])
def test_two_homes_that_admit_a_newcomer_at_once_get_both_in_one_after_the_other(yields, goes_on):
    homes, guest_of = Homes("AB"), {"A": "X", "B": "Y"}

    def admit(host):
        return homes[host].propose(with_member(homes[host].agreed.street, line(guest_of[host])))

    for host, guest in guest_of.items():
        homes.add(guest, host=host)
    motions = {host: admit(host) for host in "AB"}
    for host, guest in guest_of.items():
        homes.accept(motions[host], guest)
    with pytest.raises(ValueError, match="withdrawn"):
        homes.accept(motions[goes_on], yields)
    homes[yields].decline(motions[yields])
    homes.accept(motions[goes_on], yields)
    homes.accept(admit(yields), [guest_of[yields], goes_on, guest_of[goes_on]])
    assert sorted(home.name for home in homes.street().homes) == list("ABXY")
