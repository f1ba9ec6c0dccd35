"""A host on the sandbox's bridge that is not on the roster, and the unwelcome input that it has for the homes.

It sends from an address that exists only there, to the campaign's own daemons, at a set rate for a set time.
"""

import asyncio
import contextlib
import itertools
import os
import random
import socket
import time
from collections import deque
from collections.abc import Iterator, Sequence

from zeroconf import DNSIncoming, DNSOutgoing, DNSText, ServiceInfo  # type: ignore[attr-defined]

from controller.config.home import load_street
from controller.core.home.street import DEFAULT_PORT
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.core.protocol.messages import NONCE_BYTES, Call, Purpose, Topic
from controller.core.protocol.sealing import MAX_DATAGRAM_BYTES, TAG_BYTES, Seals
from controller.daemon.addresses import Address
from controller.daemon.discovery import SERVICE
from tests.campaign.real.homes import SLOT_S, RealHome

Input = Iterator[tuple[bytes, Address]]

_MDNS = ("224.0.0.251", 5353)
_AUTHORITATIVE_ANSWER = 0x8400
_ETH_P_ALL, _SOL_PACKET, _PACKET_IGNORE_OUTGOING = 3, 263, 23
_KEPT = 20_000
_PORTS = 8
_LARGEST_BURST = 1000
_LONGEST_S = 300.0


class Stranger:
    def __init__(self, address: str, homes: Sequence[RealHome], rng: random.Random) -> None:
        """Make it before the daemons start, so that it overhears them from the first."""
        self.sent = 0
        self._address = address
        self._homes = homes
        self._rng = rng
        self._overheard: deque[tuple[bytes, Address]] = deque(maxlen=_KEPT)
        self._announced: dict[bytes | None, dict[bytes, bytes | None]] = {}
        self._sockets = [self._open(_MDNS[1] if i == 0 else 0) for i in range(1 + _PORTS)]
        self._tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self._tap.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self._tap.setblocking(False)
        asyncio.get_running_loop().add_reader(self._tap, self._overhear)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._tap)
        for each in (self._tap, *self._sockets):
            each.close()

    async def send(self, input: Input, per_s: int) -> None:
        """Until it is cancelled, and for five minutes at most."""
        began_s, done = time.monotonic(), 0
        ports = itertools.cycle(self._sockets[1:])
        while (passed_s := time.monotonic() - began_s) < _LONGEST_S:
            for datagram, target in itertools.islice(
                input, min(int(passed_s * per_s) - done, _LARGEST_BURST)
            ):
                done += 1
                with contextlib.suppress(BlockingIOError):
                    (self._sockets[0] if target == _MDNS else next(ports)).sendto(datagram, target)
                    self.sent += 1
            await asyncio.sleep(0.005)

    def answers(self) -> int:
        """How many datagrams the daemons have sent here since the last call."""
        count = 0
        for each in self._sockets[1:]:
            with contextlib.suppress(BlockingIOError):
                while each.recv(MAX_DATAGRAM_BYTES):
                    count += 1
        return count

    def calls(self) -> Input:
        """Faultless calls on the street's own terms, under its own key or with a member's tag stuck on."""
        street = load_street(self._homes[0].folder.parent / "street.json")
        seals = Seals(Identity(os.urandom(KEY_BYTES)), street.known, os.urandom)
        for home in itertools.cycle(self._homes):
            slot = int(time.time() // SLOT_S)
            terms = street.planners(street.day_of(slot)).digest
            call = seals.seal(home.key, Call(Topic(Purpose.PLAN, slot), terms, os.urandom(NONCE_BYTES)))
            yield call, _place(home)
            yield (
                call[:1] + self._rng.choice(self._homes).key[:TAG_BYTES] + call[1 + TAG_BYTES :],
                _place(home),
            )

    def replays(self) -> Input:
        """Old and new datagrams to their receivers again, and some to any home, their sender included."""
        while True:
            yield self._rng.choice(self._overheard)
            yield self._overheard[-self._rng.randint(1, min(len(self._overheard), 50))]
            yield self._rng.choice(self._overheard)[0], _place(self._rng.choice(self._homes))

    def alterations(self) -> Input:
        for datagram, target in self.replays():
            at, bit = self._rng.randrange(len(datagram)), 1 << self._rng.randrange(8)
            yield datagram[:at] + bytes([datagram[at] ^ bit]) + datagram[at + 1 :], target
            yield datagram[:at], target
            yield datagram + self._rng.randbytes(self._rng.choice((1, 2000))), target

    def false_records(self) -> Input:
        """Each says that a member lives here: with its key alone, with all that it announced, or with rubbish."""
        for number, home in enumerate(itertools.cycle(self._homes)):
            key = key_text(home.key).encode()
            true = self._announced.get(key, {})
            moved = {
                k: v and v.replace(home.host.address.encode(), self._address.encode())
                for k, v in true.items()
            }
            rubbish = {k: self._rng.randbytes(40) for k in true}
            info = ServiceInfo(
                SERVICE,
                f"false-{number}.{SERVICE}",
                port=self._rng.choice(self._sockets[1:]).getsockname()[1],
                properties=self._rng.choice(({b"key": key}, true, moved, rubbish, rubbish | {b"key": key})),
                server=f"false-{number}.local.",
                parsed_addresses=[self._address],
            )
            message = DNSOutgoing(_AUTHORITATIVE_ANSWER)
            for record in (info.dns_pointer(), info.dns_service(), info.dns_text(), *info.dns_addresses()):
                message.add_answer_at_time(record, 0)
            yield message.packets()[0], _MDNS

    def flood(self, home: RealHome) -> Input:
        """What costs this home most: true datagrams for it, and forgeries that only the seal gives away."""
        true = [datagram for datagram, target in self._overheard if target == _place(home)][-500:]
        forged = [datagram[:-16] + self._rng.randbytes(16) for datagram in true]
        mixed = self._rng.sample(true + forged, 2 * len(true))
        return zip(itertools.cycle(mixed), itertools.repeat(_place(home)))

    def _open(self, port: int) -> socket.socket:
        new = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        new.setblocking(False)
        new.bind((self._address, port))
        new.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(self._address))
        return new

    def _overhear(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_LARGEST_BURST):
                packet = self._tap.recv(2048)
                if packet[0] != 0x45 or packet[9] != socket.IPPROTO_UDP:
                    continue
                target, payload = (
                    (socket.inet_ntoa(packet[16:20]), int.from_bytes(packet[22:24])),
                    packet[28:],
                )
                if target in map(_place, self._homes):
                    self._overheard.append((payload, target))
                elif target == _MDNS:
                    for record in DNSIncoming(payload).answers():
                        if isinstance(record, DNSText) and record.ttl:
                            text = ServiceInfo(SERVICE, record.name, properties=record.text).properties
                            self._announced[text.get(b"key")] = text


def _place(home: RealHome) -> Address:
    return home.host.address, DEFAULT_PORT
