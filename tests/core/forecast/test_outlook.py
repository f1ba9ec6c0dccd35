from datetime import UTC

import numpy as np
import pytest

from controller.core.control.overrides import Overrides
from controller.core.control.reading import Reading
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Monitor, Now
from controller.core.forecast.series import Series
from controller.core.home.outlook import Outlook
from controller.core.planning.problem import Market

DAY = 24
NOW = 500_000


def highest_after(load_kw):
    outlook = Outlook(3600, UTC)
    outlook.learner.learn(NOW - len(load_kw), np.array(load_kw), np.zeros(len(load_kw)))
    kettle = Reading(grid_kw=20.0)
    outlook.note(Monitor(ControlSettings()).take(kettle, Overrides(), Now(NOW * 3600 + 5, 0)))
    outlook.ahead(NOW, DAY)
    return outlook.highest_load_kw


def test_the_highest_load_is_of_finished_slots_in_the_last_two_weeks():
    assert highest_after([9.0, 7.0] + [0.5] * (14 * DAY - 1)) == 7.0


def test_the_highest_load_needs_three_days_of_readings():
    assert highest_after([]) is None
    assert highest_after([0.5] * (3 * DAY - 1) + [np.nan] * DAY) is None
    assert highest_after([0.5] * 3 * DAY + [np.nan] * DAY) == 0.5


def test_only_learned_load_gets_a_margin():
    outlook = Outlook(3600, UTC)
    outlook.learner.learn(NOW - 6 * DAY, np.repeat([0.4, 0.6] * 3, DAY), np.zeros(6 * DAY))
    outlook.given = tuple(Series.regular(NOW * 3600, 12 * 3600, np.array([kw])) for kw in (0.7, 0.0))
    market = Market(1.0, np.where(np.arange(DAY) < 5, 0.1, 0.3), np.zeros(DAY))
    margin_kw = outlook.margin_kw(NOW, market, outlook.ahead(NOW, DAY)[0], 1)
    assert not margin_kw[:12].any()
    assert margin_kw[12:].min() > 0.05


@pytest.mark.parametrize(("hours", "extra_kw"), [(1, 0.1), (4, 0.1), (8, 0.0)])
def test_a_home_that_was_only_seen_asleep_is_ready_for_a_busier_day(hours, extra_kw):
    now = NOW - NOW % DAY + 3
    outlook = Outlook(3600, UTC)
    outlook.learner.learn(now - hours, np.full(hours, 0.4), np.zeros(hours))
    market = Market(1.0, np.where(np.arange(12) < 2, 0.1, 0.3), np.zeros(12))
    load_kw = outlook.ahead(now, 12)[0]
    assert load_kw == pytest.approx(0.4)
    assert outlook.margin_kw(now, market, load_kw, 1)[2:] == pytest.approx(extra_kw)
