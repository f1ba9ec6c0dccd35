"""Follows a price file that something else keeps up to date."""

import asyncio
from collections.abc import Callable
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import FILE
from controller.datafiles.reader import read_prices
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.feeds.cache import Cache, StoredSeries, cache_name
from controller.feeds.spans import KEPT_DAYS, NOTHING, clipped, gaps, overlaid

_KEPT_S = KEPT_DAYS * 86400
_WARN_AHEAD_S = 6 * 3600


class _Stored(msgspec.Struct):
    """The cache file, which keeps past prices that the price file has dropped."""

    buy: StoredSeries
    sell: StoredSeries


class FileFeed:
    """The file rules from its first row on. Earlier prices are remembered, so it need only hold the days ahead."""

    def __init__(
        self,
        source: FileSource,
        base: Path,
        in_use: Callable[[date], bool],
        cache: Cache,
        zone: ZoneInfo,
        publish: Callable[[Published], None],
    ) -> None:
        self._source = source
        self._base = base
        self._path = base / source.path
        self._in_use = in_use
        self._cache = cache
        self._zone = zone
        self._publish = publish
        self._name = cache_name("prices-file", str(self._path))
        self._buy = self._sell = NOTHING
        self._seen: tuple[int, ...] | None = None
        self._failure: str | None = None

    async def load(self) -> None:
        if stored := await self._cache.load(self._name, _Stored):
            self._buy, self._sell = stored.buy.series(), stored.sell.series()
            self._publish(Published(FILE, self._buy, self._sell))

    async def poll(self, now_s: float) -> None:
        if (version := await asyncio.to_thread(self._version)) == self._seen:
            return
        self._seen = version
        try:
            buy, sell = await asyncio.to_thread(read_prices, self._source, self._base)
        except InputError as error:
            self._failure = str(error)
            return
        self._failure = None
        self._buy, self._sell = (
            _continued(self._buy, buy),
            _continued(self._sell, buy if sell is None else sell),
        )
        self._publish(Published(FILE, self._buy, self._sell))
        if len(buy):
            # Within the file's span, so that a clock that is not set yet forgets nothing.
            around_s = min(max(now_s, buy.start_s[0]), buy.end_s[-1])
            kept = (clipped(side, around_s - _KEPT_S, around_s + _KEPT_S) for side in (self._buy, self._sell))
            await self._cache.save(self._name, _Stored(*map(StoredSeries.of, kept)))

    def problem(self, now_s: float) -> str | None:
        if not self._in_use(datetime.fromtimestamp(now_s, self._zone).date()):
            return None
        if self._failure:
            going_on = (
                "Planning on with the prices read before" if len(self._buy) else "There are no prices yet"
            )
            return f"The price file cannot be used: {self._failure}. {going_on}."
        missing = [gaps(side, now_s, now_s + _WARN_AHEAD_S).start_s for side in (self._buy, self._sell)]
        if starts_s := [starts[0] for starts in missing if len(starts)]:
            moment = datetime.fromtimestamp(min(starts_s), self._zone)
            when = "now" if min(starts_s) == now_s else f"{moment:%Y-%m-%d %H:%M}"
            return f"{self._path} has no price for {when}; add the coming days to it."
        return None

    def _version(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _continued(earlier: Series, new: Series) -> Series:
    if not len(new):
        return earlier
    return overlaid(clipped(earlier, new.start_s[0] - _KEPT_S, new.start_s[0]), new)
