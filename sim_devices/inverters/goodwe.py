"""A GoodWe ET hybrid. It has no revert timer: one write lasts."""

from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import Command, State
from sim_devices.registers import Registers, require

_MODE, _WATTS = 47511, 47512


class GoodWe(Device):
    """A hybrid steered by a mode and a power, or by two limits on current."""

    kind = "goodwe"
    default_unit = 247
    takes = ("reversed", "old_firmware")
    has_battery = True

    def factory_settings(self, settings: Registers) -> None:
        settings.update({_MODE: 1, _WATTS: 0})

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed[_MODE] in (1, 2, 3, 8, 11, 12) and proposed[_WATTS] <= max(10_000, self.rated_w))

    def act(self, written: range) -> None:
        watts = self.settings[_WATTS]
        commands = {
            2: Command(high_w=0, grid_w=watts),
            3: Command.fixed(watts),
            8: Command.fixed(0),
            11: Command.fixed(-watts),
            12: Command.fixed(watts),
        }
        self.drive(commands.get(self.settings[_MODE]))

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = self.settings.clone()
        for first, last in ((35000, 35032), (35100, 35224), (36000, 36018), (37000, 37023)):
            registers.fill(first, last)
        registers.put(35001, "u16", self.rated_w)
        registers.text(35003, 8, f"9010KETU{self.serial[-8:]}")
        registers.text(35011, 5, "GW10K-ET")
        registers.put(35105, "u32", seen.pv_w // 2)
        registers.put(35109, "u32", seen.pv_w - seen.pv_w // 2)
        registers.put(35121, "u16", 10 * self.volts(seen), 0, 100 * self.hertz(seen))
        registers.put(35182, "i32", seen.battery_w)
        registers.put(35206, "u32", seen.charged_wh / 100)
        registers.put(35209, "u32", seen.discharged_wh / 100)
        registers.put(36008, "i16", -seen.grid_w)
        if not self.options.old_firmware:
            registers.fill(36019, 36044)
            registers.put(36025, "i32", -seen.grid_w)
        registers.put(37007, "u16", self.percent(seen))
        return registers
