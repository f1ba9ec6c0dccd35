import re
from datetime import date, timedelta

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.core.ledger.ledger import Planned, Saved
from controller.core.ledger.records import DayState
from controller.core.planning.problem import Battery
from controller.core.protocol.circle import ProtocolViolation
from controller.core.protocol.identity import key_text
from tests import lockstep
from tests.core.ledger.street import DAY, ScriptResults, Street
from tests.support import ROOT

NEXT = DAY + timedelta(1)
COARSE_S = 6 * 3600


def assert_fair(days, rule="bargain"):
    """`days` holds one day as each of the homes that share in it sees it."""
    assert all(day.final for day in days)
    assert len({(day.settlement, day.bill_cents) for day in days}) == 1
    assert len(days) == days[0].reported
    assert sum(day.payment_cents for day in days) + sum(days[0].missing_cents) == days[0].bill_cents
    for name in ("discount_cents", "standing_cents")[rule == "price" :]:
        parts = [getattr(day, name) for day in days]
        assert max(parts) - min(parts) <= 1
    for day in days:
        assert (
            day.payment_cents == day.alone_cents - day.battery_cents - day.discount_cents + day.standing_cents
        )


@pytest.mark.parametrize("rule", ["bargain", "price"])
@pytest.mark.parametrize("homes", [1, 2, 5, 70])
def test_payments_add_up_to_the_meters_bill(homes, rule):
    street = Street(homes, split=rule, standing_charge=1.01, wear_per_kwh=0.02)
    street.run_days()
    street.settle()
    assert_fair([home.day() for home in street.homes], rule)
    day = street.homes[0].day()
    assert day.bill_cents == pytest.approx(street.true_bill_cents() + 101, abs=1)
    assert (day.estimated_slots, day.estimated_homes) == (0, 0)
    assert not any(home.ledger.wants_to_settle(street.now_s + 40_000) for home in street.homes)


@pytest.mark.parametrize("first", [date(2027, 3, 28), date(2027, 10, 31)])
def test_days_on_which_the_clocks_change(first):
    street = Street(first=first)
    street.run_days()
    street.settle()
    assert len(street.homes[0].grid_kwh) in (23, 25)
    assert street.homes[0].day(first).bill_cents == pytest.approx(street.true_bill_cents(first), abs=1)


def test_leftover_cents_rotate():
    street = Street(slot_s=COARSE_S, standing_charge=0.01)
    street.run_days(3)
    street.settle()
    assert [sum(day.standing_cents for day in home.ledger.days()) for home in street.homes] == [1, 1, 1]


def test_a_provisional_day_settles_when_the_member_returns():
    street = Street()
    *present, away = street.homes
    street.run_slot()
    away.up = False
    street.run_days(3)
    street.settle()
    days = [home.day() for home in present]
    assert [(day.final, day.reported, day.missing) for day in days] == [
        (False, 2, (key_text(away.public),))
    ] * 2
    assert sum(day.payment_cents for day in days) == pytest.approx(
        street.true_bill_cents(DAY, present), abs=1
    )

    away.up = True
    away.restart()
    street.run_slot()
    assert away.ledger.wants_to_settle(street.now_s)
    street.settle()
    assert "has a gap" in away.day(NEXT).waiting[0]
    street.accept_estimates()
    assert_fair([home.day(NEXT) for home in street.homes])
    assert (away.day(NEXT).estimated_slots, present[0].day(NEXT).estimated_homes) == (24, 1)


def test_members_need_never_all_be_there_at_once():
    street = Street(slot_s=COARSE_S)
    street.run_days()
    street.settle(street.homes[:2])
    street.settle(street.homes[1:])
    assert street.homes[2].day().final and not street.homes[0].day().final
    street.settle(street.homes[:2])
    assert_fair([home.day() for home in street.homes])
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_a_majority_settles_without_a_member_whose_late_report_revises_the_day():
    street = Street(slot_s=COARSE_S, wait_days=3, standing_charge=0.9)
    *present, away = street.homes
    for _ in range(3):
        street.run_days()
        street.settle(present)
        assert not present[0].day().final
    street.run_days()
    street.settle(present)
    settled = [home.day() for home in present]
    assert_fair(settled)
    assert (settled[0].missing, settled[0].missing_cents) == ((key_text(away.public),), (30,))

    street.settle([away, present[0]])
    street.settle(present)
    assert_fair([home.day() for home in street.homes])
    assert away.day().bill_cents == pytest.approx(street.true_bill_cents() + 90, abs=1)
    for home, before in zip(present, settled, strict=True):
        (earlier,) = home.day().earlier
        assert (earlier.payment_cents, earlier.settlement) == (before.payment_cents, before.settlement)
        assert home.day().revision == 2 and earlier.reason.endswith("reported late")


def test_a_member_back_after_half_a_year_still_reports_its_last_day():
    street = Street(slot_s=86400 // 2, wait_days=1, batteries=[None] * 3)
    *present, away = street.homes
    street.run_days()
    before = away.day()
    away.up = False
    for _ in range(4):
        street.run_days(45)
        street.settle(present)
    away.up = True
    away.restart()
    street.run_slot()
    street.settle()
    after = away.day()
    assert after.final and after.reported == 3
    assert (after.import_wh, after.metered_cents) == (before.import_wh, before.metered_cents)


def test_neither_half_of_a_street_settles_alone():
    street = Street(4, slot_s=COARSE_S, wait_days=1)
    for _ in range(4):
        street.run_days()
        street.settle(street.homes[:2])
        street.settle(street.homes[2:])
    assert not any(day.final for home in street.homes for day in home.ledger.days())
    street.settle()
    assert_fair([home.day() for home in street.homes])


def test_members_and_tariffs_change_without_touching_earlier_days():
    street = Street(4, slot_s=COARSE_S)
    leaver, *_, joiner = street.homes
    old = msgspec.structs.replace(
        street.terms, members=tuple(sorted(home.public for home in street.homes[:3]))
    )
    later = tuple(sorted(home.public for home in street.homes[1:]))
    new = msgspec.structs.replace(street.terms, members=later, standing_charge=3.0)
    street.terms_on = lambda day: old if day == DAY else new
    street.run_days(2)
    street.settle()
    assert_fair([home.day() for home in street.homes[:3]])
    assert_fair([home.day(NEXT) for home in street.homes[1:]])
    assert [[day.day for day in home.ledger.days()] for home in (leaver, joiner)] == [[DAY], [NEXT]]
    assert leaver.day().bill_cents == pytest.approx(street.true_bill_cents(DAY, street.homes[:3]), abs=1)
    assert (leaver.day().standing_cents, joiner.day(NEXT).standing_cents) == (0, 100)

    settled = [home.day() for home in street.homes[:3]]
    street.price = lambda slot: (9.0, 1.0)
    for home in street.homes:
        home.restart()
    street.run_slot()
    street.settle()
    assert [msgspec.structs.replace(home.day(), waiting=()) for home in street.homes[:3]] == settled
    assert "correct terms" in leaver.day().waiting[0]


def test_a_home_with_other_terms_waits_until_its_file_is_put_right():
    street = Street(slot_s=COARSE_S)
    odd = street.homes[0]
    odd.terms_on = lambda day: msgspec.structs.replace(street.terms, wear_per_kwh=5.0)
    street.run_days()
    street.settle()
    assert not any(home.day().final for home in street.homes)
    assert all("the street file of" in home.day().waiting[0] for home in street.homes)
    odd.terms_on = street.terms_on
    street.settle()
    assert_fair([home.day() for home in street.homes])
    assert odd.day().battery_cents < 500


def test_a_home_without_prices_takes_its_neighbours():
    street = Street(4, slot_s=COARSE_S)
    street.homes[1].price = lambda slot: None
    street.run_days()
    street.settle()
    assert_fair([home.day() for home in street.homes])
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_a_day_waits_for_its_prices():
    street = Street()
    published, street.price = street.price, lambda slot: None if slot % 24 == 5 else published(slot)
    street.run_days()
    street.settle()
    assert not street.homes[0].day().final
    street.price = published
    street.settle()
    assert_fair([home.day() for home in street.homes])
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_a_price_that_never_comes_is_taken_as_the_days_mean():
    street = Street(slot_s=COARSE_S, wait_days=2)
    street.price = lambda slot: None if slot % 4 == 1 else (0.3, 0.1)
    street.run_days(3)
    street.settle()
    street.price = lambda slot: (0.3, 0.1)
    assert street.homes[0].day().final
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_part_of_a_day_settles_after_the_clock_jumps_to_midnight():
    street = Street()
    for _ in range(5):
        street.run_slot()
    published, last = street.price, street.now_s // 3600
    street.price = lambda slot: published(slot) if slot < last else None
    street.now_s += 19 * 3600
    for home in street.homes:
        home.read(street.now_s)
    street.settle()
    assert_fair([home.day() for home in street.homes])
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_a_home_that_cannot_record_promises_nothing():
    street = Street(slot_s=COARSE_S)
    street.run_days()
    full = street.homes[0].ledger
    full.recording = False
    assert not full.wants_to_settle(street.now_s)
    lockstep.run(street.scripts(street.homes))
    assert full.drain() == []
    assert [(home.day().final, home.day().reported) for home in street.homes[1:]] == [(False, 2)] * 2


def test_a_home_that_lost_its_ledger_has_no_vote_on_earlier_days():
    street = Street(slot_s=COARSE_S, wait_days=0)
    first, forgetful, last = street.homes
    street.run_days()
    street.settle([first, forgetful])
    assert first.day().final
    forgetful.saved = Saved()
    forgetful.restart()
    street.run_slot()
    street.settle([forgetful, last])
    assert not last.day().final


def test_a_circle_that_gets_no_further_is_not_called_again_for_an_hour():
    street = Street(slot_s=900)
    street.run_days()
    street.now_s, street.late_s = street.now_s + street.late_s, 0
    ledger = street.homes[0].ledger
    street.settle(street.homes[:2])
    assert [ledger.wants_to_settle(street.now_s + wait_s) for wait_s in (10, 900)] == [False, True]
    lockstep.run(street.scripts(street.homes[:2]))
    assert [ledger.wants_to_settle(street.now_s + wait_s) for wait_s in (900, 3600)] == [False, True]
    assert ledger.drain() == []


def test_a_member_who_is_an_hour_late_need_not_report_alone():
    street = Street()
    street.run_days()
    street.late_s = 0
    street.settle(street.homes[:2])
    assert street.homes[0].day().reported == 1
    street.run_slot()
    street.settle()
    assert_fair([home.day() for home in street.homes])


def test_no_message_shows_a_homes_energy():
    street = Street(5)
    street.run_days()
    profiles = [np.array([slot.grid_wh for slot in home.saved.slots.values()]) for home in street.homes]
    messages = []
    street.settle(tap=lambda sender, receiver, number, message: messages.append((number, message)))
    wire = b"".join(message for _, message in messages)
    assert sum(profiles).astype("<i8").tobytes() in wire
    for profile in profiles:
        assert profile[:2].astype("<i8").tobytes() not in wire
        assert msgspec.msgpack.encode(profile[:4].tolist())[1:] not in wire
    assert b"import_wh" not in wire


def assert_survives_chaos(seed, homes, days=5):
    """Circles that overlap in time, lose half their datagrams, and stop or lose a home at any moment."""
    rule = "price" if seed % 4 == 0 else "bargain"
    street = Street(homes, seed, 86400 // 2, split=rule, wait_days=seed % 3, standing_charge=0.5)
    chance, finals, stored, meetings = street.random, {}, {}, []
    street.late_s *= seed % 2

    def check():
        """A revision is the same wherever it is held, and the one that it replaces stays on the record."""
        for home in street.homes:
            for state in home.saved.days.values():
                held, day = stored.get((home, state.day)), state.shown
                if held:
                    assert held.settlement in [day.settlement, *(e.settlement for e in day.earlier)], (
                        f"seed {seed}"
                    )
                if state.final:
                    stored[home, day.day] = day
                    assert finals.setdefault(day.settlement, day.bill_cents) == day.bill_cents, f"seed {seed}"

    for home in street.homes:
        home.read(street.now_s)
    for _ in range(2 * days):
        for home in street.homes:
            if chance.random() < (0.1 if home.up else 0.3):
                home.up = not home.up
                home.restart()
        street.run_slot()
        for _ in range(4):
            if present := [home for home in street.homes if home.up and chance.random() < 0.75]:
                chance.shuffle(present)
                meetings = [*meetings[-1:], ScriptResults(street, present, loss=chance.choice([0, 0, 0.5]))]
            for _ in range(chance.randrange(40 * homes) if meetings else 0):
                meetings[-1 if chance.random() < 0.8 else 0].step()
            check()
            for home in street.homes:
                if chance.random() < 0.7:  # otherwise a crash takes what has changed since its last message
                    home.write()
            if chance.random() < 0.5:
                chance.choice(street.homes).restart()
    for home in street.homes:
        home.up = True
        home.restart()
    street.run_slot()
    for _ in range(2):
        street.settle()
        street.accept_estimates()
    check()
    for number in range(days):
        assert_fair([home.day(DAY + timedelta(number)) for home in street.homes], rule)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(2, 5))
def test_a_final_day_is_the_same_everywhere_whatever_is_cut_off(seed, homes):
    assert_survives_chaos(seed, homes)


@pytest.mark.long
def test_a_final_day_is_the_same_everywhere_in_many_streets():
    for seed in range(100):
        assert_survives_chaos(seed, 2 + seed % 10)


@pytest.mark.parametrize("first_steps", range(4, 24, 3))
def test_majorities_that_are_cut_off_at_any_step_agree_in_the_end(first_steps):
    for second_steps in range(4, 24, 4):
        street = Street(slot_s=COARSE_S, wait_days=0, batteries=[None] * 3)
        first, second, third = street.homes
        street.run_days()
        for homes, steps in (([first, second], first_steps), ([second, third], second_steps)):
            meeting = ScriptResults(street, homes)
            for _ in range(steps):
                meeting.step()
            for home in homes:
                home.write()
                home.restart()
        street.settle([first, third])
        street.settle()
        assert_fair([home.day() for home in street.homes])


def tampered(script, number, change):
    step = next(script)
    while True:
        if step.number == number:
            step = step._replace(send={seat: change(message) for seat, message in step.send.items()})
        try:
            step = script.send((yield step))
        except StopIteration:
            return


def huge(message):
    return (np.frombuffer(message, "<i8") + 2**50).tobytes()


def in_a_neighbours_name(message):
    """It claims a later entry than was signed."""
    (pile,) = msgspec.msgpack.decode(message)
    for entry in pile[0][0]:
        entry[8] += 1
    return msgspec.msgpack.encode([pile])


@pytest.mark.parametrize(
    ("number", "change"),
    [(n, lambda message: message[:-1]) for n in range(1, 7)] + [(5, in_a_neighbours_name), (6, huge)],
)
def test_nonsense_ends_the_circle_and_the_day_settles_later(number, change):
    street = Street(slot_s=COARSE_S)
    street.run_days()
    *honest, faulty = street.scripts(street.homes)
    with pytest.raises(ProtocolViolation):
        lockstep.run([*honest, tampered(faulty, number, change)])
    assert not any(home.day().final for home in street.homes)
    street.settle()
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


@settings(max_examples=60)
@given(st.integers(1, 9), st.integers(0, 1), st.integers(0, 10**6), st.integers(0, 255))
def test_an_altered_message_raises_nothing_but_nonsense(number, seat, place, byte):
    street = Street(slot_s=COARSE_S, batteries=[None] * 3, split="price")
    street.run_days()
    street.settle(street.homes[::2])

    def change(message):
        at = place % len(message)
        return message[:at] + bytes([byte]) + message[at + 1 :]

    scripts = street.scripts(street.homes[:2])
    scripts[seat] = tampered(scripts[seat], number, change)
    try:
        lockstep.run(scripts)
    except ProtocolViolation:
        pass
    except AssertionError as error:
        assert "wait for ever" in str(error)
    for home in street.homes:
        assert msgspec.msgpack.encode(home.ledger.drain())


@pytest.mark.parametrize("rule", ["bargain", "price"])
def test_the_worked_example_in_the_docs(rule):
    text = (ROOT / "docs/settlement.md").read_text()
    rows = {
        name: [float(cell.replace("−", "-")) for cell in cells.split("|")]
        for name, cells in re.findall(r"^\| (Ada|Ben|Cy|Dee|Street) \|[^|]*\|(.*)\|$", text, re.MULTILINE)
    }
    battery = Battery(4.0, 0.0, 4.0, 4.0, wear_per_kwh=1e-6)
    street = Street(batteries=[None, battery, None, None], split=rule, standing_charge=0.4)
    street.price = lambda slot: (0.30, 0.10)
    *homes, whole = rows.values()
    for hour in range(24):
        half = {12: 0, 19: 1}.get(hour)
        for home, row in zip(street.homes, homes, strict=True):
            battery_kw = {12: -4.0, 19: 4.0}.get(hour, 0.0) if home.battery else 0.0
            net_kw = 0.0 if half is None else row[half] + battery_kw
            planned = Planned(battery_kw, net_kw - battery_kw, 0.10 if hour == 12 else 0.30)
            home.live(street.now_s // 3600, net_kw, battery_kw, planned=planned)
        street.now_s += 3600
    street.settle()
    column = 3 if rule == "bargain" else 4
    for home, row in zip(street.homes, homes, strict=True):
        assert (home.day().alone_cents, home.day().payment_cents) == (
            round(100 * row[2]),
            round(100 * row[column]),
        )
    assert whole == pytest.approx(np.sum(homes, axis=0))
    assert street.homes[0].day().bill_cents == round(100 * whole[column])


@pytest.mark.parametrize("present", [3, 2])
def test_longer_slots_that_move_midnight_leave_a_settled_day_as_it_was(present):
    street = Street(slot_s=3600)
    street.run_days()
    street.settle(street.homes[:present])
    home = street.homes[0]
    before = home.saved.days[DAY]
    assert before.shown.final == (present == 3)
    street.slot_s = 7200  # The slot that began at midnight now begins an hour before it.
    home.restart()
    home.write()
    assert home.saved.days[DAY] == before


@pytest.mark.parametrize("homes", [1, 3])
@pytest.mark.parametrize("wrong_days", [9, 400, -9])
def test_a_date_that_is_wrong_for_some_hours_in_every_home_settles_nothing(homes, wrong_days):
    street = Street(homes, slot_s=COARSE_S)
    street.run_slot()
    street.late_s = wrong_days * 86_400
    for home in street.homes:
        home.read(street.now_s + street.late_s)
        home.restart()
        home.read(street.now_s + street.late_s + 3 * 3600)
    street.settle()
    assert not any(
        state.final or state.reported for home in street.homes for state in home.saved.days.values()
    )
    street.late_s = 6 * 3600
    street.run_days()
    street.settle()
    assert all(home.day().final for home in street.homes)
    assert street.homes[0].day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)


def test_a_street_that_was_dark_for_days_settles_a_day_after_it_is_back():
    street = Street(slot_s=COARSE_S)
    street.run_days()
    for home in street.homes:
        home.up = False
    street.run_days(3)
    for home in street.homes:
        home.up = True
    street.run_slot()
    street.settle()
    assert not street.homes[0].day().final
    street.run_days()
    street.settle()
    assert all(home.day().final for home in street.homes)


def as_the_first_release_kept_it(home, **changes):
    """Slots and a final line, with no papers."""
    line = msgspec.structs.replace(
        home.day(), terms="", basis="", settlement="of old", missing_cents=(), **changes
    )
    home.saved.papers.clear()
    home.saved.days[DAY] = DayState(DAY, line)
    home.restart()
    return line


def test_a_day_of_the_first_release_stays_as_it_was_and_outlives_a_card():
    street = Street(slot_s=COARSE_S)
    street.run_days()
    street.settle()
    lines = [as_the_first_release_kept_it(home) for home in street.homes]
    street.run_slot()
    street.settle()
    street.homes[0].saved = Saved()
    street.homes[0].restart()
    street.run_slot()
    street.settle()
    assert [home.day() for home in street.homes] == lines


def test_a_day_that_the_first_release_settled_without_a_member_is_revised():
    street = Street(slot_s=COARSE_S, wait_days=0)
    *present, away = street.homes
    street.run_days()
    street.settle(present)
    before = [as_the_first_release_kept_it(home) for home in present]
    as_the_first_release_kept_it(away, final=True, left_out=True, payment_cents=0)
    for _ in range(2):
        street.run_slot()
        street.settle()
    assert_fair([home.day() for home in street.homes])
    assert away.day().bill_cents == pytest.approx(street.true_bill_cents(), abs=1)
    assert [home.day().earlier[0].payment_cents for home in present] == [
        line.payment_cents for line in before
    ]
