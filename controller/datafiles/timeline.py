"""The times of a table's rows: zone, start or end stamps, and ends as utilities write them."""

import re

import numpy as np

from controller.core.planning.problem import Vector
from controller.datafiles.clock import Clock, find_zone
from controller.datafiles.columns import Columns
from controller.datafiles.context import FileContext
from controller.datafiles.headings import Unit, plain
from controller.datafiles.intervals import Readings, commonest
from controller.datafiles.layouts import Layout
from controller.datafiles.numbers import Index
from controller.datafiles.stamps import DAY_S, Stamps

_HOUR_S = 3600


class Timeline:
    """Turns a table's time columns into UTC, and stamps each series' readings with them."""

    def __init__(
        self,
        context: FileContext,
        layout: Layout,
        columns: Columns,
        heading: str,
        stamps: Stamps,
        ends: Stamps,
        lines: Index,
    ) -> None:
        self._job, self._lines = context, lines
        order = stamps.order(context, layout.dates, lines)
        self._wall_s, self._offset_s = stamps.times(context, order, lines)
        self._ends = ends.times(context, order, lines) if columns.end else None
        self._ends_lack_date = columns.end is not None and columns.end.date == columns.when.date
        self._clock = None
        context.timezone = "as stamped"
        if (local := np.isnan(self._offset_s)).any():
            context.timezone = _zone_in(heading) or context.hints.timezone or layout.timezone
            if context.timezone is None:
                fix = context.hint("timezone", "Europe/London")
                line = int(lines[np.argmax(local)])
                raise context.error(f"the stamps name no time zone; add the meter's, such as {fix}", line)
            self._clock = Clock(find_zone(context, context.timezone), self._wall_s)
        self._are_ends = False
        if not columns.end and not layout.states:
            self._are_ends = (
                context.hints.stamps or columns.side or layout.stamps or self._likely_side()
            ) == "end"
            context.note(f"a stamp marks the {'end' if self._are_ends else 'start'} of its interval")

    def _likely_side(self) -> str:
        """Whole days of end stamps run from one step after midnight to midnight."""
        wall_s = np.unique(self._wall_s)
        if len(wall_s) > 2 and wall_s[-1] % DAY_S == 0 and wall_s[0] % DAY_S == commonest(np.diff(wall_s)):
            fix = self._job.hint("stamps", "start")
            self._job.note(
                f"the stamps run from one step after midnight to midnight; if they are starts, add {fix}"
            )
            return "end"
        return "start"

    def in_time_order(self, rows: Index) -> Index:
        return np.argsort(self._wall_s[rows], kind="stable")

    def readings(self, name: str, unit: Unit, rows: Index, values: Vector) -> Readings:
        """One series with its times in UTC."""
        wall_s, lines = self._wall_s[rows], self._lines[rows]
        at_s = wall_s - self._offset_s[rows]
        if self._clock and (local := np.isnan(at_s)).any():
            at_s[local] = self._clock.to_utc(
                self._job, wall_s[local], values[local], lines[local], self._are_ends
            )
        exists = ~np.isnan(at_s)
        if not exists.any():
            raise self._job.error("holds only times that the clocks skip; check the time zone")
        rows, at_s = rows[exists], at_s[exists]
        end_s = (
            None if self._ends is None else self._end_s(rows, at_s, self._ends[0][rows], self._ends[1][rows])
        )
        return Readings(name, unit, at_s, values[exists], lines[exists], end_s, self._are_ends)

    def _end_s(self, rows: Index, at_s: Vector, wall_s: Vector, offset_s: Vector) -> Vector:
        length_s = wall_s - self._wall_s[rows]
        length_s += np.nan_to_num(self._offset_s[rows] - offset_s)
        if self._ends_lack_date:
            length_s[length_s < -_HOUR_S] += DAY_S
        usual_s = commonest(length_s)
        # An inclusive end, 00:59 or 00:59:59, stops just short of the next start.
        step_s = commonest(np.diff(np.sort(at_s))) if len(at_s) > 1 else np.ceil(usual_s / 300) * 300
        if 0 < step_s - usual_s <= 1 or (step_s - usual_s == 60 and step_s >= 300):
            length_s += (
                np.where(length_s % 300 != 0, step_s - usual_s, 0) if step_s >= 300 else step_s - usual_s
            )
            usual_s = step_s
        if self._clock is None:
            return at_s + length_s
        if usual_s > _HOUR_S:
            length_s -= self._clock.offset_s(at_s + length_s) - self._clock.offset_s(at_s)
            return at_s + length_s
        # Around a clock change, utilities write the end on either clock.
        shift_s = np.abs(self._clock.offset_s(at_s + 2 * _HOUR_S) - self._clock.offset_s(at_s - 2 * _HOUR_S))
        return at_s + np.where(np.abs(length_s - usual_s) == shift_s, usual_s, length_s)


def _zone_in(heading: str) -> str | None:
    """The zone in a heading such as `time_utc` or `Start (UTC+1)`."""
    if match := re.search(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([+-]\d\d?(?::\d\d)?)?", heading.lower()):
        return match[1] or "UTC"
    return "Europe/Brussels" if re.search(r"\b(cet cest|mez mesz)\b", plain(heading)) else None
