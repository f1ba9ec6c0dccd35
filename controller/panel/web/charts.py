"""The geometry of the page's charts. Every coordinate is a percentage, so that a chart fits any width."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.core.home.status import Status
from controller.panel import sentences

Point = tuple[float, float | None]
"""A slot's start and its value."""


class Mark(NamedTuple):
    """A labelled tick on an axis."""

    at: float
    label: str


class Axis(NamedTuple):
    """Maps `low`..`high` onto 0..100."""

    low: float
    high: float
    marks: list[Mark]

    def place(self, value: float) -> float:
        return round(min(max(0, 100 * (value - self.low) / (self.high - self.low)), 100), 2)


def time_axis(status: Status, from_s: float, to_s: float) -> Axis:
    """Marked at whole local hours, which in some zones are not whole hours of UTC."""
    axis = Axis(from_s, to_s, [])
    every_h = 4 if to_s - from_s > 12 * 3600 else 2 if to_s - from_s > 6 * 3600 else 1
    for unix_s in range(math.ceil(from_s / 900) * 900, int(to_s), 900):
        then = sentences.local(status, unix_s)
        if then.minute == 0 and then.hour % every_h == 0:
            axis.marks.append(Mark(axis.place(unix_s), f"{then:%H:%M}"))
    return axis


def _known(points: Sequence[Point]) -> list[tuple[float, float]]:
    return [(start_s, value) for start_s, value in points if value is not None and math.isfinite(value)]


def value_axis(points: Sequence[Point], least_span: float) -> Axis:
    """Takes in zero and every value, with marks at round numbers; it runs from the top down."""
    values = [0.0, *(round(value, 4) for _, value in _known(points))]
    low = 1.1 * min(values)
    high = max(1.1 * max(values), low + least_span)
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(size * power for size in (1, 2, 5, 10) if (high - low) / (size * power) <= 5)
    first, last = math.ceil(low / step), math.floor(high / step)
    axis = Axis(high, low, [])
    axis.marks.extend(Mark(axis.place(i * step), f"{i * step:g}") for i in range(first, last + 1))
    return axis


def steps(points: Sequence[Point], slot_s: float, x: Axis, y: Axis, filled: bool = False) -> str:
    """An SVG path that is level across each slot and breaks where a value is missing."""
    runs: list[list[tuple[float, float]]] = []
    for start_s, value in _known(points):
        if not runs or start_s != runs[-1][-1][0] + slot_s:
            runs.append([])
        runs[-1].append((start_s, value))
    path = ""
    for run in runs:
        path += f"M{x.place(run[0][0]):g} {y.place(0 if filled else run[0][1]):g}"
        path += "".join(f"V{y.place(value):g}H{x.place(start_s + slot_s):g}" for start_s, value in run)
        path += f"V{y.place(0):g}Z" if filled else ""
    return path


def bars(points: Sequence[Point], x: Axis, y: Axis) -> str:
    """An SVG path with a bar for each value, on an axis that counts them."""
    return "".join(
        f"M{x.place(at + 0.12):g} {y.place(0):g}V{y.place(value):g}H{x.place(at + 0.88):g}V{y.place(0):g}Z"
        for at, value in _known(points)
    )


def slope(points: Sequence[Point], x: Axis, y: Axis, filled: bool = False) -> str:
    """An SVG path that runs straight from each moment's value to the next."""
    known = _known(points)
    if not known:
        return ""
    path = "M" + "L".join(f"{x.place(unix_s):g} {y.place(value):g}" for unix_s, value in known)
    return f"{path}V{y.place(0):g}H{x.place(known[0][0]):g}Z" if filled else path
