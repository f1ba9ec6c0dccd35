import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import timedelta

import msgspec
import pytest

from controller.core.control.overrides import Override, Overrides
from controller.core.ledger.records import DayState, Paper
from controller.documents.errors import InputError
from controller.store import FILE_NAME, Archive, Store, schema
from controller.store import store as store_module
from tests.core.ledger.recorder import SLOT_S, START_S, cycle, meter_wh, open_ledger
from tests.core.ledger.street import DAY, Street, price
from tests.support import ROOT


class Recorder:
    def __init__(self, folder):
        self.folder, self.now_s = folder, START_S
        self.store = Store(folder)
        self.ledger = open_ledger(self.store)
        cycle(self.ledger, self.store, self.now_s)

    def run(self, slots):
        for _ in range(slots):
            self.now_s += SLOT_S
            cycle(self.ledger, self.store, self.now_s)
        return self


def assert_true_to_the_meter(folder, first_s=START_S):
    """Returns the slots and days on the disk."""
    slots, days = Archive(folder).slots(0, 2**40), Archive(folder).days()
    assert [slot.start_s for slot in slots] == [first_s + SLOT_S * n for n in range(len(slots))]
    assert [slot.import_wh for slot in slots] == [
        meter_wh(s.start_s + SLOT_S) - meter_wh(s.start_s) for s in slots
    ]
    for day in days[:20]:
        starts_s = [START_S + (day.day - DAY).days * 86400 + SLOT_S * n for n in range(24)]
        cents = sum((meter_wh(s + SLOT_S) - meter_wh(s)) * price(s // SLOT_S)[0] for s in starts_s) / 10
        assert day.payment_cents == pytest.approx(cents, abs=0.501)
    return slots, days


def test_a_restart_gets_back_all_that_is_still_open(tmp_path):
    street = Street(slot_s=6 * 3600, split="price")
    street.run_days()
    street.settle()
    street.run_days()
    street.settle(street.homes[:2])
    street.run_slot()
    saved = street.homes[0].saved
    with closing(Store(tmp_path)) as store:
        assert store.write(saved.records())
    with closing(Store(tmp_path)) as store:
        assert (store.saved.progress, store.saved.days) == (saved.progress, saved.days)
        assert store.saved.slots_between(0, 2**40) == saved.slots
        assert {day: store.saved.papers_of(day) for day in saved.papers} == saved.papers
        assert store.history(0, 2**40) == list(saved.slots.values())
    street.homes[0].saved = store.saved
    street.homes[0].restart()
    street.settle()
    assert (
        sum(home.ledger.days()[1].payment_cents for home in street.homes)
        == street.homes[0].ledger.days()[1].bill_cents
    )


def test_settings_survive_a_restart(tmp_path):
    held = Overrides(Override("hold", 1e9))
    with closing(Store(tmp_path)) as store:
        assert store.get("overrides", Overrides) is None
        assert store.put("overrides", held)
    with closing(Store(tmp_path)) as store:
        assert (store.get("overrides", Overrides), store.get("overrides", int)) == (held, None)


def test_the_file_never_takes_back_a_final_day(tmp_path):
    store = Recorder(tmp_path).run(24).store
    (settled,) = Archive(tmp_path).days()
    store.write([DayState(DAY, msgspec.structs.replace(settled, final=False))])
    store.write([DayState(DAY)])
    assert Archive(tmp_path).days() == [settled]


@pytest.mark.parametrize("kills", [12, pytest.param(200, marks=pytest.mark.long)])
def test_kills_at_random_moments_lose_and_double_nothing(tmp_path, kills):
    chance, finals, safe = random.Random(kills), [], 0
    command = [sys.executable, "-m", "tests.core.ledger.recorder", tmp_path]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:
        for number in range(kills):
            print(file=parent.stdin, flush=True)
            pid = int(parent.stdout.readline().split()[1])
            try:
                # Every fourth dies while it starts, the very first while it makes the file.
                lines = [parent.stdout.readline() for _ in range(chance.randint(1, 9) if number % 4 else 0)]
                time.sleep(chance.uniform(0, 0.005))
            finally:
                os.kill(pid, signal.SIGKILL)
            while not lines or not lines[-1].startswith("ended"):
                lines.append(parent.stdout.readline())
            assert lines.pop() == "ended -9\n"
            safe = max([safe, *map(int, lines)])
            if safe and number % 2:  # otherwise the next recorder is the one to find an unfinished write
                slots, days = assert_true_to_the_meter(tmp_path)
                assert slots[-1].start_s >= safe
                assert days[: len(finals)] == finals
                finals = [day for day in days if day.final]
        parent.stdin.close()
    assert finals
    assert not list(tmp_path.glob("*damaged*"))


def test_a_full_disk_stops_the_recording_and_then_it_catches_up(tmp_path, monkeypatch):
    connect, pages = sqlite3.connect, [10**6]

    def small_disk(*args, **options):
        db = connect(*args, **options)
        db.execute(f"PRAGMA max_page_count = {pages[0]}")
        return db

    monkeypatch.setattr(sqlite3, "connect", small_disk)
    monkeypatch.setattr(store_module, "RETRY_S", 0)
    Store(tmp_path).close()
    pages[0] = 1
    home = Recorder(tmp_path).run(24 * 6)
    assert not home.store.recording
    assert not home.store.put("overrides", 7)
    assert "is full" in home.store.problems[0]
    assert len(assert_true_to_the_meter(tmp_path)[0]) < 24 * 5
    assert not home.ledger.days()[-1].final

    pages[0] = 10**6
    assert home.store.write([])
    home.run(1)
    slots, days = assert_true_to_the_meter(tmp_path)
    assert (len(slots), [day.final for day in days], home.store.problems) == (24 * 6 + 1, [True] * 6, [])
    assert Store(tmp_path).get("overrides", int) == 7


def test_a_folder_that_cannot_be_made_is_a_problem_and_no_error(tmp_path):
    (tmp_path / "state").write_text("in the way")
    home = Recorder(tmp_path / "state").run(3)
    assert "cannot be written" in home.store.problems[0]
    (tmp_path / "state").unlink()
    home.run(1)
    assert len(assert_true_to_the_meter(tmp_path / "state")[0]) == 4


def test_a_ledger_that_could_not_be_read_is_not_written_over(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "_LOCK_WAIT_S", 0)
    Recorder(tmp_path).run(3).store.close()
    before = (tmp_path / FILE_NAME).read_bytes()
    with closing(sqlite3.connect(tmp_path / FILE_NAME, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        home = Recorder(tmp_path)
    home.run(2).store.close()
    assert "restart coopgrid" in home.store.problems[0]
    assert (tmp_path / FILE_NAME).read_bytes() == before


def sql(statement):
    def change(path):
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.executescript(statement)

    return change


def overwrite(offset):
    def change(path):
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(b"\xa5" * 3000)

    return change


@pytest.mark.parametrize(
    "damage",
    [
        overwrite(0),
        overwrite(100),
        overwrite(4096),
        lambda path: os.truncate(path, 5000),
        sql("UPDATE progress SET state = x'c1'"),
        sql("UPDATE progress SET state = 5"),
        sql("UPDATE days SET shown = '{'"),
        sql("UPDATE slots SET import_wh = 'many'"),
        sql("DROP TABLE days"),
        sql("PRAGMA application_id = 0"),
    ],
)
def test_a_damaged_file_is_set_aside_and_never_overwritten(tmp_path, damage):
    kept = []
    for _ in range(2):
        (tmp_path / FILE_NAME).unlink(missing_ok=True)
        Recorder(tmp_path).run(26).store.close()
        damage(tmp_path / FILE_NAME)
        kept.append((tmp_path / FILE_NAME).read_bytes())
        home = Recorder(tmp_path).run(2)
        home.store.close()
    assert [(tmp_path / f"{FILE_NAME}.damaged-{number}").read_bytes() for number in (1, 2)] == kept
    assert home.store.recording and "set aside" in home.store.problems[0]
    assert len(assert_true_to_the_meter(tmp_path)[0]) == 2


@pytest.mark.parametrize("mishap", [overwrite(0), os.unlink])
def test_a_file_lost_while_running_is_replaced_with_what_is_still_needed(tmp_path, mishap):
    home = Recorder(tmp_path).run(30)
    home.store.put("overrides", 7)
    mishap(tmp_path / FILE_NAME)
    home.run(18)
    _, days = assert_true_to_the_meter(tmp_path, first_s=START_S + 86400)
    assert [day.final for day in days] == [True, True]
    assert Store(tmp_path).get("overrides", int) == 7


def test_a_newer_format_is_refused_and_left_as_it_is(tmp_path):
    Recorder(tmp_path).run(2).store.close()
    sql("PRAGMA user_version = 99")(tmp_path / FILE_NAME)
    before = (tmp_path / FILE_NAME).read_bytes()
    for attempt in (lambda: Store(tmp_path), Archive(tmp_path).days):
        with pytest.raises(InputError, match="newer coopgrid"):
            attempt()
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_ledger_of_the_first_format_opens(tmp_path):
    sql((ROOT / "tests/store/format-1.sql").read_text())(tmp_path / FILE_NAME)
    street = Street(slot_s=6 * 3600)
    with closing(Store(tmp_path)) as store:
        street.homes[0].saved = store.saved
    street.homes[0].restart()
    assert [(day.final, day.payment_cents) for day in street.homes[0].ledger.days()] == [
        (True, -45),
        (False, 377),
    ]
    assert [day.revision for day in Archive(tmp_path).days()] == [1, 1]


def test_a_migration_keeps_the_records(tmp_path, monkeypatch):
    Recorder(tmp_path).run(25).store.close()
    monkeypatch.setattr(
        schema, "MIGRATIONS", [*schema.MIGRATIONS, ("ALTER TABLE slots ADD COLUMN new REAL",)]
    )
    with closing(Store(tmp_path)) as store, closing(sqlite3.connect(store.path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (len(schema.MIGRATIONS),)
        assert db.execute("SELECT count(*), count(new) FROM slots").fetchone() == (25, 0)
        assert store.saved.days[DAY].final


@pytest.mark.parametrize("days", [61, pytest.param(3653, marks=pytest.mark.long)])
def test_ten_years_stay_under_200_mb(tmp_path, days):
    street = Street(2, slot_s=900)
    street.price = lambda slot: (0.2 + slot % 97 / 701, slot % 89 / 907)
    street.run_days()
    street.settle()
    saved, replace = street.homes[0].saved, msgspec.structs.replace
    state = saved.days[DAY]
    with closing(Store(tmp_path)) as store:
        for number in range(days):
            day = DAY + timedelta(number)
            slots = [replace(slot, start_s=slot.start_s + 86400 * number) for slot in saved.slots.values()]
            store.write(
                [
                    *slots,
                    *(Paper(day, *paper) for paper in saved.papers[DAY].items()),
                    replace(state, day=day, shown=replace(state.shown, day=day)),
                    saved.progress,
                ]
            )
        assert len(store.saved.days) <= schema.DAYS_RESTORED and len(store.saved.slots) <= 96
    assert store.path.stat().st_size * 3653 / days < 200e6
    assert len(Archive(tmp_path).days(DAY + timedelta(31), DAY + timedelta(60))) == 30
