"""Ordinary events that can make a payment wrong, each with its right value. Real homes, simulated houses.

Unless stated, Ada, Ben and Cy draw a steady 0.6, 0.4 and 0.2 kW at 0.30, and share a standing charge of 0.90.
"""

import dataclasses
import itertools

import msgspec
import numpy as np
import pytest

from controller.core.forecast.tariff import Tariff
from controller.core.home import report
from controller.core.ledger.corrections import Accept, Amend, Close, Energy, Export, MeterChange
from controller.core.protocol.identity import key_bytes
from controller.statements import tables
from tests.campaign.neighbourhood import SELL, START_S, Neighbourhood, day, household

RIGHT = {"Ada": 462, "Ben": 318, "Cy": 174}
PV_KW = (0, 0, 0, 0, 1, 3, 3, 1, 0, 0, 0, 0)
CHEAP_NIGHT = [0.10] * 3 + [0.40] * 9


def steady(names=("Ada", "Ben", "Cy"), **terms):
    loads_kw = {"Ada": 0.6, "Ben": 0.4, "Cy": 0.2, "Dee": 0.3, "Eve": 0.5}
    return Neighbourhood([household(name, loads_kw[name]) for name in names], **terms)


def times(days, cents=RIGHT):
    return {name: days * amount for name, amount in cents.items()}


def assert_right(street, days, cents=RIGHT):
    listed = street.listed(0, days - 1)
    assert (listed.problems, street.owed(0, days - 1)) == ([], times(days, cents))
    assert listed.complete and listed.payments_cents == listed.bill_cents


def assert_open(street, words, *period):
    listed = street.listed(*period)
    assert not listed.complete and words in " ".join(listed.problems)


def test_a_newcomers_solo_days_are_not_the_streets():
    street = steady(("Ada", "Ben", "Cy", "Dee"))
    *_, cy, dee = street.homes
    street.run_alone(dee)
    street.live(1)
    street.switch_off(cy)
    street.live(4)
    assert dee.paid() == dict.fromkeys(range(5), 306)
    street.join(dee, since=day(5))
    street.live(hours=8)
    street.switch_on(cy)
    street.live(2)
    assert_right(street, 5)
    assert street.owed(5, 5) == pytest.approx(
        {"Ada": 454.5, "Ben": 310.5, "Cy": 166.5, "Dee": 238.5}, abs=0.5
    )


def test_a_pv_home_that_is_off_for_ten_days_pays_as_if_it_were_on():
    street = Neighbourhood([household("Ada", 0.5, PV_KW), household("Ben", 0.4)], standing=0)
    ada, ben = street.homes
    street.live(2)
    street.switch_off(ada)
    street.live(10)
    street.switch_on(ada)
    street.live(1, 8)
    assert_open(street, "correct export")
    assert "2027-03-03 to 2027-03-12 are not settled: Ada has a gap" in ben.problems()
    with pytest.raises(ValueError, match="cannot accept its own"):
        street.correct(ada, Accept, 2, 11)
    street.correct(ben, Accept, 2, 11, member=ada.identity.public)
    street.live(hours=2)
    right = sum(street.true_cents(number)[ada.identity.public] for number in range(2, 12))
    listed = street.listed(2, 11)
    assert listed.complete and listed.homes[0].payment_cents == pytest.approx(right, abs=10)
    assert "10 estimated" in tables.as_text(tables.of_homes(listed)) and listed.homes[0].doubt_cents > 0


def test_a_car_that_charged_in_a_gap_is_billed_at_night_prices_by_the_utilitys_export():
    car_kw = [0.5] * 24 + [7.5, 7.5] + [0.5] * 46
    street = Neighbourhood([household("Ada", car_kw), household("Ben", 0.4)], CHEAP_NIGHT, standing=0)
    ada, _ = street.homes
    street.live(2)
    street.switch_off(ada)
    street.live(hours=12)
    street.switch_on(ada)
    street.live(1)
    assert_open(street, "correct export")
    street.enter_export(ada, 2, 2)
    street.live(hours=2)
    assert street.listed().complete and ada.paid()[2] == 390 + 280


@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize(("starts_kwh", "how"), [(0.0, "meter"), (5200.0, "meter"), (5200.0, "energy")])
def test_a_replaced_meter_bills_neither_nothing_nor_a_fortune(starts_kwh, how, tells):
    street = steady(("Ada", "Ben"), standing=0.6)
    ada = street.homes[0]
    street.live(2)
    ada.meter = "dead"
    street.live(3)
    old, new = ada.change_meter((starts_kwh, 0.0 if tells else 500.0), tells)
    ada.meter = "sound"
    street.live(1, 2)
    assert ada.paid().keys() - {5} == {0, 1}
    assert_open(street, "correct meter")
    if how == "meter":
        street.correct(ada, MeterChange, 2, 5, old=(old[0], None), new=(new[0], None))
    else:
        street.correct(ada, Energy, 2, 5, kwh=(street.energy_kwh(ada, 2, 5)[0], None))
    street.live(hours=2)
    assert_right(street, 6, {"Ada": 462, "Ben": 318})
    assert report.status(ada.home).live.import_kwh == pytest.approx(3000 + 0.6 * (6 * 24 + 4), abs=0.01)


def test_a_counter_that_gained_250_kwh_in_ten_hours_is_held_back():
    street = Neighbourhood([household("Ada", 0.5)], standing=0)
    (ada,) = street.homes
    street.live(hours=8)
    street.switch_off(ada)
    street.live(hours=10)
    ada.change_meter((ada.shown_kwh()[0] + 250, 500.0), tells=False)
    street.switch_on(ada)
    street.live(2)
    assert (ada.days()[0].final, ada.days()[0].payment_cents) == (False, 360)
    assert "far more than is like that home" in ada.problems()
    assert report.status(ada.home).live.import_kwh < 3000 + 0.5 * 66 + 0.01


@pytest.mark.parametrize("names", [("Ada", "Ben"), ("Ada", "Ben", "Cy")])
@pytest.mark.parametrize("backed_up", [True, False])
def test_a_new_card_gets_its_days_back_from_the_neighbours(names, backed_up):
    street = steady(names, standing=0.3 * len(names))
    ada = street.homes[0]
    street.live(2, 4)
    backup = street.backup(ada) if backed_up else None
    street.live(4, 4)
    before = ada.days()
    street.new_card(ada, backup)
    street.live(2, 10)
    street.switch_on(ada)
    street.live(1, 12)
    assert {number: ada.days()[number] for number in before} == before
    assert_right(street, 10, {name: RIGHT[name] for name in names})


@pytest.mark.parametrize("hours", [20, 72])
def test_a_board_that_starts_with_its_saved_time_loses_no_energy(hours):
    street = steady()
    ada = street.homes[0]
    street.live(1, 2)
    street.switch_off(ada)
    street.live(hours=hours)
    street.switch_on_with_its_saved_time(ada)
    street.live(2, 4)
    assert_right(street, street.today)


@pytest.mark.parametrize("names", [("Ada", "Ben"), ("Ada", "Ben", "Cy")])
def test_a_typo_in_the_tariff_is_corrected_once_every_owner_agrees(names):
    street = steady(names, tariffs=(Tariff(buy=0.23, sell=SELL),))
    street.live(3)
    street.hand_round(tariffs=(Tariff(buy=0.32, sell=SELL),))
    street.live(hours=2)
    assert_open(street, "correct terms")
    for home in street.homes:
        assert street.homes[0].paid() == dict.fromkeys(range(3), 331)
        assert "correct terms" in home.problems()
        street.correct(home, Amend, 0, 2)
        street.live(hours=2)
    assert_right(street, 3, {name: {"Ada": 461, "Ben": 307, "Cy": 154}[name] for name in names})
    text = tables.as_text(tables.of_days(street.statement(street.homes[0]), street.street))
    assert text.count("corrected by +1.30 (Ada") == 3 and "put right" in text
    assert street.homes[0].problems() == ""


def test_a_meter_stuck_at_zero_keeps_its_day_open():
    street = steady()
    ada = street.homes[0]
    street.live(2)
    ada.meter = "stuck"
    street.live(1, 8)
    assert_open(street, "stood at zero")
    street.enter_export(ada, 2, 2)
    street.live(hours=2)
    assert_right(street, 3)


@pytest.mark.parametrize(("share", "shares"), [("equal", [108] * 3), ("energy", [162, 108, 54])])
def test_a_common_load_is_shared_so_that_the_list_meets_the_invoice(share, shares):
    street = steady()
    street.live(3)
    listed = street.listed(invoice_cents=3 * (954 + 108), share=share)
    assert [home.share_cents for home in listed.homes] == shares
    assert listed.due_cents == listed.invoice_cents and "behind no home's meter" in listed.warnings[0]
    assert not street.listed(invoice_cents=3 * 954 + 50).warnings
    assert street.listed(0, 3, invoice_cents=5000, share=share).due_cents == 3 * 954


def test_the_buyer_of_a_house_is_billed_only_its_own_days():
    street = steady()
    ada = street.homes[0]
    street.live(3)
    street.kept.append(street.statement(ada))
    street.give_new_key(ada, "Buyer")
    street.live(2)
    assert street.listed().complete and sorted(ada.days()) == [3, 4]
    assert street.owed() == times(5) | {"Ada": 3 * 462, "Buyer": 2 * 462}


@pytest.mark.parametrize("names", [("Ada", "Ben"), ("Ada", "Ben", "Cy")])
def test_one_homes_prices_never_beat_the_others(names):
    street = steady(names, standing=0.3 * len(names))
    *others, odd = street.homes
    street.give_prices(odd, 100 * street.buy)
    for home in others:
        street.give_prices(home, np.where(np.arange(len(street.buy)) == 5, np.nan, street.buy))
    street.live(2, 8)
    assert not any(home.paid() for home in street.homes)
    assert_open(street, "the prices of")
    street.give_prices(odd, street.buy)
    street.live(hours=2)
    assert_right(street, 2, {name: RIGHT[name] for name in names})


def test_a_wrong_price_file_in_every_home_is_corrected():
    street = steady()
    for home in street.homes:
        street.give_prices(home, 2 * street.buy)
    street.live(2)
    for home in street.homes:
        street.give_prices(home, street.buy)
    street.live(hours=2)
    assert_open(street, "correct terms")
    for home in street.homes:
        street.correct(home, Amend, 0, 1)
    street.live(hours=2)
    assert_right(street, 2)


def test_a_day_without_prices_is_not_settled_by_an_empty_house():
    street = Neighbourhood([household("Ada", 0.6), household("Ben", 0.4), household("Cy", 0.001)])
    for home in street.homes:
        street.give_prices(home, np.where(np.arange(len(street.buy)) < 12, np.nan, street.buy))
    street.live(2, 8)
    assert [sorted(home.paid()) for home in street.homes] == [[1]] * 3
    assert_open(street, "not published")
    street.give_prices(street.homes[1], street.buy)
    street.live(hours=2)
    assert_right(street, 2, {"Ada": 462, "Ben": 318, "Cy": 31})


def test_days_on_which_a_meter_is_dead_for_longer_than_the_wait_still_show_and_owe():
    street = steady(settle_without_after_days=2)
    ada = street.homes[0]
    street.live(1)
    ada.meter = "dead"
    street.live(5)
    account = street.listed(1, 3).homes[0]
    assert (account.left_out_days, account.payment_cents) == (3, 90)
    assert_open(street, "Ada was left out")
    ada.meter = "sound"
    street.live(1, 8)
    assert_right(street, 7)
    assert "reported late" in street.listed().corrections[0]


def test_a_member_whose_meter_never_worked_owes_its_standing_charge():
    street = steady(settle_without_after_days=1)
    street.homes[0].meter = "dead"
    street.live(3, 8)
    assert street.owed(0, 1) == times(2) | {"Ada": 60}
    assert_open(street, "Ada was left out")


def test_the_survivor_of_two_closes_a_leavers_last_day():
    street = steady(("Ada", "Ben"), standing=0.6)
    ada, ben = street.homes
    street.live(1, 18)
    street.switch_off(ben)
    street.live(1)
    with pytest.raises(ValueError, match="has left"):
        street.correct(ada, Close, 1, 1)
    street.edit_member(ben, until=day(1))
    street.live(1)
    assert "no report from Ben" in ada.problems() and "correct close" in ada.problems()
    street.correct(ada, Close, 1, 1)
    street.live(hours=2)
    assert street.owed(1, 1) == {"Ada": 462, "Ben": 30} and ada.problems() == ""
    assert_open(street, "Ben was left out")
    street.switch_on(ben)
    street.live(1, 4)
    assert_right(street, 2, {"Ada": 462, "Ben": 318})


def test_a_rename_loses_no_report_of_a_member_who_has_moved_out():
    street = steady(("Ada", "Ben", "Cy", "Dee", "Eve"), standing=1.5)
    ada, ben, cy, *_ = street.homes
    street.live(hours=2)
    street.switch_off(ben)
    street.live(2, 6)
    street.edit_member(ada, until=day(1))
    street.switch_off(ada)
    street.edit_member(cy, name="Young")
    street.switch_on(ben)
    street.live(1, 4)
    assert [line.reported for line in cy.days().values()][:2] == [5, 5] and cy.paid()[1] == 174
    assert street.listed(0, 1).bill_cents == 2 * (462 + 318 + 174 + 246 + 390)
    street.switch_on(ada)
    street.live(1, 4)
    assert_right(street, 2, {"Ada": 462, "Ben": 318, "Young": 174, "Dee": 246, "Eve": 390})


def test_the_status_totals_only_rise():
    street = steady(("Ada",))
    (ada,), shown = street.homes, []
    for change in (None, "dip", None, "restart", "new meter", None, None):
        offsets_kwh = ada.offsets_kwh
        if change == "dip":
            ada.offsets_kwh = (-ada.house.import_wh / 1000, 0.0)
            street.sim.cycle()
            shown.append(report.status(ada.home).live.import_kwh)
            ada.offsets_kwh = offsets_kwh
        elif change == "restart":
            street.switch_on(ada)
        elif change:
            ada.change_meter((0.0, 0.0))
        street.live(hours=2)
        shown.append(report.status(ada.home).live.import_kwh)
    assert shown == sorted(shown) and shown[-1] == pytest.approx(3000 + 14 * 0.6, abs=0.01)
    assert msgspec.json.encode(report.status(ada.home))


def test_being_switched_off_gains_at_most_the_price_of_two_kwh():
    settled = []
    for heavy_kw, buy, pv_kw in itertools.product((0.3, 6.0), (0.3, CHEAP_NIGHT), ((), PV_KW)):
        from_hour, hours = 26, 10
        load_kw = np.where(np.arange(48) == 15, heavy_kw, 0.05)  # at the dear price, before the sun is up
        street = Neighbourhood([household("Ada", load_kw), household("Ben", 0.4, pv_kw)], buy)
        ada = street.homes[0]
        street.live(hours=from_hour)
        street.switch_off(ada)
        street.live(hours=hours)
        street.switch_on(ada)
        street.live(hours=72 - from_hour - hours)
        listed = street.listed()
        settled.append(listed.complete)
        gain_cents = (
            sum(street.true_cents(n)[ada.identity.public] for n in range(3)) - listed.homes[0].payment_cents
        )
        assert (
            not listed.complete
            or abs(gain_cents) <= min(200 * street.buy.mean(), listed.homes[0].doubt_cents) + 2
        )
    assert set(settled) == {True, False}


@pytest.mark.parametrize("lost", ["slots", "days", "gaps", "papers", "progress"])
def test_a_salvaged_ledger_that_lacks_records_settles_as_before(lost):
    street = steady(("Ada", "Ben"), standing=0.6)
    ada = street.homes[0]
    street.live(1, 4)
    street.switch_off(ada)
    street.live(hours=4)
    street.switch_on(ada)
    street.live(2, 2)
    street.new_card(
        ada, dataclasses.replace(street.backup(ada), **{lost: None if lost == "progress" else {}})
    )
    street.switch_on(ada)
    street.live(1, 2)
    if not street.listed().complete:
        assert_open(street, "2027-03-04: Ada has time without any record")
        street.enter_export(ada, 3, 3)
        street.live(hours=2)
    assert_right(street, 4, {"Ada": 462, "Ben": 318})


def test_a_seller_who_is_gone_pays_its_part_of_a_later_revision():
    street = Neighbourhood(
        [household("Ada", 0.6), household("Ben", 0.1, PV_KW)], tariffs=(Tariff(buy=0.2, sell=SELL),)
    )
    ada, ben = street.homes
    street.live(2)
    street.kept.append(street.statement(ada))
    street.give_new_key(ada, "Buyer")
    street.hand_round(tariffs=(Tariff(buy=0.3, sell=SELL, standing_charge_per_day=0.9),))
    street.live(hours=2)
    street.correct(ben, Amend, 0, 1)
    street.live(hours=2)
    listed = street.listed(0, 1)
    assert listed.complete and "Ada is leaving or has left" in listed.warnings[0]
    right = [2 * street.true_cents(0)[key_bytes(home.key)] for home in listed.homes]
    assert [home.payment_cents for home in listed.homes] == pytest.approx(right, abs=2)


def test_the_status_names_a_neighbour_on_the_old_release_until_it_upgrades():
    street = steady(("Ada", "Ben"), standing=0.6)
    ada, ben = street.homes
    street.live()
    ada.home.node.levels[ben.identity.public] = 1
    assert "until coopgrid is upgraded at Ben" in ada.problems()
    street.live(1)
    assert ada.problems() == ""


@pytest.mark.parametrize("mended", ["since", "terms"])
def test_a_newcomer_entered_without_a_date_changes_no_final_day(mended):
    street = steady(("Ada", "Ben", "Cy"), standing=0.6)
    ada, ben, cy = street.homes
    street.run_alone(cy)
    street.live(2, 2)
    street.join(cy, since=None)
    street.live(hours=4)
    assert (ada.paid(), ben.paid()) == ({0: 462, 1: 462}, {0: 318, 1: 318})
    assert_open(street, "date the change")
    if mended == "since":
        street.edit_member(cy, since=day(2))
    else:
        for home in street.homes:
            street.correct(home, Amend, 0, 1)
    street.live(hours=4)
    assert_right(
        street, 2, {"Ada": 462, "Ben": 318} if mended == "since" else {"Ada": 452, "Ben": 308, "Cy": 164}
    )
    assert [home.problems() for home in street.homes] == [""] * 3


def test_one_owner_alone_cannot_change_past_terms():
    street = steady()
    ada = street.homes[0]
    street.live(2)
    ada.street = msgspec.structs.replace(street.street, tariffs=(Tariff(buy=0.01),))
    street.switch_on(ada)
    street.live(hours=2)
    street.correct(ada, Amend, 0, 1)
    street.live(hours=4)
    assert street.owed() == times(2)
    assert_open(street, "the street file of Ada differs")
    street.hand_round()
    street.live(hours=4)
    assert_right(street, 2)
    assert not street.listed().corrections


def test_prices_that_come_after_they_were_guessed_ask_for_a_correction():
    street = steady(settle_without_after_days=1, buy=[0.3] * 11 + [0.6])
    for home in street.homes:
        street.give_prices(home, np.where(np.arange(len(street.buy)) == 11, np.nan, street.buy))
    street.live(2, 2)
    assert street.owed(0, 0) == RIGHT
    assert_open(street, "count as the day's mean", 0, 0)
    street.give_prices(street.homes[0], street.buy)
    street.live(hours=2)
    assert "have come since" in street.homes[0].problems()
    for home in street.homes:
        street.correct(home, Amend, 0, 0)
        street.live(hours=2)
    assert_right(street, 1, {"Ada": 498, "Ben": 342, "Cy": 186})


def test_a_gap_stays_in_doubt_after_the_card_that_recorded_it_is_lost():
    street = steady(("Ada", "Ben"), buy=CHEAP_NIGHT)
    ada = street.homes[0]
    street.live(1)
    street.switch_off(ada)
    street.live(hours=20)
    street.switch_on(ada)
    street.live(hours=6)
    street.new_card(ada)
    street.switch_on(ada)
    street.live(hours=4)
    street.correct(ada, Export, 1, 1, slots=[(START_S + 86400, 1200, 0)])
    street.live(hours=4)
    assert_open(street, "Ada has a gap", 1, 1)


def test_zeros_from_the_utility_are_believed():
    street = Neighbourhood([household("Ada", [0.5] * 24 + [0.0] * 6 + [0.5] * 18)], standing=0)
    (ada,) = street.homes
    street.live(3, 2)
    assert_open(street, "stood at zero")
    street.enter_export(ada, 2, 2)
    street.live(hours=2)
    assert street.listed().complete and ada.paid()[2] == 180


def test_two_changes_of_meter_leave_the_days_between_them_as_measured():
    street = steady(("Ada",), standing=0)
    (ada,) = street.homes
    street.live(1, 2)
    for starts_kwh in (9000.0, 0.0):
        ada.meter = "dead"
        street.live(hours=6)
        ada.change_meter((starts_kwh, 500.0), tells=False)
        ada.meter = "sound"
        if starts_kwh:
            street.switch_on(ada)
        street.live(1, 18)
    assert ada.paid() == {0: 432, 2: 432, 4: 432} and len(ada.saved.gaps) == 2


@pytest.mark.parametrize("drew", [True, False])
def test_counters_that_stood_still_through_a_long_gap_keep_its_days_open(drew):
    """An inverter that is switched off counts nothing. So does a meter in a power cut."""
    load_kw = [0.6] * 24 + [0.6 * drew] * 24 + [0.6] * 24
    street = Neighbourhood([household("Ada", load_kw)], standing=0.3)
    (ada,) = street.homes
    street.live(2)
    ada.meter, stood_kwh = "dead", ada.shown_kwh()
    street.live(2)
    ada.change_meter(stood_kwh, tells=False)
    ada.meter = "sound"
    street.live(1, 2)
    assert_open(street, "stood at zero")
    street.correct(ada, Energy, 2, 4, kwh=(street.energy_kwh(ada, 2, 4)[0], None))
    street.live(hours=2)
    assert street.listed().complete
    assert street.owed()["Ada"] == pytest.approx(5 * 462 - 864 * (not drew), abs=1)


@pytest.mark.parametrize(("hours", "then"), [(12, None), (30, None), (30, "export"), (30, "restart")])
def test_a_frozen_meter_that_catches_up_is_billed_once(hours, then):
    street = steady(("Ada", "Ben"), standing=0.6)
    ada = street.homes[0]
    street.live(2)
    ada.meter = "stuck"
    street.live(hours=hours)
    if then == "export":
        street.enter_export(ada, 2, 2)
    elif then == "restart":
        street.switch_on(ada)
    ada.meter = "sound"
    street.live(hours=50 - hours)
    assert street.listed().complete
    assert street.owed() == pytest.approx({"Ada": 4 * 462, "Ben": 4 * 318}, abs=1)
    assert report.status(ada.home).live.import_kwh == pytest.approx(3000 + 0.6 * 98, abs=0.01)


def test_a_standstill_that_began_in_the_evening_opens_that_day_again():
    street = steady(("Ada", "Ben"), standing=0.6)
    ada = street.homes[0]
    street.live(2, 20)
    ada.meter = "stuck"
    street.live(1, 6)
    assert_open(street, "stood at zero", 2, 2)
    street.enter_export(ada, 2, 3)
    street.live(hours=2)
    assert street.listed().complete
    assert street.owed()["Ada"] == pytest.approx(4 * 462, abs=4)


@pytest.mark.parametrize("standing", [0.6, 0.7, 0.8, 0.9])
def test_the_survivor_of_two_can_date_a_leaving_afterwards(standing):
    street = steady(("Ada", "Ben"), standing=standing)
    ada, ben = street.homes
    street.live(4, 2)
    street.switch_off(ben)
    street.edit_member(ben, until=day(1))
    street.live(hours=2)
    street.correct(ada, Amend, 0, 3)
    street.live(hours=2)
    assert street.listed().complete
    assert street.owed(2, 3) == {"Ada": 2 * (432 + round(100 * standing))}
