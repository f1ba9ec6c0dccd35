"""The street file: everything that neighbours must agree on, and who they are."""

import hashlib
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import cached_property, lru_cache
from typing import Annotated, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

import msgspec
from msgspec import Meta

from controller.core.forecast.tariff import Tariff, check_slots, in_order, tariff_on
from controller.core.planning.problem import Method
from controller.core.protocol.convening import Roster
from controller.core.protocol.identity import is_public_key, key_bytes
from controller.core.protocol.sealing import TAG_BYTES, by_tag

MAX_HOMES = 2000
MAX_PLAN_SLOTS = 576
DEFAULT_PORT = 47800
SETTLES_AFTER_LEAVING = timedelta(days=90)
SETTLING_LEVEL = 2
"""The lowest `messages.LEVEL` that settles as this release does."""
_DAYS_KEPT = 8

Name = Annotated[str, Meta(max_length=200)]
Limit = Annotated[float, Meta(ge=0, le=1e7)]


def host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.netloc == address and parts.username is None and parts.port != 0:
            parts.hostname.encode("idna")
            if " " not in address:
                return parts.hostname, parts.port or DEFAULT_PORT
    except ValueError:
        pass
    raise ValueError(
        f'addresses has {address!r}; write HOST or HOST:PORT, like "10.8.0.2" or "[fd00::2]:47800"'
    )


def tunnel_address(public: bytes) -> str:
    """A home's address in the street's WireGuard tunnel. It lies in 10.192.0.0/10, and must never change."""
    digest = hashlib.blake2b(public, digest_size=3, person=b"coopgrid tunnel").digest()
    return f"10.{192 + digest[0] % 64}.{digest[1]}.{1 + digest[2] % 254}"


class Member(msgspec.Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    """A line of the roster."""

    name: Name
    key: str
    addresses: Annotated[tuple[Name, ...], Meta(max_length=4)] = ()
    since: date | None = None
    until: date | None = None
    """The last day of membership."""
    treasurer: bool = False
    """This home is sent every member's daily lines, and so can make the list of who owes what."""

    def __post_init__(self) -> None:
        if not self.name.strip():
            raise ValueError("name is empty; give the home a name")
        if not is_public_key(self.public):
            raise ValueError("key is not a public key; copy the line that `coopgrid init` printed")
        if self.since and self.until and self.until < self.since:
            raise ValueError("until is before since; swap them")
        for address in self.addresses:
            host_and_port(address)

    @cached_property
    def public(self) -> bytes:
        return key_bytes(self.key)

    def belongs(self, day: date, grace: timedelta = timedelta()) -> bool:
        return (self.since or day) <= day and (self.until is None or day - self.until <= grace)


class Street(
    msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True, dict=True
):
    """Defaults stay out of the hash, so that a key added by a later release parts no neighbours."""

    name: Name = ""
    timezone: str
    currency: Annotated[str, Meta(max_length=8)] = ""
    slot_minutes: Annotated[int, Meta(ge=1, le=1440)] = 15
    horizon_hours: Annotated[float, Meta(gt=0, le=24 * 31)] = 24.0
    method: Method = "admm"
    following: bool = True
    netting: Literal["slot", "instant"] = "slot"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    overload_per_kwh: Annotated[float, Meta(ge=0, le=1e7)] | None = None
    split: Literal["bargain", "price"] = "bargain"
    settle_without_after_days: Annotated[int, Meta(ge=1, le=60)] = 30
    links: Annotated[tuple[tuple[str, str], ...], Meta(max_length=10 * MAX_HOMES)] = ()
    homes: Annotated[tuple[Member, ...], Meta(max_length=MAX_HOMES)]
    tariffs: Annotated[tuple[Tariff, ...], Meta(max_length=1000)]

    def __post_init__(self) -> None:
        _ = self.zone
        if 1440 % self.slot_minutes:
            raise ValueError(
                f"slot_minutes is {self.slot_minutes}; use a part of a day, such as 15, 30 or 60"
            )
        if self.horizon_slots > MAX_PLAN_SLOTS:
            raise ValueError(f"horizon_hours makes {self.horizon_slots} slots; the limit is {MAX_PLAN_SLOTS}")
        if not self.homes or not self.tariffs:
            raise ValueError(f"{'tariffs' if self.homes else 'homes'} is empty; give at least one")
        in_order(self.tariffs)
        check_slots(self.tariffs, self.slot_minutes)
        if self.method == "codes" and any(tariff.has_charges for tariff in self.tariffs):
            raise ValueError('method "codes" cannot plan for a sharing fee or a peak charge; use "admm"')
        _check_repeats(self.homes)
        if sum(home.treasurer for home in self.homes) > 1:
            raise ValueError("more than one home has treasurer = true; choose one")
        names = {home.name for home in self.homes}
        for i, (one, other) in enumerate(self.links):
            if one == other or not {one, other} <= names:
                raise ValueError(f"links[{i}] must name two different homes of the roster")

    @cached_property
    def zone(self) -> ZoneInfo:
        try:
            return ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            for name in available_timezones():
                if name.casefold() == self.timezone.strip().casefold():
                    return ZoneInfo(name)
        raise ValueError(f'timezone is {self.timezone!r}; use a name like "Europe/Vienna"')

    @property
    def slot_s(self) -> int:
        return 60 * self.slot_minutes

    @property
    def horizon_slots(self) -> int:
        return max(1, round(60 * self.horizon_hours / self.slot_minutes))

    @cached_property
    def members(self) -> dict[bytes, Member]:
        """By key, in the order of their names: the order of lines in the file does not matter."""
        return {
            home.public: home
            for home in sorted(self.homes, key=lambda home: (home.name, home.since or date.min))
        }

    @cached_property
    def known(self) -> dict[bytes, bytes]:
        return by_tag(self.members)

    @cached_property
    def _rosters(self) -> dict[date, tuple[Roster, Roster]]:
        return {}

    def day_of(self, slot: int) -> date:
        return _day_of(slot * 60 * self.slot_minutes, self.zone)

    def tariff_on(self, day: date) -> Tariff | None:
        return tariff_on(in_order(self.tariffs), day)

    def planners(self, day: date) -> Roster:
        """That day's members, with a hash of all terms in force."""
        return self._rosters_on(day)[0]

    def settlers(self, day: date) -> Roster:
        """Also those who left lately. The terms of each day to be settled are compared by the ledger."""
        return self._rosters_on(day)[1]

    def digest_from(self, day: date) -> bytes:
        """A hash of everything in the file that is in force on that day or later."""
        homes = [
            (key, home.name, home.addresses, home.treasurer)
            for key, home in self.members.items()
            if (home.until or day) >= day
        ]
        links = sorted(sorted(link) for link in self.links)
        return _digest([self.planners(day).digest, self._changes_after(day), self.name, homes, links])

    def _changes_after(self, day: date) -> list[object]:
        homes = sorted(self.members.items())
        return [
            [tariff for tariff in in_order(self.tariffs) if (tariff.since or day) > day],
            [(key, home.since) for key, home in homes if home.since and home.since > day],
            [(key, home.until) for key, home in homes if home.until and home.until >= day],
        ]

    def links_among(self, seats: Sequence[bytes]) -> list[tuple[int, int]]:
        seat_of = {self.members[key].name: seat for seat, key in enumerate(seats)} if self.links else {}
        return sorted((seat_of[a], seat_of[b]) for a, b in self.links if a in seat_of and b in seat_of)

    def _rosters_on(self, day: date) -> tuple[Roster, Roster]:
        if day not in self._rosters:
            if len(self._rosters) >= _DAYS_KEPT:
                self._rosters.clear()
            today = [key for key, home in self.members.items() if home.belongs(day)]
            lately = [key for key, home in self.members.items() if home.belongs(day, SETTLES_AFTER_LEAVING)]
            tariff = self.tariff_on(day)
            terms = {
                k: v for k, v in msgspec.to_builtins(self).items() if k not in ("name", "homes", "tariffs")
            }
            terms |= {
                "timezone": self.zone.key,
                "currency": self.currency.strip().upper(),
                "tariff": tariff and msgspec.structs.replace(tariff, since=None),
                "links": sorted(sorted(link) for link in self.links_among(today)),
                "homes": today,
            }
            # By key, since names do not matter to settling. Release 0.1.0 settles in another way: it finds
            # another hash, and so stays out of the meeting while it goes on planning with everyone.
            settlers = Roster(sorted(lately), _digest([SETTLING_LEVEL, sorted(lately)]))
            self._rosters[day] = (
                Roster(today, _digest(terms), _digest(self._changes_after(day))[:8]),
                settlers,
            )
        return self._rosters[day]


def _check_repeats(homes: Sequence[Member]) -> None:
    """A name may pass to another key, as when a key is lost, but is one home's on any one day."""
    by_key: dict[bytes, int] = {}
    by_name: dict[str, int] = {}
    for i, home in sorted(enumerate(homes), key=lambda line: line[1].since or date.min):
        name = unicodedata.normalize("NFC", home.name).strip()
        if name in by_name and (homes[by_name[name]].until or date.max) >= (home.since or date.min):
            raise ValueError(f"homes[{i}].name repeats that of homes[{by_name[name]}]; each needs its own")
        by_name[name] = i
        if (first := by_key.setdefault(home.public[:TAG_BYTES], i)) != i:
            raise ValueError(f"homes[{i}].key repeats that of homes[{first}]; each needs its own")


def _digest(terms: object) -> bytes:
    return hashlib.blake2b(msgspec.json.encode(terms, order="sorted"), digest_size=16).digest()


@lru_cache(maxsize=256)
def _day_of(unix_s: int, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(unix_s, zone).date()
