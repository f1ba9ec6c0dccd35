"""The prices that are drawn when terms are read back, also from a service that the street does not use yet."""

import asyncio
from collections.abc import Callable
from datetime import date, datetime

from msgspec.structs import replace

from controller.config import in_words
from controller.config.home import Config
from controller.core.forecast.prices import PriceBook, Published
from controller.core.forecast.tariff import Source, Tariff
from controller.core.home.street import Street
from controller.daemon.feeds import Feeds
from controller.panel.street import DayPrices

_ASK_AGAIN_S = 600.0
_MOST_KEPT = 8


class PreviewPrices:
    """`book` holds what the running daemon has fetched for the terms in force."""

    def __init__(self, config: Config, clock: Callable[[], float], book: PriceBook | None = None) -> None:
        self._config = config
        self._clock = clock
        self._book = book
        self._fetched: dict[Source, Published] = {}
        self._asked: tuple[frozenset[Source], float] = frozenset(), 0.0
        self._fetching: asyncio.Task[None] | None = None

    def of(self, street: Street, day: date, *, may_fetch: bool = False) -> DayPrices | None:
        """That day's tariff: on today's published prices while its own are not out, and None without those.

        Only the owner's own preview `may_fetch`, so that no neighbour's proposal makes this home call a service.
        """
        if (tariff := street.tariff_on(day)) is None:
            return None
        tariff, in_use = replace(tariff, since=None), self._book.published if self._book else {}
        book = PriceBook([tariff], street.zone, street.slot_s)
        for published in (self._fetched | in_use).values():
            book.update(published)
        if may_fetch and not in_use.keys() >= set(tariff.sources):
            self._fetch(street, tariff)
        for shown in (day, datetime.fromtimestamp(self._clock(), street.zone).date()):
            first, prices = in_words.prices_on(street, shown, book)
            if count := [*prices.firm.tolist(), False].index(False):
                buy, sell = (side[:count].round(6).tolist() for side in (prices.buy, prices.sell))
                if 2 * count > len(prices) or shown != day:
                    slot_s = street.slot_s
                    return DayPrices(
                        shown, street.zone.key, street.currency, first * slot_s, slot_s, buy, sell
                    )
        return None

    def _fetch(self, street: Street, tariff: Tariff) -> None:
        sources, now_s = frozenset(tariff.sources), self._clock()
        if sources == self._asked[0] and 0 <= now_s - self._asked[1] < _ASK_AGAIN_S:
            return
        if self._fetching and not self._fetching.done():
            return
        config, self._asked = self._config, (sources, now_s)
        feeds = Feeds(
            [tariff],
            replace(config.home.feeds, pv=None),
            zone=street.zone,
            base=config.base,
            state_dir=config.state_dir,
            clock=self._clock,
            on_prices=self._learn,
            on_pv=lambda _: None,
        )

        async def fetch() -> None:
            await feeds.load()
            for _ in range(2):  # Some services give today and tomorrow in a request each.
                await feeds.poll()

        self._fetching = asyncio.create_task(fetch())

    def _learn(self, published: Published) -> None:
        self._fetched = dict(list(self._fetched.items())[-_MOST_KEPT:]) | {published.source: published}
