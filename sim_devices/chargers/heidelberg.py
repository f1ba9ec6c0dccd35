"""A Heidelberg Energy Control. From the factory it gives no current until a controller allows some."""

import math
from collections.abc import Mapping

from sim_devices.chargers.wallbox import Wallbox
from sim_devices.house import State
from sim_devices.registers import HOLDING, Registers, require

_TIMEOUT, _STANDBY, _UNLOCKED, _LIMIT, _FALLBACK = 257, 258, 259, 261, 262
_STANDBY_AFTER_S, _UNLOCKING_S = 600.0, 10.0


class Heidelberg(Wallbox):
    """Without a car it goes to standby, and wakes with the factory's settings."""

    kind = "heidelberg"
    takes = ("max_amps",)
    functions = (3, 4, 6, 16)
    volatile = (_TIMEOUT, _STANDBY, _LIMIT, _FALLBACK)
    _empty_s: float | None = None
    _locked_until_s = -math.inf

    def factory_settings(self, settings: Registers) -> None:
        settings.update({_TIMEOUT: 15_000, _STANDBY: 0, _UNLOCKED: 1, _LIMIT: 0, _FALLBACK: 0})

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(max(proposed[_LIMIT], proposed[_FALLBACK]) <= 160)
        require(proposed[_STANDBY] in (0, 4) and proposed[_UNLOCKED] <= 1)

    def act(self, written: range) -> None:
        if not self.settings[_UNLOCKED]:
            self._locked_until_s = math.inf
            self.car.drop_pilot()
        elif self._locked_until_s == math.inf:
            self._locked_until_s = self.house.now + _UNLOCKING_S
        if _STANDBY in written:
            self._empty_s = None
        self.keep_alive(new_limit=_LIMIT in written)

    def limits(self) -> tuple[float, float, float]:
        settings = self.settings
        return settings[_LIMIT] / 10, settings[_TIMEOUT] / 1000 or math.inf, settings[_FALLBACK] / 10

    def amps_at(self, now: float) -> tuple[float, float]:
        if self.car.plugged:
            if self._stands_by(now):
                self.factory_settings(self.settings)
            self._empty_s = None
        elif self._empty_s is None:
            self._empty_s = now
        offer = super().amps_at(now)
        return (0.0, self._locked_until_s) if now < self._locked_until_s else offer

    def _stands_by(self, now: float) -> bool:
        return not self.settings[_STANDBY] and now >= (self._empty_s or math.inf) + _STANDBY_AFTER_S

    @property
    def silent(self) -> bool:
        self.catch_up()
        return super().silent or self._stands_by(self.house.now)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        self.keep_alive()
        if function == HOLDING:
            return self.settings
        registers, car = Registers(), self.car
        state = 2 if not car.plugged else 7 if car.power_w else 5 if car.allowed_w else 4
        registers.fill(4, 18)
        registers.put(4, "u16", 0x108, 10 if seen.now < self._locked_until_s else state)
        registers.put(6, "u16", *(10 * amps for amps in self.phase_amps), 250, 230, 230, 230, 1, car.power_w)
        registers.put(17, "u32", self.counter_wh)
        registers.put(100, "u16", min(self.options.max_amps, 16), 6)
        return registers
