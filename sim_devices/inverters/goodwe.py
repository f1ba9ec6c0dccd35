"""A GoodWe ET hybrid. It has no revert timer: one write lasts."""

import math
from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import Registers, require

_MODE, _WATTS = 47511, 47512
_CHARGE_AMPS, _DISCHARGE_AMPS, _LOWER, _UPPER = 45353, 45355, 45356, 47760
_EXPORT_SWITCH, _EXPORT_W = 47509, 47510
_VOLTS = 400.0
_STEP_W = _VOLTS / 10  # Currents are in tenths of an ampere.


class GoodWe(Device):
    """A hybrid steered by a mode and a power, or by two limits on current."""

    kind = "goodwe"
    default_unit = 247
    takes = ("reversed", "old_firmware", "charge_pv")
    has_battery = True

    def factory_settings(self, settings: Registers) -> None:
        settings.update({_MODE: 1, _WATTS: 0})
        house, feed_in_kw = self.house, self.house.spec.feed_in_kw
        settings.put(_CHARGE_AMPS, "u16", math.ceil(house.charge_max_w / _STEP_W))
        settings.put(_DISCHARGE_AMPS, "u16", math.ceil(house.discharge_max_w / _STEP_W))
        settings.put(_LOWER, "u16", house.battery.floor_percent)
        settings.put(_UPPER, "u16", house.battery.ceiling_percent)
        settings.put(_EXPORT_SWITCH, "u16", feed_in_kw is not None, 1000 * (feed_in_kw or 0))

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed[_MODE] in (1, 2, 3, 8, 11, 12) and proposed[_WATTS] <= max(10_000, self.rated_w))
        require(max(proposed[_LOWER], proposed[_UPPER]) <= 100 and proposed[_EXPORT_SWITCH] <= 1)

    def act(self, written: range) -> None:
        settings, watts = self.settings, self.settings[_WATTS]
        in_w, out_w = _STEP_W * settings[_CHARGE_AMPS], _STEP_W * settings[_DISCHARGE_AMPS]
        floor_wh, ceiling_wh = self.share_wh(_LOWER, 1), self.share_wh(_UPPER, 1)
        feed_in_w = settings[_EXPORT_W] if settings[_EXPORT_SWITCH] else math.inf
        self.limit(Limits(in_w, out_w, floor_wh, ceiling_wh, feed_in_w=feed_in_w))
        all_pv = self.options.charge_pv == "all"
        commands = {
            2: Command(-watts, -watts, plus_pv=True) if all_pv else Command(high_w=0, grid_w=watts),
            3: Command.fixed(watts),
            8: Command.fixed(0),
            11: Command.fixed(-watts),
            12: Command(watts, watts, battery_first=True),
        }
        self.drive(commands.get(self.settings[_MODE]))

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = Registers()
        for first, last in ((35000, 35032), (35100, 35224), (36000, 36018), (37000, 37023), (45352, 45358)):
            registers.fill(first, last)
        registers.put(35001, "u16", self.rated_w)
        registers.text(35003, 8, f"9010KETU{self.serial[-8:]}")
        registers.text(35011, 5, "GW10K-ET")
        registers.put(35105, "u32", seen.pv_w // 2)
        registers.put(35109, "u32", seen.pv_w - seen.pv_w // 2)
        registers.put(35121, "u16", 10 * self.volts(seen), 0, 100 * self.hertz(seen))
        for at in (35103, 35107):
            registers.put(at, "u16", 10 * self.string_volts(seen))
        registers.put(35136, "u16", not seen.power_cut)
        registers.put(35180, "i16", 10 * _VOLTS, seen.battery_w / _STEP_W)
        registers.put(35182, "i32", seen.battery_w)
        registers.put(35187, "u16", 2 if seen.power_cut else 1)  # off or on the grid
        registers.put(35191, "u32", seen.pv_wh / 100)
        registers.put(35206, "u32", seen.charged_wh / 100)
        registers.put(35209, "u32", seen.discharged_wh / 100)
        registers.put(36004, "u16", self.meter_online)
        registers.put(36015, "f32", seen.export_wh, seen.import_wh)
        registers.put(36008, "i16", -seen.grid_w)
        if not self.options.old_firmware:
            registers.fill(36019, 36044)
            registers.put(36025, "i32", -seen.grid_w)
        registers.put(37004, "u16", self.house.charge_max_w / _VOLTS, self.house.discharge_max_w / _VOLTS)
        registers.put(37007, "u16", self.percent(seen))
        return registers | self.settings
