import numpy as np
import pytest

from controller.core.forecast.margin import Spread, margin_kw
from controller.core.planning.problem import Market

HOURS = np.arange(24)
NIGHT_RATE = np.where(HOURS < 5, 0.1, 0.3)
DEPARTURES = np.array([-4, 4] + 30 * [0])  # The standard deviation is 1.
LOAD = np.full(24, 0.5)
SUN = 3 * np.sin(np.pi * (HOURS - 6) / 12).clip(0)


def margin(buy=NIGHT_RATE, net_kw=LOAD, departure_kw=0.1, weight=1.0, homes=1):
    spread = Spread(np.outer(departure_kw * DEPARTURES, np.ones(len(buy))), np.full(len(DEPARTURES), weight))
    return margin_kw(Market(1.0, buy, np.full(len(buy), 0.04)), net_kw, spread, homes)


def test_a_cheap_night_stores_for_nearly_any_day():
    assert not margin()[:5].any()
    assert margin()[5:] == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {"buy": np.full(24, 0.3)},
        {"buy": np.roll(NIGHT_RATE, -12)},
        {"buy": np.where(HOURS < 5, 0.28, 0.3)},
        {"buy": np.array([0.1]), "net_kw": LOAD[:1]},
        {"departure_kw": 0.0},
        {"weight": 0.0},
    ],
    ids=["flat price", "dear now", "less than the losses", "one slot", "regular home", "no history"],
)
def test_there_is_none_where_nothing_is_gained(keys):
    assert not margin(**keys).any()


def test_it_leaves_room_for_the_sun():
    assert margin(net_kw=LOAD - SUN).sum() < margin().sum() / 2


def test_it_leaves_room_for_a_cheaper_hour():
    assert margin(buy=np.where(HOURS == 23, 0.02, NIGHT_RATE)).max() < margin().max() / 2


def test_it_goes_no_further_than_any_past_day():
    spread = Spread(np.outer([0.1, -0.1], np.ones(24)), np.ones(2))
    assert margin_kw(Market(1.0, NIGHT_RATE, np.zeros(24)), LOAD, spread, 1).max() == pytest.approx(0.1)


def test_neighbours_share_it():
    assert 0 < margin(homes=9).sum() <= margin().sum() / 3 + 1e-9


@pytest.mark.parametrize("price", [0.0, -0.2])
def test_free_energy_does_not_make_it_endless(price):
    assert 0.2 < margin(buy=np.where(HOURS < 5, price, 0.3)).max() < 0.3


def test_a_short_peak_does_not_widen_it_while_the_battery_has_cheaper_uses_to_give_up():
    shoulder = np.where(HOURS < 5, 0.1, 0.13)
    with_peak = np.where(np.abs(HOURS - 18) <= 2, 0.6, shoulder)
    assert margin(buy=with_peak) == pytest.approx(margin(buy=shoulder))
