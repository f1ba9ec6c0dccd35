"""What the homes of one group can do together: exact masked sums, swaps and merges.

A joint computation is a *script*: a generator that yields a `Step` and is resumed with the messages that the
step needed. Scripts know nothing of datagrams, loss or time; `conversation.py` delivers every message exactly
once, so loss costs time and never accuracy.

What must stay true: every home of a circle calls the same operations in the same order, so anything that
decides which operation comes next has to be computed from what all of them know.

Sums go up and down a tree with eight children to a node, as integers that wrap around. Each home adds masks that
it shares with up to eight others and that cancel in the total. A mask is SHAKE-256 of the pair's key, the group's
id, the computation and the step number, so none is used twice. docs/safety.md#what-stays-private gives the limits
of that privacy.
"""

import hashlib
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Wide = NDArray[np.int64]
Narrow = NDArray[np.int32]

CHILDREN = 8
MASK_REACH = 4  # seats to either side, so up to eight partners
_NOTHING: Narrow = np.zeros(0, dtype=np.int32)


class ProtocolViolation(Exception):
    """A member sent what no honest one would. The script ends; it is no fault of this home."""


class Step(NamedTuple):
    """Send these messages, then wait for one from each seat in `need`. Seats index the circle."""

    number: int
    send: Mapping[int, bytes]
    need: Sequence[int]


Script: TypeAlias = Generator[Step, Mapping[int, bytes], T]


class Circle:
    """One home's view of `size` homes. Seat 0 is the convener and the root of the tree.

    `mask_key(seat)` is the secret shared with that seat. `context` must never be used for a second circle:
    with the operation's number, it is what keeps any mask from being used twice. Only a circle that
    makes its sums in another way can do without keys.
    """

    def __init__(self, seat: int, size: int, context: bytes, mask_key: Callable[[int], bytes] | None) -> None:
        self.seat = seat
        self.size = size
        self._number = 0
        self._parent = (seat - 1) // CHILDREN
        self._children = tuple(range(seat * CHILDREN + 1, min(size, (seat + 1) * CHILDREN + 1)))
        if mask_key is None:
            return
        partners = sorted({(seat + hop) % size for hop in range(-MASK_REACH, MASK_REACH + 1)} - {seat})
        self._seeds = [mask_key(partner) + context for partner in partners]
        self._signs = np.array([1 if seat < partner else -1 for partner in partners], dtype=np.int64)

    def common(self, work: Callable[[], T]) -> T:
        """What every home works out alike, here in the script. A replay does it once, so nobody may change it."""
        return work()

    def total(self, wide: Wide, narrow: Narrow = _NOTHING) -> Script[tuple[Wide, Narrow]]:
        """Add up everyone's integers, exactly, showing nobody any single home's.

        `wide` travels as 64 bits and `narrow` as 32. Both wrap around: scale them so that the total fits.
        """
        wide_bytes = 8 * len(wide)
        length = wide_bytes + 4 * len(narrow)
        wide_mask, narrow_mask = self._next_masks(len(wide), len(narrow))
        own_wide, own_narrow = wide + wide_mask, narrow + narrow_mask

        def add(parts: list[bytes]) -> bytes:
            sum_wide, sum_narrow = own_wide, own_narrow
            for part in parts:
                _expect(part, length)
                sum_wide = sum_wide + np.frombuffer(part, "<i8", len(wide))
                sum_narrow = sum_narrow + np.frombuffer(part, "<i4", offset=wide_bytes)
            return b"".join((sum_wide.astype("<i8").tobytes(), sum_narrow.astype("<i4").tobytes()))

        result = yield from self.merge(add)
        _expect(result, length)
        return np.frombuffer(result, "<i8", len(wide)), np.frombuffer(result, "<i4", offset=wide_bytes)

    def _next_masks(self, wides: int, narrows: int) -> tuple[Wide, Wide]:
        """What hides this home's part of the next operation. Of two partners, one adds what the other takes off."""
        # The narrow part is padded to whole 64-bit words, so that one buffer can be read both ways.
        words = wides + (narrows + 1) // 2
        counter = (self._number + 1).to_bytes(8, "little")
        stream = b"".join([hashlib.shake_256(seed + counter).digest(8 * words) for seed in self._seeds])
        by_partner = np.frombuffer(stream, "<i8").reshape(len(self._seeds), words)
        narrow_by_partner = by_partner[:, wides:].view("<i4")[:, :narrows]
        return self._signs @ by_partner[:, :wides], self._signs @ narrow_by_partner

    def merge(self, combine: Callable[[list[bytes]], bytes]) -> Script[bytes]:
        """Go up and down the tree, unmasked: `combine` joins the children's messages with this home's own.

        Everyone receives what the root's `combine` returned.
        """
        self._number += 1
        number = self._number
        below = (yield Step(number, {}, self._children)) if self._children else {}
        result = combine([below[child] for child in self._children])
        if self.seat:
            above = yield Step(number, {self._parent: result}, (self._parent,))
            result = above[self._parent]
        if self._children:
            yield Step(number, dict.fromkeys(self._children, result), ())
        return result

    def swap(self, messages: Mapping[int, bytes]) -> Script[Mapping[int, bytes]]:
        """Send each of these seats a message and receive one from each, unmasked."""
        self._number += 1
        return (yield Step(self._number, messages, tuple(messages)))


def _expect(message: bytes, length: int) -> None:
    if len(message) != length:
        raise ProtocolViolation(f"a sum of {len(message)} bytes where {length} were due")
