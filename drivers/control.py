"""What each make's command logic has to say: which writes force a battery power, and what to put back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import msgspec

from drivers.errors import DeviceError
from drivers.registers import Registers

Values = Mapping[str, float | None]


class Write(msgspec.Struct, frozen=True, omit_defaults=True):
    """One request to holding registers, sent only when they hold something else unless it `renews`."""

    offset: int
    words: tuple[int, ...]
    renews: bool = False  # restarts the revert timer
    flash: bool = True  # true unless the register is known not to wear
    readable: bool = True
    optional: bool = False  # the device may refuse it or show something else


class Control(ABC):
    # Offsets count from here, so that saved settings still fit after a SunSpec model has moved.
    base = 0
    revert_timer = True
    # Whether a change of power, and a renewal of the timer, write to what may be flash.
    wears = True
    renewal_wears = True
    # For a timer whose length is not ours to choose, or is shorter than it claims.
    renew_every_s: float | None = None
    # The least mean time between changes, for a device that wants it though nothing wears.
    change_every_s = 0.0
    # Whether the same battery power needs other writes as the house's load changes.
    tracks_load = False
    renews_on_change = False
    cannot: tuple[str, ...] = ()
    # Why it must not be commanded as it is set up now. It can still be released.
    objection: str | None = None

    def __init__(self, registers: Registers) -> None:
        self.registers = registers

    @abstractmethod
    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        """The writes, in order, that hold the battery at this power (> 0 discharges) for this long."""

    @abstractmethod
    async def hand_back(self) -> list[Write]:
        """Read the owner's settings, and give the writes that end any command and restore them."""

    async def timer_is_running(self) -> bool:
        """Asked while a command is in force, where a device can show that its timer is a sham."""
        return True

    async def holding(self, offset: int, count: int = 1) -> tuple[int, ...]:
        return tuple(await self.registers.read(self.base + offset, count, "holding"))

    async def as_found(self, *places: tuple[int, int]) -> list[Write]:
        """Writes that put back what each (offset, count) holds now."""
        writes = [Write(offset, await self.holding(offset, count)) for offset, count in places]
        if any(set(write.words) == {0xFFFF} for write in writes):
            raise DeviceError("Its settings read as 'no value', so they cannot be saved; it may be starting.")
        return writes

    async def read_back(self, writes: Sequence[Write]) -> dict[int, int]:
        """What the readable registers among these hold now, by offset. Adjacent ones share a request."""
        wanted = sorted({w.offset + i for w in writes if w.readable for i in range(len(w.words))})
        found: dict[int, int] = {}
        for start in wanted:
            if start not in found:
                count = 1
                while start + count in wanted:
                    count += 1
                found.update(enumerate(await self.holding(start, count), start))
        return found
