"""Gets a group onto one list of prices, although its homes have fetched different amounts.

Each home passes its list up the tree, or a child's that knows more and contradicts nothing in its own. So the
convener announces the best-informed list that agrees with its own, and each home checks that against its own.
"""

import numpy as np

from controller.core.forecast.prices import Prices
from controller.core.home.street import MAX_PLAN_SLOTS
from controller.core.protocol.circle import Circle, ProtocolViolation, Script
from controller.core.protocol.group import OtherPrices

_ROW = np.dtype([("buy", "<f8"), ("sell", "<f8"), ("firm", "u1")])
_MOST_PER_KWH = 1e8


def agree_on_prices(circle: Circle, own: Prices, checked_slots: int) -> Script[Prices]:
    """Only the first `checked_slots` must agree, where both lists are firm."""
    encoded = _encode(own)

    def best(lists: list[bytes]) -> bytes:
        if all(message == encoded for message in lists):
            return encoded
        fitting = [prices for prices in map(_decode, lists) if _agree(own, prices, checked_slots)]
        return _encode(max([own, *fitting], key=lambda prices: (int(prices.firm.sum()), len(prices))))

    message = yield from circle.merge(best)
    common = circle.common(lambda: _decode(message))
    if message != encoded and not _agree(own, common, checked_slots):
        raise OtherPrices
    return common


def _agree(one: Prices, other: Prices, checked_slots: int) -> bool:
    count = min(len(one), len(other), checked_slots)
    both = one.firm[:count] & other.firm[:count]
    apart = np.maximum(abs(one.buy[:count] - other.buy[:count]), abs(one.sell[:count] - other.sell[:count]))
    return not (both & (apart > 1e-6 * (1 + abs(one.buy[:count])))).any()


def _encode(prices: Prices) -> bytes:
    rows = np.empty(len(prices), _ROW)
    rows["buy"], rows["sell"], rows["firm"] = prices.buy, prices.sell, prices.firm
    return rows.tobytes()


def _decode(message: bytes) -> Prices:
    if len(message) % _ROW.itemsize or len(message) > MAX_PLAN_SLOTS * _ROW.itemsize:
        raise ProtocolViolation("a list of prices of an impossible length")
    rows = np.frombuffer(message, _ROW)
    prices = Prices(rows["buy"].copy(), rows["sell"].copy(), rows["firm"] != 0)
    if not ((abs(prices.buy) <= _MOST_PER_KWH).all() and (abs(prices.sell) <= _MOST_PER_KWH).all()):
        raise ProtocolViolation("an impossible price")
    return prices
