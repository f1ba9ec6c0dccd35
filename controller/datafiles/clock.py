"""Turns wall-clock times into UTC, through both clock changes."""

import re
from bisect import bisect_left
from collections import Counter
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.numbers import Index
from controller.datafiles.stamps import DAY_S


def find_zone(context: FileContext, name: str) -> tzinfo:
    """A zone by its name in any letter case, or a fixed offset such as `+10:00`."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?", name.strip().upper()):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.strip().lower():
                return ZoneInfo(known)
    fix = context.hint("timezone", "Europe/Vienna", "+10:00")
    raise context.error(f"{quoted(name)} is not a time zone; write it like {fix}")


class Clock:
    """A zone's clock changes around the given times."""

    def __init__(self, zone: tzinfo, wall_s: Vector) -> None:
        def offset_s(unix_s: int) -> float:
            return (datetime.fromtimestamp(unix_s, zone).utcoffset() or timedelta()).total_seconds()

        self._zone = zone
        week_s = 7 * DAY_S
        first_s = int(wall_s.min()) - week_s
        changes_s, offsets_s = [], [offset_s(first_s)]
        for at_s in range(first_s, int(wall_s.max()) + week_s, week_s):
            if offset_s(at_s + week_s) != offsets_s[-1]:
                week = range(at_s, at_s + week_s + 1)
                changes_s.append(at_s + bisect_left(week, True, key=lambda s: offset_s(s) != offsets_s[-1]))
                offsets_s.append(offset_s(at_s + week_s))
        self._changes_s, self._offsets_s = np.array(changes_s, dtype=np.float64), np.array(offsets_s)

    def offset_s(self, unix_s: Vector) -> Vector:
        return self._offsets_s[np.searchsorted(self._changes_s, unix_s, side="right")]

    def _first_pass(self, wall_s: Vector) -> Vector:
        """UTC, with a time that is repeated or skipped read on the clock from before the change."""
        settled_s = self._changes_s + np.maximum(self._offsets_s[:-1], self._offsets_s[1:])
        offset_s: Vector = self._offsets_s[np.searchsorted(settled_s, wall_s, side="right")]
        return wall_s - offset_s

    def to_utc(
        self, context: FileContext, wall_s: Vector, values: Vector, lines: Index, are_ends: bool
    ) -> Vector:
        """UTC of one series' stamps in file order; NaN for empty rows in the hour that spring skips."""
        unix_s = self._first_pass(wall_s)
        rising = np.sign(np.diff(wall_s)).sum() >= 0
        for change_s, before_s, after_s in zip(
            self._changes_s, self._offsets_s, self._offsets_s[1:], strict=False
        ):
            low_s, high_s = change_s + min(before_s, after_s), change_s + max(before_s, after_s)
            inside = (wall_s >= low_s) & (wall_s < high_s)
            if after_s > before_s:
                self._place_skipped(
                    context, unix_s, wall_s, values, lines, are_ends, (low_s, high_s, before_s)
                )
                continue
            if are_ends and (wall_s == high_s).sum() > 1:
                inside = (wall_s > low_s) & (wall_s <= high_s)
            rows = np.flatnonzero(inside)[:: 1 if rising else -1]
            if len(rows):
                second = _second_pass(context, wall_s[rows], int(lines[rows[0]]), wall_s.min() >= low_s)
                unix_s[rows] = wall_s[rows] - np.where(second, after_s, before_s)
        return unix_s

    def _place_skipped(
        self,
        context: FileContext,
        unix_s: Vector,
        wall_s: Vector,
        values: Vector,
        lines: Index,
        are_ends: bool,
        change: tuple[float, float, float],
    ) -> None:
        """A stamp in the skipped hour is on the old clock, if that puts it in a free place or on its equal."""
        low_s, high_s, before_s = change
        inside = (wall_s >= low_s) & (wall_s < high_s)
        # An interval may end at 02:00, the moment that is also called 03:00.
        if are_ends and not (wall_s == high_s).any():
            inside &= wall_s > low_s
        if not inside.any():
            return
        near = (wall_s >= low_s) & (wall_s <= 2 * high_s - low_s)
        if not np.nan_to_num(values[inside]).any():
            taken = inside & (np.isnan(values) | np.isin(unix_s, unix_s[near & ~inside]))
            if taken.any():
                what = "empty rows left out in the hour that the clocks skip"
                context.note_rows(int(taken.sum()), int(lines[taken][0]), what)
            unix_s[taken] = np.nan
            return
        for moved in (inside, (wall_s > low_s) & (wall_s <= high_s))[: 1 + are_ends]:
            placed_s = np.where(moved, wall_s - before_s, unix_s)
            held: dict[float, float] = {}
            rows = np.flatnonzero(near & ~np.isnan(values))
            if all(held.setdefault(placed_s[row], values[row]) == values[row] for row in rows):
                unix_s[:] = placed_s
                what = "stamps in the hour that the clocks skip, read on the old clock"
                context.note_rows(int(moved.sum()), int(lines[moved][0]), what)
                return
        line = int(lines[inside & (np.nan_to_num(values) != 0)][0])
        text = f"this time does not exist in {self._zone}, where the clocks go forward then"
        if len(np.unique(wall_s[wall_s // DAY_S == low_s // DAY_S] // 3600)) < 24:
            raise context.error(
                f"{text}, and the hour after it has another value; correct or remove one", line
            )
        offset = (
            f"{'-' if before_s < 0 else '+'}{abs(before_s) // 3600:02.0f}:{abs(before_s) % 3600 / 60:02.0f}"
        )
        raise context.error(
            f"{text}, but the day has all 24 hours; name the file's own zone, or if it keeps winter time all "
            f"year, give {context.hint('timezone', offset)}",
            line,
        )

    def skips(self, wall_s: Vector) -> NDArray[np.bool_]:
        unix_s = self._first_pass(wall_s)
        skipped: NDArray[np.bool_] = unix_s + self.offset_s(unix_s) != wall_s
        return skipped

    def changes(self) -> list[tuple[float, float, float]]:
        """Of each day on which the clocks change: its midnight on the wall and in UTC, and its length."""
        days = []
        for at_s, before_s, after_s in zip(
            self._changes_s, self._offsets_s, self._offsets_s[1:], strict=False
        ):
            midnight_s = (at_s + min(before_s, after_s)) // DAY_S * DAY_S
            days.append((midnight_s, midnight_s - before_s, DAY_S + before_s - after_s))
        return days


def _second_pass(context: FileContext, wall_s: Vector, line: int, opens_file: bool) -> list[bool]:
    """Which rows of the repeated hour come after the clocks went back."""
    steps_back = np.flatnonzero(np.diff(wall_s) <= 0)
    if len(steps_back) == 1:
        return [index > steps_back[0] for index in range(len(wall_s))]
    if len(steps_back) == 0:
        taken = "winter" if opens_file else "summer"
        context.note(
            f"{context.place} {line}: the hour that the clocks repeat appears once; taken as {taken} time"
        )
        return [opens_file] * len(wall_s)
    context.note(
        f"{context.place} {line}: of two rows in the repeated hour, the first is taken as summer time"
    )
    seen: Counter[float] = Counter()
    second = []
    for at_s in wall_s.tolist():
        second.append(seen[at_s] % 2 == 1)
        seen[at_s] += 1
    return second
