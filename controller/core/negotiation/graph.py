"""CoDES's graph: who talks to whom, and with what weights.

Homes are nodes 0 to size - 1, by seat. The grid is one more node, which seat 0 hosts.
"""

from collections.abc import Mapping, Sequence
from math import ceil, cos, log, pi
from typing import NamedTuple

import numpy as np

from controller.core.planning.problem import Vector
from controller.core.protocol.circle import Circle, ProtocolViolation, Script

_LARGEST = 1e30
_MOST_NODES_ANALYSED = 200


class _Peer(NamedTuple):
    """What this home exchanges with a neighbouring seat, as places among the nodes that it knows."""

    sent: list[int]
    received: list[int]


class Graph:
    """This home's nodes, their neighbours and their rows of the paper's matrix W."""

    def __init__(self, circle: Circle, links: Sequence[tuple[int, int]]) -> None:
        homes = grid_node = circle.size
        self._circle = circle
        edges = [(a, b) for a, b in links if a != b and 0 <= a < homes and 0 <= b < homes]
        self._ring = not edges or not _connected(_neighbours(homes, edges))
        if self._ring:
            edges = [(node, (node + 1) % (homes + 1)) for node in range(homes + 1)]
        else:
            edges.append((0, grid_node))
        self._neighbours = _neighbours(homes + 1, edges)
        self.hosts_grid = circle.seat == 0
        self.nodes = [circle.seat, grid_node] if self.hosts_grid else [circle.seat]
        """The nodes that this home runs."""
        around = {other for node in self.nodes for other in self._neighbours[node]}
        remote = sorted(around - set(self.nodes))
        known = self.nodes + remote
        self._weights = np.array([[self._weight(a, b) for b in known] for a in self.nodes])
        self._peers: dict[int, _Peer] = {}
        seat_of = {node: 0 if node == grid_node else node for node in remote}
        for seat in set(seat_of.values()):
            theirs = [node for node in remote if seat_of[node] == seat]
            ours = [node for node in self.nodes if self._neighbours[node].intersection(theirs)]
            self._peers[seat] = _Peer([known.index(n) for n in ours], [known.index(n) for n in theirs])

    def _weight(self, node: int, other: int) -> float:
        """Metropolis weights: 1/3 on a ring."""
        around = self._neighbours[node]
        if node == other:
            return 1 - sum(self._weight(node, neighbour) for neighbour in sorted(around))
        return 1 / (1 + max(len(around), len(self._neighbours[other]))) if other in around else 0.0

    def mix(self, values: Vector) -> Script[Vector]:
        """One round of consensus. `values` has a row for each of this home's nodes."""
        rows = [row.astype("<f8", copy=False).tobytes() for row in values]
        heard: Mapping[int, bytes] = yield from self._circle.swap(
            {seat: b"".join([rows[row] for row in peer.sent]) for seat, peer in self._peers.items()}
        )
        length = len(rows[0])
        rows += [b""] * (self._weights.shape[1] - len(rows))
        for seat, peer in self._peers.items():
            due = length * len(peer.received)
            if len(heard[seat]) != due:
                raise ProtocolViolation(f"estimates of {len(heard[seat])} bytes where {due} were due")
            for part, row in enumerate(peer.received):
                rows[row] = heard[seat][part * length : (part + 1) * length]
        known = np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), -1)
        if not np.abs(known).max() < _LARGEST:
            raise ProtocolViolation("estimates that are not finite numbers of a possible size")
        return np.asarray(self._weights @ known)

    def rounds_to_agree(self, precision: float) -> int | None:
        """After how many rounds differences have shrunk to this part; None where that is costly to tell."""
        count = len(self._neighbours)
        if self._ring:
            rate = (1 + 2 * cos(2 * pi / count)) / 3 if count > 3 else 0.0
        elif count <= _MOST_NODES_ANALYSED:
            weights = np.array([[self._weight(a, b) for b in range(count)] for a in range(count)])
            rate = float(np.abs(np.linalg.eigvalsh(weights - 1 / count)).max())
        else:
            return None
        # The half keeps round rates such as 0.1 clear of a whole number, where machines might disagree.
        return 1 if rate < precision else ceil(log(precision) / log(rate) + 0.5)


def _neighbours(count: int, edges: Sequence[tuple[int, int]]) -> list[set[int]]:
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    return neighbours


def _connected(neighbours: list[set[int]]) -> bool:
    reached, edge = {0}, {0}
    while edge:
        edge = {other for node in edge for other in neighbours[node]} - reached
        reached |= edge
    return len(reached) == len(neighbours)
