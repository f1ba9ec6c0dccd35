"""Limits that the battery really has, and that the plan must reckon with."""

import pytest

from tests.field.homes import CYCLE_S, FLAT, ada, at, cheap, kwh, street
from tests.scenarios.in_process import live
from tests.scenarios.scenario import START_S

NEARLY_EMPTY = {"capacity_kwh": 4, "initial_kwh": 0.4, "min_kwh": 0.4}
WORTHLESS_AT_THE_END = {"end_value_per_kwh": 0}


def test_the_battery_fills_before_the_car_takes_up_the_fuse():
    home = ada(NEARLY_EMPTY, load_kw=[0.3, 8.6, 1.2, 1.2, 1.2, 1.2], config={"fuse_kw": 9})
    (lived,) = live(street(cheap("00:00-02:00"), 2, home))
    assert at(lived, "stored_wh", 2) > 3900
    assert lived.problems == {}


@pytest.mark.long
def test_the_battery_fills_before_a_car_whose_hours_it_had_to_learn():
    load_kw = [0.3, 0.3, 0.3, 8.6, 8.6, 8.6] + [0.6] * 18
    home = ada({"capacity_kwh": 8, "initial_kwh": 0.8}, load_kw=load_kw, config={"fuse_kw": 9})
    (lived,) = live(street(cheap("00:00-06:00"), 30, home, forecast_hours=None))
    assert at(lived, "stored_wh", 30) > 7800


def test_a_tapering_battery_is_full_when_the_cheap_hours_end():
    battery = NEARLY_EMPTY | {"taper": [[80, 2.0], [90, 1.0], [95, 0.5]]}
    (lived,) = live(street(cheap("00:00-02:00"), 2, ada(battery, load_kw=[1.2])))
    assert at(lived, "stored_wh", 2) > 3950
    assert lived.problems == {}


def test_the_night_buys_enough_for_an_inverter_that_tells_its_own_minimum():
    victron = ({"kind": "victron", "settings": {"2901": 350}},)
    battery = {"capacity_kwh": 8, "initial_kwh": 2.8}
    home = ada(battery, victron, owner=WORTHLESS_AT_THE_END, load_kw=[0.2, 1.5])
    (lived,) = live(street(cheap("00:00-01:00"), 2, home, forecast_hours=2))
    assert kwh(lived, "import_wh", 1, 2) < 0.1
    assert lived.problems == {}


def test_a_minimum_that_the_inverter_does_not_tell_costs_one_dear_spell_only():
    battery = {"capacity_kwh": 8, "initial_kwh": 3.2, "min_kwh": 2.8}
    home = ada(battery, owner=WORTHLESS_AT_THE_END, load_kw=[0, 1.0, 0, 1.0])
    (lived,) = live(street(cheap("00:00-01:00", "02:00-03:00"), 4, home, forecast_hours=4))
    assert kwh(lived, "import_wh", 3, 4) < 0.1


def test_a_hybrid_whose_ac_limit_is_filled_by_pv_still_serves_the_evening():
    tariff = FLAT | {
        "bands": [{"hours": "00:00-01:00", "buy": 0.4, "sell": 0.28}, {"hours": "01:00-02:00", "buy": 0.5}]
    }
    battery = {"capacity_kwh": 10, "initial_kwh": 10}
    home = ada(battery, owner=WORTHLESS_AT_THE_END, load_kw=[0.3, 3], pv_kw=[5, 0], inverter_kw=5)
    (lived,) = live(street(tariff, 1.5, home, forecast_hours=2))
    assert kwh(lived, "import_wh", 1, 1.5) < 0.05
    assert lived.problems == {}
    for status in lived.statuses:
        if 60 <= status["time_s"] - START_S < 3600 - CYCLE_S:
            assert not status["summary"].startswith("Discharging"), status["summary"]
    assert kwh(lived, "discharged_wh", 0, 1) == 0


def test_a_hybrid_charges_from_the_grid_no_faster_than_its_ac_limit_and_begins_in_time():
    tariff = FLAT | {"bands": [{"hours": "00:00-01:00", "buy": 0.12}, {"hours": "01:00-02:00", "buy": 0.1}]}
    home = ada(NEARLY_EMPTY | {"charge_kw": 5}, load_kw=[1.2], inverter_kw=2)
    (lived,) = live(street(tariff, 2, home))
    assert at(lived, "stored_wh", 2) > 3900
    assert lived.problems == {}
