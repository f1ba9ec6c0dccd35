"""Where a report's bars and lines go, in percent of the chart. The page's template draws them."""

import math
from typing import NamedTuple

from controller.backtest.sections import Bars, Lines, figure

_LABEL_ROOM = 16  # at the right of the bars, for a figure
_MOST_DATES = 5


class Bar(NamedTuple):
    """One bar, with its figure at its right."""

    left: float
    width: float
    text: str


class Mark(NamedTuple):
    """A label on an axis."""

    at: float
    text: str


class LineChart(NamedTuple):
    """The points of each line, and the marks of both axes."""

    points: list[str]
    amounts: list[Mark]
    dates: list[Mark]


def bars(chart: Bars) -> tuple[float, list[list[Bar]]]:
    """Where zero is, and the bars of each label."""
    values = [0, *(cents for series in chart.series.values() for cents in series)]
    scale = (99 - _LABEL_ROOM) / (max(values) - min(values) or 1)
    zero = 0.5 - min(values) * scale
    return round(zero, 2), [
        [Bar(round(zero + min(c, 0) * scale, 2), round(abs(c) * scale, 2), figure(c)) for c in row]
        for row in zip(*chart.series.values(), strict=True)
    ]


def lines(chart: Lines) -> LineChart:
    values = [cents for series in chart.series.values() for cents in series]
    rough = max((max(values) - min(values)) / 4, 1)
    power: int = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    low = math.floor(round(min(values), 3) / step) * step
    high = max(math.ceil(max(values) / step) * step, low + step)
    last = len(chart.labels) - 1

    def down(cents: float) -> float:
        return round(100 * (high - cents) / (high - low), 2)

    return LineChart(
        [
            " ".join(f"{100 * i / last:.2f},{down(cents)}" for i, cents in enumerate(series))
            for series in chart.series.values()
        ],
        [Mark(down(cents), figure(cents)) for cents in range(low, high + 1, step)],
        [
            Mark(round(100 * i / last, 2), chart.labels[i])
            for i in range(0, last + 1, math.ceil(last / (_MOST_DATES - 1)))
        ],
    )
