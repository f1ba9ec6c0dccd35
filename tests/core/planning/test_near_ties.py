"""Prices that nearly tie, as a negotiation's do, on which HiGHS's dual simplex gives up."""

import numpy as np
import pytest

from controller.core.planning.problem import Battery, Household, Market, Peak
from controller.core.planning.whole_response import WholeResponder


@pytest.mark.parametrize("seed", [111, 650, 1109, 1127])
def test_a_whole_home_answers_prices_that_nearly_tie(seed):
    random = np.random.default_rng(seed)
    net_kw = np.round(np.repeat([0.2, -2, 1.5], 8) + random.normal(0, 0.3, 24), 1)
    price = np.r_[0.058, 0.0754 + random.normal(0, 2e-5, 6), [0.05] * 8, [0.3] * 9].round(8)
    battery = Battery(10, 6.7, 4, 4, 1, 0.02, 0.15, 0.95, 0.95)
    home = Household(net_kw, battery, peaks=(Peak(4.5, np.full(24, 5.5)),))
    market = Market(1, np.full(24, 0.3), np.full(24, 0.05))
    tied, apart = (
        WholeResponder(market, home, market.sell, net_kw).at_price(one)[0] for one in (price, price.round(4))
    )
    assert tied == pytest.approx(apart, abs=1e-3)
