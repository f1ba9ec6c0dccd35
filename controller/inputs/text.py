"""Reads a user's file as text, however it was saved."""

import codecs
from pathlib import Path

from controller.inputs.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The file's content; a larger file is refused without reading it all."""
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > limit_bytes else file.read(limit_bytes + 1)
            if max(len(data), path.stat().st_size) > limit_bytes:
                raise InputError(f"{path}: larger than the limit of {limit_bytes / 2**20:g} MiB")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    return data


def decode(data: bytes, name: str) -> str:
    """Unicode by its mark or its zero bytes, then UTF-8, then Windows' western code page."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name}: not a text file in a known encoding; save it as UTF-8")
