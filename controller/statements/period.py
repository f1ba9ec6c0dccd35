"""The days that a statement covers, and amounts of money, as people type them."""

import calendar
import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from controller.documents.errors import InputError

_YEARS = range(2000, 2200)
_RUNS_NAMED = 5


class Period(NamedTuple):
    """Whole local days, both ends included."""

    first: date
    last: date

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"

    @property
    def days(self) -> list[date]:
        return [self.first + timedelta(n) for n in range((self.last - self.first).days + 1)]


def runs(days: Iterable[date]) -> str:
    found: list[Period] = []
    for day in sorted(set(days)):
        if found and day - found[-1].last == timedelta(1):
            found[-1] = Period(found[-1].first, day)
        else:
            found.append(Period(day, day))
    return ", ".join(map(str, found[:_RUNS_NAMED])) + (" and more" if len(found) > _RUNS_NAMED else "")


def month_of(day: date) -> Period:
    return Period(day.replace(day=1), day.replace(day=calendar.monthrange(day.year, day.month)[1]))


def parse_period(text: str) -> Period:
    """A day, a month or a year, or a range from one of those to another."""
    ends = re.split(r"\.\.+|\s+to\s+", text.strip(), maxsplit=1, flags=re.IGNORECASE)
    period = Period(_span(ends[0], text).first, _span(ends[-1], text).last)
    if period.last < period.first:
        raise InputError(f"--period is {text!r}, which ends before it begins; swap the two")
    return period


def _span(part: str, text: str) -> Period:
    found = re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?", part.strip(), re.ASCII)
    try:
        if found and int(found[1]) in _YEARS:
            first = date(*(int(number or 1) for number in found.groups()))
            if found[3]:
                return Period(first, first)
            return month_of(first) if found[2] else Period(first, first.replace(month=12, day=31))
    except ValueError:
        pass
    raise InputError(
        f"--period is {text[:60]!r}; give a day, a month or a range with the year first, "
        "like 2027-03-14, 2027-03 or 2027-03-01..2027-03-15"
    )


def parse_cents(text: str) -> int:
    found = re.fullmatch(r"([-+]?\d{1,12})(?:[.,](\d\d?))?", text.strip(), re.ASCII)
    if not found:
        raise InputError(
            f"--invoice is {text[:60]!r}; give the amount with at most two decimals and no currency or "
            "thousands separator, like 1234.50"
        )
    return int(found[1] + (found[2] or "").ljust(2, "0"))
