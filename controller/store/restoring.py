"""Puts a backup back without losing anything that is there.

Every new file is first written in full as a draft beside its place, so a full disk changes nothing. The drafts are
then renamed in an order after which, wherever a power cut falls, the same command finishes the job: the key goes
last, because it decides whose configuration is in place. What is replaced stays as `NAME.before-restore-N`.

By what it finds:

- A running daemon: It changes nothing and exits with 1. Stop the daemon first.
- A key with which no daemon has run, as on a new card: It replaces the key and the configuration.
- The same home: It keeps the configuration, names the files that differ, and restores those that are missing or
  cannot be read. The ledger gets the records of both; where they differ, the ledger that was written last wins.
- A ledger of another key: It changes nothing and exits with 2. With `--replace` it sets that home's files aside.
- A backup that is damaged, or from a newer release: It changes nothing and exits with 2.
- A full disk: It changes nothing and exits with 1. It needs about four times the ledger's size.
- A power cut halfway: Run it again.

The key and the state are restored for the daemon's user alone. The key and the street file go where the
configuration says. Any other named file that is missing from outside the configuration's folder is restored
inside it as `NAME.from-backup`, for the owner to move.
"""

import filecmp
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TypeVar

import msgspec

from controller.config.home import Config, HomeFile, load_config, load_identity, load_street
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.store import backups, salvage, schema
from controller.store.backup_file import Backup, Entry, is_inside, readable_copy
from controller.store.schema import FILE_NAME

A = TypeVar("A")
B = TypeVar("B")
_SAVED_SETTINGS = "owner-settings.json"
_OTHERS_SETTINGS = ("pv-limits.json", "charger-settings.json", "heater-settings.json")
_ASIDE = ".before-restore-"


class Restored(msgspec.Struct):
    """What a restore did. `records` counts those that the ledger gained."""

    name: str | None
    key: str
    made: str
    restored: list[str] = []
    kept: list[str] = []
    set_aside: list[str] = []
    records: int = 0
    notes: list[str] = []


def restore(
    backup: Backup, config_path: Path, claim: Callable[[Path], AbstractContextManager[None]], *, replace: bool
) -> Restored:
    """`claim` keeps daemons out of a state folder. `replace` lets another home's files be set aside.

    Raises InputError, or one of `schema.TROUBLE`.
    """
    saved, key = _saved_home(backup, config_path)
    present = _unless_faulty(load_config, config_path)
    identity = _unless_faulty(Config.identity, present or saved)
    has_other_key = replace if identity is None else identity.public != key
    config = saved if has_other_key or present is None else present
    state_dirs = {config.state_dir.resolve()}
    if present is not None and present.state_dir.exists():
        state_dirs.add(present.state_dir.resolve())
    with ExitStack() as stack:
        for state_dir in state_dirs:
            stack.enter_context(claim(state_dir))
        in_use = [
            folder for folder in state_dirs if _is_another_homes(folder, key, has_other_key, identity is None)
        ]
        if in_use and not replace:
            raise InputError(
                f"the backup is of {backup.manifest.name or 'a home'} (key {backup.manifest.key}), but {in_use[0]} "
                "holds the ledger of another key; choose that home's backup, or add --replace to set its files aside"
            )
        job = _Restore(backup, config, key, stack)
        if config.state_dir.resolve() in in_use:
            job.clear_state()
        job.draft_configuration(backup_wins=has_other_key)
        job.draft_state()
        return job.commit()


def _saved_home(backup: Backup, config_path: Path) -> tuple[Config, bytes]:
    """The backup's configuration, as if it were in place, and its public key."""
    home, secret = backup.entry("home"), backup.entry("key")
    assert home and secret
    if config_path.is_dir():
        raise InputError(f"{config_path} is a folder; name the file, such as {config_path / 'home.toml'}")
    with tempfile.TemporaryDirectory() as folder:
        home_path, key_path = Path(folder, config_path.name), Path(folder, "secret key")
        backup.extract(home, home_path)
        backup.extract(secret, key_path)
        try:
            return Config(config_path, parsing.load(home_path, HomeFile)), load_identity(key_path).public
        except InputError as error:
            raise InputError(
                f"the backup's {str(error).removeprefix(folder + os.sep)}. If a newer coopgrid made it, install that"
            ) from None


def _unless_faulty(read: Callable[[A], B], source: A) -> B | None:
    try:
        return read(source)
    except InputError:
        return None


def _is_another_homes(state_dir: Path, key: bytes, has_other_key: bool, has_no_key: bool) -> bool:
    """The daily copies tell whose ledger it is even when the key file is lost, or was made anew."""
    if not (state_dir / FILE_NAME).exists() or backups.copies_folder(state_dir, key).exists():
        return False
    return has_other_key or (has_no_key and any((state_dir / backups.FOLDER).glob("*")))


class _Restore:
    """Collects drafts and then puts them in place. `cleanup` removes those that are left."""

    def __init__(self, backup: Backup, config: Config, key: bytes, cleanup: ExitStack) -> None:
        self._backup = backup
        self._config = config
        self._cleanup = cleanup
        self._ledger = config.state_dir / FILE_NAME
        self._copies = backups.copies_folder(config.state_dir, key)
        self._key_path = config.base / config.home.key_file
        self._drafts: dict[Path, Path] = {}
        self._leaving: list[Path] = []
        manifest = backup.manifest
        self._result = Restored(
            manifest.name, manifest.key, manifest.made.isoformat(), notes=list(manifest.notes)
        )

    def clear_state(self) -> None:
        """Another home's records must not mix with these. The saved settings are the inverter's, and stay."""
        ledger_files = re.compile(rf"{re.escape(FILE_NAME)}(\.damaged-\d+)?|token|{backups.FOLDER}")
        self._leaving = [
            path for path in self._config.state_dir.iterdir() if ledger_files.fullmatch(path.name)
        ]
        self._leaving.sort(
            key=lambda path: (path.is_dir(), path == self._ledger)
        )  # What tells whose they are, last.

    def draft_configuration(self, *, backup_wins: bool) -> None:
        """The home's own files are newer than a backup's, so they stay unless they cannot be read."""
        config = self._config
        places: dict[str, tuple[Path, Callable[[Path], object]]] = {
            "home": (config.path.absolute(), load_config),
            "street": (config.street_path, load_street),
            "key": (self._key_path, load_identity),
        }
        for entry in self._backup.manifest.files:
            if entry.role in places:
                place, read = places[entry.role]
                self._offer(entry, place, wins=backup_wins or _unless_faulty(read, place) is None)
            elif entry.role == "named" and is_inside(entry.path):
                self._offer(entry, config.base / entry.path, wins=backup_wins)
            elif entry.role == "named" and not (config.base / entry.path).exists():
                spare = config.base / f"{Path(entry.path).name}.from-backup"
                self._offer(entry, spare, wins=True)
                self._result.notes.append(
                    f"Move {spare} to {entry.path}, outside the configuration's folder."
                )

    def draft_state(self) -> None:
        state_dir = self._config.state_dir
        is_new_card = not self._is_there(self._ledger)
        for entry in self._backup.manifest.files:
            place = state_dir / entry.path
            if entry.role != "state" or self._is_there(place):
                continue
            # Beside a ledger, the absence of saved settings means that the inverter was given back since.
            if entry.path not in (_SAVED_SETTINGS, *_OTHERS_SETTINGS) or is_new_card:
                self._drafts[place] = self._extract(entry, place)
        if is_new_card and self._config.home.control:
            has_settings = (
                state_dir / _SAVED_SETTINGS in self._drafts or (state_dir / _SAVED_SETTINGS).exists()
            )
            self._result.notes.append(
                "The inverter may still follow its last command. "
                + (
                    "`coopgrid release` gives it the settings that it had before coopgrid took it over."
                    if has_settings
                    else "Before you start, set it to its own mode, in the maker's app or with "
                    "`coopgrid release --reset`: coopgrid will take the settings that it finds for yours."
                )
            )
        if ledger := self._backup.entry("ledger"):
            self._draft_ledger(ledger)

    def _draft_ledger(self, entry: Entry) -> None:
        """It gets the records of both. Where they differ, the ledger that was written last is right."""
        scratch = Path(
            self._cleanup.enter_context(
                tempfile.TemporaryDirectory(prefix=schema.SCRATCH_PREFIX, dir=self._config.state_dir)
            )
        )
        theirs, ours, merged = (scratch / name for name in ("backup's ledger", "present", "merged"))
        self._backup.extract(entry, theirs)
        sources, written_s, is_sound, before = [theirs], entry.written_s, False, 0
        if self._is_there(self._ledger):
            present_s = self._ledger.stat().st_mtime
            is_sound = readable_copy(self._ledger, ours, self._copies)
            sources.insert(0 if present_s >= written_s else 1, ours)
            written_s = max(written_s, present_s)
        merged.touch(0o600)
        try:
            counts = [salvage.carry_over(source, merged) for source in sources]
        except InputError as error:
            raise InputError(str(error).replace(f"{scratch}{os.sep}", "the ")) from None
        if ours in sources:
            before = counts[0] if sources[0] == ours else salvage.carry_over(ours, scratch / "counted")
        self._result.records = sum(counts) - before
        if is_sound and sources[0] == ours and not self._result.records:
            self._result.kept.append(str(self._ledger))
            return
        os.utime(merged, (written_s, written_s))
        self._finish(merged, 0o600, self._config.state_dir)
        self._drafts[self._ledger] = merged

    def commit(self) -> Restored:
        for path in self._leaving:
            self._set_aside(path, Path.rename)
        self._make_folder(self._copies)
        for place in sorted(self._drafts, key=lambda place: place == self._key_path):
            if os.path.lexists(place):
                self._set_aside(place, _link_or_copy)
            self._drafts[place].replace(place)
            backups.sync(place.parent)
            self._result.restored.append(str(place))
        return self._result

    def _is_there(self, path: Path) -> bool:
        return path.exists() and path not in self._leaving

    def _offer(self, entry: Entry, place: Path, *, wins: bool) -> None:
        draft = self._extract(entry, place)
        if not place.exists():
            self._drafts[place] = draft
        elif filecmp.cmp(draft, place, shallow=False):
            self._result.kept.append(str(place))
        elif wins:
            self._drafts[place] = draft
        else:
            self._result.kept.append(str(place))
            if entry.role != "key":
                self._result.notes.append(f"{place} differs from the backup's, which is its {entry.member}.")

    def _extract(self, entry: Entry, place: Path) -> Path:
        state_dir = self._config.state_dir
        if entry.role == "state" and not place.parent.resolve().is_relative_to(state_dir.resolve()):
            raise InputError(f"{place.parent} is a link that leads out of {state_dir}; remove it")
        if place.is_dir():
            raise InputError(f"{place} is a folder, where the backup has a file; move it away")
        self._make_folder(place.parent)
        for stale in place.parent.iterdir():  # Left by a power cut.
            if stale.name.startswith(f".{place.name}.draft-") and stale not in self._drafts.values():
                stale.unlink()
        handle, name = tempfile.mkstemp(prefix=f".{place.name}.draft-", dir=place.parent)
        os.close(handle)
        draft = Path(name)
        self._cleanup.callback(draft.unlink, missing_ok=True)
        self._backup.extract(entry, draft)
        mode = 0o600 if entry.role in ("key", "state") else entry.mode & 0o644 | 0o600
        # What only its owner may read has to be the daemon's.
        self._finish(draft, mode, state_dir if mode == 0o600 else place.parent)
        return draft

    def _finish(self, draft: Path, mode: int, owned_like: Path) -> None:
        draft.chmod(mode)
        _own_like(draft, owned_like)
        backups.sync(draft)

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make_folder(folder.parent)
            folder.mkdir(0o700 if folder.is_relative_to(self._config.state_dir) else 0o755)
            _own_like(folder, folder.parent)
            backups.sync(folder.parent)

    def _set_aside(self, path: Path, keep: Callable[[Path, Path], object]) -> None:
        names = (Path(f"{path}{_ASIDE}{number}") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        keep(path, aside)
        # SQLite would apply a journal to whichever file has its name next.
        if (journal := Path(f"{path}-journal")).exists():
            journal.rename(f"{aside}-journal")
        backups.sync(path.parent)
        self._result.set_aside.append(str(aside))


def _link_or_copy(path: Path, aside: Path) -> None:
    """The file keeps its name meanwhile, so that no moment is without one."""
    try:
        os.link(path, aside, follow_symlinks=False)
    except OSError:
        shutil.copy2(path, aside, follow_symlinks=False)
        backups.sync(aside)


def _own_like(path: Path, model: Path) -> None:
    if os.geteuid() == 0:
        status = model.stat()
        os.chown(path, status.st_uid, status.st_gid, follow_symlinks=False)
