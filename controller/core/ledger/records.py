"""What a ledger keeps. These are stored formats: add fields at the end, with defaults, and rename none.

A record replaces the earlier one with the same `key`. Sets of members are bit masks over a day's roster.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Literal, TypeAlias

import msgspec

from controller.core.planning.problem import Battery

Rule = Literal["bargain", "price"]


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

    @property
    def grid_wh(self) -> int:
        return self.import_wh - self.export_wh

    @property
    def battery_wh(self) -> int:
        return self.discharged_wh - self.charged_wh

    @property
    def shadow_grid_wh(self) -> int:
        return self.grid_wh + self.battery_wh - self.shadow_discharged_wh + self.shadow_charged_wh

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


class Storage(msgspec.Struct):
    """The real battery and its shadow, at the end of the last finished slot."""

    battery: Battery | None = None
    real_kwh: float = 0.0
    shadow_kwh: float = 0.0


class Progress(msgspec.Struct):
    """Where the measuring stands. It is written together with the slots that it has finished."""

    since_s: float
    read_s: float
    open: OpenSlot
    channels: Annotated[list[Channel], msgspec.Meta(min_length=5, max_length=5)]
    storage: Storage
    needed_s: list[tuple[int, int]] = []
    """Start and end of each day whose slots the ledger needs back after a restart."""
    leap_s: tuple[float, float] | None = None
    """The readings before and after the last gap of days, which may have been a wrong clock."""


class Sheet(msgspec.Struct, frozen=True, array_like=True):
    """A day's prices per slot, NaN where unknown."""

    buy: tuple[float, ...]
    sell: tuple[float, ...]
    internal: tuple[float, ...] = ()


class Frame(msgspec.Struct, frozen=True, array_like=True):
    """As much of a day's terms as the split needs, with a digest of them all."""

    digest: bytes
    members: int
    rule: Rule
    standing_cents: int


class Outcome(msgspec.Struct, frozen=True, array_like=True):
    """All that a home needs to turn its own report into its payment."""

    frame: Frame
    basis: bytes
    """A digest of the terms and prices under which the reports were made."""
    counted: bytes
    energy_cents: int
    claims_cents: int
    estimated_homes: int


class Draft(msgspec.Struct, frozen=True, array_like=True):
    """The sum of the reports so far. A member who was missing adds its own later."""

    outcome: Outcome
    sheet: Sheet
    grid_wh: tuple[int, ...]
    opened: date


class Report(msgspec.Struct, frozen=True):
    """What this home added to a sum. `claim_cents` is its payment before the common part is taken off."""

    position: int
    alone_cents: int
    battery_cents: int
    claim_cents: int
    metered_cents: int


class Day(msgspec.Struct, frozen=True, kw_only=True):
    """A finished day as this home's statement shows it.

    payment = alone - battery - discount + standing. A home that was left out pays nothing in this split.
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
    """Equal in all homes that hold the same outcome."""
    missing: tuple[str, ...] = ()
    """Public keys of the first few members who did not report."""


class DayState(msgspec.Struct, frozen=True):
    """A day's settlement as far as this home has taken part in it."""

    day: date
    shown: Day | None = None
    reports: dict[bytes, Report] = {}
    """By basis. From the first report on, the day's slots no longer change."""
    draft: Draft | None = None
    promised: int = 0
    accepted: tuple[int, Outcome] | None = None
    final: Outcome | None = None


Record: TypeAlias = Slot | DayState | Progress


def key(record: Record) -> object:
    if isinstance(record, Slot):
        return record.start_s
    return record.day if isinstance(record, DayState) else None


@dataclass
class Saved:
    """What a ledger starts from. In a simulation it stands in for the store: `write` what was drained."""

    progress: Progress | None = None
    slots: dict[int, Slot] = field(default_factory=dict)
    days: dict[date, DayState] = field(default_factory=dict)

    def write(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Slot):
                self.slots[record.start_s] = record
            elif isinstance(record, DayState):
                self.days[record.day] = record
            else:
                self.progress = record


def snapshot(progress: Progress) -> Progress:
    """Progress is the one record that changes in place, so only copies leave or enter a ledger."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(progress), type=Progress)
