"""A site with everything that can go wrong on a board, and a record of what the owner asked for."""

import math
import traceback
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.overrides import Request
from controller.core.home.street import Street
from controller.core.ledger.records import Record
from controller.core.protocol.identity import Identity
from controller.simulation.street import SimHome, Site
from tests.campaign.counters import Logbook

Outgoing = list[tuple[bytes, bytes]]
_HEARD_KEPT = 3000
_MOST_STEPS_PER_CYCLE = 1_000_000


class Breach(Exception):
    """Something that must always hold did not."""


def described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return str(error) if isinstance(error, Breach) else f"{error!r} at {place.filename}:{place.lineno}"


class Wish(NamedTuple):
    request: Request
    until_s: float


class Witness(Protocol):
    def commanded(self, board: "Board", told: Range) -> None: ...
    def planned(self, board: "Board") -> None: ...
    def stored(self, board: "Board", record: Record) -> None: ...


class Board(Site):
    witness: Witness

    def __init__(self, resident: SimHome, identity: Identity, street: Street, start_s: float) -> None:
        super().__init__(resident, identity, street, start_s)
        self.name = resident.name
        self.log = Logbook(self.house, resident.settings)
        self.wishes: dict[bool, Wish] = {}
        """The owner's storm reserve under True, and any other override under False."""
        self.cycled_s = -math.inf
        self.blind_since_s = math.inf
        """Since when something that it needs to steer the battery has been unreadable."""
        self.seen = self.house.state()
        """The house at the last cycle in which no reading was spoilt."""
        self.gauge_stuck = False
        self.gauged_wh = self.house.stored_wh
        """The charge at the last cycle in which it was read as it was."""
        self.gauge_trusted = True
        """False after a restart with a stuck charge reading, of which the home can know nothing."""
        self.disk_full = False
        self.unwritten: list[Record] = []
        self.write: Callable[[list[Record]], None] = self.saved.write
        self.after_cycle: Callable[[], None] = lambda: None
        self.disobeys: Callable[[float], float | None] | None = None
        self.rewrite: Callable[[bytes, bytes], bytes] | None = None
        """Changes each datagram on its way out, given its receiver."""
        self.dies: Callable[[], Callable[[Outgoing], Outgoing] | None] | None = None
        """Asked after each step. To crash there, it returns what to do with the step's datagrams."""
        self.heard: deque[tuple[int, bytes]] = deque(maxlen=_HEARD_KEPT)
        """Datagrams received, each with the number of the boot."""
        self.intruder: Callable[[Board], None] | None = None
        """Has its turn before each datagram."""
        self.boots = 0
        self._cycled_error_s = 0.0
        self._steps = 0
        self._plans_seen = 0

    def ask(self, request: Request, unix_s: float) -> None:
        self._age_wishes(unix_s)
        self.home.override(request, unix_s + self.clock_error_s)
        if request.kind == "clear":
            self.wishes.clear()
        else:
            self.wishes[request.kind == "reserve"] = Wish(request, unix_s + 60 * request.minutes)

    def cycle(self, unix_s: float, monotonic_s: float) -> None:
        self.cycled_s, self._steps = unix_s, 0
        self._age_wishes(unix_s)
        if self.distort is None:
            self.gauged_wh = self.house.stored_wh
        if self.distort is None or self.gauge_stuck:
            self.seen = self.house.state()
        super().cycle(unix_s, monotonic_s)
        self.after_cycle()

    def slots_planned(self) -> range:
        slot = int((self.house.now + self.clock_error_s) // self.street.slot_s)
        return range(slot - 1, slot + 2)

    def _age_wishes(self, unix_s: float) -> None:
        # No home can tell a clock that jumps ahead from one that is being put right, so that may end a wish early.
        ahead_s = self.clock_error_s - self._cycled_error_s
        self._cycled_error_s = self.clock_error_s
        self.wishes = {
            key: wish._replace(until_s=wish.until_s - max(ahead_s, 0))
            for key, wish in self.wishes.items()
            if unix_s + max(ahead_s, 0) < wish.until_s
        }

    def apply(self, told: Range | None) -> None:
        if self.home.command.reason is None:
            self.witness.commanded(self, told or OWN_MODE)
        if told is not None and self.disobeys:
            battery_kw = self.disobeys(told.clamp(0.0))
            told = None if battery_kw is None else Range(battery_kw, battery_kw)
        super().apply(told)

    def record(self) -> bool:
        """As the daemon does it: what cannot be written waits in memory, and is lost in a crash."""
        was_recording = self.home.ledger.recording
        self.unwritten += self.home.ledger.drain()
        if self.unwritten and not self.disk_full:
            for record in self.unwritten:
                self.witness.stored(self, record)
            self.write(self.unwritten)
            self.unwritten = []
        self.home.set_recording(not self.unwritten)
        return not (self.unwritten and was_recording)

    def receive(self, datagram: bytes, now_s: float) -> None:
        if self.intruder:
            self.intruder(self)
        self.heard.append((self.boots, datagram))
        super().receive(datagram, now_s)

    def poll(self, now_s: float) -> Outgoing:
        self._steps += 1
        if self._steps > _MOST_STEPS_PER_CYCLE:
            raise Breach(f"{self.name} never stops talking")
        outgoing = self.home.poll(now_s)
        if self.home.planner.count != self._plans_seen:
            self._plans_seen = self.home.planner.count
            self.witness.planned(self)
        if outgoing and self.dies and (last_act := self.dies()):
            return last_act(outgoing)
        if not self.record():
            return []
        if self.rewrite:
            return [(peer, self.rewrite(peer, datagram)) for peer, datagram in outgoing]
        return outgoing
