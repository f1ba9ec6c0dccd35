"""What a ledger keeps. These are stored formats: add fields at the end, with defaults, and rename none.

A record replaces the earlier one with the same `key`. Any record may be missing, as after damage to the file.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Literal, NamedTuple, TypeAlias

import msgspec

from controller.core.planning.problem import Battery
from controller.core.protocol.circle import ProtocolViolation

Rule = Literal["bargain", "price"]
Cause = Literal["unread", "no counter", "other meter", "implausible", "no record", "standstill"]
"""Why there is a gap. Under all but the first, its energy is unknown until someone enters it."""
Pair: TypeAlias = tuple[float | None, float | None]
"""Import and export in kWh, each None where it is unknown."""
CAR, TANK, CURTAILED = range(3)


class Slot(msgspec.Struct, frozen=True, gc=False):
    """A finished slot. `estimated` where its energy was spread over a gap, or a device was unreadable."""

    start_s: int
    length_s: int
    import_wh: int = 0
    export_wh: int = 0
    charged_wh: int = 0
    discharged_wh: int = 0
    pv_wh: int = 0
    stored_change_wh: int = 0
    shadow_charged_wh: int = 0
    shadow_discharged_wh: int = 0
    shadow_stored_change_wh: int = 0
    estimated: bool = False
    buy: float | None = None
    sell: float | None = None
    internal_price: float | None = None
    plan_homes: int = 0
    planned_grid_kw: float | None = None
    planned_battery_kw: float | None = None
    steered_wh: int = 0
    """What car and tank took."""
    curtailed_wh: int = 0
    """An estimate, from the forecast."""
    shadow_steered_wh: int = 0
    shadow_curtailed_wh: int = 0

    @property
    def grid_wh(self) -> int:
        return self.import_wh - self.export_wh

    @property
    def battery_wh(self) -> int:
        return self.discharged_wh - self.charged_wh

    @property
    def shadow_grid_wh(self) -> int:
        more_wh = self.shadow_steered_wh + self.shadow_curtailed_wh - self.steered_wh - self.curtailed_wh
        return self.grid_wh + self.battery_wh - self.shadow_discharged_wh + self.shadow_charged_wh + more_wh

    @property
    def load_kw(self) -> float:
        return self.mean_kw(self.grid_wh + self.battery_wh + self.pv_wh)

    @property
    def pv_kw(self) -> float:
        return self.mean_kw(self.pv_wh)

    def mean_kw(self, energy_wh: int) -> float:
        return 3.6 * energy_wh / self.length_s


class Track(msgspec.Struct):
    """One belief about where a device's counter stands."""

    kwh: float
    ahead_kwh: float = 0.0
    """Booked since, that the counter has not shown yet."""
    room_kwh: float = 0.0
    """How much may have flowed since without being seen."""
    unused_s: float = 0.0
    confirmed: bool = False


class Channel(msgspec.Struct):
    """One direction of one device."""

    tracks: list[Track] = []
    step_kwh: float = 0.1
    """The coarsest resolution that explains all of the counter's steps so far."""
    power_kw: float | None = None
    doubts: int = 0
    doubted_kwh: float = 0.0
    unrounded_wh: float = 0.0
    source: str = ""
    """The device that the tracks belong to, if it tells."""
    total_kwh: float | None = None
    """The counter as first read, and all that has been believed since."""
    shown_kwh: float | None = None
    """What the status shows of that: as much as a restart would find again."""


class OpenSlot(msgspec.Struct):
    """The slot being measured. Its seconds are divided by what bound the real battery."""

    start_s: int
    kwh: list[float] = msgspec.field(default_factory=lambda: [0.0] * 5)
    """Imported, exported, charged, discharged, PV."""
    estimated: bool = False
    covered_s: float = 0.0
    free_s: float = 0.0
    own_mode_s: float = 0.0
    forced_s: float = 0.0
    forced_kwh: float = 0.0
    unsteered_charged_kwh: float = 0.0
    unsteered_discharged_kwh: float = 0.0
    wished_kwh: float = 0.0
    """What the plan asked of the battery while it was free."""
    together: bool = False
    """Whether that was ever a plan made with neighbours."""
    steered_kwh: list[float] = msgspec.field(default_factory=lambda: [0.0] * 3)
    """Into the car, into the tank, and cut from PV."""


class Storage(msgspec.Struct):
    """The real battery and its shadow, at the end of the last finished slot."""

    battery: Battery | None = None
    real_kwh: float = 0.0
    shadow_kwh: float = 0.0
    obeyed: float = 1.0
    """How well the real battery did what it was last asked to, from 0 to 1."""
    car_ahead_kwh: float = 0.0
    tank_ahead_kwh: float = 0.0
    """How much more the shadow's hold than the real ones."""


class Progress(msgspec.Struct):
    """Where the measuring stands. It is written together with the slots that it has finished."""

    since_s: float
    read_s: float
    open: OpenSlot
    channels: Annotated[list[Channel], msgspec.Meta(min_length=5, max_length=5)]
    storage: Storage
    needed_s: list[tuple[int, int]] = []
    """Start and end of each day whose slots the store keeps in memory too, in case its file goes."""
    leap_s: tuple[float, float] | None = None
    """The readings before and after the last gap of days, which may have been a wrong clock."""
    first: "Mark | None" = None
    """The meter at `since_s`."""
    began_s: float | None = None
    """The street's first reading, where that came before this ledger's."""
    stood_since_s: float | None = None
    """Since when the grid meter and the battery have shown nothing at all."""

    @property
    def accounts_from_s(self) -> float:
        """The street's first reading, as far as this home knows."""
        return self.began_s or self.since_s


class Mark(msgspec.Struct, frozen=True, array_like=True):
    """Where a grid meter's counters stood at some moment."""

    kwh: Pair = (None, None)
    source: str = ""


class Gap(msgspec.Struct, frozen=True):
    """A stretch of time in which the grid meter told nothing. Slots include what is `placed` in them."""

    from_s: float
    to_s: float
    slot_s: int
    cause: Cause = "unread"
    kwh: Pair = (None, None)
    """What passed in all of it."""
    before: Mark = Mark()
    after: Mark = Mark()
    placed: dict[int, tuple[int, int]] = {}
    """Import and export in Wh by the start of a slot: the estimate."""
    supplied: dict[int, tuple[int, int]] = {}
    """The same for slots whose energy has become known since."""
    highest_kw: float = 0.0
    """The most that the home had drawn or fed in during a slot."""
    void: bool = False
    """It has been merged into another, and is to be deleted."""


class OwnPeaks(NamedTuple):
    """One home's highest imports in W, or by how much a day raised them."""

    home: int = 0
    alone_home: int = 0
    """The shadow's, as the home's peak charge counts it."""
    alone_street: int = 0
    """The shadow's, as the street's peak charge counts it."""


class Revision(msgspec.Struct, frozen=True):
    """What a day came to before it was revised."""

    settlement: str
    payment_cents: int
    bill_cents: int
    reason: str
    """Why it was replaced."""


class Day(msgspec.Struct, frozen=True, kw_only=True):
    """A finished day as this home's statement shows it.

    payment = alone - battery - discount + standing. A home that was left out pays only its standing charge.
    """

    day: date
    final: bool
    left_out: bool = False
    rule: Rule
    members: int
    reported: int
    bill_cents: int
    """The bill of the members who reported, with the standing charge."""
    payment_cents: int
    alone_cents: int
    """What the shadow home would have spent, its battery's wear and change of charge included."""
    battery_cents: int
    """The real battery's wear, less the value of the energy that it gained."""
    discount_cents: int
    standing_cents: int
    metered_cents: int
    """This home's own metered energy at the tariff."""
    import_wh: int
    export_wh: int
    charged_wh: int
    discharged_wh: int
    pv_wh: int
    estimated_slots: int
    estimated_homes: int
    settlement: str
    """Names the revision. Equal in all homes that hold the same one."""
    missing: tuple[str, ...] = ()
    """Public keys of the first few members who did not report."""
    missing_cents: tuple[int, ...] = ()
    """The standing charge that each of those owes."""
    terms: str = ""
    """A hash of the members and the tariff. Empty in a day that release 0.1.0 settled."""
    basis: str = ""
    """A hash of those, the rule and the prices."""
    doubt_cents: int | None = 0
    """How far estimates can have moved any payment. Over a gap's days it adds up. None if nobody knows."""
    guessed_prices: int = 0
    revision: int = 1
    earlier: tuple[Revision, ...] = ()
    waiting: tuple[str, ...] = ()
    """What the day waits for. A final day that waits is about to be revised."""
    fees_cents: int = 0
    peaks_cents: int = 0
    """The parts of the bill that are sharing fees, and charges for raising the month's peaks above their floors."""
    supplier_cents: int | None = None
    """The part of the payment that the home's own supplier bills, if it has one. The rest goes to neighbours."""


class DayState(msgspec.Struct, frozen=True):
    """What a home has at hand about a day. The rest is in the day's papers."""

    day: date
    shown: Day | None = None
    owner: bytes = b""
    """The key of the home whose day it is. Empty if release 0.1.0 wrote it."""
    fingerprint: int = 0
    """Of the day's file, to compare with the neighbours'."""
    reported: bool = False
    """From the first report on, readings no longer change the day's slots."""
    changed: str = ""
    """Why the slots have changed since the last report, if they have."""
    amending: bool = False
    """The owner has asked for the day to be settled again under today's street file and prices."""
    copied: bool = False
    """Whether neighbours hold a copy of this home's latest report and line."""
    treasurer: bytes | None = None
    """For whom the line in that copy is sealed."""
    mark: Mark | None = None
    """The meter at the day's end."""
    own_peaks: OwnPeaks | None = None
    rises: OwnPeaks = OwnPeaks()
    street_before_w: int | None = None
    """These three are as this home last reported them, on a day with a peak charge."""
    street_peak_w: int | None = None
    """The day's highest, once its sum is whole."""
    behind: bool = False
    """This home's entry has yet to follow a change in the sum, or in an earlier day's peak."""

    @property
    def final(self) -> bool:
        return self.shown is not None and self.shown.final


class Paper(msgspec.Struct, frozen=True):
    """Something bulky about a day, which stays on the disk until it is needed."""

    day: date
    name: bytes
    data: bytes


Record: TypeAlias = Slot | DayState | Progress | Gap | Paper


def key(record: Record) -> object:
    if isinstance(record, Slot):
        return record.start_s
    if isinstance(record, Paper):
        return record.day, record.name
    if isinstance(record, Gap):
        return "gap", record.from_s
    return record.day if isinstance(record, DayState) else None


class Unreadable(ProtocolViolation):
    """The disk cannot be read just now. What needed it is put off, since missing is not the same as lost."""


@dataclass
class Saved:
    """What a ledger starts from and looks things up in. In a simulation, `write` to it what was drained."""

    progress: Progress | None = None
    slots: dict[int, Slot] = field(default_factory=dict)
    days: dict[date, DayState] = field(default_factory=dict)
    gaps: dict[float, Gap] = field(default_factory=dict)
    papers: dict[date, dict[bytes, bytes]] = field(default_factory=dict)

    def write(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Slot):
                self.slots[record.start_s] = record
            elif isinstance(record, DayState):
                self.days[record.day] = record
            elif isinstance(record, Paper):
                self.papers.setdefault(record.day, {})[record.name] = record.data
            elif isinstance(record, Progress):
                self.progress = record
            elif record.void:
                self.gaps.pop(record.from_s, None)
            else:
                self.gaps[record.from_s] = record

    def records(self) -> list[Record]:
        papers = [Paper(day, *entry) for day, held in self.papers.items() for entry in held.items()]
        held: list[Record] = [*self.slots.values(), *self.days.values(), *self.gaps.values(), *papers]
        return [*held, self.progress] if self.progress else held

    def slots_between(self, from_s: int, to_s: int) -> dict[int, Slot]:
        """May raise `Unreadable`, as may `papers_of`."""
        minutes = range(from_s // 60 * 60, to_s, 60)
        starts_s = minutes if len(minutes) < len(self.slots) else self.slots
        return {s: self.slots[s] for s in starts_s if from_s <= s < to_s and s in self.slots}

    def papers_of(self, day: date) -> dict[bytes, bytes]:
        return dict(self.papers.get(day, {}))


def snapshot(progress: Progress) -> Progress:
    """Progress is the one record that changes in place, so only copies leave or enter a ledger."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(progress), type=Progress)
