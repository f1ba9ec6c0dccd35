"""What every limit on PV owes: it binds, lapses, is undone, and never touches the grid operator's."""

import pytest
from msgspec.structs import replace

from controller.config.home import Config, HomeFile
from controller.core.control.decide import Command
from controller.daemon.plant import Plant
from drivers.probe import probe
from sim_devices.house import BatterySpec, HouseSpec
from tests.drivers.rig import Rig, in_loop, sim

FULL = BatterySpec(capacity_kwh=20, initial_kwh=20)
ROOF = HouseSpec(load_kw=(0.7,), pv_kw=(6.0,))
HYBRID = replace(ROOF, battery=FULL)
METER = sim("sunspec-meter")
SOLAREDGE_30 = {0xF300: 1, 0xF310: 0, 0xF322: 0, 0xF323: 0x41F0, 0xF31B: 0x42C8}
# The devices, the house, how long a dead board's limit lasts, and a grid operator's limit of 30 %.
MAKES = {
    "model-123": ([sim("sunspec-pv", floats=True), METER], ROOF, 60, {40165: 3000, 40169: 1}),
    "model-704": ([sim("sunspec-battery"), METER], HYBRID, 60, {40292: 300, 40291: 1}),
    "fronius": ([sim("fronius")], HYBRID, 60, {40232: 3000, 40236: 1}),
    "solaredge": ([sim("solaredge")], HYBRID, 120, SOLAREDGE_30),
    "solaredge-pv": ([sim("solaredge")], ROOF, 120, SOLAREDGE_30),
    "sma": ([sim("sma", hybrid="ac-setpoint")], HYBRID, 600, {40211: 1078, 40215: 30}),
    "sma-pv": ([sim("sunspec-pv", unit=126, pv_limit="sma"), METER], ROOF, 600, {40211: 1078, 40215: 30}),
}
each_make = pytest.mark.parametrize("make", MAKES)
FLASH = {0xF300, 0xF310, 0xF312, 0xF318, 0xF31A, 40210, 41193, 41195, 41197}


def rig_for(tmp_path, make, **house):
    return Rig(tmp_path, *MAKES[make][0], house=replace(MAKES[make][1], **house), curtail=True)


async def cycle(rig, limit_w, after_s=10):
    rig.now_s += after_s
    reading = await rig.site.read()
    await rig.site.limit_pv(limit_w)
    return reading


def pv_w(rig):
    return pytest.approx(rig.bench.state().pv_w, abs=0.0101 * rig.device.rated_w)


@each_make
@in_loop
async def test_a_limit_binds_follows_and_is_undone_by_a_new_process(tmp_path, make):
    async with rig_for(tmp_path, make) as rig:
        before = dict(rig.device.settings)
        assert (await probe(rig.device.url, rig.configs[0].driver, rig.device.unit)).can_curtail
        reading = await cycle(rig, None)
        assert (reading.can_curtail, reading.pv_limited, reading.problems) == (True, False, ())
        await cycle(rig, 7000)
        assert not rig.device.writes and not rig.site.holding_pv
        for limit_w in (2000, 3500, None, 1500, None, 2500) * 3:
            await cycle(rig, limit_w)
            assert pv_w(rig) == (limit_w or 6000)
            reading = await cycle(rig, limit_w)
            assert (reading.pv_limited, reading.problems) == (limit_w is not None, ())
        assert max(rig.device.writes[at] for at in FLASH) <= 1
        await rig.crash([])
        assert (await rig.site.release_pv()).applied
        assert (pv_w(rig), rig.device.settings, rig.site.holding_pv) == (6000, before, False)


@each_make
@in_loop
async def test_a_limit_lasts_while_renewed_and_then_lapses(tmp_path, make):
    async with rig_for(tmp_path, make) as rig:
        for _ in range(70):
            await cycle(rig, 2000)
        assert rig.bench.state().pv_lost_wh == pytest.approx(4000 * 690 / 3600, rel=0.03)
        rig.now_s += MAKES[make][2]
        assert pv_w(rig) == 6000
        await rig.crash()
        assert not (await cycle(rig, 2000)).problems
        assert pv_w(rig) == 2000


@each_make
@pytest.mark.parametrize("ours_w", [None, 1500, 5000])
@in_loop
async def test_a_grid_operators_limit_stands_whenever_it_comes(tmp_path, make, ours_w):
    async with rig_for(tmp_path, make) as rig:
        await cycle(rig, ours_w)
        rig.device.preset(MAKES[make][3])
        theirs_w = rig.bench.state().pv_w
        assert theirs_w == pytest.approx(0.3 * rig.device.rated_w)
        for limit_w in (ours_w, ours_w, 1200, 5000, None, 1200, None):
            reading = await cycle(rig, limit_w)
            assert rig.bench.state().pv_w == theirs_w
        assert not reading.can_curtail and "grid operator" in reading.problems[0]
        await rig.crash()
        await rig.site.release_pv()
        rig.now_s += 3600
        assert rig.bench.state().pv_w == theirs_w
        assert ours_w or not rig.device.writes


@in_loop
async def test_an_operators_zero_is_not_taken_for_ours(tmp_path):
    async with rig_for(tmp_path, "model-123") as rig:
        await cycle(rig, 0)
        rig.device.preset({40165: 0, 40169: 1})
        await cycle(rig, None)
        rig.now_s += 3600
        assert rig.bench.state().pv_w == 0


@in_loop
async def test_a_fronius_keeps_its_export_cap_and_does_not_go_to_standby(tmp_path):
    async with rig_for(tmp_path, "fronius", feed_in_kw=2) as rig:
        for limit_w, made_w in ((0, 1100), (2000, 2000), (5000, 2700), (5000, 2700), (1500, 1500)):
            await cycle(rig, limit_w)
            assert pv_w(rig) == made_w and rig.bench.state().grid_w >= -2000


@pytest.mark.parametrize("battery_w", [-1500, 0])
@in_loop
async def test_a_hybrids_limit_leaves_room_for_its_battery(tmp_path, battery_w):
    async with rig_for(tmp_path, "model-704", battery=BatterySpec(capacity_kwh=50)) as rig:
        for _ in range(8):
            await rig.cycle(battery_w, after_s=10)
            await cycle(rig, 3000, after_s=0)
        assert (pv_w(rig), rig.battery_w) == (3000, battery_w)


@in_loop
async def test_the_limit_is_on_all_pv_and_a_cloud_is_not_our_doing(tmp_path):
    devices = sim("sunspec-pv"), sim("sunspec-pv", pv_limit="none"), METER
    house = HouseSpec(load_kw=(0.7,), pv_kw=(6.0, 2.0), step_s=30)
    async with Rig(tmp_path, *devices, house=house, curtail=True) as rig:
        assert not (await cycle(rig, 4000)).problems
        assert pv_w(rig) == 4000
        house_is_dull = await cycle(rig, 4000, after_s=25)
        await cycle(rig, 4000)
        assert house_is_dull.pv_w == 2000 and not (await cycle(rig, 4000)).pv_limited


@pytest.mark.parametrize(
    ("devices", "says"),
    [
        ([sim("huawei")], "no limit on PV that lapses"),
        ([sim("sunspec-battery", percent_only=True), METER], "no limit on PV that lapses"),
        ([sim("sunspec-battery", faults={"dead_timer": True}), METER], "timer does not run"),
        ([sim("sma", hybrid="ac-setpoint", settings={41194: 2506})], "would not lapse"),
        ([sim("solaredge", settings={0xF001: 70})], "at most 70 %"),
        ([sim("solaredge", faults={"refused_writes": (0xF300,)})], "refused"),
    ],
)
@in_loop
async def test_no_limit_is_left_where_it_would_not_lapse_or_is_refused(tmp_path, devices, says):
    async with Rig(tmp_path, *devices, house=HYBRID, curtail=True) as rig:
        before = dict(rig.device.settings)
        for _ in range(10):
            reading = await cycle(rig, 2000)
            assert pv_w(rig) == 6000
        assert not reading.can_curtail and says in reading.problems[0]
        assert max(rig.device.writes.values(), default=0) <= 2
        assert (await rig.site.release_pv()).applied and rig.device.settings == before


@in_loop
async def test_a_power_cut_ends_the_limit_and_nothing_is_written_unsaved(tmp_path):
    async with rig_for(tmp_path, "fronius") as rig:
        await cycle(rig, 2000)
        rig.bench.house.set_power_cut(True)
        await cycle(rig, 2000)
        assert rig.device.settings[40236] == 0
    (tmp_path / "pv-limits.new").mkdir()
    async with rig_for(tmp_path, "fronius") as rig:
        await cycle(rig, 2000)
        assert "cannot be saved" in (await cycle(rig, 2000)).problems[0] and not rig.device.writes


@in_loop
async def test_the_plant_passes_the_limit_on_and_hands_back(tmp_path):
    async with rig_for(tmp_path, "solaredge-pv") as rig:
        before = dict(rig.device.settings)
        home = HomeFile(control=True, curtail=True, devices=tuple(rig.configs))
        plant = Plant(Config(tmp_path / "home.toml", home), lambda: rig.now_s)
        assert (await plant.read()).can_curtail
        await plant.apply(Command(None, pv_limit_kw=2.0))
        reading = await plant.read()
        assert (reading.pv_kw, reading.pv_limited, plant.holding) == (pytest.approx(2, abs=0.01), True, True)
        assert [(d.reads, d.steers, d.answers) for d in plant.devices] == [(["grid", "pv"], ["pv"], True)]
        assert (await plant.hand_back()).applied and rig.device.settings == before


@pytest.mark.parametrize("ours_w", [1200, None], ids=["while limited", "between limits"])
@in_loop
async def test_a_solaredges_fixed_limit_that_comes_later_is_not_left_under_our_control(tmp_path, ours_w):
    async with rig_for(tmp_path, "solaredge-pv") as rig:
        await cycle(rig, 1200)
        await cycle(rig, ours_w)
        rig.device.preset({0xF001: 30})
        for _ in range(3):
            await cycle(rig, ours_w, after_s=30)
        assert rig.device.settings[0xF300] == 0 and pv_w(rig) == 0.3 * rig.device.rated_w
