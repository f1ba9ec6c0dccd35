"""Each of the campaign's checks must fail when the code that it watches is broken on purpose."""

import math
from dataclasses import replace

import msgspec
import pytest

from controller.core.control import decide, gauge, snapshot
from controller.core.control.limits import Range
from controller.core.home import dispatch, planner
from controller.core.ledger import book, lines, shadow, split
from controller.core.negotiation import search
from controller.core.protocol import convening, sealing
from sim_devices.house import House
from tests.campaign import days, soak, streets
from tests.campaign.faults import MISHAPS

NAMED = {mishap.name: mishap for mishap in MISHAPS}


def assert_caught(words, *faults, whole=False):
    """Not every street gives a bug its chance, so several may be tried."""
    breaches = []
    for seed in range(24):
        breach = days.live_day(seed, [NAMED[name] for name in faults], streets.COARSE, 2, whole).breach
        if breach and words in breach:
            assert breach.startswith(f"--seed {seed}:")
            return
        breaches.append(breach)
    pytest.fail(f"no breach with {words!r}: {breaches}")


def test_a_command_beyond_the_power_limits_is_caught(monkeypatch):
    monkeypatch.setattr(decide.Decider, "decide", lambda *_: decide.Command(Range(-50.0, -50.0)))
    assert_caught("beyond its power limits")


def test_a_command_that_passes_the_reserve_is_caught(monkeypatch):
    monkeypatch.setattr(snapshot.Monitor, "_narrowed", lambda _, battery, overrides: battery)
    assert_caught("would pass its reserve")


def test_trusting_a_stuck_charge_reading_is_caught(monkeypatch):
    monkeypatch.setattr(gauge.Gauge, "watch", lambda *_: None)
    assert_caught("would pass its reserve", "stuck charge reading")


def test_a_command_against_an_override_is_caught(monkeypatch):
    monkeypatch.setattr(decide, "forced_kw", lambda *_: None)
    assert_caught("against the owner's", "the owner's overrides")


def test_a_command_that_passes_the_fuse_is_caught(monkeypatch):
    monkeypatch.setattr(Range, "narrowed", lambda allowed, *_: allowed)
    monkeypatch.setattr(
        decide.Decider,
        "decide",
        lambda _, seen, room, *rest: decide.Command(Range(*[room.forced.high_kw] * 2)),
    )
    assert_caught("past its fuse")


def test_a_command_that_outlives_its_controller_is_caught(monkeypatch):
    with_timer = House.command
    monkeypatch.setattr(House, "command", lambda house, command, *_: with_timer(house, command, math.inf))
    assert_caught("its controller has stopped", "crash between steps")


def test_steering_through_a_power_cut_is_caught(monkeypatch):
    take = snapshot.Monitor.take
    monkeypatch.setattr(
        snapshot.Monitor,
        "take",
        lambda senses, read, *rest: take(senses, replace(read, grid_present=True), *rest),
    )
    assert_caught("the grid is down", "power cut")


def test_a_false_certificate_is_caught(monkeypatch):
    monkeypatch.setattr(search.Search, "tolerance", property(lambda _: 0.5, lambda *_: None), raising=False)
    assert_caught("a certified plan costs")


def test_an_accepted_impossible_total_is_caught(monkeypatch):
    monkeypatch.setattr(planner, "_check_possible", lambda *_: None)
    assert_caught("accepted a", "member sends absurd numbers")


def test_payments_that_miss_the_bill_are_caught(monkeypatch):
    monkeypatch.setattr(split, "equal_part", lambda cents, among, *_: cents // len(among))
    assert_caught("payments for")


def test_a_wrong_bill_is_caught(monkeypatch):
    cents = split.bill_cents
    monkeypatch.setattr(split, "bill_cents", lambda *given: cents(*given) + 10)
    assert_caught("and should be")


def test_a_payment_moved_to_a_neighbour_is_caught_in_spite_of_a_crash(monkeypatch):
    standing = lines._standing_cents
    monkeypatch.setattr(
        lines,
        "_standing_cents",
        lambda basis, key, day: standing(basis, key, day) + (200, -200)[basis.terms.members.index(key)],
    )
    assert_caught("should owe", "crash between steps")


def test_a_false_claim_of_a_steered_home_is_caught(monkeypatch):
    move = shadow.move

    def greedy(storage, *given):
        moved = move(storage, *given)
        moved.more_charged_kwh += 3 * (storage.battery is not None)
        return moved

    monkeypatch.setattr(shadow, "move", greedy)
    assert_caught("more than it would have paid alone")


def test_a_fee_left_off_the_bill_is_caught(monkeypatch):
    monkeypatch.setattr(split, "fees_cents", lambda *_: 0.0)
    assert_caught("and should be", whole=True)


def test_steering_that_costs_more_than_none_is_caught(monkeypatch):
    def churn(_, seen, room, *rest):
        """Sells in one hour what it buys in the next."""
        return decide.Command(Range(*[room.forced[int(seen.now.unix_s // 7200) % 2]] * 2))

    monkeypatch.setattr(decide.Decider, "decide", churn)
    assert_caught("more than none")


@pytest.mark.parametrize(
    ("order", "words"), [("car_kw", "kWh short"), ("tank_kw", "cold water"), ("pv_limit_kw", "more PV")]
)
def test_a_device_that_is_held_at_zero_is_caught(monkeypatch, order, words):
    command = dispatch.Dispatcher.command
    monkeypatch.setattr(
        dispatch.Dispatcher, "command", lambda *given: command(*given)._replace(**{order: 0.0})
    )
    assert_caught(words, whole=True)


def test_a_car_that_waits_for_a_dead_board_is_caught(monkeypatch):
    allow = House.allow
    monkeypatch.setattr(House, "allow", lambda house, consumer, watts, _: allow(house, consumer, watts))
    assert_caught("although its board is dead", "crash between steps", whole=True)


def test_a_final_day_that_changes_is_caught(monkeypatch):
    add = book.Book.add

    def add_and_meddle(held, slot):
        for state in [state for state in held.days.values() if state.final]:
            held.update(msgspec.structs.replace(state, shown=msgspec.structs.replace(state.shown, pv_wh=-1)))
        return add(held, slot)

    monkeypatch.setattr(book.Book, "add", add_and_meddle)
    assert_caught("which was final")


def test_a_street_that_stays_apart_is_caught(monkeypatch):
    on_call, missed = convening.Convening.on_call, set()

    def bear_a_grudge(meeting, caller, call, now_s):
        if meeting.group and len(meeting.group.seats) == 1:
            missed.add(caller)
        if caller not in missed:
            on_call(meeting, caller, call, now_s)

    monkeypatch.setattr(convening.Convening, "on_call", bear_a_grudge)
    assert_caught("has not planned together", "two-way split")


def test_a_seal_that_is_not_checked_is_caught(monkeypatch):
    unseal, last = sealing.Seals.open, {}

    def gullible(seals, datagram):
        try:
            last[seals] = unseal(seals, datagram)
        except sealing.BadDatagram:
            if seals not in last:
                raise
        return last[seals]

    monkeypatch.setattr(sealing.Seals, "open", gullible)
    assert_caught("no member had sealed", "altered datagrams")


@pytest.mark.long
def test_a_leak_is_caught_by_the_soak(monkeypatch, tmp_path):
    turn_to = planner.Planner.turn_to

    def hoard(keeper, slot):
        vars(keeper).setdefault("hoard", []).append(keeper.agreed)
        turn_to(keeper, slot)

    monkeypatch.setattr(planner.Planner, "turn_to", hoard)
    first, second = soak.live_weeks(0, 2, tmp_path)
    growth = next(budget for budget in soak.judge([first, second]) if "growth" in budget.name)
    assert growth.measured > 10 * growth.most
