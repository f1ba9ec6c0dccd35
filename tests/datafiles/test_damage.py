"""Damaged and oversized files give a message, and nothing else."""

import gzip
import json
import random

import numpy as np
import pytest

from controller.datafiles import reader
from controller.datafiles.context import MAX_BYTES, MAX_ROWS
from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from tests.datafiles.reading import green_button, local_times, nem12_channel, read, saved

TIMES = local_times("2024-10-27T01:00+02:00", 7, 30)
STATES = [
    {"entity_id": "sensor.energy", "state": f"{n}.5", "last_changed": f"{at}"} for n, at in enumerate(TIMES)
]
FILES = [
    ["start,load_kw,pv_kwh,buy", *(f"{at.isoformat()},1.5,0.25,0.3" for at in TIMES)],
    ["Datum;Zeit von;Zeit bis;Verbrauch [kWh]", *(f"{at:%d.%m.%Y;%H:%M;%H}:59;1,234" for at in TIMES[::2])],
    [
        "Ende;Register;Zählerstand;Unit",
        *(f"{at:%d/%m/%Y %H:%M};Bezug;5{n}0;Wh" for n, at in enumerate(TIMES)),
    ],
    ["time,area,price", *(f"{at.timestamp():.0f},AT,12 ct/kWh" for at in TIMES)],
    [*nem12_channel("E1", "1", quality="V"), "400,1,48,A,,", "900"],
    [green_button(({"uom": 72, "accumulationBehaviour": 1}, [(1_700_000_000 + n, 1, n) for n in range(3)]))],
    [json.dumps([STATES])],
    ["Fecha;Hora;Consumo kWh;Otro kWh", *(f"27/10/2024;{n};0,{n % 7};{n % 3}" for n in range(1, 26))],
    ["Tag;0:00;6:00;12:00;18:00;kWh", *(f"{day}.03.2024;1;2;;4;7" for day in (30, 31)), "Summe;2;4;;8;14"],
    [";Strom kWh;;Gas;", "von;Wert;von;Wert;Stand", *(f"{at};{at.hour};{at};1;5{at.hour}" for at in TIMES)],
    [
        "EAN;11;11;22",
        "Richtung;Bezug;Bezug;Export",
        "Zeit;T1 kWh;T2 kWh;in kWh",
        *(f"{at};1;;2" for at in TIMES),
    ],
    [f"{at};Import;{n}" for n, at in enumerate(TIMES)] + [";;21"],
]
PIECES = [
    *',;\t\n"-.:0919 <>[]{}\0é²٣',
    "",
    "1e999",
    "nan",
    "9" * 30,
    "1e-320",
    "kWh",
    "24:00",
    "\n\n",
    "300,",
    "\\ud800",
]
HINTS = [
    {},
    {},
    {},
    {"unit": "W"},
    {"readings": "counter"},
    {"stamps": "end"},
    {"channel": "buy"},
    {"area": "at"},
]


def damaged(rng):
    text = "\n".join(rng.choice(FILES))
    for _ in range(rng.randint(1, 3)):
        at, lines = rng.randrange(len(text) + 1), text.split("\n")
        text = rng.choice(
            [
                *[text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 1, 5]) :]] * 4,
                text[:at],
                text.replace(text[at : at + rng.randint(1, 4)] or "0", rng.choice(PIECES)),
                "\n".join(lines[:1] + rng.choices(lines, k=rng.randint(1, 8))),
            ]
        )
    return text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_damage_gives_a_message_or_sound_series(tmp_path, seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(20_000 if seed else 1000):
        text = damaged(rng)
        try:
            data = read(tmp_path, text, timezone="Europe/Vienna", **rng.choice(HINTS))
        except InputError as error:
            assert "meter.csv" in str(error), text
            continue
        accepted += 1
        json.dumps(summarise(data), allow_nan=False)
        for series in data.channels.values():
            assert np.isfinite(series.values).all() and (series.start_s < series.end_s).all(), text
            assert (series.start_s[1:] >= series.end_s[:-1]).all(), text
    assert accepted > 100


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    source = saved(tmp_path, "")
    with (tmp_path / source.path).open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        reader.read_file(source, tmp_path)


def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="1 MiB once unpacked"):
        read(tmp_path, gzip.compress(b"0" * 2**22))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: "start,load_kw\n" + "1\n" * MAX_ROWS, "3,000,000 rows"),
        (lambda: "[" * 100_000, "not a complete history"),
        (lambda: '<feed xmlns="http://naesb.org/espi">' + "<a>" * 100, "nested"),
        (lambda: gzip.compress(b"start,load_kw\n" * 99)[:-9], "damaged"),
        (lambda: " \n", "empty"),
        (lambda: bytes(range(256)), "not a text file"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content())
