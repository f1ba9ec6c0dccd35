import numpy as np
import pytest

from controller.core.control.stance import Risks, stance_under
from controller.core.planning.problem import Battery, Household, Market, Schedule

BATTERY = Battery(10, 5, 3, 3)


@pytest.mark.parametrize("selling", [False, True])
@pytest.mark.parametrize(
    ("dearer", "charging_kw", "limit_kw", "waits"),
    [
        ([0, 0, 0, 1], [1, 1, 1, -3], None, True),
        ([0, 1, 0, 0], [1, 0, 1, 1], None, False),  # the price rises first
        ([0, 0, 0, 0], [1, -1, 0, 0], None, False),  # the energy is needed first
        ([0, 0, 0, 1], [2.5, 2.5, 2.5, -3], None, False),  # too little power to catch up
        ([0, 0, 0, 1], [1, 1, 1, -3], 20.0, True),
        ([0, 0, 0, 1], [1, 1, 1, -3], 5.5, False),  # too little connection to catch up
        ([0], [1], None, False),
    ],
)
def test_trading_waits_while_it_can_be_done_later_at_that_price(
    selling, dearer, charging_kw, limit_kw, waits
):
    sign = -1 if selling else 1
    price, battery_kw = 0.2 + 0.1 * sign * np.array(dearer), -sign * np.array(charging_kw, dtype=float)
    market = (
        Market(1.0, price + 0.3, price, None, limit_kw)
        if selling
        else Market(1.0, price, price - 0.1, limit_kw)
    )
    household = Household(np.zeros(len(price)), BATTERY)
    plan = market, household, Schedule(battery_kw, np.full(len(price), 0.2)), 4 * sign - battery_kw
    assert bool(stance_under(*plan, Risks()).willing[selling]) == waits
    assert stance_under(*plan, None).willing[selling] == 0
