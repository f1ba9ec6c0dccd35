"""Fraunhofer ISE's Energy-Charts."""

from datetime import timedelta

import msgspec

from controller.core.forecast.tariff import Source
from controller.feeds.market import MarketDays
from controller.feeds.reply import BadReply, Reply, empty_rows_note, kwh_per, rows_from_starts, series_of
from controller.feeds.service import Document, Hints, PriceService, Query


class _Prices(msgspec.Struct):
    """The whole reply: each interval's start, and its price."""

    unix_seconds: list[float] | None
    price: list[float | None] | None
    unit: str = "EUR/MWh"


class EnergyCharts(PriceService):
    """Day-ahead prices for most European bidding zones, without a token."""

    title = "Energy-Charts"
    url = "https://api.energy-charts.info"
    calls, per_s = 1, 40
    empty_statuses = (404,)
    days_per_request = 28
    example_area = "DE-LU"
    areas = (
        "AT", "BE", "BG", "CH", "CZ", "DE-LU", "DK1", "DK2", "EE", "ES", "FI", "FR", "GR", "HR", "HU",
        "IT-Calabria", "IT-Centre-North", "IT-Centre-South", "IT-North", "IT-SACOAC", "IT-SACODC",
        "IT-Sardinia", "IT-Sicily", "IT-South", "LT", "LV", "ME", "NL", "NO1", "NO2", "NO3", "NO4", "NO5",
        "PL", "PT", "RO", "RS", "SE1", "SE2", "SE3", "SE4", "SI", "SK",
    )  # fmt: skip
    json_keys = ("unix_seconds",)

    def query(self, source: Source, days: MarketDays, token: str | None) -> Query:
        zone = self.area_for(source)
        # It counts the zone's own days, which may begin before or after the market's.
        return Query(
            "/price", {"bzn": zone, "start": days.first - timedelta(1), "end": days.last + timedelta(1)}
        )

    def recognises(self, document: Document) -> bool:
        return document.keys() >= {"unix_seconds", "price"}

    def read(self, document: Document, hints: Hints) -> Reply:
        reply = msgspec.convert(document, _Prices)
        starts_s, prices = reply.unix_seconds or [], reply.price or []
        if len(starts_s) != len(prices):
            raise BadReply(f"it has {len(starts_s)} times but {len(prices)} prices")
        rows = rows_from_starts(zip(starts_s, prices, strict=True))
        series, currency = series_of(rows, kwh_per(reply.unit)), reply.unit.partition("/")[0].strip().upper()
        return Reply(self.title, "prices", series, currency, notes=empty_rows_note(rows))


SERVICE = EnergyCharts()
