"""One battery's solver, held to HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.core.planning.alone import plan_alone
from controller.core.planning.money import bill, own_cost, stored_kwh
from controller.core.planning.problem import Battery, Household, Market
from controller.core.planning.response import BatteryResponder
from tests.central import solve_central
from tests.core.planning.streets import objective, odd_battery, odd_street, sells_above_buying, walked_cost

round_prices = st.integers(0, 6).map(lambda tenths: tenths / 10)
round_amounts = st.integers(0, 8).map(lambda halves: halves / 2)


@st.composite
def tied_homes(draw):
    """Round numbers, so that prices tie and the stored energy lands exactly on its bounds."""
    slots = draw(st.lists(st.tuples(round_prices, round_prices, st.integers(-4, 4)), min_size=1, max_size=12))
    buy, sell, net_kw = np.array(slots, dtype=float).T
    low, high = sorted([draw(round_amounts), draw(round_amounts)])
    battery = Battery(
        high,
        *(draw(round_amounts) for _ in range(3)),
        low,
        *(draw(round_prices) for _ in range(2)),
        *(draw(st.sampled_from([1, 0.9, 0.5])) for _ in range(2)),
        draw(st.integers(0, 2)),
    )
    return Market(draw(st.sampled_from([0.25, 1])), buy, sell, draw(st.none() | round_amounts)), Household(
        net_kw, battery
    )


def assert_selfish_optimum(market, home):
    planned = objective(market, [home], [plan_alone(market, home).battery_kw])
    best = solve_central(market, [home]).cost
    if sells_above_buying(market):
        assert planned <= best + 1e-7  # test_selling_above_buying.py holds it to the exact optimum
    else:
        assert planned == pytest.approx(best, abs=1e-7)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(tied_homes())
def test_the_selfish_plan_is_optimal_among_ties(drawn):
    assert_selfish_optimum(*drawn)


@pytest.mark.parametrize("seed", range(60))
def test_the_selfish_plan_is_optimal_in_odd_states(seed):
    market, (home,) = odd_street(seed, 1)
    assert_selfish_optimum(market, home)


@pytest.mark.parametrize("seed", range(30))
def test_a_lossless_battery_is_optimal_at_negative_prices_and_both_limits(seed):
    market, (home,) = odd_street(seed, 1, negative=True, export_limit=True)
    battery = home.battery and replace(home.battery, charge_efficiency=1, discharge_efficiency=1)
    assert_selfish_optimum(market, replace(home, battery=battery))


@pytest.mark.parametrize("seed", range(30))
def test_negative_prices_never_break_a_limit_or_lose_money(seed):
    market, homes = odd_street(seed, 1, negative=True, export_limit=True)
    planned = objective(market, homes, [plan_alone(market, homes[0]).battery_kw])
    assert planned <= objective(market, homes, [0 * market.buy]) + 1e-9


def priced(seed):
    rng = np.random.default_rng(seed)
    price = rng.choice([0, 0.1, 0.2, rng.random()], 30)
    home = Household(np.zeros(30), odd_battery(rng, 30))
    return rng, Market(0.5, price, price), home, BatteryResponder(home, 0 * price, 0.5)


@pytest.mark.parametrize("seed", range(40))
def test_the_term_of_the_bound_is_the_optimum_at_that_price(seed):
    _, market, home, responder = priced(seed)
    assert responder.at_price(market.buy)[0] == pytest.approx(solve_central(market, [home]).cost, abs=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_the_pulled_schedule_is_optimal_at_the_prices_it_sees(seed):
    """That is the condition for the optimum of a convex problem, and HiGHS can check it."""
    rng, market, home, responder = priced(seed)
    rho, near_kw = 10 ** rng.uniform(-4, 0, 30), rng.normal(0, 2, 30)
    price = market.buy + rho * 30  # so that the prices it sees stay above zero
    battery_kw = responder.pulled(near_kw, price, rho).kw
    seen = price + rho * (near_kw - battery_kw)
    market = Market(0.5, seen, seen)
    assert objective(market, [home], [battery_kw]) == pytest.approx(
        solve_central(market, [home]).cost, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(20))
def test_any_schedule_is_cut_to_a_possible_one(seed):
    rng, market, home, responder = priced(seed)
    battery_kw = responder.nearest(rng.normal(0, 10, 30), market.buy).kw
    assert own_cost(home.battery, battery_kw, 0.5) == pytest.approx(walked_cost(market, home, battery_kw))


@pytest.mark.parametrize("seed", range(10))
def test_worth_is_what_one_more_stored_kwh_saves(seed):
    rng = np.random.default_rng(seed)
    buy = rng.uniform(0.1, 0.5, 24)
    market, net_kw = Market(1, buy, buy / 3), rng.normal(0.3, 1.5, 24)
    battery = Battery(10, rng.uniform(2, 8), 3, 3, 1, 0.02, 0.15, 0.95, 0.9)
    less, more = (
        solve_central(
            market, [Household(net_kw, replace(battery, initial_kwh=battery.initial_kwh + kwh))]
        ).cost
        for kwh in (0, 1e-4)
    )
    worth = plan_alone(market, Household(net_kw, battery)).worth[0]
    assert worth == pytest.approx((less - more) / 1e-4 + battery.end_value_per_kwh, abs=1e-4)


def test_a_battery_that_gains_nothing_stays_idle():
    flat = np.full(24, 0.2)
    home = Household(np.ones(24), Battery(10, 5, 3, 3, end_value_per_kwh=0.2))
    assert not plan_alone(Market(1, flat, flat), home).battery_kw.any()


def test_true_money_and_energy_by_hand():
    battery = Battery(10, 5, 3, 3, 0, 0.1, 0.2, charge_efficiency=0.9, discharge_efficiency=0.8)
    battery_kw = np.array([-2.0, 1.6])
    assert stored_kwh(battery, battery_kw, 0.5) == pytest.approx([5.9, 4.9])
    assert own_cost(battery, battery_kw, 0.5) == pytest.approx(0.08 + 0.02)
    assert bill(
        Market(0.5, np.array([0.3, 0.1]), np.array([0.1, 0.4])), np.array([2.0, -1.0])
    ) == pytest.approx(0.1)
