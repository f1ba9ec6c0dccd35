"""A home changes its way of living, and the backtest scores the days from the second night on."""

import numpy as np
import pytest

from controller.backtest import replay, rules
from controller.backtest.hindsight import hindsight
from controller.backtest.outcome import street_cost
from tests.backtest.streets import scenario_of

HOURS = np.arange(24)
HOME = 0.25 + 0.7 * (np.abs(HOURS - 7) <= 1) + 1.1 * (np.abs(HOURS - 19) <= 2) + 0.15 * (HOURS > 8)
AWAY = np.full(24, 0.12)
CAR = HOME + 3.0 * (np.abs(HOURS - 19) <= 1)
NIGHT_SHIFT = np.roll(HOME, 9)
SCORED_DAYS = 3

# Runs of days, the last of which goes on through the scored days.
CHANGES = {
    "back from a week away": [(21, HOME), (7, AWAY), (1, HOME)],
    "back from two weeks away": [(14, HOME), (14, AWAY), (1, HOME)],
    "back from longer than is remembered": [(30, AWAY), (1, HOME)],
    "back in the evening": [(14, HOME), (14, AWAY), (1, np.where(HOURS < 18, AWAY, HOME)), (1, HOME)],
    "back from a day out": [(28, HOME), (1, AWAY), (0, HOME)],
    "gone away": [(28, HOME), (1, AWAY)],
    "guests": [(28, HOME), (1, 1.6 * HOME)],
    "guests gone": [(21, HOME), (7, 1.6 * HOME), (1, HOME)],
    "a new car": [(28, HOME), (1, CAR)],
    "a new heat pump": [(28, HOME), (1, HOME + 0.6)],
    "new people": [(18, 0.6 * NIGHT_SHIFT), (10, AWAY), (1, 1.3 * HOME)],
}


def score(folder, runs, seed):
    random = np.random.default_rng(seed)
    days = np.array([day for count, day in runs for _ in range(count)] + SCORED_DAYS * [runs[-1][1]])
    load_kw = days * random.uniform(0.85, 1.15, (len(days), 1)) * random.gamma(16, 1 / 16, days.shape)
    battery = {"capacity_kwh": 30, "min_kwh": 2, "initial_kwh": 2, "charge_kw": 8, "discharge_kw": 8}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "end_value_per_kwh": 0.1}
    case = {
        "step_minutes": 60,
        "buy": np.tile(np.where(HOURS < 6, 0.1, 0.3), len(days)).tolist(),
        "sell": [0.05] * days.size,
        "homes": [{"name": "Anna", "load_kw": load_kw.ravel().tolist(), "battery": battery}],
    }
    scenario = scenario_of(folder, case, len(days) - SCORED_DAYS)
    factory, ours, best = (
        street_cost(scenario, strategy(scenario, lambda part: None))
        for strategy in (rules.self_consumption, replay.coopgrid, hindsight)
    )
    return (factory - ours) / (factory - best)


@pytest.mark.parametrize(("seed", "change"), list(enumerate(CHANGES)))
def test_the_second_night_buys_enough(tmp_path, seed, change):
    assert score(tmp_path, CHANGES[change], seed) >= 0.9
