"""A simulated house with real Modbus servers, a Site in front of it, and one clock that the test steps."""

import asyncio
import contextlib
import functools
import time

import msgspec

from drivers import device
from drivers.config import DeviceConfig
from drivers.mapfile import load_map
from drivers.ranges import Span
from drivers.site import Site
from sim_devices.bench import ANY_PORT, Bench, BenchSpec, DeviceSpec
from sim_devices.house import BatterySpec, HouseSpec
from sim_devices.options import Faults, Options

MIDNIGHT_S = 20_000 * 86_400.0
# Left to itself, the battery charges at 800 W.
HOUSE = HouseSpec(load_kw=(0.7,), pv_kw=(1.5,), battery=BatterySpec(capacity_kwh=20))
NO_BATTERY = HouseSpec(load_kw=(0.7,), pv_kw=(1.5,))
OWN_W = -800
# Left to itself, the battery discharges at 700 W.
NIGHT = HouseSpec(load_kw=(0.7,), battery=BatterySpec(capacity_kwh=20))


def point(battery_w):
    return Span(battery_w, battery_w)


def in_loop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def sim(kind, url=ANY_PORT, unit=None, settings=None, faults=None, **options):
    presets = {str(address): word for address, word in (settings or {}).items()}
    return DeviceSpec(kind, url, unit, Options(**options), Faults(**faults or {}), presets)


def driver_for(kind):
    return "sunspec" if kind.startswith("sunspec") else kind


@contextlib.contextmanager
def without_pauses():
    """The simulators need no pauses between requests, and a loaded test machine needs long time-outs."""

    def hurried(*args):
        return msgspec.structs.replace(load_map(*args), gap_s=0.0, settle_s=0.0, timeout_s=6.0)

    device.load_map = hurried
    try:
        yield
    finally:
        device.load_map = load_map


class Rig:
    """`configs` has extra keys for each device's table, in order; keywords go to the first."""

    def __init__(
        self,
        state_dir,
        *devices,
        house=HOUSE,
        configs=(),
        pauses=False,
        any_charge=False,
        curtail=False,
        **config,
    ):
        self._any_charge, self._curtail = any_charge, curtail
        self.now_s = MIDNIGHT_S
        self.state_dir = state_dir
        specs = tuple(sim(each) if isinstance(each, str) else each for each in devices)
        self.bench = Bench(BenchSpec(house, specs), lambda: self.now_s)
        self.device = self.bench.devices[0]
        self._extras = [*(configs or [config]), *[{}] * len(specs)]
        self._pauses = contextlib.nullcontext() if pauses else without_pauses()

    async def __aenter__(self):
        await self.bench.__aenter__()
        self._pauses.__enter__()
        self.configs = [
            DeviceConfig(each.url, driver_for(each.kind), each.modbus_unit, **extra)
            for each, extra in zip(self.bench.devices, self._extras, strict=False)
        ]
        self.site = self._new_site(self.configs)
        return self

    def _new_site(self, configs):
        return Site(
            configs,
            self.state_dir,
            clock=lambda: self.now_s,
            switch_on_grid_charging=self._any_charge,
            curtail=self._curtail,
        )

    async def __aexit__(self, *_):
        await self.site.close()
        self._pauses.__exit__(None, None, None)
        await self.bench.__aexit__()

    async def crash(self, configs=None):
        """Lose everything but the state folder."""
        await self.site.close()
        self.site = self._new_site(self.configs if configs is None else configs)

    async def cycle(self, span, after_s=5, valid_for_s=60, urgent=False):
        """`span` is a range, a setpoint in watts, or None for the inverter's own mode."""
        self.now_s += after_s
        await self.site.read()
        return await self.site.command(
            point(span) if isinstance(span, int | float) else span, urgent, valid_for_s
        )

    async def read_until(self, wanted, limit_s=30):
        deadline_s = time.monotonic() + limit_s
        while not wanted(reading := await self.site.read()):
            assert time.monotonic() < deadline_s, reading
            self.now_s += 20
            await asyncio.sleep(0.02)
        return reading

    @property
    def battery_w(self):
        return self.bench.state().battery_w

    @property
    def commanded(self):
        return self.bench.state().commanded
