"""What the daemon makes of a damaged or missing ledger, and the daily copies that it keeps."""

import os
import random
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from controller.store import FILE_NAME, Archive, backups, salvage
from controller.store.backups import DailyCopies, copies_folder, daily_copies
from tests.core.ledger.recorder import START_S
from tests.store.ledgers import overwrite, record, rows, run_sql
from tests.support import ROOT

KEY = bytes(32)
PAGE = 4096


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return record(tmp_path_factory.mktemp("original"), 20 * 24)


@pytest.fixture
def ledger(original, tmp_path):
    shutil.copy(original, tmp_path)
    return tmp_path / FILE_NAME


def restart(folder, key=KEY):
    copies = DailyCopies(folder, key)
    store = copies.open_store()
    store.close()
    assert store.recording
    return " ".join(store.problems + copies.problems)


def tend(folder, day, copies=None):
    copies = copies or DailyCopies(folder, KEY)
    copies.tend(START_S + 86400 * day)
    copies.finish(120)
    return " ".join(copies.problems)


def pages(path, kind):
    """Each page of that kind with its number of rows, by SQLite's own account."""
    with closing(sqlite3.connect(path)) as db:
        try:
            query = "SELECT pageno, ncell FROM dbstat JOIN sqlite_schema USING (name) WHERE type = 'table'"
            return db.execute(f"{query} AND pagetype = ?", [kind]).fetchall()
        except sqlite3.OperationalError:
            pytest.skip("this SQLite has no dbstat")


def test_every_table_has_a_primary_key_or_carrying_twice_would_double_its_rows(original):
    with closing(sqlite3.connect(original)) as db:
        for (table,) in db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall():
            assert any(column[5] for column in db.execute(f"PRAGMA table_info({table})")), table


@pytest.mark.parametrize("seed", range(6))
def test_only_the_rows_of_ruined_pages_are_lost(original, ledger, seed):
    dice = random.Random(seed)
    ruined = dice.sample(pages(original, "leaf"), 1 + seed % 3)
    for number, _ in ruined:
        overwrite(ledger, (number - 1) * PAGE, dice.choice([bytes(PAGE), b"\xff" * PAGE]))
    damaged = ledger.read_bytes()
    assert "set aside" in restart(ledger.parent)
    assert rows(ledger) <= rows(original)
    assert len(rows(original) - rows(ledger)) == sum(count for _, count in ruined)
    assert (ledger.parent / f"{FILE_NAME}.damaged-1").read_bytes() == damaged
    assert restart(ledger.parent) == ""


@pytest.mark.parametrize("length", [16, 100, PAGE])
def test_nothing_is_lost_with_the_files_beginning(original, ledger, length):
    overwrite(ledger, 0, b"x" * length)
    restart(ledger.parent)
    assert rows(ledger) == rows(original)


def test_a_file_that_has_lost_its_end_keeps_the_rest(original, ledger):
    kept = original.stat().st_size // PAGE - 3
    os.truncate(ledger, kept * PAGE)
    restart(ledger.parent)
    lost = rows(original) - rows(ledger)
    assert 0 < len(lost) <= sum(count for number, count in pages(original, "leaf") if number > kept)


def test_a_garbled_record_is_left_behind_and_no_other(original, ledger):
    run_sql(ledger, "UPDATE progress SET state = x'c1'")
    restart(ledger.parent)
    assert [row[0] for row in rows(original) ^ rows(ledger)] == ["progress"]


@pytest.mark.parametrize("seed", range(12))
def test_any_damage_leaves_a_ledger_that_reads_whole(ledger, tmp_path, seed):
    dice = random.Random(seed)
    for _ in range(dice.choice([1, 5, 40])):
        overwrite(
            ledger, dice.randrange(100, ledger.stat().st_size), dice.randbytes(dice.choice([1, 30, 600]))
        )
    (new := tmp_path / "new").mkdir()
    salvage.carry_over(ledger, new / FILE_NAME)
    assert restart(new) == ""
    assert len(Archive(new).days()) <= 21 and len(Archive(new).slots(0, 2**40)) <= 481


def test_a_damaged_ledger_of_the_first_release_is_carried_over(tmp_path):
    for name in ("sound", "damaged"):
        shutil.copytree(ROOT / "tests/compat/release-0.1.0/street/ada/state", tmp_path / name)
    overwrite(tmp_path / "damaged" / FILE_NAME, 0, bytes(100))
    assert restart(tmp_path / "sound") == "" and "set aside" in restart(tmp_path / "damaged")
    assert Archive(tmp_path / "damaged").days() == Archive(tmp_path / "sound").days() != []


def test_a_power_cut_while_carrying_over_is_made_up_for_at_the_next_start(original, ledger, monkeypatch):
    overwrite(ledger, 0, bytes(16))
    insert = salvage._insert

    def cut_short(db, statement, batch):
        if db.execute("PRAGMA database_list").fetchone()[2] == str(ledger):
            insert(db, statement, batch[:3])
            raise OSError("cut")
        return insert(db, statement, batch)

    with monkeypatch.context() as patch:
        patch.setattr(salvage, "_insert", cut_short)
        assert "cut" in restart(ledger.parent)
    restart(ledger.parent)
    assert rows(ledger) == rows(original)


def test_five_daily_copies_are_kept_whatever_the_clock_says(ledger):
    for day in (0, 0.2, 4000, 1, 2, 3, 4, 5):
        assert tend(ledger.parent, day + 0.5) == ""
    copies = daily_copies(copies_folder(ledger.parent, KEY))
    assert [copy.name.split("-")[0] for copy in copies] == ["7", "6", "5", "4", "3"]
    assert rows(copies[0]) == rows(ledger) and not any(copy.stat().st_mode & 0o077 for copy in copies)


@pytest.mark.parametrize("mishap", [os.unlink, lambda path: path.write_bytes(b"x" * 99_999)])
def test_a_ledger_that_is_gone_comes_back_from_its_copy_but_not_for_another_key(original, ledger, mishap):
    tend(ledger.parent, 0)
    mishap(ledger)
    assert "records" in restart(ledger.parent) and rows(ledger) == rows(original)
    ledger.unlink()
    assert restart(ledger.parent, b"k" * 32) == "" and not Archive(ledger.parent).days()


def test_a_ledger_removed_under_a_running_daemon_never_pushes_the_good_copies_out(original, ledger):
    copies = DailyCopies(ledger.parent, KEY)
    store = copies.open_store()
    tend(ledger.parent, 0, copies)
    ledger.unlink()
    store.put("overrides", 7)
    for day in range(1, 7):
        tend(ledger.parent, day, copies)
    store.close()
    assert Archive(ledger.parent).days() == Archive(original.parent).days()


def test_a_damaged_ledger_is_not_copied(original, ledger):
    tend(ledger.parent, 0)
    overwrite(ledger, (pages(original, "leaf")[0][0] - 1) * PAGE, bytes(PAGE))
    assert "Restart coopgrid" in tend(ledger.parent, 1)
    assert len(list(copies_folder(ledger.parent, KEY).iterdir())) == 1
    restart(ledger.parent)
    assert rows(ledger) == rows(original)


def test_copies_never_take_the_last_free_space(ledger, monkeypatch):
    copies = DailyCopies(ledger.parent, KEY)
    with monkeypatch.context() as patch:
        patch.setattr(backups.shutil, "disk_usage", lambda _: SimpleNamespace(free=2**20))
        assert "too little space" in tend(ledger.parent, 0, copies)
    assert not daily_copies(copies_folder(ledger.parent, KEY))
    assert tend(ledger.parent, 0.1, copies) == "" and daily_copies(copies_folder(ledger.parent, KEY))
