"""The commented files in config/keys against the settings that the product reads."""

import re
import tomllib
import typing

import msgspec
import pytest

from controller.backtest.study import Study
from controller.config.case import Case
from controller.config.home import HomeFile
from controller.core.home.street import Street
from controller.documents.file_source import FileSource
from controller.documents.parsing import load
from drivers.mapfile import RegisterMap
from drivers.meters.fieldmap import FieldMap
from sim_devices.bench import BenchSpec
from tests.support import ROOT

SHAPES = {
    "home": HomeFile,
    "street": Street,
    "case": Case,
    "study": Study,
    "bench": BenchSpec,
    "register-map": RegisterMap,
    "field-map": FieldMap,
}
every_file = pytest.mark.parametrize("name", SHAPES)


def path_of(name):
    return ROOT / "config/keys" / f"{name}.toml"


def tables_in(kind):
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        return {kind}.union(*(tables_in(field.type) for field in msgspec.structs.fields(kind)))
    return set().union(*map(tables_in, typing.get_args(kind)))


def keys_of(tables):
    return {key for table in tables for key in table.__struct_fields__}


def explained(text):
    """The keys that have a comment on their line or above their paragraph, or are quoted in a comment."""
    keys = set(re.findall(r"`(\w+)`", text))
    for paragraph in text.split("\n\n"):
        introduced = False
        for line in paragraph.splitlines():
            if table := re.fullmatch(r"\[+([\w.]+)\]+", line):
                keys.update(table[1].split("."))
                introduced = False
            elif setting := re.match(r"(?:# )?(\w+)(?:\.\w+)? = (.*)", line):
                if introduced or "  # " in setting[2]:
                    keys.update([setting[1], *re.findall(r"(\w+) = ", setting[2])])
            else:
                introduced = True
    return keys


@every_file
def test_every_key_is_explained(name):
    elsewhere = {FileSource} | (tables_in(Street) if name == "study" else set())
    keys = keys_of(tables_in(SHAPES[name]) - elsewhere)
    assert keys and keys - explained(path_of(name).read_text()) == set()


def test_a_key_without_a_comment_is_not_explained():
    assert explained("a = 1  # why\nb = 2\n\n# why\nc = 3\n\n# d = 4") == {"a", "c"}


def test_every_hint_is_named():
    page = (ROOT / "docs/files.md").read_text()
    assert [key for key in FileSource.__struct_fields__ if f"`{key}`" not in page] == []


def departures(written, read):
    """The keys that are written out with another value than their default."""
    if isinstance(read, msgspec.Struct) and isinstance(written, dict):
        for field in msgspec.structs.fields(read):
            if field.name in written:
                value, text = getattr(read, field.name), written[field.name]
                if isinstance(text, dict) or (isinstance(text, list) and dict in map(type, text)):
                    yield from departures(text, value)
                elif not field.required and value != field.default:
                    yield field.name
    elif isinstance(written, dict):
        for key in written:
            yield from departures(written[key], read[key])
    elif isinstance(written, list):
        for pair in zip(written, read, strict=True):
            yield from departures(*pair)


@every_file
def test_the_file_loads_and_shows_the_defaults(name):
    required_here = {
        "home": {"latitude", "longitude", "peak_kw", "tilt_deg", "compass_deg"},
        "study": {"timezone"},
        "field-map": {"topic"},
    }
    written = tomllib.loads(path_of(name).read_text())
    assert set(departures(written, load(path_of(name), SHAPES[name]))) == required_here.get(name, set())
