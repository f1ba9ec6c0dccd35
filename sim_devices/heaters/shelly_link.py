"""The simulated Shelly relay's HTTP server, with its digest login (RFC 7616)."""

import asyncio
import hashlib
import re
import socket

from aiohttp import web

from sim_devices.address import Address
from sim_devices.device import Device
from sim_devices.heaters.shelly import ShellyRelay
from sim_devices.links import Link

_REALM, _NONCE = "shellyplus1pm", "1700000000"


def _hash(*parts: str) -> str:
    return hashlib.sha256(":".join(parts).encode()).hexdigest()


class ShellyLink(Link):
    """Answers `GET /rpc/METHOD`."""

    def __init__(self, address: Address, relay: Device) -> None:
        assert isinstance(relay, ShellyRelay)
        if address.scheme != "tcp":
            raise ValueError("a shelly-relay serves HTTP; give it a url such as tcp://127.0.0.1:8080")
        super().__init__(address, [relay])
        self._relay = relay

    def open(self) -> str:
        host, six = self.address.host, ":" in self.address.host
        listener = socket.create_server(
            (host, self.address.port), family=socket.AF_INET6 if six else socket.AF_INET
        )
        self._closing.callback(asyncio.create_task(self._serve(listener)).cancel)
        return f"http://{f'[{host}]' if six else host}:{listener.getsockname()[1]}"

    async def _serve(self, listener: socket.socket) -> None:
        server = web.Server(self._answer, access_log=None)
        try:
            with listener:
                await (await asyncio.get_running_loop().create_server(server, sock=listener)).serve_forever()
        finally:
            for connection in server.connections:
                connection.force_close()

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        if self._relay.silent and request.transport:
            request.transport.abort()
            return web.Response(status=503)
        method = request.path.removeprefix("/rpc/")
        if method != "Shelly.GetDeviceInfo" and not self._may(request):
            challenge = f'Digest qop="auth", realm="{_REALM}", nonce="{_NONCE}", algorithm=SHA-256'
            return web.Response(status=401, headers={"WWW-Authenticate": challenge})
        try:
            return web.json_response(self._relay.rpc(method, request.query))
        except (KeyError, ValueError) as error:
            return web.json_response({"code": -105, "message": f"{error} not found"}, status=500)

    def _may(self, request: web.BaseRequest) -> bool:
        if not (password := self._relay.options.password):
            return True
        given = dict(re.findall(r'(\w+)="?([^",]*)', request.headers.get("Authorization", "")))
        secret, asked = _hash("admin", _REALM, password), _hash("GET", request.raw_path)
        proof = _hash(secret, _NONCE, given.get("nc", ""), given.get("cnonce", ""), "auth", asked)
        return given.get("response") == proof
