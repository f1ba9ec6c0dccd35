"""A column of time stamps in any spelling. Day or month first is decided once all are seen."""

import math
import re
from array import array
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext
from controller.datafiles.headings import plain
from controller.datafiles.numbers import Index, number_in

DAY_S = 86400
_EPOCH = date(1970, 1, 1)
_YEARS = range(1971, 2100)
_REMEMBERED = 20_000
_MONTHS = (
    "jan|ene|gen|tammi|sty", "fe[bv]|helmi|lut", "mar(?!ras)|maa|mrt|mrz|maer", "a[pvb]r|huhti|kwi",
    "ma[yijg]|mei|touko", "jun|juin|giu|kesa|cze", "jul|juil|lug|heina|lip(?!n|anj)", "aug|aou|ago|elo|sie",
    "se[pt]|syys|wrz", "o[cktu]t|loka|paz", "nov|marras|lis", "de[czs]|dic|joulu|gru",
)  # fmt: skip
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "pst": -8, "pdt": -7,
}  # fmt: skip
_DATE = re.compile(
    r"(?:[^\W\d]{1,15}(?:-feira)?\.?,? +){0,2}?(?:"
    r"(?P<y1>\d{4})[-/.年] ?(?P<m1>\d\d?)[-/.月] ?(?P<d1>\d\d?)日?"
    r"|(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y2>\d{4}|\d\d)"
    r"|(?P<d3>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?:de )?(?P<m3>[^\W\d]{3,12})[-/., ]*(?:de )?(?P<y3>\d{4}|\d\d)"
    r"|(?P<m4>[^\W\d]{3,10})[-. ]+(?P<d4>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y4>\d{4})"
    r")(?!\d)|(?P<y5>(?:19|20)\d\d)(?P<m5>[01]\d)(?P<d5>[0-3]\d)(?=$|\D|\d{4}(?:\d\d)?(?!\d))",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:\.(?=\s|$))?(?:[\s,t_]|at|um|- )*(?:(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)?)?"
    r"\s*(?:([ap])\.? ?m\.?|uhr|uur|h)?"
    r"\s*\(?([a-z]{1,4})?\s*(?:([+-])(\d\d?):?(\d\d)?)?\)?(?:\[[\w/+-]+\])?"
)
# Words before a time of day, such as "kl." or a weekday; and all from the word or dash that joins a range.
_WORDS = re.compile(r"^[\s,]*(?:\(?(?![ap]\.?m)[a-zà-ž]{1,15}[.),]*\s+){1,3}(?=\d\d?[:.h]\d\d)")
_REST_OF_RANGE = re.compile(
    rf"(?<=[:.h]\d\d)(.{{0,12}}?)\s+(?:[-–—~]\s.*|(?!(?:[ap]m|uhr|{'|'.join(_ZONE_HOURS)})\s)"
    r"(?:[^\W\d]{1,6}|t/m)\s.*\d[:.h]\d\d.*)"
)
_CLOCK_FIRST = re.compile(r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? +(.{8,})", re.IGNORECASE)
_RANGE = re.compile(r"((\d\d?):(\d\d))[-–](\d\d?):(\d\d)")
_SERIAL = re.compile(r"\d+(?:[.,]\d+)?")


class Stamp(NamedTuple):
    """`day` is yyyymmdd; negative, it is the year and two numbers whose order is open."""

    day: int
    clock_s: float
    offset_s: float


def is_range(cell: str) -> bool:
    return bool(_REST_OF_RANGE.search(cell[:100].lower())) or range_start(cell) != cell


def parse_clock(text: str, latest_s: int = DAY_S) -> tuple[float, float] | None:
    """Seconds after midnight, and the offset from UTC or NaN. Of a range, its start."""
    # The repeated hour may be called 2A and 2B. The order of the rows says the same.
    text = re.sub(r"(?<=[23])[ab](?=:\d\d)", "", text[:100].strip().lower())
    match = _CLOCK.fullmatch(_REST_OF_RANGE.sub(r"\1", _WORDS.sub("", text), 1))
    if not match:
        return None
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = match.groups("")
    hour, minute, second = int(hours or 0), int(minutes or 0), float(seconds.replace(",", ".") or 0)
    if (half and hour > 12) or (zone and zone not in _ZONE_HOURS) or minute > 59 or second >= 60:
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    clock_s = hour * 3600 + minute * 60 + second
    offset_s = _ZONE_HOURS[zone] * 3600 if zone else math.nan
    if sign:
        offset_s = int(sign + "1") * (int(offset_hours) * 3600 + int(offset_minutes or 0) * 60)
    return None if clock_s > latest_s or abs(offset_s) > 14 * 3600 else (clock_s, offset_s)


def range_start(cell: str) -> str:
    """Of `14:00-15:00` in a column of clock times, the start: there it is a range, and no offset from UTC."""
    if match := _RANGE.fullmatch(cell.strip()):
        start_min, end_min = (60 * int(match[at]) + int(match[at + 1]) for at in (2, 4))
        if 0 < (end_min - start_min) % 1440 <= 60:
            return match[1]
    return cell


def interval_number(cell: str) -> int | None:
    """The number in `7`, `07`, `H7`, `7h` or `Hour 7`."""
    cell = cell.strip().removesuffix("h")
    number = number_in(re.sub(r"^[^\W\d]{1,9}[ _]?(?=\d)", "", cell.strip()))
    return int(number) if 0 <= number <= 300 and number % 1 == 0 else None


def _day(match: re.Match[str]) -> int | None:
    parts = {name[0]: text for name, text in match.groupdict().items() if text and name != "mark"}
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 71 else 1900
    if "a" in parts:
        return -(year * 10000 + int(parts["a"]) * 100 + int(parts["b"]))
    name = plain(parts["m"])
    named = (number for number, pattern in enumerate(_MONTHS, 1) if re.match(pattern, name))
    month = int(name) if name.isdecimal() else next(named, None)
    return None if month is None else year * 10000 + month * 100 + int(parts["d"])


def _counted(text: str) -> Stamp | None:
    """Unix time in seconds or finer, or a spreadsheet's count of days."""
    if not _SERIAL.fullmatch(text):
        return None
    number, offset_s = float(text.replace(",", ".")), 0.0
    if 30_000 < number < 70_000:
        # Spreadsheets print few decimals: five are good to a second, so take the minute that is that near.
        number, offset_s = (number - 25569) * DAY_S, math.nan
        number = round(number / 60) * 60 if abs(math.remainder(number, 60)) < 5 else round(number)
    for scale in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / scale < 4e9:
            days, clock_s = divmod(number / scale, DAY_S)
            day = _EPOCH + timedelta(days)
            return Stamp(day.year * 10000 + day.month * 100 + day.day, clock_s, offset_s)
    return None


def parse_stamp(cell: str) -> Stamp | None:
    text = _CLOCK_FIRST.sub(r"\2 \1", cell[:100].strip().strip("=\"'"))
    match = _DATE.match(text)
    if not match:
        return _counted(text)
    day, clock = _day(match), parse_clock(text[match.end() :])
    return None if day is None or clock is None else Stamp(day, *clock)


class Stamps:
    """Dates and clock times recur, so each spelling is parsed once."""

    def __init__(self, numbered: bool = False) -> None:
        """If `numbered`, the time of day is an interval's number, and is kept in place of the seconds."""
        self._numbered = numbered
        self._days = array("i")
        self._clock_s = array("d")
        self._offset_s = array("f")
        self._dotted = False
        self._date_length = 0
        self._known_days: dict[str, int] = {}
        self._known_clocks: dict[str, tuple[float, float] | None] = {}
        self._known_cells: dict[str, tuple[float, float] | None] = {}

    def _clock(self, text: str) -> tuple[float, float] | None:
        clock = self._known_clocks.get(text)
        if clock is None:
            if len(self._known_clocks) > _REMEMBERED:
                self._known_clocks.clear()
            clock = self._known_clocks[text] = parse_clock(text)
        return clock

    def _clock_cell(self, cell: str) -> tuple[float, float] | None:
        if len(self._known_cells) > _REMEMBERED:
            self._known_cells.clear()
        clock: tuple[float, float] | None
        if self._numbered:
            number = interval_number(cell)
            clock = None if number is None else (number, math.nan)
        else:
            # The day on which the clocks go back may be counted through to 25:00.
            clock = parse_clock(range_start(cell), DAY_S + 3600) if cell.strip() else None
        self._known_cells[cell] = clock
        return clock

    def add(self, cell: str, clock_cell: str | None = None) -> bool:
        """Take a stamp, or a date and a time of day. False if they are none."""
        cell = cell.strip()
        day, rest = self._known_days.get(cell[: self._date_length]), cell[self._date_length :]
        clock = self._clock(rest) if day and not rest[:1].isdigit() else None
        if day is None or clock is None:
            stamp = parse_stamp(cell)
            if stamp is None:
                return False
            day, clock = stamp.day, (stamp.clock_s, stamp.offset_s)
            if match := _DATE.match(cell):
                if len(self._known_days) > _REMEMBERED:
                    self._known_days.clear()
                self._known_days[match[0]], self._date_length = day, match.end()
                self._dotted = match["mark"] == "."
        if clock_cell is not None:
            clock = self._known_cells.get(clock_cell) or self._clock_cell(clock_cell)
            if clock is None:
                return False
        self._days.append(day)
        self._clock_s.append(clock[0])
        self._offset_s.append(clock[1])
        return True

    def order(self, context: FileContext, usual: str | None, lines: Index) -> str:
        """Day or month first: by the hint, by which is a calendar, by unbroken days, then by custom."""
        codes, first = np.unique(np.frombuffer(self._days, np.int32), return_index=True)
        by_day, by_month = _calendar(codes.tolist(), "day-first"), _calendar(codes.tolist(), "month-first")
        if context.hints.dates or np.array_equal(by_day, by_month, equal_nan=True):
            return context.hints.dates or usual or "day-first"
        day_faults, month_faults = np.isnan(by_day).sum(), np.isnan(by_month).sum()
        if day_faults or month_faults:
            return "day-first" if day_faults <= month_faults else "month-first"
        unbroken = [
            order
            for order, days in (("day-first", by_day), ("month-first", by_month))
            if len(days) > 1 and np.diff(np.sort(days)).max() <= 1 and any(self._clock_s)
        ]
        if len(unbroken) == 1:
            context.note(f"dates are {unbroken[0]}: only then do the days follow one another")
            return unbroken[0]
        if usual := usual or ("day-first" if self._dotted else None):
            context.note(f"dates are taken as {usual}, as is usual in such files")
            return usual
        line = int(lines[first[by_day != by_month].min()])
        reason = "the dates can be read day first or month first"
        context.ask("dates", reason, "day-first", "month-first", line=line)
        return "day-first"

    def clock_s(self) -> Vector:
        return np.frombuffer(self._clock_s)

    def times(self, context: FileContext, order: str, lines: Index) -> tuple[Vector, Vector]:
        """Seconds since 1970 on the wall clock, and offsets from UTC (NaN where the stamp has none)."""
        codes, which = np.unique(np.frombuffer(self._days, np.int32), return_inverse=True)
        days = _calendar(codes.tolist(), order)[which]
        if np.isnan(days).any():
            how = f", read {order}" if codes[0] < 0 else ""
            raise context.error(
                f"the date is no day of the years {_YEARS[0]} to {_YEARS[-1]}{how}; correct it",
                int(lines[np.argmax(np.isnan(days))]),
            )
        offset_s = np.frombuffer(self._offset_s, np.float32).astype(np.float64)
        return days * DAY_S + np.frombuffer(self._clock_s), offset_s


def _calendar(codes: list[int], order: str) -> Vector:
    """Days since 1970, NaN for a date that does not exist."""
    days = np.full(len(codes), np.nan)
    for index, code in enumerate(codes):
        year, month, day = abs(code) // 10000, abs(code) // 100 % 100, abs(code) % 100
        if code < 0 and order == "day-first":
            month, day = day, month
        try:
            days[index] = (date(year, month, day) - _EPOCH).days if year in _YEARS else np.nan
        except ValueError:
            continue
    return days
