"""Real exports and replies, against values worked out independently of this reader."""

import csv
import gzip
import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from controller.cli.file_hints import file_source
from controller.datafiles.reader import read_file, read_home, read_prices
from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from tests.support import shared

HINTS = {
    "meters/greenbutton_opower.csv": {"timezone": "America/New_York"},
    "prices/smard_2024-10-26_to_28.csv": {"area": "DE-LU"},
}


def assert_agrees(summary, expected, name, price_tolerance=1e-6):
    for key, value in expected.items():
        if key in ("note", "with_page2"):
            continue
        if isinstance(value, dict):
            assert_agrees(summary[key], value, name)
        else:
            tolerance = price_tolerance if key.endswith("per_kwh") else 6e-5
            assert summary[key] == pytest.approx(value, abs=tolerance), (name, key)


def test_every_sample_gives_its_expected_values():
    path = shared("feeds/expected.json")
    for name, expected in json.loads(path.read_text()).items():
        source = FileSource(name, **HINTS.get(name, {}))
        if expected == "error":
            with pytest.raises(InputError, match=Path(name).name):
                read_file(source, path.parent)
        else:
            summary = summarise(read_file(source, path.parent))
            assert_agrees(summary, {"intervals": 0} if expected == "empty" else expected, name)


def test_a_year_of_one_home_among_many():
    path = shared("data/citylearn_hourly.csv.gz")
    with gzip.open(path, "rt") as file:
        rows = [row for row in csv.DictReader(file) if row["home"] == "cl07"]
    load, pv = read_home([FileSource(path.name, meter="cl07")], path.parent)
    assert load.values.tolist() == [float(row["load_kwh"]) for row in rows]
    assert pv.values.tolist() == [float(row["pv_kwh"]) for row in rows]


@pytest.mark.parametrize(
    ("name", "lowest", "highest", "has_sell"),
    [("de_2024_hourly", -0.13545, 0.93628, False), ("agile_halfhourly", -0.1994, 0.7136, True)],
)
def test_price_series(name, lowest, highest, has_sell):
    path = shared(f"data/prices_{name}.csv.gz")
    buy, sell = read_prices(FileSource(path.name), path.parent)
    assert (buy.values.min(), buy.values.max()) == pytest.approx((lowest, highest))
    assert (buy.start_s[1:] == buy.end_s[:-1]).all()
    assert (sell is not None) == has_sell


def test_every_troublesome_export_gives_its_values():
    path = shared("faults/files/expected.json")
    for name, expected in json.loads(path.read_text()).items():
        flags = list(zip(expected["flags"][::2], expected["flags"][1::2], strict=True))
        columns = tuple(value for flag, value in flags if flag == "--column")
        source = file_source(name, columns, {flag[2:]: value for flag, value in flags if flag != "--column"})
        if name.endswith(".xls"):
            with pytest.raises(InputError, match=r"workbook.*CSV"):
                read_file(source, path.parent)
            continue
        summary = summarise(read_file(source, path.parent))
        for key in [key for key in expected if key.startswith("meter_")]:
            summary[key] = summarise(read_file(replace(source, meter=key[6:]), path.parent))
        expected = {key: value for key, value in expected.items() if key not in ("flags", "fault")}
        assert_agrees({"load_kwh": None} | summary, expected, name, price_tolerance=1e-5)
