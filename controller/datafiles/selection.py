"""Chooses which of a table's series to use, and as which channel."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeVar

from controller.core.forecast.series import Series
from controller.datafiles import headings
from controller.datafiles.context import FileContext, listed, quoted
from controller.datafiles.file_data import PRICES, FileData
from controller.datafiles.headings import Unit, plain
from controller.datafiles.intervals import to_channels
from controller.datafiles.layouts import Layout
from controller.datafiles.numbers import Index, Numbers
from controller.datafiles.rows import Table
from controller.feeds.areas import zone_named

T = TypeVar("T")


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

    @property
    def text(self) -> str:
        return plain(f"{self.label} {self.heading}")


Chosen = dict[str, list[Candidate]]
Found = dict[str | None, list[Candidate]]
"""By channel; None for the series whose names say nothing."""


def pick_meter(context: FileContext, meters: list[str]) -> str | None:
    """The meter that the hints ask for, if they ask."""
    wanted = context.hints.meter or context.hints.area
    found = next((meter for meter in meters if wanted and plain(meter) == plain(wanted)), None)
    if found is None and context.hints.meter:
        raise context.error(f"has no meter {quoted(context.hints.meter)}; it has {listed(meters)}")
    return found


def several_meters(context: FileContext, meters: list[str]) -> Exception:
    fix = context.hint("meter", quoted(meters[0])[1:-1])
    return context.error(f"holds several meters or homes ({listed(meters)}); choose one, as in {fix}")


def _channel(layout: Layout, candidate: Candidate) -> str | None:
    """What the names say; "ignore" for what is not electricity, and None if they say nothing."""
    for pattern, role in layout.roles.items():
        if re.search(pattern, candidate.text):
            return role
    named = headings.channel_named(candidate.text)
    priced = candidate.unit.kind == "price" if candidate.unit else headings.PRICE.search(candidate.text)
    if headings.UNRELATED.search(candidate.text) and not (priced and candidate.unit):
        return "ignore"
    if priced:
        return "sell" if named == "export" else "buy"
    return named


def _zone(candidate: Candidate) -> str | None:
    """The bidding zone that a series' name begins with."""
    parts = plain(candidate.area or candidate.name).split()
    return next(filter(None, (zone_named(" ".join(parts[:count])) for count in (3, 2, 1))), None)


def _in_area(context: FileContext, candidates: list[Candidate]) -> list[Candidate]:
    """The price series of the area asked for: by its whole name, by its zone, else by the words given."""
    area = context.hints.area or ""
    wanted, zone = re.escape(plain(area)), zone_named(area)

    def matching(pattern: str) -> list[Candidate]:
        return [
            candidate
            for candidate in candidates
            if re.search(pattern, plain(candidate.area or candidate.name))
        ]

    # The zone that Germany shared with Austria until 2018 is not today's.
    in_zone = [
        candidate
        for candidate in candidates
        if zone and _zone(candidate) == zone and "de at lu" not in candidate.text
    ]
    if found := matching(f"^{wanted}$") or in_zone or matching(rf"^{wanted}\b") or matching(rf"\b{wanted}\b"):
        return found
    if len(candidates) == 1 and not candidates[0].area and not _zone(candidates[0]):
        context.note("the file names no price area, so the area given is not checked")
        return candidates
    raise context.error(f"has no price area {quoted(context.hints.area or '')}; it has {_areas(candidates)}")


def _areas(candidates: list[Candidate]) -> str:
    return listed(candidate.area or candidate.name.partition(" [")[0] for candidate in candidates)


def _narrow(context: FileContext, channel: str, candidates: list[Candidate]) -> list[Candidate]:
    """Of several series for one channel: one area's price, or the registers that add up to the whole."""
    if channel in PRICES and context.hints.area:
        candidates = _in_area(context, candidates)
    candidates = [
        candidate for candidate in candidates if candidate.numbers.has_values(candidate.rows)
    ] or candidates[:1]
    if len({(candidate.heading, candidate.label, candidate.area) for candidate in candidates}) == 1:
        return candidates
    choose = context.column_hint(candidates[0].name, channel)
    if channel in PRICES:
        fix = f"{context.hint('area', 'NAME')} or {choose}"
        raise context.error(
            f"has several price areas or columns ({_areas(candidates)}); choose one with {fix}"
        )

    def rank(candidate: Candidate) -> tuple[bool, bool, bool]:
        kind = candidate.unit.kind if candidate.unit else None
        return kind is None, kind == "power", bool(headings.COUNTER.search(candidate.text))

    best = min(map(rank, candidates))
    candidates = [candidate for candidate in candidates if rank(candidate) == best]
    rest = [candidate for candidate in candidates if not headings.PART.search(candidate.text)]
    if not rest:
        return candidates
    if len(candidates) == 1 or (
        len(rest) == 1 and (len(candidates) > 2 or headings.WHOLE.search(rest[0].text))
    ):
        return rest
    raise context.error(
        f"{listed(candidate.name for candidate in candidates)} could each be the {channel}; choose one with {choose}, "
        "or name several to add them up"
    )


def choose(
    context: FileContext, layout: Layout, table: Table, candidates: list[Candidate]
) -> dict[str, list[Candidate]]:
    """The series for each channel: those that the hints name, and for other channels what the headings say."""
    chosen, found = _by_role(context, layout, table, candidates)
    direction_is_stated = _place_undirected(context, layout, table, chosen, found)
    for channel, group in found.items():
        if channel and group and channel not in chosen:
            chosen[channel] = _narrow(context, channel, group)
    if not chosen:
        raise context.error(
            f"none of {listed(candidate.name for candidate in candidates)} looks like energy, power or a price; "
            f"say which is, as in {context.column_hint(candidates[0].name, 'import')}"
        )
    used = {candidate for group in chosen.values() for candidate in group}
    if unused := [candidate.area or candidate.name for candidate in candidates if candidate not in used]:
        context.note(f"not used: {listed(dict.fromkeys(unused))}")
    chosen = as_hinted(context, chosen)
    for name, group in chosen.items():
        context.note(f"{name} is read from {listed(dict.fromkeys(candidate.name for candidate in group))}")
    is_hinted = context.hints.channel or context.hints.columns
    if list(chosen) == ["import"] and not is_hinted and (layout.undirected or not direction_is_stated):
        context.note(
            f"the file does not say which way the energy flows; if out, add {context.hint('channel', 'export')}"
        )
    return dict(chosen)


def _by_role(
    context: FileContext, layout: Layout, table: Table, candidates: list[Candidate]
) -> tuple[Chosen, Found]:
    """The series that a column hint names, and the others by what their names say."""
    hinted = {plain(name): role for name, role in context.hints.columns.items()}
    names = dict.fromkeys(
        [*table.header, *(text for candidate in candidates for text in (candidate.label, candidate.name))]
    )
    for name in context.hints.columns:
        if plain(name) not in map(plain, names):
            raise context.error(f"has no column {quoted(name)}; it has {listed(filter(None, names))}")
    chosen: Chosen = defaultdict(list)
    found: Found = defaultdict(list)
    for candidate in candidates:
        roles = (hinted.get(plain(text)) for text in (candidate.name, candidate.label, candidate.heading))
        if role := next(filter(None, roles), None):
            chosen[role].append(candidate)
        else:
            found[_channel(layout, candidate)].append(candidate)
    for other in ("ignore", "start", "end"):
        chosen.pop(other, None)
    found.pop("ignore", None)
    return chosen, found


def _place_undirected(
    context: FileContext, layout: Layout, table: Table, chosen: Chosen, found: Found
) -> bool:
    """Moves the series called "usage", or nothing at all, to a channel. False if no name gave any lead."""
    usage, unnamed = found.pop("usage", []), found.pop(None, [])
    if not found and any(headings.SAYS_EXPORT.search(plain(" ".join(cells))) for cells in table.above):
        context.note("a line above the header says that this is export")
        found["export"], usage, unnamed = usage or unnamed, [], []
    # From a supplier, "Lieferung" is import. Beside the import it is the other direction.
    if "import" in found and (
        delivery := [candidate for candidate in unnamed if "lieferung" in candidate.text]
    ):
        found.setdefault("export", delivery)
    present = {*found, *chosen}
    is_explained = layout.headings or context.hints.columns or context.hints.channel
    if usage:
        is_load = "import" in present or "grid" in present or ("pv" in present and "export" not in present)
        found.setdefault("load" if is_load else "import", usage)
    elif unnamed and not present - set(PRICES):
        # Beside prices, only a unit shows that a column of numbers is energy.
        unnamed = [candidate for candidate in unnamed if candidate.unit or not present]
        unit = headings.unit_named(context.hints.unit or "")
        channel = context.hints.channel or ("buy" if unit and unit.kind == "price" else "import")
        if unnamed and channel not in present:
            found[channel] = unnamed
    elif not (is_explained or present & {"import", "load", "grid"}):
        for candidate in unnamed:
            if candidate.unit:
                fix = f"{context.column_hint(candidate.name, 'import')}, or load, grid or ignore in its place"
                raise context.error(f"{quoted(candidate.name)} does not say what it measures; add {fix}")
    return bool(present or usage)


def as_hinted(context: FileContext, channels: dict[str, T]) -> dict[str, T]:
    """The `channel` hint renames a file's only series, or picks one of several."""
    wanted = context.hints.channel
    if wanted is None:
        return channels
    if wanted in channels:
        return {wanted: channels[wanted]}
    if len(channels) > 1:
        raise context.error(
            f"holds {listed(channels)} but no {wanted}; leave out {context.hint('channel', wanted)}"
        )
    return {wanted: next(iter(channels.values()))}


def of_meters(context: FileContext, format: str, parts: dict[str, dict[str, list[Series]]]) -> FileData:
    """The result for a format that keeps its meters apart: the one asked for, or else all of them."""
    if not parts:
        raise context.error("holds no readings of electricity; export a period that has some")
    if chosen := pick_meter(context, list(parts)):
        parts = {chosen: parts[chosen]}
    meters = {meter: to_channels(context, as_hinted(context, channels)) for meter, channels in parts.items()}
    first = next(iter(meters))
    if len(meters) == 1:
        return context.result(format, meters[first])
    context.note(
        f"holds the meters {listed(meters)}; the first is shown first, and {context.hint('meter', 'ID')} picks one"
    )
    return context.result(format, meters[first], meters)
