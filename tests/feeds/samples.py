"""Replies of our own making, in each service's layout."""

import json
from datetime import UTC, datetime


def at(stamp):
    return datetime.fromisoformat(stamp).timestamp()


def utc(time_s, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(time_s, UTC).strftime(form)


def steps(start_s, step_s, values):
    return [(start_s + n * step_s, start_s + (n + 1) * step_s, value) for n, value in enumerate(values)]


def entsoe_period(start_s, step_s, prices):
    """A price of None is a point left out."""
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, price in enumerate(prices, 1)
        if price is not None
    )
    start, end = (utc(time_s, "%Y-%m-%dT%H:%MZ") for time_s in (start_s, start_s + step_s * len(prices)))
    return (
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{step_s // 60}M</resolution>{points}</Period>"
    )


def entsoe_series(*periods, sequence=None, curve="A03", area="10Y1001A1001A82H", contract="A01"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>"
        f"<contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        f"{f'<{tag}>{sequence}</{tag}>' if sequence else ''}{''.join(periods)}</TimeSeries>"
    )


def entsoe(*series):
    root = "Publication_MarketDocument"
    return f'<?xml version="1.0"?><{root} xmlns="urn:example:9:9"><type>A44</type>{"".join(series)}</{root}>'


def entsoe_refusal(text):
    root = "Acknowledgement_MarketDocument"
    return f'<{root} xmlns="urn:example"><Reason><code>999</code><text>{text}</text></Reason></{root}>'


def nordpool(rows, areas=("SE3",), key="multiAreaEntries", currency="EUR", state="Final"):
    """Each further area costs one more per MWh."""
    entries = [
        {
            "deliveryStart": utc(start_s),
            "deliveryEnd": utc(end_s),
            "entryPerArea": {area: price + n for n, area in enumerate(areas)},
        }
        for start_s, end_s, price in rows
    ]
    return json.dumps(
        {
            key: entries,
            "currency": currency,
            "areaStates": [{"state": state, "areas": areas}],
            "areaAverages": [{"areaCode": areas[0], "price": 999}],
        }
    )


def octopus_rate(start_s, end_s, pence, method=None):
    return {
        "value_exc_vat": pence / 1.05,
        "value_inc_vat": pence,
        "valid_from": utc(start_s),
        "valid_to": end_s and utc(end_s),
        "payment_method": method,
    }


def octopus(rows, next_page=None):
    return json.dumps(
        {"count": len(rows), "next": next_page, "results": [octopus_rate(*r) for r in rows[::-1]]}
    )


def awattar(rows):
    data = [
        {
            "start_timestamp": start_s * 1000,
            "end_timestamp": end_s * 1000,
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for start_s, end_s, price in rows
    ]
    return json.dumps({"object": "list", "data": data})


def energy_charts(rows):
    starts_s, _, prices = zip(*rows, strict=True)
    return json.dumps({"unix_seconds": starts_s, "price": prices, "unit": "EUR / MWh"})


def tibber(**homes):
    def home(name, rows):
        today = rows and [{"total": price, "startsAt": utc(start_s)} for start_s, _, price in rows]
        return {
            "appNickname": name,
            "currentSubscription": rows and {"priceInfo": {"today": today, "tomorrow": []}},
        }

    return json.dumps({"data": {"viewer": {"homes": [home(*item) for item in homes.items()]}}})


def forecast_solar(wh_by_stamp, zone="Europe/Berlin"):
    result = {"watts": dict.fromkeys(wh_by_stamp, 9999), "watt_hours_period": wh_by_stamp}
    return json.dumps({"result": result, "message": {"type": "success", "info": {"timezone": zone}}})


def forecast_solar_limit(retry_at):
    message = {"code": 429, "type": "error", "text": "Too many calls", "ratelimit": {"retry-at": retry_at}}
    return json.dumps({"result": "Too many calls", "message": message})


def solcast(rows):
    periods = [
        {
            "pv_estimate": kw,
            "pv_estimate90": 99,
            "period_end": utc(end_s, "%Y-%m-%dT%H:%M:%S.0000000Z"),
            "period": f"PT{(end_s - start_s) / 60:.0f}M",
        }
        for start_s, end_s, kw in rows
    ]
    return json.dumps({"forecasts": periods})


def open_meteo(variable):
    block = {"time": ["2026-06-01T12:00", "2026-06-01T12:15"], variable: [400, 800]}
    return json.dumps({"utc_offset_seconds": 7200, "minutely_15": block})
