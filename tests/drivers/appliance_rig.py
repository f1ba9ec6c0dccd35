"""A simulated charger or heater on a real socket, its driver, and one clock that the test steps."""

import asyncio
import math

from controller.simulation.rig import free_port
from drivers.appliance import Surroundings
from drivers.appliance_config import ChargerConfig, HeaterConfig
from drivers.chargers.charger import Charger
from drivers.heaters.heater import Heater
from sim_devices.bench import ANY_PORT, Bench, BenchSpec
from sim_devices.house import HouseSpec
from sim_devices.kinds import KINDS
from sim_devices.specs import CarSpec, Stay, TankSpec
from tests.drivers.rig import MIDNIGHT_S, sim

CHARGERS = sorted(kind for kind in KINDS if KINDS[kind].feeds == "car")
HEATERS = sorted(kind for kind in KINDS if KINDS[kind].feeds == "tank")
AMP_W = 3 * 230
FULL_W = 16 * AMP_W
CAR = CarSpec(stays=(Stay(kwh=500),))
TANK = TankSpec(capacity_kwh=100)
WATCH, RELEASE = "watch", "release"


async def until(wanted, limit_s=20):
    async with asyncio.timeout(limit_s):
        while not wanted():
            await asyncio.sleep(0.005)


class Rig:
    """`keys` go into the device's table, and other keywords are the simulator's options."""

    def __init__(self, state_dir, kind, car=CAR, tank=TANK, keys=None, settings=None, faults=None, **options):
        self.now_s = MIDNIGHT_S
        self.state_dir, self.kind = state_dir, kind
        self.is_charger = kind in CHARGERS
        url = f"ws://127.0.0.1:{free_port()}/garage" if kind == "ocpp" else ANY_PORT
        house = HouseSpec(car=car) if self.is_charger else HouseSpec(tank=tank)
        spec = BenchSpec(house, (sim(kind, url, None, settings, faults, **options),))
        self.bench = Bench(spec, lambda: self.now_s)
        self.device = self.bench.devices[0]
        self.keys = {"accept_no_fail_safe": kind in ("ocpp", "mypv"), "timeout_s": 10} | (keys or {})

    async def __aenter__(self):
        await self.bench.__aenter__()
        self.start()
        return self

    def start(self):
        table, appliance = (ChargerConfig, Charger) if self.is_charger else (HeaterConfig, Heater)
        config = table(url=self.device.url, driver=self.kind, **self.keys)
        self.appliance = appliance(config, Surroundings(self.state_dir, lambda: self.now_s, stepped=True))

    async def __aexit__(self, *_):
        await self.appliance.close()
        await self.bench.__aexit__()
        assert not list(getattr(self.device, "violations", ()))

    async def crash(self):
        """Lose everything but the state folder."""
        await self.appliance.close()
        self.start()

    async def cycle(self, watts, after_s=20, urgent=False):
        self.now_s += after_s
        self.bench.state()
        self.reading = await self.appliance.read()
        if watts == RELEASE:
            await self.appliance.release()
        elif watts != WATCH:
            await self.appliance.command(watts, urgent)
        return self.reading

    async def keep(self, watts, for_s, step_s=20):
        """Returns the power just before each cycle."""
        seen = []
        for _ in range(math.ceil(for_s / step_s)):
            self.now_s += step_s
            seen.append(self.power_w)
            await self.cycle(watts, after_s=0)
        return seen

    def after(self, seconds):
        self.now_s += seconds
        return self.power_w

    @property
    def load(self):
        return self.bench.house.car if self.is_charger else self.bench.house.tank

    @property
    def power_w(self):
        return round(self.load.power_w)

    @property
    def problems(self):
        return " ".join(self.appliance.problems)
