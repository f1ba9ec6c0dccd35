"""The file that `coopgrid backup` makes: a ZIP archive of a home's key, configuration and state.

`backup.json` lists the other members. Their places on a disk come from that list, never from the archive's names.

- `backup.json`: `format` (1), the public `key`, the home's `name`, when it was `made`, and each file's place and
  mode.
- `config/`: The home's file, the key, the street file, register maps, and every file that the configuration
  names.
- `state/`: The ledger, the inverter's saved settings, the page's token and cached prices.

The file gets its name only after it has been read back whole.
"""

import os
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from controller.config.home import Config
from controller.core.protocol.identity import key_text
from controller.documents.errors import InputError
from controller.store import backups, salvage, schema
from controller.store.schema import FILE_NAME

FORMAT = 1
MAX_BYTES = 2 * 2**30
MAX_FILES = 5000
_MANIFEST = "backup.json"
_MAX_MANIFEST_BYTES = 4 * 2**20
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError, msgspec.DecodeError)

Role = Literal["home", "key", "street", "named", "ledger", "state"]


class Entry(msgspec.Struct, frozen=True):
    """One file. `path` starts at the state folder for the roles ledger and state, else at the configuration's."""

    role: Role
    path: Annotated[str, msgspec.Meta(pattern=r"\A[^\x00]{1,4000}\Z")]
    member: str
    mode: int
    written_s: Annotated[float, msgspec.Meta(ge=0, le=2**33)]


class Manifest(msgspec.Struct, frozen=True):
    """Whose backup it is, and what it holds. `notes` tell what was amiss when it was made."""

    format: int
    key: str
    name: str | None
    made: datetime
    files: Annotated[list[Entry], msgspec.Meta(max_length=MAX_FILES)]
    notes: list[str] = []


def write_backup(config: Config, draft: Path) -> Manifest:
    """Raises InputError, or one of `schema.TROUBLE`. Scratch files go beside `draft`."""
    key, notes = config.identity().public, []
    name = None
    try:
        name = config.name
    except InputError as error:
        notes.append(f"The street file needs attention: {error}.")
    files: list[Entry] = []
    with (
        tempfile.TemporaryDirectory(prefix=schema.SCRATCH_PREFIX, dir=draft.parent) as scratch,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):

        def add(role: Role, path: str, original: Path, content: Path | None = None) -> None:
            folder = "state" if role in ("ledger", "state") else "config"
            member = f"{folder}/{path if is_inside(path) else f'elsewhere-{len(files)}/{original.name}'}"
            info = zipfile.ZipInfo(member, time.localtime(max(time.time(), 1e9))[:6])
            info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o100600 << 16
            status = original.stat()
            with (content or original).open("rb") as source, archive.open(info, "w") as target:
                shutil.copyfileobj(source, target)
            files.append(Entry(role, path, member, status.st_mode & 0o777, max(status.st_mtime, 0)))

        for path, role in _configuration(config).items():
            add(role, path, config.base / path)
        ledger, copy = config.state_dir / FILE_NAME, Path(scratch, FILE_NAME)
        if not ledger.exists():
            notes.append(f"There is no ledger in {config.state_dir}, so the backup holds none.")
        else:
            if not readable_copy(ledger, copy, backups.copies_folder(config.state_dir, key)):
                notes.append(
                    "The ledger is damaged; the backup holds what could be read of it and its copies."
                )
            add("ledger", FILE_NAME, ledger, copy)
        for file in _other_state(config):
            try:
                add("state", str(file.relative_to(config.state_dir)), file)
            except FileNotFoundError:  # The daemon has just removed it.
                continue
        manifest = Manifest(
            FORMAT, key_text(key), name, datetime.now(UTC).replace(microsecond=0), files, notes
        )
        archive.writestr(_MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
    backups.sync(draft)
    with opened(draft):  # A backup that cannot be restored is none.
        return manifest


def readable_copy(ledger: Path, copy: Path, copies_folder: Path) -> bool:
    """Copies the ledger or, if it is damaged, what it and the daily copies still hold. True if it was sound."""
    try:
        backups.snapshot(ledger, copy)
    except schema.TROUBLE as error:
        if not schema.is_damage(error):
            raise
        copy.write_bytes(b"")
        copies = backups.daily_copies(copies_folder)
        for source in (ledger, *copies):
            salvage.carry_over(source, copy, copies[:1])
        return False
    return True


def is_inside(path: str) -> bool:
    return not Path(path).is_absolute() and ".." not in Path(path).parts and bool(Path(path).parts)


def _configuration(config: Config) -> dict[str, Role]:
    """The home's file, its register maps, and every file that one of its values names."""
    named = [config.base / text for text in _texts(msgspec.to_builtins(config.home))]
    roles: dict[Path, Role] = dict.fromkeys([*named, *sorted(config.maps_dir.glob("*"))], "named")
    roles |= {config.street_path: "street", config.base / config.home.key_file: "key"}
    roles[config.path.absolute()] = "home"
    return {
        str(path.relative_to(config.base) if path.is_relative_to(config.base) else path): role
        for path, role in roles.items()
        if os.path.isfile(path)  # noqa: PTH113 (a long password must not raise)
    }


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _other_state(config: Config) -> Iterator[Path]:
    """By their kind, since the state folder may be one that holds other things too."""
    for pattern in ("token", "*.json", "feeds/*/*.json"):
        for path in sorted(config.state_dir.glob(pattern)):
            if path.is_file() and not path.is_symlink():
                yield path


class Backup:
    """An open backup file that has passed its checks."""

    def __init__(self, archive: zipfile.ZipFile, manifest: Manifest) -> None:
        self._archive = archive
        self.manifest = manifest

    def entry(self, role: Role) -> Entry | None:
        return next((entry for entry in self.manifest.files if entry.role == role), None)

    def extract(self, entry: Entry, target: Path) -> None:
        with self._archive.open(entry.member) as source, target.open("wb") as file:
            shutil.copyfileobj(source, file)


@contextmanager
def opened(path: Path) -> Iterator[Backup]:
    """Reads all of it once, so that damage shows before anything is restored. Raises InputError."""
    try:
        with path.open("rb") as file:
            if file.read(2) == b"\x1f\x8b":
                raise InputError(
                    f"{path}: a tar archive, not a file of `coopgrid backup`; on a new card, unpack it with "
                    "`sudo tar -xz -C / -f FILE` and run the installer"
                )
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path, or use sudo") from None
    except _BROKEN:
        raise _not_a_backup(path) from None
    with archive:
        try:
            manifest = _checked(archive, path)
        except (*_BROKEN, OSError):
            raise _not_a_backup(path) from None
        yield Backup(archive, manifest)


def _not_a_backup(path: Path) -> InputError:
    return InputError(f"{path}: damaged, cut short, or not made by `coopgrid backup`; try another copy of it")


class _Format(msgspec.Struct):
    """The one key that every format of the manifest has."""

    format: int


def _checked(archive: zipfile.ZipFile, path: Path) -> Manifest:
    if archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST_BYTES:
        raise _not_a_backup(path)
    text = archive.read(_MANIFEST)
    if (found := msgspec.json.decode(text, type=_Format).format) > FORMAT:
        raise InputError(
            f"{path}: made by a newer coopgrid (format {found}; this one reads up to {FORMAT}); install that release"
        )
    manifest = msgspec.json.decode(text, type=Manifest)
    if sum(archive.getinfo(entry.member).file_size for entry in manifest.files) > MAX_BYTES:
        raise InputError(f"{path}: holds more than the limit of {MAX_BYTES // 2**30} GiB")
    roles = [entry.role for entry in manifest.files]
    strays = [entry for entry in manifest.files if entry.role == "state" and not is_inside(entry.path)]
    if strays or roles.count("home") != 1 or roles.count("key") != 1:
        raise _not_a_backup(path)
    for entry in manifest.files:
        with archive.open(entry.member) as member:
            while member.read(2**16):  # The checksum is compared at the end.
                pass
    return manifest
