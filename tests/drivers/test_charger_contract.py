"""The promises that hold for every charger. The simulated car's own power is the judge."""

import copy
from itertools import pairwise

import pytest

from sim_devices.specs import CarSpec, Stay
from tests.drivers.appliance_rig import AMP_W, CHARGERS, FULL_W, RELEASE, WATCH, Rig, until
from tests.drivers.rig import in_loop

# As docs/chargers.md states them.
LAPSES_S = {"ocpp": 420, "keba": 60, "alfen": 60, "heidelberg": 60}
every_charger = pytest.mark.parametrize("kind", CHARGERS)


@every_charger
@in_loop
async def test_watching_reads_the_car_and_writes_nothing(tmp_path, kind):
    car = CarSpec(3.68, 1, (Stay(70, 300, 50),))
    owners = {258: 4, 261: 160, 262: 160} if kind == "heidelberg" else None
    async with Rig(tmp_path, kind, car, settings=owners) as rig:
        assert not (await rig.cycle(RELEASE)).plugged
        await rig.keep(RELEASE, 200)
        reading = rig.reading
        assert reading.plugged and reading.power_w == pytest.approx(3680, rel=0.01)
        assert reading.session_wh == pytest.approx(rig.load.taken_wh, abs=1.5)
        await rig.keep(RELEASE, 200)
        assert (rig.reading.plugged, rig.reading.power_w, rig.reading.session_wh) == (False, 0, None)
        assert not (rig.device.write_requests or list(tmp_path.iterdir()) or rig.problems)


@every_charger
@in_loop
async def test_it_gives_what_is_asked_and_never_between_zero_and_six_amps(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        for asked_w, given_w in (
            (6900, 6900),
            (500, 6 * AMP_W),
            (0, 0),
            (99_000, FULL_W),
            (0, 0),
            (None, FULL_W),
        ):
            await rig.keep(asked_w, 80)
            assert rig.power_w == given_w
        assert (rig.reading.least_w, rig.reading.most_w) == (6 * AMP_W, FULL_W)
        assert not rig.problems and not {1215, 5050, 5052} & rig.device.writes.keys()


@every_charger
@in_loop
async def test_a_car_on_one_phase_gets_its_power_on_that_phase(tmp_path, kind):
    async with Rig(tmp_path, kind, CarSpec(phases=1)) as rig:
        await rig.keep(None, 60)
        await rig.keep(2300, 40)
        assert (rig.power_w, rig.reading.least_w, rig.reading.most_w) == (2300, 1380, 3680)


@every_charger
@in_loop
async def test_a_pause_holds_while_the_board_lives_and_ends_when_it_dies(tmp_path, kind):
    options = {"safe_amps": 10} if kind == "alfen" else {}
    async with Rig(tmp_path, kind, keys={"fallback_amps": 10}, **options) as rig:
        await rig.cycle(0)
        assert set(await rig.keep(0, 1000)) == {0}
        await rig.appliance.close()
        assert rig.after(LAPSES_S[kind]) == rig.after(20_000) == 10 * AMP_W


@every_charger
@in_loop
async def test_release_after_a_crash_gives_the_owners_settings_back(tmp_path, kind):
    owners = {
        "keba": {5004: 12_000, 5016: 8000, 5018: 0},
        "heidelberg": {257: 0, 258: 4, 261: 120, 262: 80},
    }.get(kind)
    options = {"safe_amps": 12} if kind == "alfen" else {}
    async with Rig(tmp_path, kind, settings=owners, **options) as rig:

        def settings():
            return copy.deepcopy(
                (rig.device.configuration, rig.device.profiles)
                if kind == "ocpp"
                else owners and dict(rig.device.settings)
            )

        before, own_w = settings(), rig.power_w
        await rig.keep(0, 40)
        await rig.crash()
        await rig.keep(0, 40)
        await rig.crash()
        assert rig.appliance.holding and rig.power_w == 0
        assert await rig.appliance.hand_back() is None
        assert (settings(), rig.power_w, rig.after(3600)) == (before, own_w, own_w) and own_w
        assert not rig.appliance.holding


@every_charger
@in_loop
async def test_a_release_that_fails_keeps_the_saved_settings(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        await rig.cycle(0)
        rig.device.set_faults(offline=True)
        await until(lambda: not getattr(rig.device, "connected", False))
        assert await rig.cycle(RELEASE) is None and rig.device.url in rig.problems
        assert rig.device.url in await rig.appliance.hand_back() and rig.appliance.holding


@every_charger
@in_loop
async def test_nothing_is_written_unless_the_owners_settings_can_be_saved(tmp_path, kind):
    (tmp_path / "charger-settings.new").mkdir()
    async with Rig(tmp_path, kind) as rig:
        await rig.keep(0, 60)
        assert not rig.device.write_requests and "cannot be saved" in rig.reading.uncontrollable


@every_charger
@in_loop
async def test_a_restless_controller_cannot_wear_the_contactors_or_the_flash(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        stops_s = []
        for step in range(240):
            stops = rig.load.stops
            await rig.cycle((0, 5000, 0, 9000)[step % 4], after_s=15)
            stops_s += [rig.now_s] * (rig.load.stops - stops)
        assert 5 < len(stops_s) <= 27 and min(b - a for a, b in pairwise(stops_s)) >= 120
        if kind in ("ocpp", "keba"):
            assert (rig.device.writes[5004] or rig.device.write_requests) <= 20 + 720 / 24 + 3


@pytest.mark.parametrize("kind", ["ocpp", "keba"])
@in_loop
async def test_with_the_days_writes_used_up_the_car_charges(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        (tmp_path / "charger-writes.json").write_text('{"version": 1, "day": 20000, "writes": 717}')
        await rig.crash()
        for watts in 5000, 0, 0, 0, 0, 0, 0:
            await rig.cycle(watts)
        assert rig.power_w == FULL_W and "used up" in rig.reading.uncontrollable
        await rig.cycle(WATCH, after_s=86_400 - 200)
        rig.load.wanted_wh = 1e5
        await rig.keep(0, 120)
        assert rig.reading.uncontrollable is None and rig.load.allowed_w == 0


@every_charger
@in_loop
async def test_a_full_car_is_told_from_one_that_is_paused(tmp_path, kind):
    async with Rig(tmp_path, kind, CarSpec(stays=(Stay(kwh=1),))) as rig:
        await rig.keep(0, 600)
        assert not rig.reading.full
        await rig.keep(FULL_W, 520)
        assert rig.reading.full and rig.load.wanted_wh < 1


@pytest.mark.parametrize(("kind", "options"), [("keba", {"quirks": ("p30",)}), ("alfen", {"safe_amps": 0})])
@in_loop
async def test_one_that_might_stay_paused_is_steered_only_with_consent(tmp_path, kind, options):
    async with Rig(tmp_path, kind, **options) as rig:
        await rig.keep(6900, 60)
        assert not rig.device.writes and "accept_no_fail_safe" in rig.reading.uncontrollable
        rig.keys["accept_no_fail_safe"] = True
        await rig.crash()
        for watts in 6900, 0, 6900, 0:
            assert (await rig.keep(watts, 100))[-1] == watts
        await rig.cycle(RELEASE)
        assert rig.power_w == (FULL_W if kind == "keba" else 0)


@in_loop
async def test_a_heidelberg_from_the_factory_still_charges_after_release(tmp_path):
    async with Rig(tmp_path, "heidelberg", CarSpec(stays=(Stay(5000),))) as rig:
        await rig.cycle(0)
        assert await rig.appliance.hand_back() is None
        assert rig.after(6000) == FULL_W


@pytest.mark.parametrize("options", [{"old_firmware": True}, {"quirks": ("no-meter",)}])
@in_loop
async def test_a_kebas_counter_is_right_or_missing(tmp_path, options):
    async with Rig(tmp_path, "keba", **options) as rig:
        reading = await rig.cycle(WATCH)
        if "quirks" in options:
            assert (reading.power_w, reading.energy_wh) == (None, None)
        else:
            assert reading.energy_wh == pytest.approx(rig.device.counter_wh, abs=1)


@in_loop
async def test_a_heidelberg_that_its_owner_has_locked_stays_locked(tmp_path):
    async with Rig(tmp_path, "heidelberg", settings={259: 0}) as rig:
        await rig.keep(6900, 100)
        assert not rig.device.writes and "locked" in rig.problems


@pytest.mark.parametrize("kind", ["ocpp", "keba"])
@in_loop
async def test_fine_tuning_leaves_writes_for_a_stop(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        for step in range(30):
            await rig.cycle(6000 + 700 * (step % 2))
        await rig.cycle(0)
        assert rig.power_w == 0


@every_charger
@in_loop
async def test_after_a_restart_the_stays_energy_is_unknown_and_not_zero(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        await rig.keep(6900, 60)
        await rig.crash()
        assert (await rig.cycle(6900)).session_wh is None
        assert (await rig.cycle(6900)).session_wh == pytest.approx(6900 * 20 / 3600, abs=1)


@pytest.mark.parametrize("status", ["Unavailable", "Faulted", "Available"])
@in_loop
async def test_a_charger_that_restarts_does_not_end_the_stay_unless_it_stays_blind(tmp_path, status):
    async with Rig(tmp_path, "ocpp") as rig:
        await rig.keep(6900, 120)
        rig.device.shown_status = status
        rig.device.restart()
        rig.after(1)
        await until(lambda: rig.device.booted and rig.device.connected)
        readings = [await rig.cycle(6900) for _ in range(3)]
        assert readings[-1].plugged and readings[-1].session_wh > 0
        await rig.keep(6900, 300)
        assert not rig.reading.plugged
        rig.device.shown_status = None
        assert (await rig.keep(8280, 120))[-1] == 8280


@in_loop
async def test_a_heidelberg_that_gives_nothing_while_it_is_only_watched_says_so(tmp_path):
    async with Rig(tmp_path, "heidelberg") as rig:
        await rig.cycle(RELEASE)
        assert rig.power_w == 0 and "gives no current" in rig.problems
        await rig.keep(0, 60)
        assert not rig.problems
        await rig.keep(RELEASE, 60)
        assert rig.power_w == FULL_W and not rig.problems
