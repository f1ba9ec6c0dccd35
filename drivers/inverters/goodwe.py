"""GoodWe ET, EH, BT and BH: a mode and a power, which stay until they are changed."""

from drivers.control import Control, Values, Write
from drivers.device import Device

_MODE_AND_POWER = 47511
_STANDBY, _CHARGE, _DISCHARGE = 8, 11, 12
_HIGHEST_W = 10_000


class PowerMode(Control):
    revert_timer = renewal_wears = False
    cannot = ("take more than 10 kW",)

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        mode = _STANDBY if not battery_w else _CHARGE if battery_w < 0 else _DISCHARGE
        return [Write(_MODE_AND_POWER, (mode, min(round(abs(battery_w)), _HIGHEST_W)))]

    async def hand_back(self) -> list[Write]:
        return await self.as_found((_MODE_AND_POWER, 2))


class GoodWe(Device):
    async def find_control(self) -> Control | None:
        return PowerMode(self.registers)


DEVICE = GoodWe
