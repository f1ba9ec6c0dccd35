"""Runs one script over a network that loses, repeats and reorders datagrams.

Every message is sent once. A home that misses one asks for it until it comes, and the sender keeps its last
messages to each seat for as long as the group lives. So there are no acknowledgements to lose, a resend
repeats the same bytes, and a script sees each message exactly once: a replay is at most a needless resend.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from controller.core.protocol.circle import Script, Step
from controller.core.protocol.messages import MAX_PARTS, PART_BYTES, Ask, Message, Part

PAUSE = Step(0, {}, ())
"""A script yields this to sleep until `wake`, with no time-out running."""

_KEPT = 2  # every operation is two-way, so two seats are never further apart than this many messages
_STEPS_AT_ONCE = 12  # then the control cycle gets its turn
_PARTS_PER_ASK = 64
_ASK_GROWTH = 1.1
_SLOWEST_ASK = 4.0


class Pace(NamedTuple):
    """How patiently a conversation waits for a message."""

    ask_s: float
    """The wait before asking for a missing message."""
    silence_s: float
    """The wait before giving up."""


class _Incoming(NamedTuple):
    """A message that is arriving: the index of its last part, and the parts so far."""

    last: int
    pieces: dict[int, bytes]


class Silence(Exception):
    """Someone did not answer in time."""


class Conversation:
    """Steps one script: splits its messages into datagrams, joins those that come, and asks for the missing."""

    def __init__(
        self,
        script: Script[None],
        label: bytes,
        stream: int,
        pace: Pace,
        post: Callable[[int, Message], None],
    ) -> None:
        self._script = script
        self._label = label
        self._stream = stream
        self._pace = pace
        self._post = post
        self._step: Step | None = None
        self._sent: dict[int, dict[int, bytes]] = {}
        """By seat and then by step number, like `_parts`."""
        self._taken: dict[int, int] = {}
        """By seat: the number of its last message that the script has had."""
        self._parts: dict[int, dict[int, _Incoming]] = {}
        self._missing: set[int] = set()
        self._ask_s = pace.ask_s
        self._give_up_s = math.inf
        self.finished = False
        self.due_s = -math.inf
        """When `tick` next has something to do."""

    @property
    def busy(self) -> bool:
        return self.due_s < math.inf

    def wake(self) -> None:
        if self._step is PAUSE and not self.finished:
            self.due_s = -math.inf

    def tick(self, now_s: float) -> None:
        if now_s < self.due_s:
            return
        if not self._missing:
            self._advance(now_s)
        elif now_s >= self._give_up_s:
            raise Silence
        else:
            self._ask_for_missing()
            self._ask_s = min(self._ask_s * _ASK_GROWTH, self._pace.ask_s * _SLOWEST_ASK)
            self.due_s = now_s + self._ask_s

    def take(self, seat: int, part: Part, now_s: float) -> bool:
        """Whether the part was news."""
        if part.number <= self._taken.get(seat, 0) or part.index > part.last or self.finished:
            return False
        waiting = self._parts.setdefault(seat, {})
        if part.number not in waiting and len(waiting) > _KEPT:
            return False
        last, pieces = waiting.setdefault(part.number, _Incoming(part.last, {}))
        if part.last != last or part.index in pieces:
            return False
        pieces[part.index] = part.data
        awaited = seat in self._missing and self._step is not None and self._step.number == part.number
        if awaited and self._has_whole(seat, part.number):
            self._missing.remove(seat)
            if not self._missing:
                self._advance(now_s)
        return True

    def answer(self, seat: int, ask: Ask) -> None:
        message = self._sent.get(seat, {}).get(ask.number)
        if message is not None:
            self._send(seat, ask.number, message, ask.parts[:_PARTS_PER_ASK])

    def _advance(self, now_s: float) -> None:
        """Run the script until it ends, pauses, lacks a message or has had its turn."""
        for _ in range(_STEPS_AT_ONCE):
            try:
                step = (
                    next(self._script) if self._step is None else self._script.send(self._collect(self._step))
                )
            except StopIteration:
                self.finished, self.due_s = True, math.inf
                return
            self._step = step
            if step is PAUSE:
                self.due_s = math.inf
                return
            for seat, message in step.send.items():
                self._keep_for_resending(seat, step.number, message)
                self._send(seat, step.number, message, [])
            self._missing = {seat for seat in step.need if not self._has_whole(seat, step.number)}
            if self._missing:
                self._ask_s = self._pace.ask_s
                self.due_s, self._give_up_s = now_s + self._ask_s, now_s + self._pace.silence_s
                return
        self.due_s = now_s

    def _keep_for_resending(self, seat: int, number: int, message: bytes) -> None:
        kept = self._sent.setdefault(seat, {})
        kept[number] = message
        if len(kept) > _KEPT:
            oldest = next(iter(kept))
            del kept[oldest]

    def _collect(self, step: Step) -> Mapping[int, bytes]:
        received = {}
        for seat in step.need:
            last, pieces = self._parts[seat].pop(step.number)
            received[seat] = b"".join([pieces[i] for i in range(last + 1)]) if last else pieces[0]
            self._taken[seat] = step.number
        return received

    def _begun(self, seat: int, number: int) -> _Incoming | None:
        return self._parts[seat].get(number) if seat in self._parts else None

    def _has_whole(self, seat: int, number: int) -> bool:
        begun = self._begun(seat, number)
        return begun is not None and len(begun.pieces) > begun.last

    def _ask_for_missing(self) -> None:
        assert self._step is not None
        for seat in sorted(self._missing):
            begun = self._begun(seat, self._step.number)
            # No parts stands for all of them.
            parts = [i for i in range(begun.last + 1) if i not in begun.pieces] if begun else []
            self._post(seat, Ask(self._label, self._stream, self._step.number, parts[:_PARTS_PER_ASK]))

    def _send(self, seat: int, number: int, message: bytes, only: list[int]) -> None:
        last = max(len(message) - 1, 0) // PART_BYTES
        if last >= MAX_PARTS:
            raise AssertionError(f"a message of {len(message)} bytes")
        for index in only or range(last + 1):
            if index <= last:
                data = message[index * PART_BYTES : (index + 1) * PART_BYTES]
                self._post(seat, Part(self._label, self._stream, number, index, last, data))
