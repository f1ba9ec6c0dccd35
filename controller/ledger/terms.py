"""The rules under which one local day is settled, and which slots belong to it."""

import hashlib
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import msgspec

from controller.ledger.records import Frame, Rule

REPORT_DAYS = 100
"""How long a home keeps a day's slots at hand to report them."""
LEARN_DAYS = 400
"""How long it can learn, or tell others, how a day was settled."""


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
        midnight_s = int(datetime.combine(day, time(), self.zone).timestamp())
        return -(-midnight_s // self.slot_s) * self.slot_s

    def end_s(self, day: date) -> int:
        return self.start_s(day + timedelta(1))

    def starts_s(self, day: date) -> range:
        return range(self.start_s(day), self.end_s(day), self.slot_s)

    def frame(self, day: date, terms: Terms) -> Frame:
        agreed = digest((day, self.start_s(day), self.end_s(day), self.slot_s, terms))
        return Frame(agreed, len(terms.members), terms.split, round(100 * terms.standing_charge))


def digest(value: object) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode(value), digest_size=12).digest()
