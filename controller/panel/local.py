"""The Unix socket through which `coopgrid status`, `override` and `correct` reach the daemon.

A connection carries one line each way: `null` or an override in, the status or a refusal out. A correction
may be long, so its line is `correct LENGTH`, and that many bytes of JSON follow; so do requests about
the `street` and the `setup`. Whoever may
open the socket may steer the battery, so it belongs to the daemon's user alone.

It is daemon.sock in the state folder. `override` waits for the next control cycle, and then says what the battery
is really doing.
"""

import asyncio
import contextlib
import os
import re
import socket
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import TypeVar

import msgspec

from controller.core.control.overrides import Request
from controller.core.home.status import Status
from controller.core.ledger.corrections import Correction
from controller.documents.errors import InputError
from controller.panel.interface import Answer, Panel, Refused

T = TypeVar("T")
NAME = "daemon.sock"
TIMEOUT_S = 10.0
PENDING = "Your overrides have changed; the battery follows in a few seconds."
"""The summary between an override and the cycle that acts on it."""
_MAX_REQUEST_BYTES = 4096
_MAX_CORRECTION_BYTES = 16 << 20
_CORRECTION_TIMEOUT_S = 120.0
_MAX_CLIENTS = 32
_MAX_PATH_BYTES = 100


class Unreachable(Exception):
    """No daemon answered; the message says why and what to do."""


class _Reply(msgspec.Struct):
    """The daemon's answer: its status, or why it refused."""

    status: Status | None = None
    refusal: str | None = None
    days: list[date] = []
    view: msgspec.Raw = msgspec.Raw(b"null")
    is_bad_input: bool = False


@contextlib.contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """A socket's address holds about 100 bytes, so a longer path goes through a handle on its folder."""
    if len(os.fsencode(state_dir / NAME)) <= _MAX_PATH_BYTES:
        yield str(state_dir / NAME)
        return
    folder = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{NAME}"
    finally:
        os.close(folder)


def _is_listening(address: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            return False
        except BlockingIOError:
            pass  # Its queue is full, but it is there.
    return True


class LocalSocket:
    """The daemon's end: answers one request on each connection."""

    def __init__(
        self,
        panel: Panel,
        state_dir: Path,
        correct: Callable[[Correction], list[date]] | None = None,
        answer: Answer | None = None,
    ) -> None:
        """`correct` returns the days that it changed, or raises `Refused`."""
        self._panel = panel
        self._correct = correct
        self._answer_request = answer
        self._state_dir = state_dir
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._problems: list[str] = []

    async def start(self) -> None:
        path = self._state_dir / NAME
        listener = socket.socket(socket.AF_UNIX)
        try:
            with _address(self._state_dir) as address:
                if _is_listening(address):
                    raise OSError("another daemon listens there")
                path.unlink(missing_ok=True)
                os.fchmod(listener.fileno(), 0o600)  # Before binding, so that it is never open to others.
                listener.bind(address)
        except OSError as error:
            listener.close()
            self._problems = [
                f"The commands status and override cannot reach this daemon at {path}: "
                f"{error.strerror or error}. Give it a writable state directory of its own and restart it."
            ]
            return
        self._server = await asyncio.start_unix_server(self._accept, sock=listener, limit=_MAX_REQUEST_BYTES)

    async def stop(self) -> None:
        if self._server is None:
            return
        self._server.close()
        self._server = None
        with contextlib.suppress(OSError):
            (self._state_dir / NAME).unlink()
        for writer in self._clients:
            writer.transport.abort()
        await asyncio.gather(*self._clients.values(), return_exceptions=True)

    def problems(self) -> list[str]:
        return self._problems

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= _MAX_CLIENTS:
            writer.transport.abort()
        else:
            self._clients[writer] = asyncio.create_task(self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                line, subject = await reader.readuntil(), None
                head = re.fullmatch(rb"(correct|street|setup) (\d{1,8})\n", line)
                if head and int(head[2]) <= _MAX_CORRECTION_BYTES:
                    line, subject = await reader.readexactly(int(head[2])), head[1].decode()
            reply = self._answer(line, subject)
            async with asyncio.timeout(TIMEOUT_S):
                writer.write(msgspec.json.encode(reply) + b"\n")
                writer.transport.set_write_buffer_limits(0)
                await writer.drain()
        except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            pass  # The client left, stalled or said too much.
        finally:
            writer.transport.abort()
            del self._clients[writer]

    def _answer(self, body: bytes, subject: str | None) -> _Reply:
        days = []
        try:
            if subject == "correct" and self._correct:
                days = self._correct(msgspec.json.decode(body, type=Correction))
            elif subject and subject != "correct" and self._answer_request:
                return _Reply(view=msgspec.Raw(msgspec.json.encode(self._answer_request(subject, body))))
            elif body.strip() != b"null":
                self._panel.override(msgspec.json.decode(body, type=Request))
            return _Reply(self._panel.status(), days=days)
        except (msgspec.DecodeError, UnicodeError, Refused, InputError) as error:
            return _Reply(refusal=str(error), is_bad_input=isinstance(error, InputError))


def ask(state_dir: Path, request: Request | None = None) -> Status:
    """The running daemon's status, after the override if one is given. Raises `Unreachable` or `Refused`."""
    return _status_in(_exchange(state_dir, msgspec.json.encode(request) + b"\n", TIMEOUT_S))


def correct(state_dir: Path, correction: Correction) -> tuple[list[date], Status]:
    """The days that it changed, and the status after it. Raises as `ask` does."""
    body = msgspec.json.encode(correction)
    reply = _exchange(state_dir, b"correct %d\n%s" % (len(body), body), _CORRECTION_TIMEOUT_S)
    return reply.days, _status_in(reply)


def request(state_dir: Path, subject: str, asked: object, shape: type[T]) -> T:
    """About the "street" or the "setup". Raises as `ask` does, or InputError."""
    body = msgspec.json.encode(asked)
    reply = _exchange(state_dir, b"%s %d\n%s" % (subject.encode(), len(body), body), _CORRECTION_TIMEOUT_S)
    if reply.refusal is not None:
        raise (InputError if reply.is_bad_input else Refused)(reply.refusal)
    return msgspec.json.decode(reply.view, type=shape)


def _status_in(reply: _Reply) -> Status:
    if reply.status is None:
        raise Refused(reply.refusal)
    return reply.status


def _exchange(state_dir: Path, request: bytes, timeout_s: float) -> _Reply:
    path = state_dir / NAME
    try:
        with socket.socket(socket.AF_UNIX) as link, _address(state_dir) as address:
            link.settimeout(timeout_s)
            link.connect(address)
            link.sendall(request)
            with link.makefile("rb") as stream:
                return msgspec.json.decode(stream.readline(), type=_Reply)
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise Unreachable(
            f"no daemon is running for this home (nothing listens at {path}); "
            "start its service, or `coopgrid run`"
        ) from None
    except PermissionError:
        raise Unreachable(f"{path} belongs to the daemon's user; run this command with sudo") from None
    except OSError as error:
        raise Unreachable(
            f"the daemon at {path} does not answer ({error.strerror or error}); look at its log"
        ) from None
    except msgspec.DecodeError:
        raise Unreachable(
            f"the daemon at {path} gave no readable answer; look at its log, and restart it after an upgrade"
        ) from None
