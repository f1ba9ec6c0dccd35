"""The links of meters without Modbus: a stream of telegrams, a web server, and a client of an MQTT broker."""

import asyncio
import contextlib
import json
import math
import socket
from collections.abc import Callable
from http import HTTPStatus
from urllib.parse import quote

from sim_devices.address import Address
from sim_devices.device import Device
from sim_devices.links import Link, SerialLink, TcpLink
from sim_devices.text_meters import Sender, WebMeter

_LOOK_EVERY_S = 0.02
_LONGEST_REQUEST = 8192


class _Sending(Link):
    """Sends when a period has passed, in real time or on the house's clock."""

    def keep_sending(self, send: Callable[[dict[str, bytes]], None]) -> None:
        (meter,) = self.devices
        assert isinstance(meter, Sender)

        async def run() -> None:
            loop, real_s, house_s = asyncio.get_running_loop(), -math.inf, 0.0
            while True:
                await asyncio.sleep(_LOOK_EVERY_S)
                if (
                    not meter.silent
                    and max(loop.time() - real_s, meter.house.now - house_s) >= meter.period_s
                ):
                    real_s, house_s = loop.time(), meter.house.now
                    send(meter.messages())

        self._closing.callback(asyncio.create_task(run()).cancel)


class P1Cable(_Sending, SerialLink):
    """Telegrams on a serial port or a pty."""

    def open(self) -> str:
        self.address = self.address._replace(baud=115_200)
        path = self.connect()
        self.keep_sending(lambda messages: self._send(messages[""]))
        return f"p1://{quote(path)}"

    def serve(self, *_: object, **__: object) -> None:
        """The port has no line to listen on."""


class P1Gateway(_Sending, TcpLink):
    """The same bytes, to each TCP client."""

    def open(self) -> str:
        url = super().open()
        self.keep_sending(self._to_all)
        return f"p1+tcp://{url.partition('//')[2]}"

    def _to_all(self, messages: dict[str, bytes]) -> None:
        for client in list(self._clients):
            try:
                client.sendall(messages[""])
            except OSError:
                self._hang_up(client)

    def serve(self, *_: object, **__: object) -> None:
        """The port has no line to listen on."""


class WebServer(TcpLink):
    """As small a server as such meters have. It leaves closing to the client."""

    def open(self) -> str:
        self._requests: dict[socket.socket, bytes] = {}
        return f"http://{super().open().partition('//')[2]}"

    def _receive(self, client: socket.socket, *_: object) -> None:
        try:
            data = client.recv(4096)
        except OSError:
            data = b""
        request = self._requests.pop(client, b"") + data
        if not data or len(request) > _LONGEST_REQUEST:
            self._hang_up(client)
        elif b"\r\n\r\n" not in request:
            self._requests[client] = request
        elif not (meter := self.devices[0]).silent:
            assert isinstance(meter, WebMeter)

            def send(reply: bytes) -> None:
                with contextlib.suppress(OSError):
                    client.sendall(reply)

            self._reply(send, _answer(meter, request.decode("latin-1")), meter.faults.late_s)


def _answer(meter: WebMeter, request: str) -> bytes:
    first, *lines = request.split("\r\n")
    given = {key.lower(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    method, path, *_ = (*first.split(" "), "")
    meter.reads += 1
    status, headers, data = (
        meter.get(path, given.get("authorization", "")) if method == "GET" else (405, {}, {})
    )
    body = json.dumps(data).encode()[: 40 if meter.faults.garbled else None]
    headers = headers | {"Content-Type": "application/json", "Content-Length": str(len(body))}
    head = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}", *map(": ".join, headers.items())]
    return "\r\n".join([*head, "", ""]).encode() + body


class Publisher(_Sending):
    """Publishes to a broker that is already running. Its messages are retained, and so outlive it."""

    def open(self) -> str:
        from paho.mqtt import client as paho
        from paho.mqtt.enums import CallbackAPIVersion

        host, port = self.address.host, self.address.port
        client = paho.Client(CallbackAPIVersion.VERSION2)
        client.connect(host, port)
        client.loop_start()
        self._closing.callback(client.loop_stop)
        self._closing.callback(client.disconnect)

        def publish(messages: dict[str, bytes]) -> None:
            for topic, payload in messages.items():
                client.publish(topic, payload, retain=True)

        self.keep_sending(publish)
        return f"mqtt://[{host}]:{port}" if ":" in host else f"mqtt://{host}:{port}"


def link_for(address: Address, devices: list[Device]) -> Link:
    kind, protocol = devices[0].kind, devices[0].protocol
    if protocol == "modbus":
        return (TcpLink if address.host else SerialLink)(address, devices)
    if protocol == "p1":
        return (P1Gateway if address.host else P1Cable)(address, devices)
    if protocol == "ocpp":
        from sim_devices.chargers.ocpp_link import OcppLink

        return OcppLink(address, devices[0])
    if protocol == "shelly":
        from sim_devices.heaters.shelly_link import ShellyLink

        return ShellyLink(address, devices[0])
    if not address.host:
        raise ValueError(f"{kind} has no serial port; give it a url with a host")
    return (WebServer if protocol == "http" else Publisher)(address, devices)
