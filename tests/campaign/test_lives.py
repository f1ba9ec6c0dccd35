"""A few of the campaign's lives, and proof that their checks can fail."""

from datetime import timedelta

import pytest
from msgspec.structs import replace

from controller.core.joining import proposals
from controller.core.ledger import gaps, split
from tests.campaign import lives
from tests.campaign.neighbourhood import household


@pytest.mark.parametrize(
    ("seed", "homes"), [(0, 1), (5, 2), (4, 3), pytest.param(14, 6, marks=pytest.mark.long)]
)
def test_each_payment_is_right_or_the_list_says_that_it_is_not(seed, homes):
    events, breach = lives.live(seed, days=14 if homes < 6 else 5, homes=homes)
    assert breach is None and events["payments checked"] >= homes and len(events) > 2


def steady_life():
    life = lives.Life(1, homes=1, steered=False)
    homes = [household(name, kw, slot_s=10800) for name, kw in (("Ada", 0.6), ("Ben", 0.4))]
    life.street = lives.Neighbourhood(homes, slot_s=10800)
    life.accepted = {home: [*life.street.tariffs.values()] for home in life.street.homes}
    return life


def test_50_added_to_one_claim_is_caught(monkeypatch):
    energies = split.energies

    def overstated(slots, rises):
        """Ada's shadow buys 50.00 more, so the payments still add up to the bill."""
        wh = energies(slots, rises)
        wh[len(slots)] += 166_667 * (slots[0].import_wh == 1800)
        return wh

    monkeypatch.setattr(split, "energies", overstated)
    life = steady_life()
    with pytest.raises(lives.Breach, match="Ada owes"):
        life.run(1)


def test_energy_invented_in_a_gap_is_caught(monkeypatch):
    place = gaps.place

    def generous(book, gap, *rest):
        place(book, replace(gap, kwh=((gap.kwh[0] or 0.0) + 100, gap.kwh[1])), *rest)

    monkeypatch.setattr(gaps, "place", generous)
    monkeypatch.setattr(lives, "EVENTS", ("gap",))
    life = steady_life()
    with pytest.raises(lives.Breach, match="should owe"):
        life.run(6)
    assert life.events["gap"]


def test_a_steered_street_with_a_car_and_a_tank_keeps_its_promises():
    events, breach = lives.live(7, days=2, homes=2, steered=True)
    assert breach is None and events["cars and tanks"] and events["cents saved"] > 0


def voting_life(monkeypatch):
    monkeypatch.setattr(lives, "EVENTS", ("new_tariff",))
    return steady_life()


def test_a_tariff_that_holds_without_its_owners_word_is_caught(monkeypatch):
    monkeypatch.setattr(proposals.Proposals, "_stood_by", proposals.Proposals.open_motions)
    monkeypatch.setattr(proposals.Motion, "start", property(lambda motion: motion.proposal.earliest))
    monkeypatch.setattr(lives.Vote, "asked", lambda _: [])
    monkeypatch.setattr(lives.Vote, "is_over", lambda _: False)
    with pytest.raises(lives.Breach, match="never accepted"):
        voting_life(monkeypatch).run(6)


def test_a_tariff_that_begins_on_another_day_than_agreed_is_caught(monkeypatch):
    agreed_on = proposals.Motion.start_if_agreed_on
    monkeypatch.setattr(
        proposals.Motion, "start_if_agreed_on", lambda *given: agreed_on(*given) + timedelta(1)
    )
    with pytest.raises(lives.Breach, match="should owe"):
        voting_life(monkeypatch).run(6)
