"""Whatever a driver offers, the simulated inverter must run: in the range, without losing PV, and cheaply."""

import random
from math import inf

import pytest

from drivers.ranges import NO_CHARGE, NO_DISCHARGE, Span
from sim_devices.house import BatterySpec, HouseSpec
from sim_devices.specs import Appliance, Clouds
from tests.drivers.rig import HOUSE, NIGHT, Rig, in_loop, point, sim

CONSENT = {"accept_no_revert_timer": True}
# Each make, under each reading of the sources that conflict.
MAKES = {
    "sunspec": sim("sunspec-battery"),
    "sunspec-limits": sim("sunspec-battery", storage_limits=True),
    "fronius": sim("fronius"),
    "solaredge": sim("solaredge"),
    "solaredge-kind": sim("solaredge", forced_pv="runs", over_limit="clamp", limits_lapse=True),
    "victron": sim("victron"),
    "victron-lasting": sim("victron", override_s=0),
    "sma": sim("sma"),
    "sma-ac": sim("sma", hybrid="ac-setpoint"),
    "sma-battery": sim("sma", hybrid="battery-setpoint"),
    "huawei": sim("huawei"),
    "huawei-kind": sim("huawei", forced_pv="runs", over_limit="clamp"),
    "sungrow": sim("sungrow"),
    "goodwe": sim("goodwe"),
    "solax": sim("solax"),
    "deye": sim("deye", remote_mode=True),
}
each_make = pytest.mark.parametrize("device", MAKES.values(), ids=MAKES)
SPANS = [
    *map(point, (-4000, -1000, 0, 400, 3000)),
    NO_CHARGE,
    NO_DISCHARGE,
    Span(-500, 300),
    Span(-500, inf),
    Span(-inf, 300),
    Span(1000, inf),
    Span(-inf, -1500),
]
BATTERY = BatterySpec(capacity_kwh=60)


def rig_for(tmp_path, device, house, **config):
    meter = [sim("sunspec-meter")] if device.kind == "sunspec-battery" else []
    return Rig(tmp_path, device, *meter, house=house, **config)


def offered(rig):
    return [span for span in SPANS if rig.site.abilities.offer.includes(span)]


@each_make
@pytest.mark.parametrize("house", [HOUSE, NIGHT], ids=["day", "night"])
@in_loop
async def test_any_offered_range_is_run_after_any_other(tmp_path, device, house):
    chance = random.Random(1)
    async with rig_for(tmp_path, device, house, writes_per_day=100_000, **CONSENT) as rig:
        before = dict(rig.device.settings)
        for _ in range(60):
            rig.bench.house.set_extra_load(chance.choice([0, 2500]))
            rig.now_s += 10
            await rig.site.read()
            span = chance.choice([None, *offered(rig)])
            result = await rig.site.command(span)
            assert (result.applied, result.problem, result.span) == (True, None, span)
            state = rig.bench.state()
            net_w = state.load_w - state.sun_w
            assert state.battery_w == pytest.approx(span.clamp(net_w) if span else net_w, abs=15), span
        assert rig.bench.state().pv_lost_wh == 0
        await rig.crash()
        assert (await rig.site.release()).applied and not rig.commanded
        assert rig.battery_w == pytest.approx(net_w, abs=1)
        # SMA's commands cannot be read, SolarEdge's reads as a value that cannot be written.
        changed = {at for at, word in rig.device.settings.items() if word != before[at]}
        assert changed <= {40796, 40800, 0xE00D}


@each_make
@pytest.mark.parametrize("house", [HOUSE, NIGHT], ids=["day", "night"])
@in_loop
async def test_without_consent_every_offered_range_lapses(tmp_path, device, house):
    async with rig_for(tmp_path, device, house) as rig:
        own_w = rig.battery_w
        await rig.site.read()
        for span in offered(rig):
            assert (await rig.cycle(span)).span == span
            rig.now_s += 900
            # A SolarEdge keeps the power of its last setpoint as a limit in that direction.
            kept = device.kind == "solaredge" and not device.options.limits_lapse and span == point(400)
            assert rig.battery_w == pytest.approx(min(own_w, 400) if kept else own_w, abs=1), span
        assert bool(rig.device.writes) == (rig.site.abilities.can_control and bool(offered(rig)))


@each_make
@in_loop
async def test_a_trip_to_the_own_mode_is_cheap_and_no_release(tmp_path, device):
    async with rig_for(tmp_path, device, NIGHT, **CONSENT) as rig:
        for _ in range(30):
            await rig.cycle(None, after_s=30)
        assert not rig.device.writes and not rig.site.holding
        await rig.cycle(-2000)
        await rig.cycle(None, after_s=10)
        rig.device.writes.clear()
        for _ in range(30):
            await rig.cycle(None, after_s=30)
        assert not rig.device.writes and rig.site.holding and rig.battery_w == 700
        requests = rig.device.write_requests
        await rig.cycle(-2000)
        assert rig.battery_w == -2000
        await rig.cycle(None, after_s=10)
        assert rig.battery_w == 700 and rig.site.holding
        assert max(rig.device.writes.values()) <= 2
        assert rig.device.write_requests - requests <= 5


ROOFS = {"free": {}, "ac-limit": {"inverter_kw": 5}, "feed-in-limit": {"feed_in_kw": 3}}
# Steps of half a minute: dark, a sunrise to 7 kW, and a cloud.
SUN_KW = (0,) * 4 + tuple(n / 5 for n in range(35)) + (7,) * 30 + (2,) * 6 + (7,) * 15
FRIDGE = (Appliance(power_kw=0.2, period_s=50),)


async def lost_share(tmp_path, device, roof, wish):
    """Of the PV, under a controller that asks for the same range whatever is on offer."""
    house = HouseSpec(
        load_kw=(0.7,), pv_kw=SUN_KW, step_s=30, battery=BATTERY, appliances=FRIDGE, **ROOFS[roof]
    )
    async with rig_for(tmp_path, device, house, **CONSENT) as rig:
        for _ in range(3 * len(SUN_KW)):
            assert not (await rig.cycle(wish, after_s=10)).problem
        state = rig.bench.state()
        return state.pv_lost_wh / state.pv_wh


@pytest.mark.parametrize(
    ("make", "roof", "wish"),
    [
        ("huawei", "free", 3000),
        ("huawei", "free", 0),
        ("huawei", "free", -1000),
        ("solaredge", "free", -1000),
        ("sma-ac", "free", 0),
        ("goodwe", "ac-limit", 3000),
        ("solax", "ac-limit", 3000),
        ("fronius", "ac-limit", NO_CHARGE),
        ("sungrow", "feed-in-limit", 0),
        ("fronius", "feed-in-limit", 0),
    ],
)
@in_loop
async def test_a_stubborn_controller_loses_no_pv(tmp_path, make, roof, wish):
    assert await lost_share(tmp_path, MAKES[make], roof, wish) <= 0.01


@pytest.mark.long
@pytest.mark.parametrize("wish", [3000, 0, -1000, NO_CHARGE])
@pytest.mark.parametrize("roof", ROOFS)
# A Sunny Boy Storage has no panels of its own, and the bench has no limits for another inverter's.
@pytest.mark.parametrize("make", [make for make in MAKES if make != "sma"])
@in_loop
async def test_no_make_loses_pv_under_any_roof(tmp_path, make, roof, wish):
    assert await lost_share(tmp_path, MAKES[make], roof, wish) <= 0.01


@pytest.mark.parametrize("lag_s", [0, 8])
@in_loop
async def test_clouds_and_an_oven_are_not_taken_for_a_feed_in_limit(tmp_path, lag_s):
    house = HouseSpec(
        load_kw=(0.4,), pv_kw=(5.0,), battery=BATTERY, appliances=(*FRIDGE, Appliance()), clouds=Clouds()
    )
    meter = sim("sunspec-meter", faults={"lag_s": lag_s})
    async with Rig(tmp_path, "sunspec-battery", meter, house=house) as rig:
        for _ in range(500):
            assert (await rig.cycle(1000)).span == point(1000)


@pytest.mark.parametrize("house", [HOUSE, NIGHT], ids=["day", "night"])
@in_loop
async def test_a_kostal_runs_whatever_it_offers_though_its_setpoint_lingers(tmp_path, house):
    chance, seen = random.Random(2), set()
    async with Rig(tmp_path, "kostal", house=house) as rig:
        own_w = rig.battery_w
        for _ in range(400):
            rig.now_s += 20
            await rig.site.read()
            lingers = not rig.site.abilities.offer.caps
            span = chance.choice([None] * (12 if lingers else 2) + offered(rig))
            assert (await rig.site.command(span)).span == span
            if span:
                assert rig.battery_w == pytest.approx(span.clamp(own_w)), span
            else:
                assert rig.battery_w == own_w or (lingers and rig.battery_w == 0)
            seen.add(span)
        assert {NO_CHARGE, NO_DISCHARGE, Span(-500, 300), point(0), point(3000)} <= seen
        rig.now_s += 60
        assert rig.battery_w == own_w


@pytest.mark.parametrize("roof", ["ac-limit", "feed-in-limit"])
@in_loop
async def test_a_kostal_loses_pv_only_while_its_battery_rests_once(tmp_path, roof):
    """No write ends its setpoint, so the way to its own mode takes a minute of this short day."""
    assert await lost_share(tmp_path, sim("kostal"), roof, -1000) <= 0.025
