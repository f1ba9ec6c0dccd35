"""The times of a table's rows: zone, start or end stamps, and ends as utilities write them."""

import numpy as np

from controller.core.planning.problem import Vector
from controller.datafiles.body import Body
from controller.datafiles.clock import Clock, find_zone
from controller.datafiles.columns import Columns
from controller.datafiles.context import FileContext
from controller.datafiles.headings import Unit, zone_named_in
from controller.datafiles.intervals import Readings, commonest
from controller.datafiles.layouts import Layout
from controller.datafiles.numbers import Index
from controller.datafiles.rows import Table
from controller.datafiles.stamps import DAY_S, Stamps
from controller.datafiles.titles import is_austrian, likely_zone, stated_zone
from controller.datafiles.totals import Mask, total_rows

_HOUR_S = 3600


class Timeline:
    """Turns a table's time columns into UTC, and stamps each series' readings with them."""

    def __init__(self, context: FileContext, layout: Layout, table: Table, body: Body) -> None:
        columns, lines = body.columns, body.lines
        when = columns.when
        self._context, self._lines = context, lines
        order = body.stamps.order(context, layout.dates, lines)
        self.wall_s, self._offset_s = body.stamps.times(context, order, lines)
        self._ends = body.ends.times(context, order, lines) if columns.end else None
        self._ends_lack_date = columns.end is not None and columns.end.date == when.date
        # Where the time of day has a column of its own: each row's midnight on the wall clock.
        self._day_s = None if when.clock is None or columns.end else self.wall_s - body.stamps.clock_s()
        self._are_ends = False
        if columns.numbered and self._day_s is not None:
            self.wall_s = self._day_s + self._numbered_s(body.stamps.clock_s(), columns)
        elif not columns.end and not layout.states:
            self._are_ends = (
                context.hints.stamps or columns.side or layout.stamps or self._likely_side(body.stamps)
            ) == "end"
            context.note(f"a stamp marks the {'end' if self._are_ends else 'start'} of its interval")
        self._clock = None
        context.timezone = "as stamped"
        if (local := np.isnan(self._offset_s)).any():
            heading = " ".join(table.header[at] for at in (when.date, when.clock) if at is not None)
            stated = stated_zone(table.header, table.sample[0], table.above)
            zone = zone_named_in(heading) or (stated if stated == "UTC" else context.hints.timezone or stated)
            zone = zone or layout.timezone
            context.timezone = zone or self._implied_zone(table, int(lines[np.argmax(local)]))
            self._clock = Clock(find_zone(context, context.timezone), self.wall_s)

    def _implied_zone(self, table: Table, line: int) -> str:
        if is_austrian([*table.above, table.header, *table.sample[:1]]):
            self._context.note("the metering point is Austrian, so the stamps are taken as Europe/Vienna")
            return "Europe/Vienna"
        if zone := likely_zone(table.header):
            reason = "the stamps name no time zone, but the headings' language suggests one"
            self._context.ask("timezone", reason, zone, line=line)
        else:
            reason = "the stamps name no time zone (a name like Continent/City)"
            self._context.ask("timezone", reason, line=line)
        return "UTC"

    def _numbered_s(self, numbers: Vector, columns: Columns) -> Vector:
        """Seconds from midnight to the start of each numbered interval."""
        highest, is_from_0 = numbers.max(), numbers.min() == 0
        side = self._context.hints.stamps or columns.side
        per_day: int | None = 24
        if columns.numbered != "hour" or highest > 25:
            per_day = next(
                (n for n in (24, 48, 96, 288) if n - n / 24 <= highest + is_from_0 <= n + n / 24), None
            )
        if per_day is None:
            raise self._context.error(
                f"a day's rows are numbered up to {highest:.0f}, which shows no length of interval; "
                "export whole days, or give each row its time"
            )
        if not side and not is_from_0 and highest < per_day and columns.numbered == "hour":
            reason = "the hours hold neither 0 nor 24, so hour 1 may start or end at 01:00"
            self._context.ask("stamps", reason, "start", "end")
        first = 1 if side == "end" or (not is_from_0 and (side != "start" or highest >= per_day)) else 0
        self._context.note(
            f"interval {first} of a day starts at midnight and lasts {1440 // per_day} minutes"
        )
        return (numbers - first) * (DAY_S / per_day)

    def _likely_side(self, stamps: Stamps) -> str:
        """Whole days of end stamps run from one step after midnight to midnight."""
        clock_s = stamps.clock_s()
        if clock_s.max() >= DAY_S and clock_s.min() > 0:
            return "end"
        wall_s = np.unique(self.wall_s)
        if len(wall_s) > 2 and wall_s[-1] % DAY_S == 0 and wall_s[0] % DAY_S == commonest(np.diff(wall_s)):
            fix = self._context.hint("stamps", "start")
            self._context.note(
                f"the stamps run from one step after midnight to midnight; if they are starts, add {fix}"
            )
            return "end"
        return "start"

    def in_time_order(self, rows: Index) -> Index:
        return np.argsort(self.wall_s[rows], kind="stable")

    def totals(self, rows: Index, values: Vector) -> Mask:
        """Which of one series' rows only add up others."""
        wall_s, end_s = self.wall_s[rows], None if self._ends is None else self._ends[0][rows]
        if end_s is not None and self._ends_lack_date:
            end_s = np.where(end_s <= wall_s, end_s + DAY_S, end_s)
        return total_rows(wall_s, end_s, values)

    def local_offset_s(self) -> float | None:
        """Roughly how far the home's clock is from UTC. None if the stamps are in UTC, and so do not say."""
        if self._clock:
            return (
                None if self._context.timezone == "UTC" else float(self._clock.offset_s(self.wall_s[:1])[0])
            )
        return float(self._offset_s[0]) if self._offset_s.any() else None

    def readings(self, context: FileContext, name: str, unit: Unit, rows: Index, values: Vector) -> Readings:
        """One series with its times in UTC."""
        wall_s, lines = self.wall_s[rows], self._lines[rows]
        at_s = wall_s - self._offset_s[rows]
        local = np.isnan(at_s)
        if self._clock and self._day_s is not None and local.all():
            local = self._count_through(context, self._clock, at_s, rows, values)
        if self._clock and local.any():
            at_s[local] = self._clock.to_utc(
                context, wall_s[local], values[local], lines[local], self._are_ends
            )
        exists = ~np.isnan(at_s)
        if not exists.any():
            raise context.error("holds only times that the clocks skip; check the time zone")
        rows, at_s = rows[exists], at_s[exists]
        end_s = (
            None if self._ends is None else self._end_s(rows, at_s, self._ends[0][rows], self._ends[1][rows])
        )
        return Readings(name, unit, at_s, values[exists], lines[exists], end_s, self._are_ends)

    def _count_through(
        self, context: FileContext, clock: Clock, at_s: Vector, rows: Index, values: Vector
    ) -> Mask:
        """Fills `at_s` for days of 23 or 25 hours that are counted straight from midnight. Gives the other rows."""
        assert self._day_s is not None
        day_s, wall_s = self._day_s[rows], self.wall_s[rows]
        steps_s = np.diff(np.unique(wall_s))
        step_s = commonest(steps_s) if len(steps_s) else _HOUR_S
        since_s = wall_s - day_s - step_s * self._are_ends
        is_empty = np.nan_to_num(values) == 0
        # A table with room for a 25th hour leaves it empty on other days.
        left: Mask = ~((since_s >= DAY_S) & is_empty)
        for midnight_s, utc_s, length_s in clock.changes():
            on_day = day_s == midnight_s
            within = on_day & (since_s >= 0) & (since_s < length_s)
            count = len(np.unique(since_s[within]))
            is_straight = count * step_s == length_s or (
                length_s > DAY_S and (since_s[within] >= DAY_S).any()
            )
            # With a last hour of zeros, only a reading in the skipped hour shows how the day is counted.
            if is_straight and length_s < DAY_S and (on_day & ~within & ~np.isnan(values)).any():
                skipped = within & (clock.skips(wall_s - step_s * self._are_ends))
                is_straight = is_empty[on_day & ~within].all() and not is_empty[skipped].all()
            if is_straight:
                at_s[within] = utc_s + (wall_s - day_s)[within]
                left &= ~on_day
                context.note("a day on which the clocks change is counted straight through from midnight")
            elif length_s < DAY_S and _is_short_day(since_s[on_day], step_s, length_s):
                # One of the hours around the change is not listed; portals differ on which.
                at_s[on_day] = utc_s + step_s * (since_s[on_day].argsort().argsort() + self._are_ends)
                left &= ~on_day
        return left

    def _end_s(self, rows: Index, at_s: Vector, wall_s: Vector, offset_s: Vector) -> Vector:
        length_s = wall_s - self.wall_s[rows]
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


def _is_short_day(since_s: Vector, step_s: float, length_s: float) -> bool:
    """Whether the rows run from midnight to midnight, and are as many as the short day has intervals."""
    is_full = len(since_s) * step_s == length_s == len(np.unique(since_s)) * step_s
    if not (is_full and since_s.min() == 0 and since_s.max() == DAY_S - step_s):
        return False
    return bool((since_s >= 4 * _HOUR_S).sum() * step_s == DAY_S - 4 * _HOUR_S)
