"""Cars, tanks and curtailment in a running home, judged by the simulated house's own counters."""

from dataclasses import replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from controller.core.control.car import next_need
from controller.core.control.limits import Range
from controller.core.control.overrides import Request
from controller.core.control.settings import (
    BatterySettings,
    CarNeed,
    CarSettings,
    ControlSettings,
    TankSettings,
)
from controller.core.control.tally import Tally
from controller.core.forecast.bands import Band
from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.home import report
from controller.core.home.appliances import Remembered
from controller.simulation.street import SimHome, SimStreet
from sim_devices.specs import BatterySpec, CarSpec, HouseSpec, Stay, TankSpec
from tests.core.home.streets import MIDNIGHT

HOUR = 3600.0
NIGHT = Tariff(buy=0.4, sell=0.05, bands=(Band(hours="01:00-04:00", buy=0.1),))
NEGATIVE = Tariff(buy=0.2, sell=-0.1)
BY_FOUR = CarSettings((CarNeed(12, "04:00"),))
CAR = CarSpec(stays=(Stay(600, 4 * HOUR - 600, 30),))
TRIAL_WH = 500  # what a car gets on arrival
BATH_AT_SEVEN = tuple(4.0 if hour == 19 else 1.0 if hour == 7 else 0.05 for hour in range(24))


def home(house, cycle_s=30.0, name="home", **settings):
    house = HouseSpec(**{"load_kw": (0.5,), "step_s": HOUR, "start_unix_s": MIDNIGHT} | house)
    usual = {"control": True, "cycle_s": cycle_s, "hold_s": 4 * cycle_s, "lag_s": 0.0}
    return SimHome(name, house, ControlSettings(**usual | settings))


def street_of(*homes, tariff=NIGHT, **terms):
    terms = {"timezone": "UTC", "slot_minutes": 30, "horizon_hours": 6.0, "tariffs": (tariff,)} | terms
    street = SimStreet(homes, terms, MIDNIGHT)
    return street, street.sites[0]


def live_until(street, hour, watch=None):
    street.live(MIDNIGHT + hour * HOUR - street.unix_s, watch)


def restart(street, site):
    """With what it remembers taken through JSON, as the daemon does."""
    stored = msgspec.json.encode(site.home.appliances.remembered)
    site.home.appliances.remembered = msgspec.json.decode(stored, type=Remembered)
    street.crash(site)
    street.boot(site)


def distort(site, device, **changes):
    site.distort = lambda r: replace(r, **{device: replace(getattr(r, device), **changes)})


def test_a_car_gets_its_need_in_the_cheap_hours_before_the_margin_and_across_a_restart():
    street, site = street_of(home({"car": CAR}, car=BY_FOUR))
    car = site.house.car
    live_until(street, 1)
    assert car.taken_wh < 200
    assert report.status(site.home).car.needed_kwh == pytest.approx(12, abs=0.2)
    live_until(street, 1.6)
    restart(street, site)
    live_until(street, 3.5)
    assert car.taken_wh == pytest.approx(12_000, abs=400)
    live_until(street, 3.95)
    assert 11_998 <= car.taken_wh < 12_400 and car.stops <= 5
    assert site.home.outlook.learner.loads_kw(2**40, 2**30) == pytest.approx(0.5, abs=0.1)


def test_a_car_that_takes_less_is_planned_anew_and_is_ready():
    slow = msgspec.structs.replace(CAR, charge_kw=3.7, phases=1)
    street, site = street_of(home({"car": slow}, car=CarSettings((CarNeed(10.5, "04:00"),))))
    distort(site, "car", most_kw=11.0)
    live_until(street, 3.99)
    assert site.house.car.taken_wh == pytest.approx(10_500, abs=40)
    assert site.home.appliances.car.rate_kw == pytest.approx(3.7)


def test_a_need_that_cannot_be_met_is_charged_at_once_and_told():
    street, site = street_of(home({"car": CAR}, car=CarSettings((CarNeed(25, "01:10"),))))
    live_until(street, 0.5)
    assert site.house.car.power_w == pytest.approx(11_040)
    assert any("14 kWh short at 01:10" in problem for problem in report.problems(site.home))
    live_until(street, 3)
    assert site.house.car.taken_wh >= 24_998


def test_now_and_not_tonight_last_for_one_stay():
    street, site = street_of(home({"car": CarSpec(stays=(Stay(0, 2 * HOUR, 30),))}, car=BY_FOUR))
    live_until(street, 0.2)
    tried_wh = site.house.car.taken_wh
    site.home.override(Request("car_skip"), street.unix_s)
    live_until(street, 1.5)
    assert site.house.car.taken_wh == tried_wh
    site.home.override(Request("car_now"), street.unix_s)
    live_until(street, 2.1)
    assert site.house.car.taken_wh - tried_wh == pytest.approx(5520, abs=100)
    assert site.home.overrides.car is None


@pytest.mark.parametrize("doubt", ["control", "prices", "meter", "pause"])
def test_in_doubt_the_car_charges_and_the_water_heats(doubt):
    house = {"car": CarSpec(), "tank": TankSpec(10, 7)}
    tariff = Tariff(since=date(2030, 1, 1), buy=0.3, sell=0.1) if doubt == "prices" else NIGHT
    resident = home(house, car=BY_FOUR, tank=TankSettings(10), control=doubt != "control")
    street, site = street_of(resident, tariff=tariff)
    live_until(street, 0.1)
    if doubt in ("meter", "pause"):
        assert (site.house.car.power_w, site.house.tank.power_w) == (0, 0)
    if doubt == "meter":
        site.distort = lambda reading: replace(reading, grid_kw=None)
    if doubt == "pause":
        site.home.override(Request("pause"), street.unix_s)
    live_until(street, 0.2)
    assert (site.home.command.car_kw, site.home.command.tank_kw) == (None, None)
    assert (site.house.car.power_w, site.house.tank.power_w) == pytest.approx((11_040, 3000))
    assert "left to" in report.status(site.home).car.summary


@pytest.mark.parametrize("needs", [(), (CarNeed(25, "02:00"),)])
def test_the_fuse_holds_even_for_a_car_in_a_hurry(needs):
    street, site = street_of(home({"car": CarSpec()}, car=CarSettings(needs), fuse_kw=9.0))
    for hour, extra_w, car_w in ((0.2, 0, 8500), (0.4, 3000, 5500), (0.6, 6000, 0), (0.8, 0, 8500)):
        site.house.set_extra_load(extra_w)
        live_until(street, hour)
        assert site.house.car.power_w == pytest.approx(car_w, abs=110)
        assert site.house.grid_w <= 9001


def test_a_need_below_the_least_power_comes_in_one_run_where_that_costs_no_more():
    cars = (home({"car": CarSpec()}, name=name, car=CarSettings((CarNeed(5, "04:30"),))) for name in "ab")
    street, site = street_of(*cars)
    live_until(street, 1)
    assert site.house.car.taken_wh < TRIAL_WH
    live_until(street, 4)
    assert 4998 <= site.house.car.taken_wh < 5200 and site.house.car.stops <= 3


def test_under_a_limit_below_the_least_power_each_slot_has_one_run():
    resident = home({"car": CarSpec()}, car=CarSettings((CarNeed(6, "04:30"),)))
    street, site = street_of(resident, tariff=Tariff(buy=0.2, sell=0.1), import_limit_kw=2.2)
    live_until(street, 4.4)
    assert 5998 <= site.house.car.taken_wh < 6400 and site.house.car.stops <= 8
    assert max(slot.mean_kw(slot.grid_wh) for slot in site.saved.slots.values()) < 2.9


def test_the_need_goes_by_the_day_of_leaving_and_the_local_clock():
    zone = ZoneInfo("Europe/Vienna")
    settings = CarSettings((CarNeed(10, "7", "Mon-Fri"), CarNeed(20, "09:30", "Sun")))

    def after(text):
        need = next_need(settings, zone, datetime.fromisoformat(text).timestamp())
        return need and (datetime.fromtimestamp(need[0], zone).isoformat(), need[1])

    assert after("2027-03-25T18:00+01:00") == ("2027-03-26T07:00:00+01:00", 10)
    assert after("2027-03-26T18:00+01:00") is None
    assert after("2027-03-27T18:00+01:00") == ("2027-03-28T09:30:00+02:00", 20)
    with pytest.raises(ValueError, match="time of day"):
        CarNeed(10, "7 pm")


def test_a_tally_follows_a_slow_counter_and_outlives_its_reset():
    tally = Tally(0.0)
    for second in range(0, 3601, 3):
        tally.add(5.0, 6.0 * (second // 60 * 60 % 1800) / 3600, 3.0 * bool(second), 11.0)
    assert tally.total_kwh == pytest.approx(6.0, abs=0.05)


def test_a_draw_into_the_reserve_is_replaced_at_once_whatever_the_price():
    house = {"tank": TankSpec(10, 7, 3, (0.0, 20.0, *[0.0] * 30)), "step_s": 900.0}
    street, site = street_of(home(house, tank=TankSettings(10)))
    live_until(street, 0.25)
    assert site.house.tank.taken_wh == 0
    live_until(street, 0.75)
    assert site.house.tank.taken_wh > 1200 and "at once" in report.status(site.home).tank.summary


@pytest.mark.long
@pytest.mark.parametrize("unknown", [(), ("temperature_c",), ("temperature_c", "power_kw", "heated_kwh")])
def test_a_tank_learns_its_need_never_runs_cold_and_heats_mostly_when_cheap(unknown):
    house = {"tank": TankSpec(10, 2, 3, BATH_AT_SEVEN, band_kwh=0.3)}
    resident = home(house, cycle_s=240.0, tank=TankSettings(10))
    street, site = street_of(resident, slot_minutes=60, horizon_hours=24.0)
    blind = {"satisfied": False} if "power_kw" in unknown else {}
    distort(site, "tank", on_off=True, **dict.fromkeys(unknown), **blind)
    tank, hot_s, heated_wh = site.house.tank, [], []
    for hour in range(1, 24 * 9 + 1):
        live_until(street, hour, lambda: tank.cut_out and hot_s.append(street.unix_s))
        heated_wh.append(tank.taken_wh)
        if hour == 100:
            restart(street, site)
    by_hour_wh = np.diff(heated_wh, prepend=0).reshape(-1, 24)[4:].sum(axis=0)
    assert tank.cold_wh == 0
    assert np.diff([MIDNIGHT, *hot_s, street.unix_s]).max() <= 7 * 24 * HOUR
    assert by_hour_wh[1:4].sum() > 0.6 * by_hour_wh.sum()
    assert report.status(site.home).tank.daily_kwh == pytest.approx(sum(BATH_AT_SEVEN), rel=0.25)


@pytest.mark.parametrize("battery", [None, BatterySpec(initial_kwh=2.0)])
def test_pv_is_cut_to_the_meter_whatever_the_forecast(battery):
    settings = {"curtail": True, "battery": battery and BatterySettings(), "lag_s": 10.0}
    street, site = street_of(home({"pv_kw": (9.0,), "battery": battery}, 3.0, **settings), tariff=NEGATIVE)
    site.meter_lag_s = 4.0
    for hour, extra_w in ((0.1, 0), (0.2, 3000), (0.3, 500)):
        site.house.set_extra_load(extra_w)
        live_until(street, hour)
        assert site.house.grid_w == pytest.approx(0, abs=320) and site.house.grid_w < 20
    assert site.house.import_wh < 20 and site.house.export_wh < 150


def test_cut_pv_is_not_learnt_as_a_dull_day():
    tariff = Tariff(buy=0.2, sell=0.05, bands=(Band(hours="01:00-03:00", sell=-0.1),))
    street, site = street_of(home({"pv_kw": (6.0,)}, curtail=True), tariff=tariff)
    live_until(street, 1.55)
    restart(street, site)
    live_until(street, 1.6)
    (slot,) = (slot for slot in site.saved.slots.values() if slot.start_s == MIDNIGHT + HOUR)
    assert slot.pv_kw < 1 and slot.mean_kw(slot.pv_wh + slot.curtailed_wh) > 4
    assert site.home.outlook.learner.predict(int(MIDNIGHT // 1800) + 3, 1)[1][0] > 3


def test_a_car_that_starts_with_the_battery_casts_no_doubt_on_the_meter():
    """The battery's move and the car's cancel at the meter, as if the move did not show."""
    house = {"car": CarSpec(3.0, 1), "battery": BatterySpec(initial_kwh=9.0)}
    street, site = street_of(home(house, 3.0, battery=BatterySettings(), car=BY_FOUR, lag_s=10.0))
    site.home.override(Request("car_skip"), street.unix_s)
    live_until(street, 0.05)
    site.home.override(Request("car_now"), street.unix_s)
    site.home.monitor.commanded(Range(3.5, 3.5))
    probes = []
    live_until(street, 0.12, lambda: probes.append(site.home.snapshot.probe_kw))
    assert site.house.battery_w > 3000 and set(probes) == {None}


@pytest.mark.long
@pytest.mark.parametrize("homes", [1, 2])
def test_a_car_gives_way_to_a_load_at_the_streets_limit_and_makes_it_up(homes):
    car = home({"car": CarSpec(7.0, 1)}, 10.0, car=CarSettings((CarNeed(22, "05:00"),), margin_minutes=0))
    others = [home({}, 10.0, name="other")] * (homes - 1)
    street, site = street_of(car, *others, import_limit_kw=7.0)
    live_until(street, 1.05)
    assert site.house.car.power_w > 5900
    street.sites[-1].house.set_extra_load(3000)
    live_until(street, 1.1)
    before_wh = sum(each.house.import_wh for each in street.sites)
    live_until(street, 1.45)
    assert sum(each.house.import_wh for each in street.sites) - before_wh < 0.35 * 7100
    street.sites[-1].house.set_extra_load(0)
    street.live(5 * HOUR - (street.unix_s - MIDNIGHT))
    assert site.house.car.taken_wh == pytest.approx(22_000, abs=100)


@pytest.mark.parametrize(
    ("key", "homes"),
    [
        ("home_peak", 1),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [("home_peak", 2), ("street_peak", 1), ("street_peak", 2)]
        ),
    ],
)
def test_a_car_gives_way_to_a_load_under_a_peak_charge_and_makes_it_up(key, homes):
    car = home({"car": CarSpec(7.0, 1)}, car=CarSettings((CarNeed(12, "03:00"),), margin_minutes=0))
    tariff = Tariff(
        buy=0.3, bands=(Band(hours="00:00-01:00", buy=0.1),), **{key: PeakCharge(per_kw=30, floor_kw=6)}
    )
    street, site = street_of(car, *[home({}, name="other")] * (homes - 1), tariff=tariff, horizon_hours=3.0)
    payers = street.sites if key == "street_peak" else [site]
    bought_wh = [0.0]
    for slot, extra_w in enumerate([0, 2500, 0, 0, 0, 0]):
        live_until(street, slot / 2 + 0.1)
        payers[-1].house.set_extra_load(extra_w)
        live_until(street, slot / 2 + 0.4)
        payers[-1].house.set_extra_load(0)
        live_until(street, slot / 2 + 0.5)
        bought_wh.append(sum(each.house.import_wh for each in payers))
    means_kw = np.diff(bought_wh) / 500
    assert means_kw[1] > 5 and means_kw.max() < 6.06
    assert site.house.car.taken_wh == pytest.approx(12_000, abs=100)


def test_a_home_that_curtails_still_supplies_what_its_neighbour_turns_on():
    sunny = home({"pv_kw": (8.0,)}, 3.0, curtail=True)
    street, _ = street_of(sunny, home({}, 3.0, name="other"), tariff=NEGATIVE)
    for hour, extra_w in ((0.1, 0), (0.2, 3000), (0.3, 0)):
        street.sites[1].house.set_extra_load(extra_w)
        live_until(street, hour)
        assert sum(each.house.grid_w for each in street.sites) == pytest.approx(0, abs=100)


LATE = Tariff(buy=0.4, sell=0.05, bands=(Band(hours="03:00-06:00", buy=0.1),))
BY_FIVE = CarSettings((CarNeed(12, "05:00"),))


def test_a_slow_car_is_found_out_when_it_arrives_and_not_when_the_cheap_hours_begin():
    street, site = street_of(home({"car": CarSpec(3.7, 1)}, car=BY_FIVE), tariff=LATE)
    distort(site, "car", most_kw=11.0)
    live_until(street, 5)
    assert site.house.car.taken_wh == pytest.approx(12_000, abs=200)


def test_a_car_with_a_timer_of_its_own_is_not_paused_while_that_lets_it_charge():
    street, site = street_of(home({"car": CarSpec(wakes_by="pilot")}, car=BY_FIVE), tariff=LATE)
    car, refused = site.house.car, []

    def obey_timer():
        car.asleep = not HOUR <= street.unix_s - MIDNIGHT < 2.5 * HOUR
        site.house.set_supply(car, car.supply)
        if car.power_w:
            refused.clear()
        elif car.allowed_w:
            refused.append(True)
        distort(site, "car", full=len(refused) > 14)  # as the drivers judge it

    obey_timer()
    live_until(street, 0.9, obey_timer)
    assert "timer" in report.status(site.home).car.summary
    live_until(street, 5, obey_timer)
    assert car.taken_wh == pytest.approx(12_000, abs=400)


def test_a_restart_late_in_a_long_slot_does_not_begin_the_stay_again():
    street, site = street_of(home({"car": CarSpec()}, car=BY_FOUR), slot_minutes=60)
    distort(site, "car", session_kwh=None)
    live_until(street, 2.9)
    restart(street, site)
    live_until(street, 4)
    assert 11_998 <= site.house.car.taken_wh < 13_500


@pytest.mark.parametrize("unknown", [(), ("temperature_c",)])
def test_a_heater_that_is_off_at_the_wall_is_not_taken_for_hot_and_heats_once_it_is_on(unknown):
    house = {"tank": TankSpec(10, 8, 3, (0.4,) * 24), "repeat": True}
    street, site = street_of(home(house, cycle_s=300.0, tank=TankSettings(10)), slot_minutes=60)
    tank, blind = site.house.tank, dict.fromkeys(unknown)
    working, tank.spec = tank.spec, msgspec.structs.replace(tank.spec, heat_kw=1e-9)

    def judge_as_the_driver():
        distort(site, "tank", on_off=True, most_kw=3.0, satisfied=site.home.command.tank_kw != 0, **blind)

    live_until(street, 42, judge_as_the_driver)
    status = report.status(site.home)
    assert "fully hot." not in status.tank.summary and (status.tank.last_hot_s or 0) < MIDNIGHT + 12 * HOUR
    assert any("switched off" in problem for problem in status.problems)
    tank.spec = working
    distort(site, "tank", on_off=True, **blind)
    live_until(street, 43.5)
    assert tank.stored_wh > 2500 and not report.problems(site.home)


@pytest.mark.parametrize(
    ("minute", "days", "at_once_kwh"), [(50, None, 6), (70, None, 0), (70, "Mon-Fri", 9)]
)
def test_a_car_that_comes_just_before_or_after_its_time_on_a_friday(minute, days, at_once_kwh):
    """Late, it gets today's need; else it waits for tomorrow's cheap hours, or with no need then, fills up."""
    house = {"car": CarSpec(stays=(Stay(60 * minute + 5, 30 * HOUR, 9),))}
    resident = home(house, cycle_s=60.0, car=CarSettings((CarNeed(6, "01:00", days),)))
    tariff = Tariff(buy=0.4, sell=0.05, bands=(Band(hours="05:00-06:00", buy=0.1),))
    street, site = street_of(resident, tariff=tariff)
    live_until(street, 3)
    assert site.house.car.taken_wh == pytest.approx(1000 * at_once_kwh, abs=TRIAL_WH)
