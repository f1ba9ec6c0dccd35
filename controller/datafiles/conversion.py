"""Turns a table's candidates into series of mean power or price: units, totals, blanks and counters."""

import re
from dataclasses import replace

import numpy as np

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles import counters
from controller.datafiles.candidates import Candidate
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.file_data import PRICES
from controller.datafiles.headings import COUNTER, Unit, currency_named, unit_named
from controller.datafiles.intervals import IMPLAUSIBLE_KW, Readings, in_order, to_series
from controller.datafiles.layouts import Layout
from controller.datafiles.numbers import Index, usual_marks
from controller.datafiles.rows import Table
from controller.datafiles.titles import stated_unit
from controller.documents.errors import InputError

_OPPOSITE = {"import": "export", "export": "import"}


class Converter:
    """Reads the chosen series of one meter, and tries out the others so that they can be compared."""

    def __init__(
        self, context: FileContext, layout: Layout, table: Table, candidates: list[Candidate]
    ) -> None:
        self._context, self._layout, self._separator = context, layout, table.separator
        self._candidates = candidates
        self._title_unit = stated_unit(table.above)
        self._tried: dict[Candidate, Series | None] = {}

    def tried(self, candidate: Candidate) -> Series | None:
        """The series as energy, with no notes and no questions. None if it is empty or cannot be read so."""
        if candidate not in self._tried:
            quiet = replace(self._context, notes=[], warnings=[], needs=list(self._context.needs), units=[])
            try:
                series = self._convert(quiet, {"grid": [candidate]})["grid"][0]
            except InputError:
                series = None
            self._tried[candidate] = series if series is not None and len(series) else None
        return self._tried[candidate]

    def parts(self, chosen: dict[str, list[Candidate]]) -> dict[str, list[Series]]:
        return self._convert(self._context, chosen)

    def _convert(self, context: FileContext, chosen: dict[str, list[Candidate]]) -> dict[str, list[Series]]:
        values = {
            candidate: self._values(context, candidate) for group in chosen.values() for candidate in group
        }
        totals = self._total_rows(context, chosen, values)
        parts: dict[str, list[Series]] = {channel: [] for channel in chosen}
        read: list[tuple[str, Candidate, Readings]] = []
        for channel, group in chosen.items():
            for candidate in group:
                opposite = [
                    other
                    for other in chosen.get(_OPPOSITE.get(channel, ""), ())
                    if other.rows is candidate.rows
                ]
                own = self._with_blanks(
                    context, candidate, values[candidate], [values[c] for c in opposite], len(group)
                )
                rows = candidate.rows
                if len(left_out := totals.get(id(rows), ())):
                    rows, own = np.delete(rows, left_out), np.delete(own, left_out)
                if not self._layout.states and len(group) == 1:
                    others = chosen.get(_OPPOSITE.get(channel, ""), [])
                    rows, own = _with_other_direction(context, candidate, others, rows, own)
                if np.isnan(own).all():
                    context.note(f"{quoted(candidate.name)} has no values")
                    parts[channel].append(Series.regular(0, 1, np.empty(0)))
                    continue
                unit = self._unit(context, channel, candidate, own[candidate.timeline.in_time_order(rows)])
                readings = candidate.timeline.readings(context, candidate.name, unit, rows, own)
                read.append((channel, candidate, in_order(context, readings)))
        are_states = self._layout.states and context.hints.readings != "interval"
        if are_states:
            are_counters = [readings.unit.kind == "energy" for _, _, readings in read]
        else:
            is_known = bool(self._layout.headings)
            are_counters = counters.which_are_counters(
                context, [readings for _, _, readings in read], is_known
            )
        for (channel, candidate, readings), is_counter in zip(read, are_counters, strict=True):
            series = (
                counters.differences(context, readings)
                if is_counter
                else to_series(context, readings, are_states)
            )
            is_guess = is_counter and not (candidate.unit or context.hints.unit or self._title_unit)
            if (
                is_guess
                and len(series)
                and series.values.mean() > IMPLAUSIBLE_KW / 4
                and not context.lacks("unit")
            ):
                context.ask(
                    "unit", f"{quoted(candidate.name)} has no unit and rises too fast for kWh", "Wh", "kWh"
                )
            parts[channel].append(series)
        return parts

    def _values(self, context: FileContext, candidate: Candidate) -> Vector:
        unit = candidate.unit or unit_named(context.hints.unit or "") or self._title_unit
        usual = usual_marks(self._separator, None if COUNTER.search(candidate.text) else unit)
        body = candidate.body
        lines = body.lines[candidate.rows]
        return candidate.numbers.values(context, candidate.rows, lines, body.numbers.values(), usual)

    def _total_rows(
        self, context: FileContext, chosen: dict[str, list[Candidate]], values: dict[Candidate, Vector]
    ) -> dict[int, Index]:
        """For each set of rows, by its identity: those that are totals in any of its columns of readings."""
        totals: dict[int, Index] = {}
        for channel, group in chosen.items():
            for candidate in group if channel not in PRICES and not self._layout.states else ():
                found = np.flatnonzero(candidate.timeline.totals(candidate.rows, values[candidate]))
                if len(found) and not COUNTER.search(candidate.text):
                    totals[id(candidate.rows)] = np.union1d(totals.get(id(candidate.rows), found), found)
                    first = int(candidate.body.lines[candidate.rows[found[0]]])
                    context.note_rows(len(found), first, "sums of other rows, left out")
        return totals

    def _with_blanks(
        self,
        context: FileContext,
        candidate: Candidate,
        values: Vector,
        opposite: list[Vector],
        registers: int,
    ) -> Vector:
        """A blank is a gap, unless the layout or another column shows what it stands for."""
        blank, name = np.isnan(values), quoted(candidate.name)
        if not blank.any():
            return values
        if self._layout.blank_is_zero:
            context.note(f"empty values of {name}, counted as 0: {blank.sum()}")
            return np.nan_to_num(values)
        if blank.all():
            return values
        for other in self._candidates:
            if other is not candidate and other.rows is candidate.rows:
                order = candidate.timeline.in_time_order(candidate.rows)
                filled = values.copy()
                filled[order] = counters.filled_from(
                    other.numbers.as_written()[other.rows][order], values[order]
                )
                if count := int(blank.sum() - np.isnan(filled).sum()):
                    context.note(
                        f"empty values of {name}, taken from the register {quoted(other.name)}: {count}"
                    )
                    return filled
        # A column that never writes 0 is blank while the energy flows the other way.
        if opposite and registers == 1 and not (values == 0).any() and not counters.rises(values):
            flows = np.nansum(np.abs(opposite), axis=0) > 0
            if (blank & flows).sum() >= 4 and (flows & ~blank).sum() < (~blank).sum() / 2:
                context.note(f"empty values of {name} while energy flows the other way, counted as 0")
                return np.where(blank & flows, 0, values)
        return values

    def _unit(self, context: FileContext, channel: str, candidate: Candidate, values: Vector) -> Unit:
        """The column's own unit, else the hint's, else a title's, else what the layout or the heading implies."""
        is_price, name = channel in PRICES, quoted(candidate.name)
        given = (unit_named(context.hints.unit or ""), self._title_unit)
        unit = candidate.unit or next((u for u in given if u and (u.kind == "price") == is_price), None)
        if unit and not candidate.unit and unit is not given[0]:
            context.note(f"the unit {unit.name} is taken from a line above the header")
        if unit is None and (unit := self._implied_unit(is_price, candidate, values)):
            context.note(
                f"{name} has no unit; {unit.name} is taken, which {context.hint('unit', 'UNIT')} changes"
            )
        currency = currency_named(candidate.heading) if is_price else None
        if unit is None:
            money = currency or "EUR"
            choices: tuple[str, ...]
            choices = (f"{money}/MWh", "ct/kWh", f"{money}/kWh") if is_price else ("kWh", "Wh", "kW", "W")
            is_open = context.lacks("columns") or context.lacks("area")
            what, choices = (
                ("the values have", () if currency else choices) if is_open else (f"{name} has", choices)
            )
            context.ask("unit", f"{what} no unit", *choices)
            return Unit("", "price" if is_price else "energy")
        if (unit.kind == "price") != is_price:
            raise context.error(f"{name} is in {unit.name}, so it cannot be the {channel}; correct the hint")
        other = context.currency or currency
        if unit.currency and other not in (None, unit.currency):
            raise context.error(
                f"has prices in both {other} and {unit.currency}; convert them to one currency"
            )
        context.currency = unit.currency or other
        context.units.append(unit.name)
        return unit

    def _implied_unit(self, is_price: bool, candidate: Candidate, values: Vector) -> Unit | None:
        if is_price:
            return unit_named("per kWh") if candidate.text in PRICES else None
        if not self._layout.states:
            return unit_named(self._layout.unit or "")
        by_name = re.search("energy|tarif", candidate.text) and "power" not in candidate.text
        is_energy = by_name or counters.rises(values) or np.nanmin(values) == np.nanmax(values)
        return unit_named("kWh") if is_energy and not candidate.text.endswith("power state") else None


def _with_other_direction(
    context: FileContext, candidate: Candidate, others: list[Candidate], rows: Index, values: Vector
) -> tuple[Index, Vector]:
    """Where each time has one row, which names the way that the energy flowed, none flowed the other way."""
    if len(others) != 1 or others[0].numbers is not candidate.numbers or counters.rises(values):
        return rows, values
    theirs = others[0].rows[~np.isnan(candidate.numbers.as_written()[others[0].rows])]
    both = np.concatenate((rows, theirs))
    wall_s = candidate.timeline.wall_s[both]
    turns = np.diff(np.argsort(wall_s, kind="stable") < len(rows)).sum()
    # The hour that the clocks repeat is there twice.
    if turns < 2 or len(both) - len(np.unique(wall_s)) > min(len(rows), len(theirs)) / 20:
        return rows, values
    context.note("each row flows one way, so the other way is 0 then")
    order = np.argsort(both)
    return both[order], np.append(values, np.zeros(len(theirs)))[order]
