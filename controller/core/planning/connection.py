"""The grid connection as it is planned: convex, with soft limits and the street's peak charges."""

from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.money import overload_kwh, peak_cost, street_buy
from controller.core.planning.problem import Market, Peak, Vector

_OVERLOAD_IN_PRICES = 5
_SAME_PRICE = 1e-9
_HALVINGS = 40


def two_sided(market: Market) -> NDArray[np.bool]:
    """The slots in which selling pays more than buying costs."""
    return market.sell > street_buy(market) + _SAME_PRICE * np.abs(market.sell)


def sided(market: Market, exporting: NDArray[np.bool]) -> Market:
    """Each `two_sided` slot at the one price of the side that the street is on.

    That price is never cheaper than the truth, on either side. So a plan costs at most what it was planned to,
    and turning a slot to the side that the plan is really on can only lower the cost.
    """
    turned, buy = two_sided(market), street_buy(market)
    if not turned.any():
        return market
    price = np.where(exporting, market.sell, buy)
    return replace(market, buy=market.buy + turned * (price - buy), sell=np.where(turned, price, market.sell))


class Connection:
    """What the street pays for its grid power, as a plan counts it."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self.hours = market.slot_hours
        self.buy = street_buy(market)
        # Selling above the buy price would make the problem non-convex. `sided` prices are never so.
        self.sell = np.minimum(market.sell, self.buy)
        self.peaks = [peak for peak in market.peaks if peak.per_kw > 0 and peak.free_kw.min() < inf]
        self.import_kw = inf if market.import_limit_kw is None else market.import_limit_kw
        self.export_kw = inf if market.export_limit_kw is None else market.export_limit_kw
        self.limited = min(self.import_kw, self.export_kw) < inf
        self.overload = (
            _OVERLOAD_IN_PRICES * float(np.abs(market.buy).max())
            if market.overload_per_kwh is None
            else market.overload_per_kwh
        )
        self.highest = self.buy + (self.overload if self.import_kw < inf else 0.0)
        self.lowest = self.sell - (self.overload if self.export_kw < inf else 0.0)
        self.peak_price = max((peak.per_kw for peak in self.peaks), default=0.0) / self.hours
        self.dearest = max(float(self.highest.max()) + self.peak_price, -float(self.lowest.min()))
        """No price in range is further from zero."""
        beyond_limits = [self.lowest, self.highest] if self.limited else []
        self._steps = np.array([self.sell, self.buy, *beyond_limits])

    def narrowed(self, margin_kw: float) -> "Connection":
        """The same with both limits this much tighter."""
        import_kw, export_kw = (
            None if limit_kw == inf else max(limit_kw - margin_kw, 0.0)
            for limit_kw in (self.import_kw, self.export_kw)
        )
        return Connection(replace(self.market, import_limit_kw=import_kw, export_limit_kw=export_kw))

    def between_steps(self, price: Vector, tolerance: float) -> NDArray[np.bool]:
        """Where the price is none of the grid's own, so that grid power has to be zero or at a limit."""
        return np.asarray(np.abs(self._steps - price).min(axis=0) > tolerance)

    def cost(self, grid_kw: Vector) -> float:
        """The planned bill, with the charge for overload."""
        cost = self.hours * float(np.maximum(self.buy * grid_kw, self.sell * grid_kw).sum())
        cost += peak_cost(self.peaks, grid_kw)
        return cost + self.overload * overload_kwh(self.market, grid_kw) if self.limited else cost

    def within_range(self, price: Vector) -> Vector:
        """A peak charge can lift its slots' prices further, by no more in all than it is worth."""
        within = np.minimum(np.maximum(price, self.lowest), self.highest)
        for peak in self.peaks:
            lift = np.where(peak.free_kw < inf, np.maximum(price - self.highest, 0), 0)
            within += lift / max(self.hours * float(lift.sum()) / peak.per_kw, 1.0)
        return within

    def bound(self, price: Vector, net_kw: Vector) -> float:
        """The connection's term of the lower bound. The price must be `within_range`."""
        bound = float(price @ net_kw)
        gain = np.maximum(price - self.buy, 0)  # on each kW of import
        for peak in self.peaks:
            counted = peak.free_kw < inf
            # The best height of the peak is where it begins to cost, or where a slot meets the limit.
            rises_kw = np.unique(np.maximum(np.append(self.import_kw - peak.free_kw[counted], 0.0), 0))
            rises_kw = rises_kw[rises_kw < inf]
            most_kw = peak.free_kw[counted] + rises_kw[:, None]
            beyond = np.minimum(gain[counted], self.overload) * np.maximum(most_kw - self.import_kw, 0)
            bound += float(
                (peak.per_kw / self.hours * rises_kw - most_kw @ gain[counted] + beyond.sum(axis=1)).min()
            )
            gain[counted] = 0
        if self.import_kw < inf:
            bound -= self.import_kw * float(gain.sum())
        if self.export_kw < inf:
            bound -= self.export_kw * float(np.maximum(self.sell - price, 0).sum())
        return self.hours * bound

    def marginal_price(self, grid_kw: Vector) -> Vector:
        """What one more kWh costs at this grid power."""
        importing = np.where(grid_kw > self.import_kw, self.highest, self.buy)
        return np.where(grid_kw >= 0, importing, np.where(grid_kw < -self.export_kw, self.lowest, self.sell))

    def clearing_price(self, asked: Vector, per_kw: Vector | float) -> Vector:
        """The marginal price of a street whose grid power is `(asked - price) / per_kw`."""
        price = np.minimum(np.maximum(asked, self.sell), self.buy)
        if self.import_kw < inf:
            price += np.clip(asked - per_kw * self.import_kw - self.buy, 0, self.overload)
        if self.export_kw < inf:
            price += np.clip(asked + per_kw * self.export_kw - self.sell, -self.overload, 0)
        for peak in self.peaks:
            price = self._under_peak(peak, asked, per_kw + 0 * asked, price)
        return self.within_range(price) if self.limited else price

    def _under_peak(self, peak: Peak, asked: Vector, per_kw: Vector, price: Vector) -> Vector:
        """The peak rises until holding the slots under it is worth no more than a kW of it costs."""
        slots = np.flatnonzero(asked - price > per_kw * peak.free_kw)
        asked, per_kw, free_kw = asked[slots], per_kw[slots], peak.free_kw[slots]

        def held(rise_kw: float) -> tuple[Vector, float]:
            most_kw = free_kw + rise_kw
            lifted = np.maximum(asked - per_kw * most_kw, price[slots])
            below = np.where(most_kw >= self.import_kw, self.highest[slots], self.buy[slots])
            return lifted, self.hours * float(np.maximum(lifted - below, 0).sum())

        low_kw = high_kw = 0.0
        if held(0.0)[1] > peak.per_kw:
            high_kw = float(((asked - price[slots]) / per_kw - free_kw).max())
            for _ in range(_HALVINGS):
                middle_kw = (low_kw + high_kw) / 2
                low_kw, high_kw = (
                    (middle_kw, high_kw) if held(middle_kw)[1] > peak.per_kw else (low_kw, middle_kw)
                )
        price = price.copy()
        price[slots] = held(high_kw)[0]
        return price
