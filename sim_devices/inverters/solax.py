"""A SolaX X3 Hybrid G4. One address means three things: when read, written singly, and written in a block."""

import math
from collections.abc import Mapping, Sequence

from sim_devices.device import ALL_SETTINGS, Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import DEVICE_FAILURE, HOLDING, ILLEGAL_ADDRESS, Registers, require

_BLOCK = 0xA0
_LENGTHS = {0: 1, 4: 5, 5: 3, 6: 3, 7: 3}
_OVERRUN_S = 10.0


class SolaX(Device):
    """With `old_firmware` it lacks the block at 0xA0. The one at 0x7C is not simulated."""

    kind = "solax"
    takes = ("reversed", "old_firmware", "login_needed")
    has_battery = True
    low_word_first = True
    functions = (3, 4, 16)
    volatile = range(_BLOCK, _BLOCK + 5)

    def factory_settings(self, settings: Registers) -> None:
        settings.fill(_BLOCK, _BLOCK + 4)

    def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        require(address == _BLOCK and not self.options.old_firmware, ILLEGAL_ADDRESS)
        require(not self.options.login_needed, DEVICE_FAILURE)
        require(_LENGTHS.get(words[0]) == len(words))
        super().write(unit, address, words)

    def act(self, written: range) -> None:
        settings = self.settings
        mode = 0 if written == ALL_SETTINGS else settings[_BLOCK]
        watts = settings.number(_BLOCK + 1, "i32")
        # A commanded discharge takes no notice of the owner's minimum.
        self.limit(Limits(floor_wh=0.0 if mode == 4 and watts > 0 else None))
        modes = {4: Command(watts, watts, battery_first=True), 5: Command.fixed(0), 7: Command(high_w=0)}
        for_s = settings[_BLOCK + _LENGTHS[mode] - 2] + _OVERRUN_S if mode else math.inf
        self.drive(modes.get(mode), for_s)
        if not mode:
            settings.fill(_BLOCK, _BLOCK + 4)

    def expire(self) -> None:
        self.act(ALL_SETTINGS)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        house, registers = self.house, Registers(low_word_first=True)
        registers.fill(0, 0x121)
        if function == HOLDING:
            registers.text(0, 7, f"H34A{self.serial}")
            registers.put(0x80, "u16", 1, 0, 0, 38 if self.options.old_firmware else 54)
            registers.put(0x93, "u16", round(house.battery.floor_percent) << 8)
            registers.put(0xA0, "u16", 15)
            registers.put(0xB6, "u16", min(house.feed_in_w, 60_000) / 10)
            registers.put(0xBA, "u16", self.rated_w)
            return registers
        registers.put(
            0x09, "u16", 20 if self.settings[_BLOCK] else 2, seen.pv_w // 2, seen.pv_w - seen.pv_w // 2
        )
        registers.put(0x16, "i16", -seen.battery_w, bool(house.capacity_wh))
        registers.put(0x1A, "u16", seen.power_cut, 2, self.percent(seen))
        registers.put(0x1D, "u32", seen.discharged_wh / 100)
        registers.put(0x21, "u32", seen.charged_wh / 100)
        registers.put(0x26, "u32", house.capacity_wh)
        registers.put(0x46, "i32", -seen.grid_w)
        registers.put(0x48, "u32", seen.export_wh / 10, seen.import_wh / 10)
        registers.put(0x54, "u16", not self.options.login_needed)
        registers.put(0x100, "u16", self.settings[_BLOCK])
        return registers
