"""Eastron SDM meters: floats in input registers, read in pairs."""

from collections.abc import Mapping
from typing import ClassVar

from sim_devices.device import Device
from sim_devices.house import State
from sim_devices.registers import HOLDING, ILLEGAL_ADDRESS, Registers, require


class Sdm630(Device):
    """The three-phase meter."""

    kind = "eastron-sdm630"
    takes = ("reversed", "backup_meter")
    functions = (3, 4, 16)
    max_read = 80
    phases: ClassVar[int] = 3
    baud_code: ClassVar[int] = 2
    # What a read of one register gives in place of data. No source has the real values.
    type_code: ClassVar[int | None] = 0x0070

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        if count == 1 and self.type_code is not None:
            return [self.type_code]
        is_meter_code = (function, address, count) == (HOLDING, 0xFC02, 1)
        require(is_meter_code or address % 2 == count % 2 == 0, ILLEGAL_ADDRESS)
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = Registers()
        if function == HOLDING:
            registers.put(0x12, "f32", 0, unit)
            registers.put(0x1C, "f32", self.baud_code)
            registers.put(0xFC00, "u32", 21_000_000 + unit)
            registers.put(0xFC02, "u16", self.type_code or 0x0020, 0)
            return registers
        registers.fill(0x00, 0x4F)
        phase_w = seen.grid_w / self.phases
        for at, value in ((0x00, self.volts(seen)), (0x06, abs(phase_w) / 230), (0x0C, phase_w)):
            registers.put(at, "f32", *[value] * self.phases)
        if self.phases == 3:
            registers.put(0x34, "f32", seen.grid_w)
        registers.put(0x46, "f32", self.hertz(seen), seen.import_wh / 1000, seen.export_wh / 1000)
        registers.put(0x156, "f32", (seen.import_wh + seen.export_wh) / 1000)
        return registers


class Sdm230(Sdm630):
    """The single-phase meter."""

    kind = "eastron-sdm230"
    phases = 1
    baud_code = 0
    type_code: ClassVar[int | None] = 0x0030


class Sdm120(Sdm230):
    """The narrow single-phase meter, which takes only short reads."""

    kind = "eastron-sdm120"
    max_read = 14  # the most that is known to work
    type_code = None
