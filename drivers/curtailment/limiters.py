"""Each make's limit on AC output that has a revert timer. A limiter only says what to write.

No export limit is written on any make: none lapses, and it may hold the grid operator's cap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from drivers.chain import Model
from drivers.control import Words, Write
from drivers.device import Device
from drivers.inverters.sunspec import SunSpec
from drivers.points import Kind, Point, decode, encode
from drivers.registers import Registers
from drivers.source import Source

_ANOTHERS = "Another controller or the grid operator uses its power limit."
NO_LIMITER = "It has no limit on PV that lapses by itself."


class Limiter(ABC):
    """Its writes are one point each. Those that are `flash` only prepare, and stay from one limit to the next."""

    base = 0
    # The (offset, count) of each point that shows whose the limit is, or has to be put back.
    places: tuple[tuple[int, int], ...]
    least_percent, step_percent = 0.0, 0.01
    change_every_s = 5.0
    # For a timer whose length is not ours to choose.
    fixed_timer_s: int | None = None

    def __init__(self, registers: Registers, rated_w: float) -> None:
        self.registers, self.rated_w = registers, rated_w

    @abstractmethod
    def limit(self, percent: float, timer_s: int) -> list[Write]: ...

    @abstractmethod
    def lift(self) -> list[Write]:
        """The writes that end a limit of ours."""

    @abstractmethod
    def is_anothers(self, found: Words, is_ours: Callable[[int], bool]) -> bool:
        """Whether someone else uses this limit. `is_ours` says whether a point holds what we wrote there."""

    def objection(self, found: Words, is_ours: Callable[[int], bool]) -> str | None:
        """Why it must not be limited now."""
        return _ANOTHERS if self.is_anothers(found, is_ours) else None

    def after_losing(self, settings: list[Write]) -> list[Write] | None:
        """Those of the owner's settings that can go back under another's limit. None if all have to wait."""
        return None

    async def timer_is_running(self) -> bool:
        return True


def _live(offset: int, kind: Kind, value: float) -> Write:
    return Write(offset, encode(kind, value), flash=False)


class SunSpecLimit(Limiter):
    """Model 123 or 704. Whatever the percentage, a limit ends by being switched off."""

    def __init__(self, registers: Registers, rated_w: float, model: Model, exponent: float) -> None:
        super().__init__(registers, rated_w)
        self.base, self.step_percent, self._is_704 = model.address, 10**exponent, model.id == 704
        self._enable, self._percent, self._timer = (14, 15, 18) if self._is_704 else (9, 5, 7)
        self.places = ((14, 1), (15, 1), (17, 1), (18, 2)) if self._is_704 else ((5, 1), (7, 1), (9, 1))

    def limit(self, percent: float, timer_s: int) -> list[Write]:
        return [
            *([_live(17, "u16", 0)] if self._is_704 else []),
            _live(self._timer, "u32" if self._is_704 else "u16", timer_s),
            _live(self._percent, "u16", percent / self.step_percent),
            _live(self._enable, "u16", 1),
        ]

    def lift(self) -> list[Write]:
        return [_live(self._enable, "u16", 0)]

    def is_anothers(self, found: Words, is_ours: Callable[[int], bool]) -> bool:
        return found[self._enable] != 0 and not (is_ours(self._percent) and is_ours(self._timer))

    def after_losing(self, settings: list[Write]) -> list[Write] | None:
        # Left as it is, our timer would end their limit.
        return [write for write in settings if write.offset not in (self._enable, self._percent)]

    async def timer_is_running(self) -> bool:
        return not self._is_704 or await self.registers.number(Point(self.base + 20, "u32")) != 0


class SolarEdgeLimit(Limiter):
    """Dynamic power control. Once that is switched on, the limit itself is in RAM."""

    _STATIC, _ENABLE, _TIMER, _FALLBACK, _RAMP_UP, _RAMP_DOWN = 0xF001, 0xF300, 0xF310, 0xF312, 0xF318, 0xF31A
    _LIMIT = 0xF322
    fixed_timer_s = 120
    places = (
        (_STATIC, 1),
        (_ENABLE, 1),
        (_TIMER, 2),
        (_FALLBACK, 2),
        (_RAMP_UP, 2),
        (_RAMP_DOWN, 2),
        (_LIMIT, 2),
    )

    def _set(self, percent: float) -> Write:
        # What it holds while switched off means nothing, so it is not put back.
        return Write(self._LIMIT, encode("f32", percent, "low_first"), flash=False, optional=True)

    def limit(self, percent: float, timer_s: int) -> list[Write]:
        hundred = encode("f32", 100, "low_first")
        return [
            # It leaves the factory with ramps of 5 % a minute.
            *(Write(at, hundred) for at in (self._FALLBACK, self._RAMP_UP, self._RAMP_DOWN)),
            Write(self._TIMER, encode("u32", timer_s, "low_first")),
            self._set(percent),
            Write(self._ENABLE, (1,)),
        ]

    def lift(self) -> list[Write]:
        return [self._set(100)]

    def is_anothers(self, found: Words, is_ours: Callable[[int], bool]) -> bool:
        percent = decode("f32", (found[self._LIMIT], found[self._LIMIT + 1]), "low_first")
        is_free = percent is None or percent >= 100 or is_ours(self._LIMIT)
        return bool(found[self._ENABLE]) and not (is_ours(self._ENABLE) and is_free)

    def objection(self, found: Words, is_ours: Callable[[int], bool]) -> str | None:
        if found[self._STATIC] < 100:
            return f"It is set to at most {found[self._STATIC]} % of its power, which a limit of ours might replace."
        return super().objection(found, is_ours)


class SmaLimit(Limiter):
    """An external setpoint, which cannot be read. So it is used only where no power mode was set at all."""

    _LIMIT, _MODE, _AFTER_TIMER, _TIMER, _FALLBACK = 40016, 40210, 41193, 41195, 41197
    _OFF, _EXTERNAL, _FALLS_BACK, _LONGEST_TIMER_S = 303, 1079, 2507, 1800
    places = ((_MODE, 2), (_AFTER_TIMER, 2), (_TIMER, 2), (_FALLBACK, 2))
    step_percent, change_every_s = 1.0, 10.0

    def _set(self, percent: float) -> Write:
        return Write(self._LIMIT, encode("i16", percent), flash=False, readable=False)

    def limit(self, percent: float, timer_s: int) -> list[Write]:
        prepare = (
            Write(self._FALLBACK, encode("u32", 10_000)),
            Write(self._MODE, encode("u32", self._EXTERNAL)),
        )
        return [*prepare, self._set(percent)]

    def lift(self) -> list[Write]:
        return [self._set(100)]

    def is_anothers(self, found: Words, is_ours: Callable[[int], bool]) -> bool:
        return found[self._MODE + 1] != self._OFF and not is_ours(self._MODE)

    def after_losing(self, settings: list[Write]) -> list[Write] | None:
        return settings

    def objection(self, found: Words, is_ours: Callable[[int], bool]) -> str | None:
        after, timer_s = (found[at] << 16 | found[at + 1] for at in (self._AFTER_TIMER, self._TIMER))
        if self.is_anothers(found, is_ours):
            return f"{_ANOTHERS} If none has to, have the installer set its active power mode to off."
        # These two also govern the battery's setpoint, and so are left to the owner.
        if after != self._FALLS_BACK or not 0 < timer_s <= self._LONGEST_TIMER_S:
            return "A limit would not lapse; set it to apply fallback values after at most 30 minutes."
        self.fixed_timer_s = timer_s
        return None


async def find_limiter(device: Source) -> Limiter | None:
    """Only reads. The device has been discovered."""
    if not isinstance(device, Device) or "pv" not in device.parts:
        return None
    registers = device.registers
    if isinstance(device, SunSpec) and (device.manufacturer or "").startswith("SMA"):
        # Its own map is always 123 units lower. No source shows its model 123 to have a timer.
        registers = replace(registers, unit=max(registers.unit - 123, 3))
    if device.map.logic == "sma" or registers is not device.registers:
        is_battery_inverter = await registers.number(Point(30051, "u32")) == 8007
        rated_w = await registers.number(Point(30231, "u32"))
        return SmaLimit(registers, rated_w) if rated_w and not is_battery_inverter else None
    if device.map.logic == "solaredge":
        rated_w = await registers.number(Point(0xF304, "f32", word_order="low_first"))
        return SolarEdgeLimit(registers, rated_w) if rated_w else None
    return await _find_in_chain(device) if isinstance(device, SunSpec) else None


async def _find_in_chain(device: SunSpec) -> Limiter | None:
    places = ((702, 26, 45), (121, 2, 22), (702, 2, 45), (120, 3, 4))
    ratings = [m.point(at, "u16", factor) for n, at, factor in places if (m := device.first(n, factor))]
    if not (rated_w := next(filter(None, await device.registers.numbers(*ratings)), None)):
        return None
    needs: dict[int, dict[int, Kind]] = {
        704: {14: "u16", 17: "u16", 18: "u32", 54: "i16"},
        123: {7: "u16", 9: "u16", 23: "i16"},
    }
    for model_id, points in needs.items():
        if model := device.first(model_id, max(points)):
            *numbers, exponent = await device.registers.numbers(*map(model.point, points, points.values()))
            if None not in numbers and exponent is not None and -2 <= exponent <= 0:
                limiter = SunSpecLimit(device.registers, rated_w, model, exponent)
                # Some firmware goes to standby below this.
                limiter.least_percent = 10.0 if device.is_fronius else 0.0
                return limiter
    return None
