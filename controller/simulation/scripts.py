"""Runs one script per home over the daemons' own sealed protocol, on an in-memory network."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from controller.core.protocol.circle import Circle, Script
from controller.core.protocol.convening import Roster, Timing
from controller.core.protocol.conversation import Pace
from controller.core.protocol.group import Group
from controller.core.protocol.identity import KEY_BYTES, Identity
from controller.core.protocol.messages import Purpose, Topic
from controller.core.protocol.node import Node
from controller.core.protocol.sealing import Seals, by_tag
from controller.simulation.network import Network, Traffic

T = TypeVar("T")

# Nobody dies here, so however bad the network is, nobody is given up on.
_PATIENT = Timing(window_s=math.inf, pace=Pace(Timing().pace.ask_s, math.inf))


@dataclass(frozen=True)
class ScriptResults(Generic[T]):
    """Both lists are by home. Traffic includes convening, and counts what a home sent."""

    results: list[T]
    traffic: list[Traffic]


def run_scripts(network: Network, scripts: Sequence[Callable[[Circle], Script[T]]]) -> ScriptResults[T]:
    """Home `i` gets seat `i`. A `ProtocolViolation` that ends a script is raised from here."""
    entropy = network.random.randbytes
    identities = [Identity(entropy(KEY_BYTES)) for _ in scripts]
    keys = [identity.public for identity in identities]
    roster, known = Roster(keys, b""), by_tag(keys)
    rehearsal, topic = Topic(Purpose.SETTLE, 0), Topic(Purpose.PLAN, 0)
    results: dict[int, T] = {}
    groups: list[Group] = []

    def begin(group: Group) -> None:
        def script(circle: Circle) -> Script[None]:
            if group.topic == topic:
                results[circle.seat] = yield from scripts[circle.seat](circle)

        groups.append(group)
        group.run(script, _PATIENT.pace)

    def over() -> bool:
        for group in groups:
            if group.failure:
                raise group.failure
        return len(groups) == len(nodes) and not any(node.busy for node in nodes)

    nodes = [
        Node(i, Seals(i, known, entropy), entropy, _PATIENT, lambda _: roster, begin) for i in identities
    ]
    for key, node in zip(keys, nodes, strict=True):
        network.attach(key, node)
    # A daemon agrees on keys with its neighbours once in its life. An empty meeting keeps that out of the count.
    for wanted in (rehearsal, topic):
        groups.clear()
        network.traffic.update((key, Traffic()) for key in keys)
        nodes[0].want(wanted, network.now_s)
        network.notice(keys[0])
        while not network.run(10.0, over) and not over():
            pass
    for key in keys:
        network.detach(key)
    return ScriptResults([results[seat] for seat in range(len(keys))], [network.traffic[key] for key in keys])
