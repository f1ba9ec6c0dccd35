"""`coopgrid correct` and the treasurer's home, from the command line to simulated homes behind a real socket."""

import json
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import msgspec
import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.config.home import SECRET_PREFIX
from controller.core.home import report
from controller.core.protocol.identity import key_text
from controller.panel.interface import Refused
from controller.panel.local import LocalSocket
from controller.store import Store
from tests.campaign.neighbourhood import START_S, Neighbourhood, household
from tests.panel.homes import running

CHEAP_NIGHT = [0.10] * 3 + [0.40] * 9
GAP_DAY = ("-p", "2027-03-02", "--reason", "board unplugged")


class Door:
    """What the daemon offers its socket."""

    def __init__(self, home):
        self.home = home

    def status(self):
        return report.status(self.home.home)

    def correct(self, correction):
        try:
            return self.home.home.ledger.correct(correction)
        except ValueError as error:
            raise Refused(str(error)) from None


@pytest.fixture
def street():
    """Ada's board is off on the second morning, while her car charges. Ben is the treasurer."""
    street = Neighbourhood(
        [household("Ada", [0.5] * 12 + [7.5] * 2 + [0.5] * 34), household("Ben", 0.4)], CHEAP_NIGHT
    )
    ada, ben = street.homes
    street.live(1)
    street.edit_member(ben, treasurer=True)
    street.live()
    street.switch_off(ada)
    street.live(hours=12)
    street.switch_on(ada)
    street.live(hours=14)
    return street


@contextmanager
def commands(street, home, folder):
    (folder / "street.json").write_bytes(msgspec.json.encode(street.street))
    (folder / "home.key").write_text(SECRET_PREFIX + key_text(bytes(home.identity._signing)))
    (folder / "home.toml").write_text(
        'street = "street.json"\nstate_dir = "."\n[feeds.price_file]\npath = "p.csv"\n'
    )
    with closing(Store(folder)) as store:
        store.write(home.saved.records())

    def run(*words, status=0):
        result = CliRunner().invoke(
            coopgrid, [*map(str, words), "-c", folder / "home.toml"], catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return result.stderr if status else result.stdout

    door = Door(home)
    with running(LocalSocket(door, folder, door.correct)):
        yield run


def export_file(folder, step_h=1):
    kw = {hour: 7.5 if 24 <= hour < 28 else 0.5 for hour in range(0, 96, step_h)}
    rows = [f"{datetime.fromtimestamp(START_S + 3600 * hour, UTC):%F %R},{step_h * kw[hour]}" for hour in kw]
    (folder / "utility.csv").write_text("\n".join(["start,import kWh", *rows]))
    return folder / "utility.csv"


def test_the_utilitys_export_settles_a_gap_and_the_treasurer_needs_no_files(street, tmp_path):
    ada, ben = street.homes
    (tmp_path / "ben").mkdir()
    with commands(street, ben, tmp_path / "ben") as run:
        assert "2027-03-02: Ada has a gap" in run("statement", "--all")
    with commands(street, ada, tmp_path) as run:
        assert json.loads(run("correct", "export", export_file(tmp_path), *GAP_DAY, "--json"))["days"] == [
            "2027-03-02"
        ]
    street.live(hours=2)
    with commands(street, ben, tmp_path / "ben") as run:
        listed = json.loads(run("statement", "--all", "-p", "2027-03-01..2027-03-02", "--json"))
    assert listed["complete"]
    assert [home["payment_cents"] for home in listed["homes"]] == [2 * 435 + 280, 2 * 357]


def test_a_neighbour_accepts_an_estimate_by_name(street, tmp_path):
    with commands(street, street.homes[1], tmp_path) as run:
        assert "as the street file has it" in run("correct", "accept", "--home", "Eve", *GAP_DAY, status=2)
        assert "On the record for 2027-03-02" in run("correct", "accept", "--home", " ada", *GAP_DAY)
    street.live(hours=2)
    listed = street.listed()
    assert listed.complete and listed.homes[0].doubt_cents == 34 * 30


def test_a_correction_that_cannot_be_made_says_why_and_changes_nothing(street, tmp_path):
    ada = street.homes[0]
    before = ada.days()
    with commands(street, ada, tmp_path) as run:
        for words, status, message in [
            (["energy", "--import-kwh", "1,234"], 2, "reads two ways"),
            (["energy", "--import-kwh", "-3"], 2, "give kWh"),
            (["energy", "--import-kwh", "2"], 1, "were measured outside the gap"),
            (["energy", "--import-kwh", "99999999"], 1, "more energy than any home"),
            (["meter", "--old-import", "5", "--new-import", "0"], 1, "cannot be below"),
            (["export", export_file(tmp_path, step_h=24)], 2, "correct energy"),
            (["export", tmp_path / "none.csv"], 2, "none.csv"),
            (["accept", "--home", "Ada"], 1, "cannot accept its own"),
            (["terms"], 1, "no final day of that period differs"),
            (["close"], 1, "has left"),
        ]:
            assert message in run("correct", *words, *GAP_DAY, status=status)
        assert "say why" in run("correct", "close", "-p", "2027-03", "--reason", " ", status=2)
        assert "no finished day" in run("correct", "close", "-p", "2031", "--reason", "x", status=1)
    assert ada.days() == before
    assert "no daemon is running" in run("correct", "close", *GAP_DAY, status=1)


def test_an_hourly_export_gives_a_gap_only_what_was_not_measured_in_its_hour(tmp_path):
    load_kw = [0.5] * 48 + [7.5] + [0.5] * 47
    street = Neighbourhood([household("Ada", load_kw, slot_s=1800)], standing=0, slot_s=1800)
    (ada,) = street.homes
    street.live(1, 0.5)
    street.switch_off(ada)
    street.live(hours=4)
    street.switch_on(ada)
    street.live(hours=20)
    rows = [f"2027-03-02 {hour:02}:00,{0.5 if hour else 4}" for hour in range(24)]
    (tmp_path / "utility.csv").write_text("\n".join(["start,import kWh", *rows]))
    with commands(street, ada, tmp_path) as run:
        run("correct", "export", tmp_path / "utility.csv", *GAP_DAY)
    street.live(hours=1)
    assert (ada.paid()[1], ada.days()[1].import_wh, ada.days()[1].estimated_slots) == (465, 15_500, 0)


@pytest.mark.parametrize(
    ("kwh", "words"),
    [
        ([0] * 12 + [0.5] * 12, "0.0 kWh in the gap"),
        ([7.5] * 4 + [0.5] * 8 + [2] * 12, "24.0 kWh in the measured slots"),
    ],
)
def test_an_export_that_contradicts_the_meter_is_taken_only_on_request(street, tmp_path, kwh, words):
    ada, _ = street.homes
    rows = [f"2027-03-02 {hour:02}:00,{amount}" for hour, amount in enumerate(kwh)]
    (tmp_path / "utility.csv").write_text("\n".join(["start,import kWh", *rows]))
    with commands(street, ada, tmp_path) as run:
        assert words in run("correct", "export", tmp_path / "utility.csv", *GAP_DAY, status=1)
        assert ada.days()[1].import_wh == 40_000
        run("correct", "export", tmp_path / "utility.csv", "--all", *GAP_DAY)
    street.live(hours=2)
    assert ada.days()[1].import_wh == 1000 * sum(kwh)


def test_a_doubtful_export_is_warned_of(street, tmp_path):
    lines = [f"2027-03-02T{hour:02}:00Z,{0.001 * (1 + hour % 2)}" for hour in range(24)]
    (tmp_path / "utility.csv").write_text("\n".join(["start,import_kwh", *lines]))
    with commands(street, street.homes[0], tmp_path) as run:
        said = run("correct", "export", tmp_path / "utility.csv", *GAP_DAY, status=1)
    assert "too little for a home" in said
