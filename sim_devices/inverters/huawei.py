"""A Huawei SUN2000 with a LUNA2000 battery and its meter."""

import math
from collections.abc import Mapping, Sequence

from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import ILLEGAL_ADDRESS, HangUp, Registers, require

_CHARGE_LIMIT, _DISCHARGE_LIMIT, _UPPER, _LOWER = 47075, 47077, 47081, 47082
_MINUTES, _GRID_CHARGING = 47083, 47087
_EXPORT_MODE, _EXPORT_W, _EXPORT_SHARE = 47415, 47416, 47418
_FORCED, _TARGET, _END_CONDITION, _CHARGE_W, _DISCHARGE_W = 47100, 47101, 47246, 47247, 47249
_STOP, _CHARGE, _DISCHARGE = range(3)
_METER_VALUES = range(37101, 37139)
_NOT_PERMITTED = 0x80


class Huawei(Device):
    """A hybrid steered by a forced mode or by two limits."""

    kind = "huawei"
    takes = ("reversed", "forced_pv", "grid_setting", "over_limit", "sleeps_when_empty", "login_needed")
    has_battery = True
    max_clients = 1
    wide = (_CHARGE_LIMIT, _DISCHARGE_LIMIT, _CHARGE_W, _DISCHARGE_W, _EXPORT_W)
    volatile = (_FORCED,)

    def factory_settings(self, settings: Registers) -> None:
        settings.put(_CHARGE_LIMIT, "u32", self.house.charge_max_w, self.house.discharge_max_w)
        settings.update({_MINUTES: 60, _GRID_CHARGING: 1, _FORCED: _STOP, _TARGET: 1000})
        battery, feed_in_kw = self.house.battery, self.house.spec.feed_in_kw
        settings.put(_UPPER, "u16", 10 * battery.ceiling_percent, 10 * battery.floor_percent)
        settings.fill(_END_CONDITION, _DISCHARGE_W + 1)
        settings.update({_EXPORT_MODE: 0 if feed_in_kw is None else 6, _EXPORT_SHARE: 1000})
        settings.put(_EXPORT_W, "i32", 1000 * (feed_in_kw or 0))

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        words = super().read(unit, function, address, count)
        if not self.meter_online and any(at in _METER_VALUES for at in range(address, address + count)):
            raise HangUp
        is_battery_setting = _CHARGE_LIMIT <= address <= _DISCHARGE_W + 1
        require(not (is_battery_setting and self._battery_offline(self.seen())), ILLEGAL_ADDRESS)
        return words

    def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        require(not self.options.login_needed, _NOT_PERMITTED)
        super().write(unit, address, words)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        ratings_w = {_CHARGE_LIMIT: self.house.charge_max_w, _DISCHARGE_LIMIT: self.house.discharge_max_w}
        for at, most_w in ratings_w.items():
            if proposed.number(at, "u32") > round(most_w):
                require(self.options.over_limit == "clamp")
                proposed.put(at, "u32", most_w)
        require(proposed[_EXPORT_MODE] in (0, 5, 6, 7) and proposed.number(_EXPORT_W, "i32") >= 0)
        require(
            all(proposed[at] <= 1000 for at in (_UPPER, _LOWER, _TARGET)) and 1 <= proposed[_MINUTES] <= 1440
        )
        require(
            proposed[_FORCED] <= _DISCHARGE and max(proposed[_GRID_CHARGING], proposed[_END_CONDITION]) <= 1
        )

    def act(self, written: range) -> None:
        settings = self.settings
        forced, to_target = settings[_FORCED], settings[_END_CONDITION]
        floor_wh, ceiling_wh = self.share_wh(_LOWER, 10), self.share_wh(_UPPER, 10)
        if to_target and forced == _CHARGE:
            ceiling_wh = min(ceiling_wh, self.share_wh(_TARGET, 10))
        elif to_target and forced == _DISCHARGE:
            floor_wh = max(floor_wh, self.share_wh(_TARGET, 10))
        in_w, out_w = settings.number(_CHARGE_LIMIT, "u32"), settings.number(_DISCHARGE_LIMIT, "u32")
        self.limit(Limits(in_w, out_w, floor_wh, ceiling_wh, feed_in_w=self._feed_in_w()))
        if forced == _STOP:
            self.drive(None)
            return
        watts = (
            -settings.number(_CHARGE_W, "u32") if forced == _CHARGE else settings.number(_DISCHARGE_W, "u32")
        )
        for_s = self.timer_s(math.inf if to_target else 60 * settings[_MINUTES], _FORCED in written)
        # The array is held to the power of a forced charge, and stops during a forced discharge.
        pv_w = max(-watts, 0) if self.options.forced_pv == "cut" else math.inf
        grid_charging = bool(settings[_GRID_CHARGING]) or self.options.grid_setting == "ignored"
        self.drive(Command(watts, watts, grid_charging=grid_charging, pv_w=pv_w), for_s)

    def _feed_in_w(self) -> float:
        settings = self.settings
        by_mode = {
            5: 0,
            6: settings.number(_EXPORT_W, "i32"),
            7: settings[_EXPORT_SHARE] / 1000 * self.rated_w,
        }
        return by_mode.get(settings[_EXPORT_MODE], math.inf)

    def _battery_offline(self, seen: State) -> bool:
        return self.options.sleeps_when_empty and self.run_down(seen)

    def _status(self, seen: State) -> int:
        if self.faults.asleep:
            return 0xA000  # standby without sun
        if seen.power_cut:
            return 0x0300 if seen.dark else 0x0A00 if seen.battery_w < 0 else 0x0203
        return 0x030C if self.run_down(seen) else 0x0200  # stopped at the end of discharge, or on the grid

    def expire(self) -> None:
        self.settings[_FORCED] = _STOP

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        house = self.house
        registers = Registers()
        for first, last in ((30000, 30082), (32000, 32115), (37000, 37069), (37100, 37138), (37758, 37787)):
            registers.fill(first, last)
        registers.fill(_CHARGE_LIMIT, _TARGET)
        registers.text(30000, 15, "SUN2000-10KTL-M1")
        registers.text(30015, 10, self.serial)
        registers.put(30070, "u16", 428)
        registers.put(30073, "u32", self.rated_w, self.rated_w)
        registers.put(32003, "u16", seen.power_cut)
        volts = self.string_volts(seen)
        registers.put(32016, "i16", *[10 * volts, 100 * seen.pv_w / 2 / (volts or 1)] * 2)
        registers.put(32064, "i32", seen.pv_w)
        registers.put(32080, "i32", seen.pv_w + seen.battery_w)
        registers.put(32089, "u16", self._status(seen))
        registers.put(37046, "u32", house.charge_max_w, house.discharge_max_w)
        registers.put(37100, "u16", self.meter_online)
        registers.put(37101, "i32", *[10 * self.volts(seen)] * 3)
        registers.put(37113, "i32", -seen.grid_w)
        registers.put(37118, "i16", 100 * self.hertz(seen))
        registers.put(37119, "i32", seen.export_wh / 10, seen.import_wh / 10)
        registers.put(37758, "u32", house.capacity_wh)
        registers.put(37760, "u16", 10 * self.percent(seen))
        registers.put(37762, "u16", 0 if not house.capacity_wh else 4 if self.faults.asleep else 2)
        registers.put(37765, "i32", -seen.battery_w)
        registers.put(37780, "u32", seen.charged_wh / 10, seen.discharged_wh / 10)
        if self._battery_offline(seen):
            registers.fill(37758, 37787)
        return registers | self.settings
