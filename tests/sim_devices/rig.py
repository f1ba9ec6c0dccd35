"""A bench on a hand-moved clock, and reads and writes that go through its Modbus layer."""

import asyncio
import struct

from sim_devices import modbus
from sim_devices.bench import Bench, BenchSpec, DeviceSpec
from sim_devices.house import BatterySpec, HouseSpec
from sim_devices.options import Options
from sim_devices.registers import Refusal

# Left alone, the battery gives 600 W and the grid nothing.
HOUSE = HouseSpec(load_kw=(1.5,), pv_kw=(0.9,), battery=BatterySpec(initial_kwh=6.0))


def words(layout, *values, low_first=False):
    packed = struct.pack(">" + layout, *values)
    result = list(struct.unpack(f">{len(packed) // 2}H", packed))
    return result[::-1] if low_first else result


class Rig:
    def __init__(self, *devices, house=HOUSE, **options):
        self.now = 1_800_000_000.0
        specs = (DeviceSpec(d, options=Options(**options)) if isinstance(d, str) else d for d in devices)
        self.bench = Bench(BenchSpec(house, tuple(specs)), lambda: self.now)
        self.device = self.bench.devices[0]

    def ask(self, pdu, unit=None):
        reply = modbus.answer(self.device, unit or self.device.unit, pdu)
        if reply[0] & 0x80:
            raise Refusal(reply[1])
        return reply

    def read(self, address, layout="H", *, function=3, unit=None, low_first=False):
        data = self.ask(struct.pack(">BHH", function, address, struct.calcsize(">" + layout) // 2), unit)[2:]
        if low_first:
            data = b"".join(data[at : at + 2] for at in range(len(data) - 2, -1, -2))
        values = struct.unpack(">" + layout, data)
        return values[0] if len(values) == 1 else values

    def write(self, writes, unit=None):
        for address, value in writes.items():
            values = value if isinstance(value, list) else [value % 0x10000]
            self.ask(
                struct.pack(f">BHHB{len(values)}H", 16, address, len(values), 2 * len(values), *values), unit
            )

    def battery_w(self, after_s=0):
        self.now += after_s
        return self.bench.state().battery_w

    def serve(self, client):
        """Run a blocking client against the listening bench."""

        async def run():
            async with self.bench:
                self._loop = asyncio.get_running_loop()
                return await asyncio.to_thread(client)

        return asyncio.run(run())

    def faults(self, **changes):
        """For a client that runs under `serve`."""

        async def switch():
            self.device.set_faults(**changes)

        asyncio.run_coroutine_threadsafe(switch(), self._loop).result()

    @property
    def port(self):
        return int(self.device.url.rpartition(":")[2])
