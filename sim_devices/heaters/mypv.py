"""A my-PV AC ELWA 2 under Modbus control. Without a command it heats only by its own boost, if that is set."""

import math
from collections.abc import Callable, Mapping

from sim_devices.device import Device
from sim_devices.house import House, State
from sim_devices.options import Options
from sim_devices.registers import Registers

_POWER = 1000
_IDLE_W = 7.0


class MyPv(Device):
    """A rod that takes any power. A read of its setpoint gives the real power."""

    kind = "mypv"
    feeds = "tank"
    takes = ("valid_s", "quirks")

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        super().__init__(house, clock, unit, options)
        assert house.tank
        self.tank = house.tank
        self._until_s = -math.inf
        self._own_w = math.inf if "boost" in options.quirks else 0.0
        house.allow(self.tank, self._own_w)

    def factory_settings(self, settings: Registers) -> None:
        settings[_POWER] = 0

    def act(self, written: range) -> None:
        if len(written) == 1 and not self.faults.ignore_commands:
            for_s = math.inf if self.faults.dead_timer else self.options.valid_s
            self._until_s = self.house.now + for_s
            self.house.allow(self.tank, self.settings[_POWER], for_s, self._own_w)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        registers, tank, commanded = Registers(), self.tank, seen.now < self._until_s
        registers.fill(1000, 1080)
        registers.put(_POWER, "u16", max(tank.power_w, _IDLE_W), 10 * tank.celsius, 10 * tank.spec.hot_c)
        registers.put(1003, "u16", 2 if tank.power_w else 3, self.options.valid_s)
        heating, idle = (1, 0) if commanded else (2, 4)
        registers.put(1077, "u16", 3 if tank.cut_out else heating if tank.power_w else idle)
        return registers
