"""Announces this home and finds its neighbours with zeroconf. Being found only ever supplies an address."""

import asyncio
import contextlib
import ipaddress
import secrets
from collections.abc import Container

import ifaddr
from zeroconf import Error, IPVersion, ServiceStateChange, Zeroconf
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from controller.daemon.addresses import AddressBook
from controller.protocol.identity import key_bytes, key_text

SERVICE = "_coopgrid._udp.local."
_CHECK_EVERY_S = 10.0
_LOOKUP_MS = 3000
_MOST_LOOKUPS = 256


class Discovery:
    def __init__(self, key: bytes, roster: Container[bytes], host: str, port: int, book: AddressBook) -> None:
        self._key = key
        self._roster = roster
        self._host = ipaddress.ip_address(host)
        self._port = port
        self._book = book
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
        """Until the board's addresses change."""
        # A random name cannot be taken first by someone else, and tells nothing of the household.
        name = f"coopgrid-{secrets.token_hex(6)}"
        info = AsyncServiceInfo(
            SERVICE,
            f"{name}.{SERVICE}",
            port=self._port,
            properties={"key": key_text(self._key)},
            server=f"{name}.local.",
            parsed_addresses=own,
        )
        async with AsyncZeroconf(interfaces=own, ip_version=IPVersion.V4Only) as mdns:
            try:
                async with AsyncServiceBrowser(mdns.zeroconf, SERVICE, handlers=[self._changed]):
                    await (await mdns.async_register_service(info, cooperating_responders=True))
                    self._problems = []
                    while self._own_addresses() == own:
                        await asyncio.sleep(_CHECK_EVERY_S)
            finally:
                for lookup in self._lookups.values():
                    lookup.cancel()

    def _changed(
        self, zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange
    ) -> None:
        gone = state_change is ServiceStateChange.Removed
        if not gone and name not in self._lookups and len(self._lookups) < _MOST_LOOKUPS:
            self._lookups[name] = asyncio.create_task(self._look_up(zeroconf, name))
            self._lookups[name].add_done_callback(lambda _: self._lookups.pop(name))

    async def _look_up(self, zeroconf: Zeroconf, name: str) -> None:
        with contextlib.suppress(Error, ValueError):  # Anyone can announce anything.
            info = AsyncServiceInfo(SERVICE, name)
            if await info.async_request(zeroconf, _LOOKUP_MS) and info.port:
                key = key_bytes((info.properties.get(b"key") or b"").decode())
                if key in self._roster and key != self._key:
                    for host in info.parsed_addresses(IPVersion.V4Only)[:3]:
                        self._book.announced(key, (host, info.port))
