"""aWATTar's market data."""

from datetime import time

import msgspec

from controller.core.forecast.tariff import Source
from controller.feeds.market import MarketDays
from controller.feeds.reply import Reply, empty_rows_note, kwh_per, series_of
from controller.feeds.service import Document, Hints, PriceService, Query, value_at


class _Price(msgspec.Struct):
    """One interval, with its times in milliseconds."""

    start_timestamp: float
    end_timestamp: float
    marketprice: float | None
    unit: str = "Eur/MWh"


class Awattar(PriceService):
    """Day-ahead prices for Austria and Germany, each from an address of its own."""

    title = "aWATTar"
    url = "https://api.awattar.{country}/v1"
    calls, per_s = 80, 86400
    days_per_request = 28
    publishes_at = time(13, 45)
    example_area = "AT"
    areas = ("AT", "DE")
    json_keys = ("marketprice",)

    def check(self, source: Source) -> None:
        if self.area_for(source) not in self.areas:
            raise ValueError(f'area is {source.area!r}; awattar has "AT" and "DE"')

    def address(self, source: Source) -> str:
        return self.url.format(country=self.area_for(source).lower())

    def query(self, source: Source, days: MarketDays, token: str | None) -> Query:
        # Without `end` the reply is 24 hours long, also on a day of 25.
        start_ms, end_ms = (round(edge.timestamp() * 1000) for edge in (days.start, days.end))
        return Query("/marketdata", {"start": start_ms, "end": end_ms})

    def recognises(self, document: Document) -> bool:
        return document.get("data") == [] or value_at(document, "data", 0, "start_timestamp") is not None

    def read(self, document: Document, hints: Hints) -> Reply:
        rows = [
            (
                price.start_timestamp / 1000,
                price.end_timestamp / 1000,
                None if price.marketprice is None else price.marketprice / kwh_per(price.unit),
            )
            for price in msgspec.convert(document["data"], list[_Price])
        ]
        return Reply(self.title, "prices", series_of(rows), "EUR", notes=empty_rows_note(rows))


SERVICE = Awattar()
