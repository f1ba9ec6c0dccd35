"""A home's identity: one Ed25519 key, which signs statements and, converted, seals datagrams."""

import base64
import hashlib
import re

from nacl import bindings
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

KEY_BYTES = 32


class Identity:
    """Holds the secret key, signs with it, and derives the secrets shared with each neighbour."""

    def __init__(self, seed: bytes) -> None:
        self._signing = SigningKey(seed)
        self._private = bytes(self._signing.to_curve25519_private_key())
        self._box_keys: dict[bytes, bytes] = {}
        self.public = bytes(self._signing.verify_key)

    @property
    def exchange_secret(self) -> bytes:
        """The X25519 form of the secret key, for WireGuard."""
        return self._private

    def sign(self, message: bytes) -> bytes:
        return self._signing.sign(message).signature

    def box_key(self, peer: bytes) -> bytes:
        """The key of the NaCl `Box` between the two. Callers pass roster keys only, which bounds the cache."""
        key = self._box_keys.get(peer)
        if key is None:
            converted = bindings.crypto_sign_ed25519_pk_to_curve25519(peer)
            key = self._box_keys[peer] = bindings.crypto_box_beforenm(converted, self._private)
        return key

    def mask_key(self, peer: bytes) -> bytes:
        return hashlib.blake2b(key=self.box_key(peer), person=b"coopgrid masks", digest_size=32).digest()


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(public).verify(message, signature)
    except (CryptoError, ValueError):
        return False
    return True


def is_public_key(key: bytes) -> bool:
    return len(key) == KEY_BYTES and bindings.crypto_core_ed25519_is_valid_point(key)


def key_text(key: bytes) -> str:
    return base64.urlsafe_b64encode(key).decode().rstrip("=")


def key_bytes(text: str) -> bytes:
    if not re.fullmatch(r"[A-Za-z0-9_-]{43}=?", text.strip()):
        raise ValueError("a key is 43 letters, digits, - or _, as `coopgrid init` prints it")
    return base64.urlsafe_b64decode(text.strip().rstrip("=") + "=")
