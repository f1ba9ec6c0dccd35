"""Chooses which of a table's series to use, and as which channel."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeVar

from controller.core.forecast.series import Series
from controller.datafiles import headings
from controller.datafiles.data import PRICES, FileData
from controller.datafiles.headings import Unit, plain
from controller.datafiles.intervals import to_channels
from controller.datafiles.job import Job, listed, quoted
from controller.datafiles.layouts import Layout
from controller.datafiles.numbers import Index, Numbers
from controller.datafiles.rows import Table
from controller.feeds.areas import zone_named

T = TypeVar("T")


@dataclass(eq=False)
class Track:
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


def pick_meter(job: Job, meters: list[str]) -> str | None:
    """The meter that the hints ask for, if they ask."""
    wanted = job.hints.meter or job.hints.area
    found = next((meter for meter in meters if wanted and plain(meter) == plain(wanted)), None)
    if found is None and job.hints.meter:
        raise job.error(f"has no meter {quoted(job.hints.meter)}; it has {listed(meters)}")
    return found


def several_meters(job: Job, meters: list[str]) -> Exception:
    fix = job.hint("meter", quoted(meters[0])[1:-1])
    return job.error(f"holds several meters or homes ({listed(meters)}); choose one, as in {fix}")


def _channel(layout: Layout, track: Track) -> str | None:
    """What the names say; "ignore" for what is not electricity, and None if they say nothing."""
    for pattern, role in layout.roles.items():
        if re.search(pattern, track.text):
            return role
    named = headings.channel_named(track.text)
    priced = track.unit.kind == "price" if track.unit else headings.PRICE.search(track.text)
    if headings.UNRELATED.search(track.text) and not (priced and track.unit):
        return "ignore"
    if priced:
        return "sell" if named == "export" else "buy"
    return named


def _zone(track: Track) -> str | None:
    """The bidding zone that a series' name begins with."""
    parts = plain(track.area or track.name).split()
    return next(filter(None, (zone_named(" ".join(parts[:count])) for count in (3, 2, 1))), None)


def _in_area(job: Job, tracks: list[Track]) -> list[Track]:
    """The price series of the area asked for: by its whole name, by its zone, else by the words given."""
    area = job.hints.area or ""
    wanted, zone = re.escape(plain(area)), zone_named(area)

    def matching(pattern: str) -> list[Track]:
        return [track for track in tracks if re.search(pattern, plain(track.area or track.name))]

    # The zone that Germany shared with Austria until 2018 is not today's.
    in_zone = [track for track in tracks if zone and _zone(track) == zone and "de at lu" not in track.text]
    if found := matching(f"^{wanted}$") or in_zone or matching(rf"^{wanted}\b") or matching(rf"\b{wanted}\b"):
        return found
    if len(tracks) == 1 and not tracks[0].area and not _zone(tracks[0]):
        job.note("the file names no price area, so the area given is not checked")
        return tracks
    raise job.error(f"has no price area {quoted(job.hints.area or '')}; it has {_areas(tracks)}")


def _areas(tracks: list[Track]) -> str:
    return listed(track.area or track.name.partition(" [")[0] for track in tracks)


def _narrow(job: Job, channel: str, tracks: list[Track]) -> list[Track]:
    """Of several series for one channel: one area's price, or the registers that add up to the whole."""
    if channel in PRICES and job.hints.area:
        tracks = _in_area(job, tracks)
    tracks = [track for track in tracks if track.numbers.has_values(track.rows)] or tracks[:1]
    if len({(track.heading, track.label, track.area) for track in tracks}) == 1:
        return tracks
    choose = job.column_hint(tracks[0].name, channel)
    if channel in PRICES:
        fix = f"{job.hint('area', 'NAME')} or {choose}"
        raise job.error(f"has several price areas or columns ({_areas(tracks)}); choose one with {fix}")

    def rank(track: Track) -> tuple[bool, bool, bool]:
        kind = track.unit.kind if track.unit else None
        return kind is None, kind == "power", bool(headings.COUNTER.search(track.text))

    best = min(map(rank, tracks))
    tracks = [track for track in tracks if rank(track) == best]
    rest = [track for track in tracks if not headings.PART.search(track.text)]
    if not rest:
        return tracks
    if len(tracks) == 1 or (len(rest) == 1 and (len(tracks) > 2 or headings.WHOLE.search(rest[0].text))):
        return rest
    raise job.error(
        f"{listed(track.name for track in tracks)} could each be the {channel}; choose one with {choose}, "
        "or name several to add them up"
    )


def choose(job: Job, layout: Layout, table: Table, tracks: list[Track]) -> dict[str, list[Track]]:
    told = {plain(name): role for name, role in job.hints.columns.items()}
    names = dict.fromkeys([*table.header, *(text for track in tracks for text in (track.label, track.name))])
    for name in job.hints.columns:
        if plain(name) not in map(plain, names):
            raise job.error(f"has no column {quoted(name)}; it has {listed(filter(None, names))}")
    chosen: dict[str, list[Track]] = defaultdict(list)
    found: dict[str | None, list[Track]] = defaultdict(list)
    for track in tracks:
        role = next(
            filter(None, (told.get(plain(text)) for text in (track.name, track.label, track.heading))), None
        )
        (chosen[role] if role else found[_channel(layout, track)]).append(track)
    for other in ("ignore", "start", "end"):
        chosen.pop(other, None)
    found.pop("ignore", None)
    usage, unnamed = found.pop("usage", []), found.pop(None, [])
    if not found and any(headings.SAYS_EXPORT.search(plain(" ".join(cells))) for cells in table.above):
        job.note("a line above the header says that this is export")
        found["export"], usage, unnamed = usage or unnamed, [], []
    # From a supplier, "Lieferung" is import. Beside the import it is the other direction.
    if "import" in found and (delivery := [track for track in unnamed if "lieferung" in track.text]):
        found.setdefault("export", delivery)
    present = {*found, *chosen}
    if usage:
        is_load = "import" in present or "grid" in present or ("pv" in present and "export" not in present)
        found.setdefault("load" if is_load else "import", usage)
    elif unnamed and not present - set(PRICES):
        # Beside prices, only a unit shows that a column of numbers is energy.
        unnamed = [track for track in unnamed if track.unit or not present]
        hinted = headings.unit_named(job.hints.unit or "")
        channel = job.hints.channel or ("buy" if hinted and hinted.kind == "price" else "import")
        if unnamed and channel not in present:
            found[channel] = unnamed
    elif not (layout.headings or told or job.hints.channel or present & {"import", "load", "grid"}):
        for track in unnamed:
            if track.unit:
                fix = f"{job.column_hint(track.name, 'import')}, or load, grid or ignore in its place"
                raise job.error(f"{quoted(track.name)} does not say what it measures; add {fix}")
    for named, candidates in found.items():
        if named and candidates and named not in chosen:
            chosen[named] = _narrow(job, named, candidates)
    if not chosen:
        raise job.error(
            f"none of {listed(track.name for track in tracks)} looks like energy, power or a price; "
            f"say which is, as in {job.column_hint(tracks[0].name, 'import')}"
        )
    used = {track for group in chosen.values() for track in group}
    if unused := [track.area or track.name for track in tracks if track not in used]:
        job.note(f"not used: {listed(dict.fromkeys(unused))}")
    chosen = as_hinted(job, chosen)
    for name, group in chosen.items():
        job.note(f"{name} is read from {listed(dict.fromkeys(track.name for track in group))}")
    if (
        list(chosen) == ["import"]
        and not job.hints.channel
        and not told
        and (layout.undirected or not (present or usage))
    ):
        job.note(
            f"the file does not say which way the energy flows; if out, add {job.hint('channel', 'export')}"
        )
    return dict(chosen)


def as_hinted(job: Job, channels: dict[str, T]) -> dict[str, T]:
    """The `channel` hint renames a file's only series, or picks one of several."""
    wanted = job.hints.channel
    if wanted is None:
        return channels
    if wanted in channels:
        return {wanted: channels[wanted]}
    if len(channels) > 1:
        raise job.error(f"holds {listed(channels)} but no {wanted}; leave out {job.hint('channel', wanted)}")
    return {wanted: next(iter(channels.values()))}


def of_meters(job: Job, format: str, parts: dict[str, dict[str, list[Series]]]) -> FileData:
    """The result for a format that keeps its meters apart: the one asked for, or else all of them."""
    if not parts:
        raise job.error("holds no readings of electricity; export a period that has some")
    if chosen := pick_meter(job, list(parts)):
        parts = {chosen: parts[chosen]}
    meters = {meter: to_channels(job, as_hinted(job, channels)) for meter, channels in parts.items()}
    first = next(iter(meters))
    if len(meters) == 1:
        return job.result(format, meters[first])
    job.note(
        f"holds the meters {listed(meters)}; the first is shown first, and {job.hint('meter', 'ID')} picks one"
    )
    return job.result(format, meters[first], meters)
