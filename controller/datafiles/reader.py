"""Reads a user's file into series, whatever its format."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import msgspec

from controller.core.forecast.series import Series
from controller.datafiles.clock import find_zone
from controller.datafiles.context import MAX_BYTES, MAX_ROWS, FileContext, listed, quoted
from controller.datafiles.file_data import PRICES, FileData
from controller.datafiles.greenbutton import read_green_button
from controller.datafiles.headings import unit_named
from controller.datafiles.histories import home_assistant_table, octopus_table
from controller.datafiles.load_and_pv import load_and_pv
from controller.datafiles.nem12 import nem12_separator, read_nem12
from controller.datafiles.rows import find_table
from controller.datafiles.selection import as_hinted, several_meters
from controller.datafiles.table import read_table
from controller.datafiles.workbook import is_workbook, sheet_as_text
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.documents.text import open_text, read_bytes, read_within
from controller.feeds.replies import MAX_REPLY_CHARACTERS, begins_like_a_reply, read_reply
from controller.feeds.reply import Reply

_HEAD_CHARACTERS = 200_000


def read_file(source: FileSource, base: Path, *, from_flags: bool = False) -> FileData:
    """Read one file; a relative path starts at `base`. Messages name hints as flags or else as keys."""
    path = base / source.path
    context = FileContext(str(path), source, from_flags)
    if source.timezone is not None:
        find_zone(context, source.timezone)
    unit = unit_named(source.unit or "")
    if source.unit is not None and unit is None:
        raise context.error(
            f"{quoted(source.unit)} is not a unit; write it like {context.hint('unit', 'Wh', 'kW', 'ct/kWh')}"
        )
    try:
        content = _unpacked(context, read_bytes(path, MAX_BYTES))
        data = _read(context, sheet_as_text(context, content) if is_workbook(content) else content)
    except InputError:
        # Once a hint is missing, a later error may come from what stood in for it.
        if context.needs:
            raise context.refusal() from None
        raise
    if unit and unit.name not in data.units:
        context.note("the file states its own unit, so the unit given is not used")
    return data


def read_home(
    sources: Sequence[FileSource], base: Path, seen: Callable[[FileSource, FileData], None] | None = None
) -> tuple[Series, Series]:
    """A home's load and PV in kW. Without separate PV, import stands for load and export for PV."""
    if not sources:
        raise InputError("a home needs at least one meter file; add its path")
    files = []
    for source in sources:
        context, data = FileContext(str(base / source.path), source), read_file(source, base)
        if data.meters:
            raise several_meters(context, list(data.meters))
        if not data.channels.keys() - set(PRICES):
            raise context.error("holds no energy or power readings; point at a meter export")
        files.append((context, data.channels))
        if seen:
            seen(source, data)
    return load_and_pv(files)


def read_prices(source: FileSource, base: Path) -> tuple[Series, Series | None]:
    """Buy and, where the file has them, sell prices per kWh."""
    channels = read_price_file(source, base, "buy").channels
    return channels["buy"], channels.get("sell")


def read_price_file(source: FileSource, base: Path, *sides: str) -> FileData:
    """A file that has prices for at least one of `sides`."""
    data = read_file(source, base)
    if not data.channels.keys() & sides:
        found = f", only {listed(data.channels)}" if data.channels else " of the main auction"
        raise InputError(f"{base / source.path}: holds no {sides[0]} prices{found}; point at a price file")
    return data


def _unpacked(context: FileContext, data: bytes) -> bytes:
    """The content of a gzip file, or of a zip archive with one file in it."""
    try:
        if data.startswith(b"\x1f\x8b"):
            content = read_within(gzip.GzipFile(fileobj=io.BytesIO(data)), MAX_BYTES)
        elif data.startswith(b"PK\x03\x04") and not is_workbook(data):
            if data.count(b"PK\x01\x02") > 1000:
                raise context.error("is an archive of many files; unpack it and point at one")
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [member for member in archive.infolist() if not member.is_dir()]
            if len(members) != 1 or members[0].compress_type not in (
                zipfile.ZIP_STORED,
                zipfile.ZIP_DEFLATED,
            ):
                raise context.error(
                    "is an archive that does not hold one plain file; unpack it and point at one"
                )
            with archive.open(members[0]) as member:
                assert isinstance(member, io.BufferedIOBase)
                content = read_within(member, MAX_BYTES)
        else:
            return data
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise context.error("the archive is damaged or locked; download or unpack it again") from None
    if content is None:
        raise context.too_large(f"{MAX_BYTES // 2**20} MiB once unpacked")
    return content


def _read(context: FileContext, data: bytes) -> FileData:
    text = open_text(data, context.name)
    head = text.read(_HEAD_CHARACTERS)
    text.seek(0)
    opening = head.lstrip("\ufeff \t\n")
    if not opening:
        raise context.error("is empty; export it again")
    if opening.startswith("<") and any(mark in head for mark in ("naesb.org/espi", "IntervalBlock")):
        return read_green_button(context, text)
    if len(head) < _HEAD_CHARACTERS and re.fullmatch(r"\[(\[\],?)*\]", "".join(opening.split())):
        return FileData("Home Assistant", {}, context.notes, None, [], "as stamped")
    is_states = opening.startswith("[") and opening[1:].lstrip()[:1] in ("[", "]")
    if is_states or (opening.startswith("{") and '"interval_start"' in head):
        if text.encoding != "utf-8":
            data = b"".join(piece.encode() for piece in iter(lambda: text.read(2**20), ""))
        return read_table(context, (home_assistant_table if is_states else octopus_table)(context, data))
    if opening[0] in "<{" or re.match(r"\[\s*\{", opening) or begins_like_a_reply(opening):
        hints = context.hints
        content = text.read(MAX_REPLY_CHARACTERS + 1)
        if len(re.findall(r"<(?:tr|row)\b", head, re.IGNORECASE)) > 20:
            raise context.error("is a web page or an old kind of workbook; open it and save the sheet as CSV")
        reply = read_reply(content, context.name, area=hints.area, timezone=hints.timezone)
        if reply is None:
            raise context.error(_why_unknown(content.lstrip("\ufeff \t\n")))
        return _of_reply(context, reply)
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS:
        raise context.too_large(f"{MAX_ROWS:,} rows")
    lines = _lines(context, text)
    if separator := nem12_separator(head):
        return read_nem12(context, lines, separator)
    return read_table(context, find_table(context, head, lines))


def _why_unknown(content: str) -> str:
    if content.startswith("<"):
        return "is no reply of a known service, or is damaged; download it again or use a table"
    try:
        msgspec.json.decode(content, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return "is damaged JSON, and no reply of a known service; download it again or use a table"
    return "is JSON, but no reply of a known service; export a table (CSV or .xlsx) from that portal instead"


def _lines(context: FileContext, text: TextIO) -> Iterator[str]:
    while line := text.readline(_HEAD_CHARACTERS):
        if len(line) == _HEAD_CHARACTERS:
            raise context.too_large(f"{_HEAD_CHARACTERS:,} characters on a line")
        yield line


def _of_reply(context: FileContext, reply: Reply) -> FileData:
    channel = {"prices": "buy", "pv": "pv"}.get(reply.kind)
    usable = channel and len(reply.series) and reply.status != "other auction"
    channels = as_hinted(context, {channel: reply.series}) if channel and usable else {}
    context.notes.extend(reply.notes)
    unit = {"prices": f"{reply.currency or 'price'}/kWh", "pv": "kW", "irradiance": "W/m²"}[reply.kind]
    return FileData(reply.format, channels, context.notes, reply.currency, [unit], "as stamped", reply=reply)
