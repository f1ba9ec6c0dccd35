"""The one reader of tables. No row is left out without an error or a note."""

import re
from array import array

import numpy as np

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles import counters
from controller.datafiles.columns import Columns, When, find_columns
from controller.datafiles.context import MAX_ROWS, MAX_SERIES, MAX_VALUES, FileContext, quoted
from controller.datafiles.file_data import PRICES, FileData
from controller.datafiles.headings import COUNTER, KEYS, QUALITY, TIME, TOTAL_ROW, Unit, plain, unit_named
from controller.datafiles.intervals import IMPLAUSIBLE_KW, in_order, to_channels, to_series
from controller.datafiles.layouts import Layout, recognise
from controller.datafiles.numbers import Numbers, is_number, usual_marks
from controller.datafiles.rows import Table
from controller.datafiles.selection import Candidate, choose, pick_meter, several_meters
from controller.datafiles.stamps import Stamps
from controller.datafiles.timeline import Timeline

_MAX_TEXT_ROWS = 1000


class _Body:
    """The rows below the header, kept in compact columns."""

    def __init__(self, context: FileContext, table: Table, columns: Columns) -> None:
        self._job, self._table, self._columns = context, table, columns
        self.stamps, self.ends = Stamps(), Stamps()
        self.numbers = {at: Numbers() for at in columns.values}
        self._groups: dict[tuple[str, ...], int] = {}
        self._group_of_row = array("i")
        self._text_rows = 0
        self.lines = np.frombuffer(self._read(), np.int64)
        if not len(self.lines):
            raise context.error("has no rows of readings; export a period that has some")

    def _read(self) -> "array[int]":
        context, when, end, keys = self._job, self._columns.when, self._columns.end, list(self._columns.keys)
        width, lines = len(self._table.header), array("q")
        adders = [(at, numbers.add) for at, numbers in self.numbers.items()]
        most_rows = min(MAX_ROWS, MAX_VALUES // len(adders))
        for line, cells in self._table.rows:
            cells += [""] * (width - len(cells))
            if not self.stamps.add(cells[when.date], None if when.clock is None else cells[when.clock]):
                self._pass_over(line, cells)
                continue
            if end and not self.ends.add(cells[end.date], None if end.clock is None else cells[end.clock]):
                raise self._bad_stamp(line, cells, end)
            if len(cells) > width and "".join(cells[width:]).strip():
                raise context.error("has more cells than the header; put numbers with commas in quotes", line)
            for at, add in adders:
                add(cells[at])
            if keys:
                self._group_of_row.append(
                    self._groups.setdefault(tuple([cells[at] for at in keys]), len(self._groups))
                )
                if len(self._groups) > MAX_SERIES:
                    raise context.too_large(f"{MAX_SERIES} series")
            lines.append(line)
            if len(lines) > most_rows:
                raise context.too_large(f"{MAX_ROWS:,} rows or {MAX_VALUES:,} values")
        return lines

    def _pass_over(self, line: int, cells: list[str]) -> None:
        """Note a total, a remark or the header again. Any other row without a stamp is an error."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        names = [plain(cell) for cell in filled]
        is_header = len(filled) > 1 and TIME.search(plain(cells[self._columns.when.date]))
        if is_header and not any(letter.isdigit() for letter in filled[1]):
            if names != [plain(name) for name in self._table.header if name]:
                raise self._job.error("another table starts here; save each table as a file of its own", line)
        elif not (TOTAL_ROW.match(names[0]) or filled[0].startswith("#")) and (
            filled[0][0].isdigit() or any(is_number(cells[at]) for at in self.numbers)
        ):
            raise self._bad_stamp(line, cells, self._columns.when)
        self._text_rows += 1
        if self._text_rows > _MAX_TEXT_ROWS:
            raise self._job.too_large(f"{_MAX_TEXT_ROWS} rows without a stamp")
        self._job.note(f"{self._job.place} {line} is no reading and is left out: {quoted(' '.join(filled))}")

    def _bad_stamp(self, line: int, cells: list[str], when: When) -> Exception:
        text = cells[when.date] + ("" if when.clock is None else f" {cells[when.clock]}")
        return self._job.error(f"{quoted(text)} is not a date and time; write it like 2025-06-01 12:00", line)

    def candidates(self) -> list[Candidate]:
        """The series of one meter."""
        kinds = list(self._columns.keys.values())
        # Keys that differ only in letter case or punctuation are one.
        merged: dict[tuple[str, ...], list[int]] = {}
        spelled: dict[str, str] = {}
        for key, code in (self._groups or {(): 0}).items():
            said = [
                (kind, cell.strip(' \t\xa0="'))
                for kind, cell in zip(kinds, key, strict=True)
                if not (kind == "label" and QUALITY.fullmatch(plain(cell)))
            ]
            parts = (" ".join(cell for its, cell in said if its == kind) for kind in KEYS)
            merged.setdefault(tuple(spelled.setdefault(plain(part), part) for part in parts), []).append(code)
        # Rows with no value often have no unit either.
        for key in [key for key in merged if not key[3]]:
            if twin := next((other for other in merged if other[:3] == key[:3] and other[3]), None):
                merged[twin] += merged.pop(key)
        meters = list(dict.fromkeys(key[0] for key in merged))
        meter = pick_meter(self._job, meters) if any(meters) else ""
        if meter is None and len(meters) > 1:
            raise several_meters(self._job, meters)
        group_of_row = np.frombuffer(self._group_of_row, np.int32) if kinds else np.zeros(len(self.lines))
        candidates = []
        for (its_meter, label, area, unit_text), codes in merged.items():
            if meter and its_meter != meter:
                continue
            rows = np.flatnonzero(np.isin(group_of_row, codes))
            for at, numbers in self.numbers.items():
                heading = self._table.header[at]
                unit = next(filter(None, map(unit_named, (heading, unit_text, *numbers.units, label))), None)
                if unit or not unit_text:
                    name = label if label and len(self.numbers) == 1 else f"{label} {heading}".strip()
                    candidates.append(Candidate(name, heading, label, area, unit, numbers, rows))
                else:
                    self._job.note(f"not used: {quoted(label or heading)} in {quoted(unit_text)}")
        if not candidates:
            raise self._job.error("its unit column names no unit of electricity, such as kWh or W")
        return candidates


def _unit(context: FileContext, layout: Layout, channel: str, candidate: Candidate, values: Vector) -> Unit:
    """The file's own unit, else the hint's, else the one that the layout or the heading implies."""
    is_price, name = channel in PRICES, quoted(candidate.name)
    hinted = unit_named(context.hints.unit or "")
    unit = candidate.unit or (hinted if hinted and (hinted.kind == "price") == is_price else None)
    if unit is None:
        if is_price and candidate.text in PRICES:
            unit = unit_named("per kWh")
        elif not is_price and layout.states:
            by_name = re.search("energy|tarif", candidate.text) and "power" not in candidate.text
            is_energy = by_name or counters.rises(values) or np.nanmin(values) == np.nanmax(values)
            unit = unit_named("kWh") if is_energy and not candidate.text.endswith("power state") else None
        elif not is_price:
            unit = unit_named(layout.unit or "")
        if unit is None:
            fix = context.hint(
                "unit", *(("EUR/MWh", "ct/kWh", "EUR/kWh") if is_price else ("kWh", "Wh", "kW", "W"))
            )
            raise context.error(f"{name} has no unit; add {fix}")
        context.note(
            f"{name} has no unit; {unit.name} is taken, which {context.hint('unit', 'UNIT')} changes"
        )
    if (unit.kind == "price") != is_price:
        raise context.error(f"{name} is in {unit.name}, so it cannot be the {channel}; correct the hint")
    if unit.currency and context.currency not in (None, unit.currency):
        raise context.error(
            f"has prices in both {context.currency} and {unit.currency}; convert them to one currency"
        )
    context.currency = unit.currency or context.currency
    context.units.append(unit.name)
    return unit


def _series(
    context: FileContext,
    layout: Layout,
    timeline: Timeline,
    channel: str,
    candidate: Candidate,
    values: Vector,
) -> Series:
    blank = np.isnan(values)
    if layout.blank_is_zero and blank.any():
        context.note(f"empty values of {quoted(candidate.name)}, counted as 0: {blank.sum()}")
        values = np.nan_to_num(values)
    elif blank.all():
        context.note(f"{quoted(candidate.name)} has no values")
        return Series.regular(0, 1, np.empty(0))
    unit = _unit(context, layout, channel, candidate, values[timeline.in_time_order(candidate.rows)])
    readings = in_order(context, timeline.readings(candidate.name, unit, candidate.rows, values))
    are_states = layout.states and context.hints.readings != "interval"
    if not ((are_states and unit.kind == "energy") or counters.is_counter(context, readings)):
        return to_series(context, readings, held=are_states)
    series = counters.differences(context, readings)
    if (
        not (candidate.unit or context.hints.unit)
        and len(series)
        and series.values.mean() > IMPLAUSIBLE_KW / 4
    ):
        fix = context.hint("unit", "Wh", "kWh")
        raise context.error(f"{quoted(candidate.name)} has no unit and rises too fast for kWh; add {fix}")
    return series


def read_table(context: FileContext, table: Table) -> FileData:
    if not table.sample:
        raise context.error("has no rows of readings; export a period that has some")
    layout = recognise(table.header)
    columns = find_columns(context, table)
    body = _Body(context, table, columns)
    chosen = choose(context, layout, table, body.candidates())
    when = columns.when
    heading = " ".join(table.header[at] for at in (when.date, when.clock) if at is not None)
    timeline = Timeline(context, layout, columns, heading, body.stamps, body.ends, body.lines)
    parts: dict[str, list[Series]] = {}
    for channel, candidates in chosen.items():
        if channel in PRICES and len(candidates) > 1:
            raise context.error(f"has several series for the {channel} price; keep one, in one unit")
        for candidate in candidates:
            lines = body.lines[candidate.rows]
            unit = (
                None
                if COUNTER.search(candidate.text)
                else candidate.unit or unit_named(context.hints.unit or "")
            )
            usual = usual_marks(table.separator, unit)
            values = candidate.numbers.values(context, candidate.rows, lines, body.numbers.values(), usual)
            parts.setdefault(channel, []).append(
                _series(context, layout, timeline, channel, candidate, values)
            )
    return context.result(layout.format, to_channels(context, parts))
