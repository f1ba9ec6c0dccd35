"""A Deye or Sunsynk hybrid, for reading only."""

from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import State
from sim_devices.registers import Registers

# The type code, where the charge, battery power and grid power are, and the watts in one count of battery power
_FAMILIES = {
    "single-phase": (3, 184, 190, 169, 1),
    "low-voltage": (5, 588, 590, 625, 1),
    "high-voltage": (6, 588, 590, 625, 10),
}
_OUTSIDE_BACKUP = 0.5  # of the load


class Deye(Device):
    """A hybrid whose addresses depend on its family."""

    kind = "deye"
    takes = ("reversed", "family", "type_code", "clamp")
    has_battery = True
    functions = (3, 16)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        code, percent_at, battery_at, grid_at, step_w = _FAMILIES[self.options.family]
        registers = Registers(low_word_first=True)
        registers.fill(0, 299 if self.options.family == "single-phase" else 699)
        registers.put(0, "u16", self.options.type_code or code, unit)
        registers.text(3, 5, self.serial)
        registers.put(percent_at, "u16", self.percent(seen))
        registers.put(battery_at, "i16", seen.battery_w / step_w)
        registers.put(grid_at, "i16", seen.grid_w)
        if self.options.family != "single-phase":
            registers.fill(166, 171, 20)  # the schedule's percentages
        elif self.options.clamp:  # The inverter's own port misses the loads outside the backup circuit.
            registers.put(169, "i16", seen.grid_w - _OUTSIDE_BACKUP * seen.load_w)
            registers.put(172, "i16", seen.grid_w)
        return registers
