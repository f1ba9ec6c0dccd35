"""Changes a settings file in place. Comments and the keys that stay are left as the owner wrote them."""

import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import msgspec
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Array

from controller.config.home import Config, HomeFile
from controller.core.home.street import Street
from controller.core.joining.amending import changed_keys
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.documents.text import decode, read_bytes

_ONE_LINE_EACH = ("homes",)
_ALWAYS_TEXT = ("name", "currency", "area", "product", "hours", "days", "season")
_DEEPEST = 6
_STREET_HEADING = """# The terms of the street, as all owners accepted them. Change them with `coopgrid street propose`.
# Every key is described in config/keys/street.toml, and docs/prices.md has examples of tariffs.

"""


def plain(value: object) -> Any:
    """Lists, dictionaries and dates, without the keys that are None: TOML has no word for it."""

    def pruned(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: pruned(inner) for key, inner in item.items() if inner is not None}
        return [pruned(inner) for inner in item] if isinstance(item, list | tuple) else item

    return pruned(msgspec.to_builtins(value, builtin_types=(date,)))


def edited(path: Path, changes: Mapping[str, Any], blank: str = "") -> str:
    """The file's text with these top-level keys set, or removed where None. `blank` stands for a missing file."""
    if not path.exists():
        return _with_changes(path, blank, changes)
    parsing.parse(path)
    return _with_changes(path, decode(read_bytes(path, 1 << 20), str(path)), changes)


def _is_json(path: Path, text: str) -> bool:
    return text.lstrip().startswith("{") or path.suffix.lower() == ".json"


def _with_changes(path: Path, text: str, changes: Mapping[str, Any]) -> str:
    if _is_json(path, text):
        kept = {k: v for k, v in json.loads(text or "{}").items() if k.lower() not in changes}
        return json.dumps(kept | plain(changes), indent=2, ensure_ascii=False, default=str) + "\n"
    document = tomlkit.parse(text)
    for key, value in changes.items():
        for written in [name for name in document if name.lower() == key and (name != key or value is None)]:
            del document[written]
        if value is not None:
            document[key] = _lines(plain(value)) if key in _ONE_LINE_EACH else _item(plain(value))
    return tomlkit.dumps(document)


def _item(value: Any) -> Any:
    if isinstance(value, str):
        # tomlkit writes some control characters in a way that Python's own reader does not take.
        return tomlkit.value(json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f"))
    if isinstance(value, dict):
        return {key: _item(inner) for key, inner in value.items()}
    return [_item(inner) for inner in value] if isinstance(value, list) else value


def _lines(tables: list[dict[str, Any]]) -> Any:
    array = tomlkit.array()
    for table in tables:
        line = tomlkit.inline_table()
        line.update(_item(table))
        array.append(line)
    return array.multiline(True)


def replace_file(path: Path, content: bytes, mode: int = 0o644) -> None:
    """All or nothing, even in a power cut. A file that is there keeps its mode. Raises InputError."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        model = (path if path.exists() else path.parent).stat()
        with os.fdopen(
            os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600), "wb"
        ) as file:
            os.fchmod(file.fileno(), model.st_mode & 0o777 if path.exists() else mode)
            if os.geteuid() == 0:  # Under sudo, the service must still be able to open it.
                os.fchown(file.fileno(), model.st_uid, model.st_gid)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if os.path.lexists(draft):
            draft.unlink()
        raise InputError(
            f"{path}: cannot be written: {error.strerror}; let the daemon's user write its folder"
        ) from None


def _street_keys(street: Street) -> dict[str, Any]:
    keys: dict[str, Any] = plain(street)
    keys["homes"] = [{k: v for k, v in home.items() if v or k == "name"} for home in keys["homes"]]
    return keys


def _with_rows(text: str, key: str, old: list[dict[str, Any]], new: list[dict[str, Any]]) -> str:
    """Changes and adds single rows of a list of tables, so that the comments on the others stay."""
    document = tomlkit.parse(text)
    rows: Any = document[key]
    for number, row in enumerate(new):
        if number >= len(old):
            rows.append(_lines([row])[0] if isinstance(rows, Array) else _item(row))
            continue
        for name in (name for name in old[number] | row if old[number].get(name) != row.get(name)):
            if name in row:
                rows[number][name] = _item(row[name])
            else:
                del rows[number][name]
    return tomlkit.dumps(document)


def _street_text(path: Path, old: Street, new: Street) -> str | None:
    """The least change to the file's text that reads back as `new`."""
    was, keys = _street_keys(old), _street_keys(new)
    changes = {key: keys.get(key) for key in changed_keys(old, new)}
    for by_row in (changes.keys() & {"homes", "tariffs"}, set()):
        with suppress(InputError, ValueError, KeyError, TOMLKitError):
            text = edited(path, {key: value for key, value in changes.items() if key not in by_row})
            for key in by_row:
                text = _with_rows(text, key, was[key], keys[key])
            if parsing.convert(_parsed(path, text), Street, str(path)) == new:
                return text
    return None


def _parsed(path: Path, text: str) -> Any:
    return json.loads(text) if _is_json(path, text) else tomllib.loads(text)


def _street_in(path: Path) -> Street | None:
    try:
        return parsing.load(path, Street)
    except InputError:
        return None


def keep_edit(path: Path, known: Collection[Street | None]) -> Path | None:
    """If the street file holds none of the `known` terms, copies it before it is replaced."""
    if not path.is_file() or ((held := _street_in(path)) and held in known):
        return None
    replace_file(copy := path.with_name(f"{path.name}.edited"), read_bytes(path, 1 << 20))
    return copy


def write_street(path: Path, street: Street) -> None:
    """Changes only what differs. The file as it was stays beside it, with `.before` added to its name."""
    if (held := _street_in(path)) == street:  # Another flat that shares the file was first.
        return
    text = _street_text(path, held, street) if held else None
    text = text or _with_changes(path, "" if _is_json(path, "") else _STREET_HEADING, _street_keys(street))
    if path.is_file():
        replace_file(path.with_name(f"{path.name}.before"), read_bytes(path, 1 << 20))
    replace_file(path, text.encode())


def change_home(config: Config, changes: Mapping[str, Any]) -> Config:
    """Raises InputError, and writes nothing, if the result would not be valid."""
    text = edited(config.path, changes)
    changed = Config(config.path, parsing.convert(_parsed(config.path, text), HomeFile, str(config.path)))
    if changed.home.devices:
        changed.check_devices()
    replace_file(config.path, text.encode())
    return changed


def with_fields(table: Mapping[str, Any], fields: Mapping[str, str]) -> dict[str, Any]:
    """Typed values put into a table: `bands.0.buy` is a key of the first band. An empty value removes its key."""
    result = _as_tables(table)
    for name, typed in fields.items():
        *outer, last = name.strip().lower().split(".")[:_DEEPEST]
        place, typed = result, typed.strip()
        for key in outer:
            if not isinstance(place.get(key), dict):
                if not typed:
                    break
                place[key] = {}
            place = place[key]
        else:
            place[last] = (typed if last in _ALWAYS_TEXT else _value(typed)) if typed else None
    filled: dict[str, Any] = _as_lists(result) or {}
    return filled


def as_fields(table: Mapping[str, Any], outer: str = "") -> dict[str, str]:
    """The other way round, to fill a form."""
    fields: dict[str, str] = {}
    for key, value in _as_tables(table).items():
        if isinstance(value, dict):
            fields |= as_fields(value, f"{outer}{key}.")
        else:
            fields[outer + key] = json.dumps(value) if isinstance(value, bool | float) else str(value)
    return fields


def _value(typed: str) -> object:
    if typed.lower() in ("true", "false"):
        return typed.lower() == "true"
    # A comma is a decimal mark, unless it could be marking thousands.
    if re.fullmatch(r"[+-]?(\d{1,15}|\d{0,15}[.,]\d{1,15})", typed) and not re.fullmatch(
        r"[+-]?[1-9]\d{0,2},\d{3}", typed
    ):
        return float(typed.replace(",", ".")) if re.search("[.,]", typed) else int(typed)
    return typed


def _as_tables(item: Any) -> Any:
    if isinstance(item, list):
        item = {str(number): inner for number, inner in enumerate(item)}
    return {key: _as_tables(inner) for key, inner in item.items()} if isinstance(item, Mapping) else item


def _as_lists(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    kept = {key: value for key, inner in item.items() if (value := _as_lists(inner)) is not None}
    if kept and all(re.fullmatch("[0-9]{1,4}", key) for key in kept):
        return [kept[key] for key in sorted(kept, key=int)]
    return kept or None
