"""SMA Sunny Boy Storage and Sunny Tripower Smart Energy: a write-only setpoint meant for cyclic use."""

from drivers.control import Control, Values, Write
from drivers.device import Device
from drivers.points import Kind, Point, encode

_SETPOINT, _EXTERNAL_CONTROL = 40149, 40151
_ON, _OFF = 802, 803
_AFTER_TIMEOUT, _KEEP_VALUES = Point(41193, "u32"), 2506


def _write(address: int, kind: Kind, value: float) -> Write:
    return Write(address, encode(kind, value), renews=True, flash=False, readable=False)


class ExternalSetpoint(Control):
    wears = renewal_wears = False
    renew_every_s = 30.0
    change_every_s = 10.0
    cannot = ("show its setpoint", "shorten its revert timer, which is a setting of the device")

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        return [_write(_EXTERNAL_CONTROL, "u32", _ON), _write(_SETPOINT, "i32", battery_w)]

    async def hand_back(self) -> list[Write]:
        return [_write(_EXTERNAL_CONTROL, "u32", _OFF), _write(_SETPOINT, "i32", 0)]


class Sma(Device):
    async def find_control(self) -> Control | None:
        control = ExternalSetpoint(self.registers)
        control.revert_timer = await self.registers.number(_AFTER_TIMEOUT) != _KEEP_VALUES
        return control


DEVICE = Sma
