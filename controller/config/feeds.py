"""Checks the `[feeds]` table against the street's tariffs, and the files that it names."""

from collections.abc import Sequence
from pathlib import Path

from controller.core.forecast.tariff import FILE, Tariff
from controller.feeds.settings import FeedSettings, check_sources


def check_feeds(settings: FeedSettings, tariffs: Sequence[Tariff], base: Path) -> None:
    """As `check_sources`, and reads the token and price files too. It asks no service."""
    sources = check_sources(settings, tariffs)
    settings.read_token(base)
    if settings.pv is not None:
        settings.pv.read_token(base)
    if FILE in sources and settings.price_source is not None:
        from controller.datafiles.reader import read_prices

        read_prices(settings.price_source, base)
