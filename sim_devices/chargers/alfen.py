"""An Alfen Eve with one socket. The installer sets its safe current, and how long a limit is valid."""

import math
import struct
from collections.abc import Mapping

from sim_devices.chargers.wallbox import Wallbox
from sim_devices.house import State
from sim_devices.registers import ILLEGAL_ADDRESS, Registers, require

_LIMIT, _STATION = 1210, 200


class Alfen(Wallbox):
    """Only a new write of the limit keeps it in force."""

    kind = "alfen"
    takes = ("max_amps", "safe_amps", "valid_s")
    functions = (3, 16)
    wide = (_LIMIT,)
    lapsed = True

    @property
    def units(self) -> tuple[int, ...]:
        return self.unit, _STATION

    def factory_settings(self, settings: Registers) -> None:
        settings.put(_LIMIT, "f32", 0.0)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(unit != _STATION, ILLEGAL_ADDRESS)
        require(0 <= proposed.number(_LIMIT, "f32") <= 80)

    def act(self, written: range) -> None:
        if len(written) == 2:
            self.keep_alive(new_limit=True)

    def limits(self) -> tuple[float, float, float]:
        return self.settings.number(_LIMIT, "f32"), self.options.valid_s, self.options.safe_amps

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers, car, options = Registers(), self.car, self.options
        if unit == _STATION:
            registers.text(117, 5, "Alfen NV")
            registers.text(157, 11, self.serial)
            registers.put(1100, "f32", options.max_amps)
            return registers
        registers.fill(300, 425)
        registers.put(320, "f32", *self.phase_amps)
        registers.put(344, "f32", car.power_w)
        registers.update(enumerate(struct.unpack(">4H", struct.pack(">d", self.counter_wh)), 374))
        registers.fill(1200, 1215)
        state = "A" if not car.plugged else "C2" if car.power_w else "B2" if car.allowed_w else "B1"
        registers.text(1201, 5, state)
        registers.put(1206, "f32", min(self.amps_at(seen.now)[0], options.max_amps))
        left_s = 0.0 if self.lapsed else (self.alive_s or 0.0) + options.valid_s - seen.now
        registers.put(1208, "u32", math.ceil(left_s))
        registers.put(1212, "f32", options.safe_amps)
        registers.put(1215, "u16", 3)
        return registers | self.settings
