"""Charging from the grid, and selling from the battery, where the owner has forbidden them."""

import pytest

from tests.field.homes import SUNSPEC, ada, kwh, street
from tests.scenarios.in_process import live

BUY_THEN_SELL = {
    "buy": 0.3,
    "sell": 0.07,
    "bands": [{"hours": "00:00-00:15", "buy": 0.08}, {"hours": "00:15-00:30", "buy": 0.5, "sell": 0.35}],
}
FORBIDDEN = {
    "huawei": ({"kind": "huawei", "settings": {"47087": 0}},),
    "solaredge": ({"kind": "solaredge", "settings": {"57349": 0}},),
}


def trade(devices, **owner):
    home = ada({"capacity_kwh": 8, "initial_kwh": 0.8, "min_kwh": 0.8}, devices, owner=owner, load_kw=[0.4])
    (lived,) = live(street(BUY_THEN_SELL, 0.5, home))
    return lived


@pytest.mark.parametrize("make", FORBIDDEN)
def test_grid_charging_that_is_off_in_the_inverter_stays_off_and_the_status_says_so(make):
    lived = trade(FORBIDDEN[make])
    assert kwh(lived, "charged_wh", 0, 0.5) == 0
    assert "charge_from" in str(lived.statuses[-1])


@pytest.mark.parametrize("make", FORBIDDEN)
def test_the_owner_can_allow_it_in_the_configuration(make):
    lived = trade(FORBIDDEN[make], charge_from="any")
    assert kwh(lived, "charged_wh", 0, 0.25) > 1
    assert kwh(lived, "export_wh", 0.25, 0.5) > 0.7


def test_the_owner_can_forbid_grid_charging_on_any_inverter():
    assert kwh(trade(SUNSPEC, charge_from="surplus"), "charged_wh", 0, 0.5) == 0


def test_the_owner_can_keep_the_battery_for_the_home():
    lived = trade(SUNSPEC, discharge_to="home")
    assert kwh(lived, "export_wh", 0, 0.5) < 0.005
    assert kwh(lived, "discharged_wh", 0.25, 0.5) == pytest.approx(0.1, abs=0.01)
