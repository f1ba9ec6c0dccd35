"""The judge of `make at-meter`, on streets small enough to work out by hand."""

import math
from dataclasses import replace

import pytest
from click.testing import CliRunner

from tests.benchmarks.at_meter import __main__ as command
from tests.benchmarks.at_meter import figures
from tests.benchmarks.at_meter.ideal import ideal_cost
from tests.benchmarks.at_meter.streets import Street
from tests.scenarios import as_processes, costs, in_process
from tests.scenarios.scenario import START_S, Home, Scenario, on_factory_setting

LOSSLESS = {"capacity_kwh": 4, "initial_kwh": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
TARIFF = {"buy": 0.3, "sell": 0.05, "end_value_per_kwh": 0, "bands": [{"hours": "00:00-00:15", "buy": 0.1}]}
SUNSPEC = ({"kind": "sunspec-meter"}, {"kind": "sunspec-battery"})
ADA = Home("Ada", {"battery": LOSSLESS}, SUNSPEC, {"control": True, "battery": {"reserve_percent": 0}})
BEN = Home("Ben", {"load_kw": [2]})
PAIR = Scenario((ADA, BEN), {"tariffs": [TARIFF], "horizon_hours": 1}, 0.5, forecast_hours=1)


@pytest.mark.parametrize("netting", ["slot", "instant"])
def test_the_ideal_buys_everything_while_it_is_cheap(netting):
    scenario = PAIR.with_terms(netting=netting)
    factory = on_factory_setting(scenario)
    assert costs.cost(scenario, factory) == pytest.approx(0.5 * 0.1 + 0.5 * 0.3)
    assert ideal_cost(scenario, factory) == pytest.approx(1.0 * 0.1)


@pytest.mark.parametrize(("netting", "bill"), [("slot", 0), ("instant", 0.125 * (0.1 + 0.3 - 2 * 0.05))])
def test_an_oven_beside_steady_pv_is_free_only_when_netted_per_slot(netting, bill):
    oven = Home("Ben", {"appliances": [{"power_kw": 2, "period_s": 60, "duty": 0.5}]})
    scenario = replace(PAIR, homes=(Home("Ada", {"pv_kw": [1]}), oven)).with_terms(netting=netting)
    assert costs.bill(scenario, on_factory_setting(scenario)) == pytest.approx(bill, abs=1e-6)


def test_a_fault_is_timed_from_the_first_energy_that_it_spoils():
    def with_pv(pv_kw):
        home = Home("Ada", {"pv_kw": pv_kw, "step_s": 900, "diverter": {"export_w": 0, "reaction_s": 0.1}})
        return on_factory_setting(replace(PAIR, homes=(home,)))

    run = figures.Run("sunspec", PAIR, with_pv([0, 2]), with_pv([0, 0]), None)
    named, spoilt = figures.DIVERTER
    assert spoilt.measure(run) == pytest.approx(0.5, abs=0.001) and not spoilt.is_met_by(0.5)
    assert named.measure(run) == math.inf
    run.steered[0].statuses.append({"time_s": START_S + 1200, "problems": ["A diverter takes it."]})
    assert named.measure(run) == pytest.approx(5, abs=0.25)


def test_one_process_and_many_come_to_the_same_energy():
    scenario = replace(PAIR, hours=0.1).with_terms(tariffs=[{"buy": 0.3, "sell": 0.05}])
    scenario = replace(scenario, homes=(replace(ADA, house={"battery": LOSSLESS | {"initial_kwh": 4}}), BEN))
    for live in (in_process.live, as_processes.live):
        ada, ben = live(scenario)
        assert ada["export_wh"][-1] == pytest.approx(ben["import_wh"][-1], rel=0.1)


def test_a_missed_target_is_marked_and_fails_the_command(monkeypatch):
    watching = replace(PAIR, homes=(replace(ADA, config={"battery": {}}), BEN), cycle_s=10)
    monkeypatch.setattr(command, "streets", lambda: {"watching": Street(watching, figures.SLOT)})
    result = CliRunner().invoke(command.main, ["--in-process", "--make", "sunspec"])
    assert result.exit_code == 1
    assert "| `watching` | cost above factory, % of its bill | ≤ 1 | 0.0 |" in result.stdout
    assert "| % of the ideal gain | ≥ 95 | **0.0** |" in result.stdout
