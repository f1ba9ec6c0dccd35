"""What release 0.1.0 stored opens whole. `record.py` had that release write every file used here."""

import itertools
import json

import msgspec
import pytest

from sim_devices.house import House, HouseSpec
from tests.compat import surface
from tests.compat.street import (
    BENCHES,
    BUY,
    FIRST_DAY,
    SECOND_DAY,
    SELL,
    START_S,
    STOPPED_AT_HOUR,
    printed,
    running,
    simulator,
)
from tests.support import COOPGRID, coopgrid


def as_before(now, before):
    """`now` without the keys that have been added since."""
    if isinstance(before, dict):
        return {key: as_before(now[key], value) for key, value in before.items() if key in now}
    if isinstance(before, list) and len(now) == len(before):
        return [as_before(*pair) for pair in zip(now, before, strict=True)]
    return now


def statement(street, home, day):
    return printed(COOPGRID, "statement", "--config", street / home / "home.toml", "--period", day)


def assert_first_day_is_unchanged(street):
    for home in ("ada", "ben"):
        before = json.loads((street / f"{home}.json").read_text())
        del before["format"], before["signature"]
        assert as_before(statement(street, home, FIRST_DAY), before) == before


@pytest.mark.parametrize("call", ["check", "statement --slots", "statement FILES"])
def test_terms_slots_and_signed_statements_read_the_same(call, stored, tmp_path):
    before = surface.recorded("answers")[call]
    before.pop("notes", None)
    now = printed(COOPGRID, *surface.file_calls(stored / "street", tmp_path)[call])
    assert as_before(now, before) == before


def test_a_settled_day_reads_the_same_before_any_daemon_has_run(stored):
    assert_first_day_is_unchanged(stored / "street")


def test_an_altered_statement_of_the_release_is_still_refused(stored):
    street = stored / "street"
    signed = (street / "ben.json").read_text()
    (street / "ben.json").write_text(signed.replace('"import_wh":', '"import_wh":1'))
    done = coopgrid("statement", street / "ada.json", street / "ben.json", "--street", street / "street.toml")
    assert done.returncode == 2 and "ben.json" in done.stderr


def test_the_files_that_init_made_are_valid(stored):
    assert printed(COOPGRID, "check", stored / "fresh/home.toml")["name"] == "Dan"


def test_a_street_that_upgrades_at_noon_keeps_its_override_and_settles_the_whole_day(stored):
    street = stored / "street"
    with running(COOPGRID, street, STOPPED_AT_HOUR) as live:
        live([STOPPED_AT_HOUR])
        answers = surface.live_answers(COOPGRID, street)
        live(range(STOPPED_AT_HOUR + 1, 51))
    assert {call: surface.lost_keys(call, answer) for call, answer in answers.items()} == {
        "status": [],
        "probe": [],
    }
    assert [override["kind"] for override in answers["status"]["overrides"]] == ["pause"]
    assert_first_day_is_unchanged(street)
    (ada,), (ben,) = (statement(street, home, SECOND_DAY)["days"] for home in ("ada", "ben"))
    assert ada["final"] and ben["final"] and ada["estimated_slots"] == ben["estimated_slots"] == 0
    assert ben["import_wh"] == pytest.approx(24 * 800, abs=5)
    assert ada["payment_cents"] + ben["payment_cents"] == ada["bill_cents"] == ben["bill_cents"]
    assert ada["bill_cents"] == pytest.approx(100 * metered_bill(range(24, 48)), abs=1)


def metered_bill(hours):
    """By the simulated houses alone, with the battery in its own mode."""
    houses = [House(msgspec.convert(bench["house"], HouseSpec), START_S) for bench in BENCHES.values()]

    def bought_kwh(hour):
        for house in houses:
            house.advance(START_S + 3600 * hour)
        return sum(house.import_wh - house.export_wh for house in houses) / 1000

    totals = [bought_kwh(hour) for hour in (*hours, hours.stop)]
    return sum(max(BUY * (b - a), SELL * (b - a)) for a, b in itertools.pairwise(totals))


def test_an_inverter_that_the_release_left_held_gets_its_owners_settings_back(stored):
    charging = {"kind": "goodwe", "settings": {"47511": 11, "47512": 1000}}
    bench = {"house": {"load_kw": [0.5], "battery": {}}, "devices": [charging]}
    with simulator(stored / "crashed", bench, START_S) as sim:
        assert sim.ask()["battery_w"] == -1000
        assert printed(COOPGRID, "release", "--config", stored / "crashed/home.toml")["released"]
        assert sim.ask()["battery_w"] == 500
