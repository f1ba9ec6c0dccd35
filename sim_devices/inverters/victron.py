"""A Victron GX with ESS. Loads and PV are on the AC input side of the inverter."""

import math
from collections.abc import Mapping

from sim_devices.device import ALL_SETTINGS, Device
from sim_devices.house import Command, Limits, State
from sim_devices.registers import ILLEGAL_ADDRESS, Registers, require

_STORED_SETPOINT, _STORED_HUNDREDS, _OVERRIDE, _MINIMUM, _ESS_MODE = 2700, 2703, 2716, 2901, 2902
_FEED_IN = 2706
_USUAL_OVERRIDE_S = 180.0
_PHASE_SETPOINTS = {37: 96, 40: 98, 41: 100}  # each with its 32-bit form
_SYSTEM_FROM = 800  # Lower addresses belong to the VE.Bus unit.
_EXTERNAL, _WATCHDOG_S, _VOLTS = 3, 60.0, 50.0


class Victron(Device):
    """A GX device and its VE.Bus inverter, on two units."""

    kind = "victron"
    default_unit = 100
    takes = ("reversed", "vebus_unit", "override_s", "dvcc")
    has_battery = True
    functions = (3, 4, 6, 16)
    wide = (_OVERRIDE, *_PHASE_SETPOINTS.values())
    volatile = (_OVERRIDE, _OVERRIDE + 1, *range(37, 42), *range(96, 102))
    _overridden = False

    @property
    def units(self) -> tuple[int, ...]:
        return self.unit, self.options.vebus_unit

    def factory_settings(self, settings: Registers) -> None:
        settings.update(dict.fromkeys((*self.volatile, _MINIMUM, 5400), 0))
        settings.put(_STORED_SETPOINT, "i16", 0, 100, 100, 0, -1, -1)
        settings[_ESS_MODE] = 1
        settings.put(_MINIMUM, "u16", 10 * self.house.battery.floor_percent)
        feed_in_kw = self.house.spec.feed_in_kw
        settings.put(_FEED_IN, "i16", -1 if feed_in_kw is None else 10 * feed_in_kw)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(all((unit == self.unit) == (at >= _SYSTEM_FROM) for at in written), ILLEGAL_ADDRESS)
        require(1 <= proposed[_ESS_MODE] <= 3 and proposed[_MINIMUM] <= 1000, ILLEGAL_ADDRESS)
        if _STORED_HUNDREDS in written and _STORED_SETPOINT not in written:
            proposed.put(_STORED_SETPOINT, "i16", 100 * proposed.number(_STORED_HUNDREDS, "i16"))
        proposed.put(_STORED_HUNDREDS, "i16", proposed.number(_STORED_SETPOINT, "i16") / 100)
        for narrow, wide in _PHASE_SETPOINTS.items():
            if narrow in written:
                proposed.put(wide, "i32", proposed.number(narrow, "i16"))
            elif wide in written:
                proposed.put(narrow, "i16", proposed.number(wide, "i32"))

    def act(self, written: range) -> None:
        settings = self.settings
        out_w, in_w = 10 * settings.number(2704, "i16"), _VOLTS * settings.number(2705, "i16")
        if not self.options.dvcc:
            in_w = math.inf
        feed_in_w = 100 * settings.number(_FEED_IN, "i16")
        self.limit(
            Limits(
                charge_w=0 if settings[38] or not settings[2701] else in_w if in_w >= 0 else math.inf,
                discharge_w=0 if settings[39] or not settings[2702] else out_w if out_w >= 0 else math.inf,
                floor_wh=self.share_wh(_MINIMUM, 10),
                grid_w=settings.number(_STORED_SETPOINT, "i16"),
                feed_in_w=feed_in_w if feed_in_w >= 0 else math.inf,
            )
        )
        pass_through = Command.fixed(0)
        if settings[_ESS_MODE] != _EXTERNAL:
            self._clear_setpoints()  # The GX overwrites them at once.
            self._follow_override(written)
            return
        overridden, self._overridden = self._overridden, False
        if any(at in written for pair in _PHASE_SETPOINTS.items() for at in pair):
            drawn_w = sum(settings.number(at, "i32") for at in _PHASE_SETPOINTS.values())
            self.drive(Command.fixed(-drawn_w), _WATCHDOG_S, pass_through)
        elif overridden or not self.timer_left_s:
            self.drive(pass_through)

    def _follow_override(self, written: range) -> None:
        lasts_s = _USUAL_OVERRIDE_S if self.options.override_s is None else self.options.override_s
        if _OVERRIDE in written:
            # No value and 0 W read alike. A 0 that a client writes is an override, if overrides lapse.
            zero_counts = lasts_s and written != ALL_SETTINGS
            self._overridden = bool(self.settings.number(_OVERRIDE, "i32") or zero_counts)
        if self._overridden:
            self._override(self.timer_s(lasts_s or math.inf, _OVERRIDE in written))
        else:
            self.drive(None)

    def _override(self, for_s: float) -> None:
        override_w = self.settings.number(_OVERRIDE, "i32")
        as_stored = override_w == self.settings.number(_STORED_SETPOINT, "i16")
        self.drive(None if as_stored else Command(grid_w=override_w), for_s)

    def before_step(self, step_s: float) -> None:
        """No client can lengthen this timer, so a step that outlasts it would end every command."""
        self.catch_up()
        too_long = self.options.override_s is None and step_s >= _USUAL_OVERRIDE_S
        if too_long and self._overridden and self.timer_left_s:
            self._override(self.timer_left_s + step_s)

    def expire(self) -> None:
        self._overridden = False
        self.settings.put(_OVERRIDE, "i32", 0)

    def _clear_setpoints(self) -> None:
        for narrow, wide in _PHASE_SETPOINTS.items():
            self.settings.update({narrow: 0, wide: 0, wide + 1: 0})

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers = self._system(seen) if unit == self.unit else self._vebus(seen)
        return registers | {
            at: word for at, word in self.settings.items() if (at >= _SYSTEM_FROM) == (unit == self.unit)
        }

    def _system(self, seen: State) -> Registers:
        registers = Registers()
        for first, last in ((800, 826), (840, 846), (850, 851), (2706, 2715), (2900, 2903)):
            registers.fill(first, last)  # A missing value reads as 0.
        registers.text(800, 6, self.serial)
        registers.put(811, "u16", *_thirds(seen.pv_w))
        registers.put(817, "u16", *_thirds(seen.load_w))
        registers.put(820, "i16", *_thirds(seen.grid_w))
        registers.put(826, "u16", 240 if seen.power_cut else 1)  # the active input: none, or the grid
        registers.put(840, "u16", 10 * _VOLTS)
        registers.put(841, "i16", -10 * seen.battery_w / _VOLTS, -seen.battery_w)
        registers.put(843, "u16", self.percent(seen), 2 if seen.battery_w > 0 else seen.battery_w < 0)
        return registers

    def _vebus(self, seen: State) -> Registers:
        registers = Registers()
        registers.fill(3, 41)
        registers.put(3, "u16", *[10 * self.volts(seen)] * 3)
        external = self.settings[_ESS_MODE] == _EXTERNAL
        state = 9 if seen.power_cut else 3 if not external else 252 if self.timer_left_s else 8
        registers.put(30, "u16", 10 * self.percent(seen), state)
        return registers


def _thirds(watts: float) -> tuple[int, int, int]:
    """Whole watts on three phases that add up."""
    third = round(watts / 3)
    return round(watts) - 2 * third, third, third
