"""Brings tables of other shapes to one row for each interval."""

import re
from collections.abc import Iterator

from controller.datafiles.bare_times import with_clock_times
from controller.datafiles.context import FileContext, listed
from controller.datafiles.headings import KEYS, plain, unit_named
from controller.datafiles.numbers import is_number
from controller.datafiles.rows import Row, Table
from controller.datafiles.stamps import interval_number, is_range, parse_clock, parse_stamp, range_start

_TIGHT_RANGE = re.compile(r"(.*\d[ T])(\d\d?:\d\d[-–]\d\d?:\d\d)")
_LATEST_S = 25 * 3600
_UNIT = re.compile(r"[(\[]?\b[km]?wh?\b[)\]]?", re.IGNORECASE)


def regular(context: FileContext, table: Table) -> Table:
    return _with_spaced_ranges(_by_interval(context, with_clock_times(table)))


def _time_of_day(heading: str) -> str | None:
    """The time in a heading such as `00:15`, `00:00-00:15`, `0-1`, `KWH_0015` or `1:00 AM kWh`."""
    text = _UNIT.sub("", heading.replace("_", " ")).strip()
    text = re.sub(r"^(\d\d?) ?[-–] ?(\d\d?)$", r"\1:00-\2:00", text)
    text = re.sub(r"^([01]\d|2[0-4])(00|15|30|45)$", r"\1:\2", text)
    return (
        text
        if re.search(r"\d[:h]\d\d|\d ?[ap]m", text.lower()) and parse_clock(range_start(text), _LATEST_S)
        else None
    )


def _by_interval(context: FileContext, table: Table) -> Table:
    """A row per day, with a column for each time of day or numbered interval, becomes many rows."""
    times = {at: time for at, name in enumerate(table.header) if (time := _time_of_day(name))}
    heading = "time"
    middle = [parse_clock(range_start(time), _LATEST_S) or (0,) for time in list(times.values())[1:3]]
    if len(middle) == 2 and middle[0][0] > middle[1][0]:
        times = dict(reversed(times.items()))
    if len(times) < 4:
        numbers = {at: interval_number(_UNIT.sub("", name)) for at, name in enumerate(table.header)}
        times, heading = {at: str(number) for at, number in numbers.items() if number is not None}, "period"
        leads = [cell for row in table.sample for cell in row[: min(times, default=0)]]
        # A meter's number can pass for Unix time.
        stamps = [parse_stamp(cell) for cell in leads if len(cell) < 14 or not cell.isdecimal()]
        if len(times) not in (24, 25, 48, 50, 96, 100) or any(stamp and stamp.clock_s for stamp in stamps):
            return table
    elif not is_range(first := next(iter(times.values()))):
        heading = "end" if (parse_clock(first) or (0,))[0] else "start"
        if heading == "end" and not (parse_clock(times[[*times][-1]]) or (1,))[0]:
            times[[*times][-1]] = "24:00"
    # A figure beside the day's readings, such as their total, is no reading.
    kept = [
        at
        for at, name in enumerate(table.header)
        if at not in times
        and (
            KEYS["meter"].fullmatch(plain(name))
            or not any(
                is_number(cell) and not parse_stamp(cell) for row in table.sample for cell in row[at : at + 1]
            )
        )
    ]
    if left := [name for at, name in enumerate(table.header) if name and at not in times and at not in kept]:
        context.note(f"not used: {listed(left)}")
    context.note("each row is a day, with a column for each interval")
    unit = unit_named(table.header[min(times)]) or unit_named(" ".join(left))
    header = [*(table.header[at] for at in kept), heading, f"value {unit.name if unit else ''}".strip()]
    width = len(table.header)

    def rows() -> Iterator[Row]:
        for line, cells in table.rows:
            if "".join(cells[width:]).strip():
                raise context.error("has more cells than the header has times of day; correct it", line)
            cells += [""] * (width - len(cells))
            lead = [cells[at] for at in kept]
            if not any(map(parse_stamp, lead)):
                yield line, [*lead, "", next(filter(str.strip, (cells[at] for at in times)), "")]
                continue
            yield from ((line, [*lead, time, cells[at]]) for at, time in times.items() if cells[at].strip())

    return Table.of(header, rows(), table.separator, *table.above)


def _with_spaced_ranges(table: Table) -> Table:
    """In `2025-06-14 00:00-00:15` the second time could be an offset, but an offset would not change by row."""
    for at in range(len(table.header)):
        found = [_TIGHT_RANGE.fullmatch("".join(row[at : at + 1]).strip()) for row in table.sample[:8]]
        ranges = [match[2] for match in found if match and is_range(match[2])]
        if 2 * len(ranges) > len(found) and len({text[-5:] for text in ranges}) > 1:
            return Table.of(table.header, _spaced(table, at), table.separator, *table.above)
    return table


def _spaced(table: Table, at: int) -> Iterator[Row]:
    for line, cells in table.rows:
        cells[at : at + 1] = [re.sub(r"(?<=:\d\d)[-–]", " - ", cell) for cell in cells[at : at + 1]]
        yield line, cells
