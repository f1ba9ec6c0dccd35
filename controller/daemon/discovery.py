"""Announces this home and finds its neighbours with zeroconf. Being found only ever supplies an address.

A home signs the addresses that it announces. Otherwise false records could crowd out the true one, and part
two neighbours who have not spoken yet.
"""

import asyncio
import base64
import contextlib
import ipaddress
import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import ifaddr
from zeroconf import Error, IPVersion, ServiceStateChange, Zeroconf
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from controller.core.home.street import host_and_port
from controller.core.protocol.identity import Identity, key_bytes, key_text, verify
from controller.daemon.addresses import Address, AddressBook

SERVICE = "_coopgrid._udp.local."
_CHECK_EVERY_S = 10.0
_LOOKUP_MS = 3000
_ASK_AGAIN_S = 20.0
_MOST_LOOKUPS = 256
_MOST_NAMES = 20_000
_MOST_HOSTS = 3
_SIGNED_AS = b"coopgrid announcement 1\n"


def announcement(identity: Identity, hosts: Sequence[str], port: int) -> dict[bytes, bytes]:
    """The TXT record."""
    at = ",".join(f"{host}:{port}" for host in hosts[:_MOST_HOSTS]).encode()
    signature = base64.urlsafe_b64encode(identity.sign(_SIGNED_AS + at))
    return {b"key": key_text(identity.public).encode(), b"at": at, b"signature": signature}


def read_announcement(
    text: Mapping[bytes, bytes | None], roster: Collection[bytes]
) -> tuple[bytes, list[Address]]:
    """Whose it is and where they are. Raises ValueError unless a member signed it."""
    key, at = key_bytes((text.get(b"key") or b"").decode()), text.get(b"at") or b""
    signature = base64.urlsafe_b64decode(text.get(b"signature") or b"")
    if key not in roster or not verify(key, _SIGNED_AS + at, signature):
        raise ValueError("not signed by a member")
    places = map(host_and_port, at.decode().split(",")[:_MOST_HOSTS])
    # A name would be looked up at every send, which blocks.
    return key, [(str(ipaddress.IPv4Address(host)), port) for host, port in places]


class Discovery:
    """Runs zeroconf, and enters what it finds in the address book."""

    def __init__(
        self,
        identity: Identity,
        roster: Collection[bytes],
        own: Address,
        book: AddressBook,
        someone_absent: Callable[[], bool],
    ) -> None:
        self._identity = identity
        self.roster = roster
        self._host = ipaddress.ip_address(own[0])
        self._port = own[1]
        self._book = book
        self._someone_absent = someone_absent
        self._names: asyncio.Queue[str] = asyncio.Queue(_MOST_NAMES)
        self._lookups: dict[str, asyncio.Task[None]] = {}
        self._task: asyncio.Task[None] | None = None
        self._problems: list[str] = []

    async def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def problems(self) -> list[str]:
        return self._problems

    async def _run(self) -> None:
        while True:
            try:
                if own := self._own_addresses():
                    await self._serve(own)
                    continue
                trouble = "the board has no IPv4 address"
            except (OSError, Error, RuntimeError) as error:
                trouble = str(error) or type(error).__name__
            self._problems = [
                f"Neighbours cannot be looked for: {trouble}. Check the network, or give addresses in the roster."
            ]
            await asyncio.sleep(_CHECK_EVERY_S)

    def _own_addresses(self) -> list[str]:
        if not self._host.is_unspecified:
            return [str(self._host)] if self._host.version == 4 else []
        found = {ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips if isinstance(ip.ip, str)}
        return sorted(address for address in found if not address.startswith("127.")) or sorted(found)

    async def _serve(self, own: list[str]) -> None:
        # A random name cannot be taken first by someone else, and tells nothing of the household.
        name = f"coopgrid-{secrets.token_hex(6)}"
        info = AsyncServiceInfo(
            SERVICE,
            f"{name}.{SERVICE}",
            port=self._port,
            properties=announcement(self._identity, own, self._port),
            server=f"{name}.local.",
            parsed_addresses=own,
        )
        async with AsyncZeroconf(interfaces=own, ip_version=IPVersion.V4Only) as mdns:
            reading = asyncio.create_task(self._read_names(mdns.zeroconf))
            try:
                async with AsyncServiceBrowser(mdns.zeroconf, SERVICE, handlers=[self._changed]):
                    await mdns.async_register_service(info, cooperating_responders=True)
                    self._problems = []
                    await self._reason_to_start_again(own)
            finally:
                for task in (reading, *self._lookups.values()):
                    task.cancel()

    async def _reason_to_start_again(self, own: list[str]) -> None:
        """The board's addresses or the roster change, or a member stays absent.

        zeroconf asks and announces only at its start, when the switch may still have been down. Starting afresh
        also forgets false records, which would each be asked about again.
        """
        # All hear each question, so each home of a large street asks less often.
        soonest_s = time.monotonic() + _ASK_AGAIN_S + len(self.roster)
        roster = self.roster
        while (self._own_addresses(), self.roster) == (own, roster):
            if time.monotonic() >= soonest_s and self._someone_absent():
                return
            await asyncio.sleep(_CHECK_EVERY_S)

    def _changed(
        self, zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange
    ) -> None:
        if state_change is not ServiceStateChange.Removed and not self._names.full():
            self._names.put_nowait(name)

    async def _read_names(self, zeroconf: Zeroconf) -> None:
        """One in each turn of the event loop, so that a heap of false records holds up no control cycle."""
        while True:
            name = await self._names.get()
            with contextlib.suppress(Error, ValueError):  # Anyone can announce anything.
                info = AsyncServiceInfo(SERVICE, name)
                if info.load_from_cache(zeroconf):
                    self._note(info)
                elif name not in self._lookups and len(self._lookups) < _MOST_LOOKUPS:
                    self._lookups[name] = asyncio.create_task(self._look_up(zeroconf, info))
                    self._lookups[name].add_done_callback(partial(self._lookups.pop, name))
            await asyncio.sleep(0)

    async def _look_up(self, zeroconf: Zeroconf, info: AsyncServiceInfo) -> None:
        with contextlib.suppress(Error, ValueError):
            await info.async_request(zeroconf, _LOOKUP_MS)
            self._note(info)

    def _note(self, info: AsyncServiceInfo) -> None:
        key, addresses = read_announcement(info.properties, self.roster)
        if key != self._identity.public:
            for address in addresses:
                self._book.announced(key, address)
