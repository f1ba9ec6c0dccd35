"""Australia's NEM12: record 200 opens a channel, each 300 is a day of it, and 400 gives quality by range."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles.context import MAX_SERIES, MAX_VALUES, FileContext, quoted
from controller.datafiles.file_data import FileData
from controller.datafiles.headings import Unit, unit_named
from controller.datafiles.intervals import Readings, in_order, to_series
from controller.datafiles.numbers import Numbers, usual_marks
from controller.datafiles.rows import SEPARATORS, preview, split
from controller.datafiles.selection import of_meters
from controller.datafiles.stamps import DAY_S, Stamps

_MARKET_OFFSET_S = 10 * 3600
_DIRECTIONS = {"E": "import", "B": "export"}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")


@dataclass
class _Stream:
    """The days of one channel of one meter, at one resolution."""

    meter: str
    suffix: str
    unit: Unit
    per_day: int
    days: Stamps = field(default_factory=Stamps)
    numbers: Numbers = field(default_factory=Numbers)
    lines: list[int] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    # Ranges of values that quality N marks as never measured.
    nulls: list[tuple[int, int]] = field(default_factory=list)


def _bare(cell: str) -> str:
    """Without the padding, or the `.0`, that a spreadsheet adds."""
    return cell.strip("\ufeff \t\xa0").removesuffix(".0")


def nem12_separator(head: str) -> str | None:
    """The separator, if this is a NEM12 file. Record 100 may be missing."""
    for separator in SEPARATORS:
        widths = {_bare(cells[0]): len(cells) for cells in reversed(preview(head, separator))}
        if widths.get("200", 0) >= 9 and widths.get("300", 0) > 24:
            return separator
    return None


def read_nem12(context: FileContext, lines: Iterable[str], separator: str) -> FileData:
    streams = _streams(context, lines, separator)
    context.timezone = "+10:00"
    if context.hints.timezone:
        context.note("NEM12 keeps UTC+10 all year, so the time zone given is not used")
    parts: dict[str, dict[str, list[Series]]] = {}
    for stream in streams:
        series = _series(context, stream, separator, [other.numbers for other in streams])
        parts.setdefault(stream.meter, {}).setdefault(_DIRECTIONS[stream.suffix[0]], []).append(series)
    return of_meters(context, "NEM12", parts)


def _streams(context: FileContext, lines: Iterable[str], separator: str) -> list[_Stream]:
    streams: dict[tuple[str, str, Unit, int], _Stream] = {}
    stream, opened, closed, count = None, False, False, 0
    for line, cells in split(context, lines, separator):
        record = _bare(cells[0])
        if record == "200":
            key, opened = _open(context, line, cells), True
            stream = streams.setdefault(key, _Stream(*key)) if key else None
            if len(streams) > MAX_SERIES:
                raise context.too_large(f"{MAX_SERIES} series")
        elif record == "300" and stream:
            _add_day(context, line, cells, stream)
            count += stream.per_day
            if count > MAX_VALUES // 2:
                raise context.too_large(f"{MAX_VALUES // 2:,} values")
        elif record == "400" and stream:
            _add_quality(context, line, cells, stream)
        elif record == "300" and not opened:
            raise context.error("a day comes before any record 200; download the file again", line)
        elif record not in ("100", "300", "400", "500", "900"):
            if opened and not closed and sum(bool(cell.strip()) for cell in cells) > 2:
                raise context.error(f"{quoted(record)} is no NEM12 record; correct or remove the line", line)
            context.note(f"line {line} is no record and is left out")
        closed = record == "900" or (closed and record != "200")
    if not closed:
        context.note("there is no closing record 900, so the file may have been cut short")
    return [stream for stream in streams.values() if stream.lines]


def _open(context: FileContext, line: int, cells: list[str]) -> tuple[str, str, Unit, int] | None:
    _, meter, _, _, suffix, _, _, unit_text, minutes, *_ = [_bare(cell) for cell in cells] + [""] * 9
    meter, suffix = meter.upper(), suffix.upper()
    if not re.fullmatch(r"0{0,3}[1-9]\d{0,3}", minutes) or 1440 % int(minutes) or not suffix:
        raise context.error(
            "record 200 needs a suffix and minutes that divide a day; download it again", line
        )
    if suffix[0] not in _DIRECTIONS:
        context.note(
            f"not used: channel {quoted(suffix)} of {quoted(meter)}, which is neither import nor export"
        )
        return None
    unit = unit_named(unit_text or context.hints.unit or "")
    if unit is None or unit.kind == "price":
        raise context.error(f"{quoted(unit_text)} is no unit of energy; write kWh or Wh", line)
    context.units.append(unit.name)
    return meter, suffix, unit, 1440 // int(minutes)


def _add_day(context: FileContext, line: int, cells: list[str], stream: _Stream) -> None:
    quality, _, _, updated, *_ = [cell.strip().upper() for cell in cells[2 + stream.per_day :]] + [""] * 4
    is_short = len(cells) < 2 + stream.per_day or _QUALITY.fullmatch(cells[1 + stream.per_day].upper())
    if is_short or not _QUALITY.fullmatch(quality or "A"):
        raise context.error(f"a day needs {stream.per_day} values and then a quality flag; correct it", line)
    if not stream.days.add(_bare(cells[1])):
        raise context.error(f"{quoted(cells[1])} is not a date; write it like 20250601", line)
    for cell in cells[2 : 2 + stream.per_day]:
        stream.numbers.add(cell)
    stream.lines.append(line)
    stream.updated.append(updated[:20])
    _mark(context, stream, 1, stream.per_day, quality)


def _add_quality(context: FileContext, line: int, cells: list[str], stream: _Stream) -> None:
    _, first, last, quality, *_ = [_bare(cell).upper() for cell in cells] + [""] * 3
    numbered = re.fullmatch(r"\d{1,4} \d{1,4}", f"{first} {last}")
    if not (stream.lines and numbered and 1 <= int(first) <= int(last) <= stream.per_day):
        raise context.error("record 400 needs a range of the intervals of the day above it; correct it", line)
    _mark(context, stream, int(first), int(last), quality)


def _mark(context: FileContext, stream: _Stream, first: int, last: int, quality: str) -> None:
    day_start = len(stream.numbers) - stream.per_day
    if quality.startswith("N"):
        stream.nulls.append((day_start + first - 1, day_start + last))
    elif quality.startswith(("E", "F", "S")):
        context.note("some values are estimated or substituted; they are used as they are")


def _series(context: FileContext, stream: _Stream, separator: str, others: list[Numbers]) -> Series:
    day_lines = np.array(stream.lines)
    midnight_s, _ = stream.days.times(context, stream.days.order(context, "day-first", day_lines), day_lines)
    lines = np.repeat(day_lines, stream.per_day)
    values = stream.numbers.values(
        context, np.arange(len(lines)), lines, others, usual_marks(separator, stream.unit)
    )
    for first, last in stream.nulls:
        values[first:last] = np.nan
    latest = {midnight_s[day]: day for day in sorted(range(len(day_lines)), key=stream.updated.__getitem__)}
    current = np.isin(np.arange(len(day_lines)), list(latest.values()))
    if not current.all():
        context.note_rows(
            int((~current).sum()), int(day_lines[~current][0]), "days replaced by a later version"
        )
    step_s = DAY_S / stream.per_day
    at_s = (midnight_s[:, None] - _MARKET_OFFSET_S + step_s * np.arange(stream.per_day)).ravel()
    readings = Readings(stream.suffix, stream.unit, at_s, values, lines, at_s + step_s)
    return to_series(context, in_order(context, readings.take(np.repeat(current, stream.per_day))))
