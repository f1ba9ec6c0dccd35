"""Asks one web service, within its rate limit.

Tokens travel in URLs, so no URL and no library's own message ever leaves this module: failures are put in our
words, and the token is struck from a reply before anything can quote it.

Fetching runs beside control and never holds it up.

- The service or the internet is down: Planning goes on with cached prices, then estimates. The status says why
  and until when. Retries slow from 30 s to 30 min, and are rarer where calls are scarce.
- The service is busy (HTTP 429 or 503): The call does not count against its limit. After a 429, Solcast is asked
  again within minutes and the others after 10.
- The service asks for a pause: It is left alone for that long, up to a day. Pauses and rate limits hold across
  restarts.
- A reply passes 2 MiB, 30 s or 16 pages, redirects, or links to another host: It is dropped, and the status says
  so.
- The disk is full: Prices are used from memory and saved once there is room.
- A cache file is damaged: It is renamed to `.damaged` and fetched again.
- The clock is not set: Nothing is fetched until it is.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import urlencode

import aiohttp
import msgspec
from yarl import URL

from controller.documents.errors import InputError
from controller.documents.text import decode
from controller.feeds.cache import Cache, cache_name
from controller.feeds.replies import read_reply
from controller.feeds.reply import Reply
from controller.feeds.service import Query, WebService
from controller.feeds.services import web_services

MAX_REPLY_BYTES = 2 * 2**20
MAX_PAGES = 16
TIMEOUT_S = 30.0
_FIRST_BACKOFF_S = 30
_LONGEST_BACKOFF_S = 1800
_LONGEST_HOLD_S = 86400


class FetchError(Exception):
    """Says what went wrong and what to do. `refused` when the fault lies with this one request."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused


class _Usage(msgspec.Struct):
    """Kept across restarts, so that a daemon in a restart loop still keeps to the limits."""

    calls_s: list[float] = []
    held_since_s: float = 0.0
    hold_s: float = 0.0


class _Unserved(FetchError):
    """The service did no work for the call, so it does not count against the limit."""


class Busy(_Unserved):
    """The service turned the call away for now."""


class Backoff:
    """Doubles the wait with each failure. A restart clears it, so a corrected setting is tried at once."""

    def __init__(self, service: WebService) -> None:
        self.failure: str | None = None
        self.was_busy = False
        # Where calls are scarce, a short fault must not use up the day's.
        self._least_s = service.per_s / service.calls / 2
        self._since_s = 0.0
        self._wait_s = 0.0

    def waiting(self, now_s: float) -> bool:
        return 0 <= now_s - self._since_s < self._wait_s

    def failed(self, now_s: float, error: FetchError) -> None:
        self.failure, self._since_s = str(error), now_s
        self.was_busy = isinstance(error, Busy)
        self._wait_s = min(2 * self._wait_s or _FIRST_BACKOFF_S, _LONGEST_BACKOFF_S)
        if not isinstance(error, _Unserved):
            self._wait_s = max(self._wait_s, self._least_s)

    def succeeded(self) -> None:
        self.failure, self.was_busy, self._wait_s = None, False, 0.0


class Client:
    """Shared by all feeds of one service, since they share its limit."""

    def __init__(self, service: str, override: str | None, cache: Cache, clock: Callable[[], float]) -> None:
        self.service = web_services()[service]
        self.override = override
        self._name = cache_name(f"calls-{service}", override)
        self._cache = cache
        self._clock = clock
        self._usage = _Usage()

    async def load(self) -> None:
        self._usage = await self._cache.load(self._name, _Usage) or _Usage()

    def may_call(self) -> bool:
        now_s, usage = self._clock(), self._usage
        # After the clock steps back, what lies in its future counts as having just happened.
        usage.calls_s = [
            min(call_s, now_s) for call_s in usage.calls_s if call_s > now_s - self.service.per_s
        ]
        usage.held_since_s = min(usage.held_since_s, now_s)
        held = now_s - usage.held_since_s < min(usage.hold_s, _LONGEST_HOLD_S)
        return not held and len(usage.calls_s) < self.service.calls

    async def fetch(
        self,
        url: str,
        query: Query,
        token: str | None,
        *,
        area: str | None = None,
        until_s: float | None = None,
    ) -> list[Reply]:
        """Every page of the answer; none for an answer with no content. `url` is the service's own address."""
        pages: list[Reply] = []
        address = URL(f"{(self.override or url).rstrip('/')}{query.path}?{urlencode(query.parameters)}")
        while len(pages) < MAX_PAGES:
            text = await self._get(address, token)
            if text is None:
                return pages
            pages.append(await self._read(text, area, until_s))
            if not (link := pages[-1].next_page):
                return pages
            try:
                following = address.join(URL(link))
                same_host = following.origin() == address.origin() and following.user is None
            except ValueError:
                same_host = False
            if not same_host:
                raise FetchError("its next page is on another host, which is never followed", refused=True)
            address = following
        raise FetchError(f"its answer runs past {MAX_PAGES} pages", refused=True)

    async def _read(self, text: str, area: str | None, until_s: float | None) -> Reply:
        try:
            reply = await asyncio.to_thread(
                read_reply, text, "its reply", area=area, until_s=until_s, asked=self.service
            )
        except InputError as error:
            raise FetchError(str(error), refused=True) from None
        if reply is None or reply.format != self.service.title:
            raise FetchError("its reply is not in the service's format; check [feeds.urls]", refused=True)
        return reply

    async def _get(self, address: URL, token: str | None) -> str | None:
        if not self.may_call():
            raise FetchError("its rate limit is used up for now; it will be asked again")
        self._usage.calls_s.append(call_s := self._clock())
        await self._save()
        try:
            return await self._call(address, token)
        except _Unserved:
            with contextlib.suppress(ValueError):
                self._usage.calls_s.remove(call_s)
            await self._save()
            raise

    async def _save(self) -> None:
        await self._cache.save(self._name, msgspec.structs.replace(self._usage))

    async def _call(self, address: URL, token: str | None) -> str | None:
        try:
            status, retry_after, body = await _download(address)
        except aiohttp.ClientConnectorError as error:
            if isinstance(error, aiohttp.ClientSSLError):
                raise _Unserved(
                    "its certificate was not accepted; check the clock and ca-certificates"
                ) from None
            raise _Unserved("it cannot be reached; check the internet connection") from None
        except TimeoutError:
            raise FetchError(
                f"no full reply came within {TIMEOUT_S:g} s; check the internet connection"
            ) from None
        except (aiohttp.ClientError, OSError):
            raise FetchError("the connection broke off; check the internet connection") from None
        try:
            text = decode(body, "")
        except InputError:
            text = ""
        if token:
            text = text.replace(token, "[token]")
        if status == 200:
            return text
        if status != 204:
            await self._raise_unless_empty(status, retry_after, text)
        return None

    async def _raise_unless_empty(self, status: int, retry_after: str | None, text: str) -> None:
        if status in (429, 503) or retry_after is not None:
            now_s, service = self._clock(), self.service
            hold_s = _asked_pause_s(retry_after, text, now_s)
            if hold_s is None:
                hold_s = service.busy_s if status == 429 else 0
            # Such a call is not counted, so the hold alone must pace a daemon in a restart loop.
            hold_s = max(hold_s, min(service.per_s / service.calls, 60))
            self._usage.held_since_s, self._usage.hold_s = now_s, hold_s
            raise Busy(f"it is busy (HTTP {status}) and will be left alone for {math.ceil(hold_s / 60)} min")
        if status >= 500:
            raise FetchError(f"it is out of order (HTTP {status}) and will be asked again")
        if status in self.service.empty_statuses:
            return
        said = ""
        try:
            reply = await asyncio.to_thread(read_reply, text, "its reply")
        except InputError as error:
            said = f" ({error})"
        else:
            # "No data yet" may also come with status 400.
            if status == 400 and reply is not None and len(reply.series) == 0:
                return
        if status < 400:
            fix = "it has moved, so give its new address under [feeds.urls]"
        elif status in (401, 403):
            fix = "check the token"
        else:
            fix = "check the area and product in the tariff, or the planes under [feeds.pv]"
        raise FetchError(f"it answered HTTP {status}{said}; {fix}", refused=True)


async def _download(address: URL) -> tuple[int, str | None, bytes]:
    """Uncompressed, so that the limit bounds memory. No redirects: one could carry a token off."""
    headers = {"User-Agent": "coopgrid", "Accept-Encoding": "identity"}
    async with (
        asyncio.timeout(TIMEOUT_S),
        aiohttp.ClientSession(headers=headers, auto_decompress=False) as session,
        session.get(address, allow_redirects=False) as response,
    ):
        body = bytearray()
        async for chunk in response.content.iter_chunked(2**16):
            body += chunk
            if len(body) > MAX_REPLY_BYTES:
                raise FetchError(f"its reply is larger than {MAX_REPLY_BYTES // 2**20} MiB", refused=True)
        return response.status, response.headers.get("Retry-After"), bytes(body)


def _asked_pause_s(retry_after: str | None, text: str, now_s: float) -> float | None:
    """How long the service wants to be left alone, in whichever way it says so."""
    waits_s: list[float] = []
    if retry_after is not None:
        with contextlib.suppress(ValueError, OverflowError):
            if retry_after.strip().isdecimal():
                waits_s.append(float(retry_after))
            else:
                moment = parsedate_to_datetime(retry_after)
                waits_s.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - now_s)
    with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
        document = msgspec.json.decode(text)
        pauses_s = (service.pause_s(document, now_s) for service in web_services().values())
        waits_s += [pause_s for pause_s in pauses_s if pause_s is not None]
    return min(max(waits_s), _LONGEST_HOLD_S) if waits_s else None
