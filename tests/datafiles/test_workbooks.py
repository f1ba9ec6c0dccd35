"""Workbooks read as their tables do, and oversized ones are refused before they are parsed."""

import io
import random
import zipfile
from datetime import time, timedelta

import openpyxl
import pytest

from controller.datafiles import workbook
from controller.documents.errors import InputError
from tests.datafiles.portals import IN, LOAD, OUT, TIMES, ZONE, asked, assert_reads, rows
from tests.datafiles.reading import read

WALL = [at.replace(tzinfo=None) for at in TIMES]
SHEET = "xl/worksheets/sheet1.xml"


def book(**sheets):
    made, file = openpyxl.Workbook(), io.BytesIO()
    made.remove(made.active)
    for name, lines in sheets.items():
        sheet = made.create_sheet(name)
        for line in lines:
            sheet.append(line)
    made.save(file)
    return file.getvalue()


def table(heading="Import kWh", values=LOAD):
    return [["Zeit", heading], *zip(WALL, values, strict=False)]


def edited(change, part=SHEET):
    file, source = io.BytesIO(), zipfile.ZipFile(io.BytesIO(book(a=table())))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            archive.writestr(name, change(source.read(name)) if name == part else source.read(name))
    return file.getvalue()


WAYS = {
    "stamps": table(),
    "a title and empty rows": [["Lastgang"], [], *([None, *line] for line in table())],
    "dates and times": [
        ["Date", "Time", "kWh"],
        *([at.date(), time(at.hour), v] for at, v in zip(WALL, LOAD, strict=False)),
    ],
    "ends up to 24:00": [
        ["Date", "End", "kWh"],
        *([at.date(), timedelta(hours=at.hour + 1), v] for at, v in zip(WALL, LOAD, strict=False)),
    ],
    "numbers as text": table(values=[str(value).replace(".", ",") for value in LOAD]),
    "pasted into one column": [[line] for line in rows("time;kWh", LOAD)],
    "a row per day": [["kWh"], ["Day", *map(time, range(24))], [WALL[0], *LOAD[:24]], [WALL[24], *LOAD[24:]]],
}


@pytest.mark.parametrize("way", WAYS)
def test_a_sheet_reads_as_its_table(tmp_path, way):
    assert_reads(tmp_path, book(a=WAYS[way]), {"import": LOAD})


def test_a_number_is_never_taken_for_thousands(tmp_path):
    values = [950, 1.234] * 24
    assert_reads(tmp_path, book(a=table("Wh", values)), {"import": [value / 1000 for value in values]})


def test_the_sheet_with_the_readings_is_found_or_asked_for(tmp_path):
    days = [["Tag", "kWh"], [WALL[0], 20.5], [WALL[24], 21.5]]
    assert_reads(tmp_path, book(Info=[["Name", "A"]], Tage=days, Werte=table()), {"import": LOAD})
    both = book(Bezug=table(values=IN), Abgabe=table("Export kWh", OUT))
    assert asked(tmp_path, both, **ZONE).needs[0].choices == ("Bezug", "Abgabe")
    assert_reads(tmp_path, both, {"export": OUT}, sheet="abgabe")


@pytest.mark.parametrize("size", [b"A1:XFD1048576", b"A1:A1"])
def test_the_declared_size_is_not_believed(tmp_path, size):
    content = edited(lambda xml: xml.replace(b"A1:B49", size))
    assert size in zipfile.ZipFile(io.BytesIO(content)).read(SHEET)
    assert_reads(tmp_path, content, {"import": LOAD})


@pytest.mark.parametrize(
    ("change", "part", "message"),
    [
        (lambda xml: xml + b" " * 2**23, SHEET, "once unpacked"),
        (lambda xml: xml.replace(b"</row>", b"</row>" + b"<row></row>" * 6000), SHEET, "cells"),
        (lambda xml: xml.replace(b"<fonts", b"<a/>" * 300_000 + b"<fonts"), "xl/styles.xml", "formats"),
        (lambda xml: xml.replace(b'<row r="49"', b'<row r="2000000000"'), SHEET, "rows"),
        (lambda xml: xml.replace(b'r="B49"', b'r="XFD49"'), SHEET, "2000 columns"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, SHEET, "damaged"),
        (lambda xml: xml[:-500], SHEET, "damaged"),
    ],
)
def test_limits(tmp_path, monkeypatch, change, part, message):
    for name, limit in (("MAX_BYTES", 2**22), ("MAX_CELLS", 100_000), ("_MAX_ROWS", 10_000)):
        monkeypatch.setattr(workbook, name, limit)
    with pytest.raises(InputError, match=message):
        read(tmp_path, edited(change, part), **ZONE)


def test_a_download_that_was_cut_short(tmp_path):
    content = book(a=table())
    for length in random.Random(0).sample(range(10, len(content)), 10):
        with pytest.raises(InputError, match="damaged"):
            read(tmp_path, content[:length], **ZONE)
