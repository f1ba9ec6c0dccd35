"""Sungrow SH: external control with a heartbeat, or forced mode without one.

Its limits are not used: they have no timer, and are the only record of its ratings.
"""

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.points import Point, encode
from drivers.ranges import Span
from drivers.registers import Registers

_MODE, _COMMAND, _POWER, _HEARTBEAT = 13049, 13050, 13051, 13079
_SELF_CONSUMPTION, _FORCED, _EXTERNAL = 0, 2, 3
_CHARGE, _DISCHARGE, _STOP = 0xAA, 0xBB, 0xCC
_LONGEST_HEARTBEAT_S = 1000
_OLD_POWER, _FLOW = Point(13021, "i16"), Point(13000)
_CHARGING_BIT, _DISCHARGING_BIT = 0b010, 0b100

_SETTINGS = {
    "upper_percent": Point(13057, scale=0.1, table="holding"),
    "lower_percent": Point(13058, scale=0.1, table="holding"),
    "export_w": Point(13073, table="holding"),
    "export_switch": Point(13086, table="holding"),
}
_SWITCHED_ON = 0xAA


class Forced(Control):
    """Setpoints only: its two limits are stored, have no timer, and are all that it tells of its ratings."""

    telltales = ((_MODE, 1),)
    renewal_wears = False
    # It has been seen to give up after 20 s, whatever it was told.
    renew_every_s = 9.0

    def __init__(self, registers: Registers, heartbeat: bool) -> None:
        super().__init__(registers)
        self.revert_timer = heartbeat

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        battery_w = span.low_w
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

    async def own_mode(self, known: Known) -> list[Write]:
        owners = known.owners.get(_MODE, _SELF_CONSUMPTION)
        return [Write(_MODE, (_SELF_CONSUMPTION if self.is_forced(known.owners) else owners,))]

    def is_forced(self, words: Words) -> bool:
        return words.get(_MODE) in (_FORCED, _EXTERNAL)

    async def hand_back(self, values: Values) -> list[Write]:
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
    """The hybrid, whose state of charge spans only the window between the owner's floor and ceiling."""

    needs = ("battery_w",)
    takes = ("heartbeat",)
    settings = tuple(_SETTINGS)
    _old_power_is_signed = False

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        self._old_power_is_signed = False  # we may be looking again because the firmware has changed
        if None in await self.registers.numbers(*layout["battery_w"][0]):
            layout |= {"old_power_w": [(_OLD_POWER,)], "flow": [(_FLOW,)]}
        return layout | {name: [(point,)] for name, point in _SETTINGS.items()}

    def refine(self, values: dict[str, float | None]) -> None:
        upper, lower, whole_wh = values["upper_percent"], values["lower_percent"], values.get("capacity_wh")
        if whole_wh and upper is not None and lower is not None and lower < upper <= 100:
            values["capacity_wh"] = whole_wh * (upper - lower) / 100
        values["export_limit_w"] = values["export_w"] if values["export_switch"] == _SWITCHED_ON else None
        self._sign_old_power(values)

    def _sign_old_power(self, values: dict[str, float | None]) -> None:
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
