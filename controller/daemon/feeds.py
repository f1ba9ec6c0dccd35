"""Runs the feeds that the tariffs and the home's settings call for, each in a task of its own.

A street with fixed prices and no PV forecast has none, and then no HTTP client or file reader is imported.
"""

import asyncio
import traceback
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol
from zoneinfo import ZoneInfo

import structlog

from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import FILE, Source, Tariff, in_order, tariff_on
from controller.documents.errors import InputError
from controller.feeds.cache import Cache
from controller.feeds.services import price_services
from controller.feeds.settings import FeedSettings, PvSettings, check_sources

if TYPE_CHECKING:
    from controller.feeds.client import Client

POLL_S = 5.0
_CLOCK_SET_S = datetime(2020, 1, 1, tzinfo=UTC).timestamp()
_PAUSE_AFTER_FAULT_S = 600.0
log = structlog.get_logger()


class _Feed(Protocol):
    """One source of prices or of a forecast."""

    async def load(self) -> None: ...
    async def poll(self, now_s: float) -> None: ...
    def problem(self, now_s: float) -> str | None: ...


class Feeds:
    """The callbacks run on the event loop, and get all that is known each time: nothing need be merged.

    Raises InputError if the settings lack something that the tariffs need.
    """

    def __init__(
        self,
        tariffs: Sequence[Tariff],
        settings: FeedSettings,
        *,
        zone: ZoneInfo,
        base: Path,
        state_dir: Path,
        clock: Callable[[], float],
        on_prices: Callable[[Published], None],
        on_pv: Callable[[Series], None],
    ) -> None:
        sources = check_sources(settings, tariffs)
        self._tariffs = in_order(tariffs)
        self._settings = settings
        self._base = base
        self._clock = clock
        self._cache = Cache(state_dir)
        self._clients: dict[str, Client] = {}
        self._files: list[_Feed] = []
        self._services: list[_Feed] = []
        self._faults: dict[_Feed, str] = {}
        self._tasks: list[asyncio.Task[None]] = []
        if FILE in sources and (file := settings.price_source):
            from controller.daemon.price_file import FileFeed

            self._files.append(
                FileFeed(file, base, partial(self._in_use, FILE), self._cache, zone, on_prices)
            )
        for source in sorted(sources - {FILE}):
            from controller.feeds.price_feed import PriceFeed

            token = partial(self._token, settings if price_services()[source.service].needs_token else None)
            in_use, client = partial(self._in_use, source), self._client(source.service)
            self._services.append(PriceFeed(source, in_use, client, token, self._cache, zone, on_prices))
        if pv := settings.pv:
            from controller.feeds.pv_feed import PvFeed

            token = partial(self._token, pv)
            self._services.append(PvFeed(pv, self._client(pv.service), token, self._cache, zone, on_pv))

    async def start(self) -> None:
        """Hands over what is cached and what the price file holds, then fetches in the background."""
        await self.load()
        self._tasks = [asyncio.create_task(self._run(feed)) for feed in self._files + self._services]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks = []

    async def load(self) -> None:
        """The part of `start` that uses no network."""
        for client in self._clients.values():
            await client.load()
        for feed in self._files + self._services:
            await feed.load()
        for feed in self._files:
            await self._poll(feed)

    async def poll(self) -> None:
        """One turn of every feed, for a caller that steps the clock itself and so uses `load`, not `start`."""
        for feed in self._files + self._services:
            await self._poll(feed)

    def problems(self) -> list[str]:
        now_s = self._clock()
        found = [feed.problem(now_s) for feed in self._files]
        if now_s >= _CLOCK_SET_S:
            found += [feed.problem(now_s) for feed in self._services]
        elif self._services:
            found.append(
                "The clock is not set, so nothing is fetched; check that the board can reach a time server."
            )
        return [problem for problem in (*found, *self._faults.values(), self._cache.problem) if problem]

    async def _run(self, feed: _Feed) -> None:
        while True:
            await self._poll(feed)
            await asyncio.sleep(_PAUSE_AFTER_FAULT_S if feed in self._faults else POLL_S)

    async def _poll(self, feed: _Feed) -> None:
        now_s = self._clock()
        if now_s < _CLOCK_SET_S and feed in self._services:
            return
        try:
            await feed.poll(now_s)
            await self._cache.flush()
        except Exception as error:
            # Control goes on without a feed. An unforeseen error's text or locals could hold a token.
            place = traceback.extract_tb(error.__traceback__)[-1]
            fault = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            log.error("feed failed", fault=fault)
            self._faults[feed] = (
                f"A feed stopped on a fault in coopgrid ({fault}) and will retry; please report it."
            )
        else:
            self._faults.pop(feed, None)

    def _in_use(self, source: Source, day: date) -> bool:
        tariff = tariff_on(self._tariffs, day)
        return tariff is not None and source in tariff.sources

    def _client(self, service: str) -> "Client":
        from controller.feeds.client import Client

        override = self._settings.urls.get(service)
        return self._clients.setdefault(service, Client(service, override, self._cache, self._clock))

    def _token(self, account: FeedSettings | PvSettings | None) -> str | None:
        """Read for each request, so that a renewed token file needs no restart."""
        from controller.feeds.client import FetchError

        try:
            return None if account is None else account.read_token(self._base)
        except InputError as error:
            raise FetchError(str(error)) from None
