import copy
import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from controller.backtest import replay, rules, workers
from controller.backtest.compare import STRATEGIES, compare
from controller.backtest.hindsight import hindsight
from controller.backtest.outcome import grid_kw, own_costs, street_cost
from controller.backtest.study_reader import load_study
from controller.backtest.unfollowed import with_and_without_following
from controller.core.planning.money import bill, overload_kwh, stored_kwh
from tests.backtest.streets import scenario_of, small_case
from tests.central import solve_central
from tests.support import shared

SEASONS = ("winter", "spring", "summer", "autumn")


def run(strategy, scenario):
    return strategy(scenario, lambda part: None)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    scenario = scenario_of(tmp_path_factory.mktemp("case"), small_case())
    return compare([scenario], partial(workers.run_here, 1), lambda part: None)[0]


def test_planning_and_following_both_pay(compared):
    costs = compared.costs
    assert (
        costs["hindsight"] < costs["coopgrid"] < min(costs["plan_only"], costs["pooled_rule"], costs["alone"])
    )
    assert costs["coopgrid"] < costs["self_consumption"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_batteries_keep_their_limits_from_their_initial_charge(compared, strategy):
    for home, battery_kw in zip(compared.scenario.homes, compared.outcomes[strategy].battery_kw, strict=True):
        assert len(battery_kw) == 48
        if home.battery is None:
            assert not battery_kw.any()
            continue
        stored = stored_kwh(home.battery, battery_kw, 1.0)
        slack = 0.01 if strategy == "alone" else 1e-6  # Ledgers count whole Wh.
        assert (
            home.battery.min_kwh - slack <= stored.min() < stored.max() <= home.battery.capacity_kwh + slack
        )
        assert -3 - slack <= battery_kw.min() < battery_kw.max() <= 2.5 + slack


def test_the_ledgers_agree_with_the_houses_counters(compared):
    scenario, outcome = compared.scenario, compared.outcomes["coopgrid"]
    payments = outcome.payments
    assert sum(payments.payment_cents) == payments.bill_cents
    assert payments.bill_cents == pytest.approx(
        100 * bill(scenario.market, grid_kw(scenario, outcome)), abs=2
    )
    saved = np.subtract(compared.alone_costs, own_costs(scenario, outcome)) * 100 - payments.payment_cents
    assert saved.min() > 0
    assert saved == pytest.approx(payments.discount_cents, abs=2)


def test_alone_is_what_a_street_of_one_pays(compared):
    single = replace(compared.scenario, homes=compared.scenario.homes[:1])
    idle = bill(single.market, single.households()[0].net_kw)
    # The two choose differently among equally good plans.
    saved = idle - street_cost(single, run(replay.coopgrid, single))
    assert idle - compared.alone_costs[0] == pytest.approx(saved, rel=0.05)


def test_plan_only_is_what_homes_that_do_not_follow_pay(compared):
    costs = compared.costs
    replayed = street_cost(compared.scenario, run(replay.plan_only, compared.scenario))
    assert abs(costs["plan_only"] - replayed) < 0.1 * (replayed - costs["coopgrid"])


def test_changing_the_future_changes_no_earlier_decision(compared, tmp_path):
    case, now = copy.deepcopy(small_case()), 48 + 11
    for home in case["homes"]:
        home["load_kw"][now:] = [3 * kw + 1 for kw in home["load_kw"][now:]]
        if "pv_kw" in home:
            home["pv_kw"][now:] = [0.0] * (96 - now)
    case["buy"][now + 23 :] = [3.0] * (96 - now - 23)
    for strategy, changed in run(with_and_without_following, scenario_of(tmp_path, case)).items():
        outcomes = compared.outcomes[strategy], changed
        before, after = (np.array([*outcome.battery_kw, *outcome.shadow_kw]) for outcome in outcomes)
        assert np.array_equal(before[:, :11], after[:, :11])
        assert not np.allclose(before[:, 11:], after[:, 11:], atol=0.1)


def test_a_plan_does_not_see_its_own_slot(compared, tmp_path):
    case = small_case()
    case["homes"][0]["load_kw"][48 + 11] += 4
    before = np.array(compared.outcomes["plan_only"].battery_kw)
    after = np.array(run(with_and_without_following, scenario_of(tmp_path, case))["plan_only"].battery_kw)
    assert np.array_equal(before[:, :12], after[:, :12])
    assert not np.array_equal(before[:, 12], after[:, 12])


@pytest.mark.parametrize("keys", [{}, {"import_limit_kw": 1.5}])
def test_hindsight_is_the_optimum(tmp_path, keys):
    scenario = scenario_of(tmp_path, small_case(days=7, **keys))
    outcome = run(hindsight, scenario)
    charge = 2.5 * overload_kwh(scenario.market, grid_kw(scenario, outcome))
    best = solve_central(scenario.market, scenario.households()).cost
    assert street_cost(scenario, outcome) + charge == pytest.approx(best, abs=0.01)
    assert outcome.doubt is None


def test_the_rules_by_hand(tmp_path):
    def home(name, load_kw, stored_kwh):
        battery = {"capacity_kwh": 4, "initial_kwh": stored_kwh, "charge_kw": 3, "discharge_kw": 3}
        return {"name": name, "load_kw": load_kw, "battery": battery}

    homes = [home("a", [2, 2, -4], 3), home("b", [0, 1, 1], 1)]
    scenario = scenario_of(tmp_path, {"step_minutes": 60, "buy": [1] * 3, "sell": [0] * 3, "homes": homes}, 0)
    assert np.allclose(run(rules.self_consumption, scenario).battery_kw, [[2, 1, -3], [0, 1, 0]])
    assert np.allclose(run(rules.pooled_rule, scenario).battery_kw, [[1.5, 1.5, -1.5], [0.5, 0.5, -1.5]])


def shared_study(name):
    expected = json.loads(shared("cases/expected.json").read_text())[name]
    return load_study(shared(f"cases/{name}.json"), 14)[0][0], expected


@pytest.mark.parametrize("name", ["study-feed-in-winter", "study-paper-summer"])
def test_the_yardsticks_match_known_answers(name):
    scenario, expected = shared_study(name)
    for strategy, tolerance in ((rules.self_consumption, 1e-5), (hindsight, 0.005)):
        cost = street_cost(scenario, run(strategy, scenario))
        assert cost == pytest.approx(expected[strategy.__name__], abs=tolerance)


@pytest.mark.long
@pytest.mark.parametrize(("tariff", "least"), [("feed-in", 0.94), ("paper", 0.99)])
def test_the_score_on_real_homes(tariff, least):
    saved = possible = 0.0
    for season in SEASONS:
        scenario, expected = shared_study(f"study-{tariff}-{season}")
        outcome = run(replay.coopgrid, scenario)
        saved += expected["self_consumption"] - street_cost(scenario, outcome)
        possible += expected["self_consumption"] - expected["hindsight"]
        assert min(outcome.payments.discount_cents) > 0
    assert saved / possible >= least
