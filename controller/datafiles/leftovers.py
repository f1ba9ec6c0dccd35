"""Energy that a table holds and the reading does not use is explained, warned of or asked about."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles import headings
from controller.datafiles.candidates import Candidate
from controller.datafiles.comparing import combined, lies_within, same_energy, total_among, total_kwh
from controller.datafiles.context import FileContext, listed, quoted
from controller.datafiles.conversion import Converter
from controller.datafiles.file_data import PRICES
from controller.datafiles.selection import Selection, ask_role

_MOST_COMPARED = 24


def check_leftovers(
    context: FileContext, converter: Converter, selection: Selection, parts: dict[str, list[Series]]
) -> None:
    used = {
        name: [part for part in group if len(part)] for name, group in parts.items() if name not in PRICES
    }
    used = {name: group for name, group in used.items() if group}
    for name, group in used.items():
        if sum(part.values.any() for part in group) > 2 and total_among(group) is not None:
            names = listed(candidate.name for candidate in selection.chosen[name])
            context.warn(
                f"one of {names} is the sum of the others, and is added to them; name only it, or only them"
            )
    if not used or any(need.key == "columns" and not need.column for need in context.needs):
        return
    _check_battery(context, selection, used)
    have_units = any(candidate.unit for name in used for candidate in selection.chosen[name])
    # Rows of another kind in a column of readings are readings too, except among a whole house's sensors.
    shared = {c.numbers for name in used for c in selection.chosen[name] if c.text.split()[-1:] != ["state"]}
    open_ones = [
        (candidate, channel)
        for candidate, channel in selection.unused.items()
        if channel not in ("ignore", *PRICES)
        and (candidate.unit or channel or not have_units or candidate.numbers in shared)
        and np.nan_to_num(candidate.numbers.as_written()[candidate.rows]).any()
        and not (headings.EXTREME.search(candidate.text) or headings.SHARE.search(candidate.text))
    ]
    if not open_ones:
        return
    wholes = {name: group[0] if len(group) == 1 else combined(group) for name, group in used.items()}
    known = [*wholes.values(), *(part for group in used.values() if len(group) > 1 for part in group)]
    known += _balances(list(wholes.values()))
    totals = [
        wholes[name] for name in used if not any(headings.PART.search(c.text) for c in selection.chosen[name])
    ]
    kinds: set[str] = {c.unit.kind for name in used for c in selection.chosen[name] if c.unit}
    for name, whole in wholes.items():
        same = [converter.tried(c) for c, channel in open_ones[:_MOST_COMPARED] if channel in (name, "usage")]
        if len(found := [series for series in same if series is not None]) > 1 and same_energy(
            combined(found), whole
        ):
            known += found
    for index, (candidate, channel) in enumerate(open_ones):
        series = converter.tried(candidate) if index < _MOST_COMPARED else None
        if series is not None and _is_explained(candidate, series, known, totals, kinds):
            continue
        is_sampled = candidate.unit is not None and candidate.unit.kind == "power" and "power" not in kinds
        is_told = context.hints.columns or context.hints.channel
        # Export and PV rest for hours; a temperature or a price does not.
        rests = series is not None and series.values.min() == 0 and (series.values == 0).mean() > 0.2
        name = quoted(candidate.name)
        is_unread = series is None and headings.COUNTER.search(candidate.text)
        is_aside = headings.ASIDE.search(candidate.text)
        if is_told or is_sampled or is_unread or is_aside or channel or not (candidate.unit or rests):
            fix = context.column_hint(candidate.name, "ROLE")
            size = f" ({total_kwh(series):,.1f} kWh)" if series is not None and candidate.unit else ""
            context.warn(f"{name}{size} is not used; say what it is, or ignore, with {fix}")
        else:
            ask_role(context, candidate)


def _balances(wholes: list[Series]) -> list[Series]:
    """What a portal may work out from the channels, such as the net or the PV that the home used."""
    return [
        combined(some, (1, *signs))
        for count in (2, 3)
        for some in combinations(wholes, count)
        for signs in product((1, -1), repeat=count - 1)
    ]


def _is_explained(
    candidate: Candidate, series: Series, known: list[Series], totals: list[Series], kinds: set[str]
) -> bool:
    """Whether it is a copy, a counter, a balance or a register of what is used."""
    if not series.values.any():
        return True
    is_counter = candidate.numbers.as_written()[candidate.rows[-1]] > 3 * np.abs(series.values).max() or bool(
        headings.COUNTER.search(candidate.text)
    )
    roughly = is_counter or (candidate.unit is not None and candidate.unit.kind not in kinds)
    # A register may be in another unit than the readings beside it.
    scaled = [
        replace(series, values=series.values * scale) for scale in (1, 1000, 0.001)[: 3 if is_counter else 1]
    ]
    if any(same_energy(own, other, roughly) for own in scaled for other in known):
        return True
    is_part = headings.PART.search(candidate.text)
    return bool(is_part) and any(lies_within(series, whole) for whole in totals)


def _check_battery(context: FileContext, selection: Selection, used: dict[str, list[Series]]) -> None:
    batteries = [
        candidate.name
        for candidate in selection.unused
        if candidate.unit
        and candidate.unit.kind != "price"
        and headings.BATTERY.search(candidate.text)
        and np.nan_to_num(candidate.numbers.as_written()[candidate.rows]).any()
    ]
    if batteries and not {"load", "pv"} <= used.keys():
        context.warn(
            f"{listed(batteries)} shows a battery at work, which import and export include; "
            "for the home without it, export its load and PV"
        )
