"""Decides which columns of a table hold the time, which name a row's series, and which hold values."""

import re
from dataclasses import dataclass

from controller.datafiles.context import MAX_SERIES, FileContext, listed
from controller.datafiles.headings import (
    END,
    HOUR,
    KEYS,
    PRICE,
    START,
    TIME,
    channel_named,
    plain,
    unit_named,
)
from controller.datafiles.numbers import is_number
from controller.datafiles.rows import Table
from controller.datafiles.stamps import parse_clock, parse_stamp, range_start


@dataclass(frozen=True)
class When:
    """The column of a stamp, or those of a date and a time of day."""

    date: int
    clock: int | None = None


@dataclass(frozen=True)
class Columns:
    """`side` is what the heading says that `when` marks. With an `end`, `when` is the start."""

    when: When
    end: When | None
    side: str | None
    keys: dict[int, str]
    values: list[int]


def _hours(cells: list[str]) -> set[int]:
    """The numbers in a column that counts the hours of the day; none for any other column."""
    return set(map(int, cells)) if all(re.fullmatch("[01]?[0-9]|2[0-5]", cell) for cell in cells) else set()


def _time_kind(name: str, cells: list[str], named: bool) -> str | None:
    """Whether most cells are a "stamp", a "date" alone, a "clock" time or the number of an "hour"."""
    # A counter or a connection's number can pass for Unix time, so numbers need a heading that says time.
    if not named and any(is_number(cell) or cell.strip("=\"'").isdecimal() for cell in cells):
        return None
    stamps = [stamp for stamp in map(parse_stamp, cells) if stamp]
    if 2 * len(stamps) >= len(cells):
        return "stamp" if any(stamp.clock_s for stamp in stamps) else "date"
    if HOUR.fullmatch(name) and _hours(cells):
        return "hour"
    clocks = [cell for cell in cells if (not is_number(cell) or named) and parse_clock(range_start(cell))]
    clocks = [cell for cell in clocks if re.search(r"\d[:.h]\d\d|\d\s*[ap]\.?m", cell.lower())]
    return "clock" if 2 * len(clocks) > len(cells) else None


def _when(kinds: dict[int, str], among: list[int], dates: list[int]) -> When | None:
    """The first stamp among these columns. A time of day with no date of its own takes one of `dates`."""
    stamp, date, clock = (
        next((at for at in among if kinds[at] == kind), None) for kind in ("stamp", "date", "clock")
    )
    if stamp is not None:
        return When(stamp)
    if date is not None:
        return When(date, clock)
    return When(dates[0], clock) if clock is not None and dates else None


def find_columns(context: FileContext, table: Table) -> Columns:
    """Sorts the columns by their headings and a sample of their cells, and then picks the time among them."""
    told = {plain(name): role for name, role in context.hints.columns.items()}
    kinds: dict[int, str] = {}
    sides: dict[int, str | None] = {}
    keys: dict[int, str] = {}
    values = []
    for at, heading in enumerate(table.header):
        name, role = plain(heading), told.get(plain(heading))
        cells = [row[at].strip() for row in table.sample if at < len(row) and row[at].strip()]
        key = next((key for key, pattern in KEYS.items() if pattern.fullmatch(name)), None)
        numeric = any(map(is_number, cells))
        named = role in ("start", "end") or bool(
            (TIME.search(name) or HOUR.fullmatch(name)) and not (unit_named(name) or channel_named(name))
        )
        if role == "ignore":
            context.note(f"not used, as asked: {listed([heading])}")
        elif cells and role in (None, "start", "end") and (kind := _time_kind(name, cells, named)):
            kinds[at] = kind
            sides[at] = role or ("start" if START.search(name) else "end" if END.search(name) else None)
            if not sides[at] and _hours(cells) & {0, 24} == {24}:
                sides[at] = "end"
        elif key and not role and not (numeric and any(re.fullmatch(r"\d+[.,]\d+", cell) for cell in cells)):
            # Of a connection's number and its meter's, the first: meters get replaced.
            if key == "label" or key not in keys.values():
                keys[at] = key
        elif (
            role
            or numeric
            or unit_named(name)
            or name in ("state", "volume", "value")
            or (not cells and (channel_named(name) or PRICE.search(name)))
        ):
            values.append(at)
    start, end = _start_and_end(table, kinds, sides, set(told))
    when = start or end
    if when is None:
        raise context.error(
            f"no column holds dates throughout; point it out with {context.column_hint('NAME', 'start')}"
        )
    if not values:
        raise context.error(f"none of the columns {listed(table.header)} holds numbers; check the separator")
    if len(values) > MAX_SERIES:
        raise context.too_large(f"{MAX_SERIES} series")
    if sum(bool(re.fullmatch(r"\d\d?:\d\d.*", table.header[at])) for at in values) > 3:
        raise context.error("has a column for each time of day; save it with one row for each interval")
    side = sides[when.date if when.clock is None else when.clock]
    return Columns(when, end if start else None, side, keys, values)


def _start_and_end(
    table: Table, kinds: dict[int, str], sides: dict[int, str | None], hinted: set[str]
) -> tuple[When | None, When | None]:
    """`kinds` and `sides` say of each time column what it holds, and which end of an interval."""
    # Numbered hours give the time of day only where nothing else does.
    timed = {"stamp", "clock"} & {*kinds.values()}
    kinds = {at: kind.replace("hour", "clock") for at, kind in kinds.items() if kind != "hour" or not timed}
    # Columns that were pointed out come first, then those whose stamps carry an offset.
    order = sorted(
        kinds, key=lambda at: (plain(table.header[at]) not in hinted, _lacks_zone(table, at), not sides[at])
    )
    dates = [at for at in order if kinds[at] != "clock"]
    start = _when(kinds, [at for at in order if sides[at] != "end"], dates)
    end = _when(kinds, [at for at in order if sides[at] == "end"], [start.date] if start else dates)
    if start and end and kinds[start.date] == "date" and start.clock is None and not sides[start.date]:
        start = None
    return start, end


def _lacks_zone(table: Table, at: int) -> bool:
    stamp = parse_stamp("".join(table.sample[0][at : at + 1]))
    return not (stamp and abs(stamp.offset_s) >= 0) and "utc" not in plain(table.header[at])
