"""A home that is being set up: it has a key and a configuration, but no street file yet."""

import os
import re
from pathlib import Path

import msgspec

from controller.config.home import SECRET_PREFIX, Config, load_config
from controller.config.panel import WebSettings
from controller.core.protocol.identity import KEY_BYTES, key_text
from controller.documents import parsing
from controller.documents.errors import InputError

DRAFT_FILE = "setup.json"
_SYSTEM_FOLDER, _SYSTEM_STATE = Path("/etc/coopgrid"), "/var/lib/coopgrid"
_HALF_WRITTEN = re.compile(r"\.(home\.key|home\.toml|setup\.json)\.\d+")


class Draft(msgspec.Struct, frozen=True):
    """The answers that have no place in the configuration."""

    name: str = ""
    devices_checked: bool = False
    invitation: str = ""


def is_blank(path: Path, state_dir: str | None = None) -> bool:
    """Whether this is the place for a new home. A mistyped path must stay an error, not open a page.

    It may hold what a power cut left of `begin`.
    """
    state = path.parent / (state_dir or _usual_state_dir(path))
    try:
        files = set(path.parent.iterdir())
        if state in files:
            files = (files - {state}) | set(state.iterdir())
        if os.path.exists(state / DRAFT_FILE):  # noqa: PTH110 (never raises)
            files -= {state / DRAFT_FILE, path.with_name("home.key")}
    except OSError:
        return False
    return path.name == "home.toml" and all(_HALF_WRITTEN.fullmatch(file.name) for file in files)


def _usual_state_dir(path: Path) -> str:
    return _SYSTEM_STATE if path.absolute().parent == _SYSTEM_FOLDER else "state"


def is_draft(config: Config) -> bool:
    return not os.path.exists(config.street_path) and os.path.exists(config.state_dir / DRAFT_FILE)  # noqa: PTH110 (never raises)


def begin(path: Path, state_dir: str | None = None, host: str = "0.0.0.0", port: int = 8400) -> Config:
    """Makes the key, the state folder and a configuration with no devices."""
    from controller.config.editing import replace_file
    from controller.config.starter import quoted, template

    parsing.convert({"host": host, "port": port}, WebSettings, "--host")
    if os.path.lexists(street := path.with_name("street.toml")):
        raise InputError(f"{path}: no such file, but there is {street}; restore a backup, or move that away")
    state_dir = state_dir or _usual_state_dir(path)
    state = path.parent / state_dir
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not state.exists():
            state.mkdir(mode=0o700, parents=True)
            if os.geteuid() == 0:
                os.chown(state, path.parent.stat().st_uid, path.parent.stat().st_gid)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be made: {error.strerror}; run this with sudo") from None
    replace_file(state / DRAFT_FILE, msgspec.json.encode(Draft()), 0o600)
    if not (key := path.parent / "home.key").exists():
        replace_file(key, f"{SECRET_PREFIX}{key_text(os.urandom(KEY_BYTES))}\n".encode(), 0o600)
    text = template("setup.toml").substitute(state_dir=quoted(state_dir), host=quoted(host), port=port)
    replace_file(path, text.encode(), 0o640)
    return load_config(path)


def read_draft(config: Config) -> Draft:
    return parsing.load(config.state_dir / DRAFT_FILE, Draft)


def change_draft(config: Config, **answers: object) -> None:
    from controller.config.editing import replace_file

    draft = msgspec.structs.replace(read_draft(config), **answers)
    replace_file(config.state_dir / DRAFT_FILE, msgspec.json.encode(draft), 0o600)
