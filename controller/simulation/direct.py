"""A street whose homes talk without a network, for replays in which nothing is ever lost or late.

The homes and their scripts are the daemon's. What is left out carries messages and cannot change them: calling
a group together, datagrams, seals and masks. Nor is a command worked out that no device would act on.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from controller.core.control.snapshot import Now
from controller.core.protocol.circle import Circle, Narrow, ProtocolViolation, Script, Step, Wide
from controller.core.protocol.convening import Roster
from controller.core.protocol.conversation import PAUSE, Conversation, Pace
from controller.core.protocol.group import Group, OtherPrices
from controller.core.protocol.messages import LEVEL, Topic
from controller.core.protocol.node import Node
from controller.simulation.street import SimStreet

T = TypeVar("T")
_TALK_S = 0.05  # what the homes' monotonic clocks gain whenever they talk
_NOTHING: Narrow = np.zeros(0, np.int32)
_WAIT = Step(0, {}, ())


class Table:
    """Where the homes of one circle leave their messages and their terms of a sum."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.mail: dict[tuple[int, int, int], bytes] = {}
        """By step, sender and receiver."""
        self.terms: list[tuple[Wide, Narrow]] = []
        self.totals = np.zeros(0, np.int64), _NOTHING
        self.sums = 0
        self.common: list[Any] = []


class DirectCircle(Circle):
    """A circle whose sums are made in memory, unmasked."""

    def __init__(self, seat: int, table: Table) -> None:
        super().__init__(seat, table.size, b"", None)
        self._table = table
        self._shared = 0

    def common(self, work: Callable[[], T]) -> T:
        if self._shared == len(self._table.common):
            self._table.common.append(work())
        self._shared += 1
        return cast("T", self._table.common[self._shared - 1])

    def total(self, wide: Wide, narrow: Narrow = _NOTHING) -> Script[tuple[Wide, Narrow]]:
        table = self._table
        before = table.sums
        table.terms.append((wide, narrow))
        if len(table.terms) == table.size:
            wides, narrows = zip(*table.terms, strict=True)
            table.totals = np.add.reduce(wides), np.add.reduce(narrows, dtype=np.int32)
            table.terms, table.sums = [], before + 1
        while table.sums == before:
            yield _WAIT
        return table.totals


class Turns(Conversation):
    """Steps one home's script, as far as the others have come."""

    def __init__(self, script: Script[None], seat: int, table: Table) -> None:
        self._script, self._seat, self._table = script, seat, table
        self._step: Step | None = None
        self._sums = 0
        self.finished = self.asleep = False

    def wake(self) -> None:
        self.asleep = False

    def advance(self) -> bool:
        """Whether it got any further."""
        table, seat, moved = self._table, self._seat, False
        while not (self.finished or self.asleep):
            step, received = self._step, {}
            if step is _WAIT:
                if table.sums == self._sums:
                    break
            elif step and step.need:
                if not all((step.number, sender, seat) in table.mail for sender in step.need):
                    break
                received = {sender: table.mail.pop((step.number, sender, seat)) for sender in step.need}
            moved = True
            self._resume(received)
        return moved

    def _resume(self, received: Mapping[int, bytes]) -> None:
        try:
            step = self._step = self._script.send(received) if self._step else next(self._script)
        except StopIteration:
            self.finished = True
            return
        self._sums, self.asleep = self._table.sums, step is PAUSE
        for receiver, message in step.send.items():
            self._table.mail[step.number, self._seat, receiver] = message


def run_directly(size: int, script: Callable[[Circle], Script[T]]) -> list[T]:
    """What the script returns in each seat of one circle."""
    table, results = Table(size), dict[int, T]()

    def keep_result(seat: int) -> Script[None]:
        results[seat] = yield from script(DirectCircle(seat, table))

    _take_turns([Turns(keep_result(seat), seat, table) for seat in range(size)])
    return [results[seat] for seat in range(size)]


def _take_turns(turns: list[Turns]) -> None:
    try:
        while sum([each.advance() for each in turns]):
            turns = [each for each in turns if not (each.finished or each.asleep)]
    except (ProtocolViolation, OtherPrices) as failure:
        raise RuntimeError(f"homes that hear each other perfectly disagreed: {failure!r}") from failure


class _DirectGroup(Group):
    """One home's view of a group whose scripts meet at tables, one for each."""

    tables: list[Table]
    turns: list[Turns]

    def run(self, script: Callable[[Circle], Script[None]], pace: Pace) -> Conversation:
        if len(self.tables) == len(self.turns):
            self.tables.append(Table(len(self.seats)))
        table = self.tables[len(self.turns)]
        self.turns.append(Turns(script(DirectCircle(self.seat, table)), self.seat, table))
        return self.turns[-1]


class _DirectNode(Node):
    """Notes which groups its home wants, and takes the seat that the street gives it."""

    def __init__(self, wanted: dict[Topic, None], *parts: Any) -> None:
        super().__init__(*parts)
        self.groups: dict[Topic, _DirectGroup] = {}
        self._wanted = wanted

    def group(self, topic: Topic) -> Group | None:
        return self.groups.get(topic)

    def want(self, topic: Topic, now_s: float, *, recall: bool = False) -> None:
        if topic not in self.groups:
            self._wanted[topic] = None

    def redo(self, topic: Topic, now_s: float) -> None:
        self._wanted[topic] = None

    def wake(self, conversation: Conversation) -> None:
        conversation.wake()

    def forget_closed_topics(self) -> None:
        self.groups = {topic: group for topic, group in self.groups.items() if self.roster(topic)}

    def roster(self, topic: Topic) -> Roster | None:
        roster = self._roster_for(topic)
        return roster if isinstance(roster, Roster) else None

    def sit_down(self, topic: Topic, id: bytes, seats: list[bytes], tables: list[Table]) -> None:
        context = self._context
        group = self.groups[topic] = _DirectGroup(topic, id, seats, 0, context.identity, context.post, LEVEL)
        group.tables, group.turns, group.established = tables, [], True
        context.begin(group)


class DirectStreet(SimStreet):
    """For `step`, `live_slot` and `close_day`, with every home running and on the same terms."""

    def __init__(self, *args: Any, **keys: Any) -> None:
        self._wanted: dict[Topic, None] = {}
        self.make_node = partial(_DirectNode, self._wanted)
        super().__init__(*args, **keys)
        for site in self.sites:
            site.home.planner.quotes = False

    def _first_cycle(self) -> None:
        """A battery's command would be replaced at once, when the street's sum has come.

        Leaving it out can change the last bit of the next one, which CoDES would blow up to a watt.
        """
        for site in self.sites:
            if (
                site.home.settings.battery
                and not site.home.appliances.present
                and self.terms.method == "admm"
            ):
                site.house.advance(self.unix_s)
                site.look(self.unix_s, self.network.now_s)
                site.home.offer()
            else:
                self.cycle([site])

    def _last_cycle(self, *, has_cycled: bool) -> None:
        """A home with nothing to steer has no use for the street's sum, and an untouched house reads as it did."""
        has_cycled |= self.terms.method != "admm"
        for site in self.sites:
            home = site.home
            if home.appliances.present or (home.settings.battery and has_cycled):
                self.cycle([site])
            elif home.settings.battery:
                site.carry_out(home.steer(), Now(self.unix_s, self.network.now_s))

    def _settle(self) -> None:
        nodes = {s.home.key: node for s in self.sites if isinstance(node := s.home.node, _DirectNode)}
        for topic in self._wanted:
            self._convene(topic, nodes)
        self._wanted.clear()
        turns = [each for node in nodes.values() for group in node.groups.values() for each in group.turns]
        _take_turns([each for each in turns if not each.finished])
        self.network.now_s += _TALK_S
        for site in self.sites:
            site.record()

    def _convene(self, topic: Topic, nodes: Mapping[bytes, _DirectNode]) -> None:
        rosters = {key: roster for key, node in nodes.items() if (roster := node.roster(topic))}
        if rosters:
            keys = next(iter(rosters.values())).keys
            first = topic.slot % len(keys)
            seats = [key for key in (*keys[first:], *keys[:first]) if key in rosters]
            id, tables = self.network.random.randbytes(16), list[Table]()
            for key in seats:
                nodes[key].sit_down(topic, id, seats, tables)
