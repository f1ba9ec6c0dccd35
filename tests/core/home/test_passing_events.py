"""Events that pass must leave nothing behind: no false limit, no debt, and no trial without end."""

from dataclasses import replace

import pytest

from controller.core.control.reading import Modes
from controller.core.home import report
from sim_devices.house import Command, Limits
from tests.core.home.streets import CHEAP_NOW, MIDNIGHT
from tests.core.home.test_steering import FULL, HOB, OVEN, RATIONED, commands, home, net_wh, street_of


def test_a_battery_that_paused_gets_its_own_mode_back():
    street = street_of(home("Ada", {"initial_kwh": 8, "loop_s": 1}, load_kw=[0.3], appliances=[OVEN, HOB]))
    house = street.sites[0].house
    street.live(60)
    house.set_limits(Limits(charge_w=0, discharge_w=0))
    street.live(135)
    house.set_limits(Limits())
    street.live(300)
    assert commands(street, 300) == []


def test_an_own_mode_that_always_rests_is_tried_ever_less_and_shows_no_floor():
    street = street_of(home("Ada", {"initial_kwh": 4.9}, load_kw=[2.0]))
    (site,) = street.sites
    site.house.release = lambda: site.house.command(Command(0, 0))
    site.house.release()
    site.inverter_lag_s = 5
    street.live(2400)
    assert site.house.import_wh < 0.2 * site.house.load_wh
    assert site.home.snapshot.reading.charge_percent < 40
    assert site.home.monitor.learner.learnt.floor_percent is None


@pytest.mark.parametrize("who", range(2))
def test_a_restart_in_mid_slot_leaves_no_false_debt(who):
    street = street_of(home("Ada", FULL, load_kw=[0.4]), home("Ben", load_kw=[2.5]), modes=Modes())
    street.live(600)
    street.crash(street.sites[who])
    street.live(9)
    street.boot(street.sites[who])
    street.live(291)
    assert abs(net_wh(street)) < 20


def test_what_a_neighbour_took_before_it_dropped_out_is_not_bought_back():
    homes = home("Ada", FULL, load_kw=[1]), home("Ben", load_kw=[0.3]), home("Cy", load_kw=[2.5])
    street = street_of(*homes, modes=Modes())
    street.live(600)
    street.crash(street.sites[2])
    street.live(291)
    assert street.sites[0].house.battery_w == pytest.approx(1300, abs=20)
    assert street.sites[0].house.charged_wh == 0


@pytest.mark.parametrize("takes_w", [0, 100])
def test_a_battery_that_was_cold_is_charged_once_it_is_warm(takes_w):
    street = street_of(home("Ada", {"initial_kwh": 7.2}, load_kw=[3]), tariff=CHEAP_NOW)
    house = street.sites[0].house
    house.set_limits(Limits(charge_w=takes_w))
    street.live(300)
    house.set_limits(Limits())
    street.live(3300)
    assert house.stored_wh > 9000


@pytest.mark.parametrize("told_kw", [0.0, None])
def test_a_battery_that_tells_no_discharge_power_while_empty_is_still_charged(told_kw):
    street = street_of(home("Ada", {"initial_kwh": 1.1, "min_kwh": 1}, load_kw=[3]), tariff=CHEAP_NOW)
    (site,) = street.sites
    street.live(6)
    site.distort = lambda read: replace(read, max_discharge_kw=told_kw) if read.charge_percent < 30 else read
    street.live(1800)
    assert site.house.stored_wh > 2500


def test_a_trial_of_the_meter_ends_where_the_inverter_cannot_rest():
    only_charges = replace(RATIONED, setpoints_kw=(-5, -1.5))
    street = street_of(home("Ada", {"initial_kwh": 2}, load_kw=[1]), tariff=CHEAP_NOW, modes=only_charges)
    (site,) = street.sites
    while site.house.battery_w > -1000 and street.unix_s < MIDNIGHT + 3600:
        street.live(3)
    site.house.set_extra_load(-2500)
    street.live(100)
    assert "check that the meter" in report.status(site.home).summary
    site.house.set_extra_load(0)
    street.live(300)
    assert site.house.battery_w < -1500 and report.problems(site.home) == []


def test_learnt_limits_outlast_a_start_with_the_clock_unset():
    street = street_of(home("Ada", {"capacity_kwh": 1, "initial_kwh": 0.32, "min_kwh": 0.3}, load_kw=[1.0]))
    (site,) = street.sites
    street.live(240)
    street.crash(site)
    street.boot(site)
    site.clock_error_s = -MIDNIGHT
    street.live(30)
    assert site.home.monitor.learner.learnt.floor_percent.value == pytest.approx(30)
