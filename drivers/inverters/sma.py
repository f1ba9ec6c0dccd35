"""SMA Sunny Boy Storage and Sunny Tripower Smart Energy: a setpoint or a set of limits, both write-only.

They cannot be restored, so a release switches them off. An open limit is written as 30 kW. Sources differ on
whether a Tripower's setpoint includes PV, so above 200 W of PV it gets only the limits.
"""

from collections.abc import Sequence

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.points import Kind, Point, encode
from drivers.ranges import OWN_MODE, Offer, Span

_SETPOINT, _EXTERNAL_CONTROL, _MODE, _LIMITS = 40149, 40151, 40236, 40793
_ON, _OFF, _DEFAULT_MODE = 802, 803, 2424
_AFTER_TIMEOUT, _KEEP_VALUES = Point(41193, "u32"), 2506
_CLASS, _BATTERY_INVERTER = Point(30051, "u32"), 8007
# An open edge. It tells no ratings, and no model comes near this.
_OPEN_W = 30_000
# With less PV than this, it matters little whether a setpoint includes it.
_DUSK_W = 200.0


def _write(address: int, kind: Kind, *values: float, optional: bool = False) -> Write:
    words = tuple(word for value in values for word in encode(kind, value))
    return Write(address, words, renews=True, flash=False, readable=False, optional=optional)


def _limits(span: Span, optional: bool = False) -> list[Write]:
    """It takes them only as a whole: the least and most charge, the same for discharge, and the grid power."""
    edges_w = 0, min(-span.low_w, _OPEN_W), 0, min(span.high_w, _OPEN_W), 0
    return [
        _write(_MODE, "u32", _DEFAULT_MODE, optional=optional),
        _write(_LIMITS, "u32", *edges_w, optional=optional),
    ]


_END_SETPOINT = [_write(_EXTERNAL_CONTROL, "u32", _OFF), _write(_SETPOINT, "i32", 0)]


class ExternalControl(Control):
    """Both ways are meant for cyclic use, and lapse. Each is ended only if it was in use."""

    wears = renewal_wears = False
    renew_every_s = 30.0
    change_every_s = 10.0
    cannot: tuple[str, ...] = (
        "show its setpoint",
        "shorten its revert timer, which is a setting of the device",
    )
    hybrid = False

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        # Sources differ on whether a hybrid's setpoint is the battery's power, or includes PV.
        pv_w = values.get("pv_w")
        ambiguous = self.hybrid and (pv_w is None or pv_w > _DUSK_W)
        return Offer(None if ambiguous else OWN_MODE, caps=True)

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        if span.is_point and (span.low_w or not self.hybrid):
            setpoint = [_write(_EXTERNAL_CONTROL, "u32", _ON), _write(_SETPOINT, "i32", span.low_w)]
            return setpoint + self._end_limits(known)
        return self._end_setpoint(known) + _limits(span)

    async def own_mode(self, known: Known) -> list[Write]:
        return self._end_setpoint(known) + self._end_limits(known)

    def _end_setpoint(self, known: Known) -> list[Write]:
        return _END_SETPOINT if known.written.get(_EXTERNAL_CONTROL + 1) == _ON else []

    def _end_limits(self, known: Known) -> list[Write]:
        mode, opened = _limits(OWN_MODE)
        narrowed = _LIMITS in known.written and tuple(map(known.written.get, opened.offsets)) != opened.words
        return [mode, opened] if narrowed else []

    async def hand_back(self, values: Values) -> list[Write]:
        return _END_SETPOINT

    def undo(self, due: Sequence[Write], found: Words) -> list[Write]:
        return _limits(OWN_MODE, optional=True) if any(write.offset == _LIMITS for write in due) else []

    async def reset(self, values: Values) -> list[Write]:
        return _END_SETPOINT + _limits(OWN_MODE, optional=True)


class Sma(Device):
    """A battery inverter, or a hybrid with PV of its own."""

    sleeps_when_empty = True
    _hybrid = True

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        self._hybrid = await self.registers.number(_CLASS) != _BATTERY_INVERTER
        if not self._hybrid:
            layout.pop("max_inverter_w", None)  # no PV shares it
        return layout

    def refine(self, values: dict[str, float | None]) -> None:
        # PV is what the battery leaves of the AC power, so in the dark the losses make it negative.
        if (pv_w := values.get("pv_w")) is not None:
            values["pv_w"] = max(pv_w, 0.0)

    async def find_control(self) -> Control | None:
        control = ExternalControl(self.registers)
        control.revert_timer = await self.registers.number(_AFTER_TIMEOUT) != _KEEP_VALUES
        if self._hybrid:
            control.hybrid = True
            control.cannot += (
                "charge from the grid or discharge into it by day, as its setpoint may include PV",
            )
        return control


DEVICE = Sma
