"""Numbers and text as 16-bit Modbus registers."""

import struct
from functools import lru_cache
from typing import Literal

Type = Literal["u16", "i16", "u32", "i32", "u64", "f32"]

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
NO_SUCH_UNIT = 0x0B
HOLDING, INPUT = 3, 4  # the function codes that read them

_FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "u64": ">Q", "f32": ">f"}


class Refusal(Exception):
    """The device answers with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code}")
        self.code = code


class HangUp(Exception):
    """The device closes the connection in place of an answer. On a serial line it stays silent."""


def require(condition: bool, code: int = ILLEGAL_VALUE) -> None:
    if not condition:
        raise Refusal(code)


@lru_cache(maxsize=4096)
def _words(type_: Type, value: float, low_word_first: bool) -> tuple[int, ...]:
    bits = int(type_[1:])
    if type_[0] == "u":
        value = min(max(round(value), 0), 2**bits - 2)
    elif type_[0] == "i":
        value = min(max(round(value), 1 - 2 ** (bits - 1)), 2 ** (bits - 1) - 2)
    words = struct.unpack(f">{bits // 16}H", struct.pack(_FORMATS[type_], value))
    return words[::-1] if low_word_first else words


class Registers(dict[int, int]):
    """Registers by address. An address that is absent does not exist on the device."""

    def __init__(self, low_word_first: bool = False) -> None:
        super().__init__()
        self.low_word_first = low_word_first

    def clone(self) -> "Registers":
        clone = Registers(self.low_word_first)
        clone.update(self)
        return clone

    def fill(self, first: int, last: int, word: int = 0) -> None:
        self.update(dict.fromkeys(range(first, last + 1), word))

    def put(self, address: int, type_: Type, *values: float) -> None:
        """Store values one after another. Integers saturate one short of the usual "no value" patterns."""
        for value in values:
            for word in _words(type_, value, self.low_word_first):
                self[address] = word
                address += 1

    def text(self, address: int, size: int, text: str) -> None:
        self.update(
            enumerate(struct.unpack(f">{size}H", struct.pack(f"{2 * size}s", text.encode())), address)
        )

    def number(self, address: int, type_: Type) -> float:
        words = [self[address + k] for k in range(int(type_[1:]) // 16)]
        packed = struct.pack(f">{len(words)}H", *(words[::-1] if self.low_word_first else words))
        value: float = struct.unpack(_FORMATS[type_], packed)[0]
        return value
