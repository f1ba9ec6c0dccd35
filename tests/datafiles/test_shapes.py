"""Ordinary exports in other shapes and languages, and the one message that asks for what they lack."""

import json

import pytest

from controller.datafiles.findings import examine
from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from tests.datafiles.portals import DAY, IN, LOAD, NIGHT, OUT, PV, ZONE, asked, assert_reads, rows
from tests.datafiles.reading import kwh, nem12_channel, read, saved, unix

BOTH = {"import": IN, "export": OUT}


@pytest.mark.parametrize("minutes", ["030", "30.0"])
def test_nem12_minutes_in_other_spellings(tmp_path, minutes):
    lines = [line.replace(",30,", f",{minutes},") for line in nem12_channel("E1", "1")]
    assert kwh(read(tmp_path, lines).channels["import"]) == [1] * 48


CHANGES = [("2025-03-29", "2025-03-30", 23, "+01:00"), ("2025-10-25", "2025-10-26", 25, "+02:00")]


def assert_two_days(data, before, offset, values, per_hour):
    series = data.channels["import"]
    assert series.start_s.tolist() == [
        unix(f"{before}T00:00{offset}") + 3600 / per_hour * n for n in range(len(values))
    ]
    assert kwh(series) == values


@pytest.mark.parametrize(("before", "day", "hours", "offset"), CHANGES)
@pytest.mark.parametrize(
    ("heading", "per_hour", "spell"),
    [
        ("Ora", 1, "{}"),
        ("Óra sorszáma", 1, "{}"),
        ("Settlement Period", 2, "{}"),
        ("Kwadrans", 4, "{}"),
        ("hora", 1, "{:02}:00"),
    ],
)
def test_intervals_numbered_through_a_clock_change(
    tmp_path, before, day, hours, offset, heading, per_hour, spell
):
    stamps = [(date, n + 1) for date, count in ((before, 24), (day, hours)) for n in range(count * per_hour)]
    values = (LOAD * 5)[: len(stamps)]
    lines = [f"{date};{spell.format(n)};{value}" for (date, n), value in zip(stamps, values, strict=True)]
    assert_two_days(read(tmp_path, [f"Data;{heading};kWh", *lines], **ZONE), before, offset, values, per_hour)


@pytest.mark.parametrize("skipped", [2, 3])
def test_numbered_hours_may_leave_out_the_skipped_one(tmp_path, skipped):
    stamps = [(day, n) for day in (29, 30) for n in range(1, 25) if (day, n) != (30, skipped)]
    lines = [f"2025-03-{day};{n};{value}" for (day, n), value in zip(stamps, LOAD, strict=False)]
    assert_two_days(read(tmp_path, ["Date;Hour;kWh", *lines], **ZONE), "2025-03-29", "+01:00", LOAD[:47], 1)


@pytest.mark.parametrize(
    ("take", "give", "hints"),
    [
        ("Wirkenergie Bezug [kWh]", "Wirkenergie Einspeisung [kWh]", {}),
        ("Consumption", "Feed In", {"unit": "kWh"}),
        ("1-1:1.29.0", "1-1:2.29.0", {"unit": "kWh"}),
        ("A+", "A-", {"unit": "kWh", "columns": {"Érték": "import"}}),
        (
            "Vételezés",
            "Betáplálás",
            {"unit": "kWh", "columns": {"Vételezés": "import", "Betáplálás": "export"}},
        ),
    ],
)
def test_a_text_column_gives_each_rows_direction(tmp_path, take, give, hints):
    assert_reads(tmp_path, rows("Idő;Fajta;Érték", take, IN) + rows("", give, OUT), BOTH, **hints)


def test_rows_of_unknown_kinds_or_meters_are_asked_about(tmp_path):
    lines = rows("Idő;Fajta;kWh", "Vételezés", IN) + rows("", "Betáplálás", OUT)
    assert [need.column for need in asked(tmp_path, lines, **ZONE).needs] == ["Vételezés", "Betáplálás"]
    lines = rows("Idő;Mérő;kWh", "90000001", IN) + rows("", "90000002", LOAD)
    assert asked(tmp_path, lines, **ZONE).needs[0].choices == ("90000001", "90000002")
    assert_reads(tmp_path, lines, {"import": LOAD}, meter="90000002")


A, B = (f"AT00300000000000000000000000000{n}" for n in (11, 22))
REPORTS = {
    "quality columns": rows(
        f"MeteringPointId;{A};MM;{A};MM;{B};MM\nName;x;;x;;y;\nEnergy direction;CONSUMPTION;;CONSUMPTION;;GENERATION;\n"
        "Metering Interval;H;;H;;H;\nMeterCode;Anteil gemeinschaftliche Erzeugung [KWH];;"
        "Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung) [KWH];;Gesamte gemeinschaftliche Erzeugung [KWH];\n"
        "Data Period Start;14.06.2025 00:00;;14.06.2025 00:00;;14.06.2025 00:00;\nSpaltensumme;1;L1;2;L1;3;L1",
        *(PV, "L1", IN, "L2", OUT, "L1"),
    ),
    "meters named once": rows(
        f"Zählpunkt;{A};;{B};\nZeit;Bezug [kWh];Qualität;Einspeisung [kWh];Qualität", IN, "L1", OUT, "L1"
    ),
    "bare values": rows(f"EAN;{A};{B}\nRichting;Afname;Injectie\nTijdstip;Volume kWh;Volume kWh", IN, OUT),
}


@pytest.mark.parametrize("report", REPORTS)
def test_lines_above_the_header_give_each_columns_meter(tmp_path, report):
    assert_reads(tmp_path, REPORTS[report], {"import": IN}, meter=A)
    assert_reads(tmp_path, REPORTS[report], {"export": OUT}, meter=B)
    assert summarise(read(tmp_path, REPORTS[report]))[f"meter_{B}"]["export_kwh"] == pytest.approx(sum(OUT))


@pytest.mark.parametrize(
    "headings",
    [
        "Verbruik piek;Verbruik dal",
        "Consommation heures pleines;Consommation heures creuses",
        "Prelievo F1;Prelievo F2",
        "Day rate;Night rate",
        "Consumption A-zóna;Consumption B-zóna",
    ],
)
def test_registers_add_up(tmp_path, headings):
    assert_reads(tmp_path, rows(f"time;{headings}", DAY, NIGHT), {"import": LOAD}, unit="kWh")


def test_columns_that_only_look_like_prices_are_left_out(tmp_path):
    lines = rows("time;Meter kWh;Tariff;Price band;Spot", LOAD, [1, 2] * 24, IN, PV)
    assert_reads(tmp_path, lines, {"import": LOAD}, columns={"Meter kWh": "import"})
    assert_reads(tmp_path, rows("time;Import kWh;Tariff", LOAD, [1, 2] * 24), {"import": LOAD})


@pytest.mark.parametrize(
    "spell",
    [
        "{start:%d.%m.%Y %H:%M} bis {end:%d.%m.%Y %H:%M}",
        "{start:%m/%d/%Y %I:%M %p} to {end:%I:%M %p}",
        "{start:%Y-%m-%d %H:%M %Z} until {end:%Y-%m-%d %H:%M %Z}",
        "{start:%d/%m/%Y} de {start:%Hh%M} à {end:%Hh%M}",
        "{start:%d.%m.%Y %H:%M}-{end:%H:%M}",
        "poniedziałek, {start:%d.%m.%Y} godz. {start:%H:%M}",
        "segunda-feira, {start.day} de junho de 2025 {start:%H:%M}",
        "{start:%d.%m.%Y} (Sa) kl. {start:%H.%M}",
    ],
)
def test_words_in_stamps(tmp_path, spell):
    assert_reads(tmp_path, rows("Időszak;kWh", LOAD, spell=spell), {"import": LOAD})


@pytest.mark.parametrize(
    "heading", ["Datenreihe", "Zeitreihe 1", "Intervallwert", "Update", "Data", "Period 1"]
)
def test_a_heading_that_only_resembles_a_word_for_time(tmp_path, heading):
    values = [f"0.{10 + n * 17 % 45}" for n in range(48)]
    lines = rows(f"Datum;{heading}", values)
    assert_reads(tmp_path, lines, {"import": list(map(float, values))}, unit="kWh")


@pytest.mark.parametrize("title", ["", "Logger 7"])
@pytest.mark.parametrize("spell", ["{start:%F %R}", "{start:%d.%m.%Y;%H:%M}", "{start:%s}"])
def test_no_header(tmp_path, title, spell):
    lines = rows(title, LOAD, spell=spell)
    if "%s" in spell:
        lines = [title] + [
            f"{unix('2025-06-13T22:00Z') + 3600 * n:.0f},{value}" for n, value in enumerate(LOAD)
        ]
    assert [need.key for need in asked(tmp_path, lines, **ZONE).needs] == ["unit"]
    assert_reads(tmp_path, lines, {"import": LOAD}, unit="kWh")


HOURS = {
    "starts": [f"{n:02}:00" for n in range(24)],
    "ends": [f"{(n + 1) % 24}:00" for n in range(24)],
    "ranges": [f"{n:02}:00 - {n + 1:02}:00" for n in range(24)],
    "numbers": [str(n + 1) for n in range(24)],
    "words": [f"H{n + 1:02}" for n in range(24)],
    "AM and PM": [f"{(n + 11) % 12 + 1}:00 {'AP'[n // 12]}M" for n in range(24)],
}


@pytest.mark.parametrize("way", HOURS)
def test_a_row_per_day(tmp_path, way):
    lines = [";".join(["Date", "Kind", *HOURS[way], "Total"])]
    for day in range(2):
        for kind, values in (("Import", IN), ("Export", OUT)):
            own = values[24 * day : 24 * day + 24]
            lines.append(";".join(map(str, [f"2025-06-{14 + day}", kind, *own, round(sum(own), 3)])))
    assert_reads(tmp_path, lines, BOTH, unit="kWh")
    assert_reads(tmp_path, [";".join(line.split(";")[::-1]) for line in lines], BOTH, unit="kWh")


@pytest.mark.parametrize(("before", "day", "hours", "offset"), CHANGES)
@pytest.mark.parametrize("empty", ["", "0"])
def test_a_row_per_day_through_a_clock_change(tmp_path, before, day, hours, offset, empty):
    values = (LOAD * 2)[: 24 + hours]
    lines = [
        ["Day", *range(1, 26)],
        [before, *values[:24], empty],
        [day, *values[24:], *[empty] * (25 - hours)],
    ]
    data = read(tmp_path, [";".join(map(str, line)) for line in lines], unit="kWh", **ZONE)
    assert_two_days(data, before, offset, values, 1)


@pytest.mark.parametrize("title", ["Unit;Wh", "Lastgang in Wh", "Energia attiva [Wh]", "Wh;"])
def test_a_title_gives_the_unit(tmp_path, title):
    assert_reads(tmp_path, rows(f"{title}\ntime;Usage", [round(1000 * v) for v in LOAD]), {"import": LOAD})


@pytest.mark.parametrize(
    "title", ["Fuse;11 kW", "Total (kWh);43.2", "Name;John W Smith", "Potenza impegnata (kW);3"]
)
def test_a_figures_unit_is_not_the_tables(tmp_path, title):
    assert asked(tmp_path, rows(f"{title}\ntime;Usage", LOAD), **ZONE).needs[0].key == "unit"


@pytest.mark.parametrize("heading", ["Måleenhed", "Jednostka", "x"])
def test_a_unit_column_under_any_heading(tmp_path, heading):
    assert_reads(tmp_path, rows(f"time;Mængde;{heading}", LOAD, "KWH"), {"import": LOAD})


@pytest.mark.parametrize(
    ("header", "cells", "spell"),
    [
        ("Datum;Verbrauch (kWh);Status", [LOAD, "gültig"], "{start:%d.%m.%Y %R}"),
        (
            "Datum von;Datum bis;Leistung in kW;Ersatzwert",
            [LOAD, ""],
            "{start:%d.%m.%Y %R};{end:%d.%m.%Y %R}",
        ),
        (f"Datum;{A} [kWh]", [LOAD], "{start:%d.%m.%Y %R}"),
    ],
)
def test_austrian_files_need_no_zone(tmp_path, header, cells, spell):
    assert_reads(tmp_path, rows(header, *cells, spell=spell), {"import": LOAD}, timezone=None)


def test_everything_is_asked_for_at_once(tmp_path):
    lines = rows("Idő;Vételezés;Betáplálás", IN, OUT, spell="01/02/2025 {start:%R}")[:25]
    findings = examine(saved(tmp_path, lines), tmp_path)
    assert [need.key for need in findings.needs] == ["dates", "timezone", "columns", "columns", "unit"]
    assert all(
        text in findings.refusal for text in ("dates = ", 'timezone = "ZONE"', '"Betáplálás" = ', "unit = ")
    )
    assert all(len(need.choices) != 1 for need in findings.needs)


def test_a_missing_zone_does_not_hide_other_needs_behind_the_repeated_hour(tmp_path):
    lines = ["Zeit;Wert", *(f"26.10.2025 {hour}:00;{LOAD[n]}" for n, hour in enumerate((0, 1, 2, 2, 3)))]
    assert [need.choices[0] for need in asked(tmp_path, lines).needs] == ["Europe/Berlin", "kWh"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"energy": {"values": []}}), "is JSON, but .* export a table"),
        (json.dumps([{"at": 1}]), "is JSON, but"),
        ('{"energy": {"val', "damaged"),
        ("<html><table>" + "<tr><td>1" * 30, "save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "workbook.*CSV"),
        ("start;import_kwh\n", "no rows"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_header_is_repeated_for_each_direction(tmp_path):
    sections = rows("Period;Usage Received (kWh)", OUT), rows("Period;Usage Delivered (kWh)", IN)
    lines = [line for day in (1, 25) for own in sections for line in (own[0], *own[day : day + 24])]
    assert_reads(tmp_path, lines, BOTH)


def test_when_a_row_was_revised_is_not_its_time(tmp_path):
    lines = rows("Date;Revision date;Start time;kWh", LOAD, spell="{start:%F};{end:%F} 07:31;{start:%R}")
    assert_reads(tmp_path, lines, {"import": LOAD})


def test_no_header_and_a_blank_first_reading(tmp_path):
    data = read(tmp_path, rows("", ["", *LOAD[1:]]), unit="kWh", **ZONE)
    assert kwh(data.channels["import"]) == LOAD[1:]


def test_a_title_with_a_unit_is_not_the_header_below_a_line_of_meters(tmp_path):
    spans = rows("", "", spell="{end:%F %R};{start:%F %R}")
    lines = [f"{value};{span}" for value, span in zip(LOAD, spans, strict=True)]
    assert_reads(
        tmp_path, [f"{A};{A};{A}", ";;Energie (kWh)", "Wert;Datum bis;Datum von", *lines], {"import": LOAD}
    )
