"""The usual slips in a typed file are refused with their fix."""

import re

import pytest

from controller.backtest.study_reader import load_study
from controller.documents import parsing
from controller.documents.errors import InputError

TOP = 'timezone = "UTC"\n'
TARIFF = "[[tariffs]]\nbuy = 0.3\n"
HOME = '[[homes]]\nname = "a"\nfiles = ["a.csv"]\n'


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("a = 0,3", "decimal point"),
        ("a = .3", "a 0 before"),
        ("a = 10 kWh", "without its unit"),
        ("a = 28.03.2024", "dates like"),
        ("a = True", "lower case"),
        ("a = Europe/Vienna # it's 1,5", "double quotes"),
        ("a = “b”", "curly quotes"),
        ("a =\xa01", "no-break"),
        ('a = "C:\\Users\\b.csv"', "paths with /"),
        ('a = "data\\anna.csv"', "paths with /"),
        ("a = {\n  b = 1\n}", "on one line"),
        ("```toml\na = 1\n```", "```"),
        ('{"a": [1, 2,\n]}', "comma"),
        ('{"a": 1,}', "comma"),
        ('{\n// b\n"a": 1}', "no comments"),
        ("{'a': 1}", "put text in double quotes"),
        ('{"a": "C:\\data"}', "paths with /"),
    ],
)
def test_bad_syntax(tmp_path, text, fix):
    (tmp_path / "file").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(fix)):
        parsing.parse(tmp_path / "file")


def test_a_bad_line_is_not_shown(tmp_path):
    (tmp_path / "file").write_text("password = sesame")
    with pytest.raises(InputError) as refusal:
        parsing.parse(tmp_path / "file")
    assert "sesame" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        (TOP + 'first_day = "28.03.2024"\n' + TARIFF + HOME, "use a date like"),
        (TOP + "first_day = 2024-03-28T00:00:00\n" + TARIFF + HOME, "with no time"),
        (TOP + TARIFF.replace("0.3", '"0.3"') + HOME, 'tariffs[0].buy is "0.3"; use a number without quotes'),
        (TOP + "[tariffs]\nbuy = 0.3\n" + HOME, "[[tariffs]]"),
        (TOP + "buy = 0.3\n" + HOME, "write [[tariffs]] above it"),
        (
            TOP + TARIFF + HOME + "import_limit_kw = 3",
            "homes[0].import_limit_kw is not a known key here; move",
        ),
        (TOP + TARIFF + HOME + 'timezone = "UTC"', "the keys here are name"),
        (TOP + TARIFF + HOME.replace("a.csv", "data\\new.csv"), "with / in place of \\"),
        (TOP + TARIFF + HOME.replace("a.csv", "*.csv"), "name each file"),
        (TOP + TARIFF + HOME.replace("a.csv", "~/a.csv"), "in place of ~"),
    ],
)
def test_bad_keys_and_values(tmp_path, text, fix):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(fix)):
        load_study(tmp_path / "study.toml", 0)
