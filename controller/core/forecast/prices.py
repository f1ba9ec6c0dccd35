"""The street's price for each slot, from its tariffs and whatever has been published.

Prices are worked out minute by minute on the street's clock and averaged over each slot, so clock changes,
bands that end inside a slot and any published resolution need no cases of their own. That is done a day's
worth of slots at a time and kept, so asking again for every slot is cheap.

In an estimate, recent days count most, as do weekends for a weekend and weekdays for a weekday.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from controller.core.forecast.bands import Band, Mask, Window
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import FILE, SIDES, Dynamic, Side, Source, Tariff, in_order, tariff_on
from controller.core.planning.problem import Vector

_DAY_S = 86400
_BLOCKS_KEPT = 16
_QUARTER_S = 900
RECENT_DAYS = 14
# An estimate is a weighted mean of recent days at the same clock time.
_WEIGHT_PER_DAY_OF_AGE = 0.8
_WEIGHT_OF_OTHER_KIND_OF_DAY = 0.2


@dataclass(frozen=True, eq=False)
class Published:
    """All that is known from one source, before fees and tax. Without `sell`, both sides follow `buy`."""

    source: Source
    buy: Series
    sell: Series | None = None

    @classmethod
    def from_arrays(cls, start_s: float, step_s: float, buy: Vector, sell: Vector) -> "Published":
        """As if from a price file. Under the tariff `AS_PUBLISHED` these are the final prices."""
        return cls(FILE, Series.regular(start_s, step_s, buy), Series.regular(start_s, step_s, sell))


@dataclass(frozen=True, eq=False)
class Prices:
    """Per slot. `firm` is False where either price is estimated from recent days."""

    buy: Vector
    sell: Vector
    firm: Mask

    def __len__(self) -> int:
        return len(self.buy)


class PriceBook:
    """Holds the tariffs and what has been published, and gives the prices of any run of slots."""

    def __init__(self, tariffs: Sequence[Tariff], zone: ZoneInfo, slot_s: int) -> None:
        self._tariffs = in_order(tariffs)
        self._zone = zone
        self._slot_s = slot_s
        self._step_s = math.gcd(slot_s, 60)
        self._block_slots = max(1, _DAY_S // slot_s)
        self.published: dict[Source, Published] = {}
        self._blocks: dict[int, Prices] = {}

    def change_tariffs(self, tariffs: Sequence[Tariff]) -> None:
        self._tariffs = in_order(tariffs)
        self._blocks.clear()

    def update(self, published: Published) -> None:
        """Replaces what was known from that source."""
        self.published[published.source] = published
        self._blocks.clear()

    def tariff_on(self, day: date) -> Tariff | None:
        return tariff_on(self._tariffs, day)

    def ahead(self, first_slot: int, count: int) -> Prices:
        """Up to `count` slots, past or future; they stop before the first of which nothing can be said."""
        first, skip = divmod(first_slot, self._block_slots)
        if count == 1:  # as the ledger asks for each slot that it finishes
            block = self._block(first)
            one = slice(skip, skip + (not math.isnan(block.buy[skip] + block.sell[skip])))
            return Prices(block.buy[one].copy(), block.sell[one].copy(), block.firm[one].copy())
        blocks: list[Prices] = []
        for n in range((skip + max(count, 1) - 1) // self._block_slots + 1):
            blocks.append(block := self._block(first + n))
            if np.isnan((block.buy + block.sell)[0 if n else skip :]).any():
                break  # A caller that goes slot by slot through months without prices must not work them all out.
        wanted = slice(skip, skip + max(count, 0))
        joined = blocks[0]
        if len(blocks) > 1:
            joined = Prices(
                *map(np.concatenate, zip(*((b.buy, b.sell, b.firm) for b in blocks), strict=True))
            )
        buy, sell, firm = joined.buy[wanted], joined.sell[wanted], joined.firm[wanted]
        unknown = np.isnan(buy + sell).nonzero()[0]
        known = slice(unknown[0] if len(unknown) else None)
        return Prices(buy[known].copy(), sell[known].copy(), firm[known].copy())

    def _block(self, number: int) -> Prices:
        if number not in self._blocks:
            if len(self._blocks) >= _BLOCKS_KEPT:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[number] = self._work_out(number)
        return self._blocks[number]

    def _work_out(self, number: int) -> Prices:
        length_s = self._block_slots * self._slot_s
        times_s = number * length_s + np.arange(0, length_s, self._step_s, dtype=np.float64)
        days = _clock_s(times_s, self._zone).astype(np.int64) // _DAY_S
        prices = {side: np.full(len(times_s), np.nan) for side in SIDES}
        firm = np.ones(len(times_s), dtype=np.bool_)
        for day_number in range(days.min(), days.max() + 1):
            if (tariff := self.tariff_on(_date(day_number))) is None:
                continue
            today = days == day_number
            bands = [(band, applies(band, times_s, self._zone)) for band in tariff.bands]
            for side in SIDES:
                price = _set_by(bands, side, len(times_s))
                if isinstance(terms := getattr(tariff, side), Dynamic):
                    market, published = self._market(terms, side, times_s)
                    fee = _set_by(bands, f"{side}_fee", len(times_s))
                    fee = np.where(np.isnan(fee), terms.fee, fee) * (1 if side == "buy" else -1)
                    firm &= ~today | published | ~np.isnan(price)
                    usual = (market * terms.factor + fee) * (1 + terms.tax_percent / 100)
                else:
                    usual = terms
                prices[side][today] = np.where(np.isnan(price), usual, price)[today]
            if tariff.exchange:
                market, published = self._market(
                    tariff.exchange, "sell" if tariff.exchange is tariff.sell else "buy", times_s
                )
                firm &= ~today | published
                prices["sell"][today & (market < 0)] = 0.0
                prices["sell"][today & np.isnan(market)] = np.nan
        buy, sell = (_row_means(prices[side].reshape(self._block_slots, -1)) for side in SIDES)
        return Prices(buy, sell, np.asarray(firm.reshape(self._block_slots, -1).all(axis=1)))

    def _market(self, terms: Dynamic, side: Side, times_s: Vector) -> tuple[Vector, Mask]:
        """The source's price at each time, and whether it is published rather than estimated."""
        if (known := self.published.get(terms.published_by)) is None:
            return np.full(len(times_s), np.nan), np.zeros(len(times_s), dtype=np.bool_)
        series = known.sell if side == "sell" and known.sell is not None else known.buy
        market = series.means(times_s[0], self._step_s, len(times_s))
        published = ~np.isnan(market)
        if terms.may_estimate and not published.all():
            market[~published] = _estimate(series, times_s[~published], self._zone)
        return market, published


def _date(day_number: int) -> date:
    return date(1970, 1, 1) + timedelta(day_number)


def applies(window: Window, times_s: Vector, street_zone: tzinfo) -> Mask:
    """At each of these sorted times."""
    days, minutes = np.divmod(_clock_s(times_s, window.zone or street_zone).astype(np.int64) // 60, 1440)
    first = int(days.min())
    by_day = np.array([window.minutes_on(_date(number)) for number in range(first, days.max() + 1)])
    is_open: Mask = by_day[days - first, minutes]
    return is_open


def _set_by(bands: list[tuple[Band, Mask]], key: str, count: int) -> Vector:
    """What the bands, each with when it applies, set `key` to at each time; NaN where they leave it."""
    side = key.removesuffix("_fee")
    values = np.full(count, np.nan)
    for band, when in reversed(bands):
        if getattr(band, side) is not None or getattr(band, f"{side}_fee") is not None:
            value = getattr(band, key)
            values[when] = np.nan if value is None else value
    return values


def _row_means(rows: Vector) -> Vector:
    """A row of equal values gives exactly that value."""
    means: Vector = rows[:, 0] + (rows - rows[:, :1]).mean(axis=1)
    return means


def _clock_s(times_s: Vector, zone: tzinfo) -> Vector:
    """Sorted times as the zone's clock shows them, counted like Unix time."""
    first, last = (datetime.fromtimestamp(times_s[end], zone).utcoffset() or timedelta() for end in (0, -1))
    if first == last and times_s[-1] - times_s[0] < 7 * _DAY_S:
        return times_s + first.total_seconds()
    return np.concatenate([_clock_s(half, zone) for half in np.array_split(times_s, 2)])


def _estimate(series: Series, times_s: Vector, zone: ZoneInfo) -> Vector:
    """From the last published days before these times, however long ago; NaN if there are none."""
    earlier = int(np.searchsorted(series.start_s, times_s[-1]))
    if earlier == 0:
        return np.full(len(times_s), np.nan)
    end_s = min(series.end_s[earlier - 1], times_s[-1]) // _QUARTER_S * _QUARTER_S
    past_s = end_s + np.arange(-RECENT_DAYS * _DAY_S, 0, _QUARTER_S, dtype=np.float64)
    past = series.means(past_s[0], _QUARTER_S, len(past_s))
    known = ~np.isnan(past)
    if not known.any():
        return np.full(len(times_s), np.nan)
    past_s, past = past_s[known], past[known]

    def quarters_and_weekends(moments_s: Vector) -> tuple[np.ndarray, Mask]:
        days, quarters = np.divmod(_clock_s(moments_s, zone).astype(np.int64) // _QUARTER_S, 96)
        return quarters, (days + 3) % 7 >= 5  # Day 0 was a Thursday.

    past_quarters, past_weekends = quarters_and_weekends(past_s)
    freshness = _WEIGHT_PER_DAY_OF_AGE ** ((end_s - past_s) / _DAY_S)
    profiles = np.full((2, 96), past.mean())
    for weekend, profile in enumerate(profiles):
        weights = freshness * np.where(past_weekends == weekend, 1.0, _WEIGHT_OF_OTHER_KIND_OF_DAY)
        total = np.bincount(past_quarters, weights, 96)
        np.divide(np.bincount(past_quarters, weights * past, 96), total, out=profile, where=total > 0)
    quarters, weekends = quarters_and_weekends(times_s)
    estimates: Vector = profiles[weekends.astype(np.int64), quarters]
    return estimates
