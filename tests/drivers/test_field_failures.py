"""What has gone wrong with these devices in other people's homes, one test each."""

import random

import pytest

from drivers.config import DeviceConfig
from drivers.site import Site
from sim_devices.house import BatterySpec, HouseSpec
from tests.drivers.rig import NIGHT, NO_BATTERY, OWN_W, Rig, in_loop, point, sim


@in_loop
async def test_01_a_scale_factor_changes_while_running(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        await rig.cycle(1000)
        rig.device.set_faults(changing_scale_factors=True)
        for _ in range(12):
            reading = await rig.site.read()
            assert (reading.grid_w, reading.pv_w) == pytest.approx((-1800, 1500), abs=50)


@in_loop
async def test_02_a_value_is_never_paired_with_a_scale_factor_from_another_request(tmp_path):
    meter = sim("sunspec-meter", faults={"changing_scale_factors": True})
    async with Rig(tmp_path, meter, house=NO_BATTERY) as rig:
        rig.device.set_faults(missing_registers=(40_100,))  # forces the request to be split
        assert {(await rig.site.read()).grid_w for _ in range(12)} == {-800}
        rig.device.set_faults(missing_registers=(40_090,))  # between the power and its factor
        assert {(await rig.site.read()).grid_w for _ in range(12)} == {None}


@pytest.mark.parametrize("kind", ["sma", "sunspec-battery", "goodwe", "huawei", "sungrow"])
@in_loop
async def test_03_a_restarting_inverter_answers_all_ones(tmp_path, kind):
    async with Rig(tmp_path, kind, accept_no_revert_timer=True) as rig:
        await rig.site.read()
        rig.device.set_faults(all_ones=True)
        for _ in range(3):
            reading = await rig.site.read()
            numbers = (reading.grid_w, reading.battery_w, reading.soc_percent, reading.import_wh)
            assert numbers == (None,) * 4 and reading.charged_wh is None and reading.problems
        assert not (await rig.cycle(1000)).applied and not rig.device.writes
        rig.device.set_faults(all_ones=False)
        await rig.read_until(lambda reading: reading.battery_w == OWN_W and not reading.problems)


@in_loop
async def test_04_a_sleeping_solaredge_reports_its_meter_as_zero(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        assert (await rig.site.read()).grid_w == 0  # a true zero: the battery takes the surplus
        rig.device.set_faults(asleep=True)
        reading = await rig.site.read()
        assert (reading.grid_w, reading.grid_present) == (None, None)
        assert "asleep" in reading.problems[0]


@in_loop
async def test_05_an_inverter_leaves_the_network_for_the_night(tmp_path):
    async with Rig(tmp_path, "sunspec-pv", house=NO_BATTERY) as rig:
        assert (await rig.site.read()).pv_w == 1500
        rig.device.set_faults(offline=True)
        for _ in range(12):
            rig.now_s += 3600
            assert (await rig.site.read()).pv_w is None
        rig.device.set_faults(offline=False)
        await rig.read_until(lambda reading: reading.pv_w == 1500)


@in_loop
async def test_06_counters_that_reset_or_dip_are_passed_on_and_spoil_nothing_else(tmp_path):
    """The ledger judges counters over time; a driver that smoothed them would hide what it needs."""
    async with Rig(tmp_path, "solaredge") as rig:
        charged_wh = []
        for dip in (False, True, False):
            rig.device.set_faults(counter_dip=dip)
            charged_wh.append((await rig.site.read()).charged_wh)
        rig.device.reset_counters()
        reading = await rig.site.read()
        assert [*charged_wh, reading.charged_wh] == [1e6, 9e5, 1e6, 0]
        assert (reading.import_wh, reading.battery_w) == (None, OWN_W)  # 0 is SunSpec's "no value"


@pytest.mark.parametrize(
    "url", ["tcp://127.0.0.1:0", "pty://"], ids=["07_tcp_with_the_previous_id", "08_rtu_with_no_id"]
)
@pytest.mark.parametrize("late_s", [0.3, 0.45])
@in_loop
async def test_a_late_reply_is_not_taken_for_the_next_answer(tmp_path, url, late_s):
    # This map asks for voltage, power and each counter in requests of the same shape.
    async with Rig(tmp_path, sim("gavazzi-em24", url), house=NO_BATTERY, timeout_s=0.2) as rig:
        await rig.read_until(lambda reading: reading.grid_w is not None)
        rig.device.set_faults(late_s=late_s)
        assert (await rig.site.read()).grid_w is None
        rig.device.set_faults(late_s=0.03)
        reading = await rig.read_until(lambda reading: reading.grid_w is not None)
        assert (reading.grid_w, reading.grid_present, reading.import_wh) == (-800, True, 1e6)


@in_loop
async def test_09_a_gateway_always_gives_the_wrong_transaction_id(tmp_path):
    gateway = sim("deye", faults={"wrong_transaction_id": True})
    async with Rig(tmp_path, gateway, timeout_s=0.3) as rig:
        await rig.read_until(lambda reading: reading.battery_w == OWN_W)
        await rig.cycle(0)
        await rig.read_until(lambda reading: reading.soc_percent == 50)


@in_loop
async def test_10_a_fronius_takes_longer_than_half_a_second(tmp_path):
    async with Rig(tmp_path, "fronius", pauses=True, reads=("pv",)) as rig:
        await rig.site.read()
        rig.device.set_faults(late_s=0.7)
        assert (await rig.site.read()).pv_w == 1500


@in_loop
async def test_11_a_write_to_unit_0_is_obeyed_but_not_answered(tmp_path):
    device = sim("huawei", unit=0, faults={"unanswered_writes": True})
    async with Rig(tmp_path, device, house=NIGHT, timeout_s=0.5) as rig:
        await rig.read_until(lambda reading: not reading.problems)
        assert (await rig.cycle(1000)).applied
        assert rig.battery_w == 1000 and set(rig.device.writes.values()) == {1}


@in_loop
async def test_12_another_client_holds_the_only_connection(tmp_path):
    async with Rig(tmp_path / "ours", "solaredge") as rig:
        other = Site([DeviceConfig(rig.device.url, "solaredge")], tmp_path / "other")
        await other.read()
        assert "one client at a time" in (await rig.site.read()).problems[0]
        await other.close()
        await rig.read_until(lambda reading: reading.battery_w == OWN_W)


@in_loop
async def test_13_a_grid_setpoint_outlives_its_planner(tmp_path):
    victron = sim("victron", settings={2700: 30}, override_s=0)
    async with Rig(tmp_path, victron, accept_no_revert_timer=True) as rig:
        await rig.cycle(5000)
        await rig.crash(configs=[])  # released even with the device gone from the configuration
        rig.now_s += 600
        assert rig.battery_w == 5000
        assert (await rig.site.release()).applied
        assert rig.bench.state().grid_w == 30 and set(rig.device.writes) == {2716, 2717}


@pytest.mark.parametrize("left_s", [0, 20])
@in_loop
async def test_14_another_tool_left_the_revert_timer_short_or_off(tmp_path, left_s):
    async with Rig(tmp_path, sim("fronius", settings={40358: left_s})) as rig:
        await rig.cycle(0)
        rig.now_s += 100
        assert rig.battery_w == 0
        rig.now_s += 300
        assert rig.battery_w == OWN_W
        await rig.site.release()
        assert rig.device.settings[40358] == left_s


@pytest.mark.parametrize("kind", ["sungrow", "sunspec-battery"])
@in_loop
async def test_15_the_watchdog_is_far_shorter_than_documented(tmp_path, kind):
    async with Rig(tmp_path, sim(kind, faults={"watchdog_s": 10})) as rig:
        for _ in range(20):
            await rig.cycle(1000, after_s=3)
            assert rig.battery_w == 1000


@in_loop
async def test_16_a_remote_programme_undoes_each_command(tmp_path):
    async with Rig(tmp_path, sim("solaredge", faults={"undo_after_s": 8})) as rig:
        results = [await rig.cycle(-2000) for _ in range(60)]
        assert "keeps losing its command" in results[-1].problem
        assert 2 < max(rig.device.writes.values()) <= 23  # tried again, but not without end


@in_loop
async def test_17_a_limit_returns_to_its_default(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        await rig.cycle(-1000)
        rig.device.reset_settings()
        assert rig.battery_w != -1000
        assert (await rig.cycle(-1000)).problem is None
        assert rig.battery_w == -1000


@in_loop
async def test_18_a_command_is_accepted_and_ignored(tmp_path):
    """The controller needs the measured power to notice it, and writing again would not help."""
    async with Rig(tmp_path, sim("huawei", faults={"ignore_commands": True}), house=NIGHT) as rig:
        results = [await rig.cycle(-3000) for _ in range(10)]
        assert (results[-1].span, (await rig.site.read()).battery_w) == (point(-3000), 700)
        assert max(rig.device.writes.values()) == 1


@pytest.mark.parametrize(
    ("kind", "chosen"),
    [
        ("solaredge", {0xE004: 3, 0xE005: 0, 0xE00A: 1, 0xE00D: 5}),
        ("goodwe", {47511: 2, 47512: 300}),
        ("sungrow", {13049: 2, 13050: 0xAA, 13051: 700}),
        ("fronius", {40348: 2, 40355: 2500}),
        ("huawei", {47087: 0, 47246: 1, 47083: 30}),
    ],
)
@in_loop
async def test_19_release_keeps_the_mode_that_the_owner_chose(tmp_path, kind, chosen):
    async with Rig(
        tmp_path, sim(kind, settings=chosen), house=NIGHT, any_charge=True, accept_no_revert_timer=True
    ) as rig:
        before, own_w = dict(rig.device.settings), rig.battery_w
        for battery_w in (3000, -3000):
            await rig.cycle(battery_w)
            assert rig.battery_w == battery_w
        assert (await rig.site.release()).applied
        assert (dict(rig.device.settings), rig.battery_w) == (before, own_w)


@pytest.mark.parametrize(("kind", "reserve"), [("fronius", 40350), ("victron", 2901), ("huawei", 47082)])
@in_loop
async def test_20_a_hold_does_not_raise_the_minimum_charge(tmp_path, kind, reserve):
    night = HouseSpec(load_kw=(0.7,), battery=BatterySpec())
    async with Rig(tmp_path, kind, house=night, accept_no_revert_timer=True) as rig:
        await rig.cycle(0)
        assert (rig.battery_w, rig.bench.state().grid_w, rig.device.writes[reserve]) == (0, 700, 0)


@pytest.mark.parametrize(
    ("kind", "step_s", "budget"),
    [
        ("goodwe", 120, 240),
        *(
            pytest.param(kind, 20, 720, marks=pytest.mark.long)
            for kind in ("solaredge", "fronius", "huawei", "sungrow", "goodwe")
        ),
    ],
)
@in_loop
async def test_21_a_day_of_following_stays_within_the_flash_budget(tmp_path, kind, step_s, budget):

    house = HouseSpec(load_kw=(0.7,), battery=BatterySpec(capacity_kwh=500))
    noise = random.Random(1)
    async with Rig(tmp_path, kind, house=house, accept_no_revert_timer=True, writes_per_day=budget) as rig:
        refused = 0
        for cycle in range(86_400 // step_s - 1):
            # A controller that asks for far more than there is: a change in every cycle, some of them urgent.
            wanted = noise.choice([None, *range(-3000, 3000, 500)])
            result = await rig.cycle(wanted, after_s=step_s, urgent=cycle % 7 == 0)
            assert result.applied and not result.problem
            assert rig.battery_w == pytest.approx(result.span.low_w if result.span else 700, abs=10)
            assert wanted is not None or result.span is None
            refused += wanted is not None and result.span != point(wanted)
        assert refused
        flash = {address: count for address, count in rig.device.writes.items() if address != 13079}
        assert budget / 2 < max(flash.values()) <= budget


@pytest.mark.parametrize("old_firmware", [True, False])
@in_loop
async def test_22_firmware_turns_unsigned_battery_power_into_signed(tmp_path, old_firmware):
    device = sim("sungrow", old_firmware=old_firmware, faults={"missing_registers": (5213,)})
    async with Rig(tmp_path, device) as rig:
        for battery_w in (2000, -2000, 0, 1000):
            await rig.cycle(battery_w)
            assert (await rig.site.read()).battery_w == battery_w


@in_loop
async def test_23_a_sister_model_has_its_registers_20_further_on(tmp_path):
    async with Rig(tmp_path, sim("fronius", unknown_models=1)) as rig:
        await rig.cycle(-2500)
        assert rig.battery_w == -2500 and min(rig.device.writes) == 40348 + 20


@in_loop
async def test_24_a_documented_register_is_missing(tmp_path):
    meter = sim("gavazzi-em24", faults={"missing_registers": (0x5C,)})
    async with Rig(tmp_path, meter, house=NO_BATTERY) as rig:
        await rig.site.read()
        before = rig.device.reads
        readings = [await rig.site.read() for _ in range(10)]
        assert {(r.grid_w, r.import_wh, r.export_wh, r.problems) for r in readings} == {(-800, 1e6, None, ())}
        assert rig.device.reads - before == 10 * 3
