"""Headings and stamps as further portals word them."""

import pytest

from tests.datafiles.portals import DAY, IN, LOAD, NIGHT, OUT, PV, ZONE, asked, assert_reads, rows
from tests.datafiles.reading import kwh, local_times, read, unix

METER = {"import": IN, "export": OUT}
OTHER = [round(2 + n % 5 / 7, 3) for n in range(48)]


@pytest.mark.parametrize(
    "headings",
    [
        "Received from grid;Delivered to grid",
        "Forbrugt fra net;Leveret til net",
        "Afgenomen van net;Geleverd aan net",
        "Energie vom Netz;Energie ins Netz",
        "Énergie provenant du réseau;Énergie vers le réseau",
        "Consumption;Sent to the grid",
        "Verbrauch;Lieferung ins Netz",
        "Grid to Home;Solar to Grid",
        "fromGrid;toGrid",
        "+A/1234;-A/1234",
        "1-1:1.5.0;1-1:2.5.0",
        "AE_kWh;AS_KWh",
        "Spotřeba;Dodávka",
        "Bezug;Abgabe",
        "Osto;Myynti",
        "Consumption;Reverse consumption",
        "Positive consumption;Negative consumption",
        "Forward energy;Reverse energy",
        "energy_in;energy_out",
        "Consumo;Energia ceduta",
    ],
)
def test_the_two_directions_are_told_apart(tmp_path, headings):
    assert_reads(tmp_path, rows(f"time;{headings}", IN, OUT), METER, unit="kWh")


def test_two_columns_that_only_say_grid_are_not_added(tmp_path):
    assert asked(tmp_path, rows("time;Net ind kWh;Net ud kWh", IN, OUT), **ZONE).needs[0].key == "columns"


@pytest.mark.parametrize(
    "heading", ["Heat consumption kWh", "Verbrauch Wallbox kWh", "Last year kWh", "Demand (kW)"]
)
def test_other_use_beside_the_meter_is_not_the_load(tmp_path, heading):
    assert_reads(tmp_path, rows(f"time;Import kWh;Export kWh;{heading}", IN, OUT, OTHER), METER, warned=True)


def test_an_appliance_alone_is_read(tmp_path):
    assert_reads(tmp_path, rows("time;Heat pump consumption kWh", LOAD), {"import": LOAD})


def test_a_load_that_does_not_fit_the_meter_is_warned_of(tmp_path):
    lines = rows("time;Import kWh;Export kWh;PV kWh;Sauna consumption kWh", IN, OUT, PV, OTHER)
    assert "does not fit" in read(tmp_path, lines, **ZONE).warnings[0]


def test_consumption_beside_export_is_known_by_its_values(tmp_path):
    header = "time;Consumption kWh;Production kWh;Export kWh"
    assert_reads(tmp_path, rows(header, LOAD, PV, OUT), {"load": LOAD, "pv": PV, "export": OUT})
    assert_reads(tmp_path, rows(header, IN, PV, OUT), METER | {"pv": PV})
    net = [round(a - b, 3) for a, b in zip(IN, OUT, strict=True)]
    assert_reads(tmp_path, rows("time;Consumption kWh;Export kWh;Net kWh", IN, OUT, net), METER)


@pytest.mark.parametrize("sign", [1, -1])
def test_load_and_pv_show_the_sign_of_the_grid(tmp_path, sign):
    grid = [round(sign * (a - b), 3) for a, b in zip(IN, OUT, strict=True)]
    lines = rows("time;Home;Solar;Grid", LOAD, PV, grid)
    assert_reads(tmp_path, lines, METER | {"load": LOAD, "pv": PV}, unit="kW")


def test_a_controlled_load_is_a_register(tmp_path):
    assert_reads(tmp_path, rows("time;General Usage kWh;Controlled Load kWh", DAY, NIGHT), {"import": LOAD})


def test_a_unit_column_does_not_make_energy_of_a_price(tmp_path):
    assert_reads(tmp_path, rows("time;consumption;unit;unitPrice", LOAD, "kWh", OTHER), {"import": LOAD})


def test_a_meter_called_export_is_a_direction(tmp_path):
    assert_reads(tmp_path, rows("time;Meter;kWh", "Import", IN) + rows("", "Export", OUT), METER)


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Year;Month;Day;Hour", "{start.year};{start.month};{start.day};{start.hour}"),
        ("Title\nTag;Monat;Jahr;Uhrzeit", "{start:%d;%m;%y;%H:%M}"),
        ("year;month;day;hour", "{start:%Y;%b;%d};{number}"),
        ("year;month;day;timestamp", "{start:%Y;%m;%d;%Y-%m-%d %H:%M}"),
        ("Date;Time", "{start:%Y%m%d;%H%M}"),
        ("Date;Heure", "{start:%d/%m/%Y;%H}h"),
        ("Datum;Timme", "{start:%Y-%m-%d;%H}-{end:%H}"),
        ("Datum;Uren", "{start:%Y-%m-%d;%H}-{end:%H}"),
        ("Date;Hour;Min", "{start:%Y-%m-%d;%H};{number}"),
        ("Date;Hour;Minute", "{start:%Y-%m-%d;%H};0"),
        ("Időpont", "{start:%Y.%m.%d. %H:%M}"),
        ("Data", "{start.day} czerwca {start:%Y %H:%M}"),
    ],
)
def test_stamps_in_pieces(tmp_path, header, spell):
    assert_reads(tmp_path, rows(f"{header};kWh", LOAD, spell=spell), {"import": LOAD})


def test_a_minute_in_a_column_of_its_own(tmp_path):
    times = local_times("2025-10-26T00:00+02:00", 100)
    lines = [f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{LOAD[n % 48]}" for n, t in enumerate(times)]
    series = read(tmp_path, ["year,month,day,hour,minute,kWh", *lines], **ZONE).channels["import"]
    assert series.start_s.tolist() == [unix("2025-10-26T00:00+02:00") + 900 * n for n in range(100)]
    assert kwh(series) == [LOAD[n % 48] for n in range(100)]


@pytest.mark.parametrize("words", [("IN", "OUT"), ("Bezug", "Abgabe"), ("Bezug", "Lieferung")])
def test_each_row_flows_one_way(tmp_path, words):
    lines = rows("time;Art;kWh", [words[out > 0] for out in OUT], [*map(max, IN, OUT)])
    assert_reads(tmp_path, lines, METER)


@pytest.mark.parametrize("heading", ["ev_kw", "contracted_power_kw", "baseline_kw"])
def test_a_column_that_is_no_flow_at_the_meter_does_not_stop_the_reading(tmp_path, heading):
    assert_reads(tmp_path, rows(f"time;load_kw;{heading}", LOAD, OTHER), {"load": LOAD}, warned=True)


@pytest.mark.parametrize("spell", ["{0}-{1}", "KWH_{0:02}00"])
def test_a_row_per_day_under_bare_hours(tmp_path, spell):
    lines = [["Date", *(spell.format(hour, hour + 1) for hour in range(24))]]
    lines += [["2025-06-14", *LOAD[:24]], ["2025-06-15", *LOAD[24:]]]
    assert_reads(tmp_path, [";".join(map(str, line)) for line in lines], {"import": LOAD}, unit="kWh")


def test_the_repeated_hour_as_2a_and_2b(tmp_path):
    lines = [f"26.10.2025;{hour}:00;{LOAD[n]}" for n, hour in enumerate(["00", "01", "2A", "2B", "03"])]
    series = read(tmp_path, ["Datum;Zeit;Verbrauch kWh", *lines], **ZONE).channels["import"]
    assert series.start_s.tolist() == [unix("2025-10-26T00:00+02:00") + 3600 * n for n in range(5)]


def test_a_price_per_electric_megawatt_hour(tmp_path):
    series = read(tmp_path, rows("time;Price (EUR/MWhe)", OTHER), **ZONE).channels["buy"]
    assert (1000 * series.values).tolist() == pytest.approx(OTHER)
