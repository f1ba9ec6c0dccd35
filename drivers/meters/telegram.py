"""DSMR telegrams: finding them in a stream of bytes, their checksum, and the values in them."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

LONGEST_BYTES = 16 * 1024
# Some meters leave out the checksum's leading zeros.
_END = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
_HEADER = re.compile(rb"/[^/\r\n]{3,100}\r?\n\r?\n")
_NUMBER = re.compile(r"(?m)^1-0:(\d+\.[78]\.\d)(?:\*255)?\((-?\d{1,12}(?:\.\d{1,9})?)\*(\w+)\)\r?$")
_SERIAL = re.compile(r"(?m)^0-0:(?:96\.1\.[01]|42\.0\.0)\(([!-'*-~]{1,96})\)")
_STAMP = re.compile(r"(?m)^0-0:1\.0\.0\((\w+)\)")
_UNITS = {"kw": ("w", 1000), "w": ("w", 1), "kwh": ("wh", 1000), "wh": ("wh", 1), "v": ("v", 1)}


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


_CRC_TABLE = tuple(map(_crc_of_byte, range(256)))


def checksum(data: bytes) -> int:
    """CRC-16/ARC, which a telegram carries for everything from its "/" to its "!"."""
    crc = 0
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


class Telegram(NamedTuple):
    """What one sound telegram says."""

    model: str
    serial: str | None
    stamp: str | None
    values: dict[str, float | None]


class Splitter:
    """Takes bytes as they come. Listening may begin within a telegram, and noise may cut one short."""

    def __init__(self) -> None:
        self.flaw: str | None = None
        """What was wrong with the bytes since the last sound telegram."""
        self._bytes = b""

    def feed(self, data: bytes) -> Iterator[Telegram]:
        self._bytes += data
        self.flaw = self.flaw or (
            "What it sends is no DSMR telegram; check the baud rate, and that the cable inverts the signal. "
            "Encrypted ports and DSMR 2 and 3 are not read."
        )
        while end := _END.search(self._bytes):
            frame, self._bytes = self._bytes[: end.start() + 2], self._bytes[end.end() :]
            if not (starts := [header.start() for header in _HEADER.finditer(frame)]):
                continue
            frame = frame[starts[-1] :]
            if not end[1]:
                self.flaw = "Its telegrams have no checksum; only DSMR 4 and later are read."
            elif len(frame) > LONGEST_BYTES or checksum(frame) != int(end[1], 16):
                self.flaw = (
                    "Its telegrams fail their checksum; try a shorter cable, and no other reader on it."
                )
            else:
                self.flaw = None
                yield _read(frame.decode("latin-1"))
        self._bytes = self._bytes[-LONGEST_BYTES:]


def _read(text: str) -> Telegram:
    numbers: dict[tuple[str, str], float] = {}
    for code, digits, unit in _NUMBER.findall(text):
        if known := _UNITS.get(unit.lower()):
            numbers[code, known[0]] = round(float(digits) * known[1], 6)

    def counter(way: int) -> float | None:
        tariffs = [wh for n in range(1, 10) if (wh := numbers.get((f"{way}.8.{n}", "wh"))) is not None]
        return numbers.get((f"{way}.8.0", "wh"), sum(tariffs) if tariffs else None)

    taken_w, given_w = numbers.get(("1.7.0", "w")), numbers.get(("2.7.0", "w"))
    values = {
        "grid_w": None if taken_w is None or given_w is None else taken_w - given_w,
        "import_wh": counter(1),
        "export_wh": counter(2),
        # Without a neutral, as in parts of Belgium, one phase reads 0 V.
        "grid_v": max((volts for (_, unit), volts in numbers.items() if unit == "v"), default=None),
    }
    serial, stamp = _SERIAL.search(text), _STAMP.search(text)
    model = "".join(filter(str.isprintable, text[1 : text.index("\n")]))
    return Telegram(model, _unhexed(serial[1]) if serial else None, stamp[1] if stamp else None, values)


def _unhexed(serial: str) -> str:
    """Most meters spell the number on their label in hexadecimal."""
    with contextlib.suppress(ValueError):
        if (label := bytes.fromhex(serial).decode("ascii").strip()).isalnum():
            return label
    return serial
