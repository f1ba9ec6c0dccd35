import random

import pytest

from controller.core.protocol import messages
from controller.core.protocol.identity import Identity, is_public_key, key_bytes, key_text, verify
from controller.core.protocol.sealing import MAX_DATAGRAM_BYTES, BadDatagram, OtherVersion, Seals, by_tag

ANN, BOB, CAT, STRANGER = (Identity(bytes([n]) * 32) for n in range(4))
KNOWN = by_tag(identity.public for identity in (ANN, BOB, CAT))
MESSAGE = messages.Part(b"12345678", 0, 1, 0, 0, b"the secret load")


def seals(identity, known=KNOWN, **options):
    return Seals(identity, known, random.Random(1).randbytes, **options)


def test_a_datagram_opens_only_for_its_receiver():
    datagram = seals(ANN).seal(BOB.public, MESSAGE)
    assert seals(BOB).open(datagram) == (ANN.public, MESSAGE)
    assert b"secret" not in datagram
    with pytest.raises(BadDatagram, match="broken seal"):
        seals(CAT).open(datagram)


def test_a_datagram_cannot_be_sent_back_to_its_maker():
    datagram = seals(ANN).seal(BOB.public, MESSAGE)
    with pytest.raises(BadDatagram, match="broken seal"):
        seals(ANN).open(datagram[:1] + BOB.public[:8] + datagram[9:])


def test_any_changed_or_missing_byte_is_refused_and_blames_nobody():
    datagram = seals(ANN).seal(BOB.public, MESSAGE)
    for i in range(len(datagram)):
        for altered in (datagram[:i] + bytes([datagram[i] ^ 2]) + datagram[i + 1 :], datagram[:i]):
            with pytest.raises(BadDatagram) as refusal:
                seals(BOB).open(altered)
            assert not isinstance(refusal.value, OtherVersion)


def test_a_key_off_the_roster_is_refused():
    with pytest.raises(BadDatagram, match="not on the roster"):
        seals(BOB).open(seals(STRANGER).seal(BOB.public, MESSAGE))


def test_a_neighbour_on_another_version_is_recognised():
    with pytest.raises(OtherVersion) as refusal:
        seals(BOB).open(seals(ANN, version=2).seal(BOB.public, MESSAGE))
    assert refusal.value.peer == ANN.public


def test_the_largest_messages_fit_a_datagram():
    top, nonce = 2**48 - 1, bytes(16)
    for message in (
        messages.Part(bytes(8), 255, top, 1023, 1023, bytes(messages.PART_BYTES)),
        messages.Start(messages.Topic(messages.Purpose.PLAN, top), nonce, nonce, b"\xff" * 250),
    ):
        assert len(seals(ANN).seal(BOB.public, message)) <= MAX_DATAGRAM_BYTES


def test_a_later_release_may_append_fields():
    import msgspec

    longer = msgspec.msgpack.encode([6, b"12345678", "something new"])
    assert messages.decode(longer) == messages.Leave(b"12345678")


def test_keys_survive_being_typed_and_signatures_bind_the_message():
    assert key_bytes(f" {key_text(ANN.public)}= ") == ANN.public
    assert is_public_key(ANN.public) and not is_public_key(bytes(32))
    signature = ANN.sign(b"owes 3")
    assert verify(ANN.public, b"owes 3", signature)
    assert not verify(ANN.public, b"owes 2", signature) and not verify(BOB.public, b"owes 3", signature)
