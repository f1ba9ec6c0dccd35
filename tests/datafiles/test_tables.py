"""Plain tables: the same result however they are saved, and a message where they are ambiguous."""

import gzip
import io
import random
import zipfile

import pytest

from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from tests.datafiles.reading import kwh, local_times, read, unix

AUTUMN, SPRING = "2024-10-27T00:00+02:00", "2024-03-31T00:00+01:00"
VALUES = [round(0.1 + n * 37 % 11 / 8, 3) for n in range(100)]


def table(first=AUTUMN, header="start,import_kwh", spell="%Y-%m-%d %H:%M", shift=0):
    times = local_times(first, len(VALUES) + 1)[shift:]
    separator = ";" if "," in spell else ","
    rows = [f"{time:{spell}}{separator}{value}" for time, value in zip(times, VALUES, strict=False)]
    return [header.replace(",", separator), *rows]


def assert_clean(data, first=AUTUMN):
    series = data.channels["import"]
    assert series.start_s.tolist() == [unix(first) + 900 * n for n in range(len(VALUES))]
    assert kwh(series) == VALUES


def hourly(header, *rows):
    return [header, *(f"2024-06-01T{hour:02}:00Z,{row}" for hour, row in enumerate(rows))]


def zipped(content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("meter.csv", content)
    return archive.getvalue()


SAVED = {
    "utf-16": lambda rows: "\r\n".join(rows).encode("utf-16"),
    "utf-16 without a mark": lambda rows: "\n".join(rows).encode("utf-16-be"),
    "code page and title": lambda rows: "\r".join(['Zähler 5" Süd', "Von,01.01.2024", *rows]).encode(
        "cp1252"
    ),
    "gzip": lambda rows: gzip.compress("\n".join(rows).encode()),
    "zip": lambda rows: zipped("\n".join(rows)),
    "decimal commas": lambda rows: ["sep=;", *(row.replace(",", ";").replace(".", ",") for row in rows)],
    "tabs and capitals": lambda rows: [row.replace(",", "\t").upper() for row in rows],
    "quotes": lambda rows: ['"' + row.replace(",", '", "') + '"' for row in rows],
    "empty rows and columns": lambda rows: [line for row in rows for line in (f",{row},,", ",,,", "")],
    "newest first": lambda rows: [rows[0], *rows[:0:-1]],
    "header again and a total": lambda rows: [*rows[:50], rows[0], *rows[50:], "Total,71.2"],
    "units on a second line": lambda rows: ["start,import", ",kWh", *rows[1:]],
    "units in the cells": lambda rows: ["start,import", *(f"{row} kWh" for row in rows[1:])],
    "a remark below the header": lambda rows: [rows[0], "local,all phases", "-----,-----", *rows[1:]],
    "a title that speaks of time": lambda rows: ["Time span,autumn", *rows],
    "estimated rows": lambda rows: [
        f"{rows[0]},Type",
        *(f"{row},{'Actual' if ':00' in row else 'Estimated'}" for row in rows[1:]),
    ],
    "a row twice": lambda rows: [*rows, rows[-1]],
}


@pytest.mark.parametrize("way", SAVED)
def test_saved_another_way(tmp_path, way):
    assert_clean(read(tmp_path, SAVED[way](table()), timezone="europe/vienna"))


@pytest.mark.parametrize("first", [AUTUMN, SPRING])
@pytest.mark.parametrize(
    "spell",
    [
        *("%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M", "%A, %B %d, %Y %H:%M", "%Y%m%d%H%M"),
        *("%Y/%m/%d %H.%M", "%Y-%m-%dT%H:%M:%S.%f%z", "%d %B %Y %H:%M %Z", "%a, %d %b %Y %H:%M:%S %z"),
    ],
)
def test_date_spellings_through_both_clock_changes(tmp_path, first, spell):
    assert_clean(read(tmp_path, table(first, spell=spell), timezone="Europe/Vienna"), first)


@pytest.mark.parametrize("first", [AUTUMN, SPRING])
@pytest.mark.parametrize(
    ("header", "hints"), [("end,import_kwh", {}), ("time,import_kwh", {"stamps": "end"})]
)
def test_end_stamps(tmp_path, first, header, hints):
    assert_clean(read(tmp_path, table(first, header, shift=1), timezone="Europe/Vienna", **hints), first)


def test_whole_days_from_a_step_after_midnight_are_end_stamps(tmp_path):
    data = read(tmp_path, table(header="time,import_kwh", shift=1), timezone="Europe/Vienna")
    assert_clean(data)
    assert any("--stamps start" in note for note in data.notes)


@pytest.mark.parametrize(
    "spell", [lambda s: int(s), lambda s: int(s) * 1000, lambda s: round(s / 86400 + 25569, 5)]
)
def test_counted_stamps(tmp_path, spell):
    rows = [f"{spell(unix(AUTUMN) + 900 * n)},{value * 1000}" for n, value in enumerate(VALUES)]
    assert_clean(read(tmp_path, ["Time (UTC),Import [Wh]", *rows]))


def test_shuffled_rows(tmp_path):
    header, *rows = table(spell="%Y-%m-%dT%H:%M%z")
    random.Random(1).shuffle(rows)
    assert_clean(read(tmp_path, [header, *rows]))


def test_kilowatts_and_prices_come_through_exactly(tmp_path):
    data = read(tmp_path, hourly("start,load_kw,pv_kw,buy,sell", "0.1,1.234,0.3,-0.07", "0.7,0,0.29,1e-3"))
    assert {name: series.values.tolist() for name, series in data.channels.items()} == {
        "load": [0.1, 0.7],
        "pv": [1.234, 0],
        "buy": [0.3, 0.29],
        "sell": [-0.07, 0.001],
    }


@pytest.mark.parametrize(
    ("heading", "channel", "value", "currency"),
    [
        ("Preis (ct/kWh)", "buy", 0.5, None),
        ("eur_per_mwh", "buy", 0.05, "EUR"),
        ("Export rate (p/kWh)", "sell", 0.5, "GBP"),
        ("buy_per_kwh", "buy", 50, None),
        ("buy_kwh", "import", 50, None),
        ("load_c_kwh", "load", 50, None),
        ("Solar power (watts)", "pv", 0.05, None),
        ("Verbrauch (K Wh)", "import", 50, None),
        ("EinspeisungKWh", "export", 50, None),
    ],
)
def test_headings(tmp_path, heading, channel, value, currency):
    data = read(tmp_path, hourly(f"start,{heading}", 50, 50))
    assert (data.channels[channel].values[0], data.currency) == (value, currency)


def test_signed_grid_power_is_split(tmp_path):
    channels = read(tmp_path, hourly("time,grid_w,Temperature", "500,20", "-2000,21")).channels
    assert (kwh(channels["import"]), kwh(channels["export"])) == ([0.5, 0], [0, 2])


def test_registers_add_up_unless_their_total_is_there(tmp_path):
    header = "time,Import T1 kWh,Import T2 kWh"
    assert kwh(read(tmp_path, hourly(header, "1,2", "0,1")).channels["import"]) == [3, 1]
    assert kwh(read(tmp_path, hourly(f"{header},Import kWh", "1,2,3", "0,1,1")).channels["import"]) == [3, 1]


def test_gaps_are_reported_and_not_filled(tmp_path):
    rows = hourly("start,load_kw", 1, 1, 1, "", 1, 1, 1, 1)
    del rows[6]
    summary = summarise(read(tmp_path, rows))
    assert (summary["intervals"], summary["load_kwh"], summary["gaps"], summary["gap_hours"]) == (6, 6, 2, 2)
    assert summary["first_gaps"][1] == {"start": "2024-06-01T05:00:00Z", "end": "2024-06-01T06:00:00Z"}


def test_the_step_may_change(tmp_path):
    times = local_times("2025-09-30T20:00Z", 2, 60) + local_times("2025-09-30T22:00Z", 8)
    buy = read(tmp_path, ["start,buy", *(f"{time.isoformat()},0.2" for time in times)]).channels["buy"]
    assert (buy.end_s - buy.start_s).tolist() == [3600] * 2 + [900] * 8


@pytest.mark.parametrize(
    ("readings", "used"),
    [
        ((5000, 5001, "", 5004), [1, 3]),
        ((5000, 5001, 0, 5003, 5004), [1, 2, 1]),
        ((7, 8, 9, 0.5, 1.5), [1, 1, 0.5, 1]),
        ((5000, 5001, 300, 301), [1, 1]),
        ((5000, 5001, 5000.9, 5002), [1, 0, 1]),
    ],
    ids=["blank", "dropout", "daily reset", "new meter", "small fall"],
)
def test_counters(tmp_path, readings, used):
    assert kwh(read(tmp_path, hourly("time,counter_kwh", *readings)).channels["import"]) == used


def test_a_counter_is_known_by_its_size(tmp_path):
    assert kwh(read(tmp_path, hourly("time,import_kwh", 5000, 5001, 5003)).channels["import"]) == [1, 2]
    with pytest.raises(InputError, match="--readings counter"):
        read(tmp_path, hourly("time,import_kwh", 50, 51, 53))


def test_thousands(tmp_path):
    rows = [row.replace("Z,", "Z;") for row in hourly("start;import_wh", "1.234", "1.000,5", "950")]
    assert kwh(read(tmp_path, rows).channels["import"]) == [1.234, 1.0005, 0.95]


AMBIGUOUS = {
    "--dates": (["time,kWh", "01/02/2024 00:00Z,1", "01/02/2024 01:00Z,2"], {"dates": "month-first"}),
    "--timezone": (["time,kWh", "2024-06-01 00:00,1", "2024-06-01 01:00,2"], {"timezone": "+02:00"}),
    "--unit": (hourly("time,value", 1000, 2000), {"unit": "Wh"}),
    "--decimal": (hourly("time,Wh", '"1,000"', '"2,000"'), {"decimal": "point"}),
    "--meter": ([*hourly("time,home,kWh", "a,5", "a,5"), *hourly("", "b,1", "b,2")], {"meter": "b"}),
    "--column": (hourly("time,a_kwh,b_kwh", "5,1", "5,2"), {"columns": {"B_kWh": "import"}}),
    "--readings": (hourly("time,kWh", *(n * (n + 1) / 2 for n in range(24))), {"readings": "counter"}),
}


@pytest.mark.parametrize("flag", AMBIGUOUS)
def test_the_message_names_the_flag_that_settles_it(tmp_path, flag):
    rows, hints = AMBIGUOUS[flag]
    with pytest.raises(InputError, match=f"meter.csv.*{flag}"):
        read(tmp_path, rows)
    assert kwh(read(tmp_path, rows, **hints).channels["import"])[:2] == [1, 2]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-06-01T02:00Z,abc", "'abc' is not a number"),
        ("2024-06-01T02:00Z,inf", "not a number"),
        ("2024-06-01T02:00Z,0,5", "more cells"),
        ("2024-06-31T02:00Z,1", "no day"),
        ("2024-06-01T25:00Z,1", "not a date"),
        (",1", "not a date"),
        ("2024-06", "not a date"),
        ("2024-06-01T01:00Z,9", "another value.*line 3"),
        ('2024-06-01T02:00Z,"1', "quotation mark"),
        ("start,pv_kwh", "another table"),
    ],
)
def test_no_row_is_dropped_silently(tmp_path, row, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read(tmp_path, [*hourly("start,import_kwh", 1, 2), row, "2024-06-01T03:00Z,1"])


def test_a_time_that_the_clocks_skip(tmp_path):
    rows = table(SPRING)
    assert_clean(read(tmp_path, [*rows, "2024-03-31 02:15,"], timezone="Europe/Vienna"), SPRING)
    with pytest.raises(InputError, match="does not exist in Europe/Vienna"):
        read(tmp_path, [*rows, "2024-03-31 02:15,1"], timezone="Europe/Vienna")


@pytest.mark.parametrize("first", [1, 3, 10])
def test_exports_that_were_joined_repeat_their_header(tmp_path, first):
    lines = hourly("time,kwh", *range(24, 0, -1))
    lines.insert(1 + first, lines[0])
    assert kwh(read(tmp_path, lines).channels["import"]) == list(range(24, 0, -1))


@pytest.mark.parametrize("headings", ["Bezug kWh,Lieferung kWh", "kWh in,kWh out"])
def test_a_pair_of_directions(tmp_path, headings):
    channels = read(tmp_path, hourly(f"time,{headings}", "2,0", "1,3")).channels
    assert (kwh(channels["import"]), kwh(channels["export"])) == ([2, 1], [0, 3])


def test_unnamed_energy_beside_export_or_pv_is_not_left_out(tmp_path):
    lines = hourly("time,energy_kwh,pv_kwh", "2,0", "1,3")
    with pytest.raises(InputError, match="--column 'energy_kwh=ROLE'"):
        read(tmp_path, lines)
    assert kwh(read(tmp_path, lines, columns={"energy_kwh": "load"}).channels["load"]) == [2, 1]


def test_a_day_of_uneven_climbing_is_a_counter(tmp_path):
    used = [(7 * hour % 13) / 8 for hour in range(23)]
    lines = hourly("time,import_kwh", *(sum(used[:hour]) for hour in range(24)))
    assert kwh(read(tmp_path, lines).channels["import"]) == used


@pytest.mark.parametrize("spelling", ["{}:00 26.05.2024", "2024年5月26日 {}:00"])
def test_the_clock_first_or_the_date_in_characters(tmp_path, spelling):
    lines = ["time,kwh", *(f"{spelling.format(hour)},1" for hour in (9, 10))]
    starts = read(tmp_path, lines, timezone="UTC").channels["import"].start_s.tolist()
    assert starts == [unix("2024-05-26T09:00Z"), unix("2024-05-26T10:00Z")]


@pytest.mark.parametrize("hours", [range(6), range(15, 24), range(24)])
def test_a_range_of_clock_times_is_no_offset(tmp_path, hours):
    rows = [f"2024-06-01,{hour:02}:00-{(hour + 1) % 24:02}:00,{1 + hour % 3}" for hour in hours]
    series = read(tmp_path, ["Date,Time,kWh", *rows], timezone="Europe/Vienna").channels["import"]
    assert series.start_s.tolist() == [unix(f"2024-06-01T{hour:02}:00+02:00") for hour in hours]
    assert kwh(series) == [1 + hour % 3 for hour in hours]


@pytest.mark.parametrize(("heading", "first"), [("Hour", 0), ("Hour", 1), ("Stunde", 1), ("Hour ending", 1)])
def test_hours_may_be_numbered(tmp_path, heading, first):
    rows = [f"2024-06-{1 + n // 24:02},{first + n % 24},0.5" for n in range(30)]
    series = read(tmp_path, [f"Date,{heading},kWh", *rows], timezone="Europe/Vienna").channels["import"]
    assert (series.start_s[0], kwh(series)) == (unix("2024-06-01T00:00+02:00"), [0.5] * 30)


def test_numbered_hours_give_way_to_a_clock(tmp_path):
    rows = [f"2024-06-01,{1 + n // 2},{n // 2:02}:{n % 2 * 30:02},0.5" for n in range(48)]
    series = read(tmp_path, ["Date,Hour ending,Time,kWh", *rows], timezone="UTC").channels["import"]
    assert (series.start_s[0], kwh(series)) == (unix("2024-06-01T00:00Z"), [0.5] * 48)
