"""Carries a home's datagrams, and keeps its deadlines.

Under a flood, neighbours get through only if the kernel's queue is emptied faster than it fills. So a host's
datagrams beyond its limit are thrown away unopened, at a small part of the cost. An address at which a
neighbour has proved itself has no limit, or forging that address would be a cheap way to silence it.
"""

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import Callable

from controller.config.home import NetworkSettings
from controller.core.home.home import Home
from controller.core.home.street import host_and_port, tunnel_address
from controller.core.joining.exchange import SEALED
from controller.core.joining.invitations import KNOCK
from controller.core.protocol.sealing import MAX_DATAGRAM_BYTES
from controller.daemon.addresses import Address, AddressBook

DATAGRAMS_PER_S = 500
_COUNTED_HOSTS = 4096  # in one second; further hosts share one limit
# After this many datagrams the control cycle gets its turn, however hard someone floods the port.
_OPENED_AT_ONCE, _READ_AT_ONCE = 32, 512
_RESOLVE_EVERY_S = 60.0


class HostRateLimit:
    """Counts each host's datagrams within the second, so that a flood cannot crowd the neighbours out."""

    def __init__(self) -> None:
        self._second = 0
        self._taken: dict[str, int] = {}

    def take(self, host: str, now_s: float) -> bool:
        if int(now_s) != self._second:
            self._second, self._taken = int(now_s), {}
        if host not in self._taken and len(self._taken) >= _COUNTED_HOSTS:
            host = ""
        taken = self._taken[host] = self._taken.get(host, 0) + 1
        return taken <= DATAGRAMS_PER_S


class UdpTransport:
    """The home's UDP socket, and the timer for its next deadline."""

    def __init__(self, home: Home, settings: NetworkSettings, store: Callable[[], bool]) -> None:
        """`store` makes the home's records durable and says whether to send. Raises OSError for a port in use."""
        self.addresses = AddressBook()
        self._home = home
        self.aside: Callable[[bytes, Address], bool] = lambda datagram, address: False
        """Takes the datagrams that are about joining and terms, and says whether they were any good."""
        self._store = store
        self._has_tunnel = settings.tunnel is not None
        self._rate_limit = HostRateLimit()
        self._family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        self._socket = socket.socket(self._family, socket.SOCK_DGRAM)
        try:
            if self._family == socket.AF_INET6:
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            self._socket.setblocking(False)
            self._socket.bind((settings.host, settings.port))
        except OSError:
            self._socket.close()
            raise
        self.port: int = self._socket.getsockname()[1]
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._open = False
        self.crashed: asyncio.Future[None] = self._loop.create_future()
        """Gets the exception if the home raises one: an event loop would only log it and carry on."""

    def resume(self) -> None:
        self._open = True
        self._listen()
        self.flush()

    def pause(self) -> None:
        self._open = False
        self._loop.remove_reader(self._socket)

    def close(self) -> None:
        if self._open and not self.crashed.done():
            self._home.node.leave()
            self.flush()
        self.pause()
        self._socket.close()

    def flush(self) -> None:
        """Send what the home has to say. Call it after anything that may have given the home work."""
        if not self._open:
            return
        now_s = time.monotonic()
        outgoing = self._home.poll(now_s)
        if self._store():
            for peer, datagram in outgoing:
                for address in self.addresses.targets(peer, now_s):
                    self.send(datagram, address)
        due_s = max(self._home.deadline_s(), now_s)
        if due_s < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due_s, self._guarded, self._on_deadline)

    async def follow_roster(self) -> None:
        """Look up the roster's addresses, and again now and then, since names can move."""
        listed = {key: m.addresses for key, m in self._home.street.members.items() if key != self._home.key}
        if self._has_tunnel:
            listed = {key: (*texts, tunnel_address(key)) for key, texts in listed.items()}
        found: dict[str, list[Address]] = {}
        flags = socket.AI_V4MAPPED if self._family == socket.AF_INET6 else 0
        # Plain addresses go first, so that a dead name server cannot hold them up.
        numeric = True
        while True:
            for key, texts in listed.items():
                for text in texts:
                    query = (*host_and_port(text), self._family, socket.SOCK_DGRAM, 0)
                    with contextlib.suppress(OSError):
                        if numeric:
                            infos = socket.getaddrinfo(*query, flags | socket.AI_NUMERICHOST)
                        else:
                            infos = await asyncio.to_thread(socket.getaddrinfo, *query, flags)
                        found[text] = [(_plain(str(info[4][0])), int(info[4][1])) for info in infos[:2]]
                self.addresses.listed[key] = [address for text in texts for address in found.get(text, ())]
            if numeric and all(text in found for texts in listed.values() for text in texts):
                return
            await asyncio.sleep(0 if numeric else _RESOLVE_EVERY_S)
            numeric = False

    def _listen(self) -> None:
        if self._open:
            self._loop.add_reader(self._socket, self._guarded, self._read)

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self.pause()
            if not self.crashed.done():
                self.crashed.set_exception(error)

    def _on_deadline(self) -> None:
        self._timer = None
        self.flush()

    def _read(self) -> None:
        opened = unopened = 0
        now_s = time.monotonic()
        while opened < _OPENED_AT_ONCE and opened + unopened < _READ_AT_ONCE:
            try:
                datagram, source = self._socket.recvfrom(MAX_DATAGRAM_BYTES + 1)
            except OSError:
                break
            address = _plain(source[0]), source[1]
            if not (self.addresses.is_proved(address) or self._rate_limit.take(address[0], now_s)):
                unopened += 1
                continue
            opened, now_s = opened + 1, time.monotonic()
            if datagram.startswith((SEALED, KNOCK)):
                is_dropped = not self.aside(datagram, address)
                self._home.node.counts.update(datagrams_received=1, datagrams_dropped=int(is_dropped))
            elif heard := self._home.receive(datagram, now_s):
                self.addresses.heard(heard.peer, address, heard.fresh, now_s)
        if unopened:
            self._home.node.counts.update(datagrams_received=unopened, datagrams_dropped=unopened)
        if opened:
            self.flush()

    def send(self, datagram: bytes, address: Address) -> None:
        host, port = address
        if self._family == socket.AF_INET6 and ":" not in host:
            host = f"::ffff:{host}"
        with contextlib.suppress(OSError):  # As good as lost on the way.
            self._socket.sendto(datagram, (host, port))


def _plain(host: str) -> str:
    """An IPv6 socket has its own spelling of an IPv4 address, which must not pass for a second place."""
    return host.removeprefix("::ffff:") if "." in host else host
