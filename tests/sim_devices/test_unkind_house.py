"""Each imperfection of a house against figures worked out by hand, and all of them together against physics."""

import random
import re

import msgspec
import pytest

from sim_devices import specs
from sim_devices.house import Command, House, HouseSpec, State
from tests.sim_devices.rig import Rig
from tests.sim_devices.test_house import disturb
from tests.support import ROOT

START = 20_000 * 86_400.0
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
OVEN = {"power_kw": 2, "period_s": 40, "duty": 0.25}


def spec(load_kw=0.0, pv_kw=0.0, battery=None, **keys):
    keys |= {"load_kw": [load_kw], "pv_kw": [pv_kw], "battery": LOSSLESS | (battery or {})}
    return msgspec.convert(keys, HouseSpec)


def after(seconds, house_spec, command=None):
    house = House(house_spec, START)
    house.command(command)
    house.advance(START + seconds)
    return house.state()


@pytest.mark.parametrize(("command", "traded_wh"), [(None, 0), (Command.fixed(500), 375)])
def test_only_the_inverters_own_loop_keeps_up_with_an_oven(command, traded_wh):
    end = after(3600, spec(appliances=[OVEN]), command)
    assert (end.load_wh, end.import_wh, end.export_wh) == pytest.approx((500, traded_wh, traded_wh))


def test_an_appliance_keeps_its_hours_across_midnight_and_its_duty_despite_jitter():
    evenings = spec(appliances=[OVEN | {"hours": [[22, 2]], "jitter": 1}])
    assert after(2 * 3600, evenings).load_wh == after(22 * 3600, evenings).load_wh
    assert after(86_400, evenings).load_wh == pytest.approx(2000, rel=0.08)


def test_a_lagging_loop_leaves_each_edge_to_the_grid():
    end = after(3620, spec(appliances=[OVEN], battery={"loop_s": 2}))
    assert (end.import_wh, end.export_wh) == pytest.approx((90 * 2000 * 2 / 3600, 91 * 2000 * 2 / 3600))


def test_a_ramp_slows_a_command():
    slow = spec(battery={"ramp_w_per_s": 1000})
    assert [after(s + 0.5, slow, Command.fixed(2500)).battery_w for s in range(5)] == [
        0,
        1000,
        2000,
        2500,
        2500,
    ]


def test_clouds_follow_their_seed_and_their_share():
    days = [after(86_400, spec(pv_kw=1, clouds={"seed": seed})).pv_wh for seed in (1, 1, 2)]
    assert days[0] == days[1] != days[2]
    assert days[0] == pytest.approx(24_000 * (0.6 + 0.4 * 0.4), rel=0.05)


def test_standby_drains_the_battery_to_its_floor():
    idle = spec(battery={"standby_w": 50, "floor_percent": 40})
    assert [after(3600 * hours, idle).stored_wh for hours in (10, 30)] == pytest.approx([4500, 4000])


def test_a_tapering_charge_ends_at_the_ceiling():
    tapering = spec(battery={"taper": [[80, 2], [90, 1]], "ceiling_percent": 95})
    stored_wh = [
        after(3600 * hours, tapering, Command.fixed(-5000)).stored_wh for hours in (0.6, 1.1, 1.4, 9)
    ]
    assert stored_wh == pytest.approx([8000, 9000, 9300, 9500])


def test_a_coarse_reading_hides_the_charge_only_from_the_client():
    rig = Rig("fronius", house=spec(battery={"initial_kwh": 6.49, "percent_step": 5}))
    assert (rig.read(40351), rig.bench.state().stored_wh) == (6000, 6490)


@pytest.mark.parametrize(
    ("limit", "command", "expected"),
    [
        ({"inverter_kw": 5}, Command.fixed(3000), (0, 1000, 4000)),
        ({"inverter_kw": 5}, Command(high_w=0, grid_w=-9000), (-1000, 0, 4000)),
        ({"inverter_kw": 5}, Command(3000, 3000, battery_first=True), (3000, 4000, 4000)),
        ({"inverter_kw": 8}, Command.fixed(3000), (2000, 0, 7000)),
        ({"feed_in_kw": 2}, Command.fixed(-1000), (-1000, 2000, 2000)),
        ({"feed_in_kw": 0}, None, (-5000, 0, 0)),
    ],
)
def test_pv_and_battery_share_the_limits(limit, command, expected):
    end = after(1800, spec(1, 6, **limit), command)
    assert (end.battery_w, 2 * end.pv_lost_wh, 2 * end.export_wh) == pytest.approx(expected)


def test_a_diverter_swallows_what_the_battery_exports_until_its_tank_is_full():
    house = spec(diverter={"tank_kwh": 1})
    assert after(10, house, Command.fixed(1000)).grid_w == -50
    end = after(7200, house, Command.fixed(1000))
    assert (end.diverted_wh, end.export_wh, end.grid_w) == pytest.approx((1000, 1000, -1000))


def test_a_second_battery_is_emptied_into_the_steered_one():
    end = after(3600, spec(second_battery=LOSSLESS), Command.fixed(-2000))
    assert (end.second_stored_wh, end.stored_wh, end.import_wh) == pytest.approx((3000, 7000, 0), abs=1)


@pytest.mark.parametrize(
    ("command", "dark_s"), [(None, 20), (Command(low_w=0), 20), (Command(high_w=0), 600)]
)
def test_a_power_cut_is_dark_for_the_gap_or_while_the_battery_is_withheld(command, dark_s):
    end = after(3600, spec(1.8, backup={"gap_s": 20}, power_cuts=[{"at_s": 60, "for_s": 600}]), command)
    assert (end.dark_s, end.unserved_wh, end.dark) == pytest.approx((dark_s, dark_s / 2, False))


@pytest.mark.parametrize("seed", range(12))
def test_with_everything_at_once_energy_balances_and_limits_hold(seed):
    rng = random.Random(seed)
    battery = {
        "capacity_kwh": 1, "loop_s": rng.choice([0, 1.5]), "ramp_w_per_s": rng.choice([None, 700]),
        "standby_w": 30, "taper": [[80, 1]], "discharge_taper": [[20, 0.5]], "floor_percent": 5,
    }  # fmt: skip
    house_spec = spec(
        0.4, rng.uniform(0, 7), battery, appliances=[OVEN | {"jitter": 0.5}], clouds={"seed": seed},
        inverter_kw=4, feed_in_kw=rng.choice([None, 0, 1]), backup={"gap_s": 9},
        diverter=rng.choice([None, {"tank_kwh": 0.3, "draw_kw": 0.2}]),
        second_battery=rng.choice([None, battery | {"loop_s": 2.3}]),
    )  # fmt: skip
    jumping, stepping = House(house_spec, START), House(house_spec, START)
    for turn in range(12):
        for house in (jumping, stepping):
            disturb(house, random.Random(f"{seed} {turn}"))
        for _ in range(20):
            stepping.advance(stepping.now + rng.uniform(0, 30))
            assert -1e-3 <= stepping.stored_wh <= 1000 + 1e-3
            assert abs(stepping.pv_w + stepping.battery_w) <= 4000 + 1e-3
            # The inverter can only stop its own export, not that of a second battery.
            assert -stepping.grid_w <= stepping.feed_in_w + max(stepping.state().second_w, 0) + 1e-3
        jumping.advance(stepping.now)
    s = jumping.state()
    assert msgspec.structs.asdict(stepping.state()) == pytest.approx(msgspec.structs.asdict(s), abs=1e-3)
    assert s.import_wh + s.pv_wh + s.discharged_wh + s.second_discharged_wh == pytest.approx(
        s.export_wh + s.load_wh + s.charged_wh + s.second_charged_wh + s.diverted_wh
    )
    assert s.stored_wh == pytest.approx(500 + s.charged_wh - s.discharged_wh - s.standby_wh, abs=0.05)


def test_the_guide_names_every_key_of_the_house_and_its_state():
    guide = (ROOT / "config/keys/bench.toml").read_text()
    tables = [table for table in vars(specs).values() if isinstance(table, type(HouseSpec))]
    for table in (*tables, State):
        assert not [key for key in table.__struct_fields__ if not re.search(rf"\b{key}(`|]| =)", guide)]
