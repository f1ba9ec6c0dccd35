"""An invitation is a one-time code that lets a newcomer ask. It admits nobody.

The code holds the host's key, a secret and where the host is. The newcomer knocks with a `SecretBox` under that
secret, which holds its own key, signed. The first key to do so uses the invitation up.
"""

import base64
import hashlib
import re
from typing import Annotated

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from controller.core.home.street import Member, host_and_port
from controller.core.protocol.identity import KEY_BYTES, Identity, is_public_key, key_text, verify
from controller.core.protocol.sealing import MAX_DATAGRAM_BYTES, Entropy

KNOCK = b"\xc1"
"""The first byte of a knock."""
LASTS_S = 7 * 86_400
MOST_OPEN = 20
SECRET_BYTES = 16
_PREFIX = "coopgrid-invitation-1:"
_SIGNED_AS = b"coopgrid knock 1\n"
_CHECK_BYTES = 4


class Code(msgspec.Struct, frozen=True):
    """What the newcomer pastes or scans."""

    host: bytes
    secret: bytes
    addresses: tuple[str, ...]

    def __str__(self) -> str:
        body = self.host + self.secret + ",".join(self.addresses).encode()
        return _PREFIX + base64.urlsafe_b64encode(body + _check(body)).decode().rstrip("=")


def read_code(text: str) -> Code:
    """Raises ValueError. Line breaks and quotes that a messenger added do no harm."""
    found = re.search(rf"(?i:{_PREFIX})([\w\s-]{{1,3000}})", text, re.ASCII)
    if found is None:
        raise ValueError(f"that is not an invitation; one begins with {_PREFIX}")
    letters = ""
    for word in found[1].split()[:50]:  # Words may follow it, too.
        letters += word
        data = base64.urlsafe_b64decode(letters + "==") if len(letters) % 4 != 1 else b""
        body, end = data[:-_CHECK_BYTES], KEY_BYTES + SECRET_BYTES
        if _check(body) == data[-_CHECK_BYTES:] and len(body) > end and is_public_key(body[:KEY_BYTES]):
            addresses = tuple(body[end:].decode(errors="replace").split(",")[:4])
            for address in addresses:
                host_and_port(address)
            return Code(body[:KEY_BYTES], body[KEY_BYTES:end], addresses)
    raise ValueError("the invitation is cut short or mistyped; copy all of it again")


class Invitation(msgspec.Struct):
    """As its host keeps it."""

    secret: bytes
    until_s: float
    addresses: tuple[str, ...]
    in_place_of: bytes | None = None
    """The key that a member has lost."""
    asker: Member | None = None


class _Knock(msgspec.Struct, array_like=True):
    """Who asks. The signature covers the host, the secret and the name."""

    key: bytes
    name: Annotated[str, msgspec.Meta(max_length=200)]
    signature: bytes


def knock(identity: Identity, code: Code, name: str, entropy: Entropy) -> bytes:
    signature = identity.sign(_SIGNED_AS + code.host + code.secret + name.encode())
    plain = msgspec.msgpack.encode(_Knock(identity.public, name, signature))
    return KNOCK + _box(code.secret).encrypt(plain, entropy(SecretBox.NONCE_SIZE))


def answer(datagram: bytes, host: bytes, invitations: list[Invitation], now_s: float) -> Member | None:
    """Who knocks, if an invitation is theirs; it is from now on. Any other knock changes nothing."""
    for invitation in invitations if len(datagram) <= MAX_DATAGRAM_BYTES else ():
        try:
            asked = msgspec.msgpack.decode(_box(invitation.secret).decrypt(datagram[1:]), type=_Knock)
            member = Member(asked.name, key_text(asked.key))
        except (CryptoError, ValueError, msgspec.DecodeError, RecursionError):
            continue
        is_signed = verify(
            asked.key, _SIGNED_AS + host + invitation.secret + asked.name.encode(), asked.signature
        )
        if is_signed and now_s < invitation.until_s and (invitation.asker or member).key == member.key:
            invitation.asker = member
            return member
    return None


def _box(secret: bytes) -> SecretBox:
    return SecretBox(
        hashlib.blake2b(secret, digest_size=SecretBox.KEY_SIZE, person=b"coopgrid invite").digest()
    )


def _check(body: bytes) -> bytes:
    return hashlib.blake2b(body, digest_size=_CHECK_BYTES).digest()
