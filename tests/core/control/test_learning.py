import msgspec
import pytest

from controller.core.control.learning import Learnt, LimitLearner
from controller.core.control.limits import Range
from controller.core.control.reading import Reading
from controller.core.planning.problem import Battery

T = 1_800_000_000.0


def shown(told_kw, does_kw, percent, *, pv_kw=0.0, load_kw=1.0, learner=None, at_s=T, capacity_kwh=10):
    """Three minutes of the same. `told_kw` None is the inverter's own mode."""
    learner = learner or LimitLearner(Learnt())
    battery = Battery(capacity_kwh, capacity_kwh * percent / 100, 5, 5)
    reading = Reading(load_kw - pv_kw - does_kw, pv_kw, does_kw, percent)
    for s in range(0, 180, 3):
        learner.watch(battery, None if told_kw is None else Range(told_kw, told_kw), reading, at_s + s, 3)
    return learner


@pytest.mark.parametrize(
    ("learner", "name", "value"),
    [
        (shown(2, 0, 30), "floor_percent", 30),
        (shown(None, 0, 20), "floor_percent", 20),
        (shown(-3, 0, 90), "ceiling_percent", 90),
        (shown(None, 0, 96, pv_kw=3), "ceiling_percent", 96),
        (shown(5, 0.5, 80, pv_kw=4.5), "inverter_kw", 5),
    ],
)
def test_a_lasting_limit_is_learnt_with_no_problem_and_no_loss_of_power(learner, name, value):
    stored = msgspec.json.decode(msgspec.json.encode(learner.learnt), type=Learnt)
    assert getattr(stored, name).value == value
    assert learner.problem is None and min(learner.charge_kw, learner.discharge_kw) > 5


def test_a_taper_is_learnt_and_makes_the_fuller_stages_doubtful():
    learner = shown(-5, -5, 99)
    assert min(kw for _, kw in learner.learnt.worst_taper(10)) == 5
    shown(-5, -1.5, 82, learner=learner)
    assert learner.learnt.taper(10) == ((8.0, 1.5),) and learner.problem is None
    assert learner.learnt.worst_taper(10)[-1] == (9.5, 0.5)


@pytest.mark.parametrize("later", [{"percent": 25}, {"at_s": T + 31 * 86_400}, {"capacity_kwh": 15}])
def test_a_floor_is_dropped_when_the_battery_shows_better_or_is_another(later):
    learner = shown(2, 0, 30)
    assert shown(2, 2, 60, learner=learner).learnt.floor_percent.value == 30
    assert shown(2, 2, **{"percent": 60} | later, learner=learner).learnt.floor_percent is None


def test_an_own_mode_that_rests_at_half_charge_is_not_counted_on():
    learner = shown(None, 0, 60)
    assert learner.own_mode_rests and learner.learnt.floor_percent is None
    assert not shown(None, 1, 60, learner=learner).own_mode_rests


def test_a_ceiling_is_trusted_for_longer_each_time_that_it_is_shown():
    learner = shown(-3, 0, 80)
    assert shown(2, 2, 60, learner=learner, at_s=T + 3600).learnt.ceiling_percent is None
    shown(-3, 0, 80, learner=learner, at_s=T + 86_400)
    assert shown(2, 2, 60, learner=learner, at_s=T + 2.5 * 86_400).learnt.ceiling_percent.value == 80
