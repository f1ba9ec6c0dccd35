"""GoodWe ET, EH, BT and BH: a mode and a power, which stay until they are changed.

Its limits on current protect the battery, and are left alone. Discharge mode 12 puts the battery before PV, so
mode 3 is used.
"""

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.points import Point
from drivers.ranges import Offer, Span

_MODE_AND_POWER = 47511
# Mode 12 discharges too, but puts the battery before PV.
_AUTOMATIC, _DISCHARGE, _STANDBY, _CHARGE = 1, 3, 8, 11
_HIGHEST_W = 10_000


class PowerMode(Control):
    """Setpoints only: its limits on current protect the battery, and are left alone."""

    revert_timer = renewal_wears = False
    telltales = ((_MODE_AND_POWER, 1),)
    cannot = ("take more than 10 kW",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        return Offer(Span(-_HIGHEST_W, _HIGHEST_W))

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        mode = _STANDBY if not span.low_w else _CHARGE if span.low_w < 0 else _DISCHARGE
        return [Write(_MODE_AND_POWER, (mode, round(abs(span.low_w))))]

    async def own_mode(self, known: Known) -> list[Write]:
        return [Write(_MODE_AND_POWER, (_AUTOMATIC, 0))]

    async def hand_back(self, values: Values) -> list[Write]:
        return await self.as_found((_MODE_AND_POWER, 2))

    def is_forced(self, words: Words) -> bool:
        return words.get(_MODE_AND_POWER, _AUTOMATIC) not in (_AUTOMATIC, 0xFFFF)


class GoodWe(Device):
    """The hybrid, with its meter behind it."""

    may_have_timer = False
    settings = ("export_limited", "export_w")

    async def find_layout(self) -> Layout:
        return await super().find_layout() | {
            "export_limited": [(Point(47509),)],
            "export_w": [(Point(47510),)],
        }

    def refine(self, values: dict[str, float | None]) -> None:
        values["export_limit_w"] = values["export_w"] if values["export_limited"] == 1 else None

    async def find_control(self) -> Control | None:
        return PowerMode(self.registers)


DEVICE = GoodWe
