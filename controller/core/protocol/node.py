"""One home's end of the protocol: datagrams and monotonic time in, datagrams out."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from controller.core.protocol.convening import Convening, NodeContext, Roster, Timing
from controller.core.protocol.conversation import Conversation, Silence
from controller.core.protocol.group import Group
from controller.core.protocol.identity import Identity
from controller.core.protocol.messages import (
    Ask,
    Call,
    Join,
    Leave,
    Message,
    Objection,
    Part,
    Purpose,
    Refuse,
    Start,
    Topic,
)
from controller.core.protocol.sealing import BadDatagram, Entropy, OtherVersion, Seals


class Heard(NamedTuple):
    """An authentic datagram. Only a `fresh` one proves where its sender is now; the rest may be replays."""

    peer: bytes
    fresh: bool


class Node:
    """Opens each datagram and hands it to its topic's convening or group; seals what they send."""

    def __init__(
        self,
        identity: Identity,
        seals: Seals,
        entropy: Entropy,
        timing: Timing,
        roster_for: Callable[[Topic], Roster | Objection],
        begin: Callable[[Group], None],
    ) -> None:
        """`roster_for` bounds the topics that are open at once; `begin` gives each new group its scripts."""
        self.objections: dict[bytes, Objection] = {}
        self.levels: dict[bytes, int] = {}
        """Each neighbour's `messages.LEVEL`, as last heard."""
        self.other_future: dict[bytes, bytes] = {}
        """The neighbours who expect other changes of terms, each with this home's own hash when that was heard."""
        self.counts: Counter[str] = Counter()
        self._seals = seals
        self._roster_for = roster_for
        self._context = NodeContext(identity, entropy, timing, self._post, begin, self.objections)
        self._convenings: dict[Topic, Convening] = {}
        self._outbox: list[tuple[bytes, bytes]] = []
        self._due_s = math.inf

    @property
    def busy(self) -> bool:
        """Whether this home is waiting for a group or for a script to get on."""
        return any(convening.busy for convening in self._convenings.values())

    def group(self, topic: Topic) -> Group | None:
        convening = self._convenings.get(topic)
        return convening.working if convening else None

    def want(self, topic: Topic, now_s: float, *, recall: bool = False) -> None:
        """Keep a group going for this topic; with `recall`, keep trying those who are not in it."""
        convening = self._convening(topic)
        if isinstance(convening, Convening):
            convening.want(now_s, recall)
            self._due_s = min(self._due_s, convening.due_s)

    def redo(self, topic: Topic, now_s: float) -> None:
        if topic in self._convenings:
            self._convenings[topic].redo(now_s)
            self._due_s = -math.inf

    def wake(self, conversation: Conversation) -> None:
        conversation.wake()
        self._due_s = min(self._due_s, conversation.due_s)

    def forget_closed_topics(self) -> None:
        for topic in [topic for topic in self._convenings if not isinstance(self._roster_for(topic), Roster)]:
            del self._convenings[topic]

    def abandon(self, purpose: Purpose) -> None:
        """Forget all that was said for this purpose, so that none of it is sent again."""
        self._convenings = {topic: c for topic, c in self._convenings.items() if topic.purpose != purpose}

    def leave(self) -> None:
        """Say goodbye, so that the others need not wait for a time-out."""
        for convening in self._convenings.values():
            if convening.group:
                convening.group.leave(Silence())
        self._convenings.clear()

    def receive(self, datagram: bytes, now_s: float) -> Heard | None:
        self.counts["datagrams_received"] += 1
        try:
            peer, message = self._seals.open(datagram)
        except BadDatagram as bad:
            self.counts["datagrams_dropped"] += 1
            if isinstance(bad, OtherVersion):
                self.objections[bad.peer] = Objection.VERSION
            return None
        if isinstance(message, Part | Ask | Leave):
            return Heard(peer, self._in_group(peer, message, now_s))
        return Heard(peer, self._convene(peer, message, now_s))

    def deadline_s(self) -> float:
        """When `poll` is next due, if no datagram comes first. It may be early, never late."""
        return -math.inf if self._outbox else self._due_s

    def poll(self, now_s: float) -> list[tuple[bytes, bytes]]:
        """The datagrams to send, each with its receiver's key."""
        if now_s >= self._due_s:
            convenings = list(self._convenings.values())
            for convening in convenings:
                failures = convening.failures
                convening.tick(now_s)
                self.counts["negotiations_failed"] += convening.failures - failures
            self._due_s = min([convening.due_s for convening in convenings], default=math.inf)
        outbox, self._outbox = self._outbox, []
        self.counts["datagrams_sent"] += len(outbox)
        return outbox

    def _post(self, peer: bytes, message: Message) -> None:
        self._outbox.append((peer, self._seals.seal(peer, message)))

    def _convening(self, topic: Topic) -> Convening | Objection:
        if topic not in self._convenings:
            roster = self._roster_for(topic)
            if not isinstance(roster, Roster):
                return roster
            self._convenings[topic] = Convening(topic, roster, self._context)
        return self._convenings[topic]

    def _in_group(self, peer: bytes, message: Part | Ask | Leave, now_s: float) -> bool:
        for convening in self._convenings.values():
            group = convening.group
            if group and group.label == message.label:
                fresh = group.receive(peer, message, now_s)
                self._due_s = min(self._due_s, convening.due_s if group.failure else group.due_s)
                return fresh
        self.counts["datagrams_dropped"] += 1
        return False

    def _convene(self, peer: bytes, message: Call | Join | Refuse | Start, now_s: float) -> bool:
        fresh = False
        if isinstance(message, Call | Join):
            self.levels[peer] = message.level
        if isinstance(message, Call):
            convening = self._convening(message.topic)
            if not isinstance(convening, Convening):
                self.objections.setdefault(peer, convening)
                self._post(peer, Refuse(message.topic, message.nonce, convening))
                return False
            convening.on_call(peer, message, now_s)
        elif message.topic not in self._convenings:
            self.counts["datagrams_dropped"] += 1
            return False
        else:
            convening = self._convenings[message.topic]
            if isinstance(message, Join):
                fresh = convening.on_join(peer, message, now_s)
            elif isinstance(message, Refuse):
                fresh = convening.on_refuse(peer, message, now_s)
            else:
                fresh = convening.on_start(peer, message, now_s)
        if isinstance(message, Call | Join) and message.future and convening.roster.future:
            if message.future == convening.roster.future:
                self.other_future.pop(peer, None)
            else:
                self.other_future[peer] = convening.roster.future
        self._due_s = min(self._due_s, convening.due_s)
        return fresh
