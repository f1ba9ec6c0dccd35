"""A column of numbers in any spelling. `1,234` stays open until the whole column has been seen."""

import math
import re
from array import array
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.headings import Unit, unit_named

Index = NDArray[np.int64]

# How a cell is spelled. The open ones read as a decimal or as a thousand times that.
_WHOLE, _POINT, _COMMA, _OPEN_POINT, _OPEN_COMMA, _BAD = range(6)
_BLANKS = {"", "-", "--", "–", "—", "?", "n/a", "#n/a", "na", "n/e", "nan", "null", "none"}
_BLANKS |= {"unavailable", "unknown"}
_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[.,]?)(e[+-]?\d{1,3})?(-?)([^\d]*)")
_OPEN = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DRESSING = re.compile(r"""[\s'’"=]|^[€£$]|(?<=-)[€£$]|[€£$]$""")
_LARGEST = 1e13
_REMEMBERED = 5000


def _parse(cell: str) -> tuple[float, int, str]:
    """The value, its spelling and any unit written after it."""
    if len(cell) > 200:
        return math.nan, _BAD, ""
    text = _DRESSING.sub("", cell.strip().lower()).replace("−", "-")
    if text in _BLANKS:
        return math.nan, _WHOLE, ""
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text.replace("–", "-"))
    if not match or (match[5] and not unit_named(match[5])):
        return math.nan, _BAD, ""
    sign, digits, exponent, minus, unit = match.groups("")
    spelling = _COMMA if "," in digits else _POINT if "." in digits else _WHOLE
    if _OPEN.fullmatch(digits) and not exponent:
        spelling = _OPEN_COMMA if spelling == _COMMA else _OPEN_POINT
    elif grouped := _GROUPED.fullmatch(digits) if not exponent else None:
        digits = digits.replace(grouped[1], "")
        spelling = _POINT if grouped[1] == "," else _COMMA
    try:
        value = float((minus or sign) + digits.replace(",", ".") + exponent)
    except ValueError:
        return math.nan, _BAD, ""
    return (value, spelling, unit) if abs(value) < _LARGEST else (math.nan, _BAD, "")


def number_in(cell: str) -> float:
    """NaN if there is none. `1,234` is taken as a decimal."""
    return _parse(cell)[0]


def is_number(cell: str) -> bool:
    return not math.isnan(number_in(cell))


def usual_marks(separator: str, unit: Unit | None) -> str:
    """No home uses a thousand kW, or kWh in an interval, so there either mark is a decimal one."""
    if separator == ",":
        return "."
    if unit and unit.kind != "price" and unit.per <= 1:
        return ".,"
    return "," if separator == ";" else ""


class Numbers:
    """Bad cells are only remembered: they matter if their series turns out to be used."""

    def __init__(self) -> None:
        self.units: set[str] = set()
        self._values = array("d")
        self._spellings = array("b")
        self._examples: dict[int, str] = {}
        self._known: dict[str, tuple[float, int, str]] = {}

    def __len__(self) -> int:
        return len(self._values)

    def add(self, cell: str) -> None:
        parsed = self._known.get(cell)
        if parsed is None:
            if len(self._known) > _REMEMBERED:
                self._known.clear()
            parsed = self._known[cell] = _parse(cell)
            if parsed[1] >= _OPEN_POINT and len(self._examples) < _REMEMBERED:
                self._examples[len(self._values)] = cell[:80]
            if parsed[2] and len(self.units) < 2:
                self.units.add(parsed[2])
        self._values.append(parsed[0])
        self._spellings.append(parsed[1])

    def as_written(self) -> Vector:
        """Every row's value, with `1,234` as a decimal. NaN where blank or bad."""
        return np.frombuffer(self._values)

    def has_values(self, rows: Index) -> bool:
        return not np.isnan(np.frombuffer(self._values)[rows]).all()

    def marks(self) -> set[str]:
        """The decimal marks that this column proves."""
        spellings = np.frombuffer(self._spellings, np.int8)
        return {mark for mark, code in (("point", _POINT), ("comma", _COMMA)) if (spellings == code).any()}

    def values(
        self, context: FileContext, rows: Index, lines: Index, others: Iterable["Numbers"], usual: str
    ) -> Vector:
        """The values of `rows`, NaN where blank. `usual` has the decimal marks to expect, failing proof."""
        values = np.frombuffer(self._values)[rows]
        spellings = np.frombuffer(self._spellings, np.int8)[rows]

        def example(among: NDArray[np.bool_]) -> tuple[str, int]:
            first = int(np.argmax(among))
            cell = self._examples.get(int(rows[first]))
            return quoted(cell) if cell else "the value", int(lines[first])

        if (spellings == _BAD).any():
            cell, line = example(spellings == _BAD)
            raise context.error(f"{cell} is not a number; correct it or leave the cell empty", line)
        if len(self.units) > 1:
            raise context.error("the values of one column carry different units; convert them to one")
        undecided = spellings >= _OPEN_POINT
        if not undecided.any():
            return values
        marks = self.marks() or {mark for other in others for mark in other.marks()}
        if context.hints.decimal:
            marks = {context.hints.decimal}
        seen = {mark for mark, code in ((".", _OPEN_POINT), (",", _OPEN_COMMA)) if (spellings == code).any()}
        # 950 beside 1,234 looks like thousands, whatever is usual.
        if (
            not marks
            and seen <= set(usual)
            and (usual == "." or not (np.abs(values[~undecided]) >= 100).any())
        ):
            if "," in seen:
                context.note(
                    f"1,234 is taken to have a decimal comma; if not, add {context.hint('decimal', 'point')}"
                )
            return values
        if len(marks) != 1:
            cell, line = example(undecided)
            reason = f"{cell} may have a decimal mark or a thousands separator"
            context.ask("decimal", reason, "point", "comma", line=line)
            return values
        thousands = spellings == (_OPEN_COMMA if marks == {"point"} else _OPEN_POINT)
        if thousands.any():
            first = int(lines[np.argmax(thousands)])
            context.note_rows(int(thousands.sum()), first, "values read with a thousands separator")
        return np.where(thousands, np.round(values * 1000), values)
