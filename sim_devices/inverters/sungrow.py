"""A Sungrow SH hybrid. Measurements are input registers and settings are holding registers."""

import math
from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import HOLDING, Registers, require

_MODE, _DIRECTION, _WATTS, _UPPER, _LOWER, _HEARTBEAT = 13049, 13050, 13051, 13057, 13058, 13079
_CHARGE_LIMIT, _DISCHARGE_LIMIT = 33046, 33047
_EXPORT_W, _EXPORT_SWITCH, _ON, _OFF = 13073, 13086, 0xAA, 0x55
_SIGNS = {0xAA: -1, 0xBB: 1, 0xCC: 0}
_SELF_CONSUMPTION, _FORCED = 0, 2
_USUAL_HEARTBEAT_S = 20


class Sungrow(Device):
    """A hybrid steered by a forced mode or by two limits."""

    kind = "sungrow"
    takes = ("reversed", "old_firmware", "percent_of")
    has_battery = True
    low_word_first = True
    functions = (3, 4, 6, 16)

    def factory_settings(self, settings: Registers) -> None:
        settings.update({_MODE: 0, _DIRECTION: 0xCC, _WATTS: 0, _HEARTBEAT: 0})
        battery, feed_in_kw = self.house.battery, self.house.spec.feed_in_kw
        settings.put(_UPPER, "u16", 10 * battery.ceiling_percent, 10 * battery.floor_percent)
        settings[_EXPORT_SWITCH] = _OFF if feed_in_kw is None else _ON
        settings.put(_EXPORT_W, "u16", self.rated_w if feed_in_kw is None else 1000 * feed_in_kw)
        limits_w = self.house.charge_max_w, self.house.discharge_max_w
        settings.put(_CHARGE_LIMIT, "u16", *(max(math.ceil(watts / 10), 1) for watts in limits_w))

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed[_MODE] in (0, 2, 3, 4) and proposed[_DIRECTION] in _SIGNS)
        require(max(proposed[_UPPER], proposed[_LOWER]) <= 1000 and proposed[_EXPORT_SWITCH] in (_ON, _OFF))
        require(min(proposed[_CHARGE_LIMIT], proposed[_DISCHARGE_LIMIT]) >= 1)

    def act(self, written: range) -> None:
        settings = self.settings
        in_w, out_w = 10 * settings[_CHARGE_LIMIT], 10 * settings[_DISCHARGE_LIMIT]
        floor_wh, ceiling_wh = self.share_wh(_LOWER, 10), self.share_wh(_UPPER, 10)
        feed_in_w = settings[_EXPORT_W] if settings[_EXPORT_SWITCH] == _ON else math.inf
        self.limit(Limits(in_w, out_w, floor_wh, ceiling_wh, feed_in_w=feed_in_w))
        command = Command.fixed(_SIGNS.get(settings[_DIRECTION], 0) * settings[_WATTS])
        if settings[_MODE] == _SELF_CONSUMPTION:
            self.drive(None)
        elif settings[_MODE] == _FORCED:
            self.drive(command)
        else:
            self.drive(
                command, self.timer_s(settings[_HEARTBEAT] or _USUAL_HEARTBEAT_S, _HEARTBEAT in written)
            )

    def expire(self) -> None:
        self.settings[_MODE] = _SELF_CONSUMPTION

    def percent(self, seen: State) -> float:
        lower, upper = self.settings[_LOWER] / 10, self.settings[_UPPER] / 10
        if self.options.percent_of == "capacity" or upper <= lower:
            return super().percent(seen)
        return min(max(100 * (super().percent(seen) - lower) / (upper - lower), 0.0), 100.0)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = Registers(low_word_first=True)
        if function == HOLDING:
            registers.fill(_MODE, _EXPORT_SWITCH)
            return registers | self.settings
        for first, last in ((4989, 5035), (5638, 5638), (12999, 13046)):
            registers.fill(first, last)
        registers.text(4989, 10, self.serial)
        registers.put(4999, "u16", 0x0E03, self.rated_w / 100)
        registers.put(5016, "u32", seen.pv_w)
        registers.put(5018, "u16", *[10 * self.volts(seen)] * 3)
        registers.put(5035, "u16", 10 * self.hertz(seen))
        registers.put(5638, "u16", self.house.capacity_wh / 10)
        registers.put(13000, "u16", 0b100 if seen.battery_w > 0 else 0b10 if seen.battery_w < 0 else 0)
        registers.put(13007, "i32", seen.load_w, -seen.grid_w)
        if self.faults.meter_lost:
            registers.update({13009: 0xFFFF, 13010: 0x7FFF})
        if self.options.old_firmware:
            registers.put(13021, "u16", abs(seen.battery_w))
        else:
            registers.put(13021, "i16", seen.battery_w)
            registers.put(5213, "i32", seen.battery_w)
        registers.put(13022, "u16", 10 * self.percent(seen))
        energies = {
            13026: seen.discharged_wh,
            13036: seen.import_wh,
            13040: seen.charged_wh,
            13045: seen.export_wh,
        }
        for at, wh in energies.items():
            registers.put(at, "u32", wh / 100)
        return registers
