"""Splits text into rows of cells, and finds a table's separator and header."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile

from controller.datafiles.context import FileContext
from controller.datafiles.headings import TIME, plain, unit_named
from controller.datafiles.numbers import is_number
from controller.datafiles.stamps import parse_stamp

SEPARATORS = ";\t,|"
MAX_COLUMNS = 2000
_HEAD_ROWS = 100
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
    if any(
        is_number(cell) or parse_stamp(cell) or TIME.search(plain(cell).replace("utc", "")) for cell in cells
    ):
        return False
    return any(map(unit_named, cells))


def _best_header(rows: list[list[str]]) -> tuple[bool, int, int] | None:
    """The likeliest header: it names a time column, and has the most stamps below it."""
    dated = [{at for at, cell in enumerate(cells[:50]) if parse_stamp(cell)} for cells in rows]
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
        if named or not any(map(is_number, cells)):
            adjoins = not apart or _is_units(rows[index + 1])
            found.append((named, len(list(takewhile(bool, below))), width > 1, adjoins, -index))
    if not found:
        return None
    named, run, *_, negative_index = max(found)
    return named, run, -negative_index


def find_table(context: FileContext, head: str, lines: Iterable[str]) -> Table:
    """`head` is the start of the text that `lines` gives in full."""
    found = []
    for separator in SEPARATORS:
        rows = preview(head, separator)
        if best := _best_header(rows):
            found.append((best[:2], len(rows[best[2]]), separator, rows[best[2]], rows[: best[2]]))
    if not found:
        raise context.error(
            "no header with rows of dates below it was found; the file should be a meter export, a service's "
            "reply or a table like 'start,load_kw' with stamps like 2025-06-01T12:00+02:00"
        )
    _, _, separator, header, above = max(found)
    stamped = [cells for cells in above if any(map(parse_stamp, cells)) and len(cells) >= len(header)]
    if len(stamped) > 3 and any(is_number(cell) for cells in stamped[3:] for cell in cells):
        raise context.error("rows with stamps stand above the header; put a header on the first line")
    if above:
        context.note(f"lines above the header: {len(above)}")
    # Lines above the header are blanked unsplit: a title may hold any quotation mark.
    body = split(context, _blanked(lines, len(above) + 1), separator)
    second = list(islice(body, 1))
    if second and _is_units(second[0][1]):
        units = second.pop()[1]
        header = [
            name if unit_named(name) else " ".join([name, *units[at : at + 1]])
            for at, name in enumerate(header)
        ]
    return Table.of([name.strip(" \t\ufeff\xa0") for name in header], chain(second, body), separator, *above)


def _blanked(lines: Iterable[str], count: int) -> Iterator[str]:
    rest = iter(lines)
    for line in rest:
        yield ""
        count -= bool(_has_content(line))
        if not count:
            break
    yield from rest
