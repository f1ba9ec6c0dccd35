import random

import msgspec
import pytest

from sim_devices.house import BatterySpec, Command, House, HouseSpec, Limits, Surprises

START = 1_800_000_000.0


def house(load_kw=(1.0,), pv_kw=(), remember=False, **battery):
    battery = BatterySpec(**{"charge_efficiency": 0.9, "discharge_efficiency": 0.8} | battery)
    spec = HouseSpec(load_kw, pv_kw, start_unix_s=START, battery=battery)
    return House(spec, START, remember=remember)


def test_the_battery_empties_inside_a_step():
    home = house(initial_kwh=3.0, min_kwh=0.5)
    home.advance(START + 5 * 3600)
    assert (home.discharged_wh, home.import_wh, home.stored_wh) == pytest.approx((2000, 3000, 500))


def test_the_battery_fills_inside_a_step():
    home = house(pv_kw=(4.0,), initial_kwh=9.1)
    home.advance(START + 3600)
    assert (home.charged_wh, home.export_wh, home.stored_wh) == pytest.approx((1000, 2000, 10_000))


def test_a_command_is_limited_and_lapses_inside_a_step():
    home = house(charge_kw=2.0)
    home.set_power(-9000, for_s=900)
    home.advance(START + 3600)
    assert (home.charged_wh, home.import_wh, home.discharged_wh) == pytest.approx((500, 750, 750))
    assert not home.commanded


def test_a_slow_inverter_follows_late_and_does_not_lapse_between_refreshes():
    home = house(response_s=3)
    seen = []
    for second in range(25):
        home.advance(START + second)
        if second in (0, 9):
            home.set_power(-500, for_s=10)
        seen.append(home.battery_w)
    assert seen == [1000] * 3 + [-500] * 19 + [1000] * 3


@pytest.mark.parametrize(("repeat", "load_wh"), [(False, 750), (True, 3000)])
def test_profiles_repeat_or_are_zero_outside(repeat, load_wh):
    home = House(HouseSpec((1.0, 2.0), step_s=900, start_unix_s=START, repeat=repeat), START - 3600)
    home.advance(START + 3600)
    assert home.import_wh == pytest.approx(load_wh)


def test_in_a_power_cut_only_a_released_battery_keeps_the_lights_on():
    home = house()
    home.set_power(-2000)
    home.set_power_cut(True)
    assert (home.load_w, home.battery_w, home.grid_w) == (0, 0, 0)
    home.release()
    assert (home.load_w, home.battery_w, home.grid_w) == (1000, 1000, 0)


def test_the_past_is_remembered_exactly():
    home = house(remember=True)
    home.advance(START + 5)
    then = msgspec.structs.astuple(home.state())
    home.advance(START + 8)
    home.set_extra_load(2000)
    home.advance(START + 12)
    assert msgspec.structs.astuple(home.state(lag_s=7)) == pytest.approx(then)
    assert home.state(lag_s=3).load_w == 3000


def test_surprises_follow_their_seed_and_their_rates():
    def month(seed):
        home = House(HouseSpec((0.0,), (1.0,), surprises=Surprises(seed)), START)
        home.advance(START + 30 * 86_400)
        return home.load_wh, home.pv_wh

    assert month(1) == month(1) != month(2)
    assert month(1) == pytest.approx((30 * 8 * 100, 720_000 * (0.7 + 0.3 * 0.5)), rel=0.15)


def disturb(home, rng):
    watts = rng.uniform(-8000, 8000)
    rng.choice([
        lambda: home.set_power(watts, rng.uniform(1, 9000)),
        lambda: home.command(Command(grid_w=watts, grid_charging=False), 700, Command(high_w=0)),
        lambda: home.set_extra_load(abs(watts)),
        lambda: home.set_power_cut(watts > 4000),
        lambda: home.set_limits(Limits(abs(watts), 3000, rng.uniform(0, 2000), 2500, rng.choice([0, 500]))),
        home.release,
    ])()  # fmt: skip


@pytest.mark.parametrize("seed", range(30))
def test_energy_balances_and_does_not_depend_on_the_steps(seed):
    rng = random.Random(seed)
    battery = BatterySpec(3.0, 4.0, 3.0, 1.0, 0.2, 0.9, 0.8, response_s=rng.choice([0, 2.5]))
    load_kw, pv_kw = (tuple(rng.uniform(0, 5) for _ in range(7)) for _ in range(2))
    spec = HouseSpec(
        load_kw, pv_kw, rng.choice([900, 333.3]), START, battery=battery, surprises=Surprises(seed)
    )
    jumping, stepping = House(spec, START), House(spec, START)
    for turn in range(30):
        for home in (jumping, stepping):
            disturb(home, random.Random(f"{seed} {turn}"))
        end = jumping.now + rng.uniform(0, 8000)
        for at in sorted(rng.uniform(jumping.now, end) for _ in range(20)):
            stepping.advance(at)
            assert 200 - 1e-3 <= stepping.stored_wh <= 3000 + 1e-3
            assert -4000 <= stepping.battery_w <= 3000
        jumping.advance(end)
        stepping.advance(end)
        s = jumping.state()
        assert msgspec.structs.astuple(stepping.state()) == pytest.approx(
            msgspec.structs.astuple(s), abs=1e-3
        )
        assert s.import_wh + s.pv_wh + s.discharged_wh == pytest.approx(
            s.export_wh + s.load_wh + s.charged_wh
        )
        assert s.stored_wh == pytest.approx(1000 + 0.9 * s.charged_wh - s.discharged_wh / 0.8, abs=0.05)
