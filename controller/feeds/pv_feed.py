"""Keeps a PV forecast fresh: one request for each plane of the roof, added up."""

import math
import zlib
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import structlog

from controller.core.forecast.series import Series
from controller.feeds.cache import Cache, StoredSeries, cache_name
from controller.feeds.client import Backoff, Client, FetchError
from controller.feeds.services import pv_services
from controller.feeds.settings import PvSettings
from controller.feeds.spans import NOTHING, clipped, gaps, overlaid

_DAY_S = 86400
_STEP_S = 900
_AHEAD_S = 4 * _DAY_S
# Calls are scarce, so they are spent in these hours of the street's clock.
_DAYTIME_HOURS = range(5, 21)
_QUARTER_HOUR_S = 900
log = structlog.get_logger()


class _Stored(msgspec.Struct):
    """A plane's cache file."""

    fetched_s: float
    forecast_kw: StoredSeries


class PvFeed:
    """Decides when to ask for each plane, and publishes and caches what comes."""

    def __init__(
        self,
        settings: PvSettings,
        client: Client,
        token: Callable[[], str | None],
        cache: Cache,
        zone: ZoneInfo,
        publish: Callable[[Series], None],
    ) -> None:
        self._settings = settings
        self._service = pv_services()[settings.service]
        self._client = client
        self._token = token
        self._cache = cache
        self._zone = zone
        self._publish = publish
        place = settings.latitude, settings.longitude, client.override
        self._names = [cache_name(f"pv-{settings.service}", plane, place) for plane in settings.planes]
        self._planes_kw = [NOTHING] * len(settings.planes)
        self._fetched_s = [0.0] * len(settings.planes)
        self._backoff = Backoff(client.service)
        rounds = client.service.calls // len(settings.planes)
        self._refresh_s = max(3600, min(client.service.per_s, len(_DAYTIME_HOURS) * 3600) / rounds)
        # Most clients ask on the quarter hour. Each roof has its own moment, two to eight minutes past.
        self._past_quarter_s = 120 + zlib.crc32(self._names[0].encode()) % 360

    async def load(self) -> None:
        for number, name in enumerate(self._names):
            if stored := await self._cache.load(name, _Stored):
                self._fetched_s[number], self._planes_kw[number] = (
                    stored.fetched_s,
                    stored.forecast_kw.series(),
                )
        self._publish_total()

    async def poll(self, now_s: float) -> None:
        """Fetches at most one plane."""
        daytime = datetime.fromtimestamp(now_s, self._zone).hour in _DAYTIME_HOURS
        fresh_s = self._refresh_s if daytime else _DAY_S
        due = [n for n, fetched_s in enumerate(self._fetched_s) if not 0 <= now_s - fetched_s < fresh_s]
        if not due or self._backoff.waiting(now_s) or not self._client.may_call():
            return
        number = min(due, key=self._fetched_s.__getitem__)
        can_wait = len(self._planes_kw[number]) > 0 or self._backoff.was_busy
        if can_wait and not self._past_quarter_s <= now_s % _QUARTER_HOUR_S < _QUARTER_HOUR_S - 60:
            return
        try:
            fetched_kw = await self._fetch(number, now_s)
        except FetchError as error:
            log.warning("PV forecast not fetched", service=self._service.title, cause=str(error))
            self._backoff.failed(now_s, error)
            return
        self._backoff.succeeded()
        # Yesterday's stays, to be compared with what the panels gave.
        plane_kw = clipped(overlaid(self._planes_kw[number], fetched_kw), now_s - _DAY_S, now_s + _AHEAD_S)
        self._fetched_s[number], self._planes_kw[number] = now_s, plane_kw
        self._publish_total()
        await self._cache.save(self._names[number], _Stored(now_s, StoredSeries.of(plane_kw)))

    def problem(self, now_s: float) -> str | None:
        if self._backoff.failure is None:
            return None
        cached = all(len(plane_kw) and plane_kw.end_s[-1] > now_s for plane_kw in self._planes_kw)
        return (
            f"The PV forecast from {self._service.title} cannot be fetched: {self._backoff.failure}. "
            f"Planning on with {'the cached forecast' if cached else 'what this home has learnt itself'}."
        )

    async def _fetch(self, number: int, now_s: float) -> Series:
        token = self._token()
        query = self._service.query(self._settings, self._settings.planes[number], token)
        pages = await self._client.fetch(self._service.url, query, token)
        forecast_kw = pages[0].series if pages else NOTHING
        if not len(clipped(forecast_kw, now_s, now_s + _AHEAD_S)):
            raise FetchError("it forecasts nothing for the hours ahead; check the clock and [feeds.pv]")
        if not self._service.omits_nights:
            return forecast_kw
        first, last = (
            datetime.fromtimestamp(time_s, self._zone).replace(hour=0, minute=0, second=0).timestamp()
            for time_s in (forecast_kw.start_s[0], forecast_kw.start_s[-1])
        )
        return overlaid(gaps(NOTHING, first, last + _DAY_S), forecast_kw)

    def _publish_total(self) -> None:
        """Only where every plane is known: part of a roof would pass for a dull day."""
        if not all(len(plane_kw) for plane_kw in self._planes_kw):
            return
        start_s = max(plane_kw.start_s[0] for plane_kw in self._planes_kw) // _STEP_S * _STEP_S
        count = math.ceil((_DAY_S + _AHEAD_S) / _STEP_S) + 1
        total_kw = np.sum([plane_kw.means(start_s, _STEP_S, count) for plane_kw in self._planes_kw], axis=0)
        steps, known = Series.regular(start_s, _STEP_S, total_kw), ~np.isnan(total_kw)
        if known.any():
            self._publish(Series(steps.start_s[known], steps.end_s[known], np.maximum(total_kw[known], 0)))
