"""A fixed feed-in price above a falling buy price: the one case in which the street's cost is not convex."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.planning.problem import Battery, Household, Market
from controller.simulation.generated import street
from tests.central import solve_central
from tests.core.planning.streets import agree, objective, parts


@pytest.mark.parametrize("method", ["admm", "codes"])
def test_a_battery_does_not_sell_what_it_would_refill_from_pv_that_sells_as_dear(method):
    market = Market(1.0, np.array([0.2, 0.2, 0.06, 0.06, 0.3]), np.full(5, 0.15))
    battery = Battery(6, 6, 3, 3, 0, 0.01, 0.15, 0.95, 0.95)
    home = Household(np.array([0, 0, -4, -4, 3.0]), battery)
    (agreed,), _ = agree(market, [home], method)
    assert agreed.converged and agreed.adjusted == ("selling above buying",)
    assert agreed.schedule.battery_kw == pytest.approx([0, 0, 0, 0, 3], abs=0.02)
    exact = solve_central(market, [home], exact=True).cost
    assert (agreed.cost, agreed.selfish_cost) == pytest.approx((exact, exact), abs=1e-3)
    assert agreed.cost - 1e-3 <= agreed.lower_bound <= agreed.cost


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_lies_between_the_exact_optimum_and_that_of_a_capped_sell_price(seed):
    market, homes = parts(street(3, "spot", seed=seed, slots=24, step_minutes=60))
    market = replace(market, buy=market.buy - 0.06, sell=np.full(24, 0.15))
    agreed = agree(market, homes)[0][0]
    exact = solve_central(market, homes, exact=True).cost
    capped = objective(market, homes, solve_central(market, homes).battery_kw)
    value = objective(market, homes, [np.zeros(24)] * 3) - exact
    assert exact - 1e-6 <= agreed.cost <= min(capped + 1e-3 * value, exact + 0.1 * value)
    assert agreed.lower_bound <= agreed.cost
