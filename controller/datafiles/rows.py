"""Splits text into rows of cells, and finds a table's separator and header."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile, zip_longest

from controller.datafiles.context import FileContext
from controller.datafiles.headings import TIME, plain, unit_named
from controller.datafiles.numbers import is_number
from controller.datafiles.stamps import parse_stamp
from controller.datafiles.titles import names_meters

SEPARATORS = ";\t,|"
MAX_COLUMNS = 2000
_HEAD_ROWS = 100
_DATE_PARTS = (
    re.compile(r"year|yr|yyyy|jahr|jaar|annee|ann?o|ar|vuosi|rok"),
    re.compile(r"month|mo|mm|monat|maand|mois|mese?|man[ae]d|kuukausi|miesiac|mesic"),
    re.compile(r"day( of month)?|dy|dd|tag|dag|jour|dia|giorno|paiva|dzien|den"),
)
# A line of separators or dashes alone is empty.
_has_content = re.compile(r"[^\W_]").search

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """`rows` are those below the header, with their line numbers. `sample` is the first few of them."""

    header: list[str]
    sample: list[list[str]]
    rows: Iterable[Row]
    separator: str
    above: list[list[str]]

    @classmethod
    def of(cls, header: list[str], rows: Iterator[Row], separator: str = ",", *above: list[str]) -> "Table":
        first = list(islice(rows, _HEAD_ROWS))
        return cls(header, [cells for _, cells in first], chain(first, rows), separator, list(above))


def split(context: FileContext, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(separator in cell.partition("\n")[2] for cell in cells):
                raise context.error(
                    "a quotation mark is not closed on this line; close or remove it", line + 1
                )
            line = reader.line_num
            if len(cells) > MAX_COLUMNS:
                raise context.too_large(f"{MAX_COLUMNS} columns")
            if any(map(_has_content, cells)):
                yield line, cells
    except csv.Error:
        raise context.error("a cell is too long; close or remove its quotation mark", line + 1) from None


def preview(head: str, separator: str) -> list[list[str]]:
    """The first rows, each line split on its own so that a stray quotation mark spoils only that."""
    lines = islice(filter(_has_content, head.split("\n")), _HEAD_ROWS)
    return [next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)) for line in lines]


def _is_units(cells: list[str]) -> bool:
    """Whether this is a second header line that gives the units."""
    if any(is_number(cell) or parse_stamp(cell) for cell in cells):
        return False
    names_time = any(TIME.search(plain(cell).replace("utc", "")) and not unit_named(cell) for cell in cells)
    return any(map(unit_named, cells)) and not names_time


def _continues(header: list[str], cells: list[str]) -> bool:
    """Whether this line names the columns within the header's groups, as in `Gas,,Power,`."""
    filled = [at for at, cell in enumerate(cells) if cell.strip()]
    if any(is_number(cell) or parse_stamp(cell) for cell in cells) or len(filled) < 2:
        return False
    return any(not "".join(header[at : at + 1]).strip() for at in filled)


def _best_header(rows: list[list[str]]) -> tuple[bool, int, int] | None:
    """The likeliest header: it names a time column, and has the most stamps below it."""
    dated = [
        {at for at, cell in enumerate(cells) if not 50 <= at < len(cells) - 4 and parse_stamp(cell)}
        for cells in rows
    ]
    found = []
    for index, cells in enumerate(rows[:-1]):
        # One line of units or remarks may stand between the header and the readings.
        apart = not dated[index + 1]
        below = dated[index + 1 + apart :]
        if dated[index] or len(cells) < 2 or not below or not below[0]:
            continue
        # Exports that were joined repeat their header.
        if any(rows[earlier] == cells and dated[earlier + 1] for earlier in range(index)):
            continue
        width = sum(bool(cell.strip()) for cell in cells)
        named = width > 1 and any(TIME.search(plain(cells[at])) for at in below[0] if at < len(cells))
        if named or not any(map(is_number, cells)) or sum(map(str.isdecimal, cells)) >= 23:
            adjoins = not apart or _is_units(rows[index + 1])
            found.append((named, len(list(takewhile(bool, below))), width > 1, adjoins, -index))
    if not found:
        return None
    named, run, *_, negative_index = max(found)
    return named, run, -negative_index


def _first_reading(rows: list[list[str]]) -> int | None:
    """The first row that has a stamp and a number, and is followed by another such."""
    stamped = [
        len(cells) > 1
        and {at for at, cell in enumerate(cells[:4]) if parse_stamp(cell)}
        and sum(is_number(cell) and not parse_stamp(cell) for cell in cells[:50])
        for cells in rows
    ]
    return next((index for index in range(len(rows) - 1) if stamped[index] and stamped[index + 1]), None)


def _described(rows: list[list[str]]) -> tuple[int, int] | None:
    """The header and the first reading, where each line above the readings says one thing of every column."""
    first = _first_reading(rows)
    if first is None or not any(map(names_meters, rows[:first])):
        return None
    worded = [index for index in range(first) if not any(map(is_number, rows[index]))]
    timed = [
        index
        for index in worded[-1:]
        if len({cell for cell in rows[index] if len(cell) > 2}) > 2
        and any(TIME.search(plain(cell)) for cell in rows[index])
    ]
    timed = [index for index in timed if not any(map(parse_stamp, rows[index]))]
    with_units = [
        index for index in worded if any(unit_named(cell) and " " in cell for cell in rows[index][1:])
    ]
    return ((timed or with_units)[-1], first) if with_units or timed else None


def _date_parts(rows: list[list[str]]) -> tuple[int, list[int]] | None:
    """The header and its columns of year, month and day, where the rows have no whole date."""
    for index, cells in enumerate(rows[:-1]):
        names = [plain(cell) for cell in cells[:20]]
        places = [at for part in _DATE_PARTS for at, name in enumerate(names) if part.fullmatch(name)]
        if len(places) == 3 and all(any(map(part.fullmatch, names)) for part in _DATE_PARTS):
            has_dates = any(parse_stamp(cell) and not is_number(cell) for cell in rows[index + 1])
            return None if has_dates else (index, places)
    return None


def _dated(cells: list[str], places: list[int], date: str) -> list[str]:
    return [date if at == min(places) else "" if at in places else cell for at, cell in enumerate(cells)]


def _with_dates(rows: Iterator[Row], places: list[int]) -> Iterator[Row]:
    for line, cells in rows:
        year, month, day = ("".join(cells[at : at + 1]).strip() for at in places)
        if year.isdecimal():
            date = f"{year:0>2}-{month}-{day}" if month.isdecimal() else f"{day} {month} {year}"
            cells = _dated(cells, places, f"20{date}" if len(year) < 3 and month.isdecimal() else date)
        yield line, cells


def find_table(context: FileContext, head: str, lines: Iterable[str]) -> Table:
    """`head` is the start of the text that `lines` gives in full."""
    previews = {separator: preview(head, separator) for separator in SEPARATORS}
    found = []
    for separator, rows in previews.items():
        if parts := _date_parts(rows):
            index, places = parts
            body = _with_dates(split(context, _blanked(lines, index + 1), separator), places)
            header = _dated(_trimmed(rows[index]), places, "date")
            return Table.of(header, body, separator, *rows[:index])
        if described := _described(rows):
            index, first = described
            body = split(context, _blanked(lines, first), separator)
            context.note(f"lines that describe the columns: {first}")
            return Table.of(_trimmed(rows[index]), body, separator, *rows[:index], *rows[index + 1 : first])
        if best := _best_header(rows):
            found.append((best[:2], len(rows[best[2]]), separator, rows[best[2]], rows[: best[2]]))
    if not found:
        return _without_header(context, previews, lines)
    _, _, separator, header, above = max(found)
    stamped = [cells for cells in above if any(map(parse_stamp, cells)) and len(cells) >= len(header)]
    if len(stamped) > 3 and any(is_number(cell) for cells in stamped[3:] for cell in cells):
        raise context.error("rows with stamps stand above the header; put a header on the first line")
    if above:
        context.note(f"lines above the header: {len(above)}")
    # Lines above the header are blanked unsplit: a title may hold any quotation mark.
    body = split(context, _blanked(lines, len(above) + 1), separator)
    second = list(islice(body, 1))
    if second and _continues(header, second[0][1]):
        above, lower = [*above, header], second.pop()[1]
        header = [own if own.strip() else upper for own, upper in zip_longest(lower, header, fillvalue="")]
    elif second and _is_units(second[0][1]):
        units = second.pop()[1]
        header = [
            name if unit_named(name) else " ".join([name, *units[at : at + 1]])
            for at, name in enumerate(header)
        ]
    return Table.of(_trimmed(header), chain(second, body), separator, *above)


def _trimmed(header: list[str]) -> list[str]:
    return [name.strip(" \t\ufeff\xa0") for name in header]


def _without_header(
    context: FileContext, previews: dict[str, list[list[str]]], lines: Iterable[str]
) -> Table:
    """A logger's file: stamps and numbers from the start, or after a title."""
    for separator, rows in previews.items():
        first = _first_reading(rows)
        # The first readings may be blank.
        while first and parse_stamp(rows[first - 1][0]):
            first -= 1
        if first is not None and not any(any(map(parse_stamp, cells)) for cells in rows[:first]):
            at = next(at for at, cell in enumerate(rows[first]) if parse_stamp(cell))
            header = [f"column {number + 1}" for number in range(max(map(len, rows[first:])))]
            header[at] = "time"
            context.note("there is no header, so the columns go by their numbers")
            body = split(context, _blanked(lines, first) if first else lines, separator)
            return Table.of(header, body, separator, *rows[:first])
    for rows in previews.values():
        last = rows[-1] if 0 < len(rows) < _HEAD_ROWS / 4 else []
        if len(last) > 1 and TIME.search(plain(" ".join(last))) and not any(map(is_number, last)):
            raise context.error("has a header but no rows of readings; export a period that has some")
    raise context.error(
        "no header with rows of dates below it was found; the file should be a meter export, a service's "
        "reply or a table like 'start,load_kw' with stamps like 2025-06-01T12:00+02:00"
    )


def _blanked(lines: Iterable[str], count: int) -> Iterator[str]:
    rest = iter(lines)
    for line in rest:
        yield ""
        count -= bool(_has_content(line))
        if not count:
            break
    yield from rest
