"""Two days of one home, and ways to write them as portals do."""

import random

import pytest

from controller.datafiles.needs import HintsNeeded
from tests.datafiles.reading import kwh, local_times, read, unix

FIRST = "2025-06-14T00:00+02:00"
ZONE = {"timezone": "Europe/Berlin"}
_rng = random.Random(7)
LOAD = [round(_rng.uniform(0.2, 1.6), 3) for _ in range(48)]
PV = [round(max(0, 3 - abs(n % 24 - 12.5) / 2) * _rng.uniform(0.5, 1), 3) for n in range(48)]
IN = [round(max(load - pv, 0), 3) for load, pv in zip(LOAD, PV, strict=True)]
OUT = [round(max(pv - load, 0), 3) for load, pv in zip(LOAD, PV, strict=True)]
TIMES = local_times(FIRST, 49, 60)
DAY = [value * (7 <= n % 24 < 22) for n, value in enumerate(LOAD)]
NIGHT = [round(value - day, 3) for value, day in zip(LOAD, DAY, strict=True)]


def rows(header, *columns, spell="{start:%Y-%m-%d %H:%M}"):
    """A line for each hour. A column is a list, or one cell for every row."""
    columns = [column if isinstance(column, list) else [column] * 48 for column in columns]
    lines = [
        ";".join([spell.format(start=TIMES[n], end=TIMES[n + 1], number=n % 24 + 1), *map(str, cells)])
        for n, cells in enumerate(zip(*columns, strict=True))
    ]
    return [*header.split("\n"), *lines] if header else lines


def counter(values, level):
    """As read at the start of each hour."""
    return [round(level + sum(values[:n]), 3) for n in range(len(values))]


def assert_reads(folder, lines, expected, warned=False, **hints):
    data = read(folder, lines, **ZONE | hints)
    assert {name: kwh(series) for name, series in data.channels.items()} == {
        name: pytest.approx(values, abs=1e-6) for name, values in expected.items()
    }
    assert {series.start_s[0] for series in data.channels.values()} == {unix(FIRST)}
    assert bool(data.warnings) == warned, data.warnings
    return data


def asked(folder, lines, **hints):
    with pytest.raises(HintsNeeded) as refusal:
        read(folder, lines, **hints)
    return refusal.value
