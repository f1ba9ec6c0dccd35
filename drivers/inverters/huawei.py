"""Huawei SUN2000 with LUNA2000: forced charge or discharge for a number of minutes."""

import math

from drivers.control import Control, Values, Write
from drivers.device import Device
from drivers.points import encode

_MINUTES, _GRID_CHARGING, _COMMAND, _END_CONDITION = 47083, 47087, 47100, 47246
_CHARGE_POWER, _DISCHARGE_POWER = 47247, 47249
_STOP, _CHARGE, _DISCHARGE = 0, 1, 2
_AFTER_DURATION = 0


class Forced(Control):
    """The charge and discharge limits are left alone, since they have no timer."""

    # It is not known whether a new power counts without the command being given again.
    renews_on_change = True

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        charging = battery_w < 0
        return [
            *([Write(_GRID_CHARGING, (1,))] if charging else []),
            Write(_CHARGE_POWER if charging else _DISCHARGE_POWER, encode("u32", abs(battery_w))),
            Write(_MINUTES, (math.ceil(timer_s / 60),)),
            Write(_END_CONDITION, (_AFTER_DURATION,)),
            Write(_COMMAND, (_CHARGE if charging else _DISCHARGE,), renews=True),
        ]

    async def hand_back(self) -> list[Write]:
        places = (_CHARGE_POWER, 2), (_DISCHARGE_POWER, 2), (_END_CONDITION, 1), (_GRID_CHARGING, 1)
        minutes = await self.holding(_MINUTES)
        # A device that was never forced shows a duration that it will not take.
        duration = Write(_MINUTES, minutes, optional=not 1 <= minutes[0] <= 1440)
        # A forced run of the owner's is not started again: its time has gone.
        return [Write(_COMMAND, (_STOP,)), duration, *await self.as_found(*places)]


class Huawei(Device):
    async def find_control(self) -> Control | None:
        return Forced(self.registers)


DEVICE = Huawei
