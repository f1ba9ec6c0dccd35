"""A home with a peak charge: its standby, and prices on which the dual simplex of HiGHS gives up."""

import numpy as np
import pytest

from controller.core.planning.problem import Battery, Household, Market, Peak, Standby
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


@pytest.mark.parametrize(("per_kwh", "bought_kw"), [(0.05, 0), (0.1, 2)])
def test_standby_is_bought_where_it_is_worth_the_price_and_the_bound_agrees(per_kwh, bought_kw):
    market, idle_kw = Market(1, np.full(4, 0.3), np.zeros(4)), np.zeros(4)
    home = Household(idle_kw, Battery(10, 1, 4, 4, 1, 0.5), standby=Standby(2, np.full(4, per_kwh)))
    responder = WholeResponder(market, home, market.sell, idle_kw)
    answer = responder.pulled(idle_kw, market.buy, np.full(4, 1e-4))
    assert -answer.schedule.battery_kw == pytest.approx([bought_kw, 0, 0, 0], abs=0.01)
    assert answer.cost + 0.3 * bought_kw == pytest.approx(responder.at_price(market.buy)[0], abs=0.005)
