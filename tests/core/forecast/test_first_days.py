"""A home with no history, whose plans derive their own end value."""

from dataclasses import replace

import numpy as np
import pytest

from controller.backtest import replay
from tests.backtest.streets import scenario_of

HOURS = np.arange(96) / 4
CHEAP = HOURS < 6
ROUND_TRIP = 0.95**2


def bought_kwh(folder, day_kw, night_price):
    """What the battery takes in on each of two nights."""
    battery = {"capacity_kwh": 12, "min_kwh": 3, "initial_kwh": 3, "charge_kw": 6, "discharge_kw": 6}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    case = {
        "step_minutes": 15,
        "buy": np.tile(np.where(CHEAP, night_price, 0.35), 3).tolist(),
        "sell": [0.0] * 3 * 96,
        "homes": [{"name": "Anna", "load_kw": np.tile(day_kw, 3).tolist(), "battery": battery}],
    }
    scenario = scenario_of(folder, case, 0)
    homes = [replace(home, end_value_stated=False) for home in scenario.homes]
    outcome = replay.coopgrid(replace(scenario, homes=homes), lambda part: None)
    return -outcome.battery_kw[0].reshape(3, 96)[:2, CHEAP].sum(axis=1) / 4


@pytest.mark.parametrize("night_price", [0.03, 0.11])
def test_the_first_night_buys_a_quarter_more_than_it_sees_and_the_second_just_enough(tmp_path, night_price):
    day_kw = np.where((HOURS >= 18) & (HOURS < 22), 0.7, 0.25)
    first_kwh, second_kwh = bought_kwh(tmp_path, day_kw, night_price)
    assert first_kwh == pytest.approx(1.25 * 0.25 * 18 / ROUND_TRIP, abs=0.15)
    assert second_kwh == pytest.approx(day_kw[~CHEAP].sum() / 4 / ROUND_TRIP, abs=0.15)
