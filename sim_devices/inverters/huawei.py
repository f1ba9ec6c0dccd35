"""A Huawei SUN2000 with a LUNA2000 battery and its meter."""

import math
from collections.abc import Mapping

from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import Registers, require

_CHARGE_LIMIT, _DISCHARGE_LIMIT, _UPPER, _LOWER, _MINUTES, _GRID_CHARGING = (
    47075,
    47077,
    47081,
    47082,
    47083,
    47087,
)
_FORCED, _TARGET, _END_CONDITION, _CHARGE_W, _DISCHARGE_W = 47100, 47101, 47246, 47247, 47249
_STOP, _CHARGE, _DISCHARGE = range(3)


class Huawei(Device):
    """A hybrid steered by a forced mode or by two limits."""

    kind = "huawei"
    takes = ("reversed",)
    has_battery = True
    max_clients = 1
    wide = (_CHARGE_LIMIT, _DISCHARGE_LIMIT, _CHARGE_W, _DISCHARGE_W)
    volatile = (_FORCED,)

    def factory_settings(self, settings: Registers) -> None:
        settings.put(_CHARGE_LIMIT, "u32", self.house.charge_max_w, self.house.discharge_max_w)
        settings.update(
            {_UPPER: 1000, _LOWER: 0, _MINUTES: 60, _GRID_CHARGING: 1, _FORCED: _STOP, _TARGET: 1000}
        )
        settings.fill(_END_CONDITION, _DISCHARGE_W + 1)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed.number(_CHARGE_LIMIT, "u32") <= round(self.house.charge_max_w))
        require(proposed.number(_DISCHARGE_LIMIT, "u32") <= round(self.house.discharge_max_w))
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
        self.limit(Limits(in_w, out_w, floor_wh, ceiling_wh))
        if forced == _STOP:
            self.drive(None)
            return
        watts = (
            -settings.number(_CHARGE_W, "u32") if forced == _CHARGE else settings.number(_DISCHARGE_W, "u32")
        )
        for_s = self.timer_s(math.inf if to_target else 60 * settings[_MINUTES], _FORCED in written)
        self.drive(Command(watts, watts, grid_charging=bool(settings[_GRID_CHARGING])), for_s)

    def expire(self) -> None:
        self.settings[_FORCED] = _STOP

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        house = self.house
        registers = Registers()
        for first, last in ((30000, 30082), (32064, 32115), (37000, 37069), (37100, 37138), (37758, 37787)):
            registers.fill(first, last)
        registers.fill(_CHARGE_LIMIT, _TARGET)
        registers.text(30000, 15, "SUN2000-10KTL-M1")
        registers.text(30015, 10, self.serial)
        registers.put(30070, "u16", 428)
        registers.put(30073, "u32", self.rated_w)
        registers.put(32064, "i32", seen.pv_w)
        registers.put(32080, "i32", seen.pv_w + seen.battery_w)
        registers.put(32089, "u16", 0xA000 if self.faults.asleep else 0x0300 if seen.power_cut else 0x0200)
        registers.put(37046, "u32", house.charge_max_w, house.discharge_max_w)
        registers.put(37100, "u16", not seen.power_cut)
        registers.put(37101, "i32", *[10 * self.volts(seen)] * 3)
        registers.put(37113, "i32", -seen.grid_w)
        registers.put(37118, "i16", 100 * self.hertz(seen))
        registers.put(37119, "i32", seen.export_wh / 10, seen.import_wh / 10)
        registers.put(37758, "u32", house.capacity_wh)
        registers.put(37760, "u16", 10 * self.percent(seen))
        registers.put(37762, "u16", 0 if not house.capacity_wh else 4 if self.faults.asleep else 2)
        registers.put(37765, "i32", -seen.battery_w)
        registers.put(37780, "u32", seen.charged_wh / 10, seen.discharged_wh / 10)
        return registers | self.settings
