"""Fees and peak charges in backtests: the costs, worked out here by hand, and the ledgers' bill."""

import json

import numpy as np
import pytest

from controller.backtest import outcome, replay, rules
from controller.backtest.charges import standing_cents
from controller.backtest.study_reader import load_study
from controller.documents.errors import InputError
from tests.backtest.streets import saved, scenario_of, small_case

START = "2027-01-29T00:00+00:00"


def case_in_long_slots(**keys):
    """Two days to learn, and then 31 January and 1 February."""
    case = small_case(start=START, step_minutes=180, **keys)
    for table in (case, *case["homes"]):
        table |= {key: table[key][::3] for key in ("buy", "sell", "load_kw", "pv_kw") if key in table}
    return case


def study_of(folder, tariff, warn=print, **keys):
    saved(folder, case_in_long_slots())
    path = folder / "study.json"
    path.write_text(
        json.dumps({"case": "case.json", "tariffs": [{"buy": 0.3, "sell": 0.05} | tariff], **keys})
    )
    return load_study(path, 2, warn)


def assert_ledgers_agree(scenario):
    lived = replay.coopgrid(scenario, lambda _: None)
    bill = outcome.street_cost(scenario, lived) - sum(outcome.own_costs(scenario, lived))
    days = {scenario.time_of(slot).date() for slot in scenario.scored}
    standing = sum(standing_cents(scenario, day) for day in days)
    assert lived.payments.bill_cents == pytest.approx(100 * bill + standing, abs=4)


def homes_kw(scenario):
    factory = rules.self_consumption(scenario, lambda _: None)
    return factory, np.array([home.net_kw for home in scenario.households()]) - factory.battery_kw


def test_a_cases_fee_and_peaks_are_costed_and_settled(tmp_path):
    fees = np.random.default_rng(0).choice([0.0, 0.03, 0.08], 32)
    case = case_in_long_slots(sharing_fee=fees.tolist(), peak_per_kw=2.0, peak_so_far_kw=0.6)
    case["homes"][2] |= {"peak_per_kw": 3.0, "peak_so_far_kw": 0.5}
    scenario = scenario_of(tmp_path, case)
    factory, kw = homes_kw(scenario)
    net, buy, own = kw.sum(axis=0), np.array(case["buy"][16:]), outcome.own_costs(scenario, factory)

    def cost(kw, free_kw):
        return (
            3 * kw @ np.where(kw > 0, buy, 0.05) + 2 * (kw.reshape(2, 8).max(axis=1) - free_kw).clip(0).sum()
        )

    cleo = 3 * (kw[2].reshape(2, 8).max(axis=1) - 0.5).sum()
    fee = 3 * fees[16:] @ np.minimum(kw.clip(0).sum(axis=0), (-kw).clip(0).sum(axis=0))
    assert fee > 0.005 and outcome.street_cost(scenario, factory) == pytest.approx(
        cost(net, 0.6) + fee + cleo + sum(own)
    )
    alone = np.array([cost(one, 0.2) for one in kw]) + own + [0, 0, cleo]
    assert outcome.separate_costs(scenario, factory) == pytest.approx(alone)
    assert_ledgers_agree(scenario)


def test_a_studys_peak_is_averaged_within_its_window(tmp_path):
    peak = {"per_kw": 3.0, "minutes": 360, "floor_kw": 0.2, "hours": "06:00-24:00"}
    bands = [{"hours": "09:00-13:30", "buy": 0.2, "sharing_fee": 0.06}]
    scenario = study_of(tmp_path, {"home_peak": peak, "bands": bands})[0][0]
    factory, kw = homes_kw(scenario)
    highest_kw = kw.reshape(3, 2, 4, 2).mean(axis=3)[:, :, 1:].max(axis=2)
    assert outcome.home_peak_costs(scenario, factory) == pytest.approx(
        3 * (highest_kw - 0.2).clip(0).sum(axis=1)
    )
    assert list(scenario.market.sharing_fee[:8]) == [0, 0, 0, 0.06, 0.03, 0, 0, 0]
    assert_ledgers_agree(scenario)


def test_a_peak_that_is_shorter_than_the_readings_gets_a_warning(tmp_path):
    warnings = []
    study_of(tmp_path, {"street_peak": {"per_kw": 3, "minutes": 15}}, warnings.append)
    assert len(warnings) == 1 and "peak over 15 minutes" in warnings[0]


def test_codes_is_refused_a_fee(tmp_path):
    with pytest.raises(InputError, match="admm"):
        study_of(tmp_path, {"sharing_fee": 0.05}, method="codes")


def test_on_a_flat_tariff_a_battery_stands_by_for_a_peak_that_no_forecast_shows(tmp_path):
    """Every fourth evening has 3 kW more. With no sun, a battery on factory settings is empty by then."""
    load_kw = np.full((12, 8), 0.5)
    load_kw[3::4, 6] += 3
    battery = {
        "capacity_kwh": 20,
        "initial_kwh": 0,
        "charge_kw": 3,
        "discharge_kw": 3,
        "charge_efficiency": 0.9,
    }
    home = {"name": "Ada", "load_kw": load_kw.ravel().tolist(), "battery": battery}
    home |= {"peak_per_kw": 4.5, "peak_so_far_kw": 2.0}
    case = {"start": "2027-01-19T00:00Z", "step_minutes": 180, "buy": [0.3] * 96, "sell": [0.05] * 96}
    scenario = scenario_of(tmp_path, case | {"homes": [home]}, learn_days=9)
    factory, kw = homes_kw(scenario)
    lived = replay.coopgrid(scenario, lambda _: None)
    assert kw.max() == 3.5 and outcome.grid_kw(scenario, lived).max() < 2.3
    assert outcome.street_cost(scenario, lived) < outcome.street_cost(scenario, factory) - 5
