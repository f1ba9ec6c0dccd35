"""Octopus Energy's unit rates."""

import re
from datetime import time
from itertools import pairwise

import msgspec

from controller.core.forecast.tariff import Source
from controller.feeds.market import MarketDays
from controller.feeds.reply import (
    Reply,
    Row,
    instant_s,
    series_of,
)
from controller.feeds.service import Document, Hints, PriceService, Query, value_at


class _Rate(msgspec.Struct):
    """A price in pence per kWh, and when it holds."""

    value_inc_vat: float
    valid_from: str
    valid_to: str | None = None
    payment_method: str | None = None


class _Page(msgspec.Struct):
    """One page of the reply."""

    results: list[_Rate]
    next: str | None = None


class Octopus(PriceService):
    """A product's rates in one region of Great Britain, in pages from new to old."""

    title = "Octopus"
    url = "https://api.octopus.energy/v1"
    calls, per_s = 20, 60
    days_per_request = 28
    publishes_at = time(16, 45)
    example_area = "C"
    example_product = "AGILE-24-10-01"
    json_keys = ("value_inc_vat",)

    def check(self, source: Source) -> None:
        if not re.fullmatch("[A-HJ-NP]", source.area):
            raise ValueError(f"area is {source.area!r}; use the letter, A to P, that ends your tariff code")

    def query(self, source: Source, days: MarketDays, token: str | None) -> Query:
        tariff_code = f"E-1R-{source.product}-{source.area}"
        return Query(
            f"/products/{source.product}/electricity-tariffs/{tariff_code}/standard-unit-rates/",
            {
                "period_from": f"{days.start:%Y-%m-%dT%H:%M:%SZ}",
                "period_to": f"{days.end:%Y-%m-%dT%H:%M:%SZ}",
                "page_size": 1500,
            },
        )

    def recognises(self, document: Document) -> bool:
        empty = document.get("results") == [] and "count" in document
        return empty or bool(value_at(document, "results", 0, "valid_from"))

    def read(self, document: Document, hints: Hints) -> Reply:
        """A rate with no end lasts until the next one, or else to `hints.until_s`, or else for a day."""
        reply = msgspec.convert(document, _Page)
        notes = ["More rates follow on the next page, which is not included."] if reply.next else []
        rates = reply.results
        # Alone on a later page, the other method's rates must still not mix in.
        if hints.until_s is not None or any(rate.payment_method == "DIRECT_DEBIT" for rate in rates):
            rates = [rate for rate in rates if rate.payment_method in (None, "DIRECT_DEBIT")]
        if len(rates) < len(reply.results):
            notes.append("Left out: the rates for paying other than by direct debit.")
        starts_s = [instant_s(rate.valid_from) for rate in rates]
        following = dict(pairwise(sorted(set(starts_s))))
        rows: list[Row] = []
        for rate, start_s in zip(rates, starts_s, strict=True):
            end_s = following.get(start_s) if rate.valid_to is None else instant_s(rate.valid_to)
            if end_s is None:
                end_s = max(start_s + 86400, hints.until_s or 0)
                notes.append("The last rate has no end; it is counted for one day.")
            rows.append((start_s, end_s, rate.value_inc_vat))
        return Reply(
            self.title, "prices", series_of(rows, 100), "GBP", next_page=reply.next, notes=tuple(notes)
        )


SERVICE = Octopus()
