"""Keeps one service's prices complete: today first, then tomorrow once it is published, then the past."""

from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import reduce
from zoneinfo import ZoneInfo

import msgspec
import structlog

from controller.core.forecast.prices import RECENT_DAYS, Published
from controller.core.forecast.tariff import Source
from controller.feeds.cache import Cache, StoredSeries, cache_name
from controller.feeds.client import Backoff, Client, FetchError
from controller.feeds.market import MARKET_ZONE, MarketDays, day_start_s, market_day
from controller.feeds.services import price_services
from controller.feeds.spans import KEPT_DAYS, NOTHING, clipped, gaps, overlaid, same

_DAY = timedelta(1)
_ASK_AGAIN_S = 1200
_ASK_AGAIN_FOR_THE_PAST_S = 6 * 3600
_OVERDUE_S = 4 * 3600
log = structlog.get_logger()


class _Stored(msgspec.Struct):
    """A source's cache file."""

    prices: StoredSeries
    preliminary: set[date]


class PriceFeed:
    """Decides which days of one source to ask for, and publishes and caches what comes."""

    def __init__(
        self,
        source: Source,
        in_use: Callable[[date], bool],
        client: Client,
        token: Callable[[], str | None],
        cache: Cache,
        zone: ZoneInfo,
        publish: Callable[[Published], None],
    ) -> None:
        self._source = source
        self._service = price_services()[source.service]
        self._in_use = in_use
        self._client = client
        self._token = token
        self._cache = cache
        self._zone = zone
        self._publish = publish
        self._title = " ".join(filter(None, (client.service.title, source.product, source.area)))
        self._name = cache_name(f"prices-{source.service}", source, client.override)
        self._series = NOTHING
        self._preliminary: set[date] = set()
        self._asked_s: dict[date, float] = {}
        self._backoff = Backoff(client.service)

    async def load(self) -> None:
        if stored := await self._cache.load(self._name, _Stored):
            self._series, self._preliminary = stored.prices.series(), stored.preliminary
            self._publish(Published(self._source, self._series))

    async def poll(self, now_s: float) -> None:
        """Makes at most one request, with its pages."""
        if self._backoff.waiting(now_s) or not self._client.may_call():
            return
        if not (days := self._next_days(now_s)):
            return
        try:
            await self._fetch(days, now_s)
        except FetchError as error:
            log.warning("prices not fetched", source=self._title, first_day=str(days[0]), cause=str(error))
            # A service may keep less history than we do. That is no fault, and must not delay tomorrow.
            if not (error.refused and days[-1] < market_day(now_s)):
                self._backoff.failed(now_s, error)
                return
        self._backoff.succeeded()
        recent = {day: at_s for day, at_s in self._asked_s.items() if 0 <= now_s - at_s < 86400}
        self._asked_s = recent | dict.fromkeys(days, now_s)

    def problem(self, now_s: float) -> str | None:
        today = market_day(now_s)
        if not (self._in_use(today) or self._in_use(today + _DAY)):
            return None
        missing = gaps(self._series, now_s, now_s + 7 * 86400)
        known_until_s = missing.start_s[0] if len(missing) else now_s + 7 * 86400
        due_day = today + _DAY if now_s > self._publication_s(today) + _OVERDUE_S else today
        if self._backoff.failure:
            cause = f"Prices from {self._title} cannot be fetched: {self._backoff.failure}."
        elif known_until_s >= day_start_s(due_day + _DAY):
            return None
        elif market_day(known_until_s) in self._asked_s:
            cause = (
                f"{self._title} has not published all prices for {market_day(known_until_s)}; "
                "if that lasts, check the area and product in the tariff."
            )
        else:
            cause = f"Waiting for prices from {self._title}."
        if known_until_s > now_s:
            until = f"{datetime.fromtimestamp(known_until_s, self._zone):%a %H:%M}"
            return f"{cause} Planning on with cached prices until {until}, and estimates after that."
        if len(self._series):
            return f"{cause} Planning on with estimates from the last cached days."
        return f"{cause} No prices are cached, so there is nothing to plan on yet."

    def _publication_s(self, today: date) -> float:
        return datetime.combine(today, self._service.publishes_at, MARKET_ZONE).timestamp()

    def _next_days(self, now_s: float) -> list[date]:
        """The newest run of days to ask for. Days ahead never share a request with past ones."""
        today = market_day(now_s)
        ahead = [today, today + _DAY] if now_s >= self._publication_s(today) else [today]
        past = [today - age * _DAY for age in range(1, KEPT_DAYS + 1)]
        lacking = self._preliminary | self._days_with_gaps(past[-1], ahead[-1])
        for days, again_s in ((ahead, _ASK_AGAIN_S), (past, _ASK_AGAIN_FOR_THE_PAST_S)):
            run: list[date] = []
            for day in days:
                just_asked = 0 <= now_s - self._asked_s.get(day, 0) < again_s
                if day in lacking and not just_asked and self._needs(day):
                    run.append(day)
                elif run:
                    break
            if run:
                return sorted(run[: self._service.days_per_request])
        return []

    def _days_with_gaps(self, first: date, last: date) -> set[date]:
        missing = gaps(self._series, day_start_s(first), day_start_s(last + _DAY))
        return {
            date.fromordinal(number)
            for start_s, end_s in zip(missing.start_s, missing.end_s, strict=True)
            for number in range(market_day(start_s).toordinal(), market_day(end_s - 1).toordinal() + 1)
        }

    def _needs(self, day: date) -> bool:
        """The days before a tariff begins feed its first estimates; the day after covers other time zones."""
        return any(self._in_use(day + n * _DAY) for n in range(-1, RECENT_DAYS + 1))

    async def _fetch(self, days: list[date], now_s: float) -> None:
        source, token = self._source, self._token()
        start_s, end_s = day_start_s(days[0]), day_start_s(days[-1] + _DAY)
        query = self._service.query(source, MarketDays(days[0], days[-1]), token)
        pages = await self._client.fetch(
            self._service.address(source), query, token, area=source.area, until_s=end_s
        )
        pages = [page for page in pages if page.status != "other auction" and len(page.series)]
        if not pages:
            return
        if source.currency and any(page.currency != source.currency for page in pages):
            raise FetchError(
                f"it did not answer in {source.currency}; check the tariff's currency", refused=True
            )
        # Pages run from new to old, and a newer rate ends an open-ended older one.
        fetched = clipped(reduce(overlaid, [page.series for page in reversed(pages)]), start_s, end_s)
        oldest = market_day(now_s) - KEPT_DAYS * _DAY
        series = clipped(overlaid(self._series, fetched), day_start_s(oldest), now_s + KEPT_DAYS * 86400)
        preliminary = {day for day in self._preliminary if day >= oldest and day not in days}
        if any(page.status == "preliminary" for page in pages):
            preliminary.update(days)
        if not len(fetched) or (same(series, self._series) and preliminary == self._preliminary):
            return
        self._series, self._preliminary = series, preliminary
        self._publish(Published(source, series))
        await self._cache.save(self._name, _Stored(StoredSeries.of(series), preliminary))
