"""Chooses which of a table's series to use, and as which channel."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles import headings
from controller.datafiles.candidates import Candidate
from controller.datafiles.comparing import combined, lies_within, take_turns, total_kwh
from controller.datafiles.context import FileContext, listed, quoted
from controller.datafiles.file_data import PRICES, Channels, FileData
from controller.datafiles.headings import channel_named, plain, unit_named
from controller.datafiles.intervals import to_channels
from controller.datafiles.layouts import Layout
from controller.datafiles.plausibility import check_plausible
from controller.datafiles.registers import registers_of
from controller.datafiles.rows import Table
from controller.feeds.areas import zone_named

T = TypeVar("T")
ROLES = ("import", "export", "grid", "load", "pv", "ignore")

Tried = Callable[[Candidate], Series | None]
Chosen = dict[str, list[Candidate]]
Found = dict[str | None, list[Candidate]]
"""By channel; None for the series whose names say nothing."""


@dataclass(frozen=True)
class Selection:
    """The series for each channel, and what the names of the others say they are."""

    chosen: Chosen
    unused: dict[Candidate, str | None]
    is_directed: bool
    """False if the file's one series was taken as import for want of any sign."""


def pick_meter(context: FileContext, meters: list[str]) -> str | None:
    """The meter that the hints ask for, if they ask."""
    wanted = context.hints.meter or context.hints.area
    found = next((meter for meter in meters if wanted and plain(meter) == plain(wanted)), None)
    if found is None and context.hints.meter:
        raise context.error(f"has no meter {quoted(context.hints.meter)}; it has {listed(meters)}")
    return found


def ask_for_meter(context: FileContext, meters: list[str]) -> None:
    context.ask("meter", f"holds several meters or homes ({listed(meters)})", *meters)


def several_meters(context: FileContext, meters: list[str]) -> Exception:
    ask_for_meter(context, meters)
    return context.refusal()


def _channel(context: FileContext, layout: Layout, candidate: Candidate) -> str | None:
    """What the names say; "ignore" for what is not electricity, and None if they say nothing."""
    text, title = candidate.text, candidate.title
    for pattern, role in layout.roles.items():
        if re.search(pattern, text):
            return role
    named = channel_named(text)
    if named in (None, "usage"):
        named = channel_named(title.text) or named
    if candidate.unit:
        priced = candidate.unit.kind == "price"
    else:
        hinted = unit_named(context.hints.unit or "")
        is_register = headings.PART.search(text) and not (hinted and hinted.kind == "price")
        priced = bool(headings.PRICE.search(text) or (headings.TARIFF.search(text) and not is_register))
    # The unit in a column of its own is that of the energy, not of the price beside it.
    if candidate.unit and not priced and re.search("price|preis|prijs|prix", plain(candidate.heading)):
        return "ignore"
    is_unrelated = headings.UNRELATED.search(text) and not (priced and candidate.unit)
    if is_unrelated or headings.OTHER_SUPPLY.search(plain(title.text)):
        return "ignore"
    if priced:
        return "sell" if named == "export" else "buy"
    return title.direction or named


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


def _one_price(context: FileContext, channel: str, candidates: list[Candidate]) -> list[Candidate]:
    if context.hints.area:
        candidates = _in_area(context, candidates)
    if (unit := unit_named(context.hints.unit or "")) and unit.currency:
        candidates = [
            c for c in candidates if headings.currency_named(c.heading) == unit.currency
        ] or candidates
    candidates = [c for c in candidates if c.numbers.has_values(c.rows)] or candidates[:1]
    if len({(c.numbers, c.label, c.area) for c in candidates}) == 1:
        return candidates
    areas = list(dict.fromkeys(c.area or _zone(c) for c in candidates))
    if len(areas) > 1:
        context.ask("area", f"has several price areas ({_areas(candidates)})")
        candidates = [c for c in candidates if c.area and c.area == candidates[0].area] or candidates[:1]
    if len(candidates) > 1:
        names = listed(candidate.heading if candidate.area else candidate.name for candidate in candidates)
        context.ask("columns", f"has several price columns ({names})", channel)
    return candidates[:1]


def _narrow(
    context: FileContext, channel: str, candidates: list[Candidate], tried: Tried, is_named: bool = True
) -> list[Candidate]:
    """Of several series for one channel: one area's price, or the registers that add up to the whole."""
    if channel in PRICES:
        return _one_price(context, channel, candidates)
    # Two columns that only say "grid" and take turns are its two directions, and no registers.
    is_named = is_named and channel != "grid"
    candidates, is_settled = registers_of(candidates, tried, is_named)
    if is_settled:
        return candidates
    if not is_named and len(candidates) <= 4:
        for candidate in candidates:
            ask_role(context, candidate)
    else:
        names = listed(candidate.name for candidate in candidates)
        context.ask(
            "columns", f"{names} could each be the {channel}, and those that are named add up", channel
        )
    return candidates[:1]


def ask_role(context: FileContext, candidate: Candidate) -> None:
    reason = f"{quoted(candidate.name)} does not say what it measures"
    context.ask("columns", reason, *ROLES, column=candidate.name)


def choose(
    context: FileContext, layout: Layout, table: Table, candidates: list[Candidate], tried: Tried
) -> Selection:
    """The series for each channel: those that the hints name, and for other channels what the headings say."""
    chosen, found, said = _by_role(context, layout, table, candidates, tried)
    _set_aside(chosen, found)
    is_stated = _place_undirected(context, layout, table, chosen, found)
    _drop_doubtful_prices(context, chosen, found)
    for channel, group in found.items():
        if channel and group and channel not in chosen:
            chosen[channel] = _narrow(context, channel, group, tried, is_stated)
    if not chosen:
        names = listed(candidate.name for candidate in candidates)
        context.ask("columns", f"none of {names} looks like energy, power or a price", *ROLES[:-1], *PRICES)
        raise context.refusal()
    _correct_generation(context, chosen, said, tried)
    _correct_usage(context, chosen, said, tried)
    used = [candidate for group in chosen.values() for candidate in group]
    unused = {candidate: channel for candidate, channel in said.items() if candidate not in used}
    if unused:
        context.note(f"not used: {listed(dict.fromkeys(c.area or c.name for c in unused))}")
    for candidate in used:
        if re.search(r"\brest", candidate.text) and headings.SHARE.search(candidate.text):
            context.warn(
                f"{quoted(candidate.name)} is only what an energy community left; export the whole if you can"
            )
    if context.hints.channel in chosen:
        unused = {c: channel for c, channel in unused.items() if channel in (None, context.hints.channel)}
    chosen = as_hinted(context, chosen)
    for name, group in chosen.items():
        context.note(f"{name} is read from {listed(dict.fromkeys(candidate.name for candidate in group))}")
    is_hinted = context.hints.channel or context.hints.columns
    is_guess = list(chosen) == ["import"] and not is_hinted
    if is_guess and (layout.undirected or not is_stated):
        context.note(
            f"the file does not say which way the energy flows; if out, add {context.hint('channel', 'export')}"
        )
    return Selection(dict(chosen), unused, not is_guess)


def _by_role(
    context: FileContext, layout: Layout, table: Table, candidates: list[Candidate], tried: Tried
) -> tuple[Chosen, Found, dict[Candidate, str | None]]:
    """The series that a column hint names; the others by what their names say; and that for each series."""
    hinted = {plain(name): role for name, role in context.hints.columns.items()}
    names = dict.fromkeys(
        [*table.header, *(text for candidate in candidates for text in (candidate.label, candidate.name))]
    )
    for name in context.hints.columns:
        if plain(name) not in map(plain, names):
            raise context.error(f"has no column {quoted(name)}; it has {listed(filter(None, names))}")
    pointed_out: dict[tuple[str, str], list[Candidate]] = defaultdict(list)
    found: Found = defaultdict(list)
    said: dict[Candidate, str | None] = {}
    for candidate in candidates:
        channel = _channel(context, layout, candidate)
        texts = [plain(text) for text in (candidate.name, candidate.label, candidate.heading) if text]
        name = next((text for text in texts if text in hinted), "")
        # Naming the column of values does not overrule the direction that each row gives.
        by_row = channel_named(candidate.label) in ("import", "export", "pv") and name not in texts[:2]
        if name and hinted[name] not in ROLES[:-1] + PRICES:
            continue
        if name and not (by_row and hinted[name] in ROLES):
            pointed_out[name, candidate.label].append(candidate)
        else:
            found[channel].append(candidate)
        said[candidate] = channel
    chosen: Chosen = defaultdict(list)
    for (name, _), group in pointed_out.items():
        # Columns that share a heading are never registers of one another.
        if len({candidate.numbers for candidate in group}) > 1 or (hinted[name] in PRICES and len(group) > 1):
            group = _narrow(context, hinted[name], [c for c in group if said[c] != "ignore"] or group, tried)
        chosen[hinted[name]] += group
    found.pop("ignore", None)
    return chosen, found, said


def _set_aside(chosen: Chosen, found: Found) -> None:
    """Beside the home's energy, an appliance's, last year's or the billed demand is not its load."""
    uses = [c for channel in ("usage", "load", "import", "grid") for c in found.get(channel, ())]
    has_energy = "pv" not in found and any(c.unit and c.unit.kind == "energy" for c in uses)

    def is_aside(c: Candidate) -> bool:
        is_demand = has_energy and "demand" in c.text and c.unit is not None and c.unit.kind == "power"
        is_named = headings.ASIDE.search(c.text) or headings.EXTREME.search(c.text)
        return bool(is_demand or (is_named and channel_named(c.text) not in ("import", "export")))

    if chosen.keys() & {"load", "import", "grid"} or not all(map(is_aside, uses)):
        for channel in found.keys() & {"usage", "load"}:
            found[channel] = [c for c in found[channel] if not is_aside(c)]
            if not found[channel]:
                del found[channel]


def _correct_usage(
    context: FileContext, chosen: Chosen, said: dict[Candidate, str | None], tried: Tried
) -> None:
    """Beside export, the values show whether "consumption" is what the home bought or all that it used."""
    name = next((n for n in ("import", "load") if [said[c] for c in chosen.get(n, ())] == ["usage"]), None)
    if not name or {"import", "load"} <= chosen.keys() or len(chosen.get("export", ())) != 1:
        return
    usage, export = tried(chosen[name][0]), tried(chosen["export"][0])
    if not (usage and export and total_kwh(export) > 0) or context.hints.channel:
        return
    pv = [series for candidate in chosen.get("pv", ()) if (series := tried(candidate))]
    if name == "load" and take_turns([usage, export], 0.8):
        context.note("consumption stops while there is export, so it is the import")
        chosen["import"] = chosen.pop("load")
        chosen.pop("grid", None)
    elif name == "import" and pv and not take_turns([usage, export], 0.8):
        own_use = combined([combined(pv), export], (1, -1))
        if total_kwh(own_use) > 0.05 * total_kwh(usage) and lies_within(own_use, usage):
            context.note("consumption includes the PV that was not exported, so it is the load")
            chosen["load"] = chosen.pop("import")


def _correct_generation(
    context: FileContext, chosen: Chosen, said: dict[Candidate, str | None], tried: Tried
) -> None:
    """Utilities call the two directions consumption and generation. A true load does not stop in the sun."""
    if context.hints.columns or context.hints.channel or len(chosen.get("pv", ())) != 1:
        return
    if "export" in chosen:
        if not any(np.nan_to_num(c.numbers.as_written()[c.rows]).any() for c in chosen["pv"]):
            del chosen["pv"]
    elif "import" not in chosen and [said[c] for c in chosen.get("load", ())] == ["usage"]:
        usage, generation = tried(chosen["load"][0]), tried(chosen["pv"][0])
        if usage and generation and generation.values.any() and take_turns([usage, generation], 0.8):
            context.note("consumption stops while there is generation, so the two are import and export")
            chosen["import"], chosen["export"] = chosen.pop("load"), chosen.pop("pv")
            chosen.pop("grid", None)


def _drop_doubtful_prices(context: FileContext, chosen: Chosen, found: Found) -> None:
    """Beside a meter's channels, a column that only looks like a price is not worth a question."""
    unit = unit_named(context.hints.unit or "")
    if not {*chosen, *found} - {None, *PRICES} or (unit and unit.kind == "price") or context.hints.area:
        return
    is_told = chosen.keys() - set(PRICES)
    for side in PRICES:
        group = found.get(side, [])
        is_clear = len(group) == 1 and (group[0].unit or group[0].text in PRICES)
        if not is_clear and (is_told or not any(c.unit or headings.PRICE.search(c.text) for c in group)):
            found.pop(side, None)


def _place_undirected(
    context: FileContext, layout: Layout, table: Table, chosen: Chosen, found: Found
) -> bool:
    """Moves the series called "usage", or nothing at all, to a channel. False if no name gave any lead."""
    usage, unnamed = found.pop("usage", []), found.pop(None, [])
    if not found and any(headings.SAYS_EXPORT.search(plain(" ".join(cells))) for cells in table.above):
        context.note("a line above the header says that this is export")
        found["export"], usage, unnamed = usage or unnamed, [], []
    delivery = [c for c in unnamed if headings.DELIVERY.search(c.text)]
    if delivery and ("import" in found or (usage and any("dodavka" in c.text for c in delivery))):
        found.setdefault("export", delivery)
    if not usage and (
        twins := [c for c in unnamed if any(_is_twin(c, out) for out in found.get("export", ()))]
    ):
        found.setdefault("import", twins)
    present = {*found, *chosen}
    is_explained = layout.headings or context.hints.columns or context.hints.channel
    if usage:
        is_load = "import" in present or "grid" in present or ("pv" in present and "export" not in present)
        # Beside a register that is known to be import, another register of "usage" is import too.
        if "import" in present and all(
            headings.PART.search(c.text) for c in usage + chosen.get("import", [])[:1]
        ):
            is_load = "import" not in chosen
        found.setdefault("load" if is_load else "import", usage)
    elif unnamed and not present - set(PRICES):
        # Beside prices, only a unit shows that a column of numbers is energy.
        unit = unit_named(context.hints.unit or "")
        is_price = unit is not None and unit.kind == "price"
        is_sure = any(c.unit or headings.PRICE.search(c.text) for side in PRICES for c in found.get(side, ()))
        unnamed = [c for c in unnamed if c.unit or not (is_sure or chosen or (present and is_price))]
        channel = context.hints.channel or ("buy" if is_price else "import")
        if unnamed and channel not in present:
            found[channel] = unnamed
    elif not (is_explained or present & {"import", "load", "grid"}):
        have_units = any(c.unit for group in found.values() for c in group)
        for candidate in unnamed:
            if (candidate.unit or not have_units) and not headings.EXTREME.search(candidate.text):
                ask_role(context, candidate)
    return bool(present - set(PRICES) or usage)


def _is_twin(candidate: Candidate, export: Candidate) -> bool:
    """Whether the export's name is this one's and one word more, as in `Electricity 1 Returned`, or its opposite."""
    words, others = set(candidate.text.split()) - {"active"}, set(export.text.split())
    more = others - words
    if (*words - others, *more) in (("in", "out"), ("forward", "reverse")):
        return True
    return words < others and len(more) == 1 and not all(map(unit_named, words))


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
    for channels in meters.values():
        check_plausible(context, channels)
    return with_meters(context, format, meters)


def with_meters(context: FileContext, format: str, meters: dict[str, Channels]) -> FileData:
    first = next(iter(meters))
    if len(meters) == 1:
        return context.result(format, meters[first])
    context.note(
        f"holds the meters {listed(meters)}; the first is shown first, and {context.hint('meter', 'ID')} picks one"
    )
    return context.result(format, meters[first], meters)
