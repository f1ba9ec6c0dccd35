"""Carlo Gavazzi meters: 32-bit integers with the low word first."""

from collections.abc import Mapping
from typing import ClassVar

from sim_devices.device import Device
from sim_devices.house import State
from sim_devices.registers import Registers


class _Gavazzi(Device):
    """What the models share."""

    takes = ("reversed", "backup_meter")
    low_word_first = True
    functions = (3, 4, 6)
    code: ClassVar[int]
    # The setting, and its value, without which export reads as import.
    two_way: ClassVar[tuple[int, int]]
    hertz_at: ClassVar[int] = 0x33
    import_at: ClassVar[int] = 0x34
    export_at: ClassVar[int] = 0x4E

    def factory_settings(self, settings: Registers) -> None:
        settings.update([self.two_way])

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        words = super().read(unit, function, address, count)
        return [self.code] if (address, count) == (0x0B, 1) and words != [0xFFFF] else words

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        watts = seen.grid_w if self.two_way in self.settings.items() else abs(seen.grid_w)
        registers = self.settings.clone()
        registers.fill(0x00, self.export_at + 3)
        registers.put(0x00, "i32", *[10 * self.volts(seen)] * 3, *[10 * 3**0.5 * self.volts(seen)] * 3)
        registers.put(0x0C, "i32", *[1000 * watts / 3 / 230] * 3, *[10 * watts / 3] * 3)
        registers.put(0x28, "i32", 10 * watts)
        registers.put(self.hertz_at, "u16", 10 * self.hertz(seen))
        registers.put(self.import_at, "i32", seen.import_wh / 100)
        registers.put(self.export_at, "i32", seen.export_wh / 100)
        return registers


class Em24(_Gavazzi):
    """The EM24 on RS-485."""

    kind = "gavazzi-em24"
    max_read = 11
    code, two_way = 71, (0x1101, 7)
    hertz_at, import_at, export_at = 0x37, 0x3E, 0x5C


class Em24Ethernet(_Gavazzi):
    """The EM24 on Ethernet, whose counters lie where those of the EM340 do."""

    kind = "gavazzi-em24-ethernet"
    code, two_way = 1648, (0xA000, 7)


class Em340(_Gavazzi):
    """The EM340 on RS-485."""

    kind = "gavazzi-em340"
    max_read = 20
    code, two_way = 341, (0x1103, 1)
