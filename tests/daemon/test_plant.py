import asyncio
import contextlib

from controller.config.home import Config, HomeFile
from controller.core.control.decide import Command
from controller.core.control.limits import Range
from controller.daemon.plant import Plant
from drivers.config import DeviceConfig
from sim_devices.bench import Bench, BenchSpec, DeviceSpec
from tests.drivers.rig import Rig, in_loop
from tests.support import coopgrid


def setpoint(battery_kw, urgent=False):
    return Command(Range(battery_kw, battery_kw), urgent=urgent)


def test_an_inverter_that_takes_no_command_is_not_counted_on_until_it_is_tried_again(tmp_path):
    now = [1_800_000_000.0]

    async def scenario():
        async with Bench(BenchSpec(devices=(DeviceSpec("sunspec-battery"),)), lambda: now[0]) as bench:
            devices = (DeviceConfig(bench.devices[0].url),)
            plant = Plant(Config(tmp_path / "home.toml", HomeFile(devices=devices)), lambda: now[0])

            async def cycles(count):
                for _ in range(count):
                    now[0] += 3
                    reading = await plant.read()
                    await plant.apply(
                        Command(None, reading.uncontrollable) if reading.uncontrollable else setpoint(-2.0)
                    )
                return reading

            # The owner's settings cannot be saved, so the driver declines.
            (tmp_path / "state").write_text("a file where the folder should be")
            assert "cannot be saved" in (await cycles(10)).uncontrollable
            assert "cannot be saved" in plant.problem and not bench.state().commanded
            (tmp_path / "state").unlink()
            (tmp_path / "state").mkdir()
            now[0] += 300
            assert (await cycles(2)).battery_kw == -2 and plant.problem is None
            assert (await plant.hand_back()).applied and not bench.state().commanded

    asyncio.run(scenario())


@contextlib.asynccontextmanager
async def goodwe_plant(tmp_path, **settings):
    async with Rig(tmp_path / "state", "goodwe", accept_no_revert_timer=True) as rig:
        home = HomeFile(devices=tuple(rig.configs), **settings)
        plant = Plant(Config(tmp_path / "home.toml", home), lambda: rig.now_s)
        await plant.read()
        yield rig, plant
        await plant.hand_back()


@in_loop
async def test_with_no_change_left_only_urgent_ones_and_the_own_mode_get_through(tmp_path):
    async with goodwe_plant(tmp_path) as (rig, plant):
        for battery_kw in (3.0001, -3.0) * 10:
            assert (await plant.read()).modes.changes_left >= 1
            assert await plant.apply(setpoint(battery_kw)) == (battery_kw, battery_kw)
        assert (await plant.read()).modes.changes_left == 0
        assert await plant.apply(setpoint(1.0)) == (-3, -3) and rig.battery_w == -3000
        for battery_kw in (0.4, -2.8) * 10:
            await plant.apply(setpoint(battery_kw, urgent=True))
            assert rig.battery_w == 1000 * battery_kw
        # With the overdraft spent too, evening out the meter is the safest that is left.
        assert await plant.apply(setpoint(-2.0, urgent=True)) is None and not rig.commanded
        assert await plant.apply(setpoint(1.0)) is None and plant.problem is None


@in_loop
async def test_only_a_command_with_a_reason_releases(tmp_path):
    async with goodwe_plant(tmp_path) as (rig, plant):
        await plant.apply(setpoint(1.0))
        assert await plant.apply(Command(None)) is None and plant.holding and not rig.commanded
        assert await plant.apply(Command(None, "you paused control")) is None and not plant.holding


@in_loop
async def test_a_stop_in_mid_write_does_not_leave_that_write_in_force(tmp_path):
    async with goodwe_plant(tmp_path) as (rig, plant):
        write, sent, landed = rig.device.write, asyncio.Event(), asyncio.Event()

        def slow_write(*args):
            rig.device.write = write
            rig.device.set_faults(late_s=0)
            asyncio.get_running_loop().call_later(0.2, lambda: (write(*args), landed.set()))
            sent.set()

        rig.device.write = slow_write
        rig.device.set_faults(late_s=0.25)
        cycle = asyncio.create_task(plant.apply(setpoint(3.0)))
        await sent.wait()
        cycle.cancel()
        assert (await plant.hand_back()).applied
        await landed.wait()
        assert not rig.commanded


@in_loop
async def test_a_mistake_in_the_configuration_does_not_stop_a_release(tmp_path):
    async with Rig(tmp_path / "state", "goodwe", accept_no_revert_timer=True) as rig:
        await rig.cycle(1000)
        (tmp_path / "home.toml").write_text("control = tru")

        async def release(*args):
            return await asyncio.to_thread(coopgrid, "release", "-c", tmp_path / "home.toml", *args)

        refused = await release()
        assert refused.returncode == 2 and "--state-dir" in refused.stderr and rig.commanded
        assert (await release("--state-dir", tmp_path)).returncode == 2
        assert (await release("--state-dir", tmp_path / "state")).returncode == 0 and not rig.commanded
