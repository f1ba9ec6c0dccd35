"""Green Button XML, read as a stream: ten years of readings would not fit in memory as a tree.

Links tie the feed's entries together. An IntervalBlock's address lies under that of its MeterReading,
which lies under that of its UsagePoint and points to a ReadingType with the unit and the direction.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import TextIO
from xml.parsers import expat

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles import counters
from controller.datafiles.context import MAX_ROWS, MAX_SERIES, FileContext, quoted
from controller.datafiles.file_data import FileData
from controller.datafiles.headings import Unit, unit_named
from controller.datafiles.intervals import Readings, commonest, in_order, to_series
from controller.datafiles.selection import of_meters

_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"": "import", "0": "import", "1": "import", "4": "grid", "19": "export"}
_ELECTRICITY = ("", "0", "1", "2")
_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_FIELDS = (
    "uom",
    "powerOfTenMultiplier",
    "flowDirection",
    "intervalLength",
    "commodity",
    "accumulationBehaviour",
)
_MAX_DEPTH = 50
_MAX_ENTRIES = 100_000


@dataclass
class _Entry:
    """One Atom entry: its kind, its links to others, and its fields or readings."""

    kind: str = ""
    address: str = ""
    related: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    # Start, duration, value and line of each reading.
    readings: "array[float]" = field(default_factory=lambda: array("d"))


class _Feed:
    """Collects the entries as the XML parser passes them."""

    def __init__(self, context: FileContext, text: TextIO) -> None:
        self.entries: list[_Entry] = []
        self._job, self._entry, self._text = context, _Entry(), ""
        self._depth = self._count = 0
        self._reading: dict[str, str] | None = None
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        parser.StartDoctypeDeclHandler = self._doctype
        try:
            piece = text.read(2**20).lstrip("\ufeff \t\n")
            while piece:
                reached = parser.CurrentByteIndex
                parser.Parse(piece)
                # The parser starts an unfinished tag again with every piece.
                if len(piece) == 2**20 and parser.CurrentByteIndex == reached:
                    raise context.too_large("1 MiB in one XML tag or comment")
                piece = text.read(2**20)
            parser.Parse("", True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise context.error(f"broken XML ({cause}); download the file again", error.lineno) from None
        self._close_entry()

    def _doctype(self, name: str, system: str | None, public: str | None, has_declarations: bool) -> None:
        if has_declarations or system:
            raise self._job.error("XML entities are not expanded; remove the DOCTYPE declaration")

    def _characters(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:200]

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, self._text = tag.rpartition(":")[2], ""
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise self._job.error(f"the XML is nested more than {_MAX_DEPTH} deep; download the file again")
        if name == "IntervalReading":
            self._reading = {}
        elif name in _RESOURCES:
            if self._entry.kind not in ("", name):
                self._close_entry()
            self._entry.kind = name
        elif name == "entry":
            self._close_entry()
        elif name == "link":
            relation, address = attributes.get("rel"), attributes.get("href", "")[:500].rstrip("/")
            if relation == "self" or (relation == "up" and not self._entry.address):
                self._entry.address = address
            elif relation == "related" and len(self._entry.related) < 20:
                self._entry.related.append(address)

    def _end(self, tag: str) -> None:
        name = tag.rpartition(":")[2]
        self._depth -= 1
        if self._reading is not None:
            if name == "IntervalReading":
                self._add(self._reading)
                self._reading = None
            elif name in ("start", "duration", "value"):
                self._reading[name] = self._text.strip()
        elif name == "entry":
            self._close_entry()
        elif name in _FIELDS:
            self._entry.fields[name] = self._text.strip()

    def _add(self, reading: dict[str, str]) -> None:
        line = self._parser.CurrentLineNumber
        try:
            start_s, length_s = int(reading.get("start", "")), int(reading.get("duration") or 0)
            value = float(reading.get("value") or "nan")
            if not (0 < start_s < 4e9 and 0 <= length_s < 1e8) or abs(value) > 1e18:
                raise ValueError
        except ValueError:
            raise self._job.error(
                "a reading's start, duration or value is not valid; correct it", line
            ) from None
        self._entry.readings.extend((start_s, length_s, value, line))
        self._count += 1
        if self._count > MAX_ROWS:
            raise self._job.too_large(f"{MAX_ROWS:,} readings")

    def _close_entry(self) -> None:
        if self._entry.kind or self._entry.readings:
            self.entries.append(self._entry)
            if len(self.entries) > _MAX_ENTRIES:
                raise self._job.too_large(f"{_MAX_ENTRIES:,} entries")
        self._entry = _Entry()


def _above(entry: _Entry, candidates: list[_Entry]) -> _Entry | None:
    for candidate in candidates:
        below = [candidate.address, *(link for link in candidate.related if link.endswith("IntervalBlock"))]
        if any(address and f"{entry.address}/".startswith(f"{address}/") for address in below):
            return candidate
    return candidates[0] if len(candidates) == 1 else None


def _blocks(entries: list[_Entry], types: list[_Entry]) -> Iterator[tuple[_Entry, list[_Entry]]]:
    """Each block of readings, with the ReadingType beside it if types and runs of blocks take turns."""
    in_turn = (entry for entry in entries if entry.readings or entry.kind == "ReadingType")
    runs = [list(run) for has_readings, run in groupby(in_turn, lambda it: bool(it.readings)) if has_readings]
    for number, run in enumerate(runs):
        for block in run:
            yield block, [types[number]] if len(runs) == len(types) else []


def read_green_button(context: FileContext, text: TextIO) -> FileData:
    entries = _Feed(context, text).entries
    points, meter_readings, types = (
        [entry for entry in entries if entry.kind == kind] for kind in _RESOURCES[:3]
    )
    if len(points) + len(meter_readings) + len(types) > MAX_SERIES:
        raise context.too_large(f"{MAX_SERIES} series")
    context.timezone = "UTC"
    context.note("starts are read as seconds since 1970 in UTC")
    streams: dict[tuple[str, tuple[str, ...]], array[float]] = {}
    for block, beside in _blocks(entries, types):
        owner, point = _above(block, meter_readings), _above(block, points)
        linked = [entry for entry in types if owner and entry.address and entry.address in owner.related]
        if not linked and beside and len(types) > 1:
            context.note("no link says which ReadingType some readings have; the one beside them is taken")
        linked = linked or beside or types
        if len(linked) > 1:
            fault = "no link says which ReadingType these readings have; export one kind of reading at a time"
            raise context.error(fault, int(block.readings[3]))
        described = tuple(linked[0].fields.get(name, "") if linked else "" for name in _FIELDS)
        meter = point.address.rpartition("/")[2] if point else ""
        streams.setdefault((meter, described), array("d")).extend(block.readings)
    parts: dict[str, dict[str, list[Series]]] = {}
    # Demand in W may be each interval's peak, so it counts only where there is no energy.
    with_energy = {meter for meter, described in streams if described[0] == "72"}
    for (meter, described), numbers in streams.items():
        fields = dict(zip(_FIELDS, described, strict=True))
        channel = _DIRECTIONS.get(fields["flowDirection"])
        if channel is None or fields["uom"] not in ("", *_UNITS) or fields["commodity"] not in _ELECTRICITY:
            context.note(
                f"not used: {len(numbers) // 4} readings that are not electricity imported or exported"
            )
        elif fields["uom"] == "38" and meter in with_energy:
            context.note(f"not used: {len(numbers) // 4} readings of demand in W")
        elif len(series := _series(context, fields, numbers)):
            parts.setdefault(meter, {}).setdefault(channel, []).append(series)
    finest = {
        meter: {name: _finest(context, found) for name, found in channels.items()}
        for meter, channels in parts.items()
    }
    return of_meters(context, "Green Button XML", finest)


def _series(context: FileContext, fields: dict[str, str], numbers: "array[float]") -> Series:
    unit = unit_named(_UNITS.get(fields["uom"]) or context.hints.unit or "")
    if unit is None or unit.kind == "price":
        raise context.error(f"no ReadingType gives the unit; add {context.hint('unit', 'Wh', 'kWh')}")
    power = fields["powerOfTenMultiplier"] or "0"
    if power not in map(str, range(-12, 13)):
        raise context.error(f"{quoted(power)} is no powerOfTenMultiplier; correct it")
    context.units.append(unit.name)
    start_s, length_s, values, lines = np.frombuffer(numbers).reshape(-1, 4).T
    if fields["intervalLength"].isdecimal() and len(fields["intervalLength"]) < 9:
        length_s = np.where(length_s > 0, length_s, int(fields["intervalLength"]))
    scaled = Unit(unit.name, unit.kind, unit.per / 10.0 ** int(power))
    end_s = start_s + length_s if length_s.any() else None
    readings = in_order(context, Readings("value", scaled, start_s, values, lines.astype(np.int64), end_s))
    # Utilities also label energy per interval as cumulative, so the values have to agree.
    if (
        fields["accumulationBehaviour"] in ("1", "2", "3")
        and unit.kind == "energy"
        and counters.rises(readings.values)
    ):
        return counters.differences(context, readings)
    return to_series(context, readings)


def _finest(context: FileContext, found: list[Series]) -> list[Series]:
    """Feeds may give the same energy by the hour and by the day: count it once."""
    kept: list[Series] = []
    for series in sorted(found, key=lambda series: commonest(series.end_s - series.start_s)):
        free = np.ones(len(series), dtype=bool)
        for finer in kept:
            free &= (series.end_s <= finer.start_s[0]) | (series.start_s >= finer.end_s[-1])
        if not free.all():
            context.note(f"not used: {(~free).sum()} readings of periods that other readings cover")
        if free.any():
            kept.append(Series(series.start_s[free], series.end_s[free], series.values[free]))
    return kept
