"""Sealed copies of a home's reports and lines, which its neighbours keep and cannot read."""

import hashlib
import zlib
from datetime import date
from typing import TypeVar

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from controller.core.ledger.papers import Count, Report, encode
from controller.core.ledger.records import Day
from controller.core.ledger.terms import Key
from controller.core.protocol.identity import Identity
from controller.core.protocol.sealing import Entropy

T = TypeVar("T")
PAPER = b"copy "
_MAX_BYTES = 4 << 20


class Copy(msgspec.Struct, frozen=True, array_like=True):
    """One member's day in a neighbour's keeping."""

    member: Key
    day: date
    rank: tuple[Count, int, Count, Count]
    """That of the member's entry, then the revision. A higher one replaces it."""
    own: bytes = b""
    """A `Keepsake`, sealed for the member itself."""
    line: bytes = b""
    """Its `Day`, sealed for the treasurer, if the street has one."""
    tag: bytes = b""
    """Equal where the contents are, which spares the keeper's card a write."""


class Keepsake(msgspec.Struct, frozen=True, array_like=True):
    """All that a home needs to have a day back."""

    line: Day | None
    reports: tuple[Report, ...]


def from_paper(name: bytes, data: bytes) -> Copy | None:
    try:
        return msgspec.msgpack.decode(data, type=Copy) if name.startswith(PAPER) else None
    except msgspec.DecodeError:
        return None


def seal(value: object, identity: Identity, reader: bytes, entropy: Entropy) -> bytes:
    return bytes(_box(identity, reader).encrypt(zlib.compress(encode(value)), entropy(SecretBox.NONCE_SIZE)))


def unseal(sealed: bytes, shape: type[T], identity: Identity, writer: bytes) -> T | None:
    """None unless `writer` sealed it for this home."""
    try:
        packed = zlib.decompressobj().decompress(_box(identity, writer).decrypt(sealed), _MAX_BYTES)
        return msgspec.msgpack.decode(packed, type=shape)
    except (CryptoError, zlib.error, msgspec.DecodeError, RecursionError, ValueError):
        return None


def _box(identity: Identity, other: bytes) -> SecretBox:
    """NaCl's `Box` between the two, under a key of its own so that no copy can pass for a datagram."""
    return SecretBox(
        hashlib.blake2b(key=identity.box_key(other), person=b"coopgrid copies", digest_size=32).digest()
    )
