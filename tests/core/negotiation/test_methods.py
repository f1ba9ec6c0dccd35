"""Both methods, held to HiGHS."""

import itertools
import json
import statistics
from dataclasses import replace

import numpy as np
import pytest

from controller.config.case import load_case
from controller.core.negotiation.negotiate import negotiate
from controller.core.planning.problem import Battery, Household, Market
from controller.simulation.generated import paper_street, street
from tests import lockstep
from tests.central import solve_central
from tests.core.planning.streets import (
    agree,
    objective,
    odd_street,
    parts,
    rescaled,
    sells_above_buying,
    shortfall,
    walked_cost,
)
from tests.support import shared

both_methods = pytest.mark.parametrize("method", ["admm", "codes"])


def assert_optimal(market, homes, agreements):
    assert all(agreement.converged for agreement in agreements)
    missed = shortfall(market, homes, agreements)
    assert missed <= 1e-3
    assert missed >= -1e-6 or sells_above_buying(market)  # which the convex optimum cannot use


def assert_money_adds_up(market, homes, agreements):
    first = agreements[0]
    grid_kw = sum(home.net_kw - a.schedule.battery_kw for home, a in zip(homes, agreements, strict=True))
    true_bill = market.slot_hours * sum(np.where(grid_kw > 0, market.buy, market.sell) * grid_kw)
    own = sum(
        walked_cost(market, home, a.schedule.battery_kw) for home, a in zip(homes, agreements, strict=True)
    )
    assert first.grid_kw == pytest.approx(grid_kw, abs=1e-8)
    assert (first.bill, first.cost) == pytest.approx((true_bill, true_bill + own), abs=1e-7)
    assert sum(a.share for a in agreements) == pytest.approx(first.cost, abs=1e-9)
    assert sum(a.payment for a in agreements) == pytest.approx(first.bill, abs=1e-9)
    assert [a.selfish_cost - a.share for a in agreements] == pytest.approx(
        [first.discount] * len(homes), abs=1e-9
    )
    assert len({(a.rounds, a.cost, a.bill, a.lower_bound, a.price.tobytes()) for a in agreements}) == 1


@pytest.mark.parametrize("seed", range(40))
def test_admm_finds_the_optimum_of_odd_streets(seed):
    market, homes = odd_street(seed)
    agreements, _ = agree(market, homes)
    assert_optimal(market, homes, agreements)
    assert_money_adds_up(market, homes, agreements)
    assert agreements[0].lower_bound <= solve_central(market, homes).cost + 1e-7


@pytest.mark.parametrize("seed", range(15))
def test_negative_prices_and_export_limits_get_a_certified_plan(seed):
    market, homes = odd_street(seed, negative=True, export_limit=True)
    agreements, _ = agree(market, homes)
    assert agreements[0].converged
    assert_money_adds_up(market, homes, agreements)


def test_a_day_of_negative_prices_loses_under_one_percent():
    market, homes = parts(street(3, "spot", slots=24, step_minutes=60))
    market = replace(
        market, buy=market.buy - 0.3 * (market.sell < 0.05), sell=market.sell - 0.3 * (market.sell < 0.05)
    )
    assert market.buy.min() < -0.1
    assert shortfall(market, homes, agree(market, homes)[0], one_way=True) <= 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_street_that_may_not_export_is_certified(seed):
    market, homes = parts(street(4, seed=seed, slots=48, step_minutes=30))
    agreements, _ = agree(replace(market, export_limit_kw=0.0), homes, max_rounds=150)
    assert agreements[0].converged


@pytest.mark.parametrize(("method", "most_rounds"), [("admm", 8), ("codes", 1000)])
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_street(method, most_rounds, seed):
    market, homes = parts(paper_street(seed))
    agreements, _ = agree(market, homes, method)
    assert_optimal(market, homes, agreements)
    assert_money_adds_up(market, homes, agreements)
    assert agreements[0].rounds <= most_rounds
    assert agreements[0].discount > 0


@pytest.mark.parametrize(("tariff", "median"), [("time-of-use", 14), ("spot", 22)])
def test_admm_needs_few_rounds(tariff, median):
    rounds = [agree(*parts(street(10, tariff, seed=seed)))[0][0].rounds for seed in range(5)]
    assert statistics.median(rounds) <= median
    assert max(rounds) <= 2 * median


@both_methods
def test_two_days_of_quarter_hours(method):
    market, homes = parts(street(3, slots=192))
    assert_optimal(market, homes, agree(market, homes, method)[0])


@both_methods
@pytest.mark.parametrize(("power", "price"), [(1e-3, 1), (1e4, 1), (1, 1e5), (1, 1e-4), (1e4, 1e5)])
def test_neither_size_nor_currency_matters(method, power, price):
    market, homes = parts(paper_street())
    agreements, _ = agree(*rescaled(market, homes, power, price), method)
    best = solve_central(market, homes).cost
    value = objective(market, homes, [0 * market.buy] * 3) - best
    assert agreements[0].converged
    assert agreements[0].cost / power / price == pytest.approx(best, abs=1e-3 * value)


@both_methods
def test_one_huge_battery_among_small_ones(method):
    market, homes = parts(street(5, slots=24, step_minutes=60))
    homes[0] = rescaled(market, homes, 300, 1)[1][0]
    assert_optimal(market, homes, agree(market, homes, method)[0])


@both_methods
def test_a_limit_that_can_be_met_is_kept(method):
    market, homes = parts(paper_street())
    limited = replace(market, import_limit_kw=4.5, export_limit_kw=4.0)
    assert agree(market, homes)[0][0].grid_kw.max() > 4.6
    agreements, _ = agree(limited, homes, method)
    assert_optimal(limited, homes, agreements)
    assert -4.0 - 1e-6 <= agreements[0].grid_kw.min() <= agreements[0].grid_kw.max() <= 4.5 + 1e-6


def test_codes_settles_although_the_batteries_rest_on_their_bounds():
    market, homes = parts(paper_street())
    market = replace(market, import_limit_kw=3.5, export_limit_kw=4.0)
    assert_optimal(market, homes, agree(market, homes, "codes", max_rounds=5000)[0])


@both_methods
def test_a_limit_that_cannot_be_met_is_reported_and_costs_nobody_money(method):
    market = Market(1, np.full(4, 0.2), np.full(4, 0.1), import_limit_kw=2)
    homes = [Household(np.full(4, 3.0), Battery(5, 1, 2, 2)), Household(np.ones(4))]
    first = agree(market, homes, method)[0][0]
    assert (first.overload_kwh, first.cost) == pytest.approx((7, 3), abs=2e-3)


@both_methods
@pytest.mark.parametrize(
    "battery", [None, Battery(0, 0, 3, 3), Battery(5, 2, 0, 0), Battery(5, 2, 3, 3, idle_slots=9)]
)
def test_a_street_with_nothing_to_move_goes_straight_to_the_bargain(method, battery):
    market = Market(1, np.array([0.3, 0.2]), np.array([0.1, 0.1]))
    agreements, _ = agree(market, [Household(np.array([-1.0, 1]), battery), Household(np.ones(2))], method)
    assert [(a.rounds, a.converged) for a in agreements] == [(0, True)] * 2
    assert [a.share for a in agreements] == pytest.approx([0.0, 0.4])


@both_methods
@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_streets(method, size):
    market, homes = parts(paper_street())
    agreements, _ = agree(market, homes[:size], method)
    assert_optimal(market, homes[:size], agreements)
    assert_money_adds_up(market, homes[:size], agreements)


@both_methods
def test_a_home_on_its_own_still_pauses_every_round(method):
    market, homes = parts(paper_street())
    script = negotiate(lockstep.circles(1)[0], method, market, homes[0])
    next(script)
    with pytest.raises(StopIteration) as stop:
        for pauses in itertools.count(1):  # noqa: B007
            script.send({})
    assert pauses > stop.value.value[0].rounds > 0


@pytest.mark.parametrize(
    "links",
    [
        [(0, 1), (1, 2), (2, 3), (3, 4)],
        [(2, seat) for seat in range(5)],
        list(itertools.combinations(range(5), 2)),
        list(itertools.product((0, 1), (2, 3, 4))),
    ],
    ids=["line", "star", "complete", "bipartite"],
)
def test_codes_talks_along_the_streets_graph(links):
    market, homes = parts(street(5, slots=12, step_minutes=120))
    pairs = set()

    def tap(sender, receiver, number, message):
        if number == 2:
            pairs.add(frozenset((sender, receiver)))

    agreements, _ = agree(market, homes, "codes", tap=tap, links=links)
    assert_optimal(market, homes, agreements)
    assert_money_adds_up(market, homes, agreements)
    assert pairs == {frozenset(link) for link in links if link[0] != link[1]}


def test_a_graph_in_pieces_becomes_a_ring():
    market, homes = parts(paper_street())
    assert (
        agree(market, homes, "codes", links=[(0, 1)])[0][0].cost == agree(market, homes, "codes")[0][0].cost
    )


@both_methods
def test_a_round_limit_gives_the_best_plan_so_far(method):
    market, homes = parts(street(4, "spot"))
    agreements, _ = agree(market, homes, method, max_rounds=3)
    assert (agreements[0].rounds, agreements[0].converged) == (3, False)
    assert 1e-3 < shortfall(market, homes, agreements) <= 1
    assert_money_adds_up(market, homes, agreements)


@pytest.mark.parametrize(("method", "rounds"), [("admm", 2), ("codes", 100)])
def test_one_home_in_a_hurry_stops_all_together(method, rounds):
    market, homes = parts(street(4, "spot"))
    asked = itertools.count(1)
    scripts = [
        negotiate(circle, method, market, home, hurry=lambda seat=circle.seat: seat == 1 and next(asked) > 1)
        for circle, home in zip(lockstep.circles(4), homes, strict=True)
    ]
    agreements = [agreement for agreement, _ in lockstep.run(scripts)]
    assert {(a.rounds, a.converged) for a in agreements} == {(rounds, False)}
    assert_money_adds_up(market, homes, agreements)


def test_worth_matches_the_agreed_price_where_a_battery_is_the_one_that_sets_it():
    market, homes = parts(street(5))
    agreements, _ = agree(market, homes)
    battery, own, price = homes[0].battery, agreements[0].schedule, agreements[0].price
    discharging = (own.battery_kw > 0.1) & (own.battery_kw < battery.discharge_kw - 0.1)
    gives = own.worth / battery.discharge_efficiency + battery.wear_per_kwh
    assert discharging.sum() > 10
    assert gives[discharging] == pytest.approx(price[discharging], abs=0.01 * market.buy.mean())


def known(method, names, *marks):
    return [pytest.param(method, name, marks=marks) for name in names.split()]


@pytest.mark.parametrize(
    ("method", "name"),
    known("admm", "paper-4 feed-in-10-homes-1 spot-10-homes-2 negative-10-homes-3 spot-30-homes")
    + known("admm", "limit-10-homes limit-export-10-homes")
    + known("codes", "paper-1 paper-2 paper-3 paper-4 paper-5 feed-in-5-homes")
    + known("admm", "spot-100-homes feed-in-1000-homes", pytest.mark.long)
    + known("codes", "limit-10-homes limit-export-10-homes negative-10-homes-1", pytest.mark.long),
)
def test_real_households_with_known_answers(method, name):
    expected = json.loads(shared("cases/expected.json").read_text())[name]
    agreements, _ = agree(*parts(load_case(shared(f"cases/{name}.json"))), method)
    allowed = (0.01 if "negative" in name else 0.001) * (expected["idle_cost"] - expected["cost"])
    assert agreements[0].converged
    assert agreements[0].cost == pytest.approx(expected["cost"], abs=allowed)
    assert agreements[0].overload_kwh < 1e-6
    for agreement, home in zip(agreements, expected["homes"], strict=True):
        assert agreement.selfish_cost == pytest.approx(
            home["selfish_cost"], abs=0.01 if "negative" in name else 1e-5
        )
        assert agreement.share == pytest.approx(home["share"], abs=allowed / len(agreements) + 1e-5)
