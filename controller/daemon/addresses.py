"""Where each neighbour might be.

Anyone can replay an old announcement, or a datagram from their own address, so those are only candidates. While a
neighbour has not proved where it is, a datagram goes to all of them; only its true owner can open it.
"""

from collections import defaultdict

Address = tuple[str, int]

_PROOF_LASTS_S = 20.0
_CANDIDATES = 6


class AddressBook:
    """Keeps the addresses suggested for each neighbour, and which of them is proved."""

    def __init__(self) -> None:
        self.listed: dict[bytes, list[Address]] = {}
        """From the roster."""
        self._proved: dict[bytes, tuple[Address, float]] = {}
        self._proved_places: set[Address] = set()
        self._announced: defaultdict[bytes, dict[Address, None]] = defaultdict(dict)
        self._seen: defaultdict[bytes, dict[Address, None]] = defaultdict(dict)

    def announced(self, peer: bytes, address: Address) -> None:
        _remember(self._announced[peer], address)

    def heard(self, peer: bytes, address: Address, fresh: bool, now_s: float) -> None:
        proved, _ = self._proved.get(peer, (None, 0.0))
        if fresh:
            self._proved[peer] = address, now_s
            self._seen.pop(peer, None)
            if address != proved:
                self._proved_places = {place for place, _ in self._proved.values()}
        elif address != proved:
            # One place for each host, so that replays from many ports cannot push out a neighbour who moved.
            self._seen[peer] = {seen: None for seen in self._seen[peer] if seen[0] != address[0]}
            _remember(self._seen[peer], address)

    def is_proved(self, address: Address) -> bool:
        """Whether some neighbour was there when it last proved where it is."""
        return address in self._proved_places

    def targets(self, peer: bytes, now_s: float) -> list[Address]:
        proved, when_s = self._proved.get(peer, (None, 0.0))
        # A datagram from elsewhere is a replay, or the first sign that the neighbour has moved.
        known = [*([proved] if proved else ()), *self._seen.get(peer, ())]
        if proved and now_s - when_s < _PROOF_LASTS_S:
            return known
        return list(dict.fromkeys([*known, *self.listed.get(peer, ()), *self._announced.get(peer, ())]))


def _remember(addresses: dict[Address, None], address: Address) -> None:
    addresses.pop(address, None)
    addresses[address] = None
    if len(addresses) > _CANDIDATES:
        del addresses[next(iter(addresses))]
