"""Hands the papers round. A home says the hash of its list of papers, and a neighbour fetches what it lacks.

Everything is fetched by its hash and is signed, so loss costs only time and a replay changes nothing. These
datagrams are the usual sealed ones behind one more byte, which release 0.1.0 takes for a stranger's and drops.

Proposals, votes and notices of leaving are signed papers. A home that has any tells its neighbours the hash of
its list, and they fetch what they lack by hash. A newcomer's first datagram is a NaCl `SecretBox` under its
invitation's secret.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from controller.core.joining.papers import ID_BYTES, MAX_PAPER_BYTES, Id, id_of
from controller.core.joining.proposals import Proposals
from controller.core.protocol.identity import Identity
from controller.core.protocol.sealing import BadDatagram, Entropy, Seals, by_tag

SEALED = b"\xc0"
"""The first byte of these datagrams."""
MOST_PLACES = 12
_PIECE_BYTES = 1000
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 600.0
_TRIES = 10
_ALL_UP_TO = 16

Place = tuple[
    Annotated[bytes, msgspec.Meta(max_length=8)],
    Annotated[str, msgspec.Meta(max_length=45)],
    Annotated[int, msgspec.Meta(ge=1, le=65535)],
]
"""The start of a member's key, and where the sender reaches it."""
Offset = Annotated[int, msgspec.Meta(ge=0, le=MAX_PAPER_BYTES)]


class Hello(msgspec.Struct, array_like=True, frozen=True, tag="hello"):
    """The hash of the sender's list of papers."""

    papers: Id
    asks: bool
    places: Annotated[list[Place], msgspec.Meta(max_length=MOST_PLACES)]


class Want(msgspec.Struct, array_like=True, frozen=True, tag="want"):
    """Asks for a piece of a paper, or of the list."""

    id: Id
    offset: Offset


class Piece(msgspec.Struct, array_like=True, frozen=True, tag="piece"):
    """The answer."""

    id: Id
    offset: Offset
    size: Offset
    data: bytes


_decode = msgspec.msgpack.Decoder(Hello | Want | Piece).decode


@dataclass
class _Fetch:
    """What is being fetched from one neighbour: first its list, then the papers."""

    list_id: bytes
    wanted: list[bytes]
    got: bytearray = field(default_factory=bytearray)
    tries: int = 0
    again_s: float = 0.0


@dataclass
class _Peer:
    """How far this home has got with one neighbour."""

    hello_s: float = -math.inf
    wait_s: float = _FIRST_WAIT_S
    said: Hello | None = None
    fetched: bytes = b""
    fetch: _Fetch | None = None


class Exchange:
    """Keeps one home's papers level with its neighbours'."""

    def __init__(
        self,
        identity: Identity,
        proposals: Proposals,
        entropy: Entropy,
        places: Callable[[], list[Place]] = list,
    ) -> None:
        self._me = identity.public
        self._proposals = proposals
        self._places = places
        self._seals = Seals(identity, {}, entropy)
        self._peers: dict[bytes, _Peer] = {}
        self._held: dict[bytes, bytes] = {}
        self._list_id = b""
        self._terms: object = None
        self._changes = -1
        self._outbox: list[tuple[bytes, bytes]] = []

    def greet(self, guest: bytes) -> None:
        """Tells a newcomer that its knock was heard, and nothing else."""
        self._post(guest, Hello(id_of(b""), False, []))

    def receive(self, datagram: bytes, now_s: float) -> tuple[bytes, list[Place]] | None:
        """Who sent it, and where they say that others are. None for a datagram that is dropped."""
        self._refresh()
        try:
            key, plain = self._seals.open_bytes(datagram[len(SEALED) :])
            message = _decode(plain)
        except (BadDatagram, msgspec.DecodeError, RecursionError, UnicodeDecodeError):
            return None
        peer = self._peers[key]
        if isinstance(message, Want):
            if (data := self._held.get(message.id)) is not None:
                piece = data[message.offset : message.offset + _PIECE_BYTES]
                self._post(key, Piece(message.id, message.offset, len(data), piece))
        elif isinstance(message, Piece):
            self._on_piece(key, peer, message, now_s)
        else:
            self._on_hello(key, peer, message, now_s)
            return key, message.places
        return key, []

    def poll(self, now_s: float, spared: Collection[bytes] = ()) -> list[tuple[bytes, bytes]]:
        """Call it every few seconds. A home without papers speaks to nobody first, and none does to the `spared`."""
        self._refresh()
        for key in self._partners() if self._held[self._list_id] else ():
            peer = self._peers[key]
            if now_s >= peer.hello_s and (key not in spared or peer.said):
                peer.hello_s, peer.wait_s = now_s + peer.wait_s, min(1.5 * peer.wait_s, _LONGEST_WAIT_S)
                self._hello(key, asks=True)
        for key, peer in self._peers.items():
            if peer.fetch and now_s >= peer.fetch.again_s:
                self._ask(key, peer, now_s)
        return self.outgoing()

    def outgoing(self) -> list[tuple[bytes, bytes]]:
        outbox, self._outbox = self._outbox, []
        return outbox

    def _refresh(self) -> None:
        proposals = self._proposals
        if self._changes == proposals.changes:
            return
        self._changes = proposals.changes
        self._held = {id_of(paper): paper for paper in proposals.papers()}
        listed = b"".join(self._held)
        self._list_id = id_of(listed)
        self._held[self._list_id] = listed
        terms = proposals.agreed, proposals.today
        self._peers = {key: self._peers.get(key) or _Peer() for key in sorted(proposals.peers())}
        for peer in self._peers.values():
            peer.hello_s, peer.wait_s = -math.inf, _FIRST_WAIT_S
            if terms != self._terms:  # What was turned away may count now.
                peer.fetched = b""
        self._terms = terms
        self._seals.known = by_tag(self._peers)

    def _partners(self) -> list[bytes]:
        """In a large street: those 1, 2, 4... places on in the order of keys, and all who have spoken to this home."""
        keys = list(self._peers)
        if len(keys) <= _ALL_UP_TO:
            return keys
        own = sum(key < self._me for key in keys)
        chosen = {keys[(own + 2**power - 1) % len(keys)] for power in range(len(keys).bit_length())}
        return [key for key, peer in self._peers.items() if key in chosen or peer.said]

    def _hello(self, key: bytes, *, asks: bool) -> None:
        self._post(key, Hello(self._list_id, asks, self._places()))

    def _on_hello(self, key: bytes, peer: _Peer, hello: Hello, now_s: float) -> None:
        peer.said = hello
        if hello.asks:
            self._hello(key, asks=False)
        if hello.papers == self._list_id:
            peer.hello_s, peer.fetch = now_s + _LONGEST_WAIT_S, None
        elif hello.papers not in (peer.fetched, peer.fetch and peer.fetch.list_id, id_of(b"")):
            peer.fetch = _Fetch(hello.papers, [hello.papers])
            self._ask(key, peer, now_s)

    def _ask(self, key: bytes, peer: _Peer, now_s: float) -> None:
        fetch = peer.fetch
        assert fetch
        fetch.tries, fetch.again_s = fetch.tries + 1, now_s + _FIRST_WAIT_S
        if fetch.tries > _TRIES:
            peer.fetch = None
        else:
            self._post(key, Want(fetch.wanted[-1], len(fetch.got)))

    def _on_piece(self, key: bytes, peer: _Peer, piece: Piece, now_s: float) -> None:
        fetch = peer.fetch
        if not (fetch and piece.data and (piece.id, piece.offset) == (fetch.wanted[-1], len(fetch.got))):
            return
        fetch.got += piece.data
        fetch.tries = 0
        if len(fetch.got) >= piece.size:
            data, fetch.got = bytes(fetch.got), bytearray()
            if id_of(data) != fetch.wanted.pop():
                peer.fetch = None
                return
            if piece.id == fetch.list_id:
                ids = [data[at : at + ID_BYTES] for at in range(0, len(data) - ID_BYTES + 1, ID_BYTES)]
                fetch.wanted = [paper_id for paper_id in reversed(ids) if paper_id not in self._held]
            else:
                self._proposals.take(data, key)
        if fetch.wanted:
            self._ask(key, peer, now_s)
        else:
            peer.fetched, peer.fetch = fetch.list_id, None

    def _post(self, key: bytes, message: Hello | Want | Piece) -> None:
        self._outbox.append((key, SEALED + self._seals.seal_bytes(key, msgspec.msgpack.encode(message))))
