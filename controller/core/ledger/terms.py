"""The rules under which one local day is settled, and which slots belong to it."""

import hashlib
import math
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import msgspec

from controller.core.ledger.records import Frame, Rule

REPORT_DAYS = 100
"""How long a home keeps a day's slots at hand to report them."""
LEARN_DAYS = 400
"""How long it can learn, or tell others, how a day was settled."""
HALF_YEAR = timedelta(182)


class Terms(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Homes settle a day together only where all of this is equal."""

    members: tuple[bytes, ...]
    """Public keys, in roster order."""
    split: Rule = "bargain"
    standing_charge: float = 0.0
    wear_per_kwh: float = 0.0
    end_value_per_kwh: float | None = None
    """None stands for the middle between the day's mean buy and sell prices."""
    wait_days: int = 14
    """How long after a day's first sum a majority may settle without those still missing; at most 90."""
    tariff: bytes = b""
    """Any encoding or digest of the day's tariff."""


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

    def frame(self, day: date, terms: Terms) -> Frame:
        agreed = digest((day, self.start_s(day), self.end_s(day), self.slot_s, terms))
        return Frame(agreed, len(terms.members), terms.split, round(100 * terms.standing_charge))


def fitting_slot_s(zone: ZoneInfo, slot_s: int, day: date) -> int:
    """The longest part of a slot that begins at local midnight, on `day` and in the other season after it.

    Slots are counted from midnight UTC, so in Adelaide an hour's slot straddles two local hours.
    """
    return math.gcd(slot_s, _midnight_s(day, zone), _midnight_s(day + HALF_YEAR, zone))


def _midnight_s(day: date, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())


def digest(value: object) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode(value), digest_size=12).digest()
