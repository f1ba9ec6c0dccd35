"""A home's energy in each slot, from the files that its utility lets it download."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from controller.core.forecast.series import Series
from controller.datafiles.context import FileContext
from controller.datafiles.file_data import FileData
from controller.datafiles.load_and_pv import load_and_pv
from controller.datafiles.needs import HintsNeeded
from controller.datafiles.reader import read_file
from controller.datafiles.selection import several_meters
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource

_LONGEST_S = 3600
_MOST_KW = 5000.0


class Figures(NamedTuple):
    """What the files say about a period."""

    slots: list[tuple[int, int, int | None]]
    """The start, import and export in Wh of each slot that they cover. Export is None if they have none."""
    totals: list[tuple[int, int]]
    """Start and end of each reading that spans several slots."""
    warnings: Sequence[str] = ()


def read(sources: Sequence[FileSource], starts_s: range, zone: str) -> Figures:
    files, warnings = [], []
    for source in sources:
        context, data = (
            FileContext(source.path, source, from_flags=True),
            _read(source, zone),
        )
        if data.meters:
            raise several_meters(context, list(data.meters))
        grid = {name: series for name, series in data.channels.items() if name in ("import", "export")}
        if not grid:
            fix = context.hint("channel", "import", "export")
            raise context.error(f"holds no import or export; if its values are the grid meter's, add {fix}")
        files.append((context, grid))
        warnings += [f"{source.path}: {text}" for text in data.warnings]
    names = ", ".join(source.path for source in sources)
    if not any("import" in grid for _, grid in files):
        raise InputError(f"{names}: holds only export; name the file with the import too")
    has_export = any("export" in grid for _, grid in files)
    readings = load_and_pv(files)
    imported, exported = (_wh(series, starts_s) for series in readings)
    covered = np.flatnonzero(~np.isnan(imported + exported))
    if not len(covered):
        raise InputError(
            f"{names}: no readings of an hour or less cover that period; check the dates with "
            "`coopgrid inspect`, or enter daily totals with `coopgrid correct energy`"
        )
    both = np.concatenate([imported[covered], exported[covered]])
    if both.min() < 0 or both.max() > min(_MOST_KW * starts_s.step / 3.6, 1e8):
        raise InputError(f"{names}: some energy is negative, or more than any home draws; check --unit")
    slots = [
        (starts_s[i], round(imported[i]), round(exported[i]) if has_export else None)
        for i in covered.tolist()
    ]
    spans = zip(map(int, readings[0].start_s), map(int, readings[0].end_s), strict=True)
    totals = [(s, e) for s, e in spans if s in starts_s and starts_s.step < e - s <= _LONGEST_S]
    return Figures(slots, totals, warnings)


def _read(source: FileSource, zone: str) -> FileData:
    """The street's zone counts only for a file that does not tell its own."""
    try:
        return read_file(source, Path(), from_flags=True)
    except HintsNeeded as error:
        if not any(need.key == "timezone" for need in error.needs):
            raise
    return read_file(replace(source, timezone=zone), Path(), from_flags=True)


def _wh(series: Series, starts_s: range) -> np.ndarray:
    """A total over many hours does not say at which prices the energy passed."""
    fine = series.end_s - series.start_s <= max(_LONGEST_S, starts_s.step)
    series = Series(series.start_s[fine], series.end_s[fine], series.values[fine])
    return series.means(starts_s.start, starts_s.step, len(starts_s)) * starts_s.step / 3.6
