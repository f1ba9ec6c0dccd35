"""Sungrow SH: external control with a heartbeat, or forced mode without one."""

from drivers.control import Control, Values, Write
from drivers.device import Device, Layout
from drivers.points import Point, encode
from drivers.registers import Registers

_MODE, _COMMAND, _POWER, _HEARTBEAT = 13049, 13050, 13051, 13079
_FORCED, _EXTERNAL = 2, 3
_CHARGE, _DISCHARGE, _STOP = 0xAA, 0xBB, 0xCC
_LONGEST_HEARTBEAT_S = 1000
_OLD_POWER, _FLOW = Point(13021, "i16"), Point(13000)
_CHARGING_BIT, _DISCHARGING_BIT = 0b010, 0b100


class Forced(Control):
    renewal_wears = False
    # It has been seen to give up after 20 s, whatever it was told.
    renew_every_s = 9.0

    def __init__(self, registers: Registers, heartbeat: bool) -> None:
        super().__init__(registers)
        self.revert_timer = heartbeat

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        command = _STOP if not battery_w else _CHARGE if battery_w < 0 else _DISCHARGE
        writes = [Write(_COMMAND, (command,))]
        if battery_w:
            # Both directions share one power. Between the two writes, the lower of old and new must apply.
            power = Write(_POWER, encode("u16", abs(battery_w)))
            rises = power.words > await self.holding(_POWER)
            writes = [*writes, power] if rises else [power, *writes]
        if not self.revert_timer:
            return [*writes, Write(_MODE, (_FORCED,))]
        heartbeat = Write(_HEARTBEAT, (min(timer_s, _LONGEST_HEARTBEAT_S),), renews=True, flash=False)
        return [*writes, heartbeat, Write(_MODE, (_EXTERNAL,))]

    async def hand_back(self) -> list[Write]:
        power, mode = await self.as_found((_POWER, 1), (_MODE, 1))
        command = await self.holding(_COMMAND)
        never_set = command[0] not in (_CHARGE, _DISCHARGE, _STOP)
        writes = [
            Write(_COMMAND, (_STOP,), optional=True),
            power,
            mode,
            Write(_COMMAND, command, optional=never_set),
        ]
        if self.revert_timer:
            writes.append(Write(_HEARTBEAT, await self.holding(_HEARTBEAT), flash=False, optional=True))
        return writes


class Sungrow(Device):
    _old_power_is_signed = False

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        self._old_power_is_signed = False  # we may be looking again because the firmware has changed
        if None in await self.registers.numbers(*layout["battery_w"][0]):
            layout |= {"old_power_w": [(_OLD_POWER,)], "flow": [(_FLOW,)]}
        return layout

    def refine(self, values: dict[str, float | None]) -> None:
        """The older register was unsigned until November 2024, and its direction bits are not always set."""
        power_w, flow = values.get("old_power_w"), int(values.get("flow") or 0)
        if power_w is None or values.get("battery_w") is not None:
            return
        self._old_power_is_signed |= power_w < 0
        if power_w == 0 or self._old_power_is_signed or flow & _DISCHARGING_BIT:
            values["battery_w"] = power_w
        elif flow & _CHARGING_BIT:
            values["battery_w"] = -power_w

    async def find_control(self) -> Control | None:
        has_heartbeat = await self.registers.read_if_there(_HEARTBEAT, 1, "holding") is not None
        return Forced(self.registers, self.config.heartbeat and has_heartbeat)


DEVICE = Sungrow
