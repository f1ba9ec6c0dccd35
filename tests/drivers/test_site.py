"""Several devices as one home, and what keeps a battery safe."""

import json

import pytest
from msgspec.structs import replace

from drivers.budget import DailyBudget
from drivers.config import DeviceConfig, check_devices
from drivers.errors import Unreachable
from drivers.site import Site
from sim_devices.house import HouseSpec
from sim_devices.registers import Registers, require
from tests.drivers.rig import MIDNIGHT_S, NIGHT, NO_BATTERY, OWN_W, Rig, in_loop, point, sim

ACCEPT = {"accept_no_revert_timer": True}


@pytest.mark.parametrize("url", ["tcp://127.0.0.1:0", "rtu+tcp://127.0.0.1:0", "pty://"])
@in_loop
async def test_a_meter_two_pv_inverters_and_a_battery_share_one_link(tmp_path, url):
    devices = [sim("sunspec-battery", url), sim("sunspec-pv", url), sim("sunspec-pv", url, floats=True)]
    meter = sim("eastron-sdm630", url, faults={"single_client": True})
    async with Rig(tmp_path, *devices, meter) as rig:
        await rig.cycle(1200)
        reading = await rig.site.read()
        assert (reading.grid_w, reading.pv_w, reading.battery_w, reading.problems) == (-2000, 1500, 1200, ())


@in_loop
async def test_pv_is_missing_while_one_of_its_inverters_is(tmp_path):
    async with Rig(tmp_path, "sunspec-pv", "sunspec-pv", "sunspec-meter", house=NO_BATTERY) as rig:
        rig.device.set_faults(exception=4)
        reading = await rig.site.read()
        assert (reading.pv_w, reading.grid_w) == (None, -800)
        assert "exception 4" in reading.problems[0]


@in_loop
async def test_a_silent_device_is_not_waited_for_in_every_cycle(tmp_path):
    async with Rig(tmp_path, "sunspec-pv", "sunspec-meter", house=NO_BATTERY, timeout_s=0.2) as rig:
        rig.device.set_faults(silent=True)
        for _ in range(6):
            rig.now_s += 20
            await rig.site.read()
        # It would answer now. That it is not heard shows that it is not being asked.
        rig.device.set_faults(silent=False)
        readings = [await rig.site.read() for _ in range(5)]
        assert {(reading.grid_w, reading.pv_w) for reading in readings} == {(-800, None)}
        await rig.read_until(lambda reading: reading.pv_w == 1500)


@in_loop
async def test_a_second_grid_meter_is_never_added_silently(tmp_path):
    devices = "fronius", sim("eastron-sdm230", reversed=True)
    async with Rig(tmp_path, *devices) as rig:
        await rig.cycle(0)
        reading = await rig.site.read()
        assert reading.grid_w is None and "each measure the grid" in reading.problems[0]
    async with Rig(tmp_path / "named", *devices, configs=[{}, {"reads": ("grid",)}]) as rig:
        await rig.cycle(0)
        assert (await rig.site.read()).grid_w == 800


@in_loop
async def test_a_reversed_meter_is_turned_round_with_its_counters(tmp_path):
    async with Rig(tmp_path, sim("eastron-sdm630", reversed=True), house=NO_BATTERY, reversed=True) as rig:
        rig.now_s += 3600
        reading = await rig.site.read()
        assert reading.grid_w == -800
        assert reading.export_wh - reading.import_wh == pytest.approx(800, abs=1)


@in_loop
async def test_a_frozen_meter_counts_as_missing_and_a_steady_load_does_not(tmp_path):
    async with Rig(tmp_path, "eastron-sdm630", house=HouseSpec(load_kw=(3.0,))) as rig:
        for _ in range(25):
            rig.now_s += 60
            assert (await rig.site.read()).grid_w == 3000
        frozen = rig.device.registers(1, 4, rig.bench.state())
        rig.device.registers = lambda *_: frozen
        reading = await rig.read_until(lambda reading: reading.grid_w is None)
        assert "stopped changing" in reading.problems[0]


@in_loop
async def test_a_meter_that_cannot_see_export_is_reported(tmp_path):
    async with Rig(tmp_path, sim("gavazzi-em340", settings={0x1103: 0}), house=NO_BATTERY) as rig:
        assert "mode B" in (await rig.site.read()).problems[0]


@in_loop
async def test_a_solaredge_read_as_plain_sunspec_is_reported(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        await rig.crash([DeviceConfig(rig.device.url)])
        assert 'driver = "solaredge"' in (await rig.site.read()).problems[0]


@in_loop
async def test_a_steady_cycle_costs_few_requests_and_no_write(tmp_path):
    async with Rig(tmp_path, "sunspec-battery", "sunspec-meter") as rig:
        await rig.cycle(1000)
        reads, writes = sum(device.reads for device in rig.bench.devices), rig.device.writes.total()
        await rig.cycle(1000)
        assert sum(device.reads for device in rig.bench.devices) - reads == 3
        assert rig.device.writes.total() == writes


@in_loop
async def test_a_command_is_kept_within_the_ratings(tmp_path):
    async with Rig(tmp_path, "huawei", house=NIGHT) as rig:
        assert (await rig.cycle(-9000)).span == point(-5000) and rig.battery_w == -5000
        with pytest.raises(ValueError, match="nan"):
            await rig.site.command(point(float("nan")))


@in_loop
async def test_a_clock_that_steps_by_an_hour_or_not_at_all(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        for hour in range(24):
            rig.now_s += 3600
            for battery_w in (1000, (-1) ** hour * 1500):
                await rig.cycle(battery_w, after_s=0, valid_for_s=7200)
                assert rig.battery_w == battery_w


@in_loop
async def test_nothing_is_written_when_the_settings_cannot_be_saved(tmp_path):
    (tmp_path / "state").write_text("a file where the folder should be")
    async with Rig(tmp_path / "state", "fronius") as rig:
        result = await rig.cycle(1000)
        assert not result.applied and "cannot be saved" in result.problem
        assert not rig.device.writes


@in_loop
async def test_the_settings_are_on_disk_before_the_first_write(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        write, saved = rig.device.write, []
        rig.device.write = lambda *args: (saved.append(rig.site.holding), write(*args))
        await rig.cycle(1000)
        assert saved and all(saved)
        assert json.loads((tmp_path / "owner-settings.json").read_text())["version"] == 1


@pytest.mark.parametrize("accepted", range(6))
@in_loop
async def test_a_command_refused_half_way_is_undone(tmp_path, accepted):
    async with Rig(
        tmp_path, sim("solaredge", settings={0xE005: 0, 0xE00D: 7}), house=NIGHT, any_charge=True
    ) as rig:
        before, write, calls = dict(rig.device.settings), rig.device.write, []

        def refuse_one(unit, address, words):
            calls.append(address)
            write(unit, 0 if len(calls) == accepted + 1 else address, words)

        rig.device.write = refuse_one
        assert "exception 2" in (await rig.cycle(-1000)).problem
        assert dict(rig.device.settings) == before and not rig.site.holding
        assert not (await rig.cycle(-1000)).applied
        assert (await rig.cycle(-1000, after_s=60)).applied


@in_loop
async def test_a_failed_release_is_tried_again(tmp_path):
    async with Rig(tmp_path, "goodwe", **ACCEPT) as rig:
        await rig.cycle(1000)
        rig.device.set_faults(offline=True)
        assert "not released yet" in (await rig.site.release()).problem
        assert rig.site.holding
        rig.device.set_faults(offline=False)
        assert (await rig.site.release()).applied and rig.battery_w == OWN_W


@in_loop
async def test_a_battery_that_cannot_be_read_is_still_released(tmp_path):
    async with Rig(tmp_path, "goodwe", **ACCEPT) as rig:
        await rig.cycle(1000)
        read = rig.device.read

        def fail_on_power(unit, function, address, count):
            require(not address <= 35182 < address + count, 4)
            return read(unit, function, address, count)

        rig.device.read = fail_on_power
        for _ in range(8):
            assert not (await rig.cycle(1000, after_s=30)).applied
        assert (await rig.site.release()).applied and not rig.commanded


@in_loop
async def test_a_device_that_will_not_take_its_settings_back_is_not_worn_out(tmp_path):
    async with Rig(tmp_path, "sungrow", heartbeat=False, **ACCEPT) as rig:
        await rig.cycle(1000)
        write = rig.device.write
        rig.device.write = lambda unit, address, words: write(unit, 0 if address == 13049 else address, words)
        for _ in range(30):
            rig.now_s += 5
            assert not (await rig.site.release()).applied
        assert rig.site.holding and rig.battery_w == 0 and max(rig.device.writes.values()) <= 6
        rig.device.write = write
        rig.now_s += 900
        assert (await rig.site.release()).applied


@in_loop
async def test_a_write_whose_reply_is_lost_is_not_sent_again(tmp_path):
    async with Rig(tmp_path, sim("goodwe", faults={"unanswered_writes": True}), timeout_s=1, **ACCEPT) as rig:
        await rig.read_until(lambda reading: not reading.problems)
        assert (await rig.cycle(1000)).applied and rig.device.writes[47511] == 1


@in_loop
async def test_two_solaredge_batteries_are_one(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        second = Registers(low_word_first=True)
        second.fill(0xE200, 0xE299)
        second.put(0xE242, "f32", 5000, 2000, 2000)
        second.put(0xE274, "f32", 300)
        second.put(0xE284, "f32", 100)
        registers = rig.device.registers
        rig.device.registers = lambda *args: registers(*args) | second
        reading = await rig.site.read()
        assert (reading.capacity_wh, reading.soc_percent, reading.battery_w) == (25_000, 60, OWN_W - 300)


@in_loop
async def test_a_release_by_another_process_is_noticed(tmp_path):
    async with Rig(tmp_path, sim("goodwe", settings={47511: 2}), **ACCEPT) as rig:
        await rig.cycle(1000)
        other = Site(rig.configs, tmp_path)
        assert (await other.release()).applied
        await other.close()
        assert (await rig.cycle(1000)).applied and rig.site.holding and rig.battery_w == 1000
        await rig.site.release()
        assert rig.device.settings[47511] == 2


@in_loop
async def test_an_inverter_that_has_moved_is_known_by_its_serial(tmp_path):
    async with Rig(tmp_path, "goodwe", **ACCEPT) as rig:
        await rig.cycle(1000)
    async with Rig(tmp_path, sim("goodwe", settings={47511: 12, 47512: 1000}), **ACCEPT) as rig:
        assert (await rig.site.release()).applied and rig.battery_w == OWN_W


@in_loop
async def test_a_replaced_inverter_does_not_get_the_old_ones_settings(tmp_path):
    async with Rig(tmp_path, "goodwe", **ACCEPT) as rig:
        await rig.cycle(1000)
        saved = tmp_path / "owner-settings.json"
        saved.write_text(json.dumps(json.loads(saved.read_text()) | {"serial": "another"}))
        await rig.crash()
        writes = rig.device.writes.total()
        assert (await rig.site.release()).applied and rig.device.writes.total() == writes


@in_loop
async def test_damaged_saved_settings_stop_control_and_are_kept(tmp_path):
    (tmp_path / "owner-settings.json").write_text('{"version": 1, "dev')
    async with Rig(tmp_path, "fronius") as rig:
        result = await rig.cycle(1000)
        assert not result.applied and "owner-settings.json" in result.problem
        assert rig.site.holding and not rig.device.writes


@in_loop
async def test_a_timer_that_does_not_count_down_is_no_timer(tmp_path):
    async with Rig(tmp_path, sim("sunspec-battery", faults={"dead_timer": True})) as rig:
        results = [await rig.cycle(1000) for _ in range(10)]
        assert "no revert timer" in results[-1].problem and not rig.commanded


@in_loop
async def test_sma_set_to_keep_its_values_has_no_timer(tmp_path):
    async with Rig(tmp_path, sim("sma", settings={41194: 2506})) as rig:
        assert "no revert timer" in (await rig.cycle(1000)).problem


@in_loop
async def test_victron_follows_the_load_and_gives_way_to_dynamic_ess(tmp_path):
    async with Rig(tmp_path, "victron", **ACCEPT) as rig:
        await rig.cycle(-800)
        rig.bench.house.set_extra_load(2000)
        await rig.cycle(-800)
        assert rig.battery_w == -800
        rig.device.preset({5400: 1})
        assert "Dynamic ESS" in (await rig.cycle(-800)).problem and not rig.commanded


@in_loop
async def test_the_budget_survives_restarts_and_never_blocks_a_release(tmp_path):
    async with Rig(tmp_path, "goodwe", writes_per_day=100, **ACCEPT) as rig:
        for _ in range(12):
            await rig.crash()
            results = [await rig.cycle(battery_w) for battery_w in (3000, -3000) * 4]
        assert "used up" in results[-1].problem
        assert not rig.commanded and rig.device.writes[47511] <= 101
        assert (await rig.cycle(3000, after_s=86_400)).applied


def test_the_count_on_disk_is_never_behind(tmp_path):
    budget = DailyBudget(tmp_path / "count.json", 100)
    for spent in range(1, 25):
        budget.spend(MIDNIGHT_S)
        assert 90 - spent < DailyBudget(tmp_path / "count.json", 100).left(MIDNIGHT_S) <= 100 - spent


METER = DeviceConfig("rtu:///dev/ttyUSB0?baud=9600", "eastron-sdm630")
SMA = DeviceConfig("tcp://127.0.0.1:502", "sma")


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([replace(METER, driver="eastron-sdm63")], r"devices\[0\].*did you mean 'eastron-sdm630'"),
        ([replace(METER, unit=0)], "from 1 to 247"),
        ([replace(METER, reads=("battery",))], "cannot read the battery"),
        ([replace(METER, heartbeat=False)], "only for the driver sungrow"),
        ([METER, METER], "same url and unit"),
        ([METER, replace(METER, unit=2, url="rtu:///dev/ttyUSB0?baud=2400")], "other settings"),
        ([METER, SMA], "both measure the grid"),
        (
            [SMA, replace(SMA, unit=4, reads=("battery",)), replace(SMA, unit=5, reads=("battery",))],
            "battery",
        ),
        ([SMA] * 17, "at most 16"),
    ],
)
def test_a_bad_list_of_devices_is_refused_with_the_fix(devices, message):
    with pytest.raises(ValueError, match=message):
        check_devices(devices)


@in_loop
async def test_naming_the_grid_meter_settles_which_one_counts(tmp_path):
    devices = sim("sma", reversed=True), "eastron-sdm630"
    async with Rig(tmp_path, *devices, configs=[{}, {"reads": ("grid",)}]) as rig:
        await rig.cycle(-3000)
        reading = await rig.site.read()
        assert (reading.grid_w, reading.battery_w, reading.problems) == (2200, -3000, ())


@pytest.mark.parametrize(
    "url",
    ["", "inverter:502", "http://inverter", "tcp://", "tcp://a:99999", "tcp://a:0", "tcp://a..b", "tcp://[::1",
     "rtu://ttyUSB0", "rtu:///dev/a?baud=fast", "rtu:///dev/a?parity=X", "rtu:///dev/a?speed=9600", "rtu:///a%00"],
)  # fmt: skip
def test_a_bad_url_is_refused(url):
    with pytest.raises(ValueError, match=r"url .*; (write|use) "):
        DeviceConfig(url)


@in_loop
async def test_a_limit_that_jumps_to_full_power_is_put_back_even_with_no_change_left(tmp_path):
    async with Rig(tmp_path, "solaredge", house=NIGHT) as rig:
        for battery_w in (3000, -3000) * 10:
            await rig.cycle(battery_w, after_s=1)
        full = Registers(low_word_first=True)
        full.put(0xE00E, "f32", 5000)
        rig.device.preset(full)
        assert rig.battery_w == -5000
        assert [(await rig.cycle(-3000)).problem for _ in range(3)] == [None] * 3
        assert rig.battery_w == -3000


@in_loop
async def test_a_long_failing_release_does_not_put_off_control_afterwards(tmp_path):
    async with Rig(tmp_path, "goodwe", **ACCEPT) as rig:
        await rig.cycle(1000)
        registers = rig.site._watches[0].device.registers
        write = registers.link.write

        async def cut_off(*_, **__):
            raise Unreachable("It closed the connection.")

        registers.link.write = cut_off
        for _ in range(40):
            rig.now_s += 3
            assert not (await rig.site.release()).applied
        registers.link.write = write
        assert (await rig.site.release()).applied
        assert (await rig.cycle(1000)).applied


@in_loop
async def test_a_solaredge_release_never_runs_the_owners_stale_command(tmp_path):
    async with Rig(tmp_path, sim("solaredge", settings={0xE00D: 4})) as rig:
        before = dict(rig.device.settings)
        await rig.cycle(-500)
        write, powers_w = rig.device.write, []
        rig.device.write = lambda *args: (write(*args), powers_w.append(rig.battery_w))
        assert (await rig.site.release()).applied and dict(rig.device.settings) == before
        assert max(powers_w) < 0


@in_loop
async def test_settings_are_kept_when_another_device_takes_the_inverters_address(tmp_path):
    async with Rig(tmp_path, "sunspec-battery", sim("sunspec-pv", unit=2)) as rig:
        await rig.cycle(1000)
        saved = tmp_path / "owner-settings.json"
        then = json.loads(saved.read_text())
        saved.write_text(json.dumps(then | {"device": {"url": rig.configs[1].url, "unit": 2}}))
        await rig.crash(rig.configs[1:])
        assert "Another device has its address" in (await rig.site.release()).problem
        assert rig.site.holding
        await rig.crash(rig.configs[::-1])
        assert (await rig.site.release()).applied and not rig.commanded


@in_loop
async def test_a_meter_that_wakes_after_its_inverter_is_found_within_a_minute(tmp_path):
    async with Rig(tmp_path, "fronius") as rig:
        read = rig.device.read
        rig.device.read = lambda unit, *args: require(unit != 200, 11) or read(unit, *args)
        assert (await rig.site.read()).grid_w is None
        rig.device.read = read
        assert [await rig.site.read() for _ in range(20)][-1].grid_w == 0


@in_loop
async def test_a_release_looks_again_at_a_device_whose_control_was_not_ready(tmp_path):
    async with Rig(tmp_path, "solaredge") as rig:
        await rig.cycle(1000)
        await rig.crash()
        rig.device.set_faults(missing_registers=(0xE004,))
        assert not (await rig.site.release()).applied
        rig.device.set_faults(missing_registers=())
        assert (await rig.site.release()).applied and not rig.commanded


@in_loop
async def test_a_fronius_whose_timer_is_not_implemented_is_controlled_with_consent(tmp_path):
    async with Rig(tmp_path, sim("fronius", settings={40358: 0xFFFF}, timer="none"), **ACCEPT) as rig:
        assert (await rig.cycle(1000)).applied and rig.battery_w == 1000
        assert (await rig.site.release()).applied and not rig.device.writes[40358]


@in_loop
async def test_plain_sunspec_controls_a_fronius_through_model_124(tmp_path):
    async with Rig(tmp_path, "fronius") as rig:
        await rig.crash([DeviceConfig(rig.device.url)])
        assert (await rig.cycle(-1000)).applied and rig.battery_w == -1000


@pytest.mark.parametrize("fault", [{"offline": True}, {"all_ones": True}])
@pytest.mark.parametrize(
    ("pv_kw", "hours", "reported"), [(0.02, 12, False), (0.02, 21, True), (1.5, 0, True)]
)
@in_loop
async def test_a_pv_inverter_that_leaves_at_dusk_is_no_fault(tmp_path, fault, pv_kw, hours, reported):
    async with Rig(tmp_path, "sunspec-pv", house=HouseSpec(pv_kw=(pv_kw,)), timeout_s=2) as rig:
        await rig.site.read()
        rig.device.set_faults(**fault)
        rig.now_s += 3600 * hours
        reading = await rig.site.read()
        assert (reading.pv_w, bool(reading.problems)) == (None, reported)
