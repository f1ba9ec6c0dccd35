from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.core.forecast.learner import HISTORY_DAYS, Learner

DAY = 48
HOURS = np.arange(DAY) / 2
LOAD = 0.4 + 1.5 * np.exp(-0.5 * ((HOURS - 19) / 1.5) ** 2)
SUN = 4 * np.sin(np.pi * (HOURS - 6) / 12).clip(0).round(9)
MONDAY = int(datetime(2026, 1, 5, tzinfo=UTC).timestamp()) // 1800


def taught(load, pv=None, first=MONDAY, zone=UTC):
    learner = Learner(1800, zone)
    learner.learn(first, load, np.zeros(len(load)) if pv is None else pv)
    return learner, first + len(load)


def regular(days):
    return np.tile(LOAD, days), np.tile(SUN, days)


def test_without_history_it_expects_nothing():
    assert np.array_equal(Learner(900, UTC).predict(MONDAY, 96), np.zeros((2, 96)))


def test_it_works_from_the_first_reading():
    learner = Learner(1800, UTC)
    learner.observe(MONDAY + 21, 1.2, 3.0)
    load, pv = learner.predict(MONDAY + 22, DAY)
    assert load == pytest.approx(1.2)
    assert 2 < pv[0] <= 3
    assert pv[26] < 0.01


@pytest.mark.parametrize("days", [1, 3, 14, 40])
def test_a_regular_home_is_foreseen_exactly(days):
    learner, now = taught(*regular(days))
    load, pv = learner.predict(now, 3 * DAY)
    assert load == pytest.approx(np.tile(LOAD, 3))
    assert pv == pytest.approx(np.tile(SUN, 3))


def test_it_improves_with_history():
    noisy = np.tile(LOAD, 21) * np.random.default_rng(0).gamma(4, 0.25, 21 * DAY)
    errors = []
    for days in (1, 4, 21):
        learner, now = taught(noisy[-days * DAY :])
        errors.append(np.abs(learner.predict(now, DAY)[0] - LOAD).mean())
    assert errors[0] > 1.3 * errors[1] > 1.6 * errors[2]


def test_weekends_differ_from_working_days():
    lunch = 2.0 * (np.abs(HOURS - 12) < 1)
    learner, friday = taught(np.concatenate([LOAD + lunch * (day % 7 >= 5) for day in range(25)]))
    friday_noon, saturday_noon = learner.predict(friday, 2 * DAY)[0][24::DAY] - LOAD[24]
    assert friday_noon < 0.3
    assert saturday_noon > 1.1


@pytest.mark.parametrize("change", ["2026-03-29", "2026-10-25"])
def test_habits_move_with_the_clock_and_the_sun_does_not(change):
    zone = ZoneInfo("Europe/Vienna")
    now = int(datetime.fromisoformat(change).replace(tzinfo=zone).timestamp()) // 1800
    slots = np.arange(now - 14 * DAY, now + 2 * DAY)
    clocks = [datetime.fromtimestamp(1800 * slot, zone) for slot in slots]
    load, pv = LOAD[[2 * clock.hour + clock.minute // 30 for clock in clocks]], SUN[slots % DAY]
    learner, _ = taught(load[: 14 * DAY], pv[: 14 * DAY], slots[0], zone)
    assert np.allclose(learner.predict(now, 2 * DAY), [load[14 * DAY :], pv[14 * DAY :]])


def test_the_last_hours_error_carries_on_and_fades():
    load, pv = (series[: 14 * DAY + 22] for series in regular(15))
    load[-2:] += 1
    pv[-8:] *= 0.3
    learner, now = taught(load, pv)
    load_ahead, pv_ahead = learner.predict(now, DAY)
    more = load_ahead - np.roll(LOAD, -22)
    assert 0.4 < more[0] < 1
    assert more[0] > more[4] > more[20] >= 0
    assert more[20] < 0.05
    assert 0.25 < pv_ahead[0] / SUN[22] < 0.45
    assert pv_ahead[-1] / SUN[21] > 0.75


@pytest.mark.parametrize("days_ago", [2, 5])
@pytest.mark.parametrize("odd_kw", [6.0, 5000.0])
def test_one_odd_day_does_not_throw_it(days_ago, odd_kw):
    load, pv = regular(14)
    load *= np.random.default_rng(1).normal(1, 0.1, len(load))
    usual = taught(load, pv)[0].predict(MONDAY + 14 * DAY, DAY)
    load[-days_ago * DAY :][:DAY] += odd_kw
    pv[-days_ago * DAY :][:DAY] = odd_kw
    assert np.abs(np.subtract(taught(load, pv)[0].predict(MONDAY + 14 * DAY, DAY), usual)).max() < 0.05


def test_one_wild_reading_is_forgotten_within_hours():
    load, pv = regular(14)
    load[-1] = pv[-1] = 5000
    learner, now = taught(load, pv)
    load_ahead, pv_ahead = learner.predict(now, DAY)
    assert load_ahead.max() < 4
    assert load_ahead[12:] == pytest.approx(LOAD[12:], abs=0.1)
    assert pv_ahead == pytest.approx(SUN, abs=0.5)


def test_a_new_habit_is_learnt():
    load, _ = regular(28)
    load.reshape(28, DAY)[-10:, 2:8] += 7
    learner, now = taught(load)
    assert learner.predict(now, DAY)[0][4] > LOAD[4] + 4


def test_gaps_are_not_taken_for_zero():
    load, pv = regular(20)
    gaps = np.random.default_rng(2).random(len(load)) < 0.3
    gaps[-4 * DAY :] = True
    load[gaps] = pv[gaps] = np.nan
    learner, now = taught(load, pv)
    assert np.allclose(learner.predict(now, DAY), [LOAD, SUN])


def test_order_repeats_and_earlier_questions_make_no_difference():
    load, pv = np.random.default_rng(3).random((2, 5 * DAY + 7))
    learner = Learner(1800, UTC)
    for index in np.random.default_rng(4).permutation(len(load)).tolist():
        learner.observe(MONDAY + index, 99.0, None)
        learner.predict(MONDAY + len(load), 5)
        learner.observe(MONDAY + index, load[index], pv[index])
    in_order, now = taught(load, pv)
    assert np.array_equal(learner.predict(now, DAY), in_order.predict(now, DAY))


@pytest.mark.parametrize("known", [5, DAY + 3, 9 * DAY])
def test_later_readings_are_never_used(known):
    load, pv = np.random.default_rng(5).random((2, 12 * DAY))
    expected = taught(load[:known], pv[:known])[0].predict(MONDAY + known, DAY)
    assert np.array_equal(taught(load, pv)[0].predict(MONDAY + known, DAY), expected)


@pytest.mark.parametrize("years", [-20, 30])
def test_a_wrong_clock_does_not_erase_the_history(years):
    learner, now = taught(*regular(14))
    for slot in range(now + years * 365 * DAY, now + years * 365 * DAY + 5):
        learner.observe(slot, 9.0, 9.0)
        learner.predict(slot + 1, DAY)
    assert np.allclose(learner.predict(now, DAY), [LOAD, SUN])


def test_old_history_is_dropped():
    learner, now = taught(*regular(3))
    assert not np.any(learner.predict(now + (HISTORY_DAYS + 1) * DAY, DAY))


def test_a_net_load_may_be_negative_and_takes_no_outlook():
    load, pv = regular(7)
    learner, now = taught(load - pv, np.full(len(pv), np.nan))
    assert np.allclose(learner.predict(now, DAY, SUN), [LOAD - SUN, 0 * SUN])


def test_an_outlook_is_used_where_it_is_known():
    learner, now = taught(*regular(7))
    outlook = np.concatenate([0.2 * SUN, np.full(DAY, np.nan)])
    assert learner.predict(now, 2 * DAY, outlook)[1] == pytest.approx(np.concatenate([0.2 * SUN, SUN]))


def test_an_outlook_is_corrected_for_size_and_shade():
    skies = np.random.default_rng(6).uniform(0.2, 1, 15)
    promised = np.concatenate([sky * SUN for sky in skies])
    real = promised * np.tile(np.where(HOURS < 10, 0.2, 0.7), 15)
    learner = Learner(1800, UTC)
    for index in range(14 * DAY):
        learner.predict(MONDAY + index, 2, promised[index : index + 2])
        learner.observe(MONDAY + index, 0.5, real[index])
    pv = learner.predict(MONDAY + 14 * DAY, DAY, promised[-DAY:])[1]
    assert np.abs(pv - real[-DAY:]).sum() < 0.15 * np.abs(promised - real)[-DAY:].sum()


@pytest.mark.parametrize("slot_s", [60, 300, 900, 3600, 4 * 3600, 86400])
def test_any_input_gives_finite_forecasts(slot_s):
    random = np.random.default_rng(slot_s)
    odd = [None, np.nan, np.inf, -np.inf, 1e300, 0.0, -3.0, 1e-300, 2.0, 1e8]
    learner, slot = Learner(slot_s, ZoneInfo("Australia/Lord_Howe")), 1_800_000_000 // slot_s
    with np.errstate(over="raise", divide="raise", invalid="raise"):
        for _ in range(60):
            slot += int(random.choice([1, 1, 1, 2, -5, 86400 // slot_s]))
            learner.observe(slot, *(odd[i] for i in random.integers(len(odd), size=2)))
            count = int(random.integers(0, 30))
            load, pv = learner.predict(slot + 1, count, random.choice(odd[1:], count))
            assert len(load) == len(pv) == count
            assert np.isfinite([load, pv]).all()
            assert (pv >= 0).all()
            assert all(np.isfinite(part).all() for part in learner.spread(slot + 1, count))


def lived(*runs):
    """The next day's energy as a part of an ordinary day's, after runs of days at parts of the ordinary load."""
    load = np.concatenate([np.tile(part * LOAD, days) for days, part in runs])
    learner, now = taught(load * np.random.default_rng(7).gamma(25, 0.04, len(load)))
    return learner.predict(now, DAY)[0].sum() / LOAD.sum()


@pytest.mark.parametrize("away", [3, 7, 14, 21])
def test_one_day_at_home_brings_back_the_days_before_a_holiday(away):
    assert lived((28, 1.0), (away, 0.2), (1, 1.0)) == pytest.approx(1, abs=0.1)


def test_a_holiday_is_learnt_within_days():
    assert lived((28, 1.0), (3, 0.2)) < 0.35


@pytest.mark.parametrize("off", [10, 21, 60])
@pytest.mark.parametrize("part", [1.0, 2.5])
def test_after_weeks_without_readings_one_day_is_enough(off, part):
    assert lived((28, 1.0), (off, np.nan), (1, part)) == pytest.approx(part, rel=0.12)


def test_a_busy_weekend_is_no_new_way_of_living():
    """Monday is expected to be much nearer to Friday than to Sunday."""
    assert lived(*4 * [(5, 1.0), (2, 2.5)]) < 1.5


def test_a_wild_reading_does_not_widen_the_spread():
    load, pv = regular(14)
    load[-10] = 5000
    learner, now = taught(load, pv)
    departures_kw, weights = learner.spread(now, DAY)
    assert np.average(departures_kw.mean(axis=1) ** 2, weights=weights) < 0.01**2
