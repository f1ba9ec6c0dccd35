"""What each make's command logic has to say: which ranges it can run, the writes for them, and the way back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec

from drivers.errors import DeviceError
from drivers.ranges import Offer, Span
from drivers.registers import Registers

Values = Mapping[str, float | None]
# What registers hold, by offset.
Words = Mapping[int, int]


class Write(msgspec.Struct, frozen=True, omit_defaults=True):
    """One request to holding registers, sent only when they hold something else unless it `renews`."""

    offset: int
    words: tuple[int, ...]
    renews: bool = False  # restarts the revert timer
    flash: bool = True  # true unless the register is known not to wear
    readable: bool = True
    optional: bool = False  # the device may refuse it or show something else

    @property
    def offsets(self) -> range:
        return range(self.offset, self.offset + len(self.words))

    def is_in(self, found: Words) -> bool:
        """Whether the registers are known to hold it."""
        return self.readable and tuple(map(found.get, self.offsets)) == self.words

    def is_missing_from(self, found: Words) -> bool:
        """Whether the registers have to hold it, and are known not to."""
        differs = any(found.get(at, word) != word for at, word in enumerate(self.words, self.offset))
        return differs and self.readable and not self.optional


def words_after(writes: Iterable[Write]) -> dict[int, int]:
    return {at: word for write in writes for at, word in enumerate(write.words, write.offset)}


class Consent(NamedTuple):
    """What the owner has agreed to in the configuration."""

    lasting: bool = False  # commands that stay if the board dies
    grid_charging: bool = False  # switching it on where the inverter's own setting forbids it


class Known(NamedTuple):
    """What a command is made from: this cycle's values, the owner's settings, and what we wrote over them."""

    values: Values
    owners: Words
    written: Words


class Control(ABC):
    """One make's way to steer a battery. It only says what to write; `Takeover` does the writing."""

    # Offsets count from here, so that saved settings still fit after a SunSpec model has moved.
    base = 0
    revert_timer = True
    # Whether a change of range, and a renewal of the timer, write to what may be flash.
    wears = True
    renewal_wears = True
    # For a timer whose length is not ours to choose, or is shorter than it claims.
    renew_every_s: float | None = None
    # The least mean time between changes, for a device that wants it though nothing wears.
    change_every_s = 0.0
    # A setpoint that no write ends: where it is, and for how long after any write it may still be in force.
    lingering_at: int | None = None
    lingers_s = 0.0
    # The most unused registers between two that are read back in one request.
    read_gap = 0
    # The (offset, count) of each place that `is_forced` looks at.
    telltales: tuple[tuple[int, int], ...] = ()
    # Where the owner allows or forbids charging from the grid.
    grid_charging_at: int | None = None
    cannot: tuple[str, ...] = ()
    # Why it must not be commanded as it is set up now. It can still be released.
    objection: str | None = None
    consent = Consent()

    def __init__(self, registers: Registers) -> None:
        self.registers = registers

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        """The ranges that `run` takes just now."""
        return Offer()

    @abstractmethod
    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        """The writes, in order, that keep the battery within an offered range for this long."""

    def is_outdated(self, span: Span, known: Known) -> bool:
        """Whether the range in force needs other writes, now that the sun or the load has changed."""
        return False

    @abstractmethod
    async def own_mode(self, known: Known) -> list[Write]:
        """The fewest writes that end any range. What only prepares for commands stays, for the next one."""

    @abstractmethod
    async def hand_back(self, values: Values) -> list[Write]:
        """Read the owner's settings, and give the writes that restore them. The first must end any command.

        A register that is left out is saved when `run` first changes it.
        """

    def undo(self, due: Sequence[Write], found: Words) -> list[Write]:
        """What a release would have to write after these writes."""
        return [
            Write(write.offset, tuple(found[at] for at in write.offsets))
            for write in due
            if write.readable and write.offset in found
        ]

    async def reset(self, values: Values) -> list[Write]:
        """The writes that end a command of which nothing is known."""
        return await self.own_mode(Known(values, {}, {}))

    def is_forced(self, words: Words) -> bool:
        """Whether these settings, which may be incomplete, keep the battery from self-consumption."""
        return False

    async def timer_is_running(self) -> bool:
        """Asked while a command is in force, where a device can show that its timer is a sham."""
        return True

    async def holding(self, offset: int, count: int = 1) -> tuple[int, ...]:
        return tuple(await self.registers.read(self.base + offset, count, "holding"))

    async def as_found(self, *places: tuple[int, int]) -> list[Write]:
        """Writes that put back what each (offset, count) holds now."""
        found = await self.look(offsets_of(places))
        writes = [
            Write(offset, tuple(found.get(at, 0xFFFF) for at in range(offset, offset + count)))
            for offset, count in places
        ]
        if any(set(write.words) == {0xFFFF} for write in writes):
            raise DeviceError("Its settings read as 'no value', so they cannot be saved; it may be starting.")
        return writes

    async def read_back(self, writes: Sequence[Write]) -> dict[int, int]:
        return await self.look(at for write in writes if write.readable for at in write.offsets)

    async def look(self, offsets: Iterable[int]) -> dict[int, int]:
        """What these registers hold now. Neighbours share a request."""
        blocks: list[list[int]] = []
        for at in sorted(set(offsets)):
            if blocks and at - blocks[-1][-1] <= self.read_gap + 1:
                blocks[-1].append(at)
            else:
                blocks.append([at])
        found: dict[int, int] = {}
        for block in blocks:
            found.update(enumerate(await self.holding(block[0], block[-1] - block[0] + 1), block[0]))
        return found


def offsets_of(places: Iterable[tuple[int, int]]) -> list[int]:
    return [at for offset, count in places for at in range(offset, offset + count)]
