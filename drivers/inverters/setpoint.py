"""SunSpec model 704: an active power setpoint with a revert timer."""

from drivers.chain import Model
from drivers.control import Control, Known, Values, Words, Write
from drivers.errors import DeviceError
from drivers.points import decode, encode
from drivers.ranges import Span
from drivers.registers import Registers

_ENABLE, _MODE, _WATTS, _PERCENT, _ENABLE_AFTER, _TIMER, _TIME_LEFT = 22, 23, 24, 28, 30, 31, 33
_WATTS_FACTOR, _PERCENT_FACTOR = 55, 56
_FIXED_POWER_SUPPORTED = 0b10


class Setpoint(Control):
    """The standard means these points for live control, so they are not counted as flash."""

    wears = renewal_wears = False
    telltales = ((_ENABLE, 1),)

    def __init__(self, registers: Registers, model: Model, full_w: float | None, timer: bool) -> None:
        """`full_w` is what 100 % means, for a device that takes only a percentage."""
        super().__init__(registers)
        self.base, self._full_w, self._has_timer = model.address, full_w, timer
        self.revert_timer = timer

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        battery_w = span.low_w
        exponent = decode("i16", await self.holding(_PERCENT_FACTOR if self._full_w else _WATTS_FACTOR))
        if exponent is None or abs(exponent) > 10:
            raise DeviceError("Its setpoint has no scale factor just now; it may be restarting.")
        if self._full_w:
            percent = max(-100, min(100 * battery_w / self._full_w, 100))
            steps = [(_MODE, (0,), False), (_PERCENT, encode("i16", percent / 10**exponent), True)]
        else:
            steps = [(_MODE, (1,), False), (_WATTS, encode("i32", battery_w / 10**exponent), True)]
        if self._has_timer:
            steps = [(_ENABLE_AFTER, (0,), False), (_TIMER, encode("u32", timer_s), True), *steps]
        steps.append((_ENABLE, (1,), True))
        return [Write(offset, words, renews, flash=False) for offset, words, renews in steps]

    async def own_mode(self, known: Known) -> list[Write]:
        return [Write(_ENABLE, (0,), flash=False)]

    def is_forced(self, words: Words) -> bool:
        return words.get(_ENABLE) == 1

    async def hand_back(self, values: Values) -> list[Write]:
        timer = [(_ENABLE_AFTER, 1), (_TIMER, 2)] if self._has_timer else []
        # A setpoint of -1 reads as all ones, and is no sentinel.
        offset, count = (_PERCENT, 1) if self._full_w else (_WATTS, 2)
        setpoint = Write(offset, await self.holding(offset, count))
        writes = [Write(_ENABLE, (0,)), setpoint, *await self.as_found(*timer, (_MODE, 1), (_ENABLE, 1))]
        return [Write(write.offset, write.words, flash=False) for write in writes]

    async def timer_is_running(self) -> bool:
        enabled, *_, high, low = await self.holding(_ENABLE, _TIME_LEFT + 2 - _ENABLE)
        return not enabled or (high, low) != (0, 0)


async def find_setpoint(registers: Registers, model: Model, ratings: Model | None) -> Setpoint | None:
    enable, watts, percent, enable_after, timer = await registers.numbers(
        model.point(_ENABLE),
        model.point(_WATTS, "i32", _WATTS_FACTOR),
        model.point(_PERCENT, "i16", _PERCENT_FACTOR),
        model.point(_ENABLE_AFTER),
        model.point(_TIMER, "u32"),
    )
    modes = full_w = None
    if ratings:
        modes, set_w, rated_w = await registers.numbers(
            ratings.point(23, "u32"), ratings.point(26, "u16", 45), ratings.point(2, "u16", 45)
        )
        full_w = set_w or rated_w
    if enable is None or (modes and not int(modes) & _FIXED_POWER_SUPPORTED):
        return None
    if watts is None and (percent is None or not full_w):
        return None
    has_timer = timer is not None and enable_after is not None
    return Setpoint(registers, model, full_w if watts is None else None, has_timer)
