"""Tries once whether a charger ends a limit by itself, with a limit at which the car charges even if it does not."""

import contextlib

import msgspec

from drivers import store
from drivers.appliance import Surroundings
from drivers.chargers.box import BoxState

_HELD, _FREE = 1.15, 1.25  # times the power at the limit
_GRACE_S = 180.0


class _Proof(msgspec.Struct):
    """`charger-expiry.json`: the charger that has been seen to end a limit."""

    url: str
    identity: tuple[str | None, ...] | None


class ExpiryTrial:
    """A success is kept until the charger or its firmware changes. A failure is tried again with the next car."""

    def __init__(self, url: str, around: Surroundings) -> None:
        self.lasts_s = max(around.revert_s, 120.0)
        self.failure: str | None = None
        self._url, self._around = url, around
        self._path = around.state_dir / "charger-expiry.json"
        self._began_s: float | None = None
        self._held = False
        self._proof: _Proof | None = None
        with contextlib.suppress(OSError, msgspec.DecodeError):
            self._proof = msgspec.json.decode(self._path.read_bytes(), type=_Proof)

    def proven(self, identity: tuple[str | None, ...] | None) -> bool:
        """`identity` is unknown until the charger next starts."""
        proof = self._proof
        return proof is not None and proof.url == self._url and identity in (None, proof.identity)

    def abandon(self) -> None:
        self._began_s = None

    def step(self, state: BoxState, limited_w: float, identity: tuple[str | None, ...] | None) -> bool:
        """Whether to send the limit now."""
        if state.power_w is None:
            return False
        free = state.power_w > _FREE * limited_w
        if self._began_s is None:
            if free:
                self._began_s, self._held = self._around.clock(), False
            return free
        age_s = self._around.since_s(self._began_s)
        if not state.charging:
            self.abandon()
        elif age_s < self.lasts_s:
            self._held |= state.power_w <= _HELD * limited_w
        elif not self._held:
            self.failure, self._began_s = "It accepted a limit that had no effect.", None
        elif free:
            self._proof = _Proof(self._url, identity)
            self.abandon()
            with contextlib.suppress(OSError):
                store.save(self._path, self._proof)
        elif age_s > self.lasts_s + _GRACE_S:
            self.failure, self._began_s = (
                "It kept a limit past its end, so a pause would outlast the board.",
                None,
            )
        return False
