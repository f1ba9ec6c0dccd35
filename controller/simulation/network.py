"""An in-memory network on a simulated clock. The same seed gives the same run."""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol


class Endpoint(Protocol):
    """Whatever can be attached to the network: a `Node`, or a whole `Home`."""

    def receive(self, datagram: bytes, now_s: float) -> object: ...
    def poll(self, now_s: float) -> list[tuple[bytes, bytes]]: ...
    def deadline_s(self) -> float: ...


@dataclass(frozen=True)
class LinkQuality:
    """How the network treats datagrams: the parts that it loses and doubles, and their delay."""

    loss: float = 0.0
    delay_s: float = 0.002
    jitter_s: float = 0.0
    """Each datagram takes up to this much longer, which reorders them."""
    duplication: float = 0.0


@dataclass
class Traffic:
    """What one endpoint sent, and the time it spent computing."""

    datagrams: int = 0
    bytes: int = 0
    cpu_s: float = 0.0


class Network:
    """Carries datagrams between endpoints and wakes each at its deadline, in order of simulated time."""

    def __init__(self, seed: int, quality: LinkQuality = LinkQuality()) -> None:
        self.now_s = 0.0
        self.quality = quality
        self.random = random.Random(seed)
        self.cut: set[tuple[bytes, bytes]] = set()
        """Pairs of sender and receiver between which nothing passes."""
        self.cpu_clock: Callable[[], float] = float
        """Stands still unless a benchmark sets it: reading a real one for each datagram is slow."""
        self.tap: Callable[[bytes, bytes, bytes], None] | None = None
        """Sees the sender, receiver and bytes of every datagram."""
        self.traffic: dict[bytes, Traffic] = {}
        self._endpoints: dict[bytes, Endpoint] = {}
        self._alarms: dict[bytes, float] = {}
        self._events: list[tuple[float, int, bytes, bytes | None]] = []
        self._order = itertools.count()
        self._in_flight = 0

    def attach(self, key: bytes, endpoint: Endpoint) -> None:
        self._endpoints[key] = endpoint
        self.traffic.setdefault(key, Traffic())
        self._alarms[key] = math.inf
        self.notice(key)

    def detach(self, key: bytes) -> None:
        del self._endpoints[key]

    def notice(self, key: bytes) -> None:
        """Call this after giving an endpoint work from outside."""
        due_s = max(self._endpoints[key].deadline_s(), self.now_s)
        if due_s < self._alarms[key]:
            self._alarms[key] = due_s
            heapq.heappush(self._events, (due_s, next(self._order), key, None))

    def inject(self, receiver: bytes, datagram: bytes, delay_s: float = 0.0) -> None:
        self._in_flight += 1
        heapq.heappush(self._events, (self.now_s + delay_s, next(self._order), receiver, datagram))

    def run(self, for_s: float, done: Callable[[], bool] | None = None) -> bool:
        """Let this much time pass, or less if `done()` holds with nothing in flight. Returns whether it did."""
        end_s, events = self.now_s + for_s, self._events
        while True:
            if done and not self._in_flight and (not events or events[0][0] > self.now_s) and done():
                return True
            if not events or events[0][0] > end_s:
                self.now_s = end_s if end_s < math.inf else self.now_s
                return False
            self.now_s, _, key, datagram = heapq.heappop(events)
            if datagram is not None:
                self._in_flight -= 1
            elif self._alarms[key] == self.now_s:
                self._alarms[key] = math.inf
            else:
                continue
            if key in self._endpoints:
                self._serve(key, datagram)

    def _serve(self, key: bytes, datagram: bytes | None) -> None:
        endpoint, traffic, quality = self._endpoints[key], self.traffic[key], self.quality
        began_s = self.cpu_clock()
        if datagram is not None:
            endpoint.receive(datagram, self.now_s)
        outgoing = endpoint.poll(self.now_s)
        traffic.cpu_s += self.cpu_clock() - began_s
        chance = self.random.random
        for receiver, sent in outgoing:
            traffic.datagrams += 1
            traffic.bytes += len(sent)
            if self.tap:
                self.tap(key, receiver, sent)
            if (key, receiver) not in self.cut:
                for _ in range(1 + (chance() < quality.duplication)):
                    if chance() >= quality.loss:
                        self.inject(receiver, sent, quality.delay_s + quality.jitter_s * chance())
        # An endpoint may crash, and be detached, in the middle of its own turn.
        if key in self._endpoints:
            self.notice(key)
