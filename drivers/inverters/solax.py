"""SolaX X1 and X3 Hybrid G4: a mode with a duration, in the newer of its two blocks for remote control.

The older block, at 0x7C, is not used: its time-out is not for battery power, and it ends in another remote
mode. Both must be written with function 16 alone. Read, or written singly, these addresses are other settings.

Commands cannot be read back, and it wants a second between requests. A commanded discharge comes before PV at the
AC limit, so only what PV leaves of that limit is offered, less 200 W.
"""

from math import inf

from drivers.control import Control, Known, Values, Write
from drivers.device import Device, Layout
from drivers.points import Point, encode
from drivers.ranges import NO_DISCHARGE, Offer, Span

_BLOCK = 0xA0
_OFF, _BATTERY_POWER, _CHARGE_ONLY, _THEN_OWN_MODE = 0, 4, 7, 0xA0
_FIRMWARE = Point(0x80, table="holding"), Point(0x83, table="holding")
_X3, _X1 = ("H34",), ("H43", "H44", "H45", "H46", "H47")
_FIRST_X3, _FIRST_X1 = (1, 45), (1, 44)
_SELF_USE, _MANUAL = 0, 3
_HEADROOM_W = 200.0


def _block(*words: int) -> list[Write]:
    return [Write(_BLOCK, words, renews=True, flash=False, readable=False)]


class RemoteMode(Control):
    """It is not stored, and changes no setting."""

    wears = renewal_wears = False
    renew_every_s = 30.0
    change_every_s = 10.0
    cannot = ("show its setpoint",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        # A commanded discharge runs on past the owner's minimum charge.
        is_low = (values.get("soc_percent") or 0) <= (values.get("floor_percent") or 0)
        # It also comes before PV at the AC limit, so there must be room left to see the sun rise.
        room_w = (values.get("max_inverter_w") or 0) - (values.get("pv_w") or 0) - _HEADROOM_W
        return Offer(Span(-inf, 0 if is_low else max(room_w, 0)), no_discharge=True)

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        if span == NO_DISCHARGE:
            return _block(_CHARGE_ONLY, timer_s, _THEN_OWN_MODE)
        return _block(_BATTERY_POWER, *encode("i32", span.low_w, "low_first"), timer_s, _THEN_OWN_MODE)

    async def own_mode(self, known: Known) -> list[Write]:
        return _block(_OFF)

    async def hand_back(self, values: Values) -> list[Write]:
        return _block(_OFF)


class SolaX(Device):
    """Its serial number tells its generation. Others than the fourth keep their settings elsewhere."""

    settings = ("work_mode", "floor_word", "export_limit_w")

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        if not (serial := self.serial or "").startswith(_X1 + _X3):
            return layout
        return layout | {
            "unlocked": [(Point(0x54),)],
            "work_mode": [(Point(0x8B, table="holding"),)],
            "floor_word": [(Point(0x93, table="holding"),)],
            "export_limit_w": [(Point(0xB6, scale=10 if serial.startswith(_X3) else 1, table="holding"),)],
            "max_inverter_w": [(Point(0xBA, table="holding"),)],
        }

    async def find_control(self) -> Control | None:
        if not (serial := self.serial or "").startswith(_X1 + _X3):
            self.why_no_control = "Only the X1 and X3 Hybrid G4 are known to end a command by themselves."
            return None
        first = _FIRST_X3 if serial.startswith(_X3) else _FIRST_X1
        if tuple(part or 0 for part in await self.registers.numbers(*_FIRMWARE)) < first:
            self.why_no_control = (
                f"Its commands do not lapse; ask SolaX for ARM firmware 1.{first[1]} or later."
            )
            return None
        return RemoteMode(self.registers)

    def refine(self, values: dict[str, float | None]) -> None:
        if (word := values.get("floor_word")) is not None and values["work_mode"] == _SELF_USE:
            values["floor_percent"] = int(word) >> 8
        if self.control:
            self.control.objection = None
            if values["unlocked"] == 0:
                self.control.objection = (
                    "Its settings are locked; enter the advanced password on its display."
                )
            elif values["work_mode"] == _MANUAL:
                self.control.objection = "It is in manual mode; set it to self use."


DEVICE = SolaX
