"""The traps of each utility's export."""

import json
from itertools import pairwise

import pytest

from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from tests.datafiles.reading import green_button, kwh, local_times, nem12_channel, read, unix


def totals(data):
    return {name: round(sum(kwh(series)), 6) for name, series in data.channels.items()}


def assert_unbroken(series, first, count, step_s=900):
    assert series.start_s.tolist() == [unix(first) + step_s * n for n in range(count)]
    assert (series.end_s - series.start_s == step_s).all()


def test_nem12_with_export_first_and_no_header_record(tmp_path):
    data = read(tmp_path, [*nem12_channel("B1", ".005"), *nem12_channel("E1", "1", "KWH"), "900"])
    assert totals(data) == {"export": 0.24, "import": 48}
    assert_unbroken(data.channels["import"], "2024-03-01T00:00+10:00", 48, 1800)


def test_nem12_with_two_meters_and_several_channels(tmp_path):
    rows = [
        "100,NEM12,202403050000,A,B",
        *nem12_channel("E1", "10", "Wh"),
        *nem12_channel("Q1", "50", "VArh"),
    ]
    rows += [*nem12_channel("E2", "100", "Wh"), *nem12_channel("B1", "20", "Wh", "NMI0000002"), "900"]
    summary = summarise(read(tmp_path, rows))
    assert (summary["import_kwh"], summary["export_kwh"]) == (5.28, None)
    assert summary["nmi_NMI0000002"]["export_kwh"] == 0.96
    assert totals(read(tmp_path, rows, meter="nmi0000002")) == {"export": 0.96}


def test_nem12_quality_records_are_not_readings_and_null_is_a_gap(tmp_path):
    rows = [
        *nem12_channel("E1", "1", quality="V"),
        "400,1,20,F14,76,",
        "400,21,24,N,,",
        "400,25,48,A,,",
        "900",
    ]
    summary = summarise(read(tmp_path, rows))
    assert (summary["import_kwh"], summary["gap_hours"]) == (44, 2)


def test_nem12_revised_day(tmp_path):
    revised = [row.replace("20240305", "20240309") for row in nem12_channel("E1", "2")]
    assert totals(read(tmp_path, [*revised, *nem12_channel("E1", "1"), "900"])) == {"import": 96}


@pytest.mark.parametrize("values", ["1,", "1,1,1,"])
def test_nem12_day_of_the_wrong_length(tmp_path, values):
    channel, day = nem12_channel("E1", "1")
    with pytest.raises(InputError, match="line 2: a day needs 48 values"):
        read(tmp_path, [channel, day.replace("1,1,A", f"{values}A").removesuffix(",,,20240305000000,")])


def test_green_button_follows_links_and_counts_energy_once(tmp_path):
    hours = [(1_700_000_000 + 3600 * n, 3600, 500) for n in range(4)]
    feed = green_button(
        ({"uom": 72, "intervalLength": 14400}, [(1_700_000_000, 14400, 2000)]),
        ({"uom": 72, "flowDirection": 19, "powerOfTenMultiplier": -1}, hours),
        ({"uom": 169, "commodity": 7}, hours),
        ({"uom": 72}, hours[::-1]),
    )
    data = read(tmp_path, feed.encode("utf-16"), timezone="America/Chicago")
    assert totals(data) == {"import": 2, "export": 0.2}
    assert_unbroken(data.channels["import"], "2023-11-14T22:13:20Z", 4, 3600)


def test_xml_entities_are_not_expanded(tmp_path):
    feed = green_button(
        ({"uom": 72}, [(1_700_000_000, 3600, "&a;")]), prologue='<!DOCTYPE feed [<!ENTITY a "5">]>'
    )
    with pytest.raises(InputError, match="entities are not expanded"):
        read(tmp_path, feed)


@pytest.mark.parametrize("first", ["2023-11-04T22:00-04:00", "2023-03-11T22:00-05:00"])
def test_green_button_csv_has_a_preamble_inclusive_ends_and_no_zone(tmp_path, first):
    rows = ["\ufeffName,A", 'Address,"1 Road, Town"', "Account Number,1700000000", ""]
    rows.append("TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES")
    times = local_times(first, 8, 60, "America/New_York")
    rows += [f"Electric usage,{time:%Y-%m-%d,%H:00,%H:59},1.00,kWh,$0.15," for time in times]
    rows += ["", rows[4], f"Natural gas usage,{times[0]:%Y-%m-%d},00:00,23:59,3,therms,$2,"]
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, rows)
    data = read(tmp_path, rows, timezone="America/New_York")
    assert totals(data) == {"import": 8}
    assert_unbroken(data.channels["import"], first, 8, 3600)


@pytest.mark.parametrize(
    "first", ["2023-11-05T00:00+01:00", "2023-10-29T00:00+02:00", "2024-03-31T00:00+01:00"]
)
@pytest.mark.parametrize(
    ("header", "spell", "take", "give"),
    [
        (
            "Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Register;Volume;Eenheid",
            "%d-%m-%Y",
            "Afname",
            "Injectie",
        ),
        (
            "From (date);From (time);Until (date);Until (time);EAN code;Register;Volume;Unit",
            "%d/%m/%Y",
            "Offtake",
            "Injection",
        ),
    ],
)
def test_fluvius(tmp_path, first, header, spell, take, give):
    rows = [header]
    for n, (start, end) in enumerate(pairwise(local_times(first, 41))):
        lead = f'{start:{spell};%H:%M:%S};{end:{spell};%H:%M:%S};="541400000000000001"'
        band = "Nacht" if n < 30 else "Dag"
        rows += [f"{lead};{take} {band};0,250;kWh", f"{lead};{give} {band};{'0,100' if n % 2 else ''};kWh"]
    data = read(tmp_path, "\r\n".join(rows))
    assert totals(data) == {"import": 10, "export": 2}
    for series in data.channels.values():
        assert_unbroken(series, first, 40)


@pytest.mark.parametrize(("heading", "channel"), [("Verbrauch", "import"), ("Gemessene Menge", "export")])
def test_netz_noe_stamps_are_ends(tmp_path, heading, channel):
    rows = [f"{time:%d.%m.%Y %H:%M};1,788000;G;" for time in local_times("2024-10-27T00:15+02:00", 20)]
    data = read(tmp_path, "\n".join([f"Messzeitpunkt;{heading} (kWh);Qualität;", *rows]).encode("cp1252"))
    assert_unbroken(data.channels[channel], "2024-10-27T00:00+02:00", 20)


@pytest.mark.parametrize(
    ("last", "first"), [("03:00", "2024-10-27T01:30+02:00"), ("02:00", "2024-03-31T01:30+01:00")]
)
def test_an_end_at_the_clock_change_may_be_on_the_old_clock(tmp_path, last, first):
    times = local_times(first, 13)
    rows = [
        f"{end:%d.%m.%Y} {last if start.utcoffset() != end.utcoffset() else f'{end:%H:%M}'};0,5"
        for start, end in pairwise(times)
    ]
    assert_unbroken(read(tmp_path, ["Messzeitpunkt;Verbrauch (kWh)", *rows]).channels["import"], first, 12)


def test_wiener_netze_in_autumn(tmp_path):
    first = "2023-10-28T23:00+02:00"
    spans = enumerate(pairwise(local_times(first, 25)))
    rows = [f"{start:%d.%m.%Y;%H:%M:%S};{end:%H:%M:%S};0,{n:03};;" for n, (start, end) in spans]
    series = read(tmp_path, ["Datum;Zeit von;Zeit bis;Haus - AT001 - Verbrauch [kWh];;", *rows]).channels[
        "import"
    ]
    assert_unbroken(series, first, 24)
    assert kwh(series) == [n / 1000 for n in range(24)]


def test_octopus_csv_and_json(tmp_path):
    first = "2023-10-29T00:00+01:00"
    spans = [(a.isoformat(), b.isoformat()) for a, b in pairwise(local_times(first, 9, 30, "Europe/London"))]
    table = ["Consumption (kWh), Start, End", *(f"1.125, {start}, {end}" for start, end in spans)]
    results = [{"consumption": 1.125, "interval_start": start, "interval_end": end} for start, end in spans]
    for content in (table, json.dumps({"next": None, "results": results[::-1]})):
        assert_unbroken(read(tmp_path, content).channels["import"], first, 8, 1800)
        assert totals(read(tmp_path, content, channel="export")) == {"export": 9}


def test_home_assistant_counters(tmp_path):
    states = {
        "meter_feed_in_tariff_1": {0: 100.5, 1: 101.5, 2: "unavailable", 7: 104.5},
        "meter_feed_in_tariff_2": {0: 20, 7: 20.7},
        "meter_feed_out_tariff_1": {0: 50, 3: 52, 7: 52},
        "outside_temperature": {0: 12, 1: 11},
    }
    rows = [
        f"sensor.{name},{state},2023-06-05T0{hour}:00:00.000Z"
        for name, by_hour in states.items()
        for hour, state in by_hour.items()
    ]
    assert totals(read(tmp_path, ["entity_id,state,last_changed", *rows])) == {"import": 4.7, "export": 2}


def test_home_assistant_power_needs_its_unit(tmp_path):
    rows = ["entity_id,state,last_changed"]
    rows += [f"sensor.house_power,{watts},2023-06-05T0{n}:00:00Z" for n, watts in enumerate((100, 300, 400))]
    with pytest.raises(InputError, match="--unit"):
        read(tmp_path, rows)
    assert totals(read(tmp_path, rows, unit="W")) == {"load": 0.4}


def test_home_assistant_json_holds_each_state_until_the_next(tmp_path):
    changes = {"00:00:00": "1000", "00:30:00.000000": "unknown", "01:00:00": "500.0", "09:00:00": "7"}
    states = [{"state": state, "last_changed": f"2022-10-19T{at}+00:00"} for at, state in changes.items()]
    states[0] |= {"entity_id": "sensor.load", "attributes": {"unit_of_measurement": "W"}}
    summary = summarise(read(tmp_path, json.dumps([states]).encode("utf-8-sig")))
    assert (summary["intervals"], summary["import_kwh"], summary["gap_hours"]) == (2, 4.5, 0.5)


def test_smard(tmp_path):
    first = "2024-10-27T00:00+02:00"
    zones = ("Deutschland/Luxemburg", "∅ Anrainer DE/LU", "Österreich", "DE/AT/LU")
    rows = ["\ufeffDatum von;Datum bis;" + ";".join(f"{zone} [€/MWh] Originalauflösungen" for zone in zones)]
    rows += [
        f"{time:%d.%m.%Y %H:%M};{time:%d.%m.%Y} {time.hour + 1:02}:00;{n},50;1,00;{'-' if n == 5 else '1.200,00'};-"
        for n, time in enumerate(local_times(first, 6, 60))
    ]
    with pytest.raises(InputError, match=r"several price areas.*Österreich.*--area"):
        read(tmp_path, rows)
    with pytest.raises(InputError, match="no price area 'FR'"):
        read(tmp_path, rows, area="FR")
    for area in ("DE-LU", "de", "Deutschland/Luxemburg", "Germany"):
        data = read(tmp_path, rows, area=area)
        assert_unbroken(data.channels["buy"], first, 6, 3600)
        assert (data.channels["buy"].values.tolist(), data.currency) == (
            [(n + 0.5) / 1000 for n in range(6)],
            "EUR",
        )
    assert read(tmp_path, rows, area="AT").channels["buy"].values.tolist() == [1.2] * 5


def test_green_button_csv_with_a_column_for_each_direction(tmp_path):
    rows = ["TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),NOTES"]
    rows += [f"Electric usage,6/1/2024,12:{n:02},12:{n + 14},0.25,1.50," for n in (0, 15)]
    data = read(tmp_path, rows, timezone="America/Los_Angeles")
    assert totals(data) == {"import": 0.5, "export": 3}
    assert_unbroken(data.channels["export"], "2024-06-01T12:00-07:00", 2)


@pytest.mark.parametrize("mark", ".,")
def test_nem12_saved_by_a_spreadsheet(tmp_path, mark):
    rows = [row.replace(",", ";").replace(".", mark) + ";;" for row in [*nem12_channel("E1", "1.125"), "900"]]
    assert totals(read(tmp_path, rows)) == {"import": 54}


SPAN = "{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M}"
OPERATORS = [
    (
        "Netz Oberösterreich",
        '"Datum";"kWh";"kW";"Status";',
        '"{start:%d.%m.%Y %H:%M}";0,5;2;"VALID";',
        "import",
    ),
    (
        "Salzburg Netz",
        "Datum und Uhrzeit;Lastgänge (306,499 kWh);Status",
        "{start:%Y-%m-%d %H:%M:%S};0.5;gültig",
        "import",
    ),
    ("Linz Netz", "Datum von;Datum bis;Energiemenge in kWh;Ersatzwert", SPAN + ";0,5;", "import"),
    ("Vorarlberg Netz", "Beginn der Messreihe;Ende der Messreihe;Messwert in kWh", SPAN + ";0,5", "import"),
    (
        "E-Control",
        "Ende Ablesezeitraum;Messintervall;Haus - Verbrauch [kWh]",
        "{end:%Y-%m-%dT%H:%M%z};QH;0,5",
        "import",
    ),
    (
        "Wiener Netze",
        "Datum;Zeit von;Zeit bis;Haus - Einspeiser [kWh]",
        "{start:%d.%m.%Y;%H:%M};{end:%H:%M};0,5",
        "export",
    ),
    (
        "Kärnten Netz",
        "Beginn;01.01.2024\nEnde;01.01.2025\nEnergierichtung;Netzeinspeisung\n\nDatum;Zeit;kWh;Status",
        "{start:%d.%m.%Y;%H:%M:%S};0,5;gültig",
        "export",
    ),
    (
        "Netz Burgenland",
        "Zählpunkt;Kennzahl;Exportiere ab\nAT01;1-1:1.9.0 P.01;01.10.2024\n"
        "Startdatum;Startuhrzeit;Enddatum;Enduhrzeit;Verbrauch (in kWh); Status",
        "{start:%d.%m.%Y;%H:%M};{end:%d.%m.%Y;%H:%M};0,5;Wahrer Wert",
        "import",
    ),
    (
        "Energienetze Steiermark",
        "Anlagennummer;Zaehlpunkt;Tarif;Verbrauchszeitraum Beginn;"
        "Verbrauchszeitraum Ende;Verbrauch;Einheit;Messwert: VAL, EST",
        "12345678;AT01;;" + SPAN + ";0,5;KWH;VAL",
        "import",
    ),
    (
        "Stromnetz Graz",
        "Ablesezeitpunkt,Zaehlerstand Einheitstarif,Zaehlerstand Hochtarif,"
        "Verbrauch Einheitstarif,Verbrauch Hochtarif",
        "{end:%Y-%m-%dT%H:%M:%S.000%z},{counter},0,0.5,0",
        "import",
    ),
]


@pytest.mark.parametrize(
    ("name", "header", "row", "channel"), OPERATORS, ids=[name for name, *_ in OPERATORS]
)
def test_austrian_operators(tmp_path, name, header, row, channel):
    first = "2024-10-27T00:00+02:00"
    spans = enumerate(pairwise(local_times(first, 21)))
    data = read(tmp_path, [header, *(row.format(start=a, end=b, counter=280 + n / 2) for n, (a, b) in spans)])
    assert (data.format, totals(data)) == (name, {channel: 10})
    assert_unbroken(data.channels[channel], first, 20)


@pytest.mark.parametrize("label", ["PV Haus", "Batterie", "Einspeisung alt"])
@pytest.mark.parametrize(("word", "channel"), [("Verbrauch", "import"), ("Einspeiser", "export")])
def test_the_name_that_a_customer_gave_the_meter_says_nothing(tmp_path, label, word, channel):
    header = f"Datum;Zeit von;Zeit bis;{label} - AT0010000000000000001000001234567 - {word} [kWh];;"
    data = read(tmp_path, [header, "28.06.2024;00:00:00;00:15:00;0,5;;", "28.06.2024;00:15:00;00:30:00;1;;"])
    assert {name: kwh(series) for name, series in data.channels.items()} == {channel: [0.5, 1]}


def test_green_button_demand_does_not_replace_energy(tmp_path):
    demand, energy = ({"uom": 38}, [(1700000000, 900, 7000)]), ({"uom": 72}, [(1700000000, 900, 250)])
    assert kwh(read(tmp_path, green_button(demand, energy)).channels["import"]) == [0.25]


def test_green_button_without_links_takes_the_type_beside_the_readings(tmp_path):
    feed = green_button(
        ({"uom": 72, "flowDirection": 19}, [(1700000000, 900, 700)]),
        ({"uom": 72, "powerOfTenMultiplier": 3}, [(1700000000, 900, 2)]),
    )
    data = read(tmp_path, feed.replace("<link ", "<other "))
    assert {name: kwh(series) for name, series in data.channels.items()} == {"export": [0.7], "import": [2]}
    assert any("the one beside them" in note for note in data.notes)


def states(sensor, *values):
    return [f"sensor.{sensor},{value},2024-01-01T{hour:02}:00:00Z" for hour, value in enumerate(values)]


def test_a_dutch_meters_production_is_export_and_may_restart(tmp_path):
    rows = states("meter_energy_production_tarif_1", 1, 2, 4) + states("meter_feed_in_tariff_1", 8, 9, 0.5)
    data = read(tmp_path, ["entity_id,state,last_changed", *rows])
    assert (kwh(data.channels["export"]), kwh(data.channels["import"])) == ([1, 2], [1, 0.5])


def test_an_energy_monitors_power_is_no_counter(tmp_path):
    with pytest.raises(InputError, match="--unit"):
        read(tmp_path, ["entity_id,state,last_changed", *states("energy_monitor_power_l1", 4, 3, 5, 2)])


@pytest.mark.parametrize(
    "reply", ["[]", "[ [] ]\n", '{"result": {"watts": [], "watt_hours_period": []}, "message": {"code": 0}}']
)
def test_an_empty_reply_has_no_intervals(tmp_path, reply):
    assert summarise(read(tmp_path, reply))["intervals"] == 0


@pytest.mark.parametrize("area", ["DE-LU", "de_lu", "Deutschland/Luxemburg", "10Y1001A1001A82H", "GER"])
def test_an_area_goes_by_any_of_its_names(tmp_path, area):
    table = [
        "Datum von;Datum bis;DE/AT/LU [€/MWh];∅ Anrainer DE/LU [€/MWh];Deutschland/Luxemburg [€/MWh]",
        "26.06.2024 00:00;26.06.2024 01:00;10;20;30",
    ]
    entry = {"deliveryStart": "2024-06-25T22:00Z", "deliveryEnd": "2024-06-25T23:00Z"}
    reply = json.dumps({"multiAreaEntries": [entry | {"entryPerArea": {"AT": 10, "GER": 30}}]})
    for content in (table, reply):
        assert read(tmp_path, content, area=area).channels["buy"].values.tolist() == [0.03]


def test_irradiance_on_a_tilted_plane(tmp_path):
    hourly = {"time": ["2025-06-01T12:00", "2025-06-01T13:00"], "global_tilted_irradiance": [100, 300]}
    summary = summarise(read(tmp_path, json.dumps({"utc_offset_seconds": 7200, "hourly": hourly})))
    assert (summary["first_start"], summary["ghi_wh_per_m2"]) == ("2025-06-01T09:00:00Z", 400)
    assert "tilted" in summary["notes"][0]


@pytest.mark.parametrize(
    ("opening", "piece", "count", "message"),
    [("[[", "0,", 12_000_001, "12,000,000 values"), ('<IntervalBlock a="', "x", 4 << 20, "one XML tag")],
)
def test_what_would_exhaust_the_parser_is_refused(tmp_path, opening, piece, count, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, opening + piece * count)
