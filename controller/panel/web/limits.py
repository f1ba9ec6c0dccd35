"""Bounds on what clients can take of the daemon's memory and time.

A connection serves one request and is cut at a fixed age, however slowly it sends or reads.

Each limit, and what happens beyond it:

- requests from one address: 50 a second, 250 at once; the page and an override count as five, past days and
  corrections as ten; 429.
- an override's or correction's body: 4 KiB; 413.
- a whole request: 32 KiB; the rest is not read.
- open connections: 64, and 24 from one address; closed at once.
- a connection's life: one request, ten seconds; closed.
"""

import asyncio
import logging
from typing import cast

from aiohttp import web

MAX_CONNECTIONS = 64
MAX_CONNECTIONS_PER_ADDRESS = 24
MAX_AGE_S = 10.0
MAX_REQUEST_BYTES = 32 * 1024
MAX_BODY_BYTES = 4096
RATE_PER_S = 50.0
BURST = 250.0
_MAX_ADDRESSES = 1024

# aiohttp logs a malformed request with the offending line, which may hold the token.
_UNHEARD = logging.Logger(__name__, logging.CRITICAL + 1)


class RateLimit:
    """A bucket of requests per address. When the table is full, the one unheard for longest is forgotten."""

    def __init__(self) -> None:
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, address: str, weight: float, now_s: float) -> bool:
        left, then_s = self._buckets.pop(address, (BURST, now_s))
        left = min(left + (now_s - then_s) * RATE_PER_S, BURST)
        allowed = left >= weight
        if len(self._buckets) >= _MAX_ADDRESSES:
            del self._buckets[next(iter(self._buckets))]
        self._buckets[address] = (left - weight if allowed else left, now_s)
        return allowed


class Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp. `peers` holds the address of every open connection."""

    def __init__(self, server: web.Server, peers: dict[asyncio.Transport, str]) -> None:
        self._server = server
        self._peers = peers
        self._http: web.RequestHandler | None = None
        self._received_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        address = (transport.get_extra_info("peername") or [""])[0]
        from_there = sum(address == other for other in self._peers.values())
        if len(self._peers) >= MAX_CONNECTIONS or from_there >= MAX_CONNECTIONS_PER_ADDRESS:
            self._transport.abort()
            return
        self._peers[self._transport] = address
        loop = asyncio.get_running_loop()
        self._deadline = loop.call_later(MAX_AGE_S, self._transport.abort)
        self._http = web.RequestHandler(
            self._server, loop=loop, logger=_UNHEARD, access_log=_UNHEARD, auto_decompress=False
        )
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        # What lies past the limit is dropped unparsed, so that the refusal can still be delivered.
        room = MAX_REQUEST_BYTES - self._received_bytes
        self._received_bytes += len(data)
        if self._http and room > 0:
            self._http.data_received(data[:room])
        elif self._received_bytes > 128 * MAX_REQUEST_BYTES:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._http:
            del self._peers[self._transport]
            self._deadline.cancel()
            self._http.connection_lost(exc)
            self._http = None
