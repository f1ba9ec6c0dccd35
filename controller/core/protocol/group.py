"""The homes that came together for one topic, and the scripts that they run side by side."""

import math
from collections.abc import Callable, Mapping, Sequence

from controller.core.protocol.circle import Circle, ProtocolViolation, Script
from controller.core.protocol.conversation import Conversation, Pace, Silence
from controller.core.protocol.identity import Identity
from controller.core.protocol.messages import LABEL_BYTES, Ask, Leave, Message, Part, Topic

Post = Callable[[bytes, Message], None]


class OtherPrices(Exception):
    """Raised by a script whose home cannot accept the convener's prices."""


class Group:
    """One home's view of a group: its seats, and a conversation for each script."""

    def __init__(
        self,
        topic: Topic,
        id: bytes,
        seats: Sequence[bytes],
        rank: int,
        identity: Identity,
        post: Post,
        level: int,
    ) -> None:
        """`seats` holds the members' keys, the convener's first; `rank` is the convener's."""
        self.topic = topic
        self.id = id
        self.label = id[:LABEL_BYTES]
        self.seats = seats
        self.level = level
        """The lowest `messages.LEVEL` among the members."""
        self.seat_of: Mapping[bytes, int] = {key: seat for seat, key in enumerate(seats)}
        self.seat = self.seat_of[identity.public]
        self.standing = (len(seats), -rank)
        """Of two groups for one topic, homes prefer the one whose standing is higher."""
        self.established = False
        """Every member is known to have taken its seat."""
        self.failure: Exception | None = None
        self._identity = identity
        self._post = post
        self._conversations: list[Conversation] = []

    def run(self, script: Callable[[Circle], Script[None]], pace: Pace) -> Conversation:
        """Add a script. Every member must add the same ones in the same order, as soon as the group exists."""
        stream = len(self._conversations)
        context = self.id + bytes([stream])
        circle = Circle(self.seat, len(self.seats), context, lambda s: self._identity.mask_key(self.seats[s]))

        def opening() -> Script[None]:
            yield from circle.merge(lambda _: b"")
            self.established = True
            yield from script(circle)

        def post(seat: int, message: Message) -> None:
            self._post(self.seats[seat], message)

        conversation = Conversation(script(circle) if stream else opening(), self.label, stream, pace, post)
        self._conversations.append(conversation)
        return conversation

    @property
    def due_s(self) -> float:
        if self.failure:
            return math.inf
        return min([conversation.due_s for conversation in self._conversations], default=math.inf)

    def tick(self, now_s: float) -> None:
        for conversation in self._conversations:
            if self.failure is None:
                try:
                    conversation.tick(now_s)
                except (Silence, ProtocolViolation, OtherPrices) as failure:
                    self.leave(failure)

    def receive(self, peer: bytes, message: Part | Ask | Leave, now_s: float) -> bool:
        """Whether the message was news, and so cannot have been a replay."""
        seat = self.seat_of.get(peer)
        if seat is None:
            return False
        if isinstance(message, Leave):
            self.failure = self.failure or Silence()
        elif message.stream < len(self._conversations):
            conversation = self._conversations[message.stream]
            if isinstance(message, Ask):
                # Answered even after a failure: the asker may lack only the last message of a finished script.
                conversation.answer(seat, message)
            elif self.failure is None:
                try:
                    return conversation.take(seat, message, now_s)
                except (ProtocolViolation, OtherPrices) as failure:
                    self.leave(failure)
        return False

    def leave(self, failure: Exception) -> None:
        if self.failure is None:
            self.failure = failure
            if self.seat:
                self._post(self.seats[0], Leave(self.label))
