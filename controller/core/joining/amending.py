"""Puts new terms into a street from a given day, and leaves every earlier day as it was.

Tariffs and members have dates, so they enter the street file as soon as they are agreed. The other keys have
none, and wait beside the file until their day.
"""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import msgspec
from msgspec.structs import replace

from controller.core.forecast.tariff import Tariff, in_order
from controller.core.home.street import Member, Street

DAY = timedelta(1)
_WRITTEN_AT_ONCE = ("homes", "tariffs", "links")
_NEVER_PROPOSED = ("timezone", "slot_minutes")
_FIXED_AFTER_THE_FIRST_DAY = ("split", "currency")


class Step(msgspec.Struct, frozen=True):
    """An agreed value of a key that has no date in the street file. None is its default."""

    start: date
    key: str
    value: Any

    def __post_init__(self) -> None:
        if self.key in _WRITTEN_AT_ONCE:
            raise ValueError(f"{self.key} never waits")


class Agreed(msgspec.Struct, frozen=True, dict=True):
    """The street file, and what is agreed but not yet in it."""

    street: Street
    waiting: tuple[Step, ...] = ()

    @cached_property
    def latest(self) -> Street:
        return self.on(date.max).street

    def on(self, day: date) -> "Agreed":
        due = {step.key: step.value for step in self.waiting if step.start <= day}
        if not due:
            return self
        keys = {k: v for k, v in (msgspec.to_builtins(self.street) | due).items() if v is not None}
        return Agreed(msgspec.convert(keys, Street), tuple(step for step in self.waiting if step.start > day))

    def amended(self, new: Street, start: date) -> "Agreed":
        """Raises ValueError where that cannot be done without changing the past."""
        old = self.latest
        changed = changed_keys(old, new)
        for key in changed:
            if key in _NEVER_PROPOSED or (key in _FIXED_AFTER_THE_FIRST_DAY and start > first_day(old)):
                raise ValueError(
                    f"{key} also bears on past days, so it can only be changed by hand, in every home"
                )
        street = replace(
            self.street, homes=_homes(old, new, start), tariffs=_tariffs(old, new, start), links=new.links
        )
        kept = (step for step in self.waiting if step.key not in changed or step.start < start)
        values = msgspec.to_builtins(new)
        steps = (Step(start, key, values.get(key)) for key in changed if key not in _WRITTEN_AT_ONCE)
        amended = Agreed(street, (*kept, *steps))
        for step in amended.waiting:
            amended.on(step.start)  # Each stage must be a valid street.
        return amended

    def after_leaving(self, last_days: Mapping[bytes, date]) -> "Agreed":
        def ended(home: Member) -> Member:
            last_day = max(last_days.get(home.public, date.max), home.since or date.min)
            return replace(home, until=last_day) if last_day < (home.until or date.max) else home

        homes = tuple(map(ended, self.street.homes))
        return self if homes == self.street.homes else Agreed(replace(self.street, homes=homes), self.waiting)


def changed_keys(old: msgspec.Struct, new: msgspec.Struct) -> list[str]:
    return [key for key in old.__struct_fields__ if getattr(old, key) != getattr(new, key)]


def first_day(street: Street) -> date:
    return min(home.since or date.min for home in street.homes)


def staying(street: Street, day: date) -> set[bytes]:
    """Those who are members on that day or will be later."""
    return {home.public for home in street.homes if (home.until or date.max) >= day}


def with_member(street: Street, member: Member, in_place_of: bytes | None = None) -> Street:
    """What to propose for a new home, or for a home's new key, which takes over the rest of its line."""
    if in_place_of is None:
        return replace(street, homes=(*street.homes, member))
    old = street.members[in_place_of]
    new = replace(old, key=member.key, addresses=member.addresses or old.addresses)
    return replace(street, homes=tuple(new if home is old else home for home in street.homes))


def without_member(street: Street, key: bytes) -> Street:
    name = street.members[key].name
    return replace(
        street,
        homes=tuple(home for home in street.homes if home.public != key),
        links=tuple(link for link in street.links if name not in link),
    )


def with_tariff(street: Street, tariff: Tariff, start: date) -> Street:
    others: Iterable[Tariff] = (other for other in street.tariffs if other.since != start)
    return replace(street, tariffs=(*others, replace(tariff, since=start)))


def _tariffs(old: Street, new: Street, start: date) -> tuple[Tariff, ...]:
    first = new.tariff_on(start)
    if first is None:
        if old.tariff_on(start) is not None:
            raise ValueError(f"no tariff would apply on {start}; give one that begins by then")
        tariffs = []
    else:
        has_past = start > first_day(old)
        tariffs = [
            tariff for tariff in in_order(old.tariffs) if has_past and (tariff.since or date.min) < start
        ]
        if not tariffs or replace(tariffs[-1], since=None) != replace(first, since=None):
            tariffs.append(replace(first, since=start if has_past else None))
    tariffs += [tariff for tariff in in_order(new.tariffs) if tariff.since and tariff.since > start]
    return old.tariffs if tariffs == in_order(old.tariffs) else tuple(tariffs)


def _homes(old: Street, new: Street, start: date) -> tuple[Member, ...]:
    homes, future = [], staying(new, start)
    for key in dict.fromkeys(home.public for home in (*old.homes, *new.homes)):
        was, then = old.members.get(key), new.members.get(key)
        if was is None or (was.since or date.min) >= start:
            if then and key in future:
                homes.append(replace(then, since=max(then.since or start, start)))
        elif then and key in future:
            if not (was.belongs(start - DAY) and then.belongs(start)):
                raise ValueError(f"{then.name} would leave and come back, for which it needs a new key")
            homes.append(replace(then, since=was.since))
        else:
            until = min(was.until or date.max, start - DAY)
            homes.append(replace(was, until=until, treasurer=bool(was.treasurer and then and then.treasurer)))
    return tuple(homes)
