"""Everything that homes say to each other, as MessagePack arrays.

A later release may append fields with defaults. Any other change needs a new `sealing.VERSION`.
"""

from enum import IntEnum
from typing import Annotated, NamedTuple

import msgspec

LEVEL = 2
"""Rises when a release changes a joint computation. A group works at the lowest level among its members."""
NONCE_BYTES = 16
LABEL_BYTES = 8
PART_BYTES = 1100
MAX_PARTS = 1024

Nonce = Annotated[bytes, msgspec.Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**48)]
PartIndex = Annotated[int, msgspec.Meta(ge=0, lt=MAX_PARTS)]


class Purpose(IntEnum):
    """What a group does: plan a slot, or settle days."""

    PLAN = 0
    SETTLE = 1


class Topic(NamedTuple):
    """What a group is called together for."""

    purpose: Purpose
    slot: Count


class Objection(IntEnum):
    """Why two homes cannot work together."""

    TERMS = 0
    CLOCK = 1
    PRICES = 2
    VERSION = 3


class _Message(msgspec.Struct, array_like=True, frozen=True):
    """Sent as an array, so the order of a message's fields is part of the protocol."""


class Call(_Message, tag=0, frozen=True):
    """Invites a home to a group. `terms` is the hash of the roster in force."""

    topic: Topic
    terms: bytes
    nonce: Nonce
    level: Count = 1
    future: bytes = b""
    """A hash of the changes of terms that are still to come. It only serves to warn."""


class Join(_Message, tag=1, frozen=True):
    """Accepts the call whose nonce it echoes."""

    topic: Topic
    echo: Nonce
    nonce: Nonce
    standing: tuple[Count, int]
    """The size and negated convener's rank of a group that this home would leave only for a better one."""
    level: Count = 1
    future: bytes = b""


class Refuse(_Message, tag=2, frozen=True):
    """Declines the call whose nonce it echoes, and says why."""

    topic: Topic
    echo: Nonce
    objection: Objection


class Start(_Message, tag=3, frozen=True):
    """Tells a home that joined the group's id and who is in it."""

    topic: Topic
    echo: Nonce
    id: Nonce
    members: bytes
    """One bit for each home of the roster in force."""
    level: Count = 1


class Part(_Message, tag=4, frozen=True):
    """A piece of the message of step `number`. `label` is the start of the group's id."""

    label: bytes
    stream: Count
    number: Count
    index: PartIndex
    last: PartIndex
    data: bytes


class Ask(_Message, tag=5, frozen=True):
    """A request to send these parts again, or all of them."""

    label: bytes
    stream: Count
    number: Count
    parts: list[PartIndex]


class Leave(_Message, tag=6, frozen=True):
    """Spares the convener a time-out; nothing depends on its arrival."""

    label: bytes


Message = Call | Join | Refuse | Start | Part | Ask | Leave

encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Message).decode
