"""The daily copies that the daemon keeps of its ledger, and refilling a ledger that was damaged or lost.

The copies lie in a folder named after the home's key, so they also say whose ledger this is. They are numbered,
because a board's clock cannot be trusted to order them.

If the disk is nearly full, the copy is left out and the status says so. A damaged ledger is refilled at the
daemon's start, or within the hour if it was running, and the status says how many records came from the file and
how many from the copies.
"""

import contextlib
import errno
import math
import os
import re
import shutil
import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from controller.documents.errors import InputError
from controller.store import schema
from controller.store.schema import FILE_NAME, TROUBLE, Damaged
from controller.store.store import Store

FOLDER = "backups"
COPIES_KEPT = 5
_RETRY_S = 3600
_SPARE_BYTES = 2 * 2**20
_PAGES_PER_STEP = 256
_MAX_WAITS = 12


def copies_folder(state_dir: Path, key: bytes) -> Path:
    return state_dir / FOLDER / key[:6].hex()


def daily_copies(folder: Path) -> list[Path]:
    """Newest first."""
    found = [path for path in folder.glob("*.sqlite") if re.match("[0-9]+-", path.name)]
    return sorted(found, key=_number, reverse=True)


def _number(copy: Path) -> int:
    return int(copy.name.partition("-")[0])


def snapshot(ledger: Path, copy: Path) -> None:
    """A checked copy of one moment, while a daemon may be writing. Raises one of TROUBLE, or InputError."""
    waits = 0

    def give_up_if_locked(status: int, _remaining: int, _total: int) -> None:
        nonlocal waits
        waits += status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
        if waits > _MAX_WAITS:
            raise OSError(errno.EBUSY, "another program keeps the ledger locked")

    copy.touch(0o600)
    with closing(schema.connect(ledger, "rw")) as source, closing(schema.connect(copy)) as target:
        schema.version(source, ledger)
        source.backup(target, pages=_PAGES_PER_STEP, progress=give_up_if_locked)
        if target.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise Damaged("it fails SQLite's check")


def sync(path: Path) -> None:
    """A file's content or a folder's names, to the disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)[:200]


class DailyCopies:
    """Copies the ledger once a day, and refills it after a loss. Nothing here raises into the control cycle."""

    def __init__(self, state_dir: Path, key: bytes) -> None:
        self._ledger = state_dir / FILE_NAME
        self._folder = copies_folder(state_dir, key)
        self._worker: threading.Thread | None = None
        self._tended_s = -math.inf
        self._trouble: str | None = None
        self._notice: str | None = None

    @property
    def problems(self) -> list[str]:
        return [sentence for sentence in (self._trouble, self._notice) if sentence]

    def open_store(self, alive: Callable[[], None] = lambda: None) -> Store:
        """The store, with whatever a damaged file and the copies hold. `alive` is called while that goes on."""
        state_dir = self._ledger.parent
        for scratch in state_dir.glob(f"{schema.SCRATCH_PREFIX}*"):  # Left by a power cut.
            shutil.rmtree(scratch, ignore_errors=True)
        lost = self._has_shrunk()
        store = Store(state_dir)
        if not (store.recording and (lost or self._set_aside())):
            return store
        store.close()
        worker = self._start(self._refill)
        while worker.is_alive():
            alive()
            worker.join(5)
        return Store(state_dir)

    def tend(self, now_s: float) -> None:
        """Call it every cycle. Once an hour it looks for work, which it does in a thread."""
        if abs(now_s - self._tended_s) < _RETRY_S or (self._worker and self._worker.is_alive()):
            return
        self._tended_s = now_s
        self._start(lambda: self._refill_and_copy(f"{datetime.fromtimestamp(now_s, UTC):%Y-%m-%d}"))

    def finish(self, limit_s: float = 20) -> None:
        """Waits for the work in hand. Cutting it off is safe too."""
        if self._worker:
            self._worker.join(limit_s)

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
                self._trouble = None
            except (*TROUBLE, InputError) as error:
                damaged = schema.is_damage(error) and not isinstance(error, InputError)
                fix = "Restart coopgrid to mend it" if damaged else "Check the disk and its free space"
                self._trouble = (
                    f"The ledger cannot be copied to or refilled from {self._folder} ({cause(error)}). {fix}."
                )

        self._worker = threading.Thread(target=guarded, daemon=True)
        self._worker.start()
        return self._worker

    def _refill_and_copy(self, today: str) -> None:
        if self._has_shrunk() or self._set_aside():
            self._refill()
        copies = daily_copies(self._folder)
        if not (copies and copies[0].stem.endswith(today)) or self._has_shrunk():
            self._copy(copies, today)

    def _has_shrunk(self) -> bool:
        """SQLite never gives pages back, so a ledger that is smaller than its last copy is another file."""
        try:
            size = self._ledger.stat().st_size if self._ledger.exists() else 0
            return any(size < copy.stat().st_size for copy in daily_copies(self._folder)[:1])
        except OSError:
            return False

    def _set_aside(self) -> list[Path]:
        """The damaged files that have not been carried over yet, newest first."""
        files = self._ledger.parent.glob(f"{FILE_NAME}.damaged-*")
        numbered = {
            int(number): path for path in files if (number := path.name.rpartition("-")[2]).isdecimal()
        }
        return [path for _, path in sorted(numbered.items(), reverse=True) if not _is_carried(path)]

    def _refill(self) -> None:
        damaged, copies = self._set_aside(), daily_copies(self._folder)
        self._need_room(3 * max((path.stat().st_size for path in damaged + copies), default=0))
        rescued, copied = (sum(self._carry(path, copies) for path in paths) for paths in (damaged, copies))
        for path in damaged:
            _note_of(path).write_text(_fingerprint(path))
        if damaged:
            self._notice = (
                f"The ledger was damaged and has been set aside as {damaged[0]}. The new one has {rescued} "
                f"records from it and {copied} from the daily copies. Check the disk, and this month's statement."
            )
        elif copied:
            self._notice = (
                f"The ledger was removed or replaced, so {copied} records were taken back from {self._folder}. "
                "Check this month's statement."
            )

    def _carry(self, source: Path, copies: list[Path]) -> int:
        from controller.store import salvage  # Seldom needed, and the board has little memory.

        try:
            return salvage.carry_over(source, self._ledger, copies[:1])
        except InputError:  # A newer release's, which is left for that release.
            return 0
        except OSError as error:
            if error.errno == errno.EIO:  # One file on a failing card must not keep the others out.
                return 0
            raise

    def _copy(self, copies: list[Path], today: str) -> None:
        for folder in (self._folder.parent, self._folder):
            folder.mkdir(0o700, exist_ok=True)
        draft = self._folder / "draft"
        try:
            _remove_draft(draft)
            self._need_room(2 * self._ledger.stat().st_size)
            snapshot(self._ledger, draft)
            draft.replace(self._folder / f"{_number(copies[0]) + 1 if copies else 1}-{today}.sqlite")
        finally:
            _remove_draft(draft)
        sync(self._folder)
        for old in copies[COPIES_KEPT - 1 :]:
            old.unlink()

    def _need_room(self, size: int) -> None:
        """The ledger itself must never find the disk full on account of its copies."""
        if shutil.disk_usage(self._ledger.parent).free < size + _SPARE_BYTES:
            raise OSError(errno.ENOSPC, "too little space is free")


def _remove_draft(draft: Path) -> None:
    for path in (draft, Path(f"{draft}-journal")):
        path.unlink(missing_ok=True)


def _note_of(damaged: Path) -> Path:
    return Path(f"{damaged}.carried-over")


def _fingerprint(damaged: Path) -> str:
    """Its name can come again, once the owner has deleted it."""
    status = damaged.stat()
    return f"{status.st_size} {status.st_mtime_ns}\n"


def _is_carried(damaged: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return _note_of(damaged).read_text() == _fingerprint(damaged)
    return False
