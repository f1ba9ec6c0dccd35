"""Ten things that owners of chargers report."""

import pytest

from sim_devices.specs import CarSpec, Stay
from tests.drivers.appliance_rig import AMP_W, CHARGERS, FULL_W, WATCH, Rig, until
from tests.drivers.rig import in_loop


@pytest.mark.parametrize(
    ("kind", "wakes_by"), [*((kind, "offer") for kind in CHARGERS), ("heidelberg", "pilot")]
)
@in_loop
async def test_a_car_that_fell_asleep_while_it_waited_is_woken(tmp_path, kind, wakes_by):
    async with Rig(tmp_path, kind, CarSpec(sleeps_after_s=200, wakes_by=wakes_by)) as rig:
        await rig.keep(0, 300)
        powers = await rig.keep(6900, 160)
        assert powers[:3] == [0, 0, 0] and powers[-1] == 6900
        assert not (rig.reading.full or rig.problems)


@in_loop
async def test_a_car_that_cannot_be_woken_is_tried_six_times_and_no_more(tmp_path):
    async with Rig(tmp_path, "ocpp", CarSpec(sleeps_after_s=200, wakes_by="pilot")) as rig:
        await rig.keep(0, 300)
        before = rig.device.write_requests
        await rig.keep(FULL_W, 1200)
        assert rig.reading.full and rig.device.write_requests - before == 1 + 2 * 6


@pytest.mark.parametrize("keys", [{"min_amps": 10}, {}], ids=["set", "learnt"])
@in_loop
async def test_an_old_zoe_that_gives_up_on_a_low_current_gets_more(tmp_path, keys):
    async with Rig(tmp_path, "alfen", CarSpec(min_amps=10), keys=keys) as rig:
        await rig.keep(0, 80)
        powers = await rig.keep(7 * AMP_W, 300, step_s=10)
        assert (500 in powers) != bool(keys)
        assert powers[-1] == rig.reading.least_w >= 10 * AMP_W and not rig.reading.full


@pytest.mark.parametrize("kind", CHARGERS)
@in_loop
async def test_a_car_that_stops_to_start_its_cooling_is_not_taken_for_full(tmp_path, kind):
    async with Rig(tmp_path, kind, CarSpec(cools_after_s=90, cools_for_s=60)) as rig:
        readings = [await rig.cycle(FULL_W) for _ in range(12)]
        assert 0 in [reading.power_w for reading in readings[3:]]
        assert not any(reading.full for reading in readings) and rig.power_w == FULL_W and not rig.load.stops


@pytest.mark.parametrize("kind", ["keba", "alfen", "heidelberg"])
@pytest.mark.parametrize("noticed", [True, False])
@in_loop
async def test_after_a_gap_in_the_network_the_limit_is_written_again(tmp_path, kind, noticed):
    async with Rig(tmp_path, kind) as rig:
        await rig.keep(6900, 40)
        if noticed:
            rig.device.set_faults(offline=True)
            await rig.keep(6900, 100)
            rig.device.set_faults(offline=False)
        assert rig.after(100) == FULL_W
        await rig.cycle(6900)
        assert rig.power_w == 6900


@in_loop
async def test_a_box_that_refuses_connections_for_a_while_and_reads_back_six_amps_for_zero(tmp_path):
    async with Rig(tmp_path, "keba", quirks=("reads-back-six",), faults={"offline": True}) as rig:
        await rig.keep(0, 60)
        assert rig.reading is None and "refused" in rig.problems
        rig.device.set_faults(offline=False)
        assert set((await rig.keep(0, 400))[1:]) == {0}
        assert rig.device.writes[5004] == 1 and not rig.problems


@in_loop
async def test_a_heidelberg_that_went_to_standby_gets_its_limits_when_it_wakes(tmp_path):
    car = CarSpec(stays=(Stay(1000, 300), Stay(3000)))
    async with Rig(tmp_path, "heidelberg", car, keys={"timeout_s": 1.5}) as rig:
        await rig.cycle(WATCH)
        assert await rig.cycle(6900, after_s=700) is None and not rig.problems
        await rig.cycle(6900, after_s=300)
        assert rig.power_w == 6900 and rig.device.settings[262] == 160
        await rig.keep(6900, 1000)
        assert rig.reading and not rig.reading.plugged


@pytest.mark.parametrize("kind", CHARGERS)
@in_loop
async def test_a_limit_that_is_accepted_and_has_no_effect_is_noticed(tmp_path, kind):
    async with Rig(tmp_path, kind, faults={"ignore_commands": True}) as rig:
        await rig.keep(0, 240)
        assert "accepts a limit of 0 A but gives 16 A" in rig.reading.uncontrollable
        assert rig.reading.uncontrollable in rig.problems and not rig.appliance.holding


@in_loop
async def test_a_default_profile_that_acts_only_from_the_next_car_does_not_delay_steering(tmp_path):
    async with Rig(tmp_path, "ocpp", quirks=("late-default",), keys={"fallback_amps": 8}) as rig:
        await rig.cycle(6900)
        assert rig.power_w == 6900
        assert set((await rig.keep(None, 1000))[1:]) == {8 * AMP_W}


@in_loop
async def test_a_pause_never_ends_the_transaction_which_would_leave_it_in_finishing(tmp_path):
    async with Rig(tmp_path, "ocpp") as rig:
        await rig.keep(0, 100)
        assert rig.device.status == "SuspendedEVSE" and "RemoteStopTransaction" not in rig.device.calls
        assert (await rig.keep(6900, 40))[-1] == 6900


@in_loop
async def test_a_charger_that_redials_late_charges_meanwhile_and_is_taken_up_again(tmp_path):
    async with Rig(tmp_path, "ocpp", redial_s=19 * 60) as rig:
        await rig.cycle(0)
        rig.device.set_faults(offline=True)
        await until(lambda: not rig.device.connected)
        rig.device.set_faults(offline=False)
        assert (await rig.keep(0, 18 * 60, step_s=60))[-10:] == [FULL_W] * 10
        assert rig.reading is None and "has not dialled" in rig.problems
        rig.after(120)
        await until(lambda: rig.device.connected)
        await rig.cycle(0)
        assert rig.power_w == 0 and not rig.problems
