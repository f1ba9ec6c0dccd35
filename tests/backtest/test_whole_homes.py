"""Backtests with cars, tanks and curtailment, and the shadow of a whole home."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from controller.backtest import replay, rules
from controller.backtest.outcome import Outcome, separate_costs, steered, street_cost
from controller.backtest.study_reader import load_study
from controller.datafiles.stays import read_stays
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from tests.backtest.streets import VIENNA, scenario_of, small_case, write_table


def quiet(part):
    pass


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    case = small_case(days=4)
    hours = np.arange(96) % 24
    case["sell"] = np.where((hours > 10) & (hours < 14), -0.08, 0.05).tolist()
    anna, ben, cleo = case["homes"]
    anna |= {"curtail": True, "pv_kw": [3 * kw for kw in anna["pv_kw"]]}
    ben["tank"] = cleo["tank"] = {
        "capacity_kwh": 10,
        "initial_kwh": 7,
        "heat_kw": 3,
        "draw_kw": np.where(hours == 19, 3.5, 0.1).tolist(),
    }
    stays = [(40, 53, 14), (59, 62, 6), (66, 78, 20), (82, 88, 9)]
    keys = ("first_slot", "last_slot", "kwh")
    cleo["car"] = {"charge_kw": 7, "stays": [dict(zip(keys, stay, strict=True)) for stay in stays]}
    return scenario_of(tmp_path_factory.mktemp("whole"), case)


@pytest.fixture(scope="module")
def lived(scenario):
    return replay.coopgrid(scenario, quiet)


def alone_costs(scenario, outcome):
    return separate_costs(scenario, Outcome(outcome.shadow_kw, steered=outcome.shadow_steered))


def test_the_street_pays_less_than_alone_and_on_factory_settings_with_all_needs_met(scenario, lived):
    cost = street_cost(scenario, lived)
    assert cost < sum(alone_costs(scenario, lived)) - 1
    assert cost < street_cost(scenario, rules.self_consumption(scenario, quiet)) - 3
    assert lived.doubt is None and lived.steered[2].car_kw.sum() == pytest.approx(6 + 6 + 20 + 9, abs=0.02)
    assert lived.steered[0].curtailed_kw[scenario.market.sell > 0].max() < 1e-3


def test_a_shadow_costs_what_its_home_does_in_a_street_of_one_which_has_no_discount(scenario, lived):
    for home, shadow_cost in zip(scenario.homes, alone_costs(scenario, lived), strict=True):
        solo = replace(scenario, homes=[home])
        outcome = replay.coopgrid(solo, quiet)
        assert outcome.payments.discount_cents == [0]
        assert shadow_cost == pytest.approx(street_cost(solo, outcome), abs=0.2), home.name


def test_leaving_car_or_tank_short_is_no_saving(scenario):
    factory = rules.self_consumption(scenario, quiet)
    done = steered(scenario, factory)
    done[2] = done[2]._replace(car_kw=done[2].car_kw * (np.arange(48) > 5))
    assert street_cost(scenario, replace(factory, steered=done)) > street_cost(scenario, factory)


def test_a_study_reads_stays_and_draws_from_files(tmp_path):
    write_table(tmp_path / "meter.csv", "import_kwh", [0.5] * 72)
    write_table(tmp_path / "water.csv", "load_kwh", [0.2] * 72)
    (tmp_path / "car.csv").write_text(
        "plug_in,plug_out,kwh\n2026-05-05 18:10,2026-05-06 06:50,12\n2026-05-06 20:00,2026-05-07 04:00,10\n"
    )
    (tmp_path / "study.toml").write_text(
        'timezone = "Europe/Vienna"\n[[tariffs]]\nbuy = 0.3\nsell = 0.1\n[[homes]]\nname = "A"\n'
        'files = ["meter.csv"]\ncar = { charge_kw = 7, file = "car.csv" }\n'
        'tank = { capacity_kwh = 8, heat_kw = 2, files = ["water.csv"] }\n'
    )
    (home,) = load_study(tmp_path / "study.toml", 1)[0][0].homes
    assert home.car.stays == ((18, 30, 12), (44, 47, 5))
    assert home.tank.draw_kw == pytest.approx([0.2] * 48) and len(home.past_draw_kw) == 24


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "plug_in,plug_out,kwh\n2026-03-28T17:00Z,2026-03-29T07:00+02:00,12.5\n",
        'My charger\r\n\r\nkWh;"Plug in";Plug out;Card\r\n12,5;28.03.2026 18:00;29.03.2026 07:00;a\r\n;;;\r\n',
        "plug_in\tplug_out\tkwh\r3/28/2026 6:00 PM\t3/29/2026 7:00 AM\t12.5",
    ],
)
def test_stays_read_the_same_however_they_are_saved(tmp_path, text, encoding):
    (tmp_path / "car.csv").write_bytes(text.encode(encoding))
    times_s = (datetime.fromisoformat(t).timestamp() for t in ("2026-03-28T17:00Z", "2026-03-29T05:00Z"))
    assert read_stays(FileSource("car.csv"), tmp_path, VIENNA) == [(*times_s, 12.5)]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("2026-05-05 18:00,2026-05-05 07:00,5", "line 2: plug_out is before"),
        ("2026-05-05 18:00,2026-05-06 07:00,12500", "check its unit"),
        ("2026-05-05 18:00,2026-05-06 07:00,", "kwh must be a number"),
        ("2026-05-05 18:00,2026-05-06 07:00,12,5", "does not match"),
        ("evening,morning,5", "is no time"),
        (
            "2026-05-05 18:00,2026-05-06 07:00,5\n2026-05-06 06:00,2026-05-06 09:00,5",
            "line 3: the stay overlaps",
        ),
    ],
)
def test_a_bad_stay_is_named(tmp_path, rows, said):
    (tmp_path / "car.csv").write_text(f"plug_in,plug_out,kwh\n{rows}\n")
    with pytest.raises(InputError, match=said):
        read_stays(FileSource("car.csv"), tmp_path, VIENNA)
