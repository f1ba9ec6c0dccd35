"""The WebSocket on which one configured charger dials the board, and OCPP's calls and replies over it.

Its limits are 5 new connections a second, 8 that have not logged in (10 s and 8 KiB each), and 20 messages a
second of 64 KiB.
"""

import asyncio
import base64
import contextlib
import hmac
import itertools
import logging
import os
import time
from collections.abc import Callable
from typing import Any, cast

import msgspec
from aiohttp import WSMsgType, web
from ocpp import exceptions, messages

from drivers.appliance_config import Listening
from drivers.errors import DeviceError, Silent, Unreachable

Json = dict[str, Any]

MAX_CONNECTIONS = 8
MAX_HANDSHAKE_BYTES = 8192
MAX_MESSAGE_BYTES = 65_536
HANDSHAKE_S = 10.0
MESSAGES_PER_S, DIALS_PER_S, BURST_S = 20.0, 5.0, 5.0
_PROTOCOL = "ocpp1.6"
_REFUSAL_S = 1.0
# aiohttp logs a malformed request with the offending line, which may hold the password.
_UNHEARD = logging.Logger(__name__, logging.CRITICAL + 1)


class Unsupported(DeviceError):
    """The charger answered a call with an error."""


class _Rate:
    """So many a second, and those of a few quiet seconds at once."""

    def __init__(self, per_s: float) -> None:
        self._per_s, self._left, self._at_s = per_s, per_s * BURST_S, time.monotonic()

    def take(self) -> bool:
        now_s = time.monotonic()
        self._left = min(self._left + (now_s - self._at_s) * self._per_s, self._per_s * BURST_S)
        allowed = self._left >= 1
        self._left, self._at_s = self._left - allowed, now_s
        return allowed


class _Dropped(asyncio.Protocol):
    """A connection beyond the rate."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        cast(asyncio.Transport, transport).abort()


class _Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp, and cuts one that is slow or wordy before it has logged in."""

    def __init__(
        self, server: web.Server, strangers: dict[asyncio.BaseTransport, asyncio.TimerHandle]
    ) -> None:
        self._strangers, self._received_bytes = strangers, 0
        self._http = web.RequestHandler(
            server,
            loop=asyncio.get_running_loop(),
            logger=_UNHEARD,
            access_log=_UNHEARD,
            auto_decompress=False,
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if len(self._strangers) >= MAX_CONNECTIONS:  # The oldest goes, so that idle ones keep no charger out.
            oldest = next(iter(self._strangers))
            self._strangers.pop(oldest).cancel()
            cast(asyncio.Transport, oldest).abort()
        self._strangers[transport] = asyncio.get_running_loop().call_later(HANDSHAKE_S, self._transport.abort)
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self._received_bytes += len(data)
        if self._transport in self._strangers and self._received_bytes > MAX_HANDSHAKE_BYTES:
            self._transport.abort()
        else:
            self._http.data_received(data)

    def pause_writing(self) -> None:
        self._transport.abort()  # It does not read its replies.

    def connection_lost(self, exc: Exception | None) -> None:
        if deadline := self._strangers.pop(self._transport, None):
            deadline.cancel()
        self._http.connection_lost(exc)


class OcppServer:
    """`answer` gives the reply to each of the charger's calls. A new connection replaces the one before."""

    def __init__(
        self, where: Listening, answer: Callable[[str, Json], Json], timeout_s: float, paced: bool
    ) -> None:
        self.connections = 0
        self.since_reply: set[str] = set()
        """The actions that the charger has called since it last replied."""
        self.refusal: str | None = None
        """Why the last caller was turned away."""
        self.news = asyncio.Event()
        self._where, self._answer, self._timeout_s = where, answer, timeout_s
        self._password: str | None = None
        self._listener: asyncio.Server | None = None
        self._strangers: dict[asyncio.BaseTransport, asyncio.TimerHandle] = {}
        self._line: tuple[web.WebSocketResponse, asyncio.Transport] | None = None
        self._asked: tuple[str, asyncio.Future[Any]] | None = None
        self._ids = itertools.count(1)
        self._paced = paced
        self._messages, self._dials = _Rate(MESSAGES_PER_S), _Rate(DIALS_PER_S)

    @property
    def listening(self) -> bool:
        return self._listener is not None

    @property
    def connected(self) -> bool:
        return self._line is not None

    async def listen(self, password: str | None) -> None:
        self._password, (host, port, _) = password, self._where
        server = web.Server(self._handle, handler_cancellation=True)
        try:
            self._listener = await asyncio.get_running_loop().create_server(
                lambda: _Connection(server, self._strangers) if self._dials.take() else _Dropped(), host, port
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise Unreachable(
                f"The board cannot listen there ({cause}); choose another address or port."
            ) from None

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        for transport in self._strangers:
            cast(asyncio.Transport, transport).abort()
        self._hang_up()
        await asyncio.sleep(0)

    async def call(self, action: str, payload: Json) -> Json:
        """One at a time."""
        if self._line is None:
            raise Unreachable("It has hung up.")
        call = messages.Call(str(next(self._ids)), action, payload)
        self._asked = call.unique_id, asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(self._timeout_s):
                await self._line[0].send_str(call.to_json())
                reply = await self._asked[1]
        except (TimeoutError, ConnectionError):
            self._hang_up()
            raise Silent(f"It did not answer {action} in {self._timeout_s:g} s; check its network.") from None
        finally:
            self._asked = None
        if reply is None:
            raise Unreachable("It has hung up.")
        if isinstance(reply, messages.CallError) or not isinstance(reply.payload, dict):
            raise Unsupported(f"It answers {action} with an error; see that its OCPP 1.6 has smart charging.")
        return reply.payload

    def _hang_up(self) -> None:
        if self._line:
            self._line[1].abort()
        if self._asked and not self._asked[1].done():
            self._asked[1].set_result(None)
        self._line = None
        self.news.set()

    def _refuse(self, request: web.BaseRequest) -> tuple[int, str] | None:
        charger_id = self._where.charger_id
        if (name := request.path.rstrip("/").rsplit("/")[-1]) != charger_id:
            return (
                404,
                f"A caller by the name {name[:48]!r} was turned away; the url must end in the charger's id.",
            )
        if self._password is not None:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            keys = [self._password.encode()]
            with contextlib.suppress(
                ValueError
            ):  # The standard's AuthorizationKey is set in hex, and sent raw.
                keys.append(bytes.fromhex(self._password))
            logins = [base64.b64encode(charger_id.encode() + b":" + key) for key in keys]
            sent = given.strip().encode(errors="replace")
            if scheme.lower() != "basic" or not any(hmac.compare_digest(sent, login) for login in logins):
                return 401, "A caller was turned away for its password; compare that with password_file."
        if _PROTOCOL not in request.headers.get("Sec-WebSocket-Protocol", "").replace(",", " ").split():
            return 400, "A caller was turned away for its protocol; set the charger to OCPP 1.6J."
        # A browser names the page that it acts for, and no page on the web may play the charger.
        origin = request.headers.get("Origin")
        if origin and "Mozilla" in request.headers.get("User-Agent", "") and self._password is None:
            return 403, "A web browser was turned away."
        return None

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if refusal := self._refuse(request):
            status, self.refusal = refusal
            await asyncio.sleep(_REFUSAL_S)
            response = web.Response(status=status, headers={"WWW-Authenticate": 'Basic realm="OCPP"'})
            response.force_close()
            return response
        socket = web.WebSocketResponse(
            protocols=(_PROTOCOL,), max_msg_size=MAX_MESSAGE_BYTES, compress=False, autoping=False
        )
        await socket.prepare(request)
        if (transport := request.transport) not in self._strangers or transport is None:
            return socket
        self._strangers.pop(transport).cancel()
        self._hang_up()
        self._line, self.refusal, self.connections = (socket, transport), None, self.connections + 1
        try:
            async for message in socket:
                if message.type == WSMsgType.PING:
                    await socket.pong(message.data)
                elif message.type == WSMsgType.TEXT and (reply := self._receive(message.data)):
                    await socket.send_str(reply)
                self.news.set()
                # A charger that empties its offline queue is slowed down, and loses nothing.
                if self._paced and not self._messages.take():
                    transport.pause_reading()
                    await asyncio.sleep(1 / MESSAGES_PER_S)
                    self._messages.take()
                    transport.resume_reading()
        except ConnectionError:
            pass
        finally:
            if self._line and self._line[0] is socket:
                self._hang_up()
        return socket

    def _receive(self, text: str) -> str | None:
        try:
            frame = messages.unpack(text)
        except (exceptions.OCPPError, RecursionError, ValueError):
            return None
        if not isinstance(frame, messages.Call):
            if self._asked and self._asked[0] == frame.unique_id and not self._asked[1].done():
                self._asked[1].set_result(frame)
                self.since_reply.clear()
            return None
        if not (isinstance(frame.unique_id, str) and isinstance(frame.action, str)):
            return None
        try:
            reply = frame.create_call_result(self._answer(frame.action, frame.payload))
            self.since_reply.add(frame.action)
        except msgspec.ValidationError:
            reply = frame.create_call_error(exceptions.FormationViolationError())
        except exceptions.OCPPError as error:
            reply = frame.create_call_error(error)
        return str(reply.to_json())
