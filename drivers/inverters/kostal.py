"""Kostal Plenticore: two limits and a setpoint, which all last until nothing has been written for a time-out."""

import dataclasses
from collections.abc import Sequence

import msgspec

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.errors import DeviceError
from drivers.points import Point, encode
from drivers.ranges import OWN_MODE, Offer, Span

_SETPOINT, _CHARGE_LIMIT, _DISCHARGE_LIMIT = 1034, 1038, 1040
_HIGH_WORD_FIRST, _MANAGED_BY, _MODBUS = Point(5), Point(1080), 2
# What the battery takes and gives just now.
_BATTERY_LIMITS = Point(1076, "f32"), Point(1078, "f32")


class ExternalManagement(Control):
    """A limit ends by being opened. Nothing ends a setpoint but silence, so until then it is held at zero."""

    wears = renewal_wears = False
    renew_every_s = 10.0
    lingering_at, lingers_s = _SETPOINT, 70.0
    cannot = ("end a setpoint at once: the battery rests until the inverter's time-out",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        return Offer(caps=True)

    def _write(self, at: int, watts: float) -> Write:
        words = encode("f32", watts + 0.0, self.registers.map.word_order)
        return Write(at, words, renews=True, flash=False, readable=False)

    async def _limits(self, span: Span) -> list[Write]:
        in_w, out_w = await self.registers.numbers(*_BATTERY_LIMITS)
        if in_w is None or out_w is None:
            raise DeviceError("Its battery shows no limits just now; it may be asleep or restarting.")
        return [
            self._write(_CHARGE_LIMIT, min(-span.low_w, abs(in_w))),
            self._write(_DISCHARGE_LIMIT, min(span.high_w, abs(out_w))),
        ]

    def _end_setpoint(self, known: Known) -> list[Write]:
        is_set = known.written.get(_SETPOINT) or known.written.get(_SETPOINT + 1)
        return [self._write(_SETPOINT, 0)] if is_set else []

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        if span.is_point and span.low_w:
            return [self._write(_SETPOINT, span.low_w), *await self._limits(OWN_MODE)]
        return self._end_setpoint(known) + await self._limits(span)

    async def own_mode(self, known: Known) -> list[Write]:
        return self._end_setpoint(known) + await self._limits(OWN_MODE)

    async def hand_back(self, values: Values) -> list[Write]:
        return await self._limits(OWN_MODE)

    def undo(self, due: Sequence[Write], found: Words) -> list[Write]:
        return [self._write(_SETPOINT, 0) for write in due if write.offset == _SETPOINT]

    async def reset(self, values: Values) -> list[Write]:
        return [self._write(_SETPOINT, 0), *await self._limits(OWN_MODE)]


class Kostal(Device):
    """The hybrid, whose word order is a setting."""

    async def find_layout(self) -> Layout:
        order = "high_first" if await self.registers.number(_HIGH_WORD_FIRST) == 1 else "low_first"
        self.map = msgspec.structs.replace(self.map, word_order=order)
        self.registers = dataclasses.replace(self.registers, map=self.map)
        return await super().find_layout()

    async def find_control(self) -> Control | None:
        control = ExternalManagement(self.registers)
        if await self.registers.number(_MANAGED_BY) != _MODBUS:
            control.objection = "Have the installer set its battery control to external, by Modbus."
        return control


DEVICE = Kostal
