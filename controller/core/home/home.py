"""One home: readings, datagrams and time in; commands, datagrams and records out.

The daemon, the backtest and the fault campaign all drive this class. In each cycle they call `cycle` and then
`applied`; between cycles, `receive` for each datagram and `poll` when `deadline_s` comes. They store
what `ledger.drain` returns before they send what `poll` returned.
"""

import math
from collections.abc import Callable

import msgspec

from controller.core.control.car import next_need
from controller.core.control.decide import Command, Decider
from controller.core.control.learning import Learnt
from controller.core.control.leeway import Leeway, leeway
from controller.core.control.limits import Range
from controller.core.control.overrides import CAR_KINDS, Overrides, Request
from controller.core.control.reading import Reading
from controller.core.control.recent import Samples
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Monitor, Now, Snapshot
from controller.core.control.wish import Wish
from controller.core.forecast.prices import PriceBook, Published
from controller.core.home.appliances import Appliances, Remembered
from controller.core.home.bookkeeper import Bookkeeper
from controller.core.home.dispatch import Dispatcher
from controller.core.home.follower import Follower
from controller.core.home.outlook import Outlook
from controller.core.home.plan import Plan
from controller.core.home.planner import Planner
from controller.core.home.street import Street
from controller.core.ledger.ledger import Saved
from controller.core.protocol.convening import Roster, Timing
from controller.core.protocol.conversation import Conversation, Pace
from controller.core.protocol.group import Group
from controller.core.protocol.identity import Identity
from controller.core.protocol.messages import Objection, Purpose, Topic
from controller.core.protocol.node import Heard, Node
from controller.core.protocol.sealing import VERSION, Entropy, Seals

_LEAD_S = 120.0
_CLOCK_SKEW_S = 30.0
_FOLLOW_ASK_S = 0.5
_FOLLOW_ASKS_PER_CYCLE = 20
_REDO_GAP_S = 60.0


class Home:
    """Joins watching, planning, following, deciding and the ledger to one node of the protocol."""

    def __init__(
        self,
        identity: Identity,
        street: Street,
        settings: ControlSettings,
        entropy: Entropy,
        timing: Timing = Timing(),  # noqa: B008 (frozen)
        overrides: Overrides = Overrides(),  # noqa: B008 (frozen)
        saved: Saved | None = None,
        wire_version: int = VERSION,
        learnt: Learnt | None = None,
        make_node: Callable[..., Node] = Node,
        remembered: Remembered | None = None,
    ) -> None:
        self.key = identity.public
        self.street = street
        self.settings = settings
        self.overrides = overrides
        self.book = PriceBook(street.tariffs, street.zone, street.slot_s)
        self.outlook = Outlook(street.slot_s, street.zone)
        self.monitor = Monitor(settings, learnt)
        self.appliances = Appliances(street, settings, self.outlook, remembered)
        self.dispatcher = Dispatcher(street.slot_s, settings, self.appliances)
        self.follower = Follower(street, settings)
        self.decider = Decider(street.slot_s)
        self.bookkeeper = Bookkeeper(identity, street, settings, self.book, self.outlook, saved, entropy)
        self.ledger = self.bookkeeper.ledger
        self.planner = Planner(
            street, settings, self.book, self.outlook, self.bookkeeper.charges, self.appliances
        )
        self._seals = seals = Seals(identity, street.known, entropy, wire_version)
        self.node = make_node(identity, seals, entropy, timing, self._roster_for, self._begin)
        # As of the last cycle:
        self.snapshot: Snapshot | None = None
        self.plan: Plan | None = None
        self.command = Command(None, "it has only just started")
        self.cycles = 0
        self._timing = timing
        self._lead_s = min(_LEAD_S, street.slot_s / 4)
        self._monotonic_s = 0.0
        self._unix_s = -math.inf
        self._slot: int | None = None
        self._recent: Samples | None = None
        self._sums: dict[Topic, Conversation] = {}
        self._planned_for: object = None
        self._redo_s = -math.inf

    def cycle(self, reading: Reading, now: Now) -> Command:
        """A replay takes the parts one by one, and leaves out those whose result it would not use."""
        self.watch(reading, now)
        return self.steer()

    def watch(self, reading: Reading, now: Now) -> None:
        """Book the reading, and keep a plan ready."""
        self.cycles += 1
        self._monotonic_s = now.monotonic_s
        if now.unix_s >= self.settings.earliest_s:
            self._keep_overrides(now.unix_s)
        snapshot = self.snapshot = self.monitor.take(reading, self.overrides, now)
        self._turn_to(int(now.unix_s // self.street.slot_s) if snapshot.clock_set else None)
        appliances = self.appliances
        if appliances.present:
            self._watch_appliances(snapshot)
        self._recent = self.follower.watch(snapshot)
        self.plan = None
        if self._slot is not None:
            self.bookkeeper.record(snapshot, appliances.taken_kwh)
            self.outlook.note(snapshot, appliances.power_kw, appliances.curtailed_kw)
            self._keep_settling(self._slot, now)
            self._keep_planning(self._slot, snapshot)
            self.plan = self.planner.agreed.get(self._slot) or self.planner.own_plan(self._slot, snapshot)

    def offer(self) -> tuple[Leeway | None, Wish | None]:
        """Make the last reading's offer to the street. Returns what the battery may do, and what it should."""
        snapshot, recent = self.snapshot, self._recent
        assert snapshot is not None
        room = recent and leeway(snapshot, recent.columns[0])
        return room, self._wish(self.plan, snapshot, room, recent) if self.plan else None

    def steer(self) -> Command:
        """From the last reading, and the last sum of the street's offers."""
        snapshot, recent, appliances = self.snapshot, self._recent, self.appliances
        assert snapshot is not None
        room, wish = self.offer()
        self.bookkeeper.note(self.plan)
        if room and recent:
            self.command = self.decider.decide(snapshot, room, wish, recent)
        else:
            self.command = Command(None, snapshot.hindrance)
        if appliances.present:
            guide = self.plan
            if guide and guide.inputs.needs.situation != appliances.situation:
                guide = self.planner.own_plan(guide.inputs.slot, snapshot)
            self.command = self.dispatcher.command(self.command, snapshot, guide, self.follower.street_kw)
        self.bookkeeper.bind(snapshot, self.plan, self.command, room)
        return self.command

    def applied(self, in_force: Range | None, now: Now) -> None:
        """The range that the inverter now holds, which may differ from the command; None in its own mode."""
        self.monitor.commanded(in_force)
        self.decider.applied(in_force, now.unix_s)

    def override(self, request: Request, unix_s: float) -> None:
        """Raises ValueError, with the reason, for one that this home cannot take."""
        if request.kind != "clear":
            for_all = request.kind in ("pause", "observe") and self.appliances.present
            if request.kind in CAR_KINDS:
                request = self._for_the_stay(request, unix_s)
            elif self.settings.battery is None and not for_all:
                raise ValueError("this home has no battery")
            if not self.settings.control:
                raise ValueError("control is switched off; set control = true in the configuration first")
            if unix_s < self.settings.earliest_s:
                raise ValueError("the clock is not set, so the override could not end on time")
        self._keep_overrides(unix_s)
        self.overrides = self.overrides.after(request, unix_s)
        self._redo_s = -math.inf

    def learn_prices(self, published: Published) -> None:
        self.book.update(published)
        self.planner.reconsider()
        self.ledger.reconsider()

    def change_terms(self, street: Street) -> None:
        """The zone and the slot must stay. The plan in force holds until the street has agreed a new one."""
        self.street = self.planner.street = self.follower.street = street
        self.book.change_tariffs(street.tariffs)
        self.bookkeeper.change_terms(street)
        self.planner.reconsider()
        self._seals.known = street.known
        self._sums.clear()
        self.node.leave()
        self.node.objections.clear()
        self.node.levels = {key: level for key, level in self.node.levels.items() if key in street.members}

    def set_recording(self, recording: bool) -> None:
        """While records cannot be stored, the home must not stand by anything that it said in settling."""
        if self.ledger.recording and not recording:
            self.node.abandon(Purpose.SETTLE)
        self.ledger.recording = recording

    def receive(self, datagram: bytes, now_s: float) -> Heard | None:
        self._monotonic_s = now_s
        return self.node.receive(datagram, now_s)

    def poll(self, now_s: float) -> list[tuple[bytes, bytes]]:
        self._monotonic_s = now_s
        return self.node.poll(now_s)

    def deadline_s(self) -> float:
        return self.node.deadline_s()

    def _wish(
        self, plan: Plan, snapshot: Snapshot, room: Leeway | None, recent: Samples | None
    ) -> Wish | None:
        slot, guide = plan.inputs.slot, plan
        if room and not plan.moves_battery_now:
            guide = self.planner.own_plan(slot, snapshot) or plan
        if room and self.outlook.given is None:
            self.monitor.premise.expect(guide.stance.planned_kw)
        if not self.street.following:
            planned_kw = float(guide.battery_kw[0])
            return recent and Wish.plain(Range(planned_kw, planned_kw), recent.columns[0], recent.weights)
        if sums := self._sums.get(Topic(Purpose.PLAN, slot)):
            self.node.wake(sums)
        return self.follower.wish(plan, guide.stance, snapshot, room, recent)

    def _watch_appliances(self, snapshot: Snapshot) -> None:
        appliances, before = self.appliances, self.appliances.situation
        appliances.watch(snapshot)
        if appliances.situation != before:
            self.planner.reconsider()
        if appliances.car and appliances.car.has_left:
            self.overrides = msgspec.structs.replace(self.overrides, car=None)

    def _for_the_stay(self, request: Request, unix_s: float) -> Request:
        """Charging at once is for a day at most, and a skip lasts until the need that it leaves out."""
        if self.settings.car is None:
            raise ValueError("this home has no car; add a [car] table to the configuration")
        if request.kind == "car_skip":
            need = next_need(self.settings.car, self.street.zone, unix_s)
            return Request(request.kind, (need[0] - unix_s) / 60 if need else 12 * 60)
        return Request(request.kind, 24 * 60) if request.kind == "car_now" else request

    def _keep_overrides(self, unix_s: float) -> None:
        if unix_s < self._unix_s - _CLOCK_SKEW_S:
            self.overrides = self.overrides.set_back(self._unix_s - unix_s)
        self.overrides, self._unix_s = self.overrides.at(unix_s), unix_s

    def _turn_to(self, slot: int | None) -> None:
        if slot != self._slot:
            self._slot = slot
            self.node.forget_closed_topics()
            self._sums = {topic: sums for topic, sums in self._sums.items() if self.node.group(topic)}
            self.planner.turn_to(slot)

    def _keep_planning(self, slot: int, snapshot: Snapshot) -> None:
        now, shown, battery = snapshot.now, self.monitor.learner, snapshot.battery
        left_s = (slot + 1) * self.street.slot_s - now.unix_s
        slots = [slot, slot + 1] if left_s <= self._lead_s else [slot]
        situation = (
            snapshot.overrides.action,
            snapshot.overrides.reserve,
            self.appliances.situation,
            snapshot.hindrance is None,
            shown.charge_kw,
            shown.discharge_kw,
            battery and (battery.min_kwh, battery.ceiling_kwh, battery.charge_from, battery.discharge_to),
        )
        # A battery that comes and goes must not keep the whole street negotiating.
        clock_s = now.monotonic_s + (snapshot.lived_s if self.settings.stepped else 0.0)
        changed = situation != self._planned_for and clock_s >= self._redo_s
        if changed:
            self.planner.reconsider()
            changed, self._planned_for = self._planned_for is not None, situation
            self._redo_s = clock_s + _REDO_GAP_S if changed else -math.inf
        for topic in (Topic(Purpose.PLAN, slot) for slot in slots):
            # A home without prices calls nobody, but joins those who have some.
            if len(self.planner.prices(topic.slot)):
                self.node.want(topic, now.monotonic_s, recall=True)
                if changed:
                    self.node.redo(topic, now.monotonic_s)

    def _keep_settling(self, slot: int, now: Now) -> None:
        # Just after a boundary, a neighbour's own cycle may not have closed the day yet.
        too_soon = 0 < now.unix_s - slot * self.street.slot_s < _CLOCK_SKEW_S
        if not too_soon and self.ledger.wants_to_settle(now.unix_s):
            self.node.want(Topic(Purpose.SETTLE, slot), now.monotonic_s)
            if self.ledger.take_news():
                self.node.redo(Topic(Purpose.SETTLE, slot), now.monotonic_s)

    def _roster_for(self, topic: Topic) -> Roster | Objection:
        if self._slot is None or self.snapshot is None:
            return Objection.CLOCK
        street, early_s = self.street, topic.slot * self.street.slot_s - self.snapshot.now.unix_s
        if topic.purpose == Purpose.PLAN:
            if topic.slot < self._slot or early_s > self._lead_s + _CLOCK_SKEW_S:
                return Objection.CLOCK
            roster = street.planners(street.day_of(topic.slot))
        else:
            if topic.slot < self._slot - 1 or early_s > _CLOCK_SKEW_S:
                return Objection.CLOCK
            roster = street.settlers(street.day_of(topic.slot))
        return roster if self.key in roster.index else Objection.TERMS

    def _begin(self, group: Group) -> None:
        pace = self._timing.pace
        hurry_s = self._monotonic_s + self._timing.hurry_s

        def latest() -> Snapshot:
            assert self.snapshot is not None
            return self.snapshot

        if group.topic.purpose == Purpose.SETTLE:
            group.run(lambda circle: self.ledger.settle(circle, group.seats, latest().now.unix_s), pace)
            return
        group.run(
            lambda c: self.planner.negotiation(c, group, latest, lambda: self._monotonic_s > hurry_s), pace
        )
        # Each sum also waits for the slowest home's next cycle.
        cycle_s = self.settings.cycle_s
        pace = Pace(max(_FOLLOW_ASK_S, cycle_s / _FOLLOW_ASKS_PER_CYCLE), pace.silence_s + 2 * cycle_s)
        self._sums[group.topic] = group.run(lambda c: self.follower.sums(c, group.id), pace)
