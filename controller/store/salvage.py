"""Carries what can be read of one ledger file over into another.

It knows no table by name. Rows go by primary key, and one that the target has is never replaced, so carrying
twice does no harm, and neither does a power cut halfway. The source is only ever read through a scratch copy.
"""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, BinaryIO

from controller.documents.errors import InputError
from controller.store import schema
from controller.store.schema import SCRATCH_PREFIX, connect

_BATCH_ROWS = 500
# From SQLite's description of its file format.
_HEADER_BYTES = 100
_PAGE_SIZE, _PAGE_COUNT, _USER_VERSION = slice(16, 18), slice(28, 32), slice(60, 64)
_INTERIOR_TABLE_PAGE = 5
_MAX_TREE_DEPTH = 20
_MAX_ROWID = 2**63 - 1
_UNREADABLE = (sqlite3.Error, schema.Damaged, ValueError, TypeError, OverflowError, MemoryError)

Row = tuple[Any, ...]


def carry_over(source: Path, target: Path, earlier_copies: Sequence[Path] = ()) -> int:
    """Adds the source's readable rows that the target lacks, and says how many. Either may be of any older format.

    An earlier copy of the source can stand in for its first page, which lists the tables. Raises InputError for
    a newer format, and one of `schema.TROUBLE` if the disk or the target fails.
    """
    with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=target.parent) as folder:
        scratch, rescued = Path(folder, "source"), Path(folder, "rescued")
        for ending in ("", "-journal"):
            if Path(f"{source}{ending}").exists():
                shutil.copyfile(f"{source}{ending}", f"{scratch}{ending}")
        found = _rescue(scratch, rescued, source)
        for start in () if found else _mended_starts(scratch, earlier_copies):
            with scratch.open("r+b") as file:
                file.write(start)
            with contextlib.suppress(InputError):
                if found := _rescue(scratch, rescued, source):
                    break
        return _add_rows(rescued, target) if found else 0


def _mended_starts(damaged: Path, earlier_copies: Sequence[Path]) -> Iterator[bytes]:
    """What the file may have begun with: a copy's first page, any format's header, or a new file's first page."""
    blank = damaged.with_name("blank")
    with closing(connect(blank)) as db:
        schema.migrate(db, 0)
    blank_page = _first_page(blank)
    for number in range(len(schema.MIGRATIONS), 0, -1):
        header = blank_page[:_HEADER_BYTES]
        header[_USER_VERSION] = number.to_bytes(4)
        yield bytes(header)
    for copy in earlier_copies:
        with contextlib.suppress(OSError):
            yield bytes(_first_page(copy))
    yield bytes(blank_page)


def _first_page(path: Path) -> bytearray:
    with path.open("rb") as file:
        page = bytearray(file.read(_page_size(file)))
    page[_PAGE_COUNT] = bytes(4)  # SQLite then goes by the file's size.
    return page


def _page_size(file: BinaryIO) -> int:
    size = int.from_bytes(file.read(_HEADER_BYTES)[_PAGE_SIZE])
    file.seek(0)
    return 65536 if size == 1 else size


def _rescue(damaged: Path, rescued: Path, name: Path) -> bool:
    """Makes a sound ledger of today's format from the readable rows. False if there are none."""
    rescued.unlink(missing_ok=True)
    with closing(connect(damaged)) as old, closing(connect(rescued)) as new:
        old.text_factory = lambda raw: raw.decode(errors="surrogateescape")
        try:
            old.execute("PRAGMA writable_schema = ON")  # It then opens a file that has lost its end.
            found = schema.version(old, name)
            (application,) = old.execute("PRAGMA application_id").fetchone()
            layout = [f"PRAGMA application_id = {application}", f"PRAGMA user_version = {found}"]
            layout += [sql for (sql,) in old.execute(f"SELECT sql {_OWN_SCHEMA} AND sql LIKE 'CREATE %'")]
            tables = old.execute(f"SELECT name, rootpage {_OWN_SCHEMA} AND type = 'table'").fetchall()
            for statement in ("PRAGMA synchronous = OFF", *layout):
                new.execute(statement)
        except _UNREADABLE as error:
            _raise_unless_damage(error)
            return False

        def is_sound(insert: str, rows: list[Row]) -> bool:
            """SQLite reads a garbled record happily, so the rows are tried on the ledger's own readers."""
            try:
                with closing(connect(":memory:")) as trial:
                    for statement in layout:
                        trial.execute(statement)
                    trial.executemany(insert, rows)
                    schema.migrate(trial, found)
                    schema.read_everything(trial)
            except (*_UNREADABLE, *schema.TROUBLE):
                return False
            return True

        for table, root_page in tables:
            rows = _readable_rows(old, damaged, table, root_page)
            while batch := list(islice(rows, _BATCH_ROWS)):
                insert = f"INSERT OR IGNORE INTO {_quoted(table)} VALUES ({_marks(batch[0])})"
                _insert(new, insert, _sifted(insert, batch, is_sound))
        if not new.total_changes:
            return False
        schema.migrate(new, found)
        return True


_OWN_SCHEMA = "FROM sqlite_schema WHERE name NOT LIKE 'sqlite%'"


def _raise_unless_damage(error: Exception) -> None:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        raise error


def _sifted(insert: str, rows: list[Row], is_sound: Callable[[str, list[Row]], bool]) -> list[Row]:
    if is_sound(insert, rows):
        return rows
    half = len(rows) // 2
    return _sifted(insert, rows[:half], is_sound) + _sifted(insert, rows[half:], is_sound) if half else []


def _readable_rows(db: sqlite3.Connection, path: Path, table: str, root_page: int) -> Iterator[Row]:
    """SQLite stops at the first bad page, so each page's range of rows is asked for by itself. Some come twice."""
    every = f"SELECT * FROM {_quoted(table)}"
    with contextlib.suppress(*_UNREADABLE):
        yield from db.execute(every)
    with path.open("rb") as file:
        limits = sorted({-_MAX_ROWID, _MAX_ROWID, *_last_rowids(file, _page_size(file), root_page, set())})
    for before, last in pairwise(limits):
        # Reading upwards looks ahead into the next page, and so loses the last row before a bad one.
        for order in ("rowid", "rowid DESC LIMIT 1"):
            with contextlib.suppress(*_UNREADABLE):
                yield from db.execute(
                    f"{every} WHERE rowid BETWEEN ? AND ? ORDER BY {order}", [before + 1, last]
                )


def _last_rowids(
    file: BinaryIO, page_size: int, number: object, seen: set[int], depth: int = 0
) -> Iterator[int]:
    """The rowids at which the pages below this one end."""
    if not isinstance(number, int) or not 1 < number < 2**32 or number in seen or depth > _MAX_TREE_DEPTH:
        return
    seen.add(number)
    file.seek((number - 1) * page_size)
    page = file.read(page_size)
    if not page or page[0] != _INTERIOR_TABLE_PAGE:
        return
    children = [int.from_bytes(page[8:12])]
    for pointer in range(12, min(12 + 2 * int.from_bytes(page[3:5]), len(page)), 2):
        cell = int.from_bytes(page[pointer : pointer + 2])
        children.append(int.from_bytes(page[cell : cell + 4]))
        rowid = 0
        for byte in page[cell + 4 : cell + 12]:  # Seven bits to a byte; the eighth says that more follow.
            rowid = rowid << 7 | byte & 0x7F
            if byte < 0x80:
                break
        yield rowid
    for child in children:
        yield from _last_rowids(file, page_size, child, seen, depth + 1)


def _add_rows(sound: Path, target: Path) -> int:
    """In short transactions, since a daemon may be writing the target too."""
    added = 0
    with closing(connect(sound)) as source, closing(connect(target)) as db:
        db.execute("PRAGMA journal_mode = TRUNCATE")
        schema.migrate(db, schema.version(db, target))
        wanted = set(db.execute(f"SELECT name {_OWN_SCHEMA} AND type = 'table'"))
        for (table,) in wanted & set(source.execute(f"SELECT name {_OWN_SCHEMA}")):
            columns = [
                column[0] for column in db.execute(f"SELECT * FROM {_quoted(table)} LIMIT 0").description
            ]
            rows = source.execute(f"SELECT * FROM {_quoted(table)}")
            if [column[0] for column in rows.description] != columns:
                continue
            while batch := rows.fetchmany(_BATCH_ROWS):
                added += _insert(
                    db, f"INSERT OR IGNORE INTO {_quoted(table)} VALUES ({_marks(columns)})", batch
                )
    return added


def _insert(db: sqlite3.Connection, insert: str, rows: list[Row]) -> int:
    before = db.total_changes
    with db:
        db.execute("BEGIN IMMEDIATE")
        db.executemany(insert, rows)
    return db.total_changes - before


def _quoted(name: object) -> str:
    return '"' + str(name).replace('"', '""') + '"'


def _marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
