"""A Kostal Plenticore. Whatever was written to its battery control lasts until a time-out after the last write."""

import math
from collections.abc import Mapping

from sim_devices.device import ALL_SETTINGS, Device
from sim_devices.house import Command, State
from sim_devices.registers import ILLEGAL_ADDRESS, Registers, require

_SETPOINT, _CHARGE_LIMIT, _DISCHARGE_LIMIT = 1034, 1038, 1040
_TIMEOUT_S = 60.0


class Kostal(Device):
    """A hybrid with its meter at the grid connection."""

    kind = "kostal"
    default_unit = 71
    takes = ("reversed", "high_word_first", "login_needed", "override_s")
    has_battery = True
    functions = (3, 16)
    wide = (_SETPOINT, _CHARGE_LIMIT, _DISCHARGE_LIMIT)

    def factory_settings(self, settings: Registers) -> None:
        settings.low_word_first = not self.options.high_word_first
        settings.put(_SETPOINT, "f32", 0)
        settings.put(_CHARGE_LIMIT, "f32", self.house.charge_max_w, self.house.discharge_max_w)
        self._given: set[int] = set()

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(not (self.options.login_needed and written), ILLEGAL_ADDRESS)
        require(abs(proposed.number(_SETPOINT, "f32")) < math.inf)
        require(all(0 <= proposed.number(at, "f32") < math.inf for at in (_CHARGE_LIMIT, _DISCHARGE_LIMIT)))

    def act(self, written: range) -> None:
        if written == ALL_SETTINGS:
            self._given.clear()
            self.drive(None)
            return
        self._given.update(written)
        watts, in_w, out_w = (self.settings.number(at, "f32") for at in self.wide)
        command: Command | None = Command(-in_w, out_w)
        if _SETPOINT in self._given:
            command = Command.fixed(min(max(watts, -in_w), out_w))
        elif in_w >= self.house.charge_max_w and out_w >= self.house.discharge_max_w:
            command = None
        self.drive(command, self.options.override_s or _TIMEOUT_S)

    def expire(self) -> None:
        self.factory_settings(self.settings)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        house, registers = self.house, self.settings.clone()
        registers.put(4, "u16", unit, self.options.high_word_first)
        registers.text(14, 8, self.serial)
        registers.text(768, 32, "PLENTICORE plus")
        floats = {
            172: seen.pv_w + seen.battery_w,
            220: self.hertz(seen),
            230: self.volts(seen),
            252: seen.grid_w,
            1042: house.battery.floor_percent,
            1044: house.battery.ceiling_percent,
            1056: seen.pv_wh,
            1066: seen.pv_w,
            1068: house.capacity_wh,
            1076: house.charge_max_w,
            1078: house.discharge_max_w,
        }
        for at, value in floats.items():
            registers.put(at, "f32", value)
        registers.put(514, "u16", self.percent(seen))
        registers.put(531, "u16", self.rated_w, 0)
        registers.put(582, "i16", seen.battery_w)
        registers.put(1080, "u16", 0 if self.options.login_needed else 2)
        registers.put(1082, "u16", 0xFF if self.faults.meter_lost else 3)
        return registers
