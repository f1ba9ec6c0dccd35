"""Ledgers to copy and damage, and a way to compare them that knows no table."""

import sqlite3
from contextlib import closing

from controller.store import FILE_NAME, Store
from tests.core.ledger.recorder import SLOT_S, START_S, cycle, open_ledger


def record(state_dir, hours, from_hour=0):
    """Meters a street of one for these hours of its life, and returns the ledger's path."""
    store = Store(state_dir)
    ledger = open_ledger(store)
    for hour in range(from_hour, from_hour + hours + 1):
        cycle(ledger, store, START_S + hour * SLOT_S)
    store.close()
    return state_dir / FILE_NAME


def rows(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        tables = db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall()
        return {(table, *row) for (table,) in tables for row in db.execute(f"SELECT * FROM {table}")}


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)
