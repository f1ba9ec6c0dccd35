"""Keeps one inverter's limit alive, and gives the inverter back.

What must stay true: its registers are read just before every write, nothing is written over a limit that is
not ours, and a setting is put back only while it still holds our value.
"""

import asyncio
import math
from collections.abc import Sequence

from drivers.budget import DailyBudget
from drivers.control import Words, Write
from drivers.curtailment.limiters import NO_LIMITER, Limiter, find_limiter
from drivers.curtailment.record import Held, Record
from drivers.errors import DeviceError, Refused
from drivers.source import Source
from drivers.watch import Watch

_LOOK_EVERY_S, _AFTER_REFUSAL_S = 60.0, 600.0
_LONGEST_TIMER_S = 28_800
_WORTH_A_WRITE_W = 50.0
# SunSpec allows a written value one second to show.
_READ_BACK_WAITS_S = (0.0, 0.2, 0.8)


class _Untrusty(DeviceError):
    """It did not take a limit as it should, and is left alone for a while."""


class Throttle:
    """All writes of a PV limit to one inverter go through here."""

    def __init__(self, watch: Watch, record: Record, budget: DailyBudget, name: str | None = None) -> None:
        """`name` is that of its entry in the record."""
        self.watch, self.name = watch, name or watch.device.name
        self._record, self._budget = record, budget
        self.limiter: Limiter | None = None
        self.why_not: str | None = None
        self._discovery = 0
        self._percent: float | None = None
        self._written_s = self._looked_s = self._refused_s = -math.inf
        self._timer_s = 0
        self._refusal: str | None = None
        self._at_rest = self._timer_is_sham = self._objects = False

    def limit_w(self, now_s: float) -> float | None:
        """The limit on its AC output that is known to be in force."""
        if self._percent is None or self.limiter is None or not 0 <= now_s - self._written_s < self._timer_s:
            return None
        return self._percent / 100 * self.limiter.rated_w

    async def survey(self, now_s: float) -> None:
        """Now and then, see whether it could be limited."""
        if abs(now_s - self._looked_s) >= _LOOK_EVERY_S:
            self._looked_s = now_s
            await self._look(now_s)

    async def _look(self, now_s: float) -> tuple[Limiter, Words] | None:
        await self.watch.discover()
        device = self.watch.device
        # Its models may have moved whenever it has been discovered afresh.
        if self.limiter is None or self._discovery != self.watch.discoveries:
            self.limiter, self._discovery = await find_limiter(device), self.watch.discoveries
        held = self._record.held.get(self.name)
        if held and None not in (held.serial, device.serial) and held.serial != device.serial:
            self._record.keep(self.name, None)  # It was replaced, and the old settings are not for this one.
        found = await _read(self.limiter, self.limiter.places) if self.limiter else None
        if self.limiter is None or found is None:
            self.limiter, self.why_not = None, NO_LIMITER
            return None
        objection = self.limiter.objection(found, lambda at: self._is_ours(at, found))
        self._objects = objection is not None
        resting = self._timer_is_sham or 0 <= now_s - self._refused_s < _AFTER_REFUSAL_S
        self.why_not = objection or (self._refusal if resting else None)
        return self.limiter, found

    def _is_ours(self, offset: int, found: Words) -> bool:
        held = self._record.held.get(self.name)
        return held is not None and any(write.offset == offset and write.is_in(found) for write in held.ours)

    async def limit(self, output_w: float, valid_for_s: float, now_s: float) -> None:
        assert self.limiter is not None
        percent = _percent(self.limiter, output_w)
        age_s, in_force = now_s - self._written_s, self.limit_w(now_s)
        if in_force is not None and age_s < min(self._timer_s, valid_for_s) / 3:
            is_near = abs(percent / 100 * self.limiter.rated_w - in_force) < _WORTH_A_WRITE_W
            if is_near or age_s < self.limiter.change_every_s:
                return
        if (looked := await self._look(now_s)) is None or self.why_not:
            await self.lift(now_s)
            return
        limiter, found = looked
        timer_s = limiter.fixed_timer_s or min(max(math.ceil(valid_for_s), 1), _LONGEST_TIMER_S)
        writes = limiter.limit(percent, timer_s)
        due = [write for write in writes if not (write.flash and write.is_in(found))]
        self._save(due, found)
        self._percent, self._at_rest = None, False
        try:
            if any(write.flash for write in due):
                self._spend(now_s)
            await _write(limiter, due)
            if not await limiter.timer_is_running():
                self._timer_is_sham = True
                raise _Untrusty("Its limit's timer does not run, so its PV is not curtailed.")
        except (Refused, _Untrusty) as error:
            self._refusal, self._refused_s = str(error), now_s
            await self.lift(now_s)
            return
        self._percent, self._written_s, self._timer_s = percent, now_s, timer_s

    def _save(self, due: list[Write], found: Words) -> None:
        device = self.watch.device
        held = self._record.held.get(self.name) or Held(device.config, device.serial, [], [])
        settings = {write.offset: write for write in reversed(held.settings)}
        for write in (write for write in due if write.readable and not write.optional):
            # A setting in flash is due again only if someone has changed it, and is then theirs.
            if write.offset not in settings or write.flash:
                words = tuple(found[at] for at in write.offsets)
                settings[write.offset] = Write(write.offset, words, flash=write.flash)
        # The old value stays ours, since the write may not arrive.
        ours = [write for write in held.ours if write.is_in(found)]
        ours += [write for write in due if write.readable and write not in ours]
        self._record.keep(self.name, Held(device.config, device.serial, [*reversed(settings.values())], ours))

    def _spend(self, now_s: float) -> None:
        try:
            if self._budget.left(now_s) <= 0:
                raise _Untrusty("It keeps losing the settings for a limit, and today's writes are used up.")
            self._budget.spend(now_s)
        except OSError as error:
            raise _Untrusty(f"Writes cannot be counted ({error.strerror}); check the free space.") from None

    async def lift(self, now_s: float, *, for_good: bool = False) -> None:
        """End our limit. Settings in flash stay for the next one, unless this is `for_good` or there can be none."""
        self._percent = None
        if self.name not in self._record.held or (self._at_rest and not (for_good or self._objects)):
            return
        looked = await self._look(now_s)
        if (held := self._record.held.get(self.name)) is None:
            return
        if looked is None:
            raise DeviceError("Its limit cannot be found just now; it may be asleep.")
        limiter, found = looked
        settings = [write for write in held.settings if self._is_ours(write.offset, found)]
        ending = limiter.lift()
        if limiter.is_anothers(found, lambda at: self._is_ours(at, found)):
            if (harmless := limiter.after_losing(settings)) is None:
                if for_good:
                    raise DeviceError("Another's limit would end with our settings, so they stay for now.")
                return
            ending, settings = [], harmless
        elif not (for_good or self._objects) and any(write.flash for write in held.settings):
            await _write(limiter, ending)
            self._at_rest = True
            return
        await _write(
            limiter, ending + [write for write in settings if not (write.is_in(found) or write in ending)]
        )
        self._record.keep(self.name, None)


async def can_be_limited(device: Source) -> bool:
    """Only reads, and knows nothing of any limit of ours."""
    try:
        limiter = await find_limiter(device)
        found = await _read(limiter, limiter.places) if limiter else None
    except DeviceError:
        return False
    return bool(limiter and found and not limiter.objection(found, lambda _: False))


def _percent(limiter: Limiter, output_w: float) -> float:
    """Never a whole ten, as a grid operator's steps are, so that theirs cannot pass for ours."""
    step = limiter.step_percent
    percent = min(max(100 * output_w / limiter.rated_w, limiter.least_percent), 100 - step)
    percent = round(math.floor(percent / step + 1e-6) * step, 2)
    return percent if percent % 10 else percent + step


async def _read(limiter: Limiter, places: Sequence[tuple[int, int]]) -> dict[int, int] | None:
    found: dict[int, int] = {}
    for offset, count in places:
        if (words := await limiter.registers.read_if_there(limiter.base + offset, count, "holding")) is None:
            return None
        found.update(enumerate(words, offset))
    if set(found.values()) == {0xFFFF}:
        raise DeviceError("It answers 'no value' to everything; it may be restarting.")
    return found


async def _write(limiter: Limiter, writes: list[Write]) -> None:
    for write in writes:
        await limiter.registers.write(limiter.base + write.offset, write.words)
    shown = list({write.offset: write for write in writes if write.readable}.values())
    for wait_s in _READ_BACK_WAITS_S:
        await asyncio.sleep(wait_s)
        found = await _read(limiter, [(write.offset, len(write.words)) for write in shown])
        if found is not None and not any(write.is_missing_from(found) for write in shown):
            return
    raise _Untrusty("It does not keep what is written to its limit; allow control over Modbus in it.")
