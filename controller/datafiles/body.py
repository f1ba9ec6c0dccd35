"""The rows below a header, kept in compact columns. No row is left out without an error or a note."""

from array import array
from dataclasses import dataclass

import numpy as np

from controller.core.planning.problem import Vector
from controller.datafiles.columns import Columns, When
from controller.datafiles.context import MAX_ROWS, MAX_SERIES, MAX_VALUES, FileContext, quoted
from controller.datafiles.headings import KEYS, QUALITY, TIME, TOTAL_ROW, channel_named, plain, unit_named
from controller.datafiles.numbers import Index, Numbers, is_number, number_in
from controller.datafiles.rows import Table
from controller.datafiles.stamps import Stamps
from controller.datafiles.titles import METER_ID
from controller.datafiles.totals import sums_rows

_MAX_TEXT_ROWS = 5000
_FLOWS = ("import", "usage", "export")
_PADDING = ' \t\xa0="'


@dataclass(frozen=True)
class Group:
    """The rows of one series, in a table that has a row per series."""

    meter: str
    label: str
    area: str
    unit: str
    rows: Index
    heading: str = ""
    """Where the header is repeated for each direction: the values' heading above these rows."""


class _Texts:
    """Some columns of text, as a code for each row."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns
        self.known: dict[tuple[str, ...], int] = {}
        self._codes = array("i")

    def add(self, cells: list[str]) -> None:
        self._codes.append(self.known.setdefault(tuple([cells[at] for at in self.columns]), len(self.known)))

    def column(self, index: int) -> tuple[list[str], Index]:
        """One column's texts, of which the first is blank, and which of them each row has."""
        # Texts that differ only in letter case or punctuation are one.
        spelled = {"": ""}
        for key in self.known:
            spelled.setdefault(plain(key[index]), key[index].strip(_PADDING))
        place = {name: code for code, name in enumerate(spelled)}
        codes = np.array([place[plain(key[index])] for key in self.known], np.int64)
        return list(spelled.values()), codes[np.frombuffer(self._codes, np.int32)]


class Body:
    """One table's stamps, numbers and the texts that tell its series apart."""

    def __init__(self, context: FileContext, table: Table, columns: Columns, is_alone: bool) -> None:
        self._context, self._header, self.columns = context, table.header, columns
        self.stamps, self.ends = Stamps(bool(columns.numbered)), Stamps()
        self.numbers = {at: Numbers() for at in columns.values}
        self._adders = [(at, numbers.add) for at, numbers in self.numbers.items()]
        self._keys, self._spare = _Texts(list(columns.keys)), _Texts(columns.spare)
        self._is_alone = is_alone
        self._lines = array("q")
        self._date = ""
        self._text_rows = 0
        # Where the header is repeated: how many readings came before, and the values' heading.
        self._sections = [(0, table.header[columns.values[0]])]
        # Rows with numbers and no stamp: how many readings came before, the line and the cells.
        self._unstamped: list[tuple[int, int, list[str]]] = []

    @property
    def lines(self) -> Index:
        return np.frombuffer(self._lines, np.int64)

    def add(self, line: int, cells: list[str]) -> bool:
        """False if the row is no reading of this table."""
        when, end = self.columns.when, self.columns.end
        if when.clock is None:
            is_stamped = self.stamps.add(cells[when.date])
        else:
            # A date may stand only in its day's first row.
            cells[when.date] = cells[when.date] or self._date
            is_stamped = self.stamps.add(cells[when.date], cells[when.clock])
            if is_stamped:
                self._date = cells[when.date]
        if not is_stamped:
            self._pass_over(line, cells)
            return False
        if end and not self.ends.add(cells[end.date], None if end.clock is None else cells[end.clock]):
            raise self._bad_stamp(line, cells, end)
        for at, add in self._adders:
            add(cells[at])
        if self._keys.columns:
            self._keys.add(cells)
            if len(self._keys.known) > MAX_SERIES:
                raise self._context.too_large(f"{MAX_SERIES} series")
        if self._spare.columns:
            self._spare.add(cells)
            if len(self._spare.known) > MAX_SERIES:
                self._spare = _Texts([])
        self._lines.append(line)
        return True

    def _pass_over(self, line: int, cells: list[str]) -> None:
        """Note a total, a remark or the header again. Any other row without a stamp is an error."""
        when = self.columns.when
        if not (self._is_alone or any(cells[at].strip() for at in (when.date, *self.numbers))):
            return
        self._text_rows += 1
        if self._text_rows > _MAX_TEXT_ROWS:
            raise self._context.too_large(f"{_MAX_TEXT_ROWS} rows without a stamp")
        filled = [cell.strip() for cell in cells if cell.strip()]
        names = [plain(cell) for cell in filled]
        is_header = len(filled) > 1 and TIME.search(plain(cells[when.date]))
        if is_header and not any(letter.isdigit() for letter in filled[1]):
            heading = cells[self.columns.values[0]].strip()
            self._sections.append((len(self._lines), heading))
            if names != [plain(name) for name in self._header if name] and not self._is_other_direction(
                heading
            ):
                raise self._context.error(
                    "another table starts here; save each table as a file of its own", line
                )
        elif not (
            TOTAL_ROW.match(names[0]) or TOTAL_ROW.match(plain(cells[when.date])) or filled[0][0] == "#"
        ):
            if any(is_number(cells[at]) for at in self.numbers):
                self._unstamped.append((len(self._lines), line, cells))
                return
            if filled[0][0].isdigit():
                raise self._bad_stamp(line, cells, when)
        self._context.note(
            f"{self._context.place} {line} is no reading and is left out: {quoted(' '.join(filled))}"
        )

    def _is_other_direction(self, heading: str) -> bool:
        first = self._sections[0][1]
        directions = {
            channel_named(text) == "export" for text in (first, heading) if channel_named(text) in _FLOWS
        }
        return len(self.numbers) == 1 and len(directions) == 2 and unit_named(first) == unit_named(heading)

    def _bad_stamp(self, line: int, cells: list[str], when: When) -> Exception:
        text = cells[when.date] + ("" if when.clock is None else f" {cells[when.clock]}")
        return self._context.error(
            f"{quoted(text)} is not a date and time; write it like 2025-06-01 12:00", line
        )

    def check_unstamped(self) -> None:
        """Each row that has numbers but no stamp must be a sum: of all rows, or of those before or after it."""
        places = [0, *(place for place, _, _ in self._unstamped), len(self._lines)]
        sums = {
            at: np.nancumsum(np.append(0, numbers.as_written()))
            for at, numbers in self.numbers.items()
            if self._unstamped
        }
        for index, (place, line, cells) in enumerate(self._unstamped):
            spans = ((0, len(self._lines)), (places[index], place), (place, places[index + 2]))
            if not any(
                stop - start > 1
                and sums_rows(number_in(cells[at]), sums[at][stop] - sums[at][start], stop - start)
                for at in sums
                for start, stop in spans
            ):
                raise self._bad_stamp(line, cells, self.columns.when)
        if self._unstamped:
            self._context.note_rows(
                len(self._unstamped), self._unstamped[0][1], "sums of other rows, left out"
            )

    def groups(self, times: Vector) -> list[Group]:
        """The series that the key columns name, or a spare one where the rows' `times` repeat."""
        said = []
        for index, kind in enumerate(self.columns.keys.values()):
            texts, codes = self._keys.column(index)
            if kind == "label":
                texts = ["" if QUALITY.fullmatch(plain(text)) else text for text in texts]
            # What is named in one row only, and any meter, holds until the next is named.
            if kind == "meter" or (codes[0] and np.bincount(codes)[1:].max() == 1):
                codes = _continued(codes)
            said.append((kind, texts, codes))
        headings = list({plain(heading): heading for _, heading in self._sections}.values())
        if len(headings) > 1:
            places = [place for place, _ in self._sections]
            own = [[*map(plain, headings)].index(plain(heading)) for _, heading in self._sections]
            said.append(("heading", headings, np.repeat(own, np.diff([*places, len(self._lines)]))))
        for index in range(len(self._spare.columns)):
            texts, codes = self._spare.column(index)
            if _tells_apart(times, self._combined(said), codes):
                is_meter = all(METER_ID.fullmatch(text) or text.isdecimal() for text in texts[1:])
                said.append(("meter" if is_meter else "label", texts, codes))
        combined = self._combined(said)
        merged: dict[tuple[str, ...], list[int]] = {}
        for code, row in sorted(
            zip(*np.unique(combined, return_index=True), strict=True), key=lambda pair: pair[1]
        ):
            key = (
                " ".join(texts[codes[row]] for its, texts, codes in said if its == kind).strip()
                for kind in (*KEYS, "heading")
            )
            merged.setdefault(tuple(key), []).append(code)
        # Rows with no value often have no unit either.
        for bare in [key for key in merged if not key[3]]:
            if twin := next(
                (other for other in merged if other[:3] + other[4:] == bare[:3] + bare[4:] and other[3]), None
            ):
                merged[twin] += merged.pop(bare)
        return [
            Group(meter, label, area, unit, np.flatnonzero(np.isin(combined, its_codes)), heading)
            for (meter, label, area, unit, heading), its_codes in merged.items()
        ]

    def _combined(self, said: list[tuple[str, list[str], Index]]) -> Index:
        combined = np.zeros(len(self._lines), np.int64)
        for _, texts, codes in said:
            combined *= len(texts)
            combined += codes
            if combined.max() > 2**40:
                combined = np.unique(combined, return_inverse=True)[1]
        return combined


def _continued(codes: Index) -> Index:
    named = np.flatnonzero(codes)
    if len(named) in (0, len(codes)):
        return codes
    return codes[named[np.maximum(np.searchsorted(named, np.arange(len(codes)), side="right") - 1, 0)]]


def _tells_apart(times: Vector, groups: Index, codes: Index) -> bool:
    """Whether many rows that share their time and group differ in this column."""
    if codes.min() == codes.max():
        return False
    order = np.lexsort((codes, times, groups))
    twins = (np.diff(times[order]) == 0) & (np.diff(groups[order]) == 0)
    return bool((twins & (np.diff(codes[order]) != 0)).sum() > max(1, len(times) / 5))


def read_bodies(context: FileContext, table: Table, blocks: list[Columns]) -> list[Body]:
    bodies = [Body(context, table, columns, len(blocks) == 1) for columns in blocks]
    width = len(table.header)
    rows_left = min(MAX_ROWS, MAX_VALUES // sum(len(columns.values) for columns in blocks))
    for line, cells in table.rows:
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        for body in bodies:
            if body.add(line, cells) and len(cells) > width and "".join(cells[width:]).strip():
                raise context.error("has more cells than the header; put numbers with commas in quotes", line)
        rows_left -= 1
        if rows_left < 0:
            raise context.too_large(f"{MAX_ROWS:,} rows or {MAX_VALUES:,} values")
    for body in bodies:
        body.check_unstamped()
    bodies = [body for body in bodies if len(body.lines)]
    if not bodies:
        raise context.error("has no rows of readings; export a period that has some")
    return bodies
