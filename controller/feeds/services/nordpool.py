"""Nord Pool's data portal."""

import msgspec

from controller.core.forecast.tariff import Source
from controller.feeds.market import MarketDays
from controller.feeds.reply import Reply, choose, empty_rows_note, instant_s, series_of
from controller.feeds.service import Document, Hints, PriceService, Query


class _Entry(msgspec.Struct, rename="camel"):
    """One interval's price per MWh in each area."""

    delivery_start: str
    delivery_end: str
    entry_per_area: dict[str, float | None]


class _AreaState(msgspec.Struct):
    """Whether these areas' prices are final."""

    state: str
    areas: list[str]


class _Day(msgspec.Struct, rename="camel"):
    """The whole reply."""

    currency: str | None = None
    multi_area_entries: list[_Entry] | None = None
    multi_index_entries: list[_Entry] | None = None
    area_states: list[_AreaState] | None = None


class NordPool(PriceService):
    """Day-ahead prices for one day at a time, in a currency of the street's choice."""

    title = "Nord Pool"
    url = "https://dataportal-api.nordpoolgroup.com/api"
    calls, per_s = 6, 60
    example_area = "SE3"
    areas = (
        "AT", "BE", "BG", "DK1", "DK2", "EE", "FI", "FR", "GER", "LT", "LV", "NL",
        "NO1", "NO2", "NO3", "NO4", "NO5", "PL", "SE1", "SE2", "SE3", "SE4", "SYS", "TEL",
    )  # fmt: skip
    has_currencies = True
    json_keys = ("deliveryDateCET", "multiAreaEntries", "multiIndexEntries")

    def query(self, source: Source, days: MarketDays, token: str | None) -> Query:
        area, currency = self.area_for(source), source.currency or "EUR"
        return Query(
            "/DayAheadPrices",
            {"date": days.first, "market": "DayAhead", "deliveryArea": area, "currency": currency},
        )

    def read(self, document: Document, hints: Hints) -> Reply:
        reply = msgspec.convert(document, _Day)
        entries = reply.multi_area_entries or reply.multi_index_entries or []
        chosen = choose((name for entry in entries for name in entry.entry_per_area), hints.area) or ""
        rows = [
            (instant_s(entry.delivery_start), instant_s(entry.delivery_end), entry.entry_per_area.get(chosen))
            for entry in entries
        ]
        open_yet = any(
            state.state == "Preliminary" and chosen in state.areas for state in reply.area_states or []
        )
        return Reply(
            self.title,
            "prices",
            series_of(rows, 1000),
            reply.currency,
            status="preliminary" if open_yet else "final",
            notes=empty_rows_note(rows)
            + (("Nord Pool marks these prices as preliminary.",) if open_yet else ()),
        )


SERVICE = NordPool()
