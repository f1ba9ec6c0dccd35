"""What a change of terms would change, in words. Keys are found by comparing, so none can go unmentioned."""

import json
from collections.abc import Iterator
from datetime import date
from itertools import zip_longest

import msgspec

from controller.config.in_words import tariff_lines
from controller.core.home.street import Member, Street
from controller.core.joining.amending import DAY, changed_keys
from controller.core.joining.papers import fingerprint

_LABELS = {
    "buy": "buy price",
    "sell": "sell price",
    "bands": "band",
    "wear_per_kwh": "battery wear per kWh",
    "until": "last day",
    "since": "first day",
    "import_limit_kw": "import limit in kW",
    "export_limit_kw": "export limit in kW",
}


def differences(old: Street, new: Street, start: date) -> list[str]:
    """`new` is the whole street as it would be, with the change from `start` on."""
    lines = list(_members(old, new))
    days = sorted({start, *(t.since for t in (*old.tariffs, *new.tariffs) if t.since and t.since > start)})
    for day in days:
        was, then = (
            t and msgspec.structs.replace(t, since=None) for t in (old.tariff_on(day), new.tariff_on(day))
        )
        when = "Tariff" if day == start else f"Tariff from {day}"
        if then and not was:
            lines += [f"{when}: {line}" for line in tariff_lines(then, new.currency)]
        elif was != then:
            lines += [f"{when}: {line}." for line in _compared("", was, then)]
    for key in changed_keys(old, new):
        if key not in ("homes", "tariffs"):
            lines += [
                f"Street: {line}." for line in _compared(_label(key), getattr(old, key), getattr(new, key))
            ]
    return lines


def _members(old: Street, new: Street) -> Iterator[str]:
    replaced = set()
    for key, home in new.members.items():
        if key in old.members:
            continue
        assert home.since
        lost = [
            h
            for h in new.homes
            if (h.name, h.until) == (home.name, home.since - DAY) and h.public in old.members
        ]
        if lost and old.members[lost[0].public].until != lost[0].until:
            replaced.add(lost[0].public)
            yield f"{home.name} gets a new key from {home.since}, with the fingerprint {fingerprint(key)}."
        else:
            yield f"{home.name} joins from {home.since}, with the fingerprint {fingerprint(key)}."
        yield from _line(Member(home.name, home.key, since=home.since), home)
    for key, was in old.members.items():
        if (home_then := new.members.get(key)) is None:
            yield f"{was.name} does not join after all."
        elif key not in replaced:
            if home_then.until and home_then.until < (was.until or date.max):
                yield f"{was.name} is no longer a member after {home_then.until}."
                was = msgspec.structs.replace(was, until=home_then.until)
            yield from _line(was, home_then)


def _line(was: Member, then: Member) -> Iterator[str]:
    return (f"{was.name}: {line}." for line in _compared("", was, then))


def _compared(label: str, was: object, then: object) -> Iterator[str]:
    if was == then:
        return
    if isinstance(was, msgspec.Struct) and isinstance(then, type(was)):
        for key in changed_keys(was, then):
            inner = f"{label}, {_label(key)}" if label else _label(key)
            yield from _compared(inner, getattr(was, key), getattr(then, key))
    elif isinstance(was, tuple) and isinstance(then, tuple) and isinstance((was + then)[0], msgspec.Struct):
        for number, (one, other) in enumerate(zip_longest(was, then), 1):
            hours = getattr(one or other, "hours", None)
            yield from _compared(f"{label} {number}" + (f" ({hours})" if hours else ""), one, other)
    else:
        yield f"{label or 'it'} goes from {_shown(was)} to {_shown(then)}"


def _label(key: str) -> str:
    return _LABELS.get(key) or key.replace("_", " ").replace("kwh", "kWh").replace("kw", "kW")


def _shown(value: object) -> str:
    if isinstance(value, msgspec.Struct):
        given = [f.name for f in msgspec.structs.fields(value) if getattr(value, f.name) != f.default]
        return ", ".join(f"{_label(key)} {_shown(getattr(value, key))}" for key in given)
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})" if value else "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return "none" if value is None else str(value).removesuffix(".0")
