"""The grid connection as it is planned: convex, with soft limits."""

from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.money import overload_kwh
from controller.core.planning.problem import Market, Vector

_OVERLOAD_IN_PRICES = 5


class Connection:
    """What the street pays for its grid power, as a plan counts it."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self.hours = market.slot_hours
        self.buy = market.buy
        # Selling above the buy price would make the problem non-convex.
        self.sell = np.minimum(market.sell, market.buy)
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
        self.dearest = max(float(self.highest.max()), -float(self.lowest.min()))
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
        return cost + self.overload * overload_kwh(self.market, grid_kw) if self.limited else cost

    def within_range(self, price: Vector) -> Vector:
        return np.minimum(np.maximum(price, self.lowest), self.highest)

    def bound(self, price: Vector, net_kw: Vector) -> float:
        """The connection's term of the lower bound. The price must be `within_range`."""
        bound = float(price @ net_kw)
        if self.import_kw < inf:
            bound -= self.import_kw * float(np.maximum(price - self.buy, 0).sum())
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
        return self.within_range(price) if self.limited else price
