"""Reads the JSON of the PV and weather services."""

from datetime import timedelta, timezone
from itertools import pairwise
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from controller.feeds.price_replies import Document
from controller.feeds.reply import (
    BadReply,
    Reply,
    Row,
    duration_s,
    empty_rows_note,
    instant_s,
    quoted,
    series_of,
)

_Amount = Annotated[float, msgspec.Meta(ge=0)]
_LONGEST_STEP_S = 3600


class _Place(msgspec.Struct):
    timezone: str | None = None


class _Message(msgspec.Struct):
    info: _Place | None = None


class _Estimate(msgspec.Struct):
    watt_hours_period: dict[str, _Amount] | None = None
    watt_hours: dict[str, _Amount] | None = None


class _ForecastSolar(msgspec.Struct):
    result: _Estimate
    message: _Message | None = None


def read_forecast_solar(document: Document, zone_name: str | None) -> Reply:
    """Each stamp ends a period. A sunrise only opens a day, so nights are gaps."""
    result = document["result"]
    # The service writes an empty table as an empty list.
    if not result or (isinstance(result, dict) and not any(result.values())):
        return Reply("Forecast.Solar", "pv", series_of([]))
    reply = msgspec.convert(document, _ForecastSolar)
    zone_name = (reply.message and reply.message.info and reply.message.info.timezone) or zone_name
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
    return Reply("Forecast.Solar", "pv", series_of(rows), stamps="end")


class _SolcastPeriod(msgspec.Struct):
    pv_estimate: _Amount | None
    period_end: str
    period: str = "PT30M"


def read_solcast(document: Document) -> Reply:
    periods = msgspec.convert(
        document.get("forecasts", document.get("estimated_actuals")), list[_SolcastPeriod]
    )
    rows = [
        ((end_s := instant_s(period.period_end)) - duration_s(period.period), end_s, period.pv_estimate)
        for period in periods
    ]
    return Reply("Solcast", "pv", series_of(rows), stamps="end", notes=empty_rows_note(rows))


class _Radiation(msgspec.Struct):
    time: list[str | float]
    shortwave_radiation_instant: list[float | None] | None = None
    shortwave_radiation: list[float | None] | None = None
    global_tilted_irradiance_instant: list[float | None] | None = None
    global_tilted_irradiance: list[float | None] | None = None


_VARIABLES = _Radiation.__struct_fields__[1:]


class _OpenMeteo(msgspec.Struct):
    utc_offset_seconds: Annotated[int, msgspec.Meta(gt=-86400, lt=86400)]
    minutely_15: _Radiation | None = None
    hourly: _Radiation | None = None


def read_open_meteo(document: Document) -> Reply:
    """A point value counts for the step after its stamp; a mean is of the step before."""
    reply = msgspec.convert(document, _OpenMeteo)
    zone = timezone(timedelta(seconds=reply.utc_offset_seconds))
    for block, step_s in ((reply.minutely_15, 900), (reply.hourly, 3600)):
        variable = next((name for name in _VARIABLES if getattr(block, name, None) is not None), None)
        if block is None or variable is None:
            continue
        points, values = variable.endswith("instant"), getattr(block, variable)
        tilted = (
            ("The irradiance is on the tilted plane, not the horizontal.",) if "tilted" in variable else ()
        )
        if len(values) != len(block.time):
            raise BadReply(f"it has {len(block.time)} times but {len(values)} values")
        stamps_s = [instant_s(stamp, zone) if isinstance(stamp, str) else stamp for stamp in block.time]
        starts_s = [stamp_s if points else stamp_s - step_s for stamp_s in stamps_s]
        rows = [(start_s, start_s + step_s, value) for start_s, value in zip(starts_s, values, strict=True)]
        return Reply(
            "Open-Meteo",
            "irradiance",
            series_of(rows),
            stamps="start" if points else "end",
            notes=tilted + empty_rows_note(rows),
        )
    raise BadReply("it has no irradiance; ask for shortwave_radiation under hourly or minutely_15")
