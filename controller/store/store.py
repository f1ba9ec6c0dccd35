"""The daemon's side of the ledger file. Once it is open, nothing here raises into the control cycle.

A write is one transaction, synced before it returns. What cannot be written waits in memory and is tried
again. The store also remembers what a restart would need, so that it can start a new file with it if the old
one is damaged or removed while the daemon runs.

The file is written once per slot, and a few times per meeting.
"""

import itertools
import math
import sqlite3
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date
from errno import ENOSPC
from pathlib import Path
from typing import TypeVar

import msgspec

from controller.core.ledger.records import Paper, Progress, Record, Saved, Slot, Unreadable, key
from controller.core.ledger.terms import GAPS_KEPT
from controller.documents.errors import InputError
from controller.store import schema
from controller.store.schema import FILE_NAME, TROUBLE, Damaged

T = TypeVar("T")
RETRY_S = 30.0
MAX_WAITING = 20_000
"""Records kept while the disk is full, about 200 days' worth. Beyond that the oldest slots are dropped."""
_LOCK_WAIT_S = 1.0


class _Stored(Saved):
    """Holds what a restart needs, and looks the rest up in the file."""

    def __init__(self, store: "Store") -> None:
        super().__init__()
        self._store = store

    def slots_between(self, from_s: int, to_s: int) -> dict[int, Slot]:
        found = [*self._store.look_up(lambda db: schema.read_slots(db, from_s, to_s)), *self._store.waiting]
        return {s.start_s: s for s in found if isinstance(s, Slot) and from_s <= s.start_s < to_s}

    def papers_of(self, day: date) -> dict[bytes, bytes]:
        stored = dict(self._store.look_up(lambda db: schema.read_papers(db, day).items()))
        return stored | {p.name: p.data for p in self._store.waiting if isinstance(p, Paper) and p.day == day}


class Store:
    """The ledger file, as the daemon writes it."""

    def __init__(self, state_dir: Path) -> None:
        """Raises InputError for a ledger of a newer format, and nothing else."""
        self.path = state_dir / FILE_NAME
        self.saved: Saved = _Stored(self)
        """What to build the ledger from."""
        self._db: sqlite3.Connection | None = None
        self._settings: dict[str, str] = {}
        self._waiting: dict[object, Record] = {}
        self._waiting_settings: dict[str, str] = {}
        self._trouble: str | None = None
        self._notice: str | None = None
        self._unread = False
        self._retry_s = -math.inf
        try:
            self._restore()
        except TROUBLE as error:
            self._give_way(error)
            # Writing on top of records that this run has not seen could break a promise made in them.
            self._unread = self._has_content()
            if self._unread:
                self._trouble = (
                    f"The ledger {self.path} cannot be read ({_cause(error)}), so nothing is recorded or "
                    "settled. Put that right and restart coopgrid. The battery is controlled as usual."
                )
            else:
                self._flush()

    @property
    def recording(self) -> bool:
        """Whether everything handed over so far is on the disk."""
        return self._trouble is None

    @property
    def problems(self) -> list[str]:
        return [sentence for sentence in (self._trouble, self._notice) if sentence]

    def write(self, records: Iterable[Record]) -> bool:
        """Returns `recording`. Call it every cycle, also with nothing new: that is when it tries again."""
        news = {key(record): record for record in records}
        if self._unread:
            return False
        if news:
            self._remember(news)
        if news or (self._trouble and time.monotonic() >= self._retry_s):
            self._flush()
        return self.recording

    def get(self, name: str, shape: type[T]) -> T | None:
        """A value stored by `put`; None if there is none of that shape."""
        try:
            return msgspec.json.decode(self._settings[name], type=shape)
        except (KeyError, msgspec.DecodeError):
            return None

    def put(self, name: str, value: object) -> bool:
        """Keep a small value as JSON. Returns `recording`."""
        text = msgspec.json.encode(value).decode()
        if self._settings.get(name) != text:
            self._settings[name] = self._waiting_settings[name] = text
            if not self._unread:
                self._flush()
        return self.recording

    def history(self, from_s: float, to_s: float) -> list[Slot]:
        """Finished slots, oldest first, for the forecast to learn from; none if they cannot be read."""
        try:
            return schema.read_slots(self._db, from_s, to_s) if self._db else []
        except TROUBLE:
            return []

    @property
    def waiting(self) -> Iterable[Record]:
        """What has been handed over and is not on the disk yet."""
        return self._waiting.values()

    def look_up(self, query: Callable[[sqlite3.Connection], Iterable[T]]) -> list[T]:
        """Raises `Unreadable`. A file that turns out to be damaged is set aside at the next write."""
        try:
            if self._db:
                return list(query(self._db))
            with closing(sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=ro", 0, uri=True)) as db:
                return list(query(db))
        except TROUBLE as error:
            if self._db and schema.is_damage(error):
                self._give_way(error)
                self._retry_s = -math.inf
            raise Unreadable(_cause(error)) from None

    def close(self) -> None:
        if self._trouble and not self._unread:
            self._flush()
        self._disconnect()

    def _restore(self) -> None:
        db = self._connect()
        (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise Damaged("it fails SQLite's check")
        saved, settings = (
            schema.read_saved(db),
            dict(db.execute("SELECT name, CAST(json AS TEXT) FROM settings")),
        )
        self.saved.write(saved.records())
        self._settings = settings

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not self.path.exists():
            self.path.touch(0o600)
        db = self._db = sqlite3.connect(
            self.path, timeout=_LOCK_WAIT_S, isolation_level=None, check_same_thread=False
        )
        found = schema.version(db, self.path)
        # A rollback journal keeps the ledger one file, which a reader without write access can open.
        for setting in ("journal_mode = TRUNCATE", "synchronous = FULL", "cache_size = -256"):
            db.execute(f"PRAGMA {setting}")
        if not found:
            self._waiting = {key(record): record for record in self.saved.records()} | self._waiting
            self._waiting_settings = dict(self._settings)
        schema.migrate(db, found)
        return db

    def _remember(self, news: dict[object, Record]) -> None:
        self._waiting |= news
        if (excess := len(self._waiting) - MAX_WAITING) > 0:
            slots = [name for name, record in self._waiting.items() if isinstance(record, Slot)]
            for name in slots[:excess]:
                del self._waiting[name]
        saved = self.saved
        saved.write(record for record in news.values() if not isinstance(record, Paper))
        for progress in (record for record in news.values() if isinstance(record, Progress)):
            # By the quarter hour, since every zone's days start on one.
            needed = {q for from_s, to_s in progress.needed_s for q in range(from_s // 900, -(-to_s // 900))}
            saved.slots = {start_s: slot for start_s, slot in saved.slots.items() if start_s // 900 in needed}
        for day in sorted(saved.days)[: -schema.DAYS_RESTORED]:
            del saved.days[day]
        for from_s in sorted(saved.gaps)[:-GAPS_KEPT]:
            del saved.gaps[from_s]

    def _flush(self) -> None:
        # The second try is for a file that was just set aside or has been removed.
        for _ in range(2):
            try:
                if not self.path.exists():
                    self._disconnect()
                db = self._db or self._connect()
                schema.write(db, self._waiting.values(), self._waiting_settings)
            except (*TROUBLE, InputError) as error:
                self._give_way(error)
                if self.path.exists():
                    break
            else:
                self._waiting, self._waiting_settings, self._trouble = {}, {}, None
                return
        self._retry_s = time.monotonic() + RETRY_S

    def _give_way(self, error: Exception) -> None:
        self._disconnect()
        if schema.is_damage(error) and not isinstance(error, InputError):
            try:
                self._set_aside(error)
            except OSError as failure:
                error = failure
        is_full = (
            getattr(error, "sqlite_errorname", "") == "SQLITE_FULL" or getattr(error, "errno", 0) == ENOSPC
        )
        what = f"The disk that holds {self.path} is full" if is_full else f"{self.path} cannot be written"
        fix = (
            "Free some space" if is_full else f"Check the disk and the folder's permissions ({_cause(error)})"
        )
        self._trouble = (
            f"{what}, so recording and settling have stopped. {fix}; the ledger then catches up by itself. "
            "The battery is controlled as usual."
        )

    def _set_aside(self, error: Exception) -> None:
        names = (self.path.with_name(f"{FILE_NAME}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        journal = Path(f"{self.path}-journal")
        if journal.exists():
            journal.rename(f"{aside}-journal")
        self.path.rename(aside)
        self._notice = (
            f"The ledger was damaged ({_cause(error)}) and has been set aside as {aside}; a new one is in use. "
            "What can be read of it is carried over within the hour. Check the disk."
        )

    def _has_content(self) -> bool:
        try:
            return self.path.stat().st_size > 0
        except OSError as error:
            return not isinstance(error, FileNotFoundError | NotADirectoryError)

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)[:200]
