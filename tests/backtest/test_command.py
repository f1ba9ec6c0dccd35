import json
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from controller.backtest import workers
from controller.backtest.study_reader import load_study
from controller.cli.main import coopgrid as main
from tests.backtest.streets import die, saved, small_case, write_table
from tests.support import ROOT, coopgrid


def backtest(*args, status=0):
    done = CliRunner().invoke(main, ["backtest", *map(str, args)], catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    case = small_case(days=2)
    case["homes"][2]["name"] = "[red]$x_{$"
    saved(folder, case)
    (folder / "study.toml").write_text(
        'case = "case.json"\n[[variants]]\nname = "[/b] $"\nmembers = ["Anna"]\n'
    )
    return folder / "study.toml", "--learn-days", 1


@pytest.fixture(scope="module")
def result(study):
    return json.loads(backtest(*study, "--jobs", 1, "--json").stdout)


def test_the_keys(result):
    assert list(result["costs"]) == [
        "alone",
        "self_consumption",
        "pooled_rule",
        "plan_only",
        "coopgrid",
        "hindsight",
    ]
    assert [(home["name"], len(home["battery_kw"])) for home in result["homes"]][:2] == [
        ("Anna", 24),
        ("Ben", 24),
    ]
    assert sum(home["payment_cents"] for home in result["homes"]) == result["bill_cents"]
    (variant,) = result["variants"]
    assert [home["name"] for home in variant["homes"]] == ["Anna"]
    assert variant["costs"]["alone"] == pytest.approx(result["homes"][0]["alone_cost"], abs=0.01)


def test_several_processes_give_the_same(study, result):
    done = coopgrid("backtest", *study, "--jobs", 2, "--json")
    assert json.loads(done.stdout) == result
    assert done.stderr.splitlines()[-1] == "Replaying: 100 %"


def test_a_cluster_gives_the_same(study, result):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        **options,
    ) as cluster:
        done = coopgrid("backtest", *study, "--cluster", cluster.scheduler_address, "--json")
        assert json.loads(done.stdout) == result
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 6


def test_a_missing_cluster_is_named(study, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_S", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        assert f"no Dask scheduler at {address}" in backtest(*study, "--cluster", address, status=1).stderr


def test_tables_and_plot_show_names_as_text(study, result, tmp_path):
    shown = backtest(*study, "--jobs", 1, "--plot", tmp_path / "plot.png").stdout
    for text in (
        "[red]$x_{$",
        "[/b] $",
        f"{result['costs']['coopgrid']:.2f}",
        f"{result['bill_cents'] / 100:.2f}",
    ):
        assert text in shown
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_meter_files_with_a_gap_a_clock_change_and_a_standing_charge(tmp_path):
    readings = [None if i == 30 else 1 for i in range(49)]
    write_table(tmp_path / "home.csv", "load_kwh", readings, first="2026-10-24")
    (tmp_path / "study.toml").write_text(
        'timezone = "Europe/Vienna"\ntariffs = [{ buy = 0.2, standing_charge_per_day = 0.5 }]\n'
        'homes = [{ name = "Anna", files = ["home.csv"] }]'
    )
    done = backtest(tmp_path / "study.toml", "--learn-days", 1, "--jobs", 1, "--json")
    result = json.loads(done.stdout)
    assert "Anna has no readings in 0 learning and 1 scored slots" in done.stderr
    assert result["gaps"][0]["first"] == "2026-10-25T05:00:00+01:00"
    assert list(result["costs"].values()) == pytest.approx([25 * 0.2] * 6)
    assert (result["score"], result["bill_cents"]) == (None, 550)


@pytest.mark.parametrize("start", ["2026-05-04T19:00:00+02:00", "2005-01-01T22:10:00Z"])
def test_part_days_with_no_learning_are_settled(tmp_path, start):
    case = {"step_minutes": 60, "start": start, "buy": [0.1] * 7, "sell": [0] * 7}
    case["homes"] = [{"name": name, "load_kw": [1] * 7} for name in "ab"]
    result = json.loads(backtest(saved(tmp_path, case), "--learn-days", 0, "--jobs", 1, "--json").stdout)
    assert [home["payment_cents"] for home in result["homes"]] == [70, 70]


def test_too_short_a_case_is_bad_input(study):
    assert "case.json: it covers 2 days" in backtest(study[0].with_name("case.json"), status=2).stderr


def test_it_needs_no_extras():
    code = "import sys, controller.backtest.report; print({'highspy', 'dask', 'matplotlib'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_dead_worker_is_reported():
    with pytest.raises(workers.WorkersFailed, match="worker process died"):
        workers.run_here(2, [die], lambda parts: None)


def test_the_example_loads():
    scenarios, gaps = load_study(ROOT / "config/study.toml", 14)
    assert ([len(scenario.homes) for scenario in scenarios], gaps) == ([3, 3, 2, 3], [])


@pytest.mark.long
def test_the_example_runs():
    result = json.loads(coopgrid("backtest", ROOT / "config/study.toml", "--json").stdout)
    assert min(variant["score"] for variant in (result, *result["variants"])) > 0.8
