"""From stamped readings to intervals of mean power or price, and from several series to one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.file_data import Channels
from controller.datafiles.headings import Unit
from controller.datafiles.numbers import Index
from controller.feeds.reply import utc_text

# More than any home draws: a reading that implies it has been misunderstood.
IMPLAUSIBLE_KW = 200.0


@dataclass(frozen=True)
class Readings:
    """One series as the file has it. Stamps are starts, unless `are_ends`; values are NaN where blank."""

    name: str
    unit: Unit
    at_s: Vector
    values: Vector
    lines: Index
    end_s: Vector | None = None
    are_ends: bool = False

    def take(self, rows: Index | NDArray[np.bool_]) -> "Readings":
        end_s = None if self.end_s is None else self.end_s[rows]
        return replace(
            self, at_s=self.at_s[rows], values=self.values[rows], lines=self.lines[rows], end_s=end_s
        )


def in_order(context: FileContext, readings: Readings) -> Readings:
    """Sorted by time, with a reading that is given twice counted once."""
    readings = readings.take(np.lexsort((np.isnan(readings.values), readings.at_s)))
    again = np.flatnonzero(np.diff(readings.at_s) == 0) + 1
    if not len(again):
        return readings
    values, lines = readings.values, readings.lines
    differing = again[(values[again] != values[again - 1]) & ~np.isnan(values[again])]
    if len(differing) and not context.lacks("timezone"):
        row = differing[0]
        fix = "remove one"
        if len(differing) > len(values) / 5:
            fix = "so have many other times: keep one series in the file, or add a column 'register' that names each"
        elif np.datetime64(int(readings.at_s[row]), "s").item().month in (3, 4, 10, 11):
            fix += f", or if the clocks went back then, name the zone with {context.hint('timezone', 'ZONE')}"
        raise context.error(
            f"{quoted(readings.name)} has another value for {utc_text(readings.at_s[row])} at {context.place} "
            f"{lines[row - 1]}; {fix}",
            int(lines[row]),
        )
    context.note_rows(len(again), int(lines[again].min()), "repeated rows counted once")
    return readings.take(np.delete(np.arange(len(values)), again))


def commonest(values: Vector) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _lengths_s(starts_s: Vector) -> Vector:
    """How long each row lasts: until the next, unless rows are missing. The step may change on the way."""
    steps_s = np.diff(starts_s)
    usual_s = commonest(steps_s)
    if np.mean(steps_s == usual_s) < 0.5 and (usual_s < 1 or np.mean(steps_s % usual_s == 0) < 0.8):
        usual_s = float(np.median(steps_s))
        return np.append(np.where(steps_s <= 5 * usual_s, steps_s, usual_s), usual_s)
    # A run of equal steps is a resolution if it is long, or opens the file. Otherwise it is missing rows.
    run = np.concatenate(([0], np.cumsum(np.diff(steps_s) != 0)))
    size = np.bincount(run)[run]
    steady = (steps_s == usual_s) | (size >= 4) | ((size >= 2) & ((run == 0) | (steps_s < usual_s)))
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps_s)), np.argmax(steady)))
    resolution_s = steps_s[latest]
    return np.append(np.where(steps_s < 1.5 * resolution_s, steps_s, resolution_s), resolution_s[-1])


def _edges(context: FileContext, readings: Readings) -> tuple[Vector, Vector]:
    at_s, end_s = readings.at_s, readings.end_s
    if end_s is None:
        if len(at_s) < 2:
            raise context.error(
                "one row does not show how long an interval is; add more rows or an end column"
            )
        if readings.are_ends:
            return at_s - _lengths_s(-at_s[::-1])[::-1], at_s
        return at_s, at_s + _lengths_s(at_s)
    if (end_s <= at_s).any():
        line = int(readings.lines[np.argmax(end_s <= at_s)])
        raise context.error("the interval does not end after its start; correct it", line)
    if (overlaps := at_s[1:] < end_s[:-1]).any():
        earlier, later = readings.lines[np.argmax(overlaps) :][:2]
        raise context.error(
            f"the interval overlaps that of {context.place} {earlier}; remove one", int(later)
        )
    return at_s, end_s


def to_series(context: FileContext, readings: Readings, held: bool = False) -> Series:
    """Sorted readings as intervals. A `held` value lasts until the next stamp, however far that is."""
    if held:
        start_s, end_s = readings.at_s[:-1], readings.at_s[1:]
        readings = readings.take(np.arange(len(start_s)))
    else:
        start_s, end_s = _edges(context, readings)
    values = readings.values / readings.unit.per
    if readings.unit.kind == "energy":
        values = values * (3600 / (end_s - start_s))
    known = ~np.isnan(values)
    if not known.all():
        what = f"rows with no value for {quoted(readings.name)}, left as gaps"
        context.note_rows(int((~known).sum()), int(readings.lines[~known].min()), what)
    return Series(start_s[known], end_s[known], values[known])


def slot_values(series: Series, at_s: Vector) -> Vector:
    """The value in force at each time, NaN in gaps."""
    if not len(series):
        return np.full(len(at_s), np.nan)
    holder = np.maximum(np.searchsorted(series.start_s, at_s, side="right") - 1, 0)
    covered = (series.start_s[holder] <= at_s) & (at_s < series.end_s[holder])
    return np.where(covered, series.values[holder], np.nan)


def common_edges(parts: Sequence[Series]) -> Vector:
    edges = np.empty(0)
    for part in parts:
        edges = np.unique(np.concatenate((edges, part.start_s, part.end_s)))
    return edges


def between(edges: Vector, values: Vector) -> Series:
    known = ~np.isnan(values)
    return Series(edges[:-1][known], edges[1:][known], values[known])


def added(context: FileContext, channel: str, parts: Sequence[Series]) -> Series:
    """The sum of registers, wherever any of them has a value."""
    if len(parts) == 1:
        return parts[0]
    edges = common_edges(parts)
    total, present = np.zeros(len(edges[1:])), np.zeros(len(edges[1:]))
    for part in parts:
        values = slot_values(part, edges[:-1])
        total += np.nan_to_num(values)
        present += ~np.isnan(values)
    if (partly := (present > 0) & (present < present.max(initial=0))).any():
        first = utc_text(edges[np.argmax(partly)])
        context.note(
            f"some registers of {channel} have no value at times, first at {first}; the rest are added"
        )
    return between(edges, np.where(present > 0, total, np.nan))


def _counts_outwards(grid: Series, channels: Channels) -> bool:
    """Whether the grid's power is PV less load, as many inverters write it."""
    if not {"load", "pv"} <= channels.keys():
        return False
    net_kw = slot_values(channels["load"], grid.start_s) - slot_values(channels["pv"], grid.start_s)
    return bool(np.nansum(np.abs(grid.values + net_kw)) < 0.5 * np.nansum(np.abs(grid.values - net_kw)))


def to_channels(context: FileContext, parts: dict[str, list[Series]]) -> Channels:
    """Add up each channel's registers, and turn signed grid power into import and export."""
    channels = {name: added(context, name, series) for name, series in parts.items()}
    channels = {name: series for name, series in channels.items() if len(series)}
    if not channels:
        raise context.error("holds no interval with a value; export a period that has readings")
    for name in ("export", "pv"):
        if name in channels and channels[name].values.max() <= 0 and channels[name].values.min() < 0:
            context.note(f"{name} is written with a minus sign, which is dropped")
            channels[name] = replace(channels[name], values=np.abs(channels[name].values))
    grid = channels.pop("grid", None)
    if (
        grid is None
        and "import" in channels
        and "export" not in channels
        and channels["import"].values.min() < 0
    ):
        grid = channels.pop("import")
    if grid is not None and not {"import", "export"} <= channels.keys():
        if _counts_outwards(grid, channels):
            context.note("by the load and PV, positive grid values are export and negative ones import")
            grid = replace(grid, values=-grid.values)
        else:
            context.note("positive grid values are import, negative ones export")
        channels.setdefault("import", replace(grid, values=np.maximum(grid.values, 0)))
        channels.setdefault("export", replace(grid, values=np.maximum(-grid.values, 0)))
    return channels
