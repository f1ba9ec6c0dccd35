"""Whatever holds a battery back in its own home holds its shadow back too. Real homes, simulated houses."""

from dataclasses import replace

import pytest

from controller.core.control.overrides import Request
from controller.core.control.settings import BatterySettings
from controller.simulation.street import stepped_settings
from sim_devices.house import BatterySpec
from tests.campaign.neighbourhood import Neighbourhood, household

ONE_CHEAP_SLOT = [0.36, 0.09] + [0.36] * 10
EMPTY = {"initial_kwh": 1.0}
# What the owner sets, what the battery is like, and what else is wrong.
TROUBLES = {
    "none": ({}, {}, None),
    "a small fuse": ({"fuse_kw": 3.7}, {}, None),
    "no grid charging": ({"charge_from": "surplus"}, {}, None),
    "a high reserve": ({"reserve_percent": 60}, {}, None),
    "a ceiling that no register tells": ({}, {"max_kwh": 4.0}, None),
    "a taper": ({}, {"taper": ((30.0, 1.0),)}, None),
    "standby loss": ({}, {"standby_w": 80.0}, None),
    "control off": ({"control": False}, {}, None),
    "ignored commands": ({}, {}, "deaf"),
    "an override": ({}, {}, "hold"),
    "a frozen charge reading": ({}, {}, "frozen"),
}


def street_with(trouble, neighbours):
    settings, physics, fault = TROUBLES[trouble]
    of_home = {key: value for key, value in settings.items() if key in ("fuse_kw", "control")}
    battery = BatterySettings(**{key: value for key, value in settings.items() if key not in of_home})
    steering = replace(stepped_settings(battery, 7200), **of_home)
    ada = household("Ada", 0.6, battery=BatterySpec(**EMPTY, **physics), settings=steering)
    street = Neighbourhood([ada, *neighbours], ONE_CHEAP_SLOT, standing=0)
    home = street.homes[0]
    if fault == "deaf":
        home.apply = lambda command: None
    elif fault == "frozen":
        home.distort = lambda reading: replace(reading, charge_percent=40.0)
    street.live(1)
    if fault == "hold":
        home.home.override(Request("hold", 600), street.sim.unix_s)
    street.live(2)
    return street


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_street_of_one_has_no_discount(trouble):
    (ada,) = street_with(trouble, []).homes
    assert [(day.final, day.discount_cents) for day in ada.days().values()] == [(True, 0)] * 3


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_neighbour_never_pays_for_another_homes_own_limits(trouble):
    _, ben = street_with(trouble, [household("Ben", 0.4)]).homes
    assert [day.alone_cents for day in ben.days().values()] == [324] * 3
    assert sum(ben.paid().values()) <= 3 * 324 and len(ben.paid()) == 3
