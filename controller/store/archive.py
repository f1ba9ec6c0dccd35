"""Reads a ledger file for a statement, while the daemon may be writing it."""

import sqlite3
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import TypeVar

from controller.core.ledger.records import Day, DayState, Paper, Slot
from controller.documents.errors import InputError
from controller.store import schema

T = TypeVar("T")


class Archive:
    """A ledger file of any format, which it does not change."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / schema.FILE_NAME

    def days(self, first: date = date.min, last: date = date.max) -> list[Day]:
        return [state.shown for state in self.states(first, last) if state.shown]

    def states(self, first: date = date.min, last: date = date.max) -> list[DayState]:
        return self._read(lambda db: schema.read_days(db, first, last))

    def papers(self, days: Iterable[date]) -> list[Paper]:
        def query(db: sqlite3.Connection) -> list[Paper]:
            if schema.version(db, self.path) == 1:
                return []
            return [Paper(day, *held) for day in days for held in schema.read_papers(db, day).items()]

        return self._read(query)

    def slots(self, from_s: float, to_s: float) -> list[Slot]:
        return self._read(lambda db: schema.read_slots(db, from_s, to_s))

    def latest_day(self) -> date | None:
        query = "SELECT day FROM days WHERE shown IS NOT NULL ORDER BY day DESC LIMIT 1"
        found = self._read(lambda db: [date.fromisoformat(day) for (day,) in db.execute(query)])
        return found[0] if found else None

    def _read(self, query: Callable[[sqlite3.Connection], list[T]]) -> list[T]:
        try:
            if not self.path.exists():
                raise InputError(f"{self.path}: no ledger yet; `coopgrid run` starts one, or check state_dir")
            # Not read-only: after a power cut SQLite has to undo the unfinished write first. It never creates
            # the file in this mode, and falls back to reading where it may not write.
            with closing(
                sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=rw", timeout=10, uri=True)
            ) as db:
                return query(db) if schema.version(db, self.path) else []
        except schema.TROUBLE as error:
            damaged = "start the daemon, which carries over what can be read, or restore a backup"
            fix = damaged if schema.is_damage(error) else "run this as a user who may read it, or with sudo"
            raise InputError(f"{self.path}: cannot be read: {error}; {fix}") from None
