"""Reads a user's file as text, however it was saved."""

import codecs
import io
import re
from pathlib import Path
from typing import TextIO

from controller.documents.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE_BYTES = 2**20
_PATH_FIXES = {
    r"[\\\x00-\x1f]": "write the path with / in place of \\",
    r"(^|/)~/": "write the home folder in full in place of ~",
    r"\*": "name each file, without *",
}
_ACCENTED = "À-ÖØ-öø-ÿŠŒŽšœžŸ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_SIGNS = "¢¥¨©®±¶¹¼½¾÷‰"
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = "|".join(
    (
        r"[^\x00-\x7f\xa0]{4}",
        f"(?<!{_LETTER})[{_ACCENTED}]{{2,3}}(?!{_LETTER})",  # a word of accented letters alone
        f"[{_SIGNS}£³][a-z{_ACCENTED}]|[ºªµ§][{_ACCENTED}]|{_LETTER}[„“”‚¿][a-z]",  # a sign in a word
        f"[{_ACCENTED}{_SIGNS}](?!®)[{_SIGNS}¡£§µ¿°]|[{_SIGNS}]«|[ƒ†‡ˆ˜¤¦¬¯¸]",
    )
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The file's content; a larger file is refused without reading it all."""
    try:
        with path.open("rb") as file:
            data = read_within(file, limit_bytes) if path.stat().st_size <= limit_bytes else None
    except OSError as error:
        name = str(path) if str(path).isprintable() else repr(str(path))
        fix = next((fix for slip, fix in _PATH_FIXES.items() if re.search(slip, str(path))), "check the path")
        raise InputError(f"{name}: cannot be read: {error.strerror}; {fix}") from None
    if data is None:
        raise InputError(f"{path}: larger than the limit of {limit_bytes / 2**20:g} MiB")
    return data


def read_within(file: io.BufferedIOBase, limit_bytes: int) -> bytes | None:
    """All of a stream, or None if it is longer. Read in pieces: one large read reserves the whole limit."""
    content = io.BytesIO()
    while piece := file.read(_PIECE_BYTES):
        content.write(piece)
        if content.tell() > limit_bytes:
            return None
    return content.getvalue()


def decode(data: bytes, name: str) -> str:
    """The whole text, with plain line ends. Text that another code page would garble is refused."""
    file = open_text(data, name)
    text = file.read().lstrip("\ufeff")
    if file.encoding == "cp1252" and (odd := re.search(_NOT_WESTERN, text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{name}, line {line}: the encoding is neither UTF-8 nor, it seems, Windows-1252, and other "
            "code pages cannot be told apart; save it as UTF-8"
        )
    return text


def open_text(data: bytes, name: str) -> TextIO:
    """Unicode by its mark or its zero bytes, then UTF-8, then Windows' western code page."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        if _is_text(data, attempt):
            return io.TextIOWrapper(io.BytesIO(data), attempt)
    raise InputError(f"{name}: not a text file in a known encoding; save it as UTF-8")


def _is_text(data: bytes, encoding: str) -> bool:
    pieces = (data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES))
    try:
        return not any("\0" in text for text in codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        return False
