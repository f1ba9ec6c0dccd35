"""Deye and Sunsynk hybrids. Three-phase ones with remote mode take a battery power; the others are only read.

A hold is 0.1 % of its rating, since a plain zero may not end the last power. One of the maker's documents
reverses the switch for remote mode; this follows the others, and working drivers.
"""

from math import inf

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.errors import DeviceError
from drivers.points import Point, encode
from drivers.ranges import OWN_MODE, Offer, Span
from drivers.registers import Registers

_OWN_PORT, _CLAMP = 169, 172
_REMOTE, _WATCHDOG, _SIDE, _QUANTITY, _SETPOINT = 1100, 1101, 1104, 1105, 1109
_BATTERY_SIDE, _POWER = 1, 2
_WORK_MODE, _SELLS_PV, _SELLING_FIRST = 142, 145, 0
# In thousandths of its rating. A plain 0 is reported to leave the last power running.
_NEARLY_ZERO, _MOST = 1, 1200


class RemoteMode(Control):
    """The owner's work mode and schedule are left alone, and apply again whenever remote mode ends."""

    telltales = ((_REMOTE, 1),)
    read_gap = 3
    cannot = ("discharge into the grid, unless its work mode is selling first",)

    def __init__(self, registers: Registers, rated_w: float) -> None:
        super().__init__(registers)
        self._rated_w = rated_w

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        # No source says what a discharge does against a work mode that forbids export.
        return Offer(OWN_MODE if values.get("work_mode") == _SELLING_FIRST else Span(-inf, 0))

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        share = round(Span(-_MOST, _MOST).clamp(1000 * span.low_w / self._rated_w))
        setpoint = Write(_SETPOINT, encode("i16", share if abs(share) > _NEARLY_ZERO else _NEARLY_ZERO))
        start = [
            Write(_SIDE, (_BATTERY_SIDE,)),
            Write(_QUANTITY, (_POWER,)),
            Write(_WATCHDOG, (timer_s,), renews=True),
        ]
        # Others write the power once the mode is on. One left from before must not run meanwhile.
        is_idle = await self.holding(_SETPOINT) in ((0,), (_NEARLY_ZERO,))
        return (
            [*start, Write(_REMOTE, (1,)), setpoint] if is_idle else [*start, setpoint, Write(_REMOTE, (1,))]
        )

    async def own_mode(self, known: Known) -> list[Write]:
        return [Write(_SETPOINT, (_NEARLY_ZERO,)), Write(_REMOTE, (0,))]

    async def hand_back(self, values: Values) -> list[Write]:
        # All ones are a setpoint of -1, and a watchdog that is off.
        places = (_SETPOINT, _WATCHDOG, _QUANTITY, _SIDE, _REMOTE)
        found = await self.look(places)
        if found[_REMOTE] > 1:
            raise DeviceError(
                "Its remote mode reads as 'no value', so it cannot be saved; it may be starting."
            )
        return [Write(_REMOTE, (0,)), *(Write(at, (found[at],)) for at in places)]

    def is_forced(self, words: Words) -> bool:
        return words.get(_REMOTE) == 1


class Deye(Device):
    """A single-phase model measures its own grid port, and the whole house only if a clamp is fitted."""

    settings = ("work_mode", "sells_pv")
    _has_clamp = False

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        if "grid_w" in layout and (port := layout["grid_w"][0][0]).address == _OWN_PORT:
            layout["clamp_w"] = [(Point(_CLAMP, "i16", port.scale),)]
        if "max_inverter_w" in layout:
            layout |= {"work_mode": [(Point(_WORK_MODE),)], "sells_pv": [(Point(_SELLS_PV),)]}
        return layout

    async def find_control(self) -> Control | None:
        self.why_no_control = (
            "This driver only reads it: remote mode takes a three-phase model and recent firmware."
        )
        if "max_inverter_w" not in self.layout:
            return None
        rated_w, remote = await self.registers.numbers(self.layout["max_inverter_w"][0][0], Point(_REMOTE))
        return RemoteMode(self.registers, rated_w) if rated_w and remote in (0, 1) else None

    def refine(self, values: dict[str, float | None]) -> None:
        if values.get("work_mode") and values["sells_pv"] == 0:
            values["export_limit_w"] = 0.0
        # Nothing says whether there is one. Without one, it reads 0 for ever.
        self._has_clamp |= bool(values.get("clamp_w"))
        if self._has_clamp and "grid_w" in values and "clamp_w" in values:
            values["grid_w"] = values["clamp_w"]


DEVICE = Deye
