from dataclasses import replace

import numpy as np
import pytest

from controller.core.forecast.end_value import end_value_per_kwh
from controller.core.planning.alone import plan_alone
from controller.core.planning.problem import Battery, Household, Market

BATTERY = Battery(100, 50, 3, 3, wear_per_kwh=0.02, charge_efficiency=0.95, discharge_efficiency=0.95)


def planned_kw(buy, sell, net_kw):
    market = Market(1.0, np.array(buy), np.array(sell))
    battery = replace(BATTERY, end_value_per_kwh=end_value_per_kwh(market.buy, market.sell, BATTERY))
    return plan_alone(market, Household(np.array(net_kw), battery)).battery_kw


@pytest.mark.parametrize("sell", [0.0, 0.06, 0.24])
def test_at_flat_prices_a_plan_evens_out_the_home_to_its_end(sell):
    net_kw = [1.0, -2.0, 0.0, 2.0, -1.0]
    assert planned_kw([0.3] * 5, [sell] * 5, net_kw) == pytest.approx(net_kw)


def test_a_plan_does_not_buy_just_to_end_full():
    assert planned_kw([0.1, 0.5, 0.5, 0.5], [0.05] * 4, [0.0] * 4) == pytest.approx([0.0] * 4)


def test_it_is_never_negative():
    assert end_value_per_kwh(np.array([-0.1, 0.2]), np.array([-0.2, 0.1]), BATTERY) == 0
    assert end_value_per_kwh(np.zeros(0), np.zeros(0), BATTERY) == 0
