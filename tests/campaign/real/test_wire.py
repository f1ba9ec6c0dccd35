"""What the real-process campaign found, each as a case of its own."""

import asyncio
import socket
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller.config.home import NetworkSettings
from controller.core.protocol.identity import Identity
from controller.core.protocol.node import Heard
from controller.daemon import udp
from controller.daemon.addresses import AddressBook
from controller.daemon.discovery import announcement, read_announcement
from tests.campaign.real import part
from tests.campaign.real.sandboxed import need_sandbox
from tests.support import missing

MEMBER, OTHER, STRANGER = (Identity(bytes([i]) * 32) for i in range(3))
ROSTER = {MEMBER.public, OTHER.public}
TRUE = announcement(MEMBER, ["192.0.2.1", "192.0.2.2"], 47800)


def test_an_announcement_gives_the_signed_addresses():
    assert read_announcement(TRUE, ROSTER) == (MEMBER.public, [("192.0.2.1", 47800), ("192.0.2.2", 47800)])


@pytest.mark.parametrize(
    "text",
    [
        {},
        {b"key": TRUE[b"key"]},
        TRUE | {b"at": b"192.0.2.250:47800"},
        TRUE | {b"at": None},
        TRUE | {b"signature": None},
        TRUE | {b"signature": b"\xff" * 7},
        TRUE | {b"key": b"\xff"},
        TRUE | {b"key": announcement(OTHER, [], 1)[b"key"]},
        announcement(STRANGER, ["192.0.2.250"], 47800),
        announcement(STRANGER, ["192.0.2.250"], 47800) | {b"key": TRUE[b"key"]},
        announcement(MEMBER, ["a-name.invalid"], 47800),
        announcement(MEMBER, ["192.0.2.1"], 70000),
    ],
)
def test_a_false_record_cannot_push_out_a_true_address(text):
    with pytest.raises(ValueError):
        read_announcement(text, ROSTER)


@pytest.mark.long
def test_boards_that_start_before_their_switch_find_each_other():
    need_sandbox()
    row = part.rows("side", 0)[0]
    assert (row.fault, row.survived) == ("daemons start before the network", 1)


def test_replays_from_many_ports_do_not_push_out_a_neighbour_who_moved():
    book = AddressBook()
    book.heard(b"a", ("192.0.2.1", 47800), True, 0)
    book.heard(b"a", ("192.0.2.100", 47800), False, 1)
    for port in range(1000, 1100):
        book.heard(b"a", ("192.0.2.250", port), False, 1)
    assert book.targets(b"a", 1) == [("192.0.2.1", 47800), ("192.0.2.100", 47800), ("192.0.2.250", 1099)]


def test_an_address_loses_its_freedom_from_rations_when_the_neighbour_moves():
    book = AddressBook()
    for host in ("192.0.2.1", "192.0.2.2"):
        book.heard(b"a", (host, 47800), True, 0)
    book.heard(b"a", ("192.0.2.3", 47800), False, 0)
    assert [book.is_proved((f"192.0.2.{i}", 47800)) for i in (1, 2, 3)] == [False, True, False]


def test_each_host_has_its_own_ration_each_second():
    limit = udp.HostRateLimit()
    for host, now_s in (("a", 5.0), ("b", 5.5), ("a", 6.0)):
        assert sum(limit.take(host, now_s) for _ in range(2000)) == 500


def test_a_flood_from_countless_hosts_is_rationed_too():
    limit = udp.HostRateLimit()
    assert sum(limit.take(str(host), 0.0) for host in range(50_000)) == 4096 + 500


class Listener:
    """Stands in for a home: a datagram that says `true` is a neighbour's."""

    def __init__(self):
        self.opened = Counter()
        self.node = SimpleNamespace(counts=Counter(), leave=lambda: None)

    def receive(self, datagram, now_s):
        self.opened[datagram] += 1
        return Heard(b"neighbour", True) if datagram == b"true" else None

    def poll(self, now_s):
        return []

    def deadline_s(self):
        return float("inf")


async def deliver(host, rounds):
    """In each round, a neighbour and a stranger on loopback send one datagram each."""
    home = Listener()
    wire = udp.UdpTransport(home, NetworkSettings(host, 0), lambda: True)
    wire.resume()
    with (
        socket.socket(type=socket.SOCK_DGRAM) as neighbour,
        socket.socket(type=socket.SOCK_DGRAM) as stranger,
    ):
        for done in range(1, rounds + 1):
            neighbour.sendto(b"true", ("127.0.0.1", wire.port))
            stranger.sendto(b"junk", ("127.0.0.1", wire.port))
            async with asyncio.timeout(30):
                while home.opened.total() + home.node.counts["datagrams_dropped"] < 2 * done:
                    await asyncio.sleep(0)
        port = neighbour.getsockname()[1]
    wire.close()
    return home, wire, port


def test_a_flood_is_thrown_away_unopened_while_a_neighbour_gets_through(monkeypatch):
    monkeypatch.setattr(udp, "time", SimpleNamespace(monotonic=lambda: 0.0))
    home, _, _ = asyncio.run(deliver("127.0.0.1", 1500))
    # The neighbour's first datagram, which proved its address, came out of the same host's limit.
    assert home.opened == {b"true": 1500, b"junk": 499}
    assert home.node.counts == {"datagrams_received": 1001, "datagrams_dropped": 1001}


def test_an_ipv4_neighbour_has_one_address_on_an_ipv6_socket():
    if not Path("/proc/net/if_inet6").exists():
        missing("this kernel has no IPv6")
    _, wire, port = asyncio.run(deliver("::ffff:127.0.0.1", 1))
    wire.addresses.announced(b"neighbour", ("127.0.0.1", port))
    assert wire.addresses.targets(b"neighbour", float("inf")) == [("127.0.0.1", port)]
