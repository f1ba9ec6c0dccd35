"""Changes a settings file in place. Comments and the keys that stay are left as the owner wrote them."""

import json
import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import msgspec
import tomlkit

from controller.documents.errors import InputError
from controller.documents.text import decode, read_bytes

_ONE_LINE_EACH = ("homes",)


def plain(value: object) -> Any:
    """Lists, dictionaries and dates, without the keys that are None: TOML has no word for it."""

    def pruned(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: pruned(inner) for key, inner in item.items() if inner is not None}
        return [pruned(inner) for inner in item] if isinstance(item, list | tuple) else item

    return pruned(msgspec.to_builtins(value, builtin_types=(date,)))


def edited(path: Path, changes: Mapping[str, Any], blank: str = "") -> str:
    """The file's text with these top-level keys set, or removed where None. `blank` stands for a missing file."""
    text = decode(read_bytes(path, 1 << 20), str(path)) if path.exists() else blank
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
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
