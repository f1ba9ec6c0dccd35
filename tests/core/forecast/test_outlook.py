from datetime import UTC

import numpy as np

from controller.core.control.overrides import Overrides
from controller.core.control.reading import Reading
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Monitor, Now
from controller.core.home.outlook import Outlook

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
