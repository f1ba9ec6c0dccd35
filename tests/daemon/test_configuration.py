import json
import re
import tomllib
from datetime import date

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from controller.cli.main import coopgrid
from controller.config.home import load_config, load_street


def run(*args):
    return CliRunner().invoke(coopgrid, list(map(str, args)), catch_exceptions=False)


@pytest.fixture
def home(tmp_path):
    assert run("init", tmp_path, "--name", "Søren").exit_code == 0
    return tmp_path


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.mark.parametrize(
    "name", ["<b>Søren & co</b>", 'the "old" \\ mill $HOME', "李家 🏠", "two\nlines\x7f"]
)
def test_init_makes_a_home_that_checks_under_any_name(tmp_path, name):
    made = json.loads(run("init", tmp_path, "--name", name, "--json").stdout)
    assert tomllib.loads(f"homes = [{made['roster_line']}]")["homes"] == [{"name": name, "key": made["key"]}]
    assert json.loads(run("check", "-c", tmp_path / "home.toml", "--json").stdout)["name"] == name
    assert (tmp_path / "home.key").stat().st_mode & 0o777 == 0o600
    assert not load_config(tmp_path / "home.toml").home.control


def test_init_again_keeps_every_file_and_prints_the_same_key(home):
    before = {path: path.read_bytes() for path in home.iterdir()}
    again = json.loads(run("init", home, "--json").stdout)
    assert {path: path.read_bytes() for path in home.iterdir()} == before
    assert again["key"] in (home / "street.toml").read_text() and again["made"] == []


def test_every_commented_setting_of_the_starter_files_is_valid(home):
    for path in home.glob("*.toml"):
        path.write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", path.read_text()))
    config = load_config(home / "home.toml")
    assert config.home.mqtt and config.home.web and config.home.fuse_kw and config.street.import_limit_kw


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("home", "\ncharge_efficiency = 0.95", "\ncharge_efficiency = 95", "battery.charge_efficiency is 95"),
        ("home", "# capacity_kwh = 10", "capacity_kwh = -10", "battery.capacity_kwh is -10"),
        ("home", "# capacity_kwh = 10", "capacity_kwh = nan", "battery.capacity_kwh is NaN"),
        ("home", "# capacity_kwh = 10", "capacty_kwh = 10", "did you mean capacity_kwh"),
        ("home", "# reserve_percent = 10", "reserve_percent = 120", "at most 100"),
        ("home", "# reserve_percent = 10", 'reserve_percent = "10"', "without quotes"),
        ("home", "control = false", "control = 0", "control"),
        ("home", "control = false", 'control = "yes"', "use true or false"),
        ("home", "control = false", "control = fals", "line"),
        ("home", "control = false", "revert_s = 5", "revert_s"),
        ("home", 'driver = "sunspec"', 'driver = "sunspek"', "devices[0]"),
        ("home", "tcp://127", "http://127", "devices[0]"),
        ("home", 'host = "0.0.0.0"', 'host = "everywhere"', "host"),
        ("home", '"home.key"', '"street.toml"', "not a key"),
        ("home", "# [forecast]\n# history", "[forecast]\nhistory", "meter-export.csv"),
        ("street", "slot_minutes = 15", "slot_minutes = 7", "slot_minutes"),
        ("street", "slot_minutes = 15", "horizon_hours = 700", "horizon_hours"),
        ("street", "slot_minutes = 15", 'method = "simplex"', "admm, codes"),
        ("street", "slot_minutes = 15", 'links = [["Søren", "nobody"]]', "links[0]"),
        ("street", 'timezone = "', 'timezone = "Mars/', "timezone"),
        ("street", 'key = "', 'key = "x', "homes[0]"),
        ("street", '" },', '", addresses = ["udp://x:1"] },', "addresses"),
        ("street", "buy = 0.25", "buy = inf", "tariffs[0].buy"),
        ("street", "buy = 0.25", 'buy = { source = "file" }', "price_file"),
    ],
)
def test_a_bad_setting_gets_one_message_that_names_it(home, file, old, new, words):
    edit(home / f"{file}.toml", old, new)
    result = run("check", home / "home.toml")
    assert result.exit_code == 2 and words in result.stderr and result.stderr.count("\n") == 1


def test_a_roster_must_hold_this_home_and_no_name_or_key_twice(home, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    line = json.loads(run("init", other, "--name", "Søren", "--json").stdout)["roster_line"]
    own = (home / "street.toml").read_text()
    edit(home / "street.toml", "homes = [", f"homes = [{line}")
    assert "homes[1].name repeats" in run("check", home / "home.toml").stderr
    (other / "street.toml").write_text(own)
    assert "this home is not in homes" in run("check", other / "home.toml").stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_give_the_same_terms(home, encoding):
    before = run("check", home / "home.toml", "--json").stdout
    edit(home / "street.toml", "slot_minutes", "Slot_Minutes")
    for path in home.iterdir():
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert run("check", home / "home.toml", "--json").stdout == before


def test_the_terms_ignore_what_is_not_in_force(home, tmp_path_factory):

    def terms(day):
        return load_street(home / "street.toml").planners(day).digest

    today, later = date(2030, 1, 1), date(2030, 6, 1)
    before = terms(today)
    line = json.loads(run("init", tmp_path_factory.mktemp("new"), "--json").stdout)["roster_line"]
    edit(home / "street.toml", '" },', '", addresses = ["10.8.0.2", "[fd00::2]:1"] },')
    edit(
        home / "street.toml",
        "homes = [",
        'method = "admm"\nhomes = [' + line.replace(" }", ", since = 2030-06-01 }"),
    )
    edit(home / "street.toml", "[[tariffs]]", "[[tariffs]]\nsince = 2030-07-01\nbuy = 1\n[[tariffs]]")
    assert terms(today) == before != terms(later) != terms(date(2030, 7, 1))


def test_an_ipv6_neighbour_of_a_home_that_listens_on_ipv4_is_pointed_out(home):
    edit(home / "street.toml", '" },', '", addresses = ["[fd00::2]"] },')
    assert "IPv6" in run("check", home / "home.toml").stdout
    edit(home / "home.toml", '\nhost = "0.0.0.0"', '\nhost = "::"')
    assert "IPv6" not in run("check", home / "home.toml").stdout


def test_the_terms_ignore_the_letter_case_of_the_currency(home):
    street = load_street(home / "street.toml")
    digests = [replace(street, currency=c).planners(date(2030, 1, 1)).digest for c in ("EUR", "eur", "GBP")]
    assert digests[0] == digests[1] != digests[2]


def test_check_says_what_to_name_when_given_a_folder(home):
    result = run("check", home)
    assert result.exit_code == 2 and "home.toml" in result.stderr


@pytest.mark.parametrize(
    ("zone", "minutes", "straddles"),
    [("Asia/Kolkata", 60, True), ("Asia/Kolkata", 30, False), ("Europe/London", 120, True)],
)
def test_slots_that_miss_local_midnight_are_pointed_out(home, zone, minutes, straddles):
    street = home / "street.toml"
    street.write_text(re.sub(r"(?m)^timezone = .*", f'timezone = "{zone}"', street.read_text()))
    edit(street, "slot_minutes = 15", f"slot_minutes = {minutes}")
    result = run("check", home / "home.toml")
    assert result.exit_code == 0 and ("lower slot_minutes" in result.stdout) == straddles
