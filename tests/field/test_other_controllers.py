"""Homes in which a move of the battery does not show at the meter as it should."""

from tests.field.homes import FLAT, SUNSPEC, ada, cheap, kwh, minutes_until, street
from tests.scenarios import costs
from tests.scenarios.in_process import live
from tests.scenarios.scenario import Home, on_factory_setting

FULL = {"capacity_kwh": 8, "initial_kwh": 8, "min_kwh": 0.8}
BEN = Home("Ben", {"load_kw": [1.2]})
HOURS = 0.75


def beside_ben(devices=SUNSPEC, **keys):
    return live(street(FLAT, HOURS, ada(FULL, devices, load_kw=[0.5], **keys), BEN))[0]


def test_a_battery_covers_its_neighbour_and_suspects_nothing():
    lived = beside_ben()
    assert kwh(lived, "export_wh", 0, HOURS) > 0.95 * 1.2 * HOURS
    assert lived.problems == {}


def test_a_battery_is_not_emptied_into_its_homes_diverter():
    lived = beside_ben(diverter={"power_kw": 2.7})
    assert kwh(lived, "diverted_wh", 0, HOURS) <= 0.3
    assert minutes_until(lived, "diverter") <= 10
    assert kwh(lived, "import_wh", 10 / 60, HOURS) < 0.002


def test_an_owner_with_a_diverter_can_forbid_the_export_outright():
    lived = beside_ben(diverter={"power_kw": 2.7}, owner={"discharge_to": "home"})
    assert kwh(lived, "diverted_wh", 0, HOURS) < 0.005
    assert lived.problems == {}


def test_a_battery_does_not_run_away_behind_a_reversed_meter():
    lived = beside_ben(
        ({"kind": "sunspec-meter", "options": {"reversed": True}}, {"kind": "sunspec-battery"})
    )
    assert kwh(lived, "import_wh", 0, HOURS) + kwh(lived, "export_wh", 0, HOURS) <= 0.3
    assert minutes_until(lived, "backwards") <= 10


def test_a_second_battery_is_not_emptied_into_the_steered_one():
    second = {"capacity_kwh": 7, "initial_kwh": 6, "charge_kw": 3.5, "discharge_kw": 3.5, "loop_s": 2}
    home = ada(FULL | {"initial_kwh": 0.8}, load_kw=[0.3, 2], second_battery=second)
    scenario = street(cheap("00:00-01:00"), 1, home)
    (lived,), (left_alone,) = live(scenario), on_factory_setting(scenario)
    assert kwh(lived, "second_discharged_wh", 0, 1) <= kwh(left_alone, "second_discharged_wh", 0, 1) + 0.3
    assert costs.bill(scenario, [lived]) <= costs.bill(scenario, [left_alone]) + 0.3 * 0.08
    assert minutes_until(lived, "second battery") <= 10
