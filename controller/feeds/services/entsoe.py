"""ENTSO-E's Transparency Platform."""

import io
import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

from controller.core.forecast.tariff import Source
from controller.feeds.areas import AREAS, eic_code, zone_named
from controller.feeds.market import MarketDays
from controller.feeds.reply import (
    BadReply,
    Reply,
    Row,
    choose,
    duration_s,
    instant_s,
    kwh_per,
    quoted,
    series_of,
    service_error,
)
from controller.feeds.service import Hints, PriceService, Query

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_ROOT = re.compile(r"<(?:\w+:)?(?:Publication|Acknowledgement)_MarketDocument\b")
MAX_DEPTH = 16
# A request spans a year at most: two auctions of quarter-hours are 70,272 intervals.
MAX_INTERVALS = 200_000
_MAX_ELEMENTS = 4 * MAX_INTERVALS
_QUARTER_HOURLY_SINCE_S = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()


class _Period(NamedTuple):
    """Prices by position, from 1. With `repeats`, a position left out has the price before it."""

    start_s: float
    end_s: float
    step_s: int
    per_kwh: dict[int, float]
    repeats: bool

    def rows(self) -> list[Row]:
        rows: list[Row] = []
        price = None
        for n in range(int(self.end_s - self.start_s) // self.step_s):
            price = self.per_kwh.get(n + 1, price if self.repeats else None)
            rows.append((self.start_s + n * self.step_s, self.start_s + (n + 1) * self.step_s, price))
        return rows


class Entsoe(PriceService):
    """Day-ahead prices for every European bidding zone, as XML."""

    title = "ENTSO-E"
    url = "https://web-api.tp.entsoe.eu/api"
    calls, per_s = 20, 60
    # Fourteen days stay well below the 100 documents at which it starts a second page.
    days_per_request = 14
    example_area = "DE-LU"
    needs_token = True

    def check_query(self, source: Source) -> None:
        if eic_code(source.area) is None:
            raise ValueError(
                f"the street's tariff has the ENTSO-E area {source.area!r}, which is not known; "
                f"use the zone's 16-character EIC code or one of {', '.join(AREAS)}"
            )

    def query(self, source: Source, days: MarketDays, token: str | None) -> Query:
        parameters: dict[str, object] = {
            "securityToken": token,
            "documentType": "A44",
            "in_Domain": eic_code(source.area),
            "out_Domain": eic_code(source.area),
            "contract_MarketAgreement.type": "A01",
            "periodStart": f"{days.start:%Y%m%d%H%M}",
            "periodEnd": f"{days.end:%Y%m%d%H%M}",
        }
        return Query("", parameters)

    def recognises_text(self, head: str) -> bool:
        return head.startswith("<") and _ROOT.search(head) is not None

    def read(self, text: str, hints: Hints) -> Reply:
        root = _parse(text)
        if root.tag == "Acknowledgement_MarketDocument":
            reason = " ".join(found.text or "" for found in root.iterfind("Reason/text"))
            if "no matching data found" not in reason.lower():
                raise service_error(reason)
            return Reply(self.title, "prices", series_of([]))
        if _field(root, "type", "A44") != "A44":
            raise BadReply("this ENTSO-E document holds no prices; ask for documentType A44")

        every = root.findall("TimeSeries")
        names = [zone_named(code := _field(series, "in_Domain.mRID", "")) or code for series in every]
        chosen = choose(names, hints.area)
        every = [series for series, name in zip(every, names, strict=True) if name == chosen]
        notes: list[str] = []
        every, contract = _keep(every, "contract_MarketAgreement.type", "A01", "contract type", notes)
        every, auction = _keep(
            every,
            "classificationSequence_AttributeInstanceComponent.position",
            "1",
            "auction sequence",
            notes,
        )
        every, currency = _keep(every, "currency_Unit.name", "EUR", "currency", notes)
        periods = [_period(period, series) for series in every for period in series.iterfind("Period")]
        if sum((period.end_s - period.start_s) / period.step_s for period in periods) > MAX_INTERVALS:
            raise BadReply(f"it spans more than the limit of {MAX_INTERVALS:,} intervals")
        main = (contract, auction) == ("A01", "1")
        if not main:
            notes.append(
                "These are not the main day-ahead auction's prices; the daemon would wait for those."
            )
        return Reply(
            self.title,
            "prices",
            series_of(_one_resolution(periods, notes)),
            currency,
            status="final" if main else "other auction",
            notes=tuple(notes),
        )


SERVICE = Entsoe()


def _parse(text: str) -> "Element":
    """The document without its namespace, whose version changes."""
    from xml.etree.ElementTree import ParseError

    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    depth = 0
    try:
        events = iterparse(io.StringIO(text), events=("start", "end"), forbid_dtd=True)
        for count, (event, element) in enumerate(events):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH or count > 2 * _MAX_ELEMENTS:
                raise BadReply(
                    f"its XML passes the limit of {MAX_DEPTH} levels or {_MAX_ELEMENTS:,} elements"
                )
            if event == "end":
                element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise BadReply("its XML declares a document type or entities, which are never expanded") from None
    except (ParseError, UnicodeError) as error:
        raise BadReply(f"its XML is damaged or cut short ({error}); download it again") from None
    root: Element = element
    return root


def _field(element: "Element", path: str, default: str | None = None) -> str:
    text = (element.findtext(path) or "").strip() or default
    if text is None:
        raise BadReply(f"a {element.tag} has no {path}")
    return text


def _keep(
    every: list["Element"], tag: str, usual: str, what: str, notes: list[str]
) -> tuple[list["Element"], str]:
    """The series with the usual value of that tag or, failing those, with the lowest."""
    values = [_field(series, tag, usual) for series in every]
    kept = usual if usual in values else min(values, default=usual)
    if others := sorted(set(values) - {kept}):
        notes.append(f"Left out: {what} {quoted(', '.join(others))}.")
    return [series for series, value in zip(every, values, strict=True) if value == kept], kept


def _period(period: "Element", series: "Element") -> _Period:
    start_s, end_s = (instant_s(_field(period, f"timeInterval/{edge}"), UTC) for edge in ("start", "end"))
    step_s = duration_s(_field(period, "resolution"))
    count, rest_s = divmod(end_s - start_s, step_s)
    if count < 1 or rest_s:
        raise BadReply("a Period is not a whole number of its resolution's steps")
    size_kwh = kwh_per(_field(series, "price_Measure_Unit.name", "MWH"))
    per_kwh: dict[int, float] = {}
    for point in period.iterfind("Point"):
        place, amount = _field(point, "position"), _field(point, "price.amount")
        try:
            position, price = int(place), float(amount) / size_kwh
        except ValueError:
            raise BadReply(f"the Point {quoted(place)} with price {quoted(amount)} is not numbers") from None
        if not 1 <= position <= count or per_kwh.setdefault(position, price) != price:
            raise BadReply(f"the Point {quoted(place)} lies outside its Period or has no single price")
    return _Period(start_s, end_s, step_s, per_kwh, repeats=_field(series, "curveType", "A01") == "A03")


def _one_resolution(periods: list[_Period], notes: list[str]) -> list[Row]:
    """Of a span in two resolutions, the main auction's: hourly until October 2025, then the finest."""
    spans: dict[tuple[float, float], set[int]] = {}
    for period in periods:
        spans.setdefault(period[:2], set()).add(period.step_s)
    if any(len(steps) > 1 for steps in spans.values()):
        notes.append("Left out: a second resolution of the same days.")
    best = {span: (max if span[0] < _QUARTER_HOURLY_SINCE_S else min)(steps) for span, steps in spans.items()}
    return [row for period in periods if period.step_s == best[period[:2]] for row in period.rows()]
