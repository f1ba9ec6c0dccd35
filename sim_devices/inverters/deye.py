"""A Deye or Sunsynk hybrid. With `remote_mode`, a three-phase one takes a battery power."""

import math
from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import Registers, require

# The type code, where the charge, battery power and grid power are, and the watts in one count of battery power
_FAMILIES = {
    "single-phase": (3, 184, 190, 169, 1),
    "low-voltage": (5, 588, 590, 625, 1),
    "high-voltage": (6, 588, 590, 625, 10),
}
_OUTSIDE_BACKUP = 0.5  # of the load
_REMOTE, _WATCHDOG, _SIDE, _QUANTITY, _SETPOINT = 1100, 1101, 1104, 1105, 1109
_WORK_MODE, _SELLS_PV = 142, 145


class Deye(Device):
    """A hybrid whose addresses depend on its family."""

    kind = "deye"
    takes = ("reversed", "family", "type_code", "clamp", "remote_mode")
    has_battery = True
    functions = (3, 16)
    _share = 0.0

    def factory_settings(self, settings: Registers) -> None:
        if self.options.family != "single-phase":
            settings.update({_WORK_MODE: 0, _SELLS_PV: 1})
            if self.options.remote_mode:
                settings.fill(_REMOTE, _SETPOINT)
                settings[_WATCHDOG] = 0xFFFF
                self.volatile = (_REMOTE,)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        if _REMOTE in proposed:
            require(proposed[_REMOTE] <= 1 and abs(proposed.number(_SETPOINT, "i16")) <= 1200)

    def act(self, written: range) -> None:
        settings = self.settings
        self.limit(Limits(feed_in_w=0.0 if settings.get(_WORK_MODE) and not settings[_SELLS_PV] else None))
        if _REMOTE not in settings:
            return
        self._share = settings.number(_SETPOINT, "i16") or self._share  # A plain 0 changes nothing.
        if (settings[_REMOTE], settings[_SIDE], settings[_QUANTITY]) != (1, 1, 2):
            self.drive(None)
            return
        timeout_s = settings[_WATCHDOG] if 0 < settings[_WATCHDOG] < 0xFFFF else math.inf
        self.drive(
            Command.fixed(self._share / 1000 * self.rated_w), self.timer_s(timeout_s, _WATCHDOG in written)
        )

    def expire(self) -> None:
        self.settings[_REMOTE] = 0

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
            registers.put(20, "u32", 10 * self.rated_w)
            registers.put(516, "u32", seen.charged_wh / 100, seen.discharged_wh / 100)
            registers.put(522, "u32", seen.import_wh / 100, seen.export_wh / 100)
            registers.put(534, "u32", seen.pv_wh / 100)
            registers.put(598, "u16", 10 * self.volts(seen))
            registers.put(672, "u16", *[seen.pv_w / 2 / step_w] * 2)
        elif self.options.clamp:  # The inverter's own port misses the loads outside the backup circuit.
            registers.put(169, "i16", seen.grid_w - _OUTSIDE_BACKUP * seen.load_w)
            registers.put(172, "i16", seen.grid_w)
        return registers | self.settings
