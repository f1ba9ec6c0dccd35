from dataclasses import replace

import numpy as np
import pytest

from controller.core.control.decide import Command, Decider
from controller.core.control.leeway import bound_course, leeway
from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.overrides import Overrides, Request
from controller.core.control.reading import Reading
from controller.core.control.recent import Samples
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.control.snapshot import Monitor, Now
from controller.core.control.wish import Wish

T = 1_800_000_000.0
LOSSLESS = BatterySettings(reserve_percent=10, charge_efficiency=1, discharge_efficiency=1)
SETTINGS = ControlSettings(LOSSLESS, control=True, lag_s=0)
READING = Reading(1.0, 0.0, 0.0, 50.0, 10.0, 4.0, 5.0, True)


def asked(*requests):
    overrides = Overrides()
    for request in requests:
        overrides = overrides.after(request, T)
    return overrides


def command(wanted_kw, *requests, settings=SETTINGS, unix_s=T, **read):
    snapshot = Monitor(settings).take(replace(READING, **read), asked(*requests), Now(unix_s, 0))
    recent = Samples(np.array([[snapshot.net_kw or 0.0]]), np.ones(1))
    if (room := leeway(snapshot, recent.columns[0])) is None:
        return Command(None, snapshot.hindrance), None
    wish = (
        None
        if wanted_kw is None
        else Wish.plain(Range(wanted_kw, wanted_kw), *recent.columns, recent.weights)
    )
    given = Decider(900).decide(snapshot, room, wish, recent)
    battery = snapshot.battery
    own_kw = Range(-battery.charge_kw * (battery.initial_kwh < 10), battery.discharge_kw).clamp(
        snapshot.net_kw
    )
    return given, (given.range or OWN_MODE).clamp(own_kw)


FUSED = replace(SETTINGS, fuse_kw=10)
RESERVE = Request("reserve", reserve_percent=80)


@pytest.mark.parametrize(
    ("given", "expected_kw"),
    [
        (command(2), 2),
        (command(99), 5),
        (command(-99), -4),
        (command(99, settings=replace(SETTINGS, battery=BatterySettings(discharge_kw=3))), 3),
        (command(5, charge_percent=10), 0),
        (command(5, charge_percent=3), 0),
        (command(-2, charge_percent=3), -2),
        (command(5, charge_percent=10.5), 3),  # 50 Wh must last for the minute that a command can
        (command(-4, charge_percent=100), 0),
        (command(-4, settings=FUSED, grid_kw=8), -2),
        (command(-4, settings=FUSED, grid_kw=12), 2),
        (command(-4, settings=FUSED, grid_kw=12, charge_percent=10), 0),
        (command(5, Request("hold")), 0),
        (command(5, Request("charge")), -4),
        (command(5, Request("charge", power_kw=1.5)), -1.5),
        (command(5, Request("charge"), settings=FUSED, grid_kw=9), -1),
        (command(-4, Request("discharge", power_kw=50)), 5),
        (command(0, Request("discharge"), charge_percent=10), 0),
        (command(5, RESERVE), -4),
        (command(5, RESERVE, charge_percent=80), 0),
        (command(5, RESERVE, charge_percent=90), 5),
        (command(5, RESERVE, Request("discharge"), charge_percent=70), 0),
        (command(5, Request("hold"), Request("clear")), 5),
        (command(None, RESERVE, charge_percent=90), 1),
    ],
)
def test_safety_narrows_first_and_the_street_chooses_within(given, expected_kw):
    assert given[0].reason is None and given[1] == pytest.approx(expected_kw)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (command(2, settings=replace(SETTINGS, control=False)), "switched off"),
        (command(2, grid_present=False), "grid is down"),
        (command(2, unix_s=60), "clock"),
        (command(2, grid_kw=None), "power cannot be read"),
        (command(2, grid_kw=float("nan")), "power cannot be read"),
        (command(2, battery_kw=None), "power cannot be read"),
        (command(2, charge_percent=None), "battery cannot be read"),
        (command(2, charge_percent=655.35), "battery cannot be read"),
        (command(2, capacity_kwh=None), "capacity_kwh"),
        (command(2, uncontrollable="it has no revert timer"), "revert timer"),
        (command(2, Request("pause")), "paused"),
        (command(2, Request("observe")), "observing"),
        (command(2, Request("charge"), grid_present=False), "grid is down"),
        (command(None), "no prices"),
        (command(float("nan")), "no prices"),
    ],
)
def test_the_battery_is_released_with_a_reason(given, reason):
    assert given[0].range is None and reason in given[0].reason


def test_one_missed_reading_is_bridged_but_stale_ones_release():
    senses = Monitor(SETTINGS)
    senses.take(READING, Overrides(), Now(T, 0))
    assert senses.take(Reading(), Overrides(), Now(T + 3, 3)).hindrance is None
    assert "cannot be read" in senses.take(Reading(), Overrides(), Now(T + 15, 15)).hindrance


def told_for(minutes, told_kw, does_kw, senses=None, from_s=0):
    senses = senses or Monitor(SETTINGS)
    for s in range(from_s, from_s + 60 * minutes, 3):
        snapshot = senses.take(replace(READING, battery_kw=does_kw), Overrides(), Now(T + s, s))
        senses.commanded(None if snapshot.hindrance else Range(told_kw, told_kw))
    return senses, snapshot


def test_a_battery_that_falls_short_is_planned_with_what_it_does():
    assert told_for(1, -4, -1.5)[1].battery.charge_kw == 4
    senses, snapshot = told_for(3, -4, -1.5)
    assert (snapshot.battery.charge_kw, snapshot.battery.discharge_kw) == (1.5, 5)
    assert "told to charge at 4.0 kW" in senses.learner.problem
    senses, snapshot = told_for(31, -1.5, -1.5, senses, 180)
    assert snapshot.battery.charge_kw == 4 and senses.learner.problem is None


@pytest.mark.parametrize(("told_kw", "does_kw"), [(-3, 1), (0, 2), (0, -2), (1, 4)])
def test_a_battery_that_goes_its_own_way_is_left_alone(told_kw, does_kw):
    assert "did not do" in told_for(3, told_kw, does_kw)[1].hindrance


@pytest.mark.parametrize(
    ("request_", "course_kw", "stored_kwh"),
    [
        (Request("charge", 90, power_kw=2), [-2, -1, 0, 0], 8),
        (Request("discharge", 180), [4, 0, 0, 0], 1),
        (Request("pause", 120), [1.5, -1, 0, 0], 4.5),
        (Request("reserve", 600, reserve_percent=100), [-4, -1, 0, 0], 10),
    ],
)
def test_an_override_enters_the_plan(request_, course_kw, stored_kwh):
    snapshot = Monitor(SETTINGS).take(READING, asked(request_), Now(T, 0))
    course, free = bound_course(snapshot, snapshot.battery, np.array([1.5, -1, 2, 2]), np.zeros(4), T, 3600)
    assert course.tolist() == pytest.approx(course_kw)
    assert free.initial_kwh == pytest.approx(stored_kwh)
    assert free.idle_slots == (3 if request_.kind == "discharge" else 2)
