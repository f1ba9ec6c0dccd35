import asyncio

from controller.daemon.plant import Plant
from controller.inputs.config import Config, HomeFile
from drivers.config import DeviceConfig
from sim_devices.bench import Bench, BenchSpec, DeviceSpec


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
