"""A meter that answers HTTP on the local network. Only GET, with no proxy and no redirect.

The standard library parses the reply. aiohttp would do, but takes more memory than a plain home has to spare.
"""

import asyncio
import base64
import hashlib
import http.client
import io
import re
import secrets

from drivers.errors import DeviceError, Silent
from drivers.meters.fieldmap import Field
from drivers.meters.mapped import LARGEST_BYTES, MappedMeter, parse
from drivers.meters.meter import Moment

# HomeWizard asks for at least half a second between requests.
_ASKED_EVERY_S = 0.9
_DIGESTS = {"MD5": hashlib.md5, "SHA-256": hashlib.sha256}


class HttpMeter(MappedMeter):
    """Asks for each of the map's paths in every poll, but not more often than about once a second."""

    def _begin(self) -> None:
        self._documents: dict[str, object] = {}
        self._asked: Moment | None = None
        self._failure: DeviceError | None = None
        self._challenge, self._uses = "", 0

    def document(self, field: Field) -> object:
        return self._documents[self.map.place(field)]

    async def refresh(self) -> None:
        if self._asked is None or self._asked.age_s(self.clock) >= _ASKED_EVERY_S:
            self._asked, self._failure = Moment.now(self.clock), Silent("It is slow to answer.")
            try:
                self._documents = {path: parse(await self._get(path)) for path in self.map.places}
                self._failure = None
            except DeviceError as error:
                self._failure = error
        if self._failure:
            raise self._failure

    async def _get(self, path: str) -> bytes:
        reply, body = await self._exchange(path)
        if reply.status == 401 and self.config.user is not None:
            self._challenge, self._uses = reply.getheader("WWW-Authenticate", ""), 0
            reply, body = await self._exchange(path)
        if reply.status == 401:
            raise DeviceError("It wants a login; check this device's user and password.")
        if reply.status != 200:
            advice = self.map.advice if reply.status == 403 else ""
            raise DeviceError(f"It answers {path} with HTTP {reply.status}. {advice or 'Check the driver.'}")
        return body

    async def _exchange(self, path: str) -> tuple[http.client.HTTPResponse, bytes]:
        host, port = self.address.host, self.address.port
        async with self.connecting():
            reader, writer = await asyncio.open_connection(host, port)
        name = f"[{host}]" if ":" in host else host.encode("idna").decode()
        lines = [
            f"GET {path} HTTP/1.1",
            f"Host: {name}{'' if port == 80 else f':{port}'}",
            "Connection: close",
        ]
        received = b""
        try:
            writer.write("\r\n".join([*lines, *self._login(path), "", ""]).encode())
            async with asyncio.timeout(self.timeout_s):
                while True:
                    received += (chunk := await reader.read(LARGEST_BYTES))
                    if len(received) > LARGEST_BYTES:
                        raise DeviceError(f"Its reply to {path} is over 64 KiB; map a shorter one.")
                    if whole := _whole_reply(received, ended=not chunk):
                        return whole
        except TimeoutError:
            raise Silent(f"It gave no whole reply in {self.timeout_s:g} s; check its connection.") from None
        except (OSError, ValueError, OverflowError, http.client.HTTPException):
            raise Silent("Its reply broke off, or is not HTTP; check the port.") from None
        finally:
            writer.close()

    def _login(self, path: str) -> list[str]:
        """The answer to the last challenge, by RFC 7617 or 7616. A nonce serves until it is refused."""
        user, password = self.config.user, self.config.password or ""
        scheme, _, rest = self._challenge.partition(" ")
        if scheme.lower() == "basic":
            return [f"Authorization: Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"]
        asked = {key.lower(): a or b for key, a, b in re.findall(r'(\w+)=(?:"([ !#-~]*)"|([\w-]+))', rest)}
        algorithm = asked.get("algorithm", "MD5")
        if scheme.lower() != "digest" or algorithm.upper() not in _DIGESTS:
            return []

        def digest(*parts: object) -> str:
            return _DIGESTS[algorithm.upper()](":".join(map(str, parts)).encode()).hexdigest()

        self._uses += 1
        realm, nonce, count, ours = asked.get("realm"), asked.get("nonce"), self._uses, secrets.token_hex(8)
        response = digest(
            digest(user, realm, password), nonce, f"{count:08x}", ours, "auth", digest("GET", path)
        )
        opaque = f', opaque="{asked["opaque"]}"' if "opaque" in asked else ""
        return [
            f'Authorization: Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{path}", '
            f'algorithm={algorithm}, response="{response}", qop=auth, nc={count:08x}, cnonce="{ours}"{opaque}'
        ]


class _Received(io.BytesIO):
    """Bytes that `HTTPResponse` takes for its socket."""

    def makefile(self, mode: str) -> "_Received":
        return self


def _whole_reply(received: bytes, *, ended: bool) -> tuple[http.client.HTTPResponse, bytes] | None:
    """None while more is to come. Small servers do not always close when they have finished."""
    if not ended and b"\r\n\r\n" not in received:
        return None
    reply = http.client.HTTPResponse(_Received(received))  # type: ignore[arg-type]
    reply.begin()
    if not ended and reply.length is None and not reply.chunked:
        return None
    try:
        return reply, reply.read()
    except http.client.IncompleteRead:
        if ended:
            raise
        return None
