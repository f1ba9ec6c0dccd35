import json
import tomllib

import pytest

from tests.backtest.streets import write_table
from tests.backtest.test_command import backtest


def local_table(path, header, values):
    """Stamps that name no zone."""
    write_table(path, header, values)
    path.write_text(path.read_text().replace("+02:00", ""))


@pytest.fixture
def folder(tmp_path):
    write_table(tmp_path / "anna-import_2026.csv", "kwh", [1, 0] * 24)
    write_table(tmp_path / "anna-export_2026.csv", "kwh", [0, 2] * 24)
    (tmp_path / 'Ben "B"').mkdir()
    write_table(tmp_path / 'Ben "B"' / "download.csv", "import_kwh", [0.5, 0.7] * 24)
    write_table(tmp_path / "flat 1.csv", "import_kwh", [0.1, 0.2] * 24)
    write_table(tmp_path / "flat 2.csv", "import_kwh", [0.1, 0.2] * 24)
    (tmp_path / "notes.txt").write_text("Ask Ben about his roof.\n")
    return tmp_path


def drafted(folder, *args):
    return json.loads(backtest(folder, "--json", *args).stdout)


def fill_in(folder, *keys):
    path = folder / "study.toml"
    text = path.read_text()
    for key in keys:
        text = text.replace(f"\n# {key}", f"\n{key}")
    path.write_text(text)


def test_a_folder_becomes_a_study_and_then_a_report(folder):
    draft = drafted(folder, "--learn-days", 1)
    assert list(draft["homes"]) == ['Ben "B"', "Anna", "Flat 1", "Flat 2"]
    assert [need.split(":")[0] for need in draft["needs"]] == ["timezone", "currency", "[[tariffs]]"]
    assert draft["left_out"][0].startswith("notes.txt") and "by its name" in draft["check"][0]
    lacking = backtest(folder, status=2).stderr
    assert "timezone is missing" in lacking and "there are no prices" in lacking
    fill_in(folder, "timezone", "currency", "[[tariffs]]", "buy", "sell")
    before = (folder / "study.toml").read_bytes()
    result = drafted(folder, "--learn-days", 1, "--jobs", 1, "--report", folder / "report.html")
    assert result["homes"][1]["today_cents"] == 12 * 30 - 24 * 6
    assert "48.0 kWh fed in" in (folder / "report.html").read_text()
    assert (folder / "study.toml").read_bytes() == before


def test_the_examples_in_a_draft_work(folder):
    write_table(folder / "spot.csv", "EUR/MWh", [80, 90] * 24)
    drafted(folder)
    fill_in(folder, "timezone", "[[", "buy", "sell", "batter", "name", "price")
    study = tomllib.loads((folder / "study.toml").read_text())
    assert (study["currency"], study["price_file"], len(study["homes"])) == ("EUR", ["spot.csv"], 4)
    assert "payback" in backtest(folder, "--learn-days", 1, "--jobs", 1).stdout


def test_all_that_is_lacking_is_said_at_once(folder):
    local_table(folder / "cleo.csv", "import_kwh", [1, 2] * 24)
    local_table(folder / "dan.csv", "import_kwh", [1, 2] * 24)
    write_table(folder / "eve.csv", "import_kwh", [9, 8] * 10, minutes=1440)
    needs = "\n".join(drafted(folder)["needs"])
    for said in ("cleo.csv", "dan.csv", "eve.csv: its readings cover 24 hours", "share 2 whole days"):
        assert said in needs
    fill_in(folder, "timezone", "[[tariffs]]", "buy")
    lacking = backtest(folder, status=2).stderr
    assert "cleo.csv" in lacking and "dan.csv" in lacking


def test_a_draft_is_no_report(folder):
    done = backtest(folder, "--report", folder / "report.html", status=2)
    assert "It still needs" in done.stderr and not (folder / "report.html").exists()


def test_a_folder_without_exports_gets_no_study(tmp_path):
    (tmp_path / "empty.csv").touch()
    assert "empty.csv: is empty" in backtest(tmp_path, status=2).stderr
    assert not (tmp_path / "study.toml").exists()


@pytest.mark.parametrize(
    ("name", "said"), [("study.toml", "end the name with .html"), ("no/r.html", "no folder")]
)
def test_a_report_that_cannot_be_written_is_refused_before_the_work(folder, name, said):
    assert said in backtest(folder, "--report", folder / name, status=2).stderr
    assert not (folder / "study.toml").exists()


def test_a_draft_shows_what_may_be_misread(folder):
    write_table(folder / "cleo.csv", "import_kwh", [100, 90] * 24)
    assert "cleo.csv: import is 2,280 kWh a day" in "\n".join(drafted(folder)["check"])


def test_words_in_a_file_do_not_pass_for_a_hint(folder):
    (folder / "area = 5.csv").touch()
    assert drafted(folder)["left_out"][0].startswith("area = 5.csv: is empty")
