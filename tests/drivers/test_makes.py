"""What owners and other projects report of single makes, and the settings that each make shows."""

import pytest

from drivers.ranges import NO_CHARGE, NO_DISCHARGE
from sim_devices.house import BatterySpec, HouseSpec
from tests.drivers.rig import HOUSE, NIGHT, NO_BATTERY, Rig, in_loop, point, sim

CONSENT = {"accept_no_revert_timer": True}
EMPTY = HouseSpec(load_kw=(0.7,), battery=BatterySpec(initial_kwh=0.6, floor_percent=5))


@pytest.mark.parametrize(
    ("device", "floor", "ceiling", "limit_w", "grid_charging"),
    [
        (sim("sunspec-battery"), None, None, 6000, None),
        (sim("sunspec-battery", storage_limits=True), 15, None, 6000, None),
        (sim("fronius"), 15, None, 6000, None),
        (sim("solaredge"), 15, None, 6000, True),
        (sim("victron"), 15, None, None, None),
        (sim("sma"), None, None, None, None),
        (sim("sma", hybrid="ac-setpoint"), None, None, 6000, None),
        (sim("huawei"), 15, 90, 6000, True),
        (sim("sungrow"), None, None, 6000, None),
        (sim("goodwe"), 15, 90, 6000, None),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
@in_loop
async def test_the_owners_settings_are_read(tmp_path, device, floor, ceiling, limit_w, grid_charging):
    battery = BatterySpec(floor_percent=15, ceiling_percent=90)
    async with Rig(tmp_path, device, house=HouseSpec(pv_kw=(1.0,), inverter_kw=6, battery=battery)) as rig:
        read = await rig.site.read()
        assert (read.floor_percent, read.ceiling_percent) == (floor, ceiling)
        assert (read.max_inverter_w, read.grid_charging) == (limit_w, grid_charging)
        assert read.sources["battery"]


@in_loop
async def test_another_inverters_pv_does_not_use_up_the_ac_limit(tmp_path):
    house = HouseSpec(pv_kw=(4.0,), inverter_kw=6, battery=BatterySpec())
    async with Rig(tmp_path, "sunspec-battery", "sunspec-pv", house=house) as rig:
        read = await rig.site.read()
        assert read.pv_w == pytest.approx(4000, abs=5)
        assert read.max_inverter_w - read.pv_w == pytest.approx(6000, abs=5)


@in_loop
async def test_counters_are_named_by_their_own_device(tmp_path):
    async with Rig(tmp_path, "sunspec-battery", "eastron-sdm630") as rig:
        sources = (await rig.site.read()).sources
        assert sources["pv"] == sources["battery"] != sources["grid"]
        await rig.crash()
        assert (await rig.site.read()).sources == sources


FORBIDDEN = {
    "huawei": (sim("huawei", settings={47087: 0}), 47087),
    "huawei-heedless": (sim("huawei", settings={47087: 0}, grid_setting="ignored"), 47087),
    "solaredge": (sim("solaredge", settings={0xE005: 0}), 0xE005),
}


@pytest.mark.parametrize("name", FORBIDDEN)
@pytest.mark.parametrize("house", [HOUSE, NIGHT], ids=["day", "night"])
@in_loop
async def test_a_ban_on_grid_charging_stands(tmp_path, name, house):
    device, switch = FORBIDDEN[name]
    async with Rig(tmp_path, device, house=house, **CONSENT) as rig:
        for _ in range(3):
            await rig.cycle(-4000)
            assert -rig.battery_w <= rig.bench.state().pv_w
        assert (await rig.site.read()).grid_charging is False and not rig.device.writes[switch]


@pytest.mark.parametrize("name", FORBIDDEN)
@in_loop
async def test_the_owner_can_lift_that_ban_until_the_release(tmp_path, name):
    device, switch = FORBIDDEN[name]
    async with Rig(tmp_path, device, house=NIGHT, any_charge=True) as rig:
        for _ in range(70):
            await rig.cycle(-4000)
        assert rig.battery_w == -4000 and (await rig.site.read()).grid_charging is False
        await rig.crash()
        assert (await rig.site.release()).applied and rig.device.settings[switch] == 0


@in_loop
async def test_a_fronius_switches_grid_charging_as_part_of_the_command(tmp_path):
    async with Rig(tmp_path, sim("fronius", settings={40360: 0}), house=NIGHT) as rig:
        await rig.cycle(-4000)
        assert rig.battery_w == -4000 and (await rig.site.read()).grid_charging is None
        assert (await rig.site.release()).applied and rig.device.settings[40360] == 0


@pytest.mark.parametrize("backup_meter", ["off", "live"])
@in_loop
async def test_a_held_fronius_gives_the_house_its_light_back(tmp_path, backup_meter):
    async with Rig(tmp_path, sim("fronius", backup_meter=backup_meter), house=NIGHT) as rig:
        await rig.cycle(NO_DISCHARGE)
        assert rig.site.abilities.offer.darkens
        rig.bench.house.set_power_cut(True)
        assert rig.bench.state().dark
        for _ in range(3):
            await rig.cycle(NO_DISCHARGE)
            assert not rig.bench.state().dark
        assert (await rig.site.read()).grid_present is False
        rig.bench.house.set_power_cut(False)
        await rig.read_until(lambda reading: reading.grid_present and reading.grid_w is not None, 5)


@pytest.mark.parametrize(
    "device",
    [sim("huawei"), sim("huawei", sleeps_when_empty=True), sim("sma", sleeps_when_empty=True)],
    ids=["huawei", "huawei-asleep", "sma-asleep"],
)
@pytest.mark.parametrize("restarts", [False, True])
@in_loop
async def test_an_empty_battery_is_charged_at_night(tmp_path, device, restarts):
    async with Rig(tmp_path, device, house=EMPTY) as rig:
        before = dict(rig.device.settings)
        for _ in range(15):
            await rig.cycle(None, after_s=60)
        if restarts:
            await rig.crash()
        read = await rig.site.read()
        assert (read.battery_w, read.problems) == (0, ()) and read.grid_present is not False
        assert read.soc_percent == pytest.approx(5, abs=1) and read.capacity_wh == 10_000
        assert rig.site.abilities.offer.includes(point(500)) != device.options.sleeps_when_empty
        for _ in range(10):
            result = await rig.cycle(-3000, after_s=20)
            assert (result.problem, rig.battery_w) == (None, -3000)
        assert (await rig.site.release()).applied and rig.battery_w == 700
        # What a sleeping Huawei would not show cannot be put back: the power and minutes of a forced run.
        changed = {at for at, word in rig.device.settings.items() if word != before[at]}
        assert changed <= ({47083, 47248} if device.options.sleeps_when_empty else set())


@pytest.mark.parametrize("second_block", ["battery", "repeat"])
@in_loop
async def test_two_solaredge_batteries_have_the_power_of_one(tmp_path, second_block):
    async with Rig(tmp_path, sim("solaredge", second_block=second_block), house=NIGHT) as rig:
        read = await rig.site.read()
        assert (read.capacity_wh, read.max_charge_w, read.battery_w) == (20_000, 5000, 700)
        assert (await rig.cycle(-9000)).span == point(-5000) and rig.battery_w == -5000


@in_loop
async def test_a_victron_has_its_owners_setpoint_back_at_once(tmp_path):
    async with Rig(tmp_path, sim("victron", settings={2700: 50}), **CONSENT) as rig:
        await rig.cycle(2000)
        assert (await rig.site.release()).applied and rig.bench.state().grid_w == 50


@in_loop
async def test_a_late_refusal_from_unit_0_is_heard(tmp_path):
    async with Rig(tmp_path, sim("huawei", unit=0, login_needed=True), house=NIGHT) as rig:
        await rig.site.read()
        write = rig.device.write

        def slow_write(*args):
            rig.device.set_faults(late_s=0.5)
            write(*args)

        rig.device.write = slow_write
        result = await rig.site.command(point(1000))
        assert not result.applied and "allows control" in result.problem


@in_loop
async def test_a_slow_huawei_dongle_is_asked_few_questions(tmp_path):
    """At 1.9 s a request, 38 s are enough for 20."""
    async with Rig(tmp_path, "huawei", house=NIGHT) as rig:
        await rig.site.read()
        requests, read, write = [], rig.device.read, rig.device.write
        rig.device.read = lambda *args: (requests.append(args), read(*args))[1]
        rig.device.write = lambda *args: (requests.append(args), write(*args))[1]
        for step in (rig.site.command(point(-1000)), rig.site.release()):
            requests.clear()
            assert (await step).applied
            assert len(requests) <= 12


@in_loop
async def test_a_huawei_limit_is_opened_even_if_it_refuses_at_first(tmp_path):
    async with Rig(tmp_path, "huawei", house=NIGHT, **CONSENT) as rig:
        await rig.cycle(NO_DISCHARGE)
        rig.device.set_faults(refused_writes=(47077,))
        assert not (await rig.cycle(None)).applied and rig.battery_w == 0
        rig.device.set_faults(refused_writes=())
        assert (await rig.cycle(None)).applied and rig.battery_w == 700


@in_loop
async def test_a_sungrow_holds_what_lies_between_floor_and_ceiling(tmp_path):
    battery = BatterySpec(initial_kwh=3, floor_percent=15, ceiling_percent=90)
    async with Rig(tmp_path, "sungrow", house=HouseSpec(battery=battery)) as rig:
        read = await rig.site.read()
        assert (read.capacity_wh, read.capacity_wh * read.soc_percent / 100) == (7500, 1500)


@in_loop
async def test_a_goodwe_without_its_meter_has_no_grid_power(tmp_path):
    async with Rig(tmp_path, sim("goodwe", faults={"meter_lost": True})) as rig:
        read = await rig.site.read()
        assert read.grid_w is None and "grid_w" in read.problems[0]


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"family": "high-voltage", "type_code": 0x0601}, False),
        ({"family": "single-phase", "type_code": 0x0103}, False),
        ({"family": "single-phase", "clamp": False}, False),
        ({"family": "single-phase", "type_code": 0x0777}, True),
    ],
)
@in_loop
async def test_deye_type_codes(tmp_path, options, warns):
    async with Rig(tmp_path, sim("deye", **options), house=HouseSpec((6.0,), battery=HOUSE.battery)) as rig:
        read = await rig.site.read()
        assert (read.grid_w, read.battery_w, bool(read.problems)) == (1000, 5000, warns)


@in_loop
async def test_dusk_survives_a_restart(tmp_path):
    house = HouseSpec(load_kw=NO_BATTERY.load_kw, pv_kw=(0.05,))
    async with Rig(tmp_path, "sunspec-pv", "sunspec-meter", house=house, timeout_s=0.3) as rig:
        await rig.read_until(lambda reading: reading.pv_w == 50)
        rig.device.set_faults(silent=True)
        rig.now_s += 4 * 3600
        await rig.crash()
        assert (await rig.site.read()).problems == ()
        rig.now_s += 20 * 3600
        assert (await rig.site.read()).problems


@pytest.mark.parametrize(
    "device",
    [sim("victron", override_s=0), sim("goodwe"), sim("fronius", timer="none"), sim("sungrow")],
    ids=lambda device: device.kind,
)
@in_loop
async def test_a_command_whose_record_is_lost_is_named_and_can_be_ended(tmp_path, device):
    config = CONSENT | ({"heartbeat": False} if device.kind == "sungrow" else {})
    async with Rig(tmp_path, device, **config) as rig:
        await rig.cycle(3000)
        (tmp_path / "owner-settings.json").unlink()
        await rig.crash()
        assert "release --reset" in (await rig.cycle(None)).problem
        assert not (await rig.site.find_forced()).applied and rig.battery_w == 3000
        assert (await rig.site.find_forced(end_it=True)).applied and not rig.commanded
        assert (await rig.cycle(None, after_s=60)).problem is None


@in_loop
async def test_a_forced_mode_that_is_saved_as_the_owners_is_named(tmp_path):
    async with Rig(tmp_path, sim("goodwe", settings={47511: 12, 47512: 3000}), **CONSENT) as rig:
        assert "forced mode" in (await rig.cycle(-1000)).problem
        assert "forced mode" in (await rig.cycle(None)).problem and not rig.commanded


@in_loop
async def test_what_the_owner_changes_between_commands_outlives_the_release(tmp_path):
    async with Rig(tmp_path, "huawei", house=NIGHT, **CONSENT) as rig:
        await rig.cycle(NO_DISCHARGE)
        await rig.cycle(None)
        rig.device.write(rig.device.unit, 47077, (0, 2500))
        await rig.cycle(NO_DISCHARGE)
        assert (await rig.site.release()).applied and rig.device.settings[47078] == 2500


@in_loop
async def test_settings_are_read_again_one_request_at_a_time(tmp_path):
    async with Rig(tmp_path, "huawei") as rig:
        for _ in range(65):  # past the early surveys
            await rig.site.read()
        rig.device.write(rig.device.unit, 47082, (200,))
        requests, read = [], rig.device.read
        rig.device.read = lambda *args: (requests.append(args), read(*args))[1]
        for _ in range(60):
            requests.clear()
            reading = await rig.site.read()
            assert len(requests) <= 6
        assert reading.floor_percent == 20


@in_loop
async def test_a_solaredge_whose_release_failed_is_not_parked_by_its_timer(tmp_path):
    async with Rig(tmp_path, "solaredge", house=NIGHT) as rig:
        await rig.cycle(2000)
        rig.device.set_faults(refused_writes=(0xE004,))
        assert not (await rig.site.release()).applied
        await rig.cycle(None)
        rig.now_s += 7200
        assert rig.battery_w == 700


@in_loop
async def test_a_solaredge_limit_that_stays_low_is_not_passed_over(tmp_path):
    async with Rig(tmp_path, "solaredge", house=NIGHT) as rig:
        await rig.cycle(400)
        rig.device.set_faults(refused_writes=(0xE010,))
        assert not (await rig.cycle(NO_CHARGE)).applied


@in_loop
async def test_an_sma_that_took_half_of_the_way_back_is_told_again(tmp_path):
    async with Rig(tmp_path, "sma", house=NIGHT) as rig:
        await rig.cycle(NO_DISCHARGE)
        rig.device.set_faults(refused_writes=(40236,))
        assert not (await rig.cycle(None, after_s=20)).applied and rig.battery_w == 0
        rig.device.set_faults(refused_writes=())
        assert (await rig.cycle(None)).applied and rig.battery_w == 700


@pytest.mark.parametrize(
    ("device", "says"),
    [
        (sim("kostal", login_needed=True), "installer"),
        (sim("solax", old_firmware=True), "firmware 1.45"),
        (sim("solax", login_needed=True), "locked"),
        (sim("deye", family="single-phase", remote_mode=True), "three-phase"),
    ],
)
@in_loop
async def test_an_inverter_that_is_not_ready_is_read_and_says_why(tmp_path, device, says):
    async with Rig(tmp_path, device) as rig:
        assert says in (await rig.cycle(-2000)).problem
        assert (await rig.site.read()).battery_w == -800 and not rig.device.writes


@in_loop
async def test_a_solax_is_not_discharged_past_the_owners_minimum(tmp_path):
    battery = BatterySpec(initial_kwh=2.5, floor_percent=20)
    async with Rig(tmp_path, "solax", house=HouseSpec(battery=battery)) as rig:
        for _ in range(60):
            await rig.cycle(4000, after_s=15)
        assert rig.bench.state().stored_wh == pytest.approx(2000, abs=60)


@in_loop
async def test_a_deye_that_may_not_export_keeps_its_work_mode_and_its_pv(tmp_path):
    async with Rig(tmp_path, sim("deye", remote_mode=True, settings={142: 2, 145: 0})) as rig:
        assert [(await rig.cycle(watts)).span for watts in (2000, 0, -3000)] == [None, None, (-3000, -3000)]
        assert rig.bench.state().pv_lost_wh == 0 and not {142, 145} & rig.device.writes.keys()
