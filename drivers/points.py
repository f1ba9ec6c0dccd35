"""A point is one value in a device's registers: where it is, and how its words become a number."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, Literal

import msgspec

Table = Literal["holding", "input"]
WordOrder = Literal["high_first", "low_first"]
Kind = Literal["u16", "i16", "u32", "i32", "u64", "i64", "acc32", "f32", "text"]
Register = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]
Unit = Annotated[int, msgspec.Meta(ge=0, le=255)]

_FORMATS = {"u16": "H", "i16": "h", "u32": "I", "i32": "i", "u64": "Q", "i64": "q", "acc32": "I", "f32": "f"}
_SIZES = {kind: struct.calcsize(">" + code) // 2 for kind, code in _FORMATS.items()}
# Makers disagree on which extreme means "no value", and none is a believable measurement.
_NO_VALUE = {
    "u16": {0xFFFF},
    "i16": {-0x8000},
    "u32": {2**32 - 1},
    "i32": {-(2**31), 2**31 - 1},
    "u64": {2**64 - 1},
    "i64": {-(2**63), 2**63 - 1},
    "acc32": {0, 2**32 - 1},
}
_LARGEST_FLOAT = 1e30


class Point(msgspec.Struct, frozen=True, forbid_unknown_fields=True, cache_hash=True):
    """`table`, `word_order` and `unit` are the device's own unless given."""

    address: Register
    type: Kind = "u16"
    scale: float = 1.0
    scale_factor: Register | None = None
    length: Annotated[int, msgspec.Meta(ge=1, le=64)] = 1
    table: Table | None = None
    word_order: WordOrder | None = None
    unit: Unit | None = None
    optional: bool = False

    def __post_init__(self) -> None:
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise ValueError(f"scale is {self.scale}; use a number such as 0.1, 1000 or -1")
        if self.address + self.size > 0x10000:
            raise ValueError(f"address {self.address} leaves no room for a {self.type}; use a lower one")

    @property
    def size(self) -> int:
        return _SIZES.get(self.type, self.length)

    def negated(self) -> "Point":
        return msgspec.structs.replace(self, scale=-self.scale)

    def number(self, words: Sequence[int], factor_word: int, order: WordOrder) -> float | None:
        raw = decode(self.type, words, self.word_order or order)
        exponent = decode("i16", [factor_word])
        if raw is None or exponent is None or not -10 <= exponent <= 10:
            return None
        # Rounding keeps 24713 × 0.1 from being shown as 2471.3000000000002; adding 0.0 drops a minus zero.
        return round(raw * self.scale * math.pow(10, exponent), 10) + 0.0


def decode(kind: Kind, words: Sequence[int], order: WordOrder = "high_first") -> float | None:
    """None stands for the device's "no value"."""
    ordered = words if order == "high_first" else words[::-1]
    raw: float = struct.unpack(">" + _FORMATS[kind], struct.pack(f">{len(words)}H", *ordered))[0]
    if kind == "f32":
        return raw if abs(raw) < _LARGEST_FLOAT else None
    return None if raw in _NO_VALUE[kind] else raw


def encode(kind: Kind, value: float, order: WordOrder = "high_first") -> tuple[int, ...]:
    """A value past the type's range becomes the nearest one that fits and is no sentinel."""
    if kind != "f32":
        bits = 16 * _SIZES[kind]
        highest = 2 ** (bits - 1) - 2 if kind.startswith("i") else 2**bits - 2
        value = max(-highest if kind.startswith("i") else 0, min(round(value), highest))
    words = struct.unpack(f">{_SIZES[kind]}H", struct.pack(">" + _FORMATS[kind], value))
    return words if order == "high_first" else words[::-1]


def text(words: Sequence[int]) -> str | None:
    """A device's own text, without anything that could steer a terminal."""
    raw = struct.pack(f">{len(words)}H", *words).split(b"\0")[0].decode(errors="ignore")
    return "".join(filter(str.isprintable, raw)).strip() or None
