"""Turns the sheet of an .xlsx workbook into the text of a table, within limits that are checked first."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import TYPE_CHECKING

from controller.datafiles.context import MAX_BYTES, FileContext, listed, quoted
from controller.datafiles.headings import plain
from controller.datafiles.numbers import is_number
from controller.datafiles.rows import MAX_COLUMNS
from controller.datafiles.stamps import parse_clock, parse_stamp
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from openpyxl import Workbook

MAX_CELLS = 1_000_000
_MAX_ROWS = 1_048_576  # of a sheet, in the format itself
_MAX_SHEETS = 50
# Styles and the like are parsed whole. Sheets and their texts are streamed, but row by row.
_MAX_WHOLE_TAGS = 200_000
_PIECE_BYTES = 2**20
_STREAMED = re.compile(r"xl/(worksheets/[^/]+|sharedStrings\.xml)", re.IGNORECASE)
_NOT_READ = re.compile(r"xl/(media/|drawings/|printerSettings/|pivotCache/|calcChain)")
_ITEM_END = re.compile(rb"</(?:\w+:)?(?:row|si)>")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


def is_workbook(data: bytes) -> bool:
    is_zip = data.startswith(b"PK\x03\x04")
    return data.startswith(_OLD_WORKBOOK) or (
        is_zip
        and (
            (b"xl/workbook." in data[-(2**18) :] and _has_several_members(data))
            or b"opendocument.spreadsheet" in data[:200]
        )
    )


def _has_several_members(data: bytes) -> bool:
    """An archive that stores one workbook unpacked shows that workbook's names too."""
    end = data.rfind(b"PK\x05\x06")
    return int.from_bytes(data[end + 10 : end + 12], "little") > 1


def sheet_as_text(context: FileContext, data: bytes) -> bytes:
    if not data.startswith(b"PK") or b"xl/workbook.xml" not in data[-(2**18) :]:
        raise context.error(
            "is a workbook of a kind that is not read (.xls, .xlsb, .ods, or one with a password); "
            "save the sheet as CSV or .xlsx"
        )
    import openpyxl

    context.place = "row"
    try:
        _check_size(context, data)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _text(context, _rows(context, book, _choose_sheet(context, book)))
    except InputError:
        raise
    except Exception:  # The library lets through whatever a damaged part happens to raise.
        raise context.error("the workbook is damaged; download it again, or save the sheet as CSV") from None


def _check_size(context: FileContext, data: bytes) -> None:
    """Counts tags without parsing them, which is a hundred times quicker."""
    if data.count(b"PK\x01\x02") > 1000:
        raise context.too_large("1,000 parts in a workbook")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise context.too_large(f"{MAX_BYTES // 2**20} MiB once unpacked")
    tags = whole_tags = 0
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile
        with archive.open(member) as file:
            while not _NOT_READ.match(member.filename) and (piece := file.read(_PIECE_BYTES)):
                count = piece.count(b"<")
                tags += count
                if not (_STREAMED.fullmatch(member.filename) and _ITEM_END.search(piece)):
                    whole_tags += count
                if tags > 5 * MAX_CELLS or whole_tags > _MAX_WHOLE_TAGS:
                    raise context.error(
                        f"is a workbook past the limit of about {MAX_CELLS:,} cells, or of its formats; "
                        "save the sheet as CSV"
                    )


def _choose_sheet(context: FileContext, book: "Workbook") -> str:
    """The one named, else the only one with readings. Sheets of daily figures give way to finer ones."""
    names = [sheet.title for sheet in book.worksheets]
    if len(names) > _MAX_SHEETS:
        raise context.too_large(f"{_MAX_SHEETS} sheets")
    if wanted := context.hints.sheet:
        if (name := next((name for name in names if plain(name) == plain(wanted)), None)) is None:
            raise context.error(f"has no sheet {quoted(wanted)}; it has {listed(names)}")
        return name
    if len(names) == 1:
        return names[0]
    ranks = {name: _fineness(list(islice(filter(any, _rows(context, book, name)), 60))) for name in names}
    best = [name for name in names if ranks[name] == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]]:
        context.ask("sheet", f"the sheets {listed(best)} each hold readings", *best)
    context.note(f"the sheet {quoted(best[0])} is read, and not {listed(n for n in names if n != best[0])}")
    return best[0]


def _fineness(rows: list[list[str]]) -> int:
    """2 for readings within the day, 1 for dated figures, 0 for neither."""
    dated = [row for row in rows if any(map(parse_stamp, row[:12])) and any(map(is_number, row))]
    days = [next(filter(None, map(parse_stamp, row[:12]))).day for row in dated]
    clocks = {
        tuple(cell for cell in row[:12] if ":" in cell and (parse_stamp(cell) or parse_clock(cell)))
        for row in dated
    }
    is_wide = any(sum(map(is_number, row)) >= 23 for row in dated) and len(set(days)) == len(days)
    is_fine = len(set(days)) < len(days) and (len(clocks) > 1 or len(days) >= 23)
    return 0 if not dated else 2 if is_fine or is_wide else 1


def _rows(context: FileContext, book: "Workbook", name: str) -> Iterator[list[str]]:
    sheet = book[name]
    # The size that a sheet declares is often wrong, and may be vast.
    sheet.reset_dimensions()
    cells = 0
    for count, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        if count > _MAX_ROWS or cells > 10 * MAX_CELLS:
            raise context.too_large(f"{_MAX_ROWS:,} rows or {MAX_CELLS:,} cells in a sheet")
        if any(value is not None for value in values[MAX_COLUMNS:]):
            raise context.too_large(f"{MAX_COLUMNS} columns")
        yield [_cell(value) for value in values[:MAX_COLUMNS]]


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a thousand.
        text = f"{value:.15g}"
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime):
        # Days are stored as fractions, which miss the second by a little.
        value = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        if value.year > 1904:
            return value.isoformat(" ") if value.time() != time() else f"{value:%Y-%m-%d} 00:00"
        value = timedelta(days=1)
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return (
        value.isoformat()
        if isinstance(value, date)
        else " ".join(str(value)[:1000].replace("\0", "").split())
    )


def _text(context: FileContext, rows: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for cells in rows:
        # A table that was pasted into one column keeps its own separator.
        if len(cells) == 1:
            text.write(cells[0] + "\n")
        else:
            writer.writerow(cells)
        if text.tell() > MAX_BYTES // 4:
            raise context.too_large(f"{MAX_BYTES // 2**22} MiB of text in a sheet")
    return text.getvalue().encode()
