"""`coopgrid backup`: one file with all that a new card needs."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import config_option, is_there, read_config
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.config.home import Config
    from controller.store.backup_file import Manifest


@click.command()
@click.argument("file", default=".", type=click.Path(readable=False, allow_dash=True))
@config_option
@json_option
def command(file: str, config_path: Path, as_json: bool) -> None:
    """Save the key, the configuration and the ledger in FILE. The daemon may keep running.

    In a folder, by default this one, the file is named after the time. With - it goes to standard output.
    """
    from controller.store import backups, schema

    if file == "-" and (as_json or sys.stdout.isatty()):
        raise InputError("with - the backup itself is the output; send it to a file, without --json")
    config = read_config(config_path)
    path = None if file == "-" else _new_path(file)
    try:
        manifest = _send(config) if path is None else _save(config, path)
    except schema.TROUBLE as error:
        fix = "run the command with sudo" if isinstance(error, PermissionError) else "check the free space"
        where = f"{name}: " if (name := getattr(error, "filename", None)) else ""
        raise click.ClickException(f"no backup was made: {where}{backups.cause(error)}; {fix}") from None
    notes = list(manifest.notes)
    if path is not None:
        status = path.stat()
        if status.st_dev == (config.state_dir if config.state_dir.exists() else config.base).stat().st_dev:
            notes.append("It is on the same disk as the home's own files; copy it to another machine.")
        if status.st_mode & 0o077:
            notes.append("This disk cannot keep the file from other users.")
        if as_json:
            held = [entry.member for entry in manifest.files]
            facts = {"name": manifest.name, "key": manifest.key, "made": manifest.made.isoformat()}
            print_json({"file": str(path), "bytes": status.st_size, **facts, "files": held, "notes": notes})
            return
        notes.insert(
            0, f"Saved {len(manifest.files)} files in {path}. It holds the secret key: keep it private."
        )
    for note in notes:
        click.echo(note, err=path is None)


def _new_path(file: str) -> Path:
    import itertools
    from datetime import datetime

    path = Path(file)
    if is_there(path) and path.is_dir():
        stem = f"coopgrid-backup-{datetime.now().astimezone():%Y-%m-%d-%H%M%S}"
        names = (path / f"{stem}{f'-{number}' if number else ''}.zip" for number in itertools.count())
        return next(name for name in names if not is_there(name))
    if is_there(path):
        raise InputError(f"{path} exists and is never overwritten; choose a new name, or name its folder")
    if file.endswith("/") or not path.parent.is_dir():
        raise InputError(
            f"{path if file.endswith('/') else path.parent}: no such folder; make or mount it first"
        )
    return path


def _save(config: "Config", path: Path) -> "Manifest":
    """The file gets its name only once it is whole and on the disk."""
    import tempfile

    from controller.store.backup_file import write_backup
    from controller.store.backups import sync

    with tempfile.TemporaryDirectory(prefix=".coopgrid-backup-", dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.touch(0o600)
        manifest = write_backup(config, draft)
        with contextlib.suppress(KeyError, ValueError, OSError):  # So that whoever typed sudo can copy it.
            os.chown(draft, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))
        draft.replace(path)
    with contextlib.suppress(OSError):  # Not every file system syncs a folder.
        sync(path.parent)
    return manifest


def _send(config: "Config") -> "Manifest":
    import shutil
    import tempfile

    from controller.store.backup_file import write_backup

    with tempfile.TemporaryDirectory() as folder:
        manifest = write_backup(config, draft := Path(folder, "backup"))
        with draft.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    return manifest
