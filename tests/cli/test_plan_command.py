import json
import sys

import msgspec
import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.config.case import load_case
from controller.documents.errors import InputError
from controller.simulation.generated import paper_street, street
from tests.benchmarks import planning
from tests.central import solve_central
from tests.core.planning.streets import parts

NAMES = ["[bold]$x^$ \x1b[31m", "東京の家", "_בית"]


@pytest.fixture
def case():
    return msgspec.json.decode(msgspec.json.encode(paper_street()))


@pytest.fixture
def plan(tmp_path):
    def run(case, *options):
        path = tmp_path / "case.json"
        path.write_text(json.dumps(case))
        return CliRunner().invoke(coopgrid, ["plan", str(path), *map(str, options)], catch_exceptions=False)

    return run


@pytest.mark.parametrize("method", ["admm", "codes"])
def test_losing_a_third_of_the_datagrams_changes_nothing(plan, case, method):
    clean, lossy = (
        json.loads(plan(case, "--method", method, "--json", "--loss", p).stdout) for p in (0, 0.3)
    )
    assert clean == lossy
    assert (clean["method"], clean["converged"]) == (method, True)
    assert clean["cost"] == pytest.approx(solve_central(*parts(paper_street())).cost, abs=0.002)
    assert sum(home["share"] for home in clean["homes"]) == pytest.approx(clean["cost"], abs=1e-9)
    assert clean["homes"][1]["battery_kw"] == [0] * 24
    assert clean["homes"][1]["consumption_cost"] == pytest.approx(clean["homes"][1]["selfish_cost"])


def test_admm_is_the_default_and_the_case_may_choose(plan, case):
    assert "of CoDES" in plan(case, "--max-rounds", 1).stdout
    del case["method"]
    assert "Not certified: the best plan after 1 round of ADMM" in plan(case, "--max-rounds", 1).stdout


@pytest.mark.filterwarnings("error")
def test_names_stay_text_in_the_table_and_the_plot(plan, case, tmp_path):
    for home, name in zip(case["homes"], NAMES, strict=True):
        home["name"] = name
    table = plan(case, "--method", "admm", "--plot", tmp_path / "plan.svg").stdout
    assert all(name in table for name in ("[bold]$x^$", *NAMES[1:]))
    assert "\x1b" not in table
    assert "_בית" in (tmp_path / "plan.svg").read_text()


def test_a_large_street_is_drawn(plan, tmp_path):
    large = msgspec.to_builtins(street(12, slots=6, step_minutes=240))
    assert plan(large | {"import_limit_kw": 5}, "--plot", tmp_path / "plan.PNG").exit_code == 0
    assert (tmp_path / "plan.PNG").read_bytes().startswith(b"\x89PNG")


def test_a_missing_matplotlib_is_named_before_any_work(plan, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = plan({}, "--plot", tmp_path / "plan.png")
    assert result.exit_code == 1
    assert "pip install matplotlib" in result.stderr


@pytest.mark.parametrize(
    ("place", "value", "named"),
    [
        (("sell",), [0.1], "sell has 1 values"),
        (("buy",), [], "buy has 0"),
        (("buy",), 0.3, "buy is 0.3; use a list"),
        (("buy", 5), 1e9, "buy[5]"),
        (("homes", 0, "name"), 1, "homes[0].name is 1; use text"),
        (("buy", 3), float("nan"), "buy[3]"),
        (("homes", 0, "pv_kw"), [1, 2], "homes[0].pv_kw"),
        (("homes", 1, "load_kw", 2), None, "homes[1].load_kw[2]"),
        (("homes", 2, "battery", "capacity_kwh"), -7, "homes[2].battery.capacity_kwh"),
        (("homes", 2, "battery", "min_kwh"), 70, "min_kwh"),
        (("homes", 0, "battery", "charge_efficiency"), 95, "charge_efficiency"),
        (("homes", 0, "battery", "capacty_kwh"), 7, "did you mean capacity_kwh"),
        (("homes", 2, "name"), "home-1", "homes[2].name"),
        (("homes", 2, "name"), " ", "name"),
        (("homes",), [], "homes"),
        (("step_minutes",), 0, "step_minutes"),
        (("start",), "2026-01-01T00:00:00", "start"),
        (("method",), "simplex", "method"),
        (("import_limit_kw",), -1, "import_limit_kw"),
    ],
)
def test_bad_input_names_its_key(plan, case, place, value, named):
    table = case
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = value
    result = plan(case, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "case.json" in result.stderr
    assert named in result.stderr


@pytest.mark.parametrize(
    "options", [("--loss", 30), ("--loss", "nan"), ("--plot", "plan.txt"), ("--plot", "no/folder/plan.png")]
)
def test_bad_options_are_named(plan, case, options):
    result = plan(case, *options)
    assert result.exit_code == 2
    assert options[0] in result.stderr


@pytest.mark.parametrize(("homes", "slots", "fix"), [(1, 3001, "backtest"), (101, 1, "--method admm")])
def test_what_would_take_hours_is_refused(plan, homes, slots, fix):
    result = plan(msgspec.to_builtins(street(homes, slots=slots)), "--method", "codes")
    assert result.exit_code == 2
    assert fix in result.stderr


@pytest.mark.parametrize(
    "start", ["2026-03-01T00:00:00+01:00", '"2026-03-01T00:00+01:00"', '"2026-02-28 23:00Z"']
)
def test_a_case_in_toml(tmp_path, start):
    path = tmp_path / "case.toml"
    path.write_text(
        f"step_minutes = 30\nstart = {start}\nbuy = [1, 0.2]\nsell = [2, -1]\n"
        '[[homes]]\nname = "a"\nload_kw = [1, 2]\npv_kw = [3, 0]\n'
        "battery = {capacity_kwh = 5, min_kwh = 1, initial_kwh = 0, charge_kw = 2, discharge_kw = 2}\n"
    )
    case = load_case(path)
    assert (case.market().slot_hours, case.start.timestamp()) == (0.5, 1772319600)
    assert case.homes[0].household().net_kw.tolist() == [-2, 2]


def test_the_benchmark_measures_a_folder(tmp_path):
    (tmp_path / "ten.json").write_bytes(msgspec.json.encode(street(10, "spot")))
    (tmp_path / "notes.json").write_text("{}")
    result = CliRunner().invoke(planning.main, [str(tmp_path), "--codes-homes", "0"], catch_exceptions=False)
    head, _, _, row = ([cell.strip() for cell in line.split("|")] for line in result.stdout.splitlines())
    measured = dict(zip(head, row, strict=True))
    assert "notes.json" in result.stderr
    assert float(measured["off by %"]) <= 0.1
    assert float(measured["busiest kB"]) <= 100


def test_null_leaves_an_optional_key_to_its_default(plan, case):
    del case["method"]
    expected = plan(case, "--json").stdout
    case |= dict.fromkeys(["method", "start", "import_limit_kw"])
    battery = case["homes"][0]["battery"]
    battery |= dict.fromkeys(["wear_per_kwh", "charge_efficiency"])
    assert json.loads(plan(case, "--json").stdout) == json.loads(expected)
    battery["capacity_kwh"] = None
    assert "capacity_kwh is null" in plan(case).stderr


def named_case(folder, name, encoding):
    text = f'step_minutes = 60\nbuy = [1]\nsell = [0]\n[[homes]]\nname = "{name}"\nload_kw = [1]\n'
    (folder / "case.toml").write_bytes(text.encode(encoding))
    return folder / "case.toml"


@pytest.mark.parametrize(
    "name", ["Größe „Süß“", "Conceição, 2ª", "Hääyö", "Þórður", "« été » à 5 €", "¿Qué? 12½ m², 20°C, £5"]
)
def test_western_windows_text_loads(tmp_path, name):
    assert load_case(named_case(tmp_path, name, "cp1252")).homes[0].name == name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Дом 1", "cp1251"),
        ("家", "gbk"),
        ("田中", "shift_jis"),
        ("집", "euc_kr"),
        ("Σπίτι", "cp1253"),
        ("Łódź", "cp1250"),
    ],
)
def test_other_code_pages_are_refused_and_not_garbled(tmp_path, name, encoding):
    with pytest.raises(InputError, match=r"line 5: .* save it as UTF-8"):
        load_case(named_case(tmp_path, name, encoding))


def test_limits_far_out_of_reach_do_not_spoil_the_certificate(plan, case):
    free, limited = (
        json.loads(plan(case | limits, "--method", "codes", "--max-rounds", 3000, "--json").stdout)
        for limits in ({}, {"import_limit_kw": 1e9, "export_limit_kw": 1e9})
    )
    assert limited["converged"]
    assert limited["cost"] == pytest.approx(free["cost"], abs=0.002)


def test_codes_settles_with_slots_of_many_hours(plan, case):
    codes, admm = (
        json.loads(plan(case | {"step_minutes": 720}, "--method", m, "--max-rounds", 5000, "--json").stdout)
        for m in ("codes", "admm")
    )
    assert codes["converged"]
    assert codes["cost"] == pytest.approx(admm["cost"], abs=0.01)


@pytest.mark.parametrize(
    ("opening", "piece", "count", "message"),
    [
        ("", "a.", 1000, "nested"),
        ("[", '"a" . ', 1000, "nested"),
        ("buy = [", "1,", 1_000_001, "1,000,000 values"),
        ('{"homes": [', "{},", 500_001, "500,000 brackets"),
    ],
)
def test_what_would_exhaust_the_parser_is_refused_first(tmp_path, opening, piece, count, message):
    (tmp_path / "case").write_text(opening + piece * count)
    with pytest.raises(InputError, match=message):
        load_case(tmp_path / "case")


def test_a_plot_that_cannot_be_written_is_refused_before_any_work(plan, case, tmp_path):
    (tmp_path / "link.png").symlink_to(tmp_path / "gone" / "plan.png")
    result = plan(case, "--json", "--plot", tmp_path / "link.png")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "cannot be written" in result.stderr


def test_a_bad_case_leaves_the_plot_as_it_was(plan, tmp_path):
    (tmp_path / "old.png").write_text("old")
    assert [plan({}, "--plot", tmp_path / name).exit_code for name in ("old.png", "new.png")] == [2, 2]
    assert {path.name: path.read_text() for path in tmp_path.glob("*.png")} == {"old.png": "old"}


CAR = {"charge_kw": 3.7, "stays": [{"first_slot": 2, "last_slot": 5, "kwh": 20}]}
TANK = {"capacity_kwh": 4, "initial_kwh": 2, "heat_kw": 2, "draw_kw": [0.2] * 24}


def test_a_whole_home_is_planned_drawn_and_told_what_does_not_fit(plan, case, tmp_path):
    case["homes"][1] |= {"car": CAR, "tank": TANK}
    case |= {"method": "admm", "sharing_fee": 0.01}
    homes = json.loads(plan(case, "--json", "--loss", 0.2).stdout)["homes"]
    assert [sum(homes[1][key]) for key in ("car_kw", "tank_kw")] == pytest.approx([14.8, 4.8], abs=0.01)
    assert homes[0]["car_kw"] == homes[0]["tank_kw"] == homes[0]["curtailed_kw"] == [0] * 24
    assert "5.200 kWh too little" in plan(case, "--plot", tmp_path / "plan.svg").stdout
    assert "Hot water" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize(
    ("street_keys", "home_keys", "message"),
    [
        ({"sharing_fee": 0.02}, {}, "sharing_fee is 0.02 in slot 0, where buy less sell is 0.014"),
        ({"sharing_fee": [0.01]}, {}, "sharing_fee has 1 values"),
        ({}, {"car": CAR | {"stays": CAR["stays"] * 2}}, "stays[0] and stays[1] overlap in slot 2"),
        ({}, {"car": CAR | {"stays": [{"first_slot": 2, "last_slot": 24, "kwh": 1}]}}, "use at most 23"),
        ({}, {"tank": TANK | {"draw_kw": [3] * 24}}, "homes[1].tank runs cold in slot 2, 1 kWh short"),
        ({}, {"tank": TANK | {"draw_kw": [0] * 23 + [5]}}, "ends 1 kWh below initial_kwh"),
        ({}, {"tank": TANK, "fuse_kw": 0}, "within fuse_kw"),
        ({}, {"car": CAR}, "the case has homes[1].car; use --method admm"),
        ({"peak_per_kw": 4}, {}, "the case has peak_per_kw; use --method admm"),
    ],
)
def test_a_whole_home_that_cannot_be_planned_gets_its_reason(plan, case, street_keys, home_keys, message):
    case["homes"][1] |= home_keys
    refused = plan(case | street_keys)
    assert refused.exit_code == 2 and message in refused.stderr
