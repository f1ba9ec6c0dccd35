"""Datagrams that only two roster members can read or make.

    version (1) | sender's tag (8) | nonce (24) | Box( version | sender's tag | receiver's tag | message )

This envelope is the same in every version, so that a neighbour on another version is still recognised, and
can be told from a forger. A seal says nothing about freshness: see `convening.py` and `conversation.py`.
"""

from collections.abc import Callable, Iterable

import msgspec
from nacl import bindings
from nacl.exceptions import CryptoError

from controller.core.protocol import messages
from controller.core.protocol.identity import Identity

VERSION = 1
MAX_DATAGRAM_BYTES = 1200
TAG_BYTES = 8
_HEAD = 1 + TAG_BYTES
_BOX_AT = _HEAD + bindings.crypto_box_NONCEBYTES
_MAC_BYTES = 16
_SHORTEST = _BOX_AT + _MAC_BYTES + _HEAD + TAG_BYTES

Entropy = Callable[[int], bytes]


class BadDatagram(Exception):
    """Counted and dropped."""


class OtherVersion(BadDatagram):
    """A member sent it, in a version of the protocol that this release does not speak."""

    def __init__(self, peer: bytes) -> None:
        super().__init__("other version")
        self.peer = peer


def by_tag(keys: Iterable[bytes]) -> dict[bytes, bytes]:
    return {key[:TAG_BYTES]: key for key in keys}


class Seals:
    """Seals messages for the roster's members, and opens theirs."""

    def __init__(
        self, identity: Identity, known: dict[bytes, bytes], entropy: Entropy, version: int = VERSION
    ) -> None:
        """`known` is the roster's keys, as `by_tag` gives them."""
        self._identity = identity
        self.known = known
        self._entropy = entropy
        self._tag = identity.public[:TAG_BYTES]
        self._head = bytes([version]) + self._tag

    def seal(self, peer: bytes, message: messages.Message) -> bytes:
        return self.seal_bytes(peer, messages.encode(message))

    def seal_bytes(self, peer: bytes, message: bytes) -> bytes:
        nonce = self._entropy(bindings.crypto_box_NONCEBYTES)
        plain = self._head + peer[:TAG_BYTES] + message
        datagram = (
            self._head + nonce + bindings.crypto_box_easy_afternm(plain, nonce, self._identity.box_key(peer))
        )
        if len(datagram) > MAX_DATAGRAM_BYTES:
            raise AssertionError(f"a datagram of {len(datagram)} bytes")
        return datagram

    def open(self, datagram: bytes) -> tuple[bytes, messages.Message]:
        """The sender's key and its message. Nothing is parsed before it is authenticated."""
        peer, message = self.open_bytes(datagram)
        try:
            return peer, messages.decode(message)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
            raise BadDatagram("malformed") from None

    def open_bytes(self, datagram: bytes) -> tuple[bytes, bytes]:
        if not _SHORTEST <= len(datagram) <= MAX_DATAGRAM_BYTES:
            raise BadDatagram("wrong size")
        peer = self.known.get(datagram[1:_HEAD])
        if peer is None or peer == self._identity.public:
            raise BadDatagram("not on the roster")
        try:
            plain = bindings.crypto_box_open_easy_afternm(
                datagram[_BOX_AT:], datagram[_HEAD:_BOX_AT], self._identity.box_key(peer)
            )
        except CryptoError:
            raise BadDatagram("broken seal") from None
        # Both directions share one key, so without the names inside a datagram could be sent back to its maker.
        if not plain.startswith(datagram[:_HEAD] + self._tag):
            raise BadDatagram("broken seal")
        if datagram[0] != self._head[0]:
            raise OtherVersion(peer)
        return peer, plain[_HEAD + TAG_BYTES :]
