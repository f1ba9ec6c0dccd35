"""The tables, the format's version, and how records become rows and rows records."""

import contextlib
import sqlite3
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import msgspec

from controller.core.ledger.records import Day, DayState, Gap, Paper, Progress, Record, Saved, Slot
from controller.core.ledger.terms import GAPS_KEPT, LEARN_DAYS, REPORT_DAYS
from controller.documents.errors import InputError

FILE_NAME = "ledger.sqlite"
SCRATCH_PREFIX = ".scratch-"
_APPLICATION_ID = int.from_bytes(b"CGRD")

# Entry N takes a file from format N to N + 1, in one transaction. Append; never edit one that was released.
MIGRATIONS: list[tuple[str, ...]] = [
    (
        f"PRAGMA application_id = {_APPLICATION_ID}",
        """CREATE TABLE slots (
            start_s INTEGER PRIMARY KEY, length_s INTEGER NOT NULL,
            import_wh INTEGER NOT NULL, export_wh INTEGER NOT NULL,
            charged_wh INTEGER NOT NULL, discharged_wh INTEGER NOT NULL, pv_wh INTEGER NOT NULL,
            stored_change_wh INTEGER NOT NULL,
            shadow_charged_wh INTEGER NOT NULL, shadow_discharged_wh INTEGER NOT NULL,
            shadow_stored_change_wh INTEGER NOT NULL,
            estimated INTEGER NOT NULL, buy REAL, sell REAL, internal_price REAL,
            plan_homes INTEGER NOT NULL, planned_grid_kw REAL, planned_battery_kw REAL
        )""",
        "CREATE TABLE days (day TEXT PRIMARY KEY, final INTEGER NOT NULL, shown TEXT, state BLOB NOT NULL)",
        "CREATE TABLE progress (only INTEGER PRIMARY KEY CHECK (only = 1), state BLOB NOT NULL)",
        "CREATE TABLE settings (name TEXT PRIMARY KEY, json TEXT NOT NULL)",
    ),
    # The rows of format 1 read as they are: a day that was final is revision 1, and its ballots are ignored.
    (
        "CREATE TABLE gaps (from_s REAL PRIMARY KEY, state BLOB NOT NULL)",
        "CREATE TABLE papers (day TEXT NOT NULL, name BLOB NOT NULL, data BLOB NOT NULL, PRIMARY KEY (day, name))",
    ),
    tuple(
        f"ALTER TABLE slots ADD COLUMN {name}_wh INTEGER NOT NULL DEFAULT 0"
        for name in ("steered", "curtailed", "shadow_steered", "shadow_curtailed")
    ),
]

DAYS_RESTORED = LEARN_DAYS + 2 * REPORT_DAYS
_COLUMNS = Slot.__struct_fields__
_PUT_SLOT = f"REPLACE INTO slots ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
_DAY = "CAST(shown AS BLOB), CAST(state AS BLOB)"
_PUT_DAY = """INSERT INTO days VALUES (?, ?, ?, ?) ON CONFLICT (day) DO UPDATE
    SET final = excluded.final, shown = excluded.shown, state = excluded.state
    WHERE excluded.final OR NOT days.final"""


class Damaged(Exception):
    """The file is no sound ledger."""


TROUBLE = (Damaged, sqlite3.Error, OSError, msgspec.DecodeError, UnicodeDecodeError)


def is_damage(error: Exception) -> bool:
    """As against a full disk, a lock or a missing permission, which leave the file as good as it was."""
    if isinstance(error, sqlite3.Error):
        if not hasattr(error, "sqlite_errorcode"):
            return isinstance(error, sqlite3.OperationalError)  # text that is not UTF-8
        code = error.sqlite_errorcode & 0xFF
        return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return not isinstance(error, OSError)


def connect(path: Path | str, mode: str = "rwc") -> sqlite3.Connection:
    """With a small cache, since the daemon has little memory to spare."""
    name = f"{path.absolute().as_uri()}?mode={mode}" if isinstance(path, Path) else path
    db = sqlite3.connect(name, timeout=10, isolation_level=None, uri=True)
    with contextlib.suppress(sqlite3.Error):  # Damage shows at the first real query.
        db.execute("PRAGMA cache_size = -64")
    return db


def version(db: sqlite3.Connection, path: Path) -> int:
    """The file's format, 0 for an empty file. A newer format is refused before anything is written."""
    (application,) = db.execute("PRAGMA application_id").fetchone()
    found: int = db.execute("PRAGMA user_version").fetchone()[0]
    if application != _APPLICATION_ID or found < 1:
        if application or found or db.execute("SELECT 1 FROM sqlite_schema").fetchone():
            raise Damaged("it is not a coopgrid ledger")
        return 0
    if found > len(MIGRATIONS):
        raise InputError(
            f"{path}: written by a newer coopgrid (format {found}; this one reads up to {len(MIGRATIONS)}); "
            "install that release again"
        )
    return found


def migrate(db: sqlite3.Connection, found: int) -> None:
    for number in range(found, len(MIGRATIONS)):
        with db:
            db.execute("BEGIN IMMEDIATE")
            for statement in MIGRATIONS[number]:
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {number + 1}")


def write(db: sqlite3.Connection, records: Iterable[Record], settings: dict[str, str]) -> None:
    """All or nothing. A final day gives way only to another revision."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        for record in records:
            if isinstance(record, Slot):
                db.execute(_PUT_SLOT, msgspec.structs.astuple(record))
            elif isinstance(record, Progress):
                db.execute("REPLACE INTO progress VALUES (1, ?)", [msgspec.msgpack.encode(record)])
            elif isinstance(record, Paper):
                db.execute(
                    "REPLACE INTO papers VALUES (?, ?, ?)", [str(record.day), record.name, record.data]
                )
            elif isinstance(record, Gap) and record.void:
                db.execute("DELETE FROM gaps WHERE from_s = ?", [record.from_s])
            elif isinstance(record, Gap):
                db.execute("REPLACE INTO gaps VALUES (?, ?)", [record.from_s, msgspec.msgpack.encode(record)])
            elif record == DayState(record.day, owner=record.owner):
                db.execute("DELETE FROM days WHERE day = ? AND NOT final", [record.day.isoformat()])
            else:
                shown = msgspec.json.encode(record.shown).decode() if record.shown else None
                state = msgspec.msgpack.encode(msgspec.structs.replace(record, shown=None))
                db.execute(_PUT_DAY, [record.day.isoformat(), record.final, shown, state])
                if record.final:
                    _forget_papers(db)
        db.executemany("REPLACE INTO settings VALUES (?, ?)", settings.items())


def _forget_papers(db: sqlite3.Connection) -> None:
    """Those of days too old to be revised. Age is counted in days on record, so a wrong clock deletes nothing."""
    oldest = "SELECT day FROM days ORDER BY day DESC LIMIT 1 OFFSET ?"
    db.execute(f"DELETE FROM papers WHERE day < ({oldest})", [LEARN_DAYS])


def read_papers(db: sqlite3.Connection, day: date) -> dict[bytes, bytes]:
    query = "SELECT CAST(name AS BLOB), CAST(data AS BLOB) FROM papers WHERE day = ?"
    return dict(db.execute(query, [day.isoformat()]).fetchall())


def read_slots(db: sqlite3.Connection, from_s: float, to_s: float) -> list[Slot]:
    """From a file of any format."""
    (found,) = db.execute("PRAGMA user_version").fetchone()
    columns = _COLUMNS if found >= 3 else _COLUMNS[: _COLUMNS.index("steered_wh")]
    query = f"SELECT {', '.join(columns)} FROM slots WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
    rows = db.execute(query, [from_s, to_s]).fetchall()  # at once, since a reader holds up the daemon's write
    return [msgspec.convert(dict(zip(columns, row, strict=True)), Slot, strict=False) for row in rows]


def read_days(db: sqlite3.Connection, first: date, last: date) -> list[DayState]:
    query = f"SELECT {_DAY} FROM days WHERE day BETWEEN ? AND ? AND shown IS NOT NULL ORDER BY day"
    return [_day(*row) for row in db.execute(query, [first.isoformat(), last.isoformat()]).fetchall()]


def _day(shown: bytes | None, state: bytes) -> DayState:
    line = msgspec.json.decode(shown, type=Day) if shown else None
    return msgspec.structs.replace(msgspec.msgpack.decode(state, type=DayState), shown=line)


def read_everything(db: sqlite3.Connection) -> None:
    """Raises one of TROUBLE unless every record can be read. Salvage tries each few rows on it."""
    read_saved(db)
    read_slots(db, -(2**63), 2**63 - 1)
    read_days(db, date.min, date.max)
    db.execute("SELECT name, CAST(json AS TEXT) FROM settings").fetchall()
    for row in db.execute(f"SELECT {_DAY} FROM days"):
        _day(*row)


def read_saved(db: sqlite3.Connection) -> Saved:
    saved = Saved()
    for (blob,) in db.execute("SELECT CAST(state AS BLOB) FROM progress"):
        progress = msgspec.msgpack.decode(blob, type=Progress)
        saved.write([progress, *(slot for span_s in progress.needed_s for slot in read_slots(db, *span_s))])
    for row in db.execute(f"SELECT {_DAY} FROM days ORDER BY day DESC LIMIT ?", [DAYS_RESTORED]):
        saved.write([_day(*row)])
    for (blob,) in db.execute(
        "SELECT CAST(state AS BLOB) FROM gaps ORDER BY from_s DESC LIMIT ?", [GAPS_KEPT]
    ):
        saved.write([msgspec.msgpack.decode(blob, type=Gap)])
    return saved
