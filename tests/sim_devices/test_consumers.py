"""The car and the tank, against sums done by hand."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_devices.house import BatterySpec, House, HouseSpec
from sim_devices.specs import CarSpec, Stay, TankSpec

HOUR = 3600.0
START_S = 20_000 * 86_400.0


def after(house, hours):
    house.advance(START_S + hours * HOUR)
    return house.state()


def test_a_car_charges_at_once_and_counts_what_it_left_without():
    car = CarSpec(7.0, 1, (Stay(HOUR, 2 * HOUR, 10), Stay(5 * HOUR, HOUR, 10)), every_s=24 * HOUR)
    house = House(HouseSpec(load_kw=(1.0,), car=car), START_S)
    assert not after(house, 0.5).car_plugged
    assert after(house, 2).grid_w == 8000
    assert (after(house, 2.9).car_w, house.state().car_wh) == (0, pytest.approx(10_000))
    state = after(house, 48)
    assert (state.car_wh, state.car_short_wh, state.import_wh) == pytest.approx((34_000, 6000, 82_000))


def test_a_car_takes_nothing_under_six_amps_and_goes_on_when_the_timer_ends():
    house = House(HouseSpec(car=CarSpec()), START_S)
    house.allow(house.car, 4100, for_s=HOUR, then_w=4140)
    assert after(house, 2).car_wh == pytest.approx(4140)
    assert house.car.stops == 1


def test_a_tank_runs_cold_and_then_fills_up_to_its_thermostat():
    house = House(HouseSpec(tank=TankSpec(5, 1, 3, (0.5,), band_kwh=1)), START_S)
    house.allow(house.tank, 0, for_s=4 * HOUR)
    assert (after(house, 4).cold_wh, house.tank.celsius) == pytest.approx((1000, 40))
    assert (after(house, 7).heater_w, house.state().water_wh) == pytest.approx((0, 4500))
    assert after(house, 8.1).heater_w == 3000


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 30), max_size=20), st.sampled_from([0, 0.5]))
def test_many_steps_give_what_one_does_and_the_meter_sees_it_all(hours, band_kwh):
    car = CarSpec(stays=(Stay(HOUR, 3 * HOUR, 20),), every_s=10 * HOUR, cools_after_s=100)
    tank = TankSpec(draw_kw=(0.1, 4, 0, 5, 5), band_kwh=band_kwh)
    spec = HouseSpec(load_kw=(0.4,), battery=BatterySpec(), car=car, tank=tank)
    stepped = House(spec, START_S)
    for hour in sorted(hours):
        after(stepped, hour)
    one, many = after(House(spec, START_S), 30), after(stepped, 30)
    for key in ("car_wh", "heated_wh", "cold_wh", "water_wh", "import_wh"):
        assert getattr(many, key) == pytest.approx(getattr(one, key), abs=0.01)
    assert one.import_wh + one.discharged_wh == pytest.approx(one.load_wh + one.car_wh + one.heated_wh)
    assert one.heated_wh + one.cold_wh + 2500 - one.water_wh == pytest.approx(6 * 14_100)
