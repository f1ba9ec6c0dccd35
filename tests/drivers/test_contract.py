"""What every driver owes the controller, against its simulator."""

from itertools import pairwise

import pytest

from drivers.mapfile import map_files
from sim_devices.house import HouseSpec
from tests.drivers.rig import HOUSE, NIGHT, NO_BATTERY, OWN_W, Rig, driver_for, in_loop, point, sim

ACCEPT = {"accept_no_revert_timer": True}
# The simulated device, its extra configuration, and how long a dead board leaves it forced.
CONTROLLED = {
    "sunspec": (sim("sunspec-battery"), {}, 60),
    "sunspec-percent": (sim("sunspec-battery", percent_only=True, base_address=0), ACCEPT, None),
    "fronius": (sim("fronius"), {}, 390),
    "fronius-float": (sim("fronius", floats=True, timer="message"), {}, 390),
    "fronius-symo-hybrid": (sim("fronius", timer="none"), ACCEPT, None),
    "solaredge": (sim("solaredge"), {}, 390),
    "victron-without-timer": (sim("victron", override_s=0), ACCEPT, None),
    "victron": (sim("victron", vebus_unit=242), ACCEPT, None),
    "sma": (sim("sma"), {}, 600),
    "huawei": (sim("huawei"), {}, 420),
    "sungrow": (sim("sungrow"), {}, 60),
    "sungrow-forced": (sim("sungrow", old_firmware=True), ACCEPT | {"heartbeat": False}, None),
    "solax": (sim("solax"), {}, 70),
    "deye": (sim("deye", "pty://", remote_mode=True), {}, 390),
    "deye-high-voltage": (sim("deye", family="high-voltage", remote_mode=True), {}, 390),
    "kostal": (sim("kostal"), {}, 60),
    "kostal-high-word-first": (sim("kostal", high_word_first=True, override_s=30), {}, 30),
    "goodwe": (sim("goodwe"), ACCEPT, None),
    "goodwe-old-rtu": (sim("goodwe", "pty://", old_firmware=True), ACCEPT, None),
}
METERS = [
    sim("sunspec-meter"),
    sim("sunspec-meter", floats=True, phases=1, base_address=50_000, unknown_models=3),
    sim("eastron-sdm120", "pty://"),
    sim("eastron-sdm230", "rtu+tcp://127.0.0.1:0"),
    sim("eastron-sdm630", "pty://"),
    sim("gavazzi-em24", "pty://"),
    sim("gavazzi-em24-ethernet"),
    sim("gavazzi-em340", "pty://"),
]
controlled = pytest.mark.parametrize(("device", "config", "lasts_s"), CONTROLLED.values(), ids=CONTROLLED)


def near(watts):
    return pytest.approx(watts, abs=10)


def forcible(tmp_path, device, **config):
    """A rig in which every setpoint is on offer. For a Huawei, that is one in the dark."""
    return Rig(tmp_path, device, house=NIGHT if device.kind == "huawei" else HOUSE, **config)


def own_w(device):
    return 700 if device.kind == "huawei" else OWN_W


def after_release(rig):
    """Nothing ends a Kostal's setpoint but its time-out. Until then the battery must rest."""
    if rig.device.kind == "kostal":
        assert rig.battery_w == 0
        rig.now_s += 60


def owner_settings(rig):
    settings = dict(rig.device.settings)
    if rig.device.kind == "solaredge":
        del settings[0xE00D]  # reads as a value that cannot be written, and means nothing in the owner's mode
    return settings


def test_every_driver_is_under_contract():
    kinds = [device.kind for device, _, _ in CONTROLLED.values()] + [meter.kind for meter in METERS]
    assert {driver_for(kind) for kind in kinds} == set(map_files())


@controlled
@in_loop
async def test_charge_discharge_hold_and_release(tmp_path, device, config, lasts_s):
    async with forcible(tmp_path, device, **config) as rig:
        before = owner_settings(rig)
        reading = await rig.site.read()
        assert (reading.battery_w, reading.soc_percent, reading.problems) == (near(own_w(device)), 50, ())
        assert rig.site.abilities.can_control
        assert rig.site.abilities.revert_timer == (lasts_s is not None)
        assert (await rig.site.release()).applied
        assert not rig.device.writes

        for battery_w in (-3000, 2000, 0, 4000, -500):
            result = await rig.cycle(battery_w)
            assert (result.applied, result.problem, result.span) == (True, None, point(battery_w))
            assert rig.battery_w == near(battery_w)
            reading = await rig.site.read()
            assert reading.battery_w == near(battery_w)
            assert reading.pv_w == near(
                0 if device.kind in ("sma", "huawei") else 1500
            )  # the SBS has no panels
            assert reading.grid_w == (
                None if device.kind == "sunspec-battery" else near(own_w(device) - battery_w)
            )

        assert rig.site.holding
        assert (await rig.site.release()).applied
        after_release(rig)
        assert (rig.site.holding, rig.commanded, rig.battery_w) == (False, False, near(own_w(device)))
        assert owner_settings(rig) == before


@controlled
@in_loop
async def test_no_write_on_the_way_passes_the_old_power_or_the_new(tmp_path, device, config, lasts_s):
    """The link can fail after any of them, and the battery then stays as it is."""
    async with forcible(tmp_path, device, **config, writes_per_day=100_000) as rig:
        write, powers_w = rig.device.write, []
        rig.device.write = lambda *args: (write(*args), powers_w.append(rig.battery_w))
        steps_w = (own_w(device), -1000, 4000, -1000, 0, 500, -4000, 500, 0, -4000, 0, 500)
        for old_w, new_w in pairwise(steps_w):
            powers_w.clear()
            assert (await rig.cycle(new_w, after_s=10)).span == point(new_w)
            ends_w = old_w, new_w, 0
            assert min(ends_w) - 10 <= min(powers_w) <= max(powers_w) <= max(ends_w) + 10, ends_w


@controlled
@in_loop
async def test_a_command_lasts_while_renewed_and_then_expires(tmp_path, device, config, lasts_s):
    async with forcible(tmp_path, device, **config) as rig:
        await rig.cycle(1000)
        for _ in range(28):
            rig.now_s += 25
            assert rig.battery_w == near(1000)
            assert (await rig.cycle(1000, after_s=0)).problem is None
        rig.now_s += (lasts_s or 3600) + 1
        lapses = lasts_s or (device.kind == "victron" and device.options.override_s != 0)
        assert rig.battery_w == near(own_w(device) if lapses else 1000)


@controlled
@in_loop
async def test_a_new_process_releases_after_a_crash(tmp_path, device, config, lasts_s):
    async with forcible(tmp_path, device, **config) as rig:
        before = owner_settings(rig)
        await rig.cycle(-2000)
        await rig.crash()
        # Commanding again must not mistake our own command for the owner's settings.
        assert (await rig.cycle(3000)).applied
        await rig.crash()
        assert rig.site.holding
        assert (await rig.site.release()).applied
        after_release(rig)
        assert (rig.commanded, rig.battery_w, owner_settings(rig)) == (False, near(own_w(device)), before)


@pytest.mark.parametrize("name", [name for name, (_, _, lasts_s) in CONTROLLED.items() if not lasts_s])
@in_loop
async def test_no_revert_timer_needs_the_owners_consent(tmp_path, name):
    device, config, _ = CONTROLLED[name]
    async with forcible(tmp_path, device, **config | {"accept_no_revert_timer": False}) as rig:
        result = await rig.cycle(1000)
        assert not result.applied and "accept_no_revert_timer" in result.problem
        assert not rig.site.abilities.can_control and not rig.device.writes


@pytest.mark.parametrize(
    "name",
    ["sunspec", "fronius", "solaredge", "victron", "huawei", "sungrow", "goodwe", "solax", "deye", "kostal"],
)
@in_loop
async def test_a_power_cut_releases_the_battery(tmp_path, name):
    device, config, _ = CONTROLLED[name]
    async with forcible(tmp_path, device, **config) as rig:
        await rig.cycle(-2000)
        assert (await rig.site.read()).grid_present is True
        rig.bench.house.set_power_cut(True)
        result = await rig.cycle(-2000)
        assert not result.applied and "grid is down" in result.problem
        after_release(rig)
        assert not rig.commanded and not rig.site.holding


@in_loop
async def test_sma_says_that_it_needs_a_meter_to_see_a_power_cut(tmp_path):
    async with Rig(tmp_path, "sma") as rig:
        await rig.site.read()
        assert "report a power cut" in rig.site.abilities.cannot
    async with Rig(tmp_path, "sma", "eastron-sdm630", configs=[{}, {"reads": ("grid",)}]) as rig:
        await rig.cycle(1000)
        assert "report a power cut" not in rig.site.abilities.cannot
        rig.bench.house.set_power_cut(True)
        assert not (await rig.cycle(1000)).applied and not rig.commanded


@pytest.mark.parametrize(
    "name", ["sunspec", "fronius", "solaredge", "sma", "huawei", "sungrow", "goodwe", "solax", "deye"]
)
@in_loop
async def test_counters_follow_the_house(tmp_path, name):
    device, config, _ = CONTROLLED[name]
    async with forcible(tmp_path, device, **config) as rig:
        first = await rig.site.read()
        for battery_w in (-4000, 2000):
            for _ in range(3):
                await rig.cycle(battery_w, after_s=500, valid_for_s=1000)
        last, state = await rig.site.read(), rig.bench.state()
        metered = () if name in ("sunspec", "goodwe") else ("import_wh", "export_wh")
        for counter in ("charged_wh", "discharged_wh", *metered):
            counted_wh = getattr(last, counter) - getattr(first, counter)
            assert counted_wh > 0 and counted_wh == pytest.approx(getattr(state, counter), abs=101)


@pytest.mark.parametrize("meter", METERS, ids=lambda meter: meter.kind)
@in_loop
async def test_meters_count_import_as_positive(tmp_path, meter):
    house = HouseSpec(load_kw=(2.5, 0.5), pv_kw=(0.0, 1.5))
    async with Rig(tmp_path, meter, house=house) as rig:
        first = await rig.site.read()
        assert (first.grid_w, first.grid_present, first.problems) == (near(2500), True, ())
        rig.now_s += 5400
        last = await rig.site.read()
        assert last.grid_w == near(-1000)
        assert last.import_wh - first.import_wh == pytest.approx(2500, abs=100)
        assert last.export_wh - first.export_wh == pytest.approx(500, abs=100)
        assert (last.battery_w, last.pv_w, last.problems) == (None, None, ())
        rig.bench.house.set_power_cut(True)
        assert (await rig.site.read()).grid_present is False


@pytest.mark.parametrize("family", ["single-phase", "low-voltage", "high-voltage"])
@in_loop
async def test_deye_is_read_and_never_written(tmp_path, family):
    house = HouseSpec(load_kw=(6.0,), battery=HOUSE.battery)
    async with Rig(tmp_path, sim("deye", "pty://", family=family), house=house) as rig:
        reading = await rig.site.read()
        assert (reading.grid_w, reading.battery_w, reading.soc_percent) == (1000, 5000, 50)
        assert "only reads" in (await rig.cycle(0)).problem
        assert not rig.device.writes


@pytest.mark.parametrize("kind", ["fronius", "solaredge"])
@in_loop
async def test_a_hybrid_without_a_battery_is_a_pv_inverter(tmp_path, kind):
    async with Rig(tmp_path, kind, house=NO_BATTERY) as rig:
        reading = await rig.site.read()
        assert (reading.pv_w, reading.grid_w, reading.problems) == (near(1500), near(-800), ())
        assert (reading.battery_w, reading.soc_percent) == (None, None)
        assert rig.site.abilities.why_not == "No battery inverter has answered."
