"""Spells out times of day that are written as bare numbers."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise

from controller.datafiles.headings import HOUR, TIME_WORD, plain
from controller.datafiles.rows import Row, Table

_MINUTE = re.compile(r"min(ute[ns]?|uto|uut|uta|ut+|uutti)?")
_HOURS = re.compile(r"(\d\d?) ?[-–] ?(\d\d?)")


def with_clock_times(table: Table) -> Table:
    """An hour beside a minute, `14-15` and `1430` become `14:30` and the like."""
    names = [plain(name) for name in table.header]
    minute = next((at for at, name in enumerate(names) if _MINUTE.fullmatch(name)), None)
    for at, name in enumerate(names):
        column = [row[at].strip() for row in table.sample if at < len(row) and re.search(r"\d", row[at])]
        cells, is_time = set(column), HOUR.fullmatch(name) or TIME_WORD.search(name)
        # `Min` may be a minimum, but minutes make an hour come again.
        is_hour = HOUR.fullmatch(name) and all(map(str.isdecimal, cells))
        if minute is not None and is_hour and ("min" not in names or 2 * _repeats(column) >= len(column) - 1):
            return _hour_and_minute(table, at, minute)
        if len(cells) < (3 if is_time else 20):
            continue
        ranges = [match for cell in cells if (match := _HOURS.fullmatch(cell))]
        if len(ranges) == len(cells) and all((int(m[2]) - int(m[1])) % 24 in (0, 1, 2) for m in ranges):
            table = _rewritten(table, at, lambda cell: _HOURS.sub(r"\1:00 - \2:00", cell))
        elif is_time and all(re.fullmatch(r"([01]\d|2[0-4])[0-5][05]", cell) for cell in cells):
            table = _rewritten(table, at, lambda cell: re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", cell.strip()))
    return table


def _repeats(cells: list[str]) -> int:
    return sum(earlier == later for earlier, later in pairwise(cells))


def _rewritten(table: Table, at: int, spell: Callable[[str], str]) -> Table:
    rows = ((line, [*row[:at], *map(spell, row[at : at + 1]), *row[at + 1 :]]) for line, row in table.rows)
    return Table.of(table.header, rows, table.separator, *table.above)


def _hour_and_minute(table: Table, hour: int, minute: int) -> Table:
    def rows() -> Iterator[Row]:
        for line, cells in table.rows:
            if max(hour, minute) < len(cells) and cells[hour].strip().isdecimal():
                cells[hour], cells[minute] = f"{cells[hour].strip()}:{cells[minute].strip():0>2}", ""
            yield line, cells

    header = ["" if at == minute else name for at, name in enumerate(table.header)]
    return Table.of(header, rows(), table.separator, *table.above)
