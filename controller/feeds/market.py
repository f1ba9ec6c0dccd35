"""The days by which prices are published and asked for."""

from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

# Europe's auctions sell days of Central European Time. Britain's, from 23:00 there, are the same.
MARKET_ZONE = ZoneInfo("Europe/Brussels")


def market_day(time_s: float) -> date:
    return datetime.fromtimestamp(time_s, MARKET_ZONE).date()


def day_start_s(day: date) -> float:
    return datetime.combine(day, time(), MARKET_ZONE).timestamp()


class MarketDays(NamedTuple):
    """A run of market days, `last` included. `start` and `end` are in UTC."""

    first: date
    last: date

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(day_start_s(self.first), UTC)

    @property
    def end(self) -> datetime:
        return datetime.fromtimestamp(day_start_s(self.last + timedelta(1)), UTC)
