"""Datagrams that no honest neighbour sends: from strangers, replayed, altered, and a member's lies."""

from collections.abc import Callable, Iterator
from functools import partial

import msgspec
from nacl.secret import SecretBox

from controller.core.protocol import messages
from controller.core.protocol.identity import KEY_BYTES, Identity
from controller.core.protocol.messages import NONCE_BYTES, Call, Purpose, Topic
from controller.core.protocol.sealing import TAG_BYTES, Seals
from tests.campaign.board import Board, Breach
from tests.campaign.mutations import absurd_numbers, spoiled_bytes, spoiled_tree
from tests.campaign.timetable import Timetable

_HEAD = 1 + TAG_BYTES
_NAMES = _HEAD + TAG_BYTES
_PART = 4
_BURSTS, _BURST = 8, 40
_EVERY = 4  # of the street's own datagrams


def strangers(scene: Timetable, _: Board) -> Iterator[None]:
    rng, terms = scene.rng, scene.street.terms
    seals = Seals(Identity(rng.randbytes(KEY_BYTES)), terms.known, rng.randbytes)

    def intrude(board: Board) -> None:
        slot = int(scene.now_s // scene.slot_s)
        call = Call(Topic(Purpose.PLAN, slot), terms.planners(terms.day_of(slot)).digest, bytes(NONCE_BYTES))
        sealed, member = seals.seal(board.home.key, call), rng.choice(scene.boards).home.key
        posing = sealed[:1] + member[:TAG_BYTES] + sealed[_HEAD:]
        _refused(scene, board, rng.choice((sealed, posing, rng.randbytes(rng.choice((0, 70, 1200, 9000))))))

    return _intruding(scene, intrude)


def altered(scene: Timetable, _: Board) -> Iterator[None]:
    def intrude(board: Board) -> None:
        if board.heard:
            datagram, other = board.heard[-1][1], scene.rng.choice(scene.boards)
            _refused(scene, board, spoiled_bytes(scene.rng, datagram))
            if other is not board and other.running and not scene.audit.lied:
                _refused(scene, other, datagram)

    return _intruding(scene, intrude)


def replayed(scene: Timetable, _: Board) -> Iterator[None]:
    def intrude(board: Board) -> None:
        if board.heard:
            age = int(len(board.heard) ** scene.rng.random())
            boot, datagram = board.heard[-age]
            heard = board.home.receive(datagram, scene.network.now_s)
            if heard and heard.fresh and boot != board.boots:
                raise Breach(f"{board.name} took a datagram from before its restart for news")
            scene.network.notice(board.home.key)

    return _intruding(scene, intrude)


def replayed_after_restart(scene: Timetable, board: Board) -> Iterator[None]:
    scene.boot(board)
    return replayed(scene, board)


def absurd_member(scene: Timetable, board: Board) -> Iterator[None]:
    def lie(message: bytes) -> bytes:
        fields = msgspec.msgpack.decode(message)
        if fields[0] != _PART:
            return message
        return msgspec.msgpack.encode([*fields[:-1], absurd_numbers(scene.rng, fields[-1])])

    return _lying(scene, board, lie)


def malformed_member(scene: Timetable, board: Board) -> Iterator[None]:
    def lie(message: bytes) -> bytes:
        if scene.rng.random() < 0.2:
            return spoiled_bytes(scene.rng, message)
        return msgspec.msgpack.encode(spoiled_tree(scene.rng, msgspec.msgpack.decode(message), same_kind=0.9))

    return _lying(scene, board, lie)


def resealed(identity: Identity, peer: bytes, datagram: bytes, change: Callable[[bytes], bytes]) -> bytes:
    """The datagram with another message inside, under a seal that holds."""
    box = SecretBox(identity.box_key(peer))
    plain, nonce = box.decrypt(datagram[_HEAD:]), datagram[_HEAD : _HEAD + box.NONCE_SIZE]
    return datagram[:_HEAD] + box.encrypt(plain[:_NAMES] + change(plain[_NAMES:]), nonce)


def _lying(scene: Timetable, board: Board, lie: Callable[[bytes], bytes]) -> Iterator[None]:
    # A member that always lies ends every script at its first step. Rarer lies reach the later ones.
    chance = scene.rng.choice((0.03, 0.1, 0.3))

    def rewrite(peer: bytes, datagram: bytes) -> bytes:
        return resealed(board.identity, peer, datagram, told) if scene.rng.random() < chance else datagram

    def told(message: bytes) -> bytes:
        scene.audit.lied |= _is_about_settling(board, message)
        return lie(message)

    board.rewrite = rewrite
    scene.audit.expect_lies()
    yield
    board.rewrite = None
    if not any(other.rewrite for other in scene.boards):
        # What was said in a negotiation counts until it ends.
        scene.audit.lying_until_s = scene.now_s + scene.slot_s / 4


def _is_about_settling(board: Board, message: bytes) -> bool:
    part = messages.decode(message)
    planning = (board.home.node.group(Topic(Purpose.PLAN, slot)) for slot in board.slots_planned())
    return isinstance(part, messages.Part) and not any(g and g.id.startswith(part.label) for g in planning)


def _refused(scene: Timetable, board: Board, datagram: bytes) -> None:
    due_s = board.home.deadline_s()
    if board.home.receive(datagram, scene.network.now_s) or board.home.deadline_s() != due_s:
        raise Breach(f"{board.name} acted on a datagram that no member had sealed for it")


def _intruding(scene: Timetable, intrude: Callable[[Board], None]) -> Iterator[None]:
    """In bursts, and between the street's own datagrams, so that every step of every script meets some."""
    active, rng = True, scene.rng

    def burst(board: Board, count: int) -> None:
        for _ in range(count if active and board.running else 0):
            intrude(board)

    def now_and_then(board: Board) -> None:
        burst(board, rng.randrange(_EVERY) == 0)

    for n in range(_BURSTS):
        scene.at(scene.now_s + 3.0**n, partial(burst, rng.choice(scene.boards), _BURST))
    for board in scene.boards:
        board.intruder = now_and_then
    yield
    active = False
