"""An SMA Sunny Boy Storage or Sunny Tripower Smart Energy on SMA's own register map, with its grid meter."""

import math
from collections.abc import Mapping

from sim_devices.device import ALL_SETTINGS, Device
from sim_devices.house import Command, State
from sim_devices.inverters.curtailing import Curtailing, SmaSetpoint
from sim_devices.registers import ILLEGAL_ADDRESS, Registers, require

_SETPOINT, _EXTERNAL, _MODE, _FALLBACK, _TIMEOUT, _STORED_MODE = 40149, 40151, 40236, 41193, 41195, 41259
_LIMIT_SET = (_MODE, 40793, 40795, 40797, 40799, 40801)
_WRITE_ONLY = (_SETPOINT, _EXTERNAL, *_LIMIT_SET)
_ON, _OFF, _KEEP, _FALL_BACK = 802, 803, 2506, 2507
_MODE_OFF, _AUTOMATIC, _CHARGE, _DISCHARGE, _DEFAULT = 303, 1438, 2289, 2290, 2424
_LIMIT_SET_WITHIN_S, _LIMIT_SET_LASTS_S = 10.0, 300.0
_SIGNED = (_SETPOINT, 40801, 30773, 30775, 30865, 30867, 30961)
_UNSIGNED = (30051, 30053, 30057, 30201, 30231, 30581, 30583, 30845, 31393, 31395, 40187)
_COUNTERS = (31397, 31401)


class Sma(Device):
    """A battery inverter steered by a setpoint or by a set of limits."""

    kind = "sma"
    default_unit = 3
    takes = ("reversed", "hybrid", "sleeps_when_empty")
    has_battery = True
    functions = (3, 4, 16)
    wide = (*_WRITE_ONLY, _FALLBACK, _TIMEOUT, _STORED_MODE)
    volatile = tuple(at + half for at in _WRITE_ONLY for half in (0, 1))

    def factory_settings(self, settings: Registers) -> None:
        self._written_s = dict.fromkeys(_LIMIT_SET, -math.inf)
        values = {
            _EXTERNAL: _OFF,
            _MODE: _DEFAULT,
            _FALLBACK: _FALL_BACK,
            _TIMEOUT: 600,
            _STORED_MODE: _DEFAULT,
        }
        for at in self.wide:
            settings.put(at, "u32", values.get(at, 0))

    def make_curtailing(self) -> Curtailing | None:
        return None if self.options.hybrid == "no" else SmaSetpoint(self)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed.number(_EXTERNAL, "u32") in (_ON, _OFF))
        require(proposed.number(_MODE, "u32") in (_MODE_OFF, _AUTOMATIC, _CHARGE, _DISCHARGE, _DEFAULT))
        require(proposed.number(_FALLBACK, "u32") in (_KEEP, _FALL_BACK))
        require(5 <= proposed.number(_TIMEOUT, "u32") <= 9 * 3600)

    def act(self, written: range) -> None:
        settings, now = self.settings, self.house.now
        renewed = [] if written == ALL_SETTINGS else [at for at in _LIMIT_SET if at in written]
        self._written_s |= dict.fromkeys(renewed, now)
        if settings.number(_EXTERNAL, "u32") == _ON:
            keeps = settings.number(_FALLBACK, "u32") == _KEEP
            timeout_s = math.inf if keeps else settings.number(_TIMEOUT, "u32")
            self.drive(self._setpoint(), self.timer_s(timeout_s, _SETPOINT in written))
        elif renewed and now - min(self._written_s.values()) <= _LIMIT_SET_WITHIN_S:
            self.drive(self._window(), _LIMIT_SET_LASTS_S)
        elif _EXTERNAL in written:
            self.drive(None)

    def _setpoint(self) -> Command:
        watts = self.settings.number(_SETPOINT, "i32")
        if self.options.hybrid == "ac-setpoint":
            return Command(watts, watts, ac_w=max(watts, 0), plus_pv=True)
        return Command.fixed(watts)

    def _window(self) -> Command | None:
        mode, least_in, most_in, least_out, most_out, grid_w = (
            self.settings.number(at, "i32") for at in _LIMIT_SET
        )
        unlimited = (
            most_in >= self.house.charge_max_w and most_out >= self.house.discharge_max_w and not grid_w
        )
        return {
            _MODE_OFF: Command.fixed(0),
            _CHARGE: Command(-most_in, -least_in, grid_w)
            if self.options.hybrid == "no"
            else Command.fixed(0),
            _DISCHARGE: Command(least_out, most_out, grid_w),
        }.get(int(mode), None if unlimited else Command(-most_in, most_out, grid_w))

    def expire(self) -> None:
        self.settings.put(_EXTERNAL, "u32", _OFF)

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        inside = {at + 1 for at in (*self.wide, *_SIGNED, *_UNSIGNED)}
        inside |= {at + word for at in _COUNTERS for word in (1, 2, 3)}
        require(address not in inside and address + count not in inside, ILLEGAL_ADDRESS)
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = self.settings.clone()
        if self.options.hybrid == "no":
            registers.put(30051, "u32", 8007, 9326)
            registers.put(30775, "i32", seen.battery_w)
        else:
            registers.put(30051, "u32", 8009, 19051)
            registers.put(30773, "i32", seen.pv_w // 2, seen.pv_w + seen.battery_w)
            registers.put(30961, "i32", seen.pv_w - seen.pv_w // 2)
        registers.put(30231, "u32", self.rated_w)
        registers.put(30057, "u32", 1_900_000_000 + unit)
        registers.put(30201, "u32", 455 if seen.power_cut else 307)
        registers.put(30581, "u32", seen.import_wh, seen.export_wh)
        registers.put(30845, "u32", self.percent(seen))
        registers.put(30865, "i32", max(seen.grid_w, 0), max(-seen.grid_w, 0))
        registers.put(31393, "u32", -seen.battery_w, seen.battery_w)
        registers.put(31397, "u64", seen.charged_wh, seen.discharged_wh)
        registers.put(40187, "u32", self.house.capacity_wh)
        no_value = list(_WRITE_ONLY)
        if self.faults.asleep:
            no_value += 30775, 30845, 31393, 31395
        if self.faults.asleep or self.faults.meter_lost:
            no_value += 30865, 30867
        if self.options.sleeps_when_empty and self.run_down(seen):
            no_value.append(30845)
        if self.curtailing:
            registers[40016] = 0x8000
        for at in no_value:
            registers.update(enumerate((0x8000, 0) if at in _SIGNED else (0xFFFF, 0xFFFF), at))
        return registers
