"""How homes come together for one topic, with no home being special.

Ranks rotate with the slot. A home that wants a group waits its turn and, if nobody has called, calls:

    call (nonce)  ->  join (echo, own nonce)  ->  start (echo of that, a random id, who takes part)

Until its own nonce comes back in a start, a call changes nothing in a home but how long it waits before
calling, and that only a few times. So a replay is useless, even after a restart.

Several homes may call at once, a home may arrive late, and a split may heal. One rule settles all three: a
home leaves a working group only for a larger one, or one as large whose convener has a lower rank. The
exception is a call from a member of the group itself, which has evidently left it.

A group forms two minutes before each slot, or a quarter of a shorter slot. Time-outs are multiplied by
`patience`.

1. Call. Ranks rotate with the slot. Each rank waits 2 s longer than the one before, and calls if nobody has. A
   call carries a fresh nonce and a hash of the terms.
2. Join. A home with the same terms and the same time echoes the nonce and adds its own. Any other refuses, and
   says why.
3. Start. Once all have answered, or after 4 s, the convener echoes each nonce with a random id and who takes
   part.
4. Prices. The best-informed list that agrees with the convener's goes round, and each home checks today's part
   against its own.

The convener of an incomplete group tries the others every minute. After 15 s of silence a group is given up and
called again, and its plan stays in force until the next is agreed. After 100 s, a negotiation settles for its
best plan so far, which is then not certified.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from controller.core.protocol.conversation import Pace
from controller.core.protocol.group import Group, OtherPrices, Post
from controller.core.protocol.identity import Identity
from controller.core.protocol.messages import (
    LEVEL,
    NONCE_BYTES,
    Call,
    Join,
    Objection,
    Purpose,
    Refuse,
    Start,
    Topic,
)
from controller.core.protocol.sealing import Entropy

_NO_STANDING = (0, 0)
_PACE = Pace(ask_s=0.1, silence_s=15.0)
_DEFERRALS = 3
_QUICK_TRIES, _MOST_TURNS = 10, 150
_CALLS_PER_WINDOW = 20
_LONGEST_RESEND_S = 0.25


@dataclass(frozen=True)
class Timing:
    """The waits and time-outs of coming together."""

    turn_s: float = 2.0
    """How long each rank waits for the one before it."""
    window_s: float = 4.0
    """How long a convener waits for those who do not answer."""
    recall_s: float = 60.0
    """How often the convener of an incomplete group tries the others again."""
    hurry_s: float = 100.0
    """How long a negotiation may go on before the best plan so far will do."""
    pace: Pace = _PACE

    @property
    def resend_s(self) -> float:
        return min(self.window_s / _CALLS_PER_WINDOW, _LONGEST_RESEND_S)


class Roster:
    """Who may take part, in a fixed order, and a hash of everything that they must agree on."""

    def __init__(self, keys: Sequence[bytes], digest: bytes, future: bytes = b"") -> None:
        self.keys = keys
        self.future = future
        self.digest = digest
        self.index: Mapping[bytes, int] = {key: i for i, key in enumerate(keys)}

    def to_bitmap(self, members: Sequence[bytes]) -> bytes:
        bits = sum(1 << self.index[key] for key in members)
        return bits.to_bytes((len(self.keys) + 7) // 8, "little")

    def from_bitmap(self, bitmap: bytes) -> list[bytes]:
        bits = int.from_bytes(bitmap, "little")
        return [key for i, key in enumerate(self.keys) if bits >> i & 1]


@dataclass(frozen=True)
class NodeContext:
    """What a convening needs from its node."""

    identity: Identity
    entropy: Entropy
    timing: Timing
    post: Post
    begin: Callable[[Group], None]
    objections: dict[bytes, Objection]


@dataclass
class _OwnCall:
    """A call that this home has out, and the answers so far."""

    nonce: bytes
    ends_s: float
    resend_s: float
    joins: dict[bytes, Join] = field(default_factory=dict)
    refused: set[bytes] = field(default_factory=set)


@dataclass
class _Answer:
    """A join whose start has not come. Its nonce outlives the call, so a replayed call cannot displace it."""

    nonce: bytes
    echo: bytes = b""
    replaces: Group | None = None
    resend_s: float = math.inf
    ends_s: float = 0.0


class Convening:
    """Finds and keeps this home's group for one topic: it calls, joins, and calls again after a failure."""

    def __init__(self, topic: Topic, roster: Roster, node: NodeContext) -> None:
        self.topic = topic
        self.roster = roster
        self.group: Group | None = None
        self.failures = 0
        self._node = node
        self._me = node.identity.public
        self._wanted = False
        self._recall = False
        self._call_s = math.inf
        self._quiet_until_s = -math.inf
        self._deferred_for: set[bytes] = set()
        self._call: _OwnCall | None = None
        self._answers: dict[bytes, _Answer] = {}
        self._starts: dict[bytes, Start] = {}
        self._failed_group: Group | None = None
        """The last group whose failure has been acted on."""
        self._other_prices: set[bytes] = set()

    @property
    def working(self) -> Group | None:
        return self.group if self.group and self.group.failure is None else None

    @property
    def busy(self) -> bool:
        group = self.working
        return self._call is not None or (group.due_s < math.inf if group else self._wanted)

    @property
    def due_s(self) -> float:
        due_s = min(self._call.resend_s, self._call.ends_s) if self._call else self._call_s
        for answer in self._answers.values():
            due_s = min(due_s, answer.resend_s)
        if self.group is None:
            return due_s
        if self._newly_failed:
            return -math.inf
        return min(due_s, self.group.due_s)

    @property
    def _newly_failed(self) -> bool:
        group = self.group
        return group is not None and group.failure is not None and group is not self._failed_group

    def want(self, now_s: float, recall: bool) -> None:
        if not self._wanted:
            self._wanted, self._recall = True, recall
            if not self.working:
                self._call_s = max(now_s, self._quiet_until_s) + self._turn_s()

    def redo(self, now_s: float) -> None:
        """This home's situation has changed: call now, whatever its rank."""
        if self.group:
            self.group.failure = self.group.failure or Exception("called again")
        self._failed_group, self._wanted, self._call_s = self.group, True, now_s

    def tick(self, now_s: float) -> None:
        if self._call is None and now_s >= self._call_s:
            self._call = _OwnCall(self._nonce(), now_s + self._node.timing.window_s, now_s)
        if self._call:
            self._repeat_call(self._call, now_s)
        for caller, answer in self._answers.items():
            if now_s >= answer.resend_s:
                self._join(caller, answer, now_s)
        if self.group:
            self.group.tick(now_s)
            if self._newly_failed:
                self._handle_failure(self.group, now_s)

    def on_call(self, caller: bytes, call: Call, now_s: float) -> None:
        node = self._node
        if (objection := self._objection_to(caller, call)) is not None:
            node.objections[caller] = objection
            node.post(caller, Refuse(self.topic, call.nonce, objection))
            return
        self._defer_own_call(call.nonce, now_s)
        if caller not in self._answers:
            self._answers[caller] = _Answer(self._nonce())
        answer, group = self._answers[caller], self.working
        # A member of this home's own group that calls has left it, so that group is no reason to stay.
        answer.replaces = group if group and group.established and caller in group.seat_of else None
        answer.echo = call.nonce
        answer.ends_s = now_s + node.timing.window_s + node.timing.pace.silence_s
        self._join(caller, answer, now_s)

    def on_join(self, member: bytes, join: Join, now_s: float) -> bool:
        start = self._starts.get(member)
        if self._call and join.echo == self._call.nonce and member in self.roster.index:
            news = member not in self._call.joins
            self._call.joins[member] = join
            self._start_if_all_answered(self._call, now_s)
            return news
        if start and start.echo == join.nonce and self.working:
            self._node.post(member, start)
        return False

    def on_refuse(self, member: bytes, refusal: Refuse, now_s: float) -> bool:
        call = self._call
        if call is None or refusal.echo != call.nonce or member not in self.roster.index:
            return False
        news = member not in call.refused
        call.refused.add(member)
        self._node.objections[member] = refusal.objection
        self._start_if_all_answered(call, now_s)
        return news

    def on_start(self, convener: bytes, start: Start, now_s: float) -> bool:
        answer = self._answers.get(convener)
        if answer is None or answer.nonce != start.echo:
            return False
        del self._answers[convener]
        members = self.roster.from_bitmap(start.members)
        standing = (len(members), -self._rank(convener))
        if self._me in members and convener in members and standing > self._standing_against(answer):
            self._adopt(start.id, members, convener, min(start.level, LEVEL), now_s)
        return True

    def _objection_to(self, caller: bytes, call: Call) -> Objection | None:
        if call.terms != self.roster.digest or caller not in self.roster.index:
            return Objection.TERMS
        return Objection.PRICES if caller in self._other_prices else None

    def _defer_own_call(self, nonce: bytes, now_s: float) -> None:
        """Give another's call time to succeed. It may be a replay, so only a few can do this."""
        if nonce not in self._deferred_for and len(self._deferred_for) < _DEFERRALS:
            timing = self._node.timing
            self._deferred_for.add(nonce)
            self._quiet_until_s = now_s + timing.window_s + timing.turn_s
            self._call_s = max(self._call_s, self._quiet_until_s + self._turn_s())

    def _nonce(self) -> bytes:
        return self._node.entropy(NONCE_BYTES)

    def _rank(self, key: bytes) -> int:
        return (self.roster.index[key] - self.topic.slot) % len(self.roster.keys)

    def _turn_s(self) -> float:
        # Later ranks share their turns, or half of a large split street would wait for many minutes.
        rank = self._rank(self._me)
        return self._node.timing.turn_s * (rank if rank < 4 else 1 + rank.bit_length())

    def _standing_against(self, answer: _Answer) -> tuple[int, int]:
        group = self.working
        return group.standing if group and group is not answer.replaces else _NO_STANDING

    def _join(self, caller: bytes, answer: _Answer, now_s: float) -> None:
        standing = self._standing_against(answer)
        self._node.post(
            caller, Join(self.topic, answer.echo, answer.nonce, standing, LEVEL, self.roster.future)
        )
        answer.resend_s = now_s + 2 * self._node.timing.resend_s if now_s < answer.ends_s else math.inf

    def _repeat_call(self, call: _OwnCall, now_s: float) -> None:
        if now_s >= call.ends_s or len(self.roster.keys) == 1:
            self._start(call, now_s)
        elif now_s >= call.resend_s:
            call.resend_s = now_s + self._node.timing.resend_s
            for key in self.roster.keys:
                if key != self._me and key not in call.joins and key not in call.refused:
                    self._node.post(
                        key, Call(self.topic, self.roster.digest, call.nonce, LEVEL, self.roster.future)
                    )

    def _start_if_all_answered(self, call: _OwnCall, now_s: float) -> None:
        if len(call.joins) + len(call.refused) >= len(self.roster.keys) - 1:
            self._start(call, now_s)

    def _start(self, call: _OwnCall, now_s: float) -> None:
        self._call = None
        joins = self._willing(call.joins)
        if self.working and len(self.working.seats) > len(joins):
            self._schedule_recall(self.working, now_s)
            return
        members = [key for key in self.roster.keys if key in joins or key == self._me]
        id, bitmap = self._nonce(), self.roster.to_bitmap(members)
        level = min([LEVEL, *(join.level for join in joins.values())])
        self._adopt(id, members, self._me, level, now_s)
        self._starts = {key: Start(self.topic, join.nonce, id, bitmap, level) for key, join in joins.items()}
        for key, start in self._starts.items():
            self._node.post(key, start)

    def _willing(self, joins: dict[bytes, Join]) -> dict[bytes, Join]:
        """Those who would leave their group for this home's. Each that would not makes it smaller, and so weaker."""
        while True:
            standing = (len(joins) + 1, -self._rank(self._me))
            willing = {key: join for key, join in joins.items() if join.standing < standing}
            if len(willing) == len(joins):
                return willing
            joins = willing

    def _adopt(self, id: bytes, members: list[bytes], convener: bytes, level: int, now_s: float) -> None:
        node, first = self._node, members.index(convener)
        seats = members[first:] + members[:first]
        self.group = Group(self.topic, id, seats, self._rank(convener), node.identity, node.post, level)
        self._call, self._starts = None, {}
        for caller, answer in self._answers.items():
            if caller in self.group.seat_of and self._rank(caller) > self._rank(convener):
                answer.resend_s = math.inf
        for key in [key for key in node.objections if key in self.group.seat_of]:
            del node.objections[key]
        self._schedule_recall(self.group, now_s)
        node.begin(self.group)

    def _schedule_recall(self, group: Group, now_s: float) -> None:
        incomplete = self._recall and group.seat == 0 and len(group.seats) < len(self.roster.keys)
        self._call_s = now_s + self._node.timing.recall_s if incomplete else math.inf

    def _handle_failure(self, group: Group, now_s: float) -> None:
        self._failed_group = group
        self._deferred_for.clear()
        if isinstance(group.failure, OtherPrices):
            self._other_prices.add(group.seats[0])
            self._node.objections[group.seats[0]] = Objection.PRICES
        if self._wanted:
            turns = min(self.failures, _QUICK_TRIES)
            if self.topic.purpose == Purpose.SETTLE:  # It is in no hurry, and each try can be a lot of work.
                turns = min(turns + (self.failures - turns) ** 2, _MOST_TURNS)
            pause_s = turns * self._node.timing.turn_s
            if group.seat == 0:  # The convener calls again first; the others wait their turns.
                self._call_s = now_s + pause_s
            else:
                self._call_s = max(now_s + pause_s, self._quiet_until_s) + self._turn_s()
        self.failures += 1
