"""A solver that is not installed, or that finds no answer, must not stop a home or its street."""

import sys
from itertools import count

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.core.control.settings import BatterySettings
from controller.core.home import report
from controller.core.planning.alone import plan_alone
from controller.core.planning.problem import Battery, Household, Market, Peak
from controller.core.planning.program import Pull, Simplex
from sim_devices.specs import BatterySpec
from tests.central import solve_central
from tests.core.home.test_appliances import BY_FOUR, CAR, home, live_until, street_of
from tests.core.negotiation.test_whole_homes import true_cost
from tests.core.planning.streets import agree, parts
from tests.whole_streets import whole_street


@pytest.fixture(params=["highspy", "clarabel", "no answer"])
def fault(request, monkeypatch):
    if request.param == "no answer":
        monkeypatch.setattr(Simplex, "solve", lambda *_: None)
    else:
        monkeypatch.setitem(sys.modules, request.param, None)
    return request.param


def test_the_car_charges_at_once_the_street_plans_on_and_the_status_says_why(fault):
    ada = home({"car": CAR, "battery": BatterySpec()}, 60.0, car=BY_FOUR, battery=BatterySettings())
    street, site = street_of(ada, home({}, 60.0, name="other"))
    live_until(street, 0.6)
    assert site.house.car.taken_wh > 3000
    assert [len(each.home.plan.members) for each in street.sites] == [2, 2]
    assert any(fault in problem for problem in report.problems(site.home))
    assert not report.problems(street.sites[1].home)


@pytest.mark.parametrize("command", ["plan", "backtest"])
def test_a_case_gets_a_message_and_no_result(fault, command, tmp_path):
    series = {"buy": [0.3] * 8, "sell": [0.1] * 8, "load": [1] * 8}
    (tmp_path / "case.toml").write_text(
        "step_minutes = 360\nstart = 2026-03-01T00:00:00Z\nbuy = {buy}\nsell = {sell}\n"
        "[[homes]]\nname = 'A'\nload_kw = {load}\n"
        "car = {{ charge_kw = 4, stays = [{{ first_slot = 5, last_slot = 6, kwh = 9 }}] }}\n"
        "[[homes]]\nname = 'B'\nload_kw = {load}\n".format(**series)
    )
    options = ["--learn-days", "1", "--jobs", "1"] * (command == "backtest")
    done = CliRunner().invoke(coopgrid, [command, str(tmp_path / "case.toml"), "--json", *options])
    assert (done.exit_code, done.stdout) == (1, "") and fault in done.stderr


def test_a_battery_planned_without_the_solver_raises_no_peak(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    market = Market(1.0, np.array([0.1, 0.1, 0.5, 0.5]), np.zeros(4))
    own = Household(np.full(4, 2.0), Battery(9, 0, 5, 5), peaks=(Peak(4.0, np.full(4, 3.0)),))
    for schedule in (plan_alone(market, own), agree(market, [own, Household(np.ones(4))])[0][0].schedule):
        assert schedule.grid_kw(own)[:2] == pytest.approx([3, 3], abs=0.01)


def test_answers_that_fail_now_and_then_leave_the_certificate_true(monkeypatch):
    market, homes = parts(whole_street(3, "everything", slots=24, step_minutes=60))
    best, calls, solves = solve_central(market, homes).cost, count(), Simplex.solve
    pulls, seen = Pull.solve, set()

    def flaky(simplex, cost):
        fails = simplex in seen and next(calls) % 4 == 0
        seen.add(simplex)
        return None if fails else solves(simplex, cost)

    monkeypatch.setattr(Simplex, "solve", flaky)
    monkeypatch.setattr(Pull, "solve", lambda *given: None if next(calls) % 37 == 0 else pulls(*given))
    agreements, _ = agree(market, homes)
    first = agreements[0]
    assert first.converged and first.lower_bound <= best + 1e-6
    assert first.cost == pytest.approx(true_cost(market, homes, [a.schedule for a in agreements]), abs=1e-6)
