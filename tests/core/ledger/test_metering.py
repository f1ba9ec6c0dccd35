import math
import random
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from controller.core.control.reading import Counters, Reading
from controller.core.ledger.ledger import Saved
from controller.core.planning.problem import Battery
from tests.core.ledger.street import BATTERY, DAY, Street, lone_ledger, midnight_s

START_S = midnight_s(DAY)
SAMPLING_WH = 5  # the load's swing of 3 kW, for the five seconds between two readings


class Bench:
    """One import meter, read every five seconds."""

    def __init__(self, shown=lambda kwh, second: kwh, power=lambda kw, second: kw, kwh=5000.0):
        self.saved, self.kwh, self.second, self.offset_s = Saved(), kwh, 0, 0
        self.shown, self.power, self.true_wh, self.handed = shown, power, {}, []
        self.restart()

    def restart(self):
        self.ledger = lone_ledger(900, self.saved)

    def run(self, seconds, up=True):
        for _ in range(seconds // 5):
            kw = 2 + 1.5 * math.sin(self.second / 700)
            if up:
                counters = Counters(self.shown(self.kwh, self.second))
                reading = Reading(self.power(kw, self.second), counters=counters)
                self.handed += self.ledger.record(reading, START_S + self.second + self.offset_s)
                self.saved.write(self.ledger.drain())
            self.kwh += kw / 720
            self.true_wh[self.second // 900] = self.true_wh.get(self.second // 900, 0) + kw / 0.72
            self.second += 5
        return self

    def assert_slots(self, within_wh, count=8):
        booked_wh = [slot.import_wh for slot in self.saved.slots.values()]
        assert booked_wh == pytest.approx(list(self.true_wh.values())[:count], abs=within_wh)
        assert not any(slot.export_wh for slot in self.saved.slots.values())

    def assert_total(self, within_wh=2):
        """Just after a boundary."""
        true_wh = sum(list(self.true_wh.values())[:-1])
        assert sum(slot.import_wh for slot in self.saved.slots.values()) == pytest.approx(
            true_wh, abs=within_wh
        )


def during(second, from_s=2000, to_s=2030):
    return from_s <= second < to_s


COUNTERS = {
    "exact": lambda kwh, second: kwh,
    "none": lambda kwh, second: None,
    "coarse": lambda kwh, second: math.floor(kwh * 10) / 10,
    "reset": lambda kwh, second: kwh if second < 2000 else kwh - 5001.69,
    "wrap": lambda kwh, second: (kwh + 60535) % 65536,
    "replaced": lambda kwh, second: kwh + 777 * (second >= 2000),
    "zero for a moment": lambda kwh, second: 0.0 if during(second) else kwh,
    "zero for an hour": lambda kwh, second: 0.0 if during(second, 1000, 4600) else kwh,
    "zero at first": lambda kwh, second: kwh if second else 0.0,
    "always zero": lambda kwh, second: 0.0,
    "dip": lambda kwh, second: kwh - 3 * during(second),
    "small dip": lambda kwh, second: kwh - 0.05 * during(second),
    "long dip": lambda kwh, second: kwh - 0.5 * during(second, 1000, 5000),
    "spike": lambda kwh, second: 4294967.295 if during(second) else kwh,
    "small spike": lambda kwh, second: kwh + 2 * during(second, 2000, 2005),
    "garbage": lambda kwh, second: random.Random(second).uniform(0, 1e6) if during(second) else kwh,
    "not a number": lambda kwh, second: math.nan if during(second) else kwh,
    "missing for an hour": lambda kwh, second: None if during(second, 1000, 4600) else kwh,
    "stuck": lambda kwh, second: min(kwh, 5001.0),
}


@pytest.mark.parametrize("kind", COUNTERS)
def test_a_faulty_counter_books_nothing_false(kind):
    bench = Bench(COUNTERS[kind]).run(7205)
    bench.assert_slots(within_wh=1 if kind == "exact" else SAMPLING_WH)
    assert not any(slot.estimated for slot in bench.handed)


@pytest.mark.parametrize(
    "power",
    [
        lambda kw, second: None,
        lambda kw, second: 1.1 * kw,
        lambda kw, second: 3276.7 if second == 2000 else kw,
        lambda kw, second: -3276.7 * 2 if second == 2000 else kw,
        lambda kw, second: math.inf if during(second) else kw,
    ],
)
def test_the_counter_outweighs_the_power(power):
    Bench(power=power).run(7205).assert_slots(within_wh=2)


def test_a_coarse_counter_keeps_biased_power_within_its_resolution():
    Bench(COUNTERS["coarse"], lambda kw, second: 0.9 * kw).run(14405).assert_total(within_wh=200)


def test_absurd_power_against_a_standing_counter_is_not_booked():
    bench = Bench()
    for second, kw in enumerate([0, 0, -3000, 0, 0]):
        bench.ledger.record(Reading(kw, counters=Counters(10.0, 20.0)), START_S + 5 * second)
    (slot,) = bench.ledger.record(Reading(0, counters=Counters(10.0, 20.0)), START_S + 900)
    assert slot.export_wh == 0


@pytest.mark.parametrize("first", ["exact", "zero", "missing"])
def test_downtime_is_made_up_and_marked(first):
    back_s = 1000 + 86400
    glitch = {"zero": 0.0, "missing": None}
    bench = Bench(lambda kwh, second: glitch.get(first, kwh) if during(second, back_s, back_s + 20) else kwh)
    bench.run(1000).run(86400, up=False).restart()
    bench.run(1705).assert_total()
    slots = [slot for _, slot in sorted(bench.saved.slots.items())]
    assert [slot.estimated for slot in slots] == [False] + [True] * 97 + [False]
    spread_wh = [slot.import_wh for slot in slots[2:96]]
    assert max(spread_wh) - min(spread_wh) <= 1
    assert slots[5].load_kw == pytest.approx(2, abs=0.02)


def test_a_reset_during_downtime_leaves_the_energy_unknown():
    bench = Bench(lambda kwh, second: kwh if second < 900 + 5 else kwh - 5000)
    bench.run(905).run(8095, up=False).restart()
    bench.run(1805)
    (gap,) = bench.saved.gaps.values()
    assert (gap.cause, gap.kwh) == ("other meter", (None, None))
    assert all(bench.saved.slots[START_S + s].estimated for s in range(900, 9000, 900))


@pytest.mark.parametrize("jump_s", [-5, -400, -3600, -86400 * 3, 400, 3600, 86400 * 3, 86400 * 365 * 50])
@pytest.mark.parametrize("returns", [False, True])
def test_a_clock_that_jumps_loses_and_doubles_nothing(jump_s, returns):
    bench = Bench().run(2000)
    bench.offset_s = jump_s
    bench.run(1000)
    bench.offset_s = 0 if returns else jump_s // 900 * 900
    bench.run(4205).assert_total(within_wh=3)
    assert len(bench.saved.slots) < 16
    if returns:
        assert bench.ledger.days(DAY) == []
        assert not any(state.shown for day, state in bench.saved.days.items() if day >= DAY)


@pytest.mark.parametrize("set_after_s", [30, 7200])
@pytest.mark.parametrize("down_s", [7200, 72_000])
def test_a_board_that_starts_at_its_saved_time_books_the_downtime_once_its_clock_is_set(down_s, set_after_s):
    bench = Bench().run(5000).run(down_s, up=False)
    bench.restart()
    bench.offset_s = -down_s
    bench.run(set_after_s)
    bench.offset_s = 0
    bench.run(1805 + -bench.second % 900).assert_total(within_wh=10)
    (gap,) = bench.saved.gaps.values()
    assert gap.cause == "unread" and gap.to_s - gap.from_s >= down_s
    assert max(slot.import_wh for slot in bench.saved.slots.values()) < 2000


def test_a_meter_that_is_changed_within_one_slot_books_no_head_start():
    bench = Bench().run(1000)
    bench.ledger.record(Reading(), START_S + 1000)
    bench.run(600, up=False)
    bench.shown = lambda kwh, second: kwh + 2000
    bench.run(400)
    assert [gap.cause for gap in bench.saved.gaps.values()] == ["implausible"]
    assert bench.saved.slots[START_S + 900].import_wh < 1000


def test_a_clock_in_1970_books_nothing_until_it_is_set():
    bench = Bench().run(1000)
    bench.offset_s = -START_S
    bench.run(2000)
    bench.offset_s = 0
    bench.run(605).assert_total()
    assert min(bench.saved.slots) == START_S


def test_a_clock_set_back_into_a_settled_day_changes_nothing_there():
    street = Street(1)
    street.run_days()
    street.settle()
    (home,) = street.homes
    before = dict(home.saved.slots)
    home.live(street.now_s // 3600 - 5, 2.0)
    assert home.saved.slots == before
    home.live(street.now_s // 3600, 1.0)
    assert home.saved.slots[street.now_s].import_wh == 3000


def test_it_writes_once_per_slot():
    bench, batches = Bench(), 0
    for second in range(0, 9001, 5):
        bench.ledger.record(Reading(1.0), START_S + second)
        batches += bool(bench.ledger.drain())
    assert batches == 1 + 10


def test_numpy_numbers_can_be_stored():
    street = Street(batteries=[Battery(*np.array([8.0, 4.0, 3.0, 3.0]))])
    (home,) = street.homes
    home.live(np.int64(START_S // 3600), np.float64(1.0), np.float64(0.5), np.float64(0.5))
    home.read(np.float64(START_S + 3700))
    assert msgspec.msgpack.encode([home.saved, home.ledger.drain(checkpoint=True)])


def test_a_shorter_slot_after_a_restart_keeps_the_energy():
    bench = Bench().run(1500)
    bench.saved.write(bench.ledger.drain(checkpoint=True))
    ledger = lone_ledger(300, bench.saved)
    (slot,) = ledger.record(Reading(2.0, counters=Counters(bench.kwh)), START_S + 1500)
    assert slot.import_wh == pytest.approx(bench.true_wh[1], abs=1)


def shadow_kw(net_kw, battery_kw=0.0, binding="free", forecast_kw=None, prices=None, **battery):
    street = Street(batteries=[replace(BATTERY, **battery)])
    first = street.now_s // 3600
    street.price = lambda slot: (prices or [(0.3, 0.05)] * 4)[(slot - first) % 4]
    street.homes[0].live(first, net_kw, battery_kw, binding, forecast_kw)
    (slot,) = street.homes[0].saved.slots.values()
    return (slot.shadow_discharged_wh - slot.shadow_charged_wh) / 1000


CHEAP_FIRST = [(0.05, 0.01), (0.6, 0.01), (0.6, 0.01), (0.6, 0.01)]


@pytest.mark.parametrize(
    ("conditions", "expected_kw"),
    [
        ({"net_kw": 1.5, "forecast_kw": [0.2, 0, 0, 0], "battery_kw": -2}, 1.5),
        ({"net_kw": -2.0, "forecast_kw": [1, 0, 0, 0]}, -2.0),
        ({"net_kw": 1.0, "forecast_kw": [1, 3, 3, 3], "prices": CHEAP_FIRST}, -3.0),
        (
            {
                "net_kw": 1.0,
                "forecast_kw": [1, 3, 3, 3],
                "prices": CHEAP_FIRST,
                "binding": "own_mode",
                "battery_kw": 1,
            },
            1.0,
        ),
        ({"net_kw": 1.0, "forecast_kw": [1, 3, 3, 3], "prices": CHEAP_FIRST, "fuse_kw": 2.5}, -1.5),
        ({"net_kw": 1.0, "forecast_kw": [1, 3, 3, 3], "prices": CHEAP_FIRST, "charge_from": "surplus"}, 0.0),
        ({"net_kw": 2.0, "min_kwh": 3.0}, 0.95),
        ({"net_kw": 2.0, "binding": 0.0}, 0.0),
        ({"net_kw": 2.0, "binding": -2.5, "battery_kw": -2.5}, -2.5),
        ({"net_kw": 2.0, "binding": 9.0, "battery_kw": 9.0}, 2.85),
        ({"net_kw": 2.0, "binding": "unavailable"}, 0.0),
        ({"net_kw": 2.0, "binding": "unavailable", "battery_kw": 0.7}, 0.7),
    ],
)
def test_the_shadow_acts_for_its_own_home_and_is_bound_like_the_real_battery(conditions, expected_kw):
    assert shadow_kw(**conditions) == pytest.approx(expected_kw, abs=0.002)


def test_the_shadow_keeps_its_own_charge_through_a_restart():
    street = Street(batteries=[BATTERY])
    street.price = lambda slot: (0.3, 0.05)
    (home,) = street.homes
    for slot in range(3):
        home.live(street.now_s // 3600 + slot, 2.0, forecast_kw=[2.0])
        home.restart()
    assert [slot.shadow_discharged_wh for slot in home.saved.slots.values()] == [2000, 850, 0]


def test_an_owner_bears_the_cost_of_an_override():
    street = Street(batteries=[BATTERY, None], wear_per_kwh=0.05, end_value_per_kwh=0.1)
    owner, neighbour = street.homes
    for hour in range(24):
        forced_kw = 3.0 if hour % 2 else -3.0
        owner.live(street.now_s // 3600, 0.0, forced_kw, binding=forced_kw)
        neighbour.live(street.now_s // 3600, 0.0)
        street.now_s += 3600
    street.settle()
    assert owner.day().payment_cents == owner.day().bill_cents > 100
    assert neighbour.day().payment_cents == 0


def test_an_owner_bears_the_batterys_standby_losses():
    street = Street(batteries=[BATTERY, None], end_value_per_kwh=0.2)
    owner, neighbour = street.homes
    street.price = lambda slot: (0.3, 0.05)
    for _ in range(24):
        for home in street.homes:
            home.live(street.now_s // 3600, 0.0)
        owner.battery = replace(owner.battery, initial_kwh=owner.battery.initial_kwh - 0.05)
        street.now_s += 3600
    street.settle()
    assert owner.day().battery_cents == 23
    assert (owner.day().payment_cents, neighbour.day().payment_cents) == (0, 0)


@pytest.mark.parametrize(("counts", "expected_wh"), [(True, 0), (False, 500)])
def test_a_glimpse_of_power_after_minutes_counts_only_if_the_counter_is_stuck(counts, expected_wh):
    ledger = Bench().ledger
    counters = Counters(5000.0)
    for second in range(0, 600, 5):
        ledger.record(Reading(0.0 if counts else 2.0, counters=counters), START_S + second)
    ledger.record(Reading(2.02, counters=counters), START_S + 895)
    (slot,) = ledger.record(Reading(2.0, counters=counters), START_S + 900)
    assert slot.import_wh == pytest.approx(expected_wh, abs=5)


def test_what_a_frozen_meter_catches_up_goes_into_the_slots_that_it_missed():
    bench = Bench().run(3600)
    shown, power, stood_kwh = bench.shown, bench.power, bench.kwh
    bench.shown, bench.power = lambda kwh, second: stood_kwh, lambda kw, second: 0.0
    bench.run(7200)
    bench.shown, bench.power = shown, power
    bench.run(1805).assert_total()
    missed = [bench.saved.slots[START_S + second] for second in range(3600, 10800, 900)]
    assert all(slot.estimated and 100 < slot.import_wh < 900 for slot in missed)
