"""Several files as one home, price files, and the command."""

import json

import pytest

from controller.datafiles.reader import read_home, read_prices
from controller.documents.errors import InputError
from tests.datafiles.reading import kwh, nem12_channel, saved
from tests.support import coopgrid


def hours(folder, name, heading, values, first=0, **hints):
    rows = [f"2024-06-01T{hour:02}:00Z,{value}" for hour, value in enumerate(values, first)]
    return saved(folder, [f"start,{heading}", *rows], name, **hints)


def home(folder, *sources):
    return tuple(kwh(series) for series in read_home(sources, folder))


def test_import_and_export_are_enough(tmp_path):
    bought = hours(tmp_path, "in.csv", "Consumption (kWh)", [2, 0])
    sold = hours(tmp_path, "out.csv", "Consumption (kWh)", [0, 3], channel="export")
    assert home(tmp_path, bought) == ([2, 0], [0, 0])
    assert home(tmp_path, bought, sold) == ([2, 0], [0, 3])


def test_separate_pv_gives_the_true_load(tmp_path):
    grid = hours(tmp_path, "grid.csv", "import_kwh,export_kwh", ["2,0", "0,3"])
    pv = hours(tmp_path, "pv.csv", "pv_kw", [1, 4])
    assert home(tmp_path, grid, pv) == ([3, 1], [1, 4])
    with pytest.raises(InputError, match="without export"):
        home(tmp_path, hours(tmp_path, "in.csv", "import_kwh", [2, 0]), pv)


def test_periods_are_joined_and_the_later_file_revises(tmp_path):
    first = hours(tmp_path, "a.csv", "import_kwh", [1, 2, 3])
    assert home(tmp_path, first, hours(tmp_path, "b.csv", "import_kwh", [3.1, 1], 2))[0] == [1, 2, 3.1, 1]
    with pytest.raises(InputError, match=r'b\.csv.*differs.*channel = "export"'):
        home(tmp_path, first, hours(tmp_path, "b.csv", "import_kwh", [3, 2, 1]))


def test_a_home_is_one_meter(tmp_path):
    source = saved(tmp_path, [*nem12_channel("E1", "1"), *nem12_channel("E1", "2", meter="NMI2"), "900"])
    with pytest.raises(InputError, match='meter = "NMI0000001"'):
        read_home([source], tmp_path)


def test_prices_and_readings_are_not_taken_for_each_other(tmp_path):
    prices = hours(tmp_path, "prices.csv", "buy_per_kwh", [0.3, -0.1])
    buy, sell = read_prices(prices, tmp_path)
    assert (buy.values.tolist(), sell) == ([0.3, -0.1], None)
    with pytest.raises(InputError, match="no energy or power"):
        read_home([prices], tmp_path)
    with pytest.raises(InputError, match="no buy prices"):
        read_prices(hours(tmp_path, "load.csv", "load_kw", [1, 2]), tmp_path)


def test_inspect(tmp_path):
    saved(tmp_path, ["Zeit;Haus", "01.06.2024 00:00;500", "01.06.2024 01:00;1500", "01.06.2024 03:00;250"])
    refused = coopgrid("inspect", "meter.csv", "--json", cwd=tmp_path)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "meter.csv, line 2" in refused.stderr and "--timezone" in refused.stderr
    flags = ["inspect", "meter.csv", "--timezone", "Europe/Berlin", "--unit", "W", "--column", "Haus=load"]
    summary = json.loads(coopgrid(*flags, "--json", cwd=tmp_path).stdout)
    assert (summary["first_start"], summary["load_kwh"]) == ("2024-05-31T22:00:00Z", 2.25)
    assert "2024-06-01T00:00:00Z to 2024-06-01T01:00:00Z" in coopgrid(*flags, cwd=tmp_path).stdout


def test_export_beside_load_alone_is_not_dropped(tmp_path):
    with pytest.raises(InputError, match="add the import or the PV"):
        home(tmp_path, hours(tmp_path, "a.csv", "load_kwh,export_kwh", ["2,0", "1,3"]))


def test_a_message_says_where_a_hint_goes(tmp_path):
    source = saved(tmp_path, ["start,kwh", "2024-06-01 00:00,1", "2024-06-01 01:00,2"])
    with pytest.raises(InputError, match=r'timezone = .* beside the path: \{ path = "meter.csv"'):
        read_home([source], tmp_path)
