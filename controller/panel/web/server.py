"""Serves the page, the JSON routes and the metrics."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import resources
from pathlib import Path

import msgspec
import structlog
from aiohttp import web

from controller.config.panel import WebSettings
from controller.core.control.overrides import Request
from controller.core.ledger.corrections import Correction
from controller.documents.errors import InputError
from controller.panel.interface import Accounts, Answer, Panel, Refused
from controller.panel.web import access, limits, metrics, page
from controller.panel.web.forms import Forms

RETRY_S = 10.0
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "coopgrid",
}
_HTML = "text/html; charset=utf-8"
_FILES = {
    "/static/page.css": "text/css; charset=utf-8",
    "/static/page.js": "text/javascript; charset=utf-8",
    "/static/icon.svg": "image/svg+xml",
}
_READ = ("GET", "HEAD")
_FORMS = ("/setup", "/street")
_PAGES = ("/", "/history", "/treasurer", *_FORMS)
_FROM_LEDGER = ("/history", "/treasurer", "/api/statement", "/api/list")
_METHODS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("/", "/api/status", "/metrics", "/healthz", *_FROM_LEDGER, *_FILES), _READ),
    "/api/override": ("POST",),
    "/api/correct": ("POST",),
    **dict.fromkeys(_FORMS, _READ),
    **dict.fromkeys(("/api/setup", "/api/street"), ("POST",)),
}
_WEIGHTS = {
    **dict.fromkeys((*_FORMS, "/api/setup", "/api/street"), 10),
    "/": 5,
    "/api/override": 5,
    "/api/correct": 10,
    **dict.fromkeys(_FROM_LEDGER, 10),
}
"""Drawing the page and storing an override count as several requests."""

_LEDGER_READER = ThreadPoolExecutor(1)
"""One for the whole process, so that readers wait for each other and not the control cycle for them."""

log = structlog.get_logger()


def _reply(body: bytes, content_type: str, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, headers={"Content-Type": content_type})


def _json(value: object, status: int = 200) -> web.Response:
    return _reply(msgspec.json.encode(value), "application/json", status)


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    response = _json({"error": message}, status)
    response.headers.update(headers or {})
    return response


async def _answered(request: web.BaseRequest, what: str, take: Callable[[bytes], object]) -> web.Response:
    try:
        if (body := await _body(request)) is None:
            return _error(413, f"{what} is at most {limits.MAX_BODY_BYTES} bytes here")
        return _json(take(body))
    except (msgspec.DecodeError, UnicodeError, web.RequestPayloadError, ConnectionError, InputError) as error:
        return _error(400, str(error))
    except Refused as error:
        return _error(409, str(error))


async def _body(request: web.BaseRequest) -> bytes | None:
    """None if it is too long."""
    body = b""
    async for chunk in request.content.iter_any():
        body += chunk
        if len(body) > limits.MAX_BODY_BYTES:
            return None
    return body


class WebServer:
    """The daemon's HTTP server. It checks each request's access before answering it."""

    def __init__(
        self,
        panel: Panel,
        settings: WebSettings,
        state_dir: Path,
        *,
        private: bool = False,
        accounts: Accounts | None = None,
        answer: Answer | None = None,
    ) -> None:
        """A `private` page needs its token on loopback too, as where other households use the same board."""
        self._panel = panel
        self._open_locally = access.is_loopback(settings.host) and not private
        self._settings = settings
        self._accounts = accounts
        self._forms = Forms(answer) if answer else None
        self._state_dir = state_dir
        self._token_path = state_dir / "token"
        self._token = ""
        self._rate = limits.RateLimit()
        self._peers: dict[asyncio.Transport, str] = {}
        self._listener: asyncio.Server | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._problems: list[str] = []
        self._last_failure = ""
        self._drawing = asyncio.Lock()

    @property
    def port(self) -> int | None:
        """Where it listens, if it does."""
        return self._listener.sockets[0].getsockname()[1] if self._listener else None

    async def start(self) -> None:
        await self._listen()
        if self._listener is None:
            self._retrying = asyncio.create_task(self._retry())

    async def stop(self) -> None:
        if self._retrying:
            self._retrying.cancel()
            await asyncio.wait([self._retrying])
        if self._listener:
            self._listener.close()
            self._listener = None
        for transport in self._peers:
            transport.abort()
        await asyncio.sleep(0)

    def problems(self) -> list[str]:
        return self._problems

    async def _retry(self) -> None:
        while self._listener is None:
            await asyncio.sleep(RETRY_S)
            await self._listen()

    async def _listen(self) -> None:
        host, port = self._settings.host, self._settings.port
        server = web.Server(self._handle, handler_cancellation=True)
        try:
            self._token = access.load_token(self._token_path)
            self._listener = await asyncio.get_running_loop().create_server(
                lambda: limits.Connection(server, self._peers),
                "127.0.0.1" if host == "localhost" else host,
                port,
            )
        except InputError as error:
            self._problems = [f"The status page is off. {error}."]
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
            self._problems = [
                f"The status page cannot listen on {host} port {port}: {why.lower()}. "
                "Change web.host or web.port, or stop what uses that port."
            ]
        else:
            self._problems = []
            log.info("page", url=self._settings.url(self.port))

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        try:
            response = self._refusal(request) or await self._answer(request)
        except Refused as error:  # The home is not set up yet.
            response = _error(503, str(error))
        except Exception as error:
            if repr(error) != self._last_failure:  # An open page asks again every few seconds.
                log.exception("web request failed", path=request.path)
            self._last_failure = repr(error)
            response = _error(500, "the daemon failed to answer; look at its log")
        response.headers.update(_HEADERS)
        response.force_close()
        return response

    def _refusal(self, request: web.BaseRequest) -> web.Response | None:
        path = request.path
        if access.is_from_another_site(request):
            return _error(403, "requests from other web sites are refused")
        now_s = asyncio.get_running_loop().time()
        if not self._rate.allows(request.remote or "", _WEIGHTS.get(path, 1), now_s):
            return _error(429, "too many requests; wait a second", {"Retry-After": "1"})
        if path not in _METHODS:
            return _error(404, "no such route; try /, /api/status, /api/override, /metrics or /healthz")
        if request.method not in _METHODS[path]:
            return _error(405, f"use {_METHODS[path][0]}", {"Allow": ", ".join(_METHODS[path])})
        is_local = (
            self._open_locally
            and path not in _FORMS
            and not self._is_setting_up
            and access.is_addressed_to_loopback(request)
        )
        is_open = path == "/healthz" or path in _FILES or (is_local and request.method in _READ)
        if is_open or access.has_token(request, self._token):
            return None
        if path in _PAGES:
            response = _reply(page.render_locked(), _HTML, 401)
        else:
            response = _error(401, "send `Authorization: Bearer` with the token from the state directory")
        response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        panel = self._panel
        match request.path:
            case "/" if self._is_setting_up:
                return await self._form("setup")
            case "/setup" | "/street":
                return await self._form(request.path[1:])
            case "/api/setup" | "/api/street":
                return await self._take_form(request)
            case "/":
                # One page at a time, with a turn of the loop between them for the control cycle.
                async with self._drawing:
                    await asyncio.sleep(0)
                    return _reply(page.render(panel.status(), panel.healthy(), self._tabs()), _HTML)
            case "/api/status":
                return _json(panel.status())
            case "/api/override":
                return await self._override(request)
            case "/api/correct":
                return await self._correct(request)
            case path if path in _FROM_LEDGER:
                return await self._from_ledger(request)
            case "/metrics":
                return _reply(metrics.render(panel.status(), panel.healthy()), metrics.CONTENT_TYPE)
            case "/healthz":
                healthy = panel.healthy()
                return _json({"healthy": healthy}, 200 if healthy else 503)
            case path:
                return _reply((resources.files(__package__) / path[1:]).read_bytes(), _FILES[path])

    @property
    def _is_setting_up(self) -> bool:
        return self._forms is not None and self._accounts is None

    async def _form(self, subject: str) -> web.Response:
        if self._forms is None:
            return _error(404, "this home has no such page")
        async with self._drawing:
            await asyncio.sleep(0)
            if self._is_setting_up:
                return _reply(self._forms.render("setup", None, []), _HTML)
            return _reply(self._forms.render(subject, self._panel.status(), self._tabs()), _HTML)

    async def _take_form(self, request: web.BaseRequest) -> web.Response:
        if self._forms is None:
            return _error(404, "this home has no such page")
        return await _answered(
            request, "a request", partial(self._forms.take, request.path.removeprefix("/api/"))
        )

    def _tabs(self) -> list[tuple[str, str]]:
        accounts = self._accounts
        tabs = page.tabs(accounts.street.members[accounts.identity.public].treasurer) if accounts else []
        return [*tabs, ("street", "Street"), ("setup", "Set-up")] if self._forms else tabs

    async def _from_ledger(self, request: web.BaseRequest) -> web.Response:
        if self._accounts is None:
            return _error(404, "this home has no ledger")
        street, identity, status = self._accounts.street, self._accounts.identity, self._panel.status()

        def answer() -> web.Response:
            from controller.panel.web import history
            from controller.statements.books import Books

            books = Books(self._state_dir, street, identity)
            reply = history.answer(request.path, request.query, books, status)
            response = _reply(reply.body, reply.content_type, reply.status)
            if reply.file_name:
                response.headers["Content-Disposition"] = f'attachment; filename="{reply.file_name}"'
            return response

        return await asyncio.get_running_loop().run_in_executor(_LEDGER_READER, answer)

    async def _correct(self, request: web.BaseRequest) -> web.Response:
        if (accounts := self._accounts) is None:
            return _error(404, "this home has no ledger")
        return await _answered(
            request,
            "a correction",
            lambda body: {"days": accounts.correct(msgspec.json.decode(body, type=Correction))},
        )

    async def _override(self, request: web.BaseRequest) -> web.Response:
        try:
            if (body := await _body(request)) is None:
                return _error(413, f"an override is at most {limits.MAX_BODY_BYTES} bytes")
            wanted = msgspec.json.decode(body, type=Request)
        except (msgspec.DecodeError, UnicodeError, web.RequestPayloadError, ConnectionError) as error:
            return _error(400, f'{error}; send JSON such as {{"kind": "hold", "minutes": 60}}')
        try:
            self._panel.override(wanted)
        except Refused as error:
            return _error(409, str(error))
        return _json(self._panel.status())
