"""What members sign: a proposal, a vote on it, and a notice of leaving. Anyone may pass them on."""

import hashlib
from datetime import date, timedelta
from typing import Annotated, Literal

import msgspec

from controller.core.protocol.identity import KEY_BYTES, Identity, verify

ID_BYTES = 16
MAX_PAPER_BYTES = 1 << 20
LAPSES_AFTER = timedelta(30)
"""How long after its date a proposal can still be accepted."""
_SIGNED_AS = b"coopgrid joining 1\n"
_SIGNATURE_BYTES = 64

Key = Annotated[bytes, msgspec.Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
Id = Annotated[bytes, msgspec.Meta(min_length=ID_BYTES, max_length=ID_BYTES)]


class _Paper(msgspec.Struct, array_like=True, frozen=True):
    """Who signed it, and on which day of the street's calendar."""

    by: Key
    day: date


class Proposal(_Paper, tag="proposal", frozen=True):
    """New terms from `earliest` on, and those that they replace. Both are JSON, so any key can travel."""

    number: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
    """Orders the proposals of one day."""
    earliest: date
    before: bytes
    after: bytes


class Vote(_Paper, tag="vote", frozen=True):
    """A home signs either `accept` or `decline`, never both. The author's `withdraw` asks the rest to decline."""

    proposal: Id
    answer: Literal["accept", "decline", "withdraw"]


class Notice(_Paper, tag="notice", frozen=True):
    """The signer leaves the street."""

    last_day: date


Paper = Proposal | Vote | Notice
_decode = msgspec.msgpack.Decoder(Paper).decode


def id_of(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=ID_BYTES).digest()


def sign(identity: Identity, paper: Paper) -> bytes:
    body = msgspec.msgpack.encode(paper)
    return identity.sign(_SIGNED_AS + body) + body


def read(signed: bytes) -> Paper | None:
    """None unless it is well formed, and signed by the key that it names."""
    signature, body = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
    try:
        paper: Paper = _decode(body)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return None
    days = (paper.day, getattr(paper, "earliest", paper.day), getattr(paper, "last_day", paper.day))
    is_sane = all(1970 <= day.year < 2200 and day >= paper.day for day in days)
    return paper if is_sane and verify(paper.by, _SIGNED_AS + body, signature) else None


def fingerprint(key: bytes) -> str:
    """For two people to compare aloud."""
    return hashlib.blake2b(key, digest_size=10, person=b"coopgrid print").digest().hex(" ", 2)
