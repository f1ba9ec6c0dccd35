"""Solcast's rooftop sites."""

from typing import Annotated, Any

import msgspec

from controller.feeds.reply import Reply, duration_s, empty_rows_note, instant_s, series_of
from controller.feeds.service import Document, Hints, PvService, Query, value_at
from controller.feeds.settings import Plane, PvSettings

_Amount = Annotated[float, msgspec.Meta(ge=0)]


class _Period(msgspec.Struct):
    """Mean power in kW over the period that ends at its stamp."""

    pv_estimate: _Amount | None
    period_end: str
    period: str = "PT30M"


class Solcast(PvService):
    """A forecast for one site, whose place and angles the owner has entered at Solcast."""

    title = "Solcast"
    url = "https://api.solcast.com.au"
    calls, per_s = 10, 86400
    busy_s = 90
    json_keys = ("pv_estimate",)

    def check(self, pv: PvSettings) -> None:
        if not pv.has_token:
            raise ValueError("solcast needs your API key; set token or token_file")
        if any(plane.site is None or plane.shape != (None, None, None) for plane in pv.planes):
            raise ValueError("solcast knows each plane by its id; give each plane a site and nothing else")
        if len({plane.site for plane in pv.planes}) < len(pv.planes):
            raise ValueError("two planes have the same site, which would count it twice; remove one")

    def query(self, pv: PvSettings, plane: Plane, token: str | None) -> Query:
        return Query(
            f"/rooftop_sites/{plane.site}/forecasts", {"format": "json", "hours": 72, "api_key": token}
        )

    def pause_s(self, document: Any, now_s: float) -> float | None:
        """Once the day's calls are spent, until midnight UTC."""
        spent = value_at(document, "response_status", "error_code") == "TooManyRequests"
        return 86400 - now_s % 86400 if spent else None

    def recognises(self, document: Document) -> bool:
        return "forecasts" in document or "estimated_actuals" in document

    def read(self, document: Document, hints: Hints) -> Reply:
        periods = msgspec.convert(document.get("forecasts", document.get("estimated_actuals")), list[_Period])
        rows = [
            ((end_s := instant_s(period.period_end)) - duration_s(period.period), end_s, period.pv_estimate)
            for period in periods
        ]
        return Reply(self.title, "pv", series_of(rows), stamps="end", notes=empty_rows_note(rows))


SERVICE = Solcast()
