import asyncio
import contextlib

import pytest

from controller.config.home import Config, HomeFile
from controller.core.control.overrides import Overrides, Request
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.control.snapshot import Monitor, Now
from controller.daemon.plant import Plant
from drivers.config import DeviceConfig
from sim_devices.bench import Bench, BenchSpec, DeviceSpec
from tests.drivers.rig import Rig, in_loop
from tests.support import coopgrid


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
                    await plant.apply(None if reading.uncontrollable else -2.0)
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


async def use_up_the_pacing(plant):
    for battery_kw in (3.0, -3.0) * 10:
        assert await plant.apply(battery_kw) == battery_kw


@in_loop
async def test_the_fuse_does_not_wait_for_pacing(tmp_path):
    async with goodwe_plant(tmp_path, fuse_kw=4.0) as (rig, plant):
        await use_up_the_pacing(plant)
        rig.bench.house.set_extra_load(1900)  # 100 W over the fuse is not worth a write
        await plant.read()
        assert await plant.apply(-2.9) == -3
        for load_w, battery_kw in ((2000, -2.8), (6000, 1.2)):
            rig.bench.house.set_extra_load(load_w)
            await plant.read()
            await plant.apply(battery_kw)
            assert rig.bench.state().grid_w == 4000


@pytest.mark.parametrize("released", [False, True])
@in_loop
async def test_an_override_does_not_wait_for_pacing(tmp_path, released):
    async with goodwe_plant(tmp_path) as (rig, plant):
        await use_up_the_pacing(plant)
        if released:
            await plant.apply(None)
        overrides = Overrides().after(Request("discharge", power_kw=0.4), rig.now_s)
        senses = Monitor(ControlSettings(BatterySettings(20, 5, 5), control=True))
        await plant.apply(0.4, senses.take(await plant.read(), overrides, Now(rig.now_s, 0)))
        assert rig.battery_w == 400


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
        cycle = asyncio.create_task(plant.apply(3.0))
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
