"""Keeps a connection to the owner's broker: the state goes out, and overrides come in if they are allowed.

Everything runs in one background task. Nothing is queued while the broker is away, and no session is kept,
so a command can never arrive late.

The ID in a topic is the first six bytes of the home's public key, in hexadecimal. While the broker is away the
status lists a problem, and it is tried again after 1 to 30 seconds. The device is announced again whenever the
broker or Home Assistant restarts.
"""

import asyncio
import contextlib
import logging
import re
import ssl
from pathlib import Path

import aiomqtt
import msgspec
import structlog
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from controller.config.panel import MqttSettings
from controller.core.control.overrides import Request
from controller.documents.errors import InputError
from controller.documents.text import decode, read_bytes
from controller.panel.interface import Panel, Refused
from controller.panel.mqtt import entities

FIRST_RETRY_S = 1.0
LAST_RETRY_S = 30.0
COMMAND_GAP_S = 0.25
"""The pause after each message that comes in. What does not fit in the queue meanwhile is dropped."""
_QUEUE = 16
_MAX_PACKET_BYTES = 4096
_TIMEOUT_S = 10.0
_KEEPALIVE_S = 15
_GOODBYE_S = 2.0

# The libraries log a line for each dropped message; what the owner must know goes into `problems`.
_UNHEARD = logging.Logger(__name__, logging.CRITICAL + 1)
log = structlog.get_logger()


class MqttBridge:
    """The daemon's MQTT client. It connects again after any failure."""

    def __init__(self, panel: Panel, settings: MqttSettings, home_id: str, base: Path) -> None:
        """`home_id` names the topics and must never change; relative paths start at `base`."""
        self._panel = panel
        self._settings = settings
        self._base = base
        self._home_id = re.sub(r"[^A-Za-z0-9_-]", "_", home_id)
        self._root = f"{settings.topic_prefix}/{self._home_id}"
        self._port = settings.port or (8883 if settings.tls else 1883)
        self._task: asyncio.Task[None] | None = None
        self._problems: list[str] = []
        self._retained: dict[str, bytes] = {}
        self._retry_s = FIRST_RETRY_S

    async def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        # Cancelled again if the goodbye stalls, or if the library swallowed the first attempt.
        while self._task and not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_GOODBYE_S)

    def problems(self) -> list[str]:
        return self._problems

    async def _run(self) -> None:
        broker = f"The MQTT broker at {self._settings.host} port {self._port}"
        while True:
            try:
                await self._session()
            except InputError as error:
                self._problems = [f"MQTT is off. {error}."]
            except aiomqtt.exceptions.MqttConnectError as error:
                self._problems = [
                    f"{broker} refused this home ({error.rc}). Check mqtt.user and its password."
                ]
            except aiomqtt.MqttError as error:
                self._problems = [f"{broker} cannot be reached ({error}). Check that it runs, and [mqtt]."]
            except Exception:
                failed = ["MQTT stopped on an error of coopgrid's own. Look at the daemon's log."]
                if self._problems != failed:
                    log.exception("mqtt failed")
                self._problems = failed
            if self._task and self._task.cancelling():
                return
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    def _credentials(self) -> tuple[str | None, ssl.SSLContext | None]:
        """Read afresh for each attempt, so that a repaired file needs no restart."""
        settings = self._settings
        password = settings.password
        if settings.password_file is not None:
            path = self._base / settings.password_file
            password = decode(read_bytes(path, 2**20), str(path)).rstrip("\n")
        ca_file = None if settings.ca_file is None else self._base / settings.ca_file
        try:
            return password, ssl.create_default_context(cafile=ca_file) if settings.tls else None
        except OSError:
            raise InputError(f"{ca_file}: cannot be read as a PEM certificate; check mqtt.ca_file") from None

    async def _session(self) -> None:
        settings = self._settings
        password, tls = await asyncio.to_thread(self._credentials)
        availability = f"{self._root}/availability"
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = _MAX_PACKET_BYTES
        async with aiomqtt.Client(
            settings.host,
            self._port,
            username=settings.user,
            password=password,
            tls_context=tls,
            identifier=f"coopgrid-{self._home_id}",
            protocol=aiomqtt.ProtocolVersion.V5,
            properties=properties,
            will=aiomqtt.Will(availability, "offline", qos=1, retain=True),
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            max_queued_incoming_messages=_QUEUE,
            logger=_UNHEARD,
        ) as client:
            try:
                await self._converse(client)
            except (asyncio.CancelledError, Exception):
                # A clean disconnection discards the will.
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(availability, "offline", qos=1, retain=True, timeout=_GOODBYE_S)
                raise

    async def _converse(self, client: aiomqtt.Client) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        if settings.allow_control:
            await client.subscribe(f"{self._root}/override", options=SubscribeOptions(retainAsPublished=True))
        if settings.discovery_prefix:
            await client.subscribe(f"{settings.discovery_prefix}/status")
        self._retained = {}
        self._problems = []
        began_s = loop.time()
        # The wait for a message outlives each interval: cancelling it could lose one that has just come.
        incoming = asyncio.ensure_future(anext(client.messages))
        try:
            while True:
                await self._publish(client)
                if loop.time() - began_s > LAST_RETRY_S:
                    self._retry_s = FIRST_RETRY_S
                await asyncio.wait([incoming], timeout=settings.interval_s)
                if incoming.done():
                    await self._hear(client, incoming.result())
                    await asyncio.sleep(COMMAND_GAP_S)
                    incoming = asyncio.ensure_future(anext(client.messages))
        finally:
            incoming.cancel()
            await asyncio.gather(incoming, return_exceptions=True)

    async def _hear(self, client: aiomqtt.Client, message: aiomqtt.Message) -> None:
        if self._settings.allow_control and message.topic.value == f"{self._root}/override":
            refusal = self._obey(message)
            reply = msgspec.json.encode({"accepted": refusal is None, "error": refusal})
            await client.publish(f"{self._root}/override/result", reply)
        elif message.payload == b"online" and not message.retain:
            self._retained = {}  # Home Assistant has restarted.

    def _obey(self, message: aiomqtt.Message) -> str | None:
        """Why not, if not."""
        if message.retain:
            return "a retained command would repeat at every connection; publish it without retain"
        try:
            self._panel.override(msgspec.json.decode(message.payload, type=Request))
        except (msgspec.DecodeError, UnicodeError) as error:
            return f'{error}; send JSON such as {{"kind": "hold", "minutes": 60}}'
        except Refused as error:
            return str(error)
        return None

    async def _publish(self, client: aiomqtt.Client) -> None:
        settings, status = self._settings, self._panel.status()
        retained = {}
        if settings.discovery_prefix:
            configs = entities.discovery(status, self._home_id, self._root, settings.allow_control)
            retained = {f"{settings.discovery_prefix}/{key}/config": body for key, body in configs.items()}
        # Retained, since Home Assistant subscribes only some time after it has read the discovery messages.
        retained[f"{self._root}/state"] = msgspec.json.encode(entities.state(status))
        retained[f"{self._root}/availability"] = b"online" if self._panel.healthy() else b"offline"
        for topic, payload in retained.items():
            if self._retained.get(topic) != payload:
                await client.publish(topic, payload, qos=1, retain=True)
        self._retained = retained
