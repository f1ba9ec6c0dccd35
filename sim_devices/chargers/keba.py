"""A KEBA KeContact P40 or P30. Nothing says that the P30's fail-safe ends a pause, so here it does not."""

import math
from collections.abc import Mapping

from sim_devices.chargers.wallbox import Wallbox
from sim_devices.house import State
from sim_devices.registers import ILLEGAL_ADDRESS, Registers, require

_LIMIT, _ENABLE, _FALLBACK, _TIMEOUT = 5004, 5014, 5016, 5018


class Keba(Wallbox):
    """Each read is one 32-bit value, and each write one register."""

    kind = "keba"
    default_unit = 255
    takes = ("max_amps", "old_firmware", "quirks")
    functions = (3, 6)
    max_read = 2

    @property
    def _p30(self) -> bool:
        return "p30" in self.options.quirks

    def factory_settings(self, settings: Registers) -> None:
        settings.update({_LIMIT: 32_000, _FALLBACK: 0, _TIMEOUT: 0} | ({_ENABLE: 1} if self._p30 else {}))

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(6000 <= proposed[_LIMIT] <= 32_000 or not (proposed[_LIMIT] or self._p30))
        require(6000 <= proposed[_FALLBACK] <= 32_000 or not proposed[_FALLBACK])
        require((10 if self._p30 else 5) <= proposed[_TIMEOUT] <= 600 or not proposed[_TIMEOUT])
        require(proposed.get(_ENABLE, 1) <= 1)

    def act(self, written: range) -> None:
        self.keep_alive(new_limit=_LIMIT in written)

    def limits(self) -> tuple[float, float, float]:
        settings, on = self.settings, self.settings.get(_ENABLE, 1)
        return on * settings[_LIMIT] / 1000, settings[_TIMEOUT] or math.inf, on * settings[_FALLBACK] / 1000

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        require(count == 2 and address % 2 == 0, ILLEGAL_ADDRESS)
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        car, options, metered = self.car, self.options, "no-meter" not in self.options.quirks
        state = 1 if not car.plugged else 3 if car.power_w else 2 if car.allowed_w else 5
        limit_ma = min(self.settings[_FALLBACK if self.lapsed else _LIMIT], 1000 * options.max_amps)
        per_wh = 1 if options.old_firmware and not self._p30 else 10
        values = {
            1000: state,
            1004: 7 if car.plugged else 1,
            1014: 20_000_000 + unit,
            1016: (304_101 if self._p30 else 4_212_001) + metered * (10 if self._p30 else 100),
            1018: 10_105 if options.old_firmware else 10_302,
            1020: 1000 * car.power_w * metered,
            1036: per_wh * self.counter_wh * metered,
            1100: limit_ma or (6000 if "reads-back-six" in options.quirks else 0),
            1110: 1000 * options.max_amps,
            1600: self.settings[_FALLBACK],
            1602: self.settings[_TIMEOUT],
        } | {1008 + 2 * phase: 1000 * amps * metered for phase, amps in enumerate(self.phase_amps)}
        registers = Registers()
        for address, value in values.items():
            registers.put(address, "u32", value)
        return registers
