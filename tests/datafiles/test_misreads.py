"""Files that could give a wrong figure with no sign of it."""

import pytest

from controller.backtest.study_reader import load_study
from controller.datafiles.findings import examine
from controller.documents.errors import InputError
from tests.datafiles.portals import (
    DAY,
    FIRST,
    IN,
    LOAD,
    NIGHT,
    OUT,
    PV,
    ZONE,
    asked,
    assert_reads,
    counter,
    rows,
)  # fmt: skip
from tests.datafiles.reading import kwh, local_times, read, saved, unix

SPAN = "{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M}"


def plus(*columns):
    return [round(sum(values), 3) for values in zip(*columns, strict=True)]


@pytest.mark.parametrize("idle", [0.3, 0, 812.004, [1.2] * 30 + [1.201] * 18])
@pytest.mark.parametrize("header", ["Zeit;Bezug kWh;Einspeisung kWh", "tid;A+ (kWh);A- (kWh)"])
def test_beside_a_counter_a_still_column_is_one(tmp_path, header, idle):
    out = [0] * 29 + [0.001 * isinstance(idle, list)] + [0] * 17
    assert_reads(tmp_path, rows(header, counter(LOAD, 5300), idle), {"import": LOAD[:-1], "export": out})


@pytest.mark.parametrize("values", [[2.417] * 6, [37.5] * 6, [1.2, 1.2, 1.21, 1.25, 1.25]])
def test_a_few_small_readings_that_never_fall_are_asked_about(tmp_path, values):
    assert [need.key for need in asked(tmp_path, rows("time;Import kWh", values), **ZONE).needs] == [
        "readings"
    ]


@pytest.mark.parametrize("header", ["von;Wert kWh;von;Wert kWh", "Tijd;Verbruik kWh;Datum;Dagverbruik kWh"])
@pytest.mark.parametrize("days_first", [False, True])
def test_a_table_of_days_beside_the_hours(tmp_path, header, days_first):
    days = [f"2025-06-{14 + n};{sum(LOAD[24 * n : 24 * n + 24]):.2f}" for n in range(2)] + [";"] * 46
    halves = [header.split(";")[:2], header.split(";")[2:]]
    lines = [list(map(";".join, halves)), *zip(rows("", LOAD), days, strict=True)]
    assert_reads(tmp_path, [";".join(line[:: -1 if days_first else 1]) for line in lines], {"import": LOAD})


def test_days_of_other_energy_beside_the_hours_are_not_dropped(tmp_path):
    days = ["2025-06-14;3.5", "2025-06-15;9.5"] + [";"] * 46
    refusal = asked(tmp_path, rows("von;Wert kWh;von;Wert kWh", LOAD, days), **ZONE)
    assert [need.column for need in refusal.needs] == ["Wert kWh column 4"]


def test_tables_side_by_side_may_hold_a_direction_each(tmp_path):
    lines = rows("Bezug;;Einspeisung;\nZeit;kWh;Zeit;kWh", IN, rows("", OUT))
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT})


def test_equal_headings_never_add_up(tmp_path):
    assert_reads(tmp_path, rows("time;Import kWh;Import kWh", IN, IN), {"import": IN})
    lines = rows("time;Value kWh;Value kWh", IN, OUT)
    for hints in ({}, {"columns": {"Value kWh": "import"}}):
        assert asked(tmp_path, lines, **ZONE, **hints).needs[0].key == "columns"
    columns = {"Value kWh column 2": "import", "Value kWh column 3": "export"}
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT}, columns=columns)


@pytest.mark.parametrize(
    "headings",
    [
        "Prelievo (kWh);Immissione (kWh)",
        "Consumo kWh;Excedentes kWh",
        "Consommation (kWh);Injection (kWh)",
        "Consumo registado (kWh);Injeção registada (kWh)",
        "Energia pobrana [kWh];Energia oddana [kWh]",
        "Kulutus (kWh);Myynti (kWh)",
    ],
)
def test_both_directions_in_other_languages(tmp_path, headings):
    assert_reads(tmp_path, rows(f"time;{headings}", IN, OUT), {"import": IN, "export": OUT})


@pytest.mark.parametrize(
    ("headings", "hints"), [("Consumption kWh;Betáplálás kWh", {}), ("Usage;Müük", {"unit": "kWh"})]
)
def test_energy_in_an_unknown_word_is_asked_about(tmp_path, headings, hints):
    lines, name = rows(f"time;{headings}", IN, OUT), headings.split(";")[1]
    assert f"--column '{name}=ROLE'" in str(asked(tmp_path, lines, **ZONE, **hints))
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT}, columns={name: "export"}, **hints)
    assert_reads(tmp_path, lines, {"import": IN}, columns={name: "ignore"}, **hints)


@pytest.mark.parametrize(
    "other",
    [
        ("Saldo kWh", plus(IN, [-v for v in OUT])),
        ("Állás kWh", counter(IN, 900)),
        ("Teljesítmény W", [1000 * v for v in IN]),
    ],
)
def test_a_balance_a_counter_or_a_copy_needs_no_question(tmp_path, other):
    lines = rows(f"time;Import kWh;Export kWh;{other[0]}", IN, OUT, other[1])
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT})


@pytest.mark.parametrize(
    "headings",
    [
        "Verbrauch HT kWh;Verbrauch NT kWh;Verbrauch kWh",
        "Consumo A kWh;Consumo B kWh;Consumo C kWh",
        "Import T1 kWh;Import T2 kWh;Import T3 kWh",
        "Nappal kWh;Éjjel kWh;Összesen kWh",
    ],
)
def test_a_total_beside_its_parts_is_never_added_to_them(tmp_path, headings):
    lines = rows(f"time;{headings}", DAY, NIGHT, LOAD)
    if headings.startswith("Nappal"):
        assert len(asked(tmp_path, lines, **ZONE).needs) == 3
    else:
        assert_reads(tmp_path, lines, {"import": LOAD})
    columns = dict.fromkeys(headings.split(";"), "import")
    assert "sum of the others" in read(tmp_path, lines, columns=columns, **ZONE).warnings[0]


def test_a_third_column_is_not_the_total_for_being_the_third(tmp_path):
    lines = rows("time;Verbrauch HT kWh;Verbrauch NT kWh;Verbrauch Sauna kWh", DAY, NIGHT, PV)
    assert "NAME=import" in str(asked(tmp_path, lines, **ZONE))


@pytest.mark.parametrize(
    ("heading", "name"), [("EAN", "871000000000000001"), ("CUPS", "ES0021000000000001AB")]
)
def test_a_meter_is_named_once(tmp_path, heading, name):
    lines = rows(f"time;{heading};kWh", [name] + [""] * 47, LOAD)
    assert_reads(tmp_path, lines, {"import": LOAD})
    lines += rows("", [name.replace("1", "2")] + [""] * 47, IN)
    assert_reads(tmp_path, lines, {"import": LOAD}, meter=name)


def test_a_direction_or_a_date_is_named_once(tmp_path):
    lines = rows("time;Direction;kWh", ["Import"] + [""] * 47, IN) + rows("", ["Export"] + [""] * 47, OUT)
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT})
    lines = rows("Date;Time;kWh", LOAD, spell="{start:%F;%R}")
    assert_reads(
        tmp_path, [line[10:] if n % 24 != 1 and n else line for n, line in enumerate(lines)], {"import": LOAD}
    )


@pytest.mark.parametrize(
    ("first", "zone", "minutes", "side"),
    [
        ("2025-03-30T00:00+01:00", "Europe/Paris", 15, "start"),
        ("2025-03-30T00:00+00:00", "Europe/London", 30, "start"),
        ("2025-10-05T00:00+10:00", "Australia/Sydney", 60, "start"),
        ("2025-03-30T00:00+01:00", "Europe/Paris", 15, "end"),
    ],
)
def test_the_hour_after_the_spring_change_may_be_on_the_old_clock(tmp_path, first, zone, minutes, side):
    times = local_times(first, 31, minutes, zone)[side == "end" :][:30]
    changed = [time for time in times if time.utcoffset() != times[0].utcoffset()][
        : 60 // minutes + (side == "end")
    ]
    stamps = [f"{time:%F} {time.hour - (time in changed):02}:{time:%M}" for time in times]
    lines = [f"{side};kWh", *(f"{stamp};{value}" for stamp, value in zip(stamps, LOAD, strict=False))]
    series = read(tmp_path, lines, timezone=zone).channels["import"]
    assert series.start_s.tolist() == [unix(first) + 60 * minutes * n for n in range(30)]
    assert kwh(series) == LOAD[:30]


def test_a_fixed_offset_is_offered_only_for_a_day_of_24_hours(tmp_path):
    lines = ["time;kWh", *(f"2025-03-09 {hour}:00;{LOAD[hour]}" for hour in range(24))]
    with pytest.raises(InputError, match="--timezone -06:00"):
        read(tmp_path, lines, timezone="America/Chicago")
    with pytest.raises(InputError, match=r"remove one$"):
        read(tmp_path, lines[:9], timezone="America/Chicago")


@pytest.mark.parametrize(
    "code", ["8716867000030", "40012345", 15, list(range(1, 49)), [n % 24 for n in range(48)]]
)
def test_codes_are_no_readings(tmp_path, code):
    assert_reads(tmp_path, rows("time;Kód;Érték", code, LOAD), {"import": LOAD}, unit="kWh")


@pytest.mark.parametrize(
    "fixed", ["Period start;2025-06-01 00:00", "Created;2025-07-01 09:30", "Start id;1700000000"]
)
def test_what_never_changes_is_no_rows_time(tmp_path, fixed):
    heading, cell = fixed.split(";")
    lines = rows(f"{heading};When;kWh", LOAD, spell=cell + ";{start:%F %R}")
    assert_reads(tmp_path, lines, {"import": LOAD})


@pytest.mark.parametrize("own", ["Consumed directly", "Autoconsumo", "Direct verbruik", "Selbstverbrauch"])
def test_pv_that_the_home_used_is_not_its_load(tmp_path, own):
    lines = rows(f"time;{own} kWh;Consumption kWh;PV kWh", list(map(min, LOAD, PV)), LOAD, PV)
    assert_reads(tmp_path, lines, {"load": LOAD, "pv": PV})


@pytest.mark.parametrize("heading", ["TimeUTC", "STARTUTC", "utctime", "PeriodGMT"])
def test_utc_joined_to_another_word(tmp_path, heading):
    utc = [f"{time:%F %R}" for time in local_times(FIRST, 48, 60, "UTC")]
    assert_reads(tmp_path, rows(f"TimeLocal;{heading};kWh", utc, LOAD), {"import": LOAD})


def test_dutch_is_not_utc(tmp_path):
    assert_reads(tmp_path, rows("Dutch time;kWh", LOAD), {"import": LOAD})


@pytest.mark.parametrize(
    "header",
    [
        ";Strom (kWh);;Erdgas;\nZeit;Bezug;Einspeisung;Stand;Verbrauch",
        "Période;Électricité kWh;;Eau;\nDate;Soutirage;Injection;Index;Consommation",
        "Time;Electricity kWh;;Gas kWh;\n;Import;Export;Reading;Usage",
    ],
)
def test_a_groups_title_holds_to_its_right(tmp_path, header):
    assert_reads(tmp_path, rows(header, IN, OUT, counter(PV, 70), PV), {"import": IN, "export": OUT})


def test_a_fact_above_the_header_is_no_groups_title(tmp_path):
    assert_reads(
        tmp_path,
        rows("Address;1 Gas Street;\ntime;Import kWh;Export kWh", IN, OUT),
        {"import": IN, "export": OUT},
    )


@pytest.mark.parametrize("register", [counter(IN, 400), counter([*IN[1:], 0], 400)])
@pytest.mark.parametrize("heading", ["Meter reading", "Odczyt"])
def test_a_register_settles_blanks(tmp_path, heading, register):
    lines = rows(f"time;{heading};Import kWh", register, [value or "" for value in IN])
    assert_reads(tmp_path, lines, {"import": IN})


def test_a_blank_is_zero_while_energy_flows_the_other_way(tmp_path):
    lines = rows("time;Import kWh;Export kWh", *([value or "" for value in column] for column in (IN, OUT)))
    assert_reads(tmp_path, lines, {"import": IN, "export": OUT})


def test_other_blanks_stay_gaps(tmp_path):
    lines = rows("time;Meter reading;Import kWh", counter(PV, 400), [value or "" for value in IN])
    assert kwh(read(tmp_path, lines, **ZONE).channels["import"]) == [value for value in IN if value]


TOTAL = f"{sum(LOAD):.2f}"


@pytest.mark.parametrize("place", [1, 20, 49])
@pytest.mark.parametrize(
    "first", ["2025-06-14", "2025-06-16 00:00", "", "Összesen", "June 2025", "14.6. - 15.6."]
)
def test_a_total_row_whatever_it_says_and_wherever_it_stands(tmp_path, first, place):
    lines = rows("time;kWh", LOAD)
    lines.insert(place, f"{first};{TOTAL}")
    assert any("left out" in note for note in assert_reads(tmp_path, lines, {"import": LOAD}).notes)


@pytest.mark.parametrize(
    ("header", "spell", "total"),
    [
        ("von;bis;kWh", SPAN, "{day}.06.2025 00:00;{next}.06.2025 00:00"),
        ("time;kWh", "{start:%F %R}", "2025-06-{day}"),
        ("time;kWh", "{start:%F %R}", "2025-06-{day} 23:59"),
        ("time;kWh", "{start:%F %R}", "Päivä"),
    ],
)
def test_a_total_after_each_day(tmp_path, header, spell, total):
    lines = rows(header, LOAD, spell=spell)
    for n in (1, 0):
        lines.insert(
            25 + 24 * n, f"{total.format(day=14 + n, next=15 + n)};{sum(LOAD[24 * n : 24 * n + 24]):.3f}"
        )
    assert_reads(tmp_path, lines, {"import": LOAD})


def test_an_hour_of_charging_that_equals_the_rest_of_its_day_stays(tmp_path):
    values = [*LOAD[:23], round(sum(LOAD[:23]), 3), *LOAD[24:]]
    assert_reads(tmp_path, rows("time;kWh", values), {"import": values})


def test_a_long_row_that_is_no_total_is_refused(tmp_path):
    with pytest.raises(InputError, match="line"):
        read(
            tmp_path, [*rows("von;bis;kWh", LOAD, spell=SPAN), "14.06.2025 00:00;16.06.2025 00:00;7"], **ZONE
        )


@pytest.mark.parametrize(
    ("header", "columns", "warning"),
    [
        ("Import kWh", [[value * 1000 for value in LOAD]], "too much"),
        ("Import kWh", [[value * 60 for value in LOAD]], "too much"),
        ("Import Wh", [LOAD], "too little"),
        ("Import kWh;Export kWh", [OUT, IN], "at night"),
        ("kWh", [PV], "like export or PV"),
        ("Import kWh;Export kWh", [IN, 0.25], "stands still"),
        ("Import kWh;Export kWh;PV Wh", [IN, OUT, PV], "more is exported"),
        ("Import kWh;Export kWh;Battery discharge kWh", [IN, OUT, DAY], "battery"),
        ("Price EUR/kWh", [[value * 100 for value in LOAD]], "price is about"),
    ],
)
def test_what_no_home_could_have_is_warned_of(tmp_path, header, columns, warning):
    findings = examine(saved(tmp_path, rows(f"time;{header}", *columns), **ZONE), tmp_path)
    assert warning in " ".join(findings.warnings) and findings.summary["warnings"] == findings.warnings


def test_a_backtest_passes_nothing_over(tmp_path):
    saved(tmp_path, rows("time;Import kWh;Müük kWh", IN, OUT))
    saved(tmp_path, rows("time;buy;sell", 0.3, 0.1), "prices.csv")
    study = """timezone = "Europe/Berlin"
        price_file = {{ path = "prices.csv", timezone = "Europe/Berlin" }}
        [[homes]]
        name = "A"
        files = [{{ path = "meter.csv", timezone = "Europe/Berlin"{} }}]"""
    (tmp_path / "study.toml").write_text(study.format(""))
    with pytest.raises(InputError, match='"Müük kWh" = "ROLE"'):
        load_study(tmp_path / "study.toml", 0)
    (tmp_path / "study.toml").write_text(study.format(', columns = { "Import kWh" = "import" }'))
    warnings = []
    load_study(tmp_path / "study.toml", 0, warnings.append)
    assert any(
        text.startswith(f"meter.csv: 'Müük kWh' ({sum(OUT):.1f} kWh) is not used") for text in warnings
    )


@pytest.mark.parametrize("heading", ["Verbrauch gesamt kWh", "Tagessumme kWh"])
def test_each_days_total_in_a_column_of_its_own(tmp_path, heading):
    totals = [round(sum(LOAD[n : n + 24]), 3) if n % 24 == 0 else "" for n in range(48)]
    assert_reads(tmp_path, rows(f"time;{heading};Verbrauch kWh", totals, LOAD), {"import": LOAD})


def test_equal_strings_of_panels_are_no_copies(tmp_path):
    assert "NAME=pv" in str(asked(tmp_path, rows("time;Load kW;PV1 kW;PV2 kW", LOAD, PV, PV), **ZONE))


@pytest.mark.parametrize("headings", ["Consumption kWh;Generation kWh", "Forbruk kWh;Produksjon kWh"])
def test_generation_that_stops_the_consumption_is_export(tmp_path, headings):
    assert_reads(tmp_path, rows(f"time;{headings}", IN, OUT), {"import": IN, "export": OUT})
    assert_reads(tmp_path, rows(f"time;{headings}", LOAD, PV), {"load": LOAD, "pv": PV})


@pytest.mark.parametrize(
    ("header", "cells"), [("All times are UTC\ntime;kWh", []), ("time;kWh;Time zone", ["UTC"])]
)
def test_utc_in_a_title_or_a_column(tmp_path, header, cells):
    data = read(tmp_path, rows(header, LOAD, *cells), **ZONE)
    assert data.channels["import"].start_s[0] == unix("2025-06-14T00:00Z")


def test_tables_side_by_side_with_the_values_first(tmp_path):
    days = [f"{sum(LOAD[24 * n : 24 * n + 24]):.2f};2025-06-{14 + n}" for n in range(2)] + [";"] * 46
    hours = [f"{value};{stamp}" for value, stamp in zip(LOAD, rows("", "x"), strict=True)]
    lines = [f"{day};{hour[:-2]}" for day, hour in zip(days, hours, strict=True)]
    assert_reads(tmp_path, ["kWh;From;kWh;From", *lines], {"import": LOAD})


def test_rows_of_an_unknown_kind_beside_known_ones_are_asked_about(tmp_path):
    lines = rows("time;What;Value", "Import (kWh)", IN) + rows("", "Müük", OUT)
    assert "--column 'Müük=ROLE'" in str(asked(tmp_path, lines, **ZONE))
