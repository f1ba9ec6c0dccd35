"""SunSpec model 124 as Fronius reads it: a window of battery power."""

import math

from drivers.chain import Model
from drivers.control import Control, Known, Values, Words, Write
from drivers.errors import DeviceError
from drivers.points import decode, encode
from drivers.ranges import Offer, Span
from drivers.registers import Registers

_FULL, _MODE, _RATES, _TIMER, _GRID_CHARGING, _FULL_FACTOR, _RATE_FACTOR = 2, 5, 12, 15, 17, 18, 25
_CHARGE_EDGE, _DISCHARGE_EDGE = 0b01, 0b10


class Window(Control):
    """The inverter keeps battery power between two edges. With both at one place, that is a setpoint."""

    telltales = ((_MODE, 1),)
    cannot = ("charge from the grid unless that is allowed in its web interface",)

    def __init__(self, registers: Registers, model: Model, timer: bool) -> None:
        super().__init__(registers)
        self.base, self.revert_timer = model.address, timer

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        # It obeys the window in backup too, and starts backup only after a gap.
        return Offer(windows=True, darkens=True)

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        model = await self.holding(0, _RATE_FACTOR + 1)
        full, full_exponent, exponent = (
            decode("u16", [model[_FULL]]),
            decode("i16", [model[_FULL_FACTOR]]),
            decode("i16", [model[_RATE_FACTOR]]),
        )
        if (
            not full
            or full_exponent is None
            or exponent is None
            or max(abs(full_exponent), abs(exponent)) > 10
        ):
            raise DeviceError("Its battery has no power rating just now; it may be asleep or restarting.")
        percents = (
            max(-100, min(100 * round(edge_w, -1) / (full * 10**full_exponent), 100)) for edge_w in span
        )
        low_rate, high_rate = (percent / 10**exponent for percent in percents)
        edges = _CHARGE_EDGE * math.isfinite(span.low_w) | _DISCHARGE_EDGE * math.isfinite(span.high_w)
        return [
            *([Write(_GRID_CHARGING, (1,))] if span.high_w < 0 else []),
            # Its length is a stored setting. By every account, writing the rates restarts it.
            *([Write(_TIMER, encode("u16", timer_s))] if self.revert_timer else []),
            # In one request, since the window would be empty between two.
            Write(_RATES, encode("i16", high_rate) + encode("i16", -low_rate), renews=True),
            Write(_MODE, (edges,), renews=True),
        ]

    async def own_mode(self, known: Known) -> list[Write]:
        return [Write(_MODE, (0,))]

    def is_forced(self, words: Words) -> bool:
        return words.get(_MODE) in (1, 2, 3)

    async def hand_back(self, values: Values) -> list[Write]:
        timer = [(_TIMER, 1)] if self.revert_timer else []
        found = await self.as_found((_RATES, 2), *timer, (_GRID_CHARGING, 1), (_MODE, 1))
        return [Write(_MODE, (0,)), *found]


async def find_window(registers: Registers, model: Model, name: str | None) -> Window | None:
    mode, timer = await registers.numbers(model.point(_MODE), model.point(_TIMER))
    # The Symo Hybrid may show the timer's register, but has nothing behind it.
    has_timer = timer is not None and "hybrid" not in (name or "").lower()
    return None if mode is None else Window(registers, model, has_timer)
