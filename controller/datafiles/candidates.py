"""The series that a table holds, before it is known what each one measures."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from controller.datafiles.body import Body
from controller.datafiles.context import FileContext, listed, quoted
from controller.datafiles.headings import (
    PRICE,
    TOTAL_ROW,
    Unit,
    channel_named,
    plain,
    unit_named,
)
from controller.datafiles.numbers import Index, Numbers
from controller.datafiles.rows import Table
from controller.datafiles.timeline import Timeline
from controller.datafiles.titles import Title, column_titles


@dataclass(eq=False)
class Candidate:
    """A value column, or those of its rows that carry one label, such as a register or a sensor."""

    name: str
    heading: str
    label: str
    area: str
    unit: Unit | None
    numbers: Numbers
    rows: Index
    meter: str
    title: Title
    body: Body
    timeline: Timeline

    @property
    def text(self) -> str:
        return plain(f"{self.label} {self.heading}")


def find_candidates(context: FileContext, table: Table, body: Body, timeline: Timeline) -> list[Candidate]:
    titles = column_titles(table.header, table.above)
    names = _names(table.header, titles)
    columns = _without_codes(context, table, body)
    candidates = []
    for group in body.groups(timeline.wall_s):
        for at in columns:
            heading, numbers, title = group.heading or table.header[at], body.numbers[at], titles[at]
            said = (heading, group.unit, *numbers.units, group.label)
            unit = next(filter(None, map(unit_named, said)), None)
            if not unit and group.unit:
                context.note(f"not used: {quoted(group.label or heading)} in {quoted(group.unit)}")
            elif not TOTAL_ROW.match(plain(title.meter)):
                name = (
                    group.label
                    if group.label and len(columns) == 1
                    else f"{group.label} {group.heading or names[at]}".strip()
                )
                meter = group.meter or title.meter
                unit = unit or unit_named(title.text)
                candidates.append(
                    Candidate(
                        name,
                        heading,
                        group.label,
                        group.area,
                        unit,
                        numbers,
                        group.rows,
                        meter,
                        title,
                        body,
                        timeline,
                    )
                )
    return candidates


def _names(header: list[str], titles: list[Title]) -> list[str]:
    """What a hint calls each column: its heading, with its title or its place if another has that heading."""
    names = list(header)
    for qualified in (
        [f"{title.text} {name}".strip() for name, title in zip(header, titles, strict=True)],
        [f"{name} column {at + 1}".strip() for at, name in enumerate(header)],
    ):
        keys = [(title.meter, plain(name)) for name, title in zip(names, titles, strict=True)]
        counts = Counter(keys)
        names = [qualified[at] if counts[key] > 1 or not key[1] else names[at] for at, key in enumerate(keys)]
    return names


def _without_codes(context: FileContext, table: Table, body: Body) -> list[int]:
    """The value columns, less those that only hold a code, a flag or the row's number."""
    pointed_out = {plain(name) for name in context.hints.columns}
    codes = [
        at
        for at, numbers in body.numbers.items()
        if not _says_something(table.header[at], pointed_out) and not numbers.units and _is_code(numbers)
    ]
    if len(codes) == len(body.numbers):
        codes = [at for at in codes if np.nan_to_num(body.numbers[at].as_written()).min() >= 1e6]
    if codes and len(codes) < len(body.numbers):
        context.note(f"codes, not readings: {listed(table.header[at] for at in codes)}")
        return [at for at in body.numbers if at not in codes]
    return list(body.numbers)


def _says_something(heading: str, pointed_out: set[str]) -> bool:
    name = plain(heading)
    is_value = name in ("state", "volume", "value") or PRICE.search(name)
    return bool(name in pointed_out or is_value or unit_named(heading) or channel_named(heading))


def _is_code(numbers: Numbers) -> bool:
    values = numbers.as_written()
    values = values[~np.isnan(values)]
    if len(values) < 3 or (values % 1).any():
        return False
    steps = np.diff(values)
    # Hours, weekdays and row numbers count on by one, or start again.
    counts = (steps == 1).sum() >= 0.8 * (steps != 0).sum() and (values.max() <= 366 or (steps == 1).all())
    return bool(
        counts
        or values.min() >= 1e11
        or (len(values) >= 24 and len(np.unique(values)) <= 3)
        or not steps.any()
    )
