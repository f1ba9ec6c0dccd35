"""Writes the files that a new home starts from."""

import json
import os
from importlib import resources
from pathlib import Path
from string import Template

import msgspec

from controller.config.home import SECRET_PREFIX, load_identity
from controller.core.home.street import Member
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.documents import parsing
from controller.documents.errors import InputError


class NewHome(msgspec.Struct):
    """What `coopgrid init` reports."""

    name: str
    key: str
    roster_line: str
    made: list[str]
    kept: list[str]


def make_home(folder: Path, name: str, state_dir: str) -> NewHome:
    key_path, seed = folder / "home.key", os.urandom(KEY_BYTES)
    key = key_text((load_identity(key_path) if key_path.exists() else Identity(seed)).public)
    parsing.convert({"name": name, "key": key}, Member, "--name")
    new = NewHome(name, key, f'{{ name = {quoted(name)}, key = "{key}" }},', [], [])
    values = {
        "state_dir": quoted(state_dir),
        "roster_line": new.roster_line,
        "timezone": quoted(local_zone()),
    }
    for file, text, mode in (
        ("home.key", f"{SECRET_PREFIX}{key_text(seed)}\n", 0o600),
        ("home.toml", template("home.toml").substitute(values), 0o640),  # It may come to hold tokens.
        ("street.toml", template("street.toml").substitute(values), 0o644),
    ):
        (new.made if _create(folder / file, text, mode) else new.kept).append(str(folder / file))
    return new


def template(name: str) -> Template:
    return Template((resources.files("controller.config") / "templates" / name).read_text(encoding="utf-8"))


def _create(path: Path, text: str, mode: int) -> bool:
    try:
        if path.exists():
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(
            os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="utf-8"
        ) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be made: {error.strerror}; choose a folder that you may write"
        ) from None
    return True


def quoted(text: str) -> str:
    """A JSON string is a TOML string too, but for the one control character that JSON lets through."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def local_zone() -> str:
    _, found, zone = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")
    return zone if found else "UTC"
