"""What to ask each service, and how often it may be asked."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from controller.core.forecast.tariff import Source
from controller.feeds.areas import eic_code
from controller.feeds.settings import Plane, PvSettings

# Europe's auctions sell days of Central European Time. Octopus's days, from 23:00 in Britain, are the same.
MARKET_ZONE = ZoneInfo("Europe/Brussels")


@dataclass(frozen=True)
class WebService:
    """`calls` in any `per_s` is the most we ask: the service's own limit or, where it is not stated, less."""

    title: str
    url: str
    calls: int
    per_s: int
    days_per_request: int = 1
    # On the market's clock, the day before delivery.
    publishes_at: time = time(12, 45)


SERVICES = {
    # Fourteen days stay well below the 100 documents at which ENTSO-E starts a second page.
    "entsoe": WebService("ENTSO-E", "https://web-api.tp.entsoe.eu/api", 20, 60, 14),
    "nordpool": WebService("Nord Pool", "https://dataportal-api.nordpoolgroup.com/api", 6, 60),
    "octopus": WebService("Octopus", "https://api.octopus.energy/v1", 20, 60, 28, time(16, 45)),
    "awattar": WebService("aWATTar", "https://api.awattar.{country}/v1", 80, 86400, 28, time(13, 45)),
    "energy-charts": WebService("Energy-Charts", "https://api.energy-charts.info", 1, 40, 28),
    "forecast-solar": WebService("Forecast.Solar", "https://api.forecast.solar", 12, 3600),
    "solcast": WebService("Solcast", "https://api.solcast.com.au", 10, 86400),
}


def market_day(time_s: float) -> date:
    return datetime.fromtimestamp(time_s, MARKET_ZONE).date()


def day_start_s(day: date) -> float:
    return datetime.combine(day, time(), MARKET_ZONE).timestamp()


def price_url(source: Source, first: date, last: date, override: str | None, token: str | None) -> str:
    """For the market days from `first` to `last`. `override` stands in for the service's own address."""
    base = (override or SERVICES[source.service].url.format(country=source.area.lower())).rstrip("/")
    start_s, end_s = day_start_s(first), day_start_s(last + timedelta(1))
    start, end = datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC)
    query: dict[str, object]
    match source.service:
        case "entsoe":
            path = ""
            query = {
                "securityToken": token,
                "documentType": "A44",
                "in_Domain": eic_code(source.area),
                "out_Domain": eic_code(source.area),
                "contract_MarketAgreement.type": "A01",
                "periodStart": f"{start:%Y%m%d%H%M}",
                "periodEnd": f"{end:%Y%m%d%H%M}",
            }
        case "nordpool":
            path = "/DayAheadPrices"
            currency = source.currency or "EUR"
            query = {"date": first, "market": "DayAhead", "deliveryArea": source.area, "currency": currency}
        case "octopus":
            tariff_code = f"E-1R-{source.product}-{source.area}"
            path = f"/products/{source.product}/electricity-tariffs/{tariff_code}/standard-unit-rates/"
            query = {
                "period_from": f"{start:%Y-%m-%dT%H:%M:%SZ}",
                "period_to": f"{end:%Y-%m-%dT%H:%M:%SZ}",
                "page_size": 1500,
            }
        case "awattar":
            # Without `end` the reply is 24 hours long, also on a day of 25.
            path, query = "/marketdata", {"start": round(start_s * 1000), "end": round(end_s * 1000)}
        case _:
            # Energy-Charts counts the zone's own days, which may begin before or after the market's.
            zone = source.area.title().replace("It-", "IT-") if source.area.startswith("IT-") else source.area
            path, query = "/price", {"bzn": zone, "start": first - timedelta(1), "end": last + timedelta(1)}
    return f"{base}{path}?{urlencode(query)}"


def pv_url(pv: PvSettings, plane: Plane, override: str | None, token: str | None) -> str:
    base = (override or SERVICES[pv.service].url).rstrip("/")
    if pv.service == "solcast":
        query = urlencode({"format": "json", "hours": 72, "api_key": token})
        return f"{base}/rooftop_sites/{plane.site}/forecasts?{query}"
    from_south_deg = (plane.compass_deg or 0) - 180
    # Two decimals place the roof to a kilometre: enough for weather, and no street address.
    place = (
        f"{pv.latitude:.2f}/{pv.longitude:.2f}/{plane.tilt_deg:.0f}/{from_south_deg:.0f}/{plane.peak_kw:g}"
    )
    return f"{base}{f'/{token}' if token else ''}/estimate/{place}?time=utc"
