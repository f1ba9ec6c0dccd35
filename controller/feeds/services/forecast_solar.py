"""Forecast.Solar's estimates."""

from itertools import pairwise
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from controller.feeds.reply import BadReply, Reply, Row, instant_s, quoted, series_of
from controller.feeds.service import Document, Hints, PvService, Query, value_at
from controller.feeds.settings import Plane, PvSettings

_Amount = Annotated[float, msgspec.Meta(ge=0)]
_LONGEST_STEP_S = 3600


class _Place(msgspec.Struct):
    """Where the service takes the roof to be."""

    timezone: str | None = None


class _Message(msgspec.Struct):
    """What the reply says about itself."""

    info: _Place | None = None


class _Estimate(msgspec.Struct):
    """Energy by time stamp: for each period, or as the day's running total."""

    watt_hours_period: dict[str, _Amount] | None = None
    watt_hours: dict[str, _Amount] | None = None


class _Answer(msgspec.Struct):
    """The whole reply."""

    result: _Estimate
    message: _Message | None = None


class ForecastSolar(PvService):
    """A forecast for one plane, from its place, angles and size."""

    title = "Forecast.Solar"
    url = "https://api.forecast.solar"
    calls, per_s = 12, 3600
    omits_nights = True
    json_keys = ("watts", "watt_hours", "watt_hours_period")

    def check(self, pv: PvSettings) -> None:
        if pv.latitude is None or pv.longitude is None:
            raise ValueError("forecast-solar needs to know where the roof is; set latitude and longitude")
        if any(None in plane.shape or plane.site for plane in pv.planes):
            raise ValueError(
                "forecast-solar needs peak_kw, tilt_deg and compass_deg for each plane, and no site"
            )

    def query(self, pv: PvSettings, plane: Plane, token: str | None) -> Query:
        account = f"/{token}" if token else ""
        # Two decimals place the roof to a kilometre: enough for weather, and no street address.
        place = f"{pv.latitude:.2f}/{pv.longitude:.2f}"
        from_south_deg = (plane.compass_deg or 0) - 180
        panels = f"{plane.tilt_deg:.0f}/{from_south_deg:.0f}/{plane.peak_kw:g}"
        return Query(f"{account}/estimate/{place}/{panels}", {"time": "utc"})

    def pause_s(self, document: Any, now_s: float) -> float | None:
        retry_at = value_at(document, "message", "ratelimit", "retry-at")
        return None if retry_at is None else instant_s(str(retry_at)) - now_s

    def recognises(self, document: Document) -> bool:
        has_periods = value_at(document, "result", "watt_hours_period") is not None
        return has_periods or document.keys() >= {"result", "message"}

    def read(self, document: Document, hints: Hints) -> Reply:
        """Each stamp ends a period. A sunrise only opens a day, so nights are gaps."""
        result = document["result"]
        # The service writes an empty table as an empty list.
        if not result or (isinstance(result, dict) and not any(result.values())):
            return Reply(self.title, "pv", series_of([]))
        reply = msgspec.convert(document, _Answer)
        zone_name = (reply.message and reply.message.info and reply.message.info.timezone) or hints.timezone
        try:
            zone = ZoneInfo(zone_name) if zone_name else None
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise BadReply(f"{quoted(zone_name)} is not a time zone such as Europe/Berlin") from None
        by_period = reply.result.watt_hours_period
        amounts = reply.result.watt_hours if by_period is None else by_period
        if amounts is None:
            raise BadReply("it has no watt_hours_period; save the reply of /estimate itself")
        points = sorted((instant_s(stamp, zone), wh) for stamp, wh in amounts.items())
        rows: list[Row] = []
        for (start_s, before_wh), (end_s, wh) in pairwise(points):
            if by_period is None and wh >= before_wh:  # A running total that starts again each day.
                wh -= before_wh
            if start_s == end_s:
                raise BadReply("it gives the same time twice")
            if wh > 0 or end_s - start_s <= _LONGEST_STEP_S:
                rows.append((start_s, end_s, wh * 3.6 / (end_s - start_s)))
        return Reply(self.title, "pv", series_of(rows), stamps="end")


SERVICE = ForecastSolar()
