"""Whole homes, fees and peak charges, held to a central HiGHS model that shares no code with the planner."""

import json
import statistics
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controller.config.case import load_case
from controller.core.planning.alone import plan_alone, plan_centrally
from controller.core.planning.problem import Battery, Car, Household, Limits, Market, Peak, Stay, Tank
from tests.central import solve_central
from tests.core.planning.streets import agree, odd_battery, parts, walked_cost
from tests.whole_streets import KINDS, idle_cost, whole_street

SHARED = Path(__file__).parents[4] / "shared" / "whole"
SLACK = 1e-5


def odd_peaks(rng, slots, size):
    """None, one, or two months' with a window of hours."""
    free_kw = np.where(rng.random(slots) < rng.choice([0.5, 1]), size * rng.choice([0, 0.5, 2]), np.inf)
    first = np.arange(slots) < rng.choice([slots // 2, slots])
    both = (
        Peak(rng.choice([0.3, 4.45]), np.where(first == month, free_kw, np.inf)) for month in (True, False)
    )
    return tuple(both) if rng.random() < 0.35 else ()


def odd_home(rng, slots, hours):
    pv_kw = rng.uniform(0, 6, slots).round(1) * (rng.random(slots) < 0.6) * (rng.random() < 0.7)
    net_kw = rng.uniform(0, 3, slots).round(1) - pv_kw
    battery = car = tank = None
    if rng.random() < 0.6:
        rules = {"charge_from": rng.choice(["any", "surplus"]), "discharge_to": rng.choice(["any", "home"])}
        battery = replace(odd_battery(rng, slots), **rules if rng.random() < 0.4 else {})
    if rng.random() < 0.5:
        edges = np.sort(rng.choice(slots, min(4, slots // 2 * 2), replace=False)).reshape(-1, 2)
        car = Car(3.7, tuple(Stay(int(a), int(b), rng.choice([0, 2, 9, 99])) for a, b in edges))
    if rng.random() < 0.5:
        tank = Tank(5.0, rng.choice([0, 2, 5]), 2.0, rng.choice([0, 0.1, 1.9], slots))
    limits = Limits(rng.choice([None, 8.8]), rng.choice([None, 0.0, 2.0]), rng.choice([None, 3.0]))
    return Household(net_kw, battery, pv_kw, car, tank, rng.random() < 0.4, odd_peaks(rng, slots, 1), limits)


def odd_whole_street(seed, *, negative=False):
    rng = np.random.default_rng(seed)
    slots, hours, homes = int(rng.choice([2, 7, 24])), rng.choice([0.25, 1.0]), int(rng.integers(1, 6))
    buy = rng.choice([0.1, 0.2, 0.5], slots) if rng.random() < 0.5 else rng.uniform(0.05, 0.5, slots)
    sell = buy * rng.choice([0, 0.4, 1])
    fee = (buy - sell) * rng.choice([0, 0.3, 1], slots) if rng.random() < 0.5 else None
    limits = rng.choice([None, None, 3.0 * homes]), None, None
    market = Market(
        hours, buy - 0.15 * negative, sell - 0.15 * negative, *limits, fee, odd_peaks(rng, slots, homes)
    )
    return market, [odd_home(rng, slots, hours) for _ in range(homes)]


def walked_grid_kw(market, home, schedule):
    """Fails if the schedule breaks a limit or misses a need."""
    hours, zeros = market.slot_hours, 0 * home.net_kw
    car_kw, tank_kw, cut_kw = (schedule.steered or [zeros] * 3)[:3]
    battery_kw, (fuse_kw, export_kw, inverter_kw) = (
        schedule.battery_kw,
        (np.inf if kw is None else kw for kw in home.limits),
    )
    grid_kw, pv_kw = (
        home.net_kw + car_kw + tank_kw + cut_kw - battery_kw,
        zeros if home.pv_kw is None else home.pv_kw,
    )
    assert min(car_kw.min(), tank_kw.min(), cut_kw.min()) >= 0
    assert (grid_kw <= np.maximum(fuse_kw, home.net_kw + np.maximum(pv_kw - inverter_kw, 0)) + SLACK).all()
    assert (grid_kw >= -export_kw - SLACK).all() and (
        pv_kw - cut_kw + battery_kw <= inverter_kw + SLACK
    ).all()
    cut_off_kw = np.maximum(np.maximum(pv_kw - inverter_kw, -home.net_kw - export_kw), 0)
    assert (cut_kw <= (pv_kw if home.curtail else cut_off_kw) + SLACK).all()
    away_kw = car_kw.copy()
    for first, last, kwh in home.car.stays if home.car else ():
        fits_kwh = home.car.charge_kw * hours * (last + 1 - first)
        assert hours * car_kw[first : last + 1].sum() == pytest.approx(min(kwh, fits_kwh), abs=1e-4)
        assert car_kw.max() <= home.car.charge_kw
        away_kw[first : last + 1] = 0
    assert not away_kw.any()
    if tank := home.tank:
        heat_kwh = tank.initial_kwh + hours * (tank_kw - tank.draw_kw).cumsum()
        assert -1e-4 <= heat_kwh.min() <= heat_kwh.max() <= tank.capacity_kwh + 1e-4
        assert heat_kwh[-1] >= tank.initial_kwh - 1e-4 and tank_kw.max() <= tank.heat_kw
    if home.battery and home.battery.charge_from == "surplus":
        assert (-battery_kw <= np.maximum(-home.net_kw, 0) + SLACK).all()
    if home.battery and home.battery.discharge_to == "home":
        assert (battery_kw <= np.maximum(home.net_kw, 0) + SLACK).all()
    return grid_kw


def true_cost(market, homes, schedules):
    """As the schemes bill it: the fee on what is shared, and the buy price on what is not."""
    grids_kw = np.array([walked_grid_kw(market, *pair) for pair in zip(homes, schedules, strict=True)])
    street_kw = grids_kw.sum(axis=0)
    shared_kw = np.minimum(np.maximum(grids_kw, 0).sum(axis=0), np.maximum(-grids_kw, 0).sum(axis=0))
    per_hour = np.where(street_kw > 0, market.buy, market.sell) * street_kw
    cost = (
        market.slot_hours
        * (per_hour + (0 if market.sharing_fee is None else market.sharing_fee * shared_kw)).sum()
    )
    for payer, kw in ((market, street_kw), *zip(homes, grids_kw, strict=True)):
        cost += sum(peak.per_kw * max(0, *(kw - peak.free_kw)) for peak in payer.peaks)
    return cost + sum(
        walked_cost(market, home, s.battery_kw) for home, s in zip(homes, schedules, strict=True)
    )


def check_street(market, homes, part=1e-3, **options):
    agreements, _ = agree(market, homes)
    first, best = agreements[0], solve_central(market, homes, **options).cost
    assert first.converged
    assert first.cost == pytest.approx(true_cost(market, homes, [a.schedule for a in agreements]), abs=1e-6)
    planned = first.cost + 5 * abs(market.buy).max() * first.overload_kwh
    assert (
        -SLACK * 10
        <= planned - best
        <= 1.01 * part * max(abs(idle_cost(market, homes) - best), 0.01 * len(homes))
    )
    assert first.lower_bound <= min(first.cost, planned if first.adjusted else best + 1e-6)
    assert sum(a.share for a in agreements) == pytest.approx(first.cost, abs=1e-9)
    assert sum(a.payment for a in agreements) == pytest.approx(first.bill, abs=1e-9)
    return agreements


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(n, marks=pytest.mark.long) for n in range(40, 1000))]
)
def test_random_whole_homes_reach_the_central_optimum(seed):
    market, homes = odd_whole_street(seed)
    peaks = tuple(Peak(peak.per_kw, peak.free_kw / len(homes)) for peak in market.peaks)
    own_market = Market(market.slot_hours, market.buy, market.sell, peaks=peaks)
    for home, agreement in zip(homes, check_street(market, homes), strict=True):
        assert agreement.selfish_cost == pytest.approx(solve_central(own_market, [home]).cost, abs=2e-4)


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(n, marks=pytest.mark.long) for n in range(20, 400))]
)
def test_negative_prices_break_no_limit_and_miss_no_need(seed):
    market, homes = odd_whole_street(seed, negative=True)
    agreements, _ = agree(market, homes)
    first = agreements[0]
    assert first.converged and first.lower_bound <= first.cost
    assert first.cost == pytest.approx(true_cost(market, homes, [a.schedule for a in agreements]), abs=1e-6)


def test_curtailing_at_negative_prices_loses_under_one_percent():
    market, homes = parts(whole_street(3, "negative prices", slots=24, step_minutes=60))
    agreements = check_street(market, homes, part=0.01, one_way=True)
    assert agreements[0].adjusted == ("negative prices",)


@pytest.mark.parametrize("seed", range(15))
def test_the_central_plan_is_the_optimum(seed):
    market, homes = odd_whole_street(seed)
    market = replace(market, import_limit_kw=None)
    planned = true_cost(market, homes, plan_centrally(market, homes))
    assert planned == pytest.approx(solve_central(market, homes).cost, abs=1e-3)


def test_whole_streets_need_few_rounds():
    rounds = [agree(*parts(whole_street(10, kind, slots=48, step_minutes=30)))[0][0].rounds for kind in KINDS]
    assert statistics.median(rounds) <= 16 and max(rounds) <= 40


def test_an_unchanged_street_keeps_its_plan_in_few_rounds():
    market, homes = parts(whole_street(5, "cars and tanks", slots=48, step_minutes=30))
    first, memories = agree(market, homes)
    again, _ = agree(market, homes, memories=memories)
    assert again[0].converged and again[0].rounds <= 2 < first[0].rounds


FLAT = Market(1.0, np.array([0.3, 0.1, 0.3, 0.3]), np.zeros(4))


def test_needs_beyond_the_fuse_get_all_that_fits_and_the_tank_comes_first():
    tank, car = Tank(2, 0, 2, np.array([0, 0, 0, 3.0])), Car(11, (Stay(0, 3, 40),))
    home = Household(np.ones(4), car=car, tank=tank, limits=Limits(fuse_kw=5))
    for schedule in (plan_alone(FLAT, home), agree(FLAT, [home, Household(np.ones(4))])[0][0].schedule):
        assert schedule.grid_kw(home) == pytest.approx([5] * 4, abs=1e-5)
        assert schedule.steered[3:] == pytest.approx((27, 0), abs=1e-4)


def test_a_tank_that_cannot_meet_a_draw_is_full_before_it():
    steered = plan_alone(FLAT, Household(np.zeros(4), tank=Tank(2, 0, 1, np.array([0, 0, 0, 9.0])))).steered
    assert (steered.tank_kw.sum(), steered.tank_short_kwh) == pytest.approx((3, 6))


@pytest.mark.parametrize(
    ("limits", "intake_kw", "grid_kw"), [(Limits(), 2, 2), (Limits(inverter_kw=2), None, 5)]
)
def test_a_running_hybrid_buys_no_more_than_its_ac_limit_and_a_case_knows_no_such_limit(
    limits, intake_kw, grid_kw
):
    battery, pv_kw = Battery(9, 0, 5, 5, end_value_per_kwh=0.1, intake_kw=intake_kw), np.ones(1)
    home = Household(-pv_kw, battery, pv_kw, curtail=True, limits=limits)
    schedule = plan_alone(Market(1.0, np.array([-0.2]), np.array([-0.3])), home)
    assert schedule.grid_kw(home) == pytest.approx([grid_kw])


def test_overlapping_stays_share_the_charger():
    steered = plan_alone(FLAT, Household(np.zeros(4), car=Car(2, (Stay(0, 1, 3), Stay(1, 2, 4))))).steered
    assert [*steered.car_kw, steered.car_short_kwh] == pytest.approx([2, 2, 2, 0, 1])


def test_a_fee_above_the_spread_is_planned_as_it_is_billed():
    market = replace(FLAT, buy=np.full(4, 0.3), sell=np.full(4, 0.1), sharing_fee=np.full(4, 0.28))
    homes = [Household(np.zeros(4), Battery(5, 5, 2, 2, end_value_per_kwh=0.15)), Household(np.ones(4))]
    agreements, _ = agree(market, homes)
    assert agreements[0].converged and abs(agreements[0].schedule.battery_kw).max() < 1e-3
    assert agreements[0].cost == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize("options", [{"level": 1}, {"method": "codes"}])
def test_where_only_batteries_negotiate_a_car_keeps_to_its_own_plan(options):
    homes = [Household(np.ones(4), Battery(5, 1, 2, 2), car=Car(4, (Stay(0, 3, 4),))), Household(-np.ones(4))]
    agreements, _ = agree(FLAT, homes, **options)
    assert agreements[0].converged and agreements[0].schedule.steered.car_kw == pytest.approx([0, 4, 0, 0])
    assert agreements[0].cost == pytest.approx(
        true_cost(FLAT, homes, [a.schedule for a in agreements]), abs=1e-6
    )


def test_a_street_of_batteries_loads_no_solver_and_a_whole_one_no_scipy():
    program = """
import sys
from controller.simulation import generated, plan
from tests.whole_streets import whole_street
loaded = lambda: sorted({"clarabel", "highspy", "scipy"} & set(sys.modules))
plan.plan_case(generated.street(3), "admm")
print(loaded())
plan.plan_case(whole_street(3, "fee", slots=24), "admm")
print(loaded())
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=Path(__file__).parents[3]
    )
    assert done.stdout.splitlines() == ["[]", "['clarabel', 'highspy']"]


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(SHARED.glob("*.json")) if p.stem != "expected" and "100" not in p.stem],
    ids=lambda p: p.stem,
)
def test_real_streets_have_their_known_optimum_and_shares(path):
    known = json.loads((SHARED / "expected.json").read_text())[path.stem]
    agreements, _ = agree(*parts(load_case(path)))
    allowed = 1e-3 * (known["idle_cost"] - known["cost"])
    assert agreements[0].converged and agreements[0].cost == pytest.approx(known["cost"], abs=allowed)
    shares = [home["share"] for home in known["homes"]]
    assert [a.share for a in agreements] == pytest.approx(shares, abs=allowed / len(shares) + 1e-4)
