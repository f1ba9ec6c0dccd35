"""Time bands: the hours, weekdays and seasons in which a tariff's prices differ."""

import re
from collections.abc import Callable
from datetime import date, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
# Wide enough for currencies with thousands of units to the euro.
Price = Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)]
Charge = Annotated[float, msgspec.Meta(ge=0, le=1e6)]
_Ranges = Annotated[str, msgspec.Meta(max_length=400)]

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_LEAP_YEAR = 2000


class Window(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Applies while its clock shows all of `hours`, `days` and `season`: the street's, or `timezone`'s."""

    hours: _Ranges | None = None
    days: _Ranges | None = None
    season: _Ranges | None = None
    timezone: Annotated[str, msgspec.Meta(max_length=100)] | None = None

    def __post_init__(self) -> None:
        self.minutes_on(date(_LEAP_YEAR, 1, 1))
        _ = self.zone

    @property
    def zone(self) -> tzinfo | None:
        return None if self.timezone is None else _zone(self.timezone.strip())

    def minutes_on(self, day: date) -> Mask:
        """For each of the clock's 1,440 minutes, whether it applies on that day."""
        on_weekday = weekdays(self.days)[day.weekday()]
        in_season = _season(self.season)[_day_of_year(day.month, day.day)]
        minutes: Mask = _minutes(self.hours) & (on_weekday and in_season)
        return minutes


class Band(Window, frozen=True, kw_only=True):
    """Prices that replace the tariff's within a window."""

    buy: Price | None = None
    sell: Price | None = None
    buy_fee: Price | None = None
    sell_fee: Price | None = None
    sharing_fee: Charge | None = None

    def __post_init__(self) -> None:
        if (self.hours, self.days, self.season) == (None, None, None):
            raise ValueError('a band must say when it applies; add hours = "22:00-06:00", days or season')
        if {self.buy, self.sell, self.buy_fee, self.sell_fee, self.sharing_fee} == {None}:
            raise ValueError("a band must change a price; add buy, sell, buy_fee, sell_fee or sharing_fee")
        for side, price, fee in (("buy", self.buy, self.buy_fee), ("sell", self.sell, self.sell_fee)):
            if price is not None and fee is not None:
                raise ValueError(f"a band's {side} is the whole price; remove it or {side}_fee")
        super().__post_init__()


@lru_cache(maxsize=256)
def _zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT"):
        return timezone(timedelta())
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name.upper()):
        sign = -1 if offset[1] == "-" else 1
        return timezone(sign * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    # "CET" is meant as winter time, but the zone of that name has summer time; "Etc/GMT+1" is UTC-1.
    if "/" in name and not name.startswith("Etc/GMT"):
        try:
            return ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            pass
    raise ValueError(
        f'timezone is {name!r}; write "UTC" or "UTC+1" for a clock that ignores summer time, '
        'or a zone like "Europe/London"'
    )


def _cycle(text: str | None, size: int, span: Callable[[str, str], tuple[int, int]], complaint: str) -> Mask:
    """Marks ranges such as "a-b, c" on a cycle. `span` gives a range's first and last place."""
    if text is None:
        return np.ones(size, dtype=np.bool_)
    mask = np.zeros(size, dtype=np.bool_)
    for part in text.lower().split(","):
        ends = [end.strip() for end in re.split(r"[-–—]|\bto\b", part)]
        try:
            first, last = span(*ends) if len(ends) == 2 else span(part.strip(), part.strip())
        except ValueError:
            raise ValueError(complaint) from None
        mask[(first + np.arange((last - first) % size + 1)) % size] = True
    return mask


@lru_cache(maxsize=256)
def _minutes(text: str | None) -> Mask:
    def minute(clock: str) -> int:
        match = re.fullmatch(r"(\d{1,2})(?:[:.]([0-5]\d))?", clock)
        if match is None or (value := int(match[1]) * 60 + int(match[2] or 0)) > 1440:
            raise ValueError
        return value

    def span(start: str, end: str) -> tuple[int, int]:
        if minute(start) == minute(end):
            raise ValueError
        return minute(start), minute(end) - 1

    example = '"22:00-06:00" or "07:00-09:00, 17:00-20:00"'
    return _cycle(text, 1440, span, f"hours is {text!r}; write a start and a different end, like {example}")


@lru_cache(maxsize=256)
def weekdays(text: str | None) -> Mask:
    def span(first: str, last: str) -> tuple[int, int]:
        return _place(first, _DAYS), _place(last, _DAYS)

    return _cycle(text, 7, span, f'days is {text!r}; write it like "Mon-Fri" or "Sat, Sun"')


@lru_cache(maxsize=256)
def _season(text: str | None) -> Mask:
    def extent(words: str) -> tuple[int, int]:
        match = re.fullmatch(r"(\d{1,2})?\s*([a-z]+)\s*(\d{1,2})?", words)
        if match is None or (match[1] and match[3]):
            raise ValueError
        month = _place(match[2], _MONTHS) + 1
        if day := match[1] or match[3]:
            return _day_of_year(month, int(day)), _day_of_year(month, int(day))
        return _day_of_year(month, 1), _day_of_year(month % 12 + 1, 1) - 1

    def span(first: str, last: str) -> tuple[int, int]:
        return extent(first)[0], extent(last)[1]

    example = '"Nov-Mar", "15 Oct - 14 Apr" or "25 Dec, 1 Jan"'
    return _cycle(text, 366, span, f"season is {text!r}; name the months, like {example}")


def _place(word: str, names: tuple[str, ...]) -> int:
    return [len(word) >= 3 and name.startswith(word) for name in names].index(True)


def _day_of_year(month: int, day: int) -> int:
    return (date(_LEAP_YEAR, month, day) - date(_LEAP_YEAR, 1, 1)).days
