"""A charger's list of stays: a table with a row for each, under the headings plug_in, plug_out and kwh."""

import math
from datetime import tzinfo
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from controller.datafiles.clock import Clock, find_zone
from controller.datafiles.context import FileContext
from controller.datafiles.headings import plain
from controller.datafiles.numbers import Numbers, usual_marks
from controller.datafiles.rows import split
from controller.datafiles.stamps import Stamps
from controller.documents.file_source import FileSource
from controller.documents.text import decode, read_bytes

MAX_STAYS = 10_000
_MAX_BYTES = 4 << 20
_MOST_KWH = 1000.0
_HEADINGS = ("plug in", "plug out", "kwh")


def read_stays(source: FileSource, base: Path, zone: tzinfo) -> list[tuple[float, float, float]]:
    """Arrival, departure and kWh, in order. Times without an offset are in the file's own zone, or else in `zone`."""
    path = base / source.path
    context = FileContext(str(path), source)
    text = decode(read_bytes(path, _MAX_BYTES), str(path))
    separator, lines, cells = _rows(context, text.splitlines(keepends=True))
    if not cells:
        return []
    stamps, numbers = Stamps(), Numbers()
    for line, (arrives, leaves, kwh) in zip(lines, cells, strict=True):
        if not (stamps.add(arrives) and stamps.add(leaves)):
            raise context.error("plug_in or plug_out is no time; write it like 2026-03-01 18:30", line)
        numbers.add(kwh)
    twice = np.repeat(lines, 2)
    wall_s, offset_s = stamps.times(context, stamps.order(context, None, twice), twice)
    clock = Clock(find_zone(context, source.timezone) if source.timezone else zone, wall_s)
    times_s = wall_s - np.where(np.isnan(offset_s), clock.offset_s(wall_s - clock.offset_s(wall_s)), offset_s)
    energies = numbers.values(
        context, np.arange(len(lines)), np.array(lines), (), usual_marks(separator, None)
    )
    stays = sorted(zip(times_s[::2].tolist(), times_s[1::2].tolist(), energies.tolist(), lines, strict=True))
    for from_s, until_s, energy_kwh, line in stays:
        if until_s < from_s:
            raise context.error("plug_out is before plug_in; correct them", line)
        if math.isnan(energy_kwh) or not 0 <= energy_kwh <= _MOST_KWH:
            raise context.error(f"kwh must be a number from 0 to {_MOST_KWH:g}; check its unit", line)
    for one, other in pairwise(stays):
        if other[0] < one[1]:
            raise context.error(f"the stay overlaps that of line {one[3]}; keep one charger's rows", other[3])
    return [stay[:3] for stay in stays]


def _rows(context: FileContext, text: list[str]) -> tuple[str, list[int], list[list[str]]]:
    """The separator, and each row's line and three cells."""
    for index, first in enumerate(text[:20]):
        for separator in ",;\t":
            names = [plain(cell) for cell in first.split(separator)]
            if set(_HEADINGS) <= set(names):
                rows = list(islice(split(context, text[index + 1 :], separator), MAX_STAYS + 1))
                if len(rows) > MAX_STAYS:
                    raise context.too_large(f"{MAX_STAYS} stays")
                for line, row in rows:
                    if len(row) <= max(map(names.index, _HEADINGS)) or any(row[len(names) :]):
                        raise context.error(
                            "the row does not match the headings; correct it", index + 1 + line
                        )
                cells = [[row[names.index(name)] for name in _HEADINGS] for _, row in rows]
                return separator, [index + 1 + line for line, _ in rows], cells
    raise context.error("has no headings plug_in, plug_out and kwh; name its columns so, and save it as CSV")
