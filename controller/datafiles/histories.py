"""Meter histories in JSON, from Home Assistant's and Octopus's APIs, turned into tables."""

from collections.abc import Iterator
from typing import TypeVar

import msgspec

from controller.datafiles.context import MAX_VALUES, FileContext
from controller.datafiles.rows import Row, Table

T = TypeVar("T")


class _Attributes(msgspec.Struct, gc=False):
    """What Home Assistant says about a sensor."""

    unit_of_measurement: str | None = None


class _State(msgspec.Struct, gc=False):
    """A Home Assistant sensor's value from one moment on."""

    state: str | float | None
    last_changed: str
    entity_id: str | None = None
    attributes: _Attributes | None = None


class _Consumption(msgspec.Struct, gc=False):
    """One interval of an Octopus meter."""

    consumption: str | float | None
    interval_start: str
    interval_end: str


class _Page(msgspec.Struct):
    """One page of Octopus's consumption reply."""

    results: list[_Consumption]
    next: str | None = None


def _decode(context: FileContext, data: bytes | msgspec.Raw, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(data, type=shape)
    except (msgspec.DecodeError, RecursionError) as error:
        raise context.error(f"not a complete history ({error}); download it again") from None


def _cell(value: str | float | None) -> str:
    # The exponent keeps 1.234 from looking like a thousand.
    return f"{value:.17e}" if isinstance(value, float) else value or ""


def home_assistant_table(context: FileContext, data: bytes) -> Table:
    def rows() -> Iterator[Row]:
        count = 0
        for states in _decode(context, data, list[list[msgspec.Raw]]):
            # A minimal response names the entity and its unit in the first state only.
            entity = unit = ""
            for raw in states:
                state = _decode(context, raw, _State)
                entity = state.entity_id or entity
                unit = (state.attributes and state.attributes.unit_of_measurement) or unit
                count += 1
                yield count, [entity, _cell(state.state), state.last_changed, unit]

    if data.count(b",") > MAX_VALUES:
        raise context.too_large(f"{MAX_VALUES:,} values")
    context.place = "entry"
    return Table.of(["entity_id", "state", "last_changed", "unit"], rows())


def octopus_table(context: FileContext, data: bytes) -> Table:
    page = _decode(context, data, _Page)
    if page.next:
        context.note("this is one page of a longer reply; save the other pages as further files")
    context.place = "entry"
    rows = ([_cell(row.consumption), row.interval_start, row.interval_end] for row in page.results)
    return Table.of(["Consumption (kWh)", "Start", "End"], enumerate(rows, 1))
