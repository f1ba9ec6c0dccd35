"""The promises that hold for every water heater, and each one's own."""

import pytest

from sim_devices.specs import TankSpec
from tests.drivers.appliance_rig import HEATERS, RELEASE, Rig
from tests.drivers.rig import in_loop

# As docs/chargers.md states them.
LAPSES_S = {"mypv": 60, "shelly-relay": 120}
every_heater = pytest.mark.parametrize("kind", HEATERS)


def rig_for(tmp_path, kind, keys=None, **more):
    """With a sensor, and heating by itself."""
    if kind == "mypv":
        return Rig(tmp_path, kind, keys=keys, quirks=("boost",), **more)
    return Rig(tmp_path, kind, keys={"sensor": 100} | (keys or {}), quirks=("sensor",), **more)


@every_heater
@in_loop
async def test_watching_reads_the_tank_and_writes_nothing(tmp_path, kind):
    async with rig_for(tmp_path, kind) as rig:
        reading = await rig.cycle(RELEASE)
        assert (reading.power_w, reading.temperature_c, reading.satisfied) == (3000, 50, False)
        assert not (rig.device.write_requests or list(tmp_path.iterdir()) or rig.problems)


@every_heater
@in_loop
async def test_it_heats_as_asked_and_fully_when_left_alone(tmp_path, kind):
    async with rig_for(tmp_path, kind) as rig:
        for asked_w, given_w in (0, 0), (1200, 1200 if kind == "mypv" else 3000), (0, 0), (None, 3000):
            assert set((await rig.keep(asked_w, 400))[1:]) == {given_w}
        assert rig.reading.most_w == 3000 and set(rig.device.writes) <= {1000}


@every_heater
@in_loop
async def test_the_water_heats_again_when_the_board_dies(tmp_path, kind):
    async with rig_for(tmp_path, kind) as rig:
        await rig.keep(0, 100)
        assert (rig.power_w, rig.after(LAPSES_S[kind]), rig.after(20_000)) == (0, 3000, 3000)


@every_heater
@in_loop
async def test_the_thermostat_stays_in_charge_and_its_cutting_out_is_seen(tmp_path, kind):
    async with rig_for(tmp_path, kind, tank=TankSpec(5, 4.8, band_kwh=0.5)) as rig:
        await rig.keep(0, 200)
        assert not rig.reading.satisfied
        await rig.keep(3000, 400)
        assert rig.reading.satisfied and rig.power_w == 0


@every_heater
@in_loop
async def test_release_after_a_crash_leaves_it_as_it_was(tmp_path, kind):
    async with rig_for(tmp_path, kind) as rig:
        await rig.keep(0, 40)
        await rig.crash()
        rig.device.set_faults(offline=True)
        assert await rig.appliance.hand_back() and rig.appliance.holding
        rig.device.set_faults(offline=False)
        await rig.crash()
        assert await rig.appliance.hand_back() is None and not rig.appliance.holding
        assert rig.after(60) == 3000
        assert kind == "mypv" or rig.device.config["initial_state"] == "restore_last"


@in_loop
async def test_a_rod_that_needs_its_own_backup_is_steered_only_with_consent(tmp_path):
    async with Rig(tmp_path, "mypv", keys={"accept_no_fail_safe": False}) as rig:
        await rig.keep(1000, 60)
        assert not rig.device.writes and "backup" in rig.reading.uncontrollable


@in_loop
async def test_a_relay_that_is_off_comes_back_on_after_a_power_cut(tmp_path):
    async with Rig(tmp_path, "shelly-relay") as rig:
        await rig.cycle(0)
        assert rig.power_w == 0
        rig.device.restart()
        assert rig.power_w == 3000


@pytest.mark.parametrize("trouble", ["no timer", "auto-off"])
@in_loop
async def test_a_relay_that_would_stay_off_is_left_on(tmp_path, trouble):
    async with Rig(tmp_path, "shelly-relay", faults={"dead_timer": trouble == "no timer"}) as rig:
        rig.device.config["auto_off"] = trouble == "auto-off"
        assert set(await rig.keep(0, 2000)) == {3000} and "timer" in rig.reading.uncontrollable
        assert rig.load.stops <= 1


@in_loop
async def test_a_restless_controller_cannot_wear_the_relay(tmp_path):
    async with Rig(tmp_path, "shelly-relay", keys={"switches_per_day": 10}) as rig:
        for step in range(200):
            await rig.cycle(3000 * (step % 2), after_s=10)
            assert rig.load.stops <= 1 + step / 12
        assert (rig.load.stops, rig.power_w) == (10, 3000) and "used up" in rig.reading.uncontrollable


@in_loop
async def test_a_relay_without_a_meter_gives_no_power_and_is_never_taken_for_satisfied(tmp_path):
    async with Rig(tmp_path, "shelly-relay", quirks=("no-meter",)) as rig:
        await rig.keep(3000, 200)
        assert (rig.reading.power_w, rig.reading.satisfied) == (None, False)


@pytest.mark.parametrize("given", ["open sesame", "other"])
@in_loop
async def test_a_relays_password_is_used_and_never_shown_or_saved(tmp_path, given):
    (tmp_path / "pw").write_text(f"\ufeff{given}\r\n")
    keys = {"password_file": str(tmp_path / "pw")}
    async with Rig(tmp_path / "state", "shelly-relay", keys=keys, password="open sesame") as rig:
        await rig.keep(0, 40)
        assert (rig.power_w == 0, "wants a password" in rig.problems) == (given != "other", given == "other")
        assert not any(given in path.read_text() for path in tmp_path.glob("state/*"))
