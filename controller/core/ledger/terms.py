"""The rules under which one local day is settled, and which slots belong to it."""

import hashlib
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

import msgspec

from controller.core.ledger.charges import PeakTerms, Steps
from controller.core.ledger.records import Rule
from controller.core.protocol.identity import key_text

REPORT_DAYS = 100
"""How far back a home that returns makes up its days."""
LEARN_DAYS = 400
"""How long a day can be settled, corrected and fetched from the neighbours."""
GAPS_KEPT = 1000
HALF_YEAR = timedelta(182)
MAX_MEMBERS = 4096

Key = Annotated[bytes, msgspec.Meta(max_length=32)]
Price = Annotated[float, msgspec.Meta(ge=-1e9, le=1e9)]


class Terms(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Homes settle a day together only where all of this is equal."""

    members: Annotated[tuple[Key, ...], msgspec.Meta(min_length=1, max_length=MAX_MEMBERS)]
    """Public keys, sorted: names do not matter."""
    split: Rule = "bargain"
    standing_charge: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 0.0
    wear_per_kwh: Price = 0.0
    end_value_per_kwh: Price | None = None
    """None stands for the middle between the day's mean buy and sell prices."""
    tariff: bytes = b""
    """Any encoding or digest of the day's tariff."""
    fees: Steps = ()
    """On each shared kWh."""
    home_peak: PeakTerms | None = None
    street_peak: PeakTerms | None = None
    """What their floors cost is part of the standing charge."""
    own_suppliers: bool = False

    def __post_init__(self) -> None:
        # The hash leaves out defaults, which msgspec knows by identity. An equal copy must hash the same.
        msgspec.structs.force_setattr(self, "split", sys.intern(self.split))

    @property
    def has_peaks(self) -> bool:
        return bool(self.home_peak or self.street_peak)

    @property
    def dated(self) -> str:
        """A hash of what a street file gives dates to. The rest may change without touching settled days."""
        return digest(msgspec.structs.replace(self, split="bargain")).hex()


@dataclass(frozen=True)
class Roll:
    """What the street file says that no payment depends on."""

    names: Mapping[bytes, str] = field(default_factory=dict)
    until: Mapping[bytes, date] = field(default_factory=dict)
    treasurer: bytes | None = None
    wait_days: int = 30
    """How long after a day it may be closed without those still missing."""
    first_day: date = date.min
    """The earliest `since`, if every member has one."""

    def has_left(self, member: bytes, today: date) -> bool:
        return self.until.get(member, today) < today

    def is_overdue(self, day: date, today: date) -> bool:
        return (today - day).days > self.wait_days

    def may_close(self, day: date, silent: Sequence[bytes], today: date) -> bool:
        return self.is_overdue(day, today) or all(self.has_left(member, today) for member in silent)

    def named(self, members: Sequence[bytes]) -> str:
        names = sorted(self.names.get(key) or f"the home with key {key_text(key)[:8]}" for key in members)
        if len(names) > 4:
            names[3:] = [f"{len(names) - 3} more"]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Calendar:
    """A slot belongs to the local day in which it starts."""

    def __init__(self, zone: ZoneInfo, slot_s: int) -> None:
        self.zone = zone
        self.slot_s = slot_s

    def day_of(self, unix_s: float) -> date:
        return datetime.fromtimestamp(unix_s // self.slot_s * self.slot_s, self.zone).date()

    def start_s(self, day: date) -> int:
        return -(-_midnight_s(day, self.zone) // self.slot_s) * self.slot_s

    def end_s(self, day: date) -> int:
        return self.start_s(day + timedelta(1))

    def starts_s(self, day: date) -> range:
        return range(self.start_s(day), self.end_s(day), self.slot_s)


def fitting_slot_s(zone: ZoneInfo, slot_s: int, day: date) -> int:
    """The longest part of a slot that begins at local midnight, on `day` and in the other season after it.

    Slots are counted from midnight UTC, so in Adelaide an hour's slot straddles two local hours.
    """
    return math.gcd(slot_s, _midnight_s(day, zone), _midnight_s(day + HALF_YEAR, zone))


def _midnight_s(day: date, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())


def digest(value: object) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode(value), digest_size=12).digest()
