"""Seeded ways to spoil bytes and trees of plain values."""

import math
import random
import struct
from typing import Any

import msgspec

_WHOLE = (0, 1, -1, 2, 255, 1023, 1024, 2**31, 2**48 - 1, 2**53, 2**62, 2**63 - 1, -(2**63), 2**64 - 1)
_REAL = (0.0, -0.0, -1.0, 1e-300, 1e9, -1e9, 1e25, 1e300, -1e300, math.inf, -math.inf, math.nan)
_TEXT = ("", " ", "x" * 300, "0001-01-01", "9999-12-31", "../..", "\0", "‮é", "[", "-1", "24:00-24:00")


def spoiled_bytes(rng: random.Random, data: bytes) -> bytes:
    """Never the same bytes."""
    at = rng.randrange(len(data) + 1)
    spoiled = rng.choice(
        (
            data[:at],
            data[:at] + rng.randbytes(rng.randint(1, 8)) + data[at:],
            data[:at] + data[at + rng.randint(1, 8) :],
            data[:at] + bytes(byte ^ 1 << rng.randrange(8) for byte in data[at : at + 1]) + data[at + 1 :],
            data[:at] + data[rng.randrange(len(data) + 1) :],
        )
    )
    return spoiled if spoiled != data else data + b"\0"


def absurd_numbers(rng: random.Random, data: bytes) -> bytes:
    """Other numbers in the same shape, be it MessagePack or a run of 64-bit words."""
    try:
        tree = msgspec.msgpack.decode(data)
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError):
        tree = None
    if isinstance(tree, list):
        return msgspec.msgpack.encode(spoiled_tree(rng, tree, same_kind=0.9))
    words = [data[at : at + 8] for at in range(0, len(data), 8)]
    for at in rng.sample(range(len(words)), min(len(words), rng.choice((1, 1, 2, 1000)))):
        # Adding keeps a sum's masks in place, so that the total is off by just this much.
        shifted = int.from_bytes(words[at], "little") + rng.choice((-1, 1)) * 2 ** rng.randrange(64)
        choices = (
            (shifted % 2**64).to_bytes(8, "little"),
            struct.pack("<d", rng.choice(_REAL)),
            rng.randbytes(8),
        )
        words[at] = rng.choice(choices)[: len(words[at])]
    return b"".join(words)


def spoiled_tree(rng: random.Random, tree: Any, same_kind: float = 0.6) -> Any:
    """A copy with one value changed, dropped or repeated; `same_kind` is the chance that its type stays."""
    if isinstance(tree, list | dict) and tree and rng.random() < 0.95:
        copy = tree.copy()
        key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
        if rng.random() < 0.9:
            copy[key] = spoiled_tree(rng, tree[key], same_kind)
        elif isinstance(copy, list) and rng.random() < 0.5:
            copy.append(tree[key])
        else:
            del copy[key]
        return copy
    kind = type(tree) if rng.random() < same_kind else rng.choice((int, float, str, bool, list, dict, None))
    if kind is int:
        near = min(tree + rng.choice((-1, 1)), _WHOLE[-1]) if type(tree) is int and tree >= 0 else 0
        return rng.choice((near, rng.choice(_WHOLE)))
    if kind is bytes:
        return rng.choice(
            (spoiled_bytes(rng, tree), rng.randbytes(len(tree)), b"", b"\xff" * (len(tree) or 1))
        )
    others: dict[object, Any] = {float: _REAL, str: _TEXT, bool: (True, False), list: ([], [[]]), dict: ({},)}
    return rng.choice(others.get(kind, (None,)))
