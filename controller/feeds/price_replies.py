"""Reads the JSON of the price services. Each struct names only the fields that are used."""

from itertools import pairwise
from typing import Any

import msgspec

from controller.feeds.reply import (
    BadReply,
    Reply,
    Row,
    choose,
    empty_rows_note,
    instant_s,
    kwh_per,
    rows_from_starts,
    series_of,
)

Document = dict[str, Any]


class _NordPoolEntry(msgspec.Struct, rename="camel"):
    delivery_start: str
    delivery_end: str
    entry_per_area: dict[str, float | None]


class _NordPoolState(msgspec.Struct):
    state: str
    areas: list[str]


class _NordPool(msgspec.Struct, rename="camel"):
    currency: str | None = None
    multi_area_entries: list[_NordPoolEntry] | None = None
    multi_index_entries: list[_NordPoolEntry] | None = None
    area_states: list[_NordPoolState] | None = None


def read_nordpool(document: Document, area: str | None) -> Reply:
    reply = msgspec.convert(document, _NordPool)
    entries = reply.multi_area_entries or reply.multi_index_entries or []
    chosen = choose((name for entry in entries for name in entry.entry_per_area), area) or ""
    rows = [
        (instant_s(entry.delivery_start), instant_s(entry.delivery_end), entry.entry_per_area.get(chosen))
        for entry in entries
    ]
    open_yet = any(
        state.state == "Preliminary" and chosen in state.areas for state in reply.area_states or []
    )
    return Reply(
        "Nord Pool",
        "prices",
        series_of(rows, 1000),
        reply.currency,
        status="preliminary" if open_yet else "final",
        notes=empty_rows_note(rows) + (("Nord Pool marks these prices as preliminary.",) if open_yet else ()),
    )


class _OctopusRate(msgspec.Struct):
    value_inc_vat: float
    valid_from: str
    valid_to: str | None = None
    payment_method: str | None = None


class _Octopus(msgspec.Struct):
    results: list[_OctopusRate]
    next: str | None = None


def read_octopus(document: Document, until_s: float | None) -> Reply:
    """A rate with no end lasts until the next one, or else to `until_s`, or else for a day."""
    reply = msgspec.convert(document, _Octopus)
    notes = ["More rates follow on the next page, which is not included."] if reply.next else []
    rates = reply.results
    # Alone on a later page, the other method's rates must still not mix in.
    if until_s is not None or any(rate.payment_method == "DIRECT_DEBIT" for rate in rates):
        rates = [rate for rate in rates if rate.payment_method in (None, "DIRECT_DEBIT")]
    if len(rates) < len(reply.results):
        notes.append("Left out: the rates for paying other than by direct debit.")
    starts_s = [instant_s(rate.valid_from) for rate in rates]
    following = dict(pairwise(sorted(set(starts_s))))
    rows: list[Row] = []
    for rate, start_s in zip(rates, starts_s, strict=True):
        end_s = following.get(start_s) if rate.valid_to is None else instant_s(rate.valid_to)
        if end_s is None:
            end_s = max(start_s + 86400, until_s or 0)
            notes.append("The last rate has no end; it is counted for one day.")
        rows.append((start_s, end_s, rate.value_inc_vat))
    return Reply("Octopus", "prices", series_of(rows, 100), "GBP", next_page=reply.next, notes=tuple(notes))


class _AwattarPrice(msgspec.Struct):
    start_timestamp: float
    end_timestamp: float
    marketprice: float | None
    unit: str = "Eur/MWh"


def read_awattar(document: Document) -> Reply:
    rows = [
        (
            price.start_timestamp / 1000,
            price.end_timestamp / 1000,
            None if price.marketprice is None else price.marketprice / kwh_per(price.unit),
        )
        for price in msgspec.convert(document["data"], list[_AwattarPrice])
    ]
    return Reply("aWATTar", "prices", series_of(rows), "EUR", notes=empty_rows_note(rows))


class _EnergyCharts(msgspec.Struct):
    unix_seconds: list[float] | None
    price: list[float | None] | None
    unit: str = "EUR/MWh"


def read_energy_charts(document: Document) -> Reply:
    reply = msgspec.convert(document, _EnergyCharts)
    starts_s, prices = reply.unix_seconds or [], reply.price or []
    if len(starts_s) != len(prices):
        raise BadReply(f"it has {len(starts_s)} times but {len(prices)} prices")
    rows = rows_from_starts(zip(starts_s, prices, strict=True))
    series, currency = series_of(rows, kwh_per(reply.unit)), reply.unit.partition("/")[0].strip().upper()
    return Reply("Energy-Charts", "prices", series, currency, notes=empty_rows_note(rows))


def read_smard(document: Document) -> Reply:
    points = msgspec.convert(document["series"], list[tuple[float, float | None]])
    rows = rows_from_starts((start_ms / 1000, price) for start_ms, price in points)
    note = "SMARD's JSON names no quantity; it is read as prices in EUR/MWh."
    return Reply("SMARD", "prices", series_of(rows, 1000), "EUR", notes=(note, *empty_rows_note(rows)))


class _TibberPrice(msgspec.Struct, rename="camel"):
    total: float | None
    starts_at: str
    currency: str | None = None


class _TibberDays(msgspec.Struct):
    today: list[_TibberPrice] | None = None
    tomorrow: list[_TibberPrice] | None = None


class _TibberSubscription(msgspec.Struct, rename="camel"):
    price_info: _TibberDays | None = None


class _TibberHome(msgspec.Struct, rename="camel"):
    id: str | None = None
    app_nickname: str | None = None
    current_subscription: _TibberSubscription | None = None


class _TibberViewer(msgspec.Struct):
    homes: list[_TibberHome] = []
    home: _TibberHome | None = None


def read_tibber(document: Document, area: str | None) -> Reply:
    """`area` chooses among the account's homes, by nickname, or by id or number where they have none."""
    viewer = msgspec.convert(document["data"]["viewer"], _TibberViewer)
    homes: dict[str, list[_TibberPrice]] = {}
    for number, home in enumerate([viewer.home] if viewer.home else viewer.homes, 1):
        if home.current_subscription and (days := home.current_subscription.price_info):
            name = next((name for name in (home.app_nickname, home.id) if name and name not in homes), None)
            homes[name or str(number)] = (days.today or []) + (days.tomorrow or [])
    prices = homes.get(choose(homes, area if len(homes) > 1 else None, "homes") or "", [])
    rows = rows_from_starts((instant_s(price.starts_at), price.total) for price in prices)
    currency = next((price.currency for price in prices if price.currency), None)
    return Reply("Tibber", "prices", series_of(rows), currency, notes=empty_rows_note(rows))
