import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest

from controller.config.case import Case, CaseCar, CaseHome, CaseStay, CaseTank, load_case
from controller.core.planning.money import bill
from controller.simulation import generated
from tests.central import solve_central
from tests.support import COOPGRID, ROOT, coopgrid, isolated, shared, system_tool, wait_for


def start_demo(*args, command=COOPGRID, **options):
    return subprocess.Popen(
        [*isolated(), *command, "demo", *map(str, args)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def demo(*args, **options):
    process = start_demo(*args, "--json", **options)
    out, err = process.communicate()
    assert process.returncode == 0, err
    return json.loads(out), err


def saved(case, folder):
    (folder / "case.json").write_bytes(msgspec.json.encode(case))
    return folder / "case.json"


def delivered_part(case, result):
    """Of the batteries' value, which HiGHS gives."""
    households = [home.household() for home in case.homes]
    idle = bill(case.market(), np.sum([household.net_kw for household in households], axis=0))
    return (idle - result["metered_cost"]) / (idle - solve_central(case.market(), households).cost)


def test_the_built_in_day_is_delivered_and_settled(tmp_path):
    result, progress = demo("--plot", tmp_path / "day.png")
    assert "found each other by zeroconf" in progress and "23:00" in progress
    assert result["method"] == "codes" and result["converged"]
    assert 0.99 < delivered_part(generated.paper_street(), result) < 1.001
    assert sum(home["share"] for home in result["homes"]) == pytest.approx(result["cost"], abs=1e-4)
    assert result["homes"][1]["delivered_kw"] == [0] * 24
    assert result["bill_cents"] == pytest.approx(100 * result["metered_bill"], abs=0.6)
    assert sum(home["payment_cents"] for home in result["homes"]) == result["bill_cents"]
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


def test_real_households_get_their_batteries_value():
    result, _ = demo(shared("cases/paper-4.json"))
    expected = json.loads(shared("cases/expected.json").read_text())["paper-4"]
    assert expected["idle_cost"] - result["metered_cost"] >= 0.95 * (expected["idle_cost"] - expected["cost"])


def check_needs_are_met(case, result):
    hours = case.step_minutes / 60
    for home, found in zip(case.homes, result["homes"], strict=True):
        car_kwh = hours * np.array(found["delivered_car_kw"])
        stays = home.car.stays if home.car else ()
        for stay in stays:
            assert car_kwh[stay.first_slot : stay.last_slot + 1].sum() == pytest.approx(stay.kwh, abs=0.01)
        assert car_kwh.sum() == pytest.approx(sum(stay.kwh for stay in stays), abs=0.01)
        if tank := home.tank:
            stored_kwh = tank.initial_kwh + hours * np.cumsum(
                np.subtract(found["delivered_tank_kw"], tank.draw_kw)
            )
            assert stored_kwh.min() > -1e-6 and stored_kwh[-1] > tank.initial_kwh - 0.05
        assert (found["uncharged_kwh"], found["cold_kwh"]) == pytest.approx((0, 0), abs=0.01)


@pytest.mark.long
def test_cars_and_tanks_wait_for_the_cheap_hour(tmp_path):
    car, tank = CaseCar(11.0, [CaseStay(1, 3, 4.0)]), CaseTank(4.0, 1.0, 3.0, [0.4] * 4)
    homes = [CaseHome(name, [0.5] * 4, car=car, tank=tank) for name in ("a", "b")]
    case = Case(30, [0.4, 0.4, 0.1, 0.3], [0.0] * 4, homes)
    result, _ = demo(saved(case, tmp_path))
    check_needs_are_met(case, result)
    idle_cost = 2 * (0.9 * 0.5 * 1.2 + 4 * 0.4)
    best_cost = solve_central(case.market(), [home.household() for home in homes]).cost
    assert result["cost"] == pytest.approx(best_cost, abs=0.01)
    assert idle_cost - result["metered_cost"] >= 0.9 * (idle_cost - best_cost)


@pytest.mark.long
def test_a_fee_by_the_slot_and_unequal_peaks_are_planned_as_the_case_has_them(tmp_path):
    car = CaseCar(11.0, [CaseStay(0, 3, 8.0)])
    homes = [
        CaseHome("a", [0.5] * 4, car=car, peak_per_kw=0.9, peak_so_far_kw=5.5),
        CaseHome("b", [0.5, 1.0, 2.0, 0.5], pv_kw=[6.0, 6.0, 0.0, 0.0], peak_per_kw=0.2),
        CaseHome("c", [3.0] * 4),
    ]
    case = Case(30, [0.4, 0.4, 0.1, 0.3], [0.0] * 4, homes, sharing_fee=[0.02, 0.15, 0.05, 0.0])
    result, _ = demo(saved(case, tmp_path))
    best_cost = solve_central(case.market(), [home.household() for home in homes]).cost
    # A daemon's own figure counts only the day's share of a month's peak price.
    assert result["metered_cost"] == pytest.approx(best_cost, rel=0.02)
    assert max(result["homes"][0]["car_kw"]) == pytest.approx(5.0, abs=0.01)


@pytest.mark.long
def test_real_cars_and_tanks_get_their_planned_value():
    path = shared("whole/cars-and-tanks-3-homes.json")
    result, _ = demo(path)
    check_needs_are_met(load_case(path), result)
    expected = json.loads(shared("whole/expected.json").read_text())[path.stem]
    assert expected["idle_cost"] - result["metered_cost"] >= 0.9 * (expected["idle_cost"] - expected["cost"])


def test_a_mixed_street_with_a_serial_meter_delivers_its_plan(tmp_path):
    case = generated.street(4, slots=16, step_minutes=90)
    makes = [word for make in ("fronius", "solaredge", "victron") for word in ("--inverter", make)]
    result, _ = demo(saved(case, tmp_path), *makes, "--serial-meter")
    assert delivered_part(case, result) >= 0.95
    assert result["bill_cents"] == pytest.approx(100 * result["metered_bill"], abs=1)


def test_a_part_of_a_day_with_odd_names_is_settled(tmp_path):
    case = generated.street(2, slots=3, step_minutes=30)
    names = ["<b>Søren & co</b>", "-李 [red]"]
    homes = [msgspec.structs.replace(home, name=name) for home, name in zip(case.homes, names, strict=True)]
    result, _ = demo(saved(msgspec.structs.replace(case, homes=homes), tmp_path))
    assert [home["name"] for home in result["homes"]] == names
    assert result["bill_cents"] == pytest.approx(100 * result["metered_bill"], abs=0.6)


def processes_in(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [path.parent.name] if os.fsencode(folder) in path.read_bytes() else []
        except OSError:
            continue
    return found


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_no_process(tmp_path, ending):
    process = start_demo("--realistic", env=os.environ | {"TMPDIR": str(tmp_path)})
    while "Agreed" not in process.stderr.readline():
        assert process.poll() is None
    assert len(processes_in(tmp_path)) == 6
    process.send_signal(ending)
    assert "Traceback" not in process.communicate()[1]
    if ending == signal.SIGINT:
        assert not processes_in(tmp_path) and not list(tmp_path.iterdir())
    wait_for(lambda: not processes_in(tmp_path), "the orphans to end")


@pytest.mark.long
def test_two_demos_share_a_machine():
    script = '"$@" & one=$!; "$@" && wait $one'
    both = subprocess.run(
        [*isolated(), "sh", "-c", script, "sh", *COOPGRID, "demo", "--json"], capture_output=True
    )
    assert both.returncode == 0 and both.stderr.count(b"by zeroconf") == 2
    one, other = map(json.loads, both.stdout.splitlines())
    assert one == other


@pytest.mark.long
def test_thirty_daemons_agree_on_the_plan_of_the_plan_command(tmp_path):
    path = saved(generated.street(30, "spot", slots=24, step_minutes=60), tmp_path)
    result, _ = demo(path)
    planned = json.loads(coopgrid("plan", path, "--json").stdout)
    assert result["converged"] and result["cost"] == pytest.approx(planned["cost"], abs=1e-3)
    for home, expected in zip(result["homes"], planned["homes"], strict=True):
        assert home["battery_kw"] == pytest.approx(expected["battery_kw"], abs=0.01)


@pytest.mark.long
def test_batteries_leave_their_plan_when_the_forecast_is_wrong():
    result, _ = demo("--realistic", "--method", "admm")
    moved = np.subtract(result["homes"][2]["delivered_kw"], result["homes"][2]["battery_kw"])
    assert np.abs(moved).max() > 0.2
    assert result["bill_cents"] == pytest.approx(100 * result["metered_bill"], abs=0.6)


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip = [tmp_path / "venv/bin/pip", "--quiet"]
    target = f"git+file://{ROOT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
    else:
        system_tool("git")
    subprocess.run([*pip, "install", target], check=True)
    command = [tmp_path / "venv/bin/coopgrid"]
    assert demo(command=command, cwd=tmp_path)[0]["converged"]
    subprocess.run([*command, "init"], cwd=tmp_path, check=True)
    subprocess.run([*command, "check", "home.toml"], cwd=tmp_path, check=True)
