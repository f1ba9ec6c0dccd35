"""`check` and the status, on homes that cannot work and on changes that are still to come."""

import json
from datetime import UTC, date, datetime, timedelta
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from controller.cli.configured import read_config
from controller.config import obstacles
from controller.config.home import Config, HomeFile, load_street
from controller.core.control.settings import BatterySettings
from controller.core.forecast.tariff import Tariff
from controller.core.home import report
from controller.daemon.forecast_files import ForecastFiles
from controller.daemon.plant import Plant
from controller.simulation.rig import Rig as Processes
from drivers.outline import outline
from drivers.takeover import NO_TIMER
from tests.core.home.streets import PEAK_NOW, field_street
from tests.daemon.test_configuration import edit, run
from tests.drivers.rig import Rig, in_loop
from tests.support import coopgrid, wait_for

TOMORROW = datetime.now(UTC).date() + timedelta(2)


@pytest.fixture
def home(tmp_path):
    run("init", tmp_path, "--name", "Elm 4")
    return tmp_path


def checked(home):
    result = run("check", home / "home.toml", "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def with_devices(home, *drivers, battery="[battery]"):
    tables = "".join(
        f'[[devices]]\nurl = "tcp://127.0.0.1:{i + 1}"\ndriver = "{d}"\n' for i, d in enumerate(drivers)
    )
    (home / "home.toml").write_text(f"{battery}\n{tables}")


def test_check_reads_the_files_back_and_points_out_the_example_tariff(home):
    said = run("check", home / "home.toml").stdout
    for words in (
        "Members today: Elm 4",
        "17:00 to 21:00: buy 0.45, sell 0.05",
        "unit 2",
        "still the example",
    ):
        assert words in said
    edit(home / "street.toml", "buy = 0.25", "buy = 25")
    said = run("check", home / "home.toml").stdout
    assert "If that is in cents, write 0.25" in said and "example" not in said
    edit(home / "street.toml", '"EUR"', '"JPY"')
    assert "cents" not in run("check", home / "home.toml").stdout


def test_a_slip_in_a_coming_tariff_changes_only_the_coming_hash(home):
    street, seen = home / "street.toml", [checked(home)]
    plain = street.read_text()
    for price in (0.29, 0.92):
        street.write_text(f"{plain}\n[[tariffs]]\nsince = {TOMORROW}\nbuy = {price}\n")
        seen.append(checked(home))
        assert (
            f"From {TOMORROW}: a new tariff. Buy at {price} EUR"
            in seen[-1]["understood"]["Coming changes"][0]
        )
    assert len({each["terms"] for each in seen}) == 1 and len({each["coming_terms"] for each in seen}) == 3


def test_the_coming_hash_ignores_the_past(home):
    street, day = load_street(home / "street.toml"), date(2030, 1, 1)
    dated = replace(street.tariffs[0], since=date(2029, 1, 1))
    longer = replace(street, tariffs=(Tariff(buy=9.0), dated))
    assert longer.digest_from(day) == street.digest_from(day)
    leaving = replace(street, homes=(replace(street.homes[0], until=day),))
    assert leaving.planners(day).digest == street.planners(day).digest
    assert leaving.digest_from(day) != street.digest_from(day)


def test_the_status_warns_of_a_neighbour_that_expects_other_terms():
    street = field_street([True, False, False])
    odd = street.sites[2].home

    def live_slots():
        for _ in range(4):
            street.step((street.unix_s // 900 + 1) * 900)

    live_slots()
    assert not any(report.problems(site.home) for site in street.sites)
    agreed = odd.street
    odd.street = replace(agreed, tariffs=(PEAK_NOW, Tariff(since=date(2040, 1, 1), buy=0.92)))
    live_slots()
    assert "home 02 differs" in report.problems(street.sites[0].home)[0]
    assert "home 00, home 01 differs" in report.problems(odd)[0]
    assert len(odd.plan.members) == 3
    odd.street = agreed
    live_slots()
    assert not any(report.problems(site.home) for site in street.sites)


@pytest.mark.parametrize("driver", ["victron", "goodwe"])
def test_check_lists_the_ratings_and_the_consent_at_once(home, driver):
    with_devices(home, driver)
    ratings, consent = checked(home)["problems"]
    assert "capacity_kwh, charge_kw, discharge_kw" in ratings and NO_TIMER in consent
    assert "valid" not in run("check", home / "home.toml").stdout.replace(str(home), "")


def test_check_finds_a_missing_battery_or_meter(home):
    with_devices(home, "eastron-sdm630")
    assert checked(home)["problems"] == [obstacles.NO_BATTERY]
    with_devices(home, "eastron-sdm630", battery="")
    assert checked(home)["problems"] == []
    with_devices(home, "sunspec", battery="")
    assert any("grid meter" in note for note in checked(home)["notes"])
    edit(home / "home.toml", "driver", 'reads = ["pv"]\ndriver')
    assert checked(home)["problems"] == [obstacles.NO_METER]


def test_mistakes_in_several_files_are_named_together(home):
    edit(home / "home.toml", '"sunspec"', '"sunspek"')
    edit(home / "home.toml", "# [forecast]\n# history", "[forecast]\nhistory")
    with (home / "street.toml").open("a") as street:
        street.write('    { name = "Oak 1", key = "x" },\n')
    result = run("check", home / "home.toml")
    assert result.exit_code == 2 and result.stderr.count("\n") == 3
    assert all(words in result.stderr for words in ("sunspek", "meter-export.csv", "belongs inside homes"))


@pytest.mark.parametrize(
    "kind",
    [
        "fronius",
        "solaredge",
        "victron",
        "goodwe",
        "huawei",
        "sma",
        "sungrow",
        "deye",
        "kostal",
        "solax",
        "p1",
        "shelly-pro-3em",
    ],
)
@in_loop
async def test_what_the_files_tell_of_a_make_is_what_its_simulator_shows(tmp_path, kind):
    async with Rig(tmp_path / "state", kind, accept_no_revert_timer=False) as rig:
        home = HomeFile(devices=tuple(rig.configs), battery=BatterySettings())
        plant = Plant(Config(tmp_path / "home.toml", home), lambda: rig.now_s)
        problems = (await plant.read()).problems
        await plant.close()
    told = outline(rig.configs[0], None)
    assert (told.needs_consent and not told.only_reads) == any(NO_TIMER in problem for problem in problems)
    assert obstacles.unrated(BatterySettings(), told.unreported) == [p for p in problems if "ratings" in p]


def test_a_home_with_no_meter_is_told_so_by_check_and_by_its_status(tmp_path):
    with Processes(tmp_path) as rig:
        home = rig.add("Elm 4")
        home.start_sim({"devices": [{"kind": "sunspec-pv"}]})
        rig.write_street({"timezone": "UTC", "tariffs": [{"buy": 0.4}]})
        home.configure({"battery": {}, "control": True})
        both = [obstacles.NO_METER, obstacles.NO_BATTERY]
        assert json.loads(coopgrid("check", home.config, "--devices", "--json").stdout)["problems"] == both
        assert not home.state_dir.exists()
        home.start_daemon()
        status = wait_for(home.status, "the daemon")
        assert status.problems == both and status.version == "0.2.0"
        assert run("override", "charge", "-c", home.config).exit_code == 1


def test_check_names_the_cars_needs_and_the_limits(home):
    with_devices(home, "eastron-sdm630", battery="fuse_kw = 17")
    with (home / "home.toml").open("a") as file:
        file.write(
            '[charger]\nurl = "tcp://127.0.0.1:9"\ndriver = "alfen"\n[car]\nneeds = [{ kwh = 12, days = "mon-fri" }]\n'
        )
    said = run("check", home / "home.toml").stdout
    assert all(
        words in said for words in ("12 kWh by 07:00 on mon-fri", "import up to 17 kW", "Nothing is steered")
    )


@pytest.mark.parametrize(
    ("header", "kwh", "said"),
    [("import_kwh,Sauna kWh", 1, "history is not used"), ("import_kwh,cost", 100, "history may be misread")],
)
def test_a_doubtful_history_is_a_problem_and_stops_nothing(home, header, kwh, said):
    lines = [f"2026-06-01T{hour:02}:00Z,{kwh + hour % 3},{hour % 5}" for hour in range(24)]
    (home / "meter-export.csv").write_text("\n".join([f"start,{header}", *lines]))
    edit(home / "home.toml", "# [forecast]\n# history", "[forecast]\nhistory")
    files = ForecastFiles(read_config(home / "home.toml"), Mock())
    files.learn_history(datetime(2026, 6, 2, tzinfo=UTC).timestamp())
    (problem,) = files.problems()
    assert said in problem and problem in checked(home)["problems"]
