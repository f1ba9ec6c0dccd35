"""Load to plan for beyond the forecast, where a kWh too few costs more than a kWh too many.

This is the newsvendor's rule: store for the quantile `too_few / (too_few + too_many)` of the load in the
slots that are dearer than now. That load is taken as logistic, and as wide as past days' departures from the
usual. Days of another way of living widen it, so the margin is largest just after a change.

It is larger where the night is much cheaper than the day. It is smaller where the sun or a cheaper hour is
expected to fill the battery, and by the root of the number of neighbours who plan along. It is zero on a flat
price, in a home that lives the same every day, and with a forecast from a file. It never exceeds the largest
departure of a past day. While all readings lie between 22:00 and 07:00, it is up to a quarter of their mean load.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.core.forecast.profiles import Table
from controller.core.planning.problem import Market, Vector

_ROUND_TRIP = 0.9
_KEEPING = 0.1  # of its price: what it costs to keep a spare kWh, so that no battery stands full for nothing
_HIGHEST_ODDS = 50.0  # of having enough, however cheap energy is
# 0.55 in theory, but past days lie closer to their own mean than the next will.
_DEVIATIONS_PER_LOG_ODDS = 0.75
_SUNNY = 0.25  # With this much of the net energy as surplus, a spare kWh is sure to take the place of some.


class Spread(NamedTuple):
    """Past days' load less the usual, a row for each day and a column for each slot ahead, and their weights."""

    departures_kw: Table
    weights: Vector

    @classmethod
    def of(cls, departures_kw: Table, weights: Vector) -> "Spread":
        """From days with NaN in their gaps. Each counts by the part of it that is known."""
        gaps = np.isnan(departures_kw)
        return cls(np.where(gaps, 0.0, departures_kw), weights * (1 - gaps.mean(axis=1)))


def margin_kw(market: Market, net_kw: Vector, spread: Spread, homes: int) -> Vector:
    """For one of `homes` that plan together. Never negative, and zero in the first slot."""
    price = max(float(market.buy[0]), 0.0)
    savings = market.buy - price / _ROUND_TRIP
    dear = savings > 0
    if not dear.any() or not spread.weights.any():
        return np.zeros(len(net_kw))
    # A battery that runs short gives up its cheaper uses first.
    too_few = float(np.sort(savings[dear])[dear.sum() // 4])

    # A spare kWh only replaces the cheapest one to come: bought, or surplus that would have been sold.
    surplus_kw = np.maximum(-net_kw, 0.0)
    sunny = min(surplus_kw.sum() / max(_SUNNY * np.abs(net_kw).sum(), 1e-9), 1.0)
    cheapest = max(float(market.buy[1:].min()), 0.0)
    replaced = cheapest - sunny * max(cheapest - float(market.sell.mean()), 0.0)
    too_many = _KEEPING * price + max(price - replaced, 0.0)

    odds = too_few / max(too_many, too_few / _HIGHEST_ODDS)
    departures_kw = spread.departures_kw[:, dear].mean(axis=1)
    deviation_kw = math.sqrt(np.average(departures_kw**2, weights=spread.weights))
    extra_kw = _DEVIATIONS_PER_LOG_ODDS * max(math.log(odds), 0.0) * deviation_kw
    # No further than any day has gone. Neighbours' departures partly cancel.
    return np.where(dear, min(extra_kw, np.abs(departures_kw).max()) / math.sqrt(max(homes, 1)), 0.0)
