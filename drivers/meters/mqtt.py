"""A meter whose values are published to an MQTT broker. We only subscribe, and keep no session.

A retained message may be years old, so it counts only for a value that is sent when it changes.
"""

import asyncio
import contextlib
import logging
import ssl
import time

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from drivers.errors import Unreachable
from drivers.meters.fieldmap import Field
from drivers.meters.mapped import LARGEST_BYTES, Lacking, MappedMeter, parse
from drivers.meters.meter import Moment

_STALE_S = 30.0
_MOST_PER_S = 500
_KEEPALIVE_S = 15
# One reading may come as several messages, and half of it must not be added to half of the last.
_BURST_GAP_S, _LONGEST_BURST_S = 0.05, 0.5
_UNHEARD = logging.Logger(__name__, logging.CRITICAL + 1)


class MqttMeter(MappedMeter):
    """Keeps each topic's last message, and when it came."""

    def _begin(self) -> None:
        self._stale_s = self.config.stale_s or _STALE_S
        self._messages: dict[str, tuple[bytes, Moment | None]] = {}
        self._heard: Moment | None = None
        self._listening: asyncio.Task[str] | None = None

    def document(self, field: Field) -> object:
        topic = self.map.place(field)
        payload, came = self._messages.get(topic, (None, None))
        if field.on_change:
            came = self._heard
        if payload is None or came is None:
            raise Lacking(f"{topic} has had {'no' if payload is None else 'only a retained'} message")
        if came.age_s(self.clock) > self._stale_s:
            raise Lacking(f"{topic} has had no message for over {self._stale_s:g} s")
        return parse(payload)

    def _has_power(self) -> bool:
        for part in self.parts:
            with contextlib.suppress(Lacking):
                self.value(f"{part}_w")
                return True
        return False

    async def refresh(self) -> None:
        if (listening := self._listening) is None:
            listening = self._listening = asyncio.create_task(self._listen())
            listening.add_done_callback(lambda _: self.news.set())
        await self.wait_for(lambda: listening.done() or self._has_power())
        if listening.done():
            self._listening, self._messages, self._heard = None, {}, None
            raise Unreachable(listening.result())
        until_s = time.monotonic() + _LONGEST_BURST_S
        while self._heard and time.monotonic() < min(self._heard.monotonic_s + _BURST_GAP_S, until_s):
            await asyncio.sleep(_BURST_GAP_S)

    async def _listen(self) -> str:
        """Return why it ended."""
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = LARGEST_BYTES
        topics, second, count = self.map.places, 0, 0
        try:
            async with aiomqtt.Client(
                self.address.host,
                self.address.port,
                username=self.config.user,
                password=self.config.password,
                tls_context=await asyncio.to_thread(ssl.create_default_context) if self.address.tls else None,
                protocol=aiomqtt.ProtocolVersion.V5,
                properties=properties,
                keepalive=_KEEPALIVE_S,
                timeout=self.timeout_s,
                max_queued_incoming_messages=4 * len(topics),
                logger=_UNHEARD,
            ) as client:
                await client.subscribe([(topic, 0) for topic in topics])
                async for message in client.messages:
                    now = Moment.now(self.clock)
                    second, count = int(now.monotonic_s), count + 1 if int(now.monotonic_s) == second else 1
                    if count > _MOST_PER_S:
                        return f"Its topics bring over {_MOST_PER_S} messages a second; publish less often."
                    if message.topic.value in topics and len(message.payload) <= LARGEST_BYTES:
                        self._messages[message.topic.value] = message.payload, None if message.retain else now
                        self._heard = self._heard if message.retain else now
                        self.news.set()
        except aiomqtt.exceptions.MqttConnectError as error:
            return f"The broker refused us ({error.rc}); check user and password, and that it speaks MQTT 5."
        except aiomqtt.MqttError as error:
            return f"The broker cannot be reached ({error}); check the url, and that it runs."
        return "The broker ended the connection."

    async def close(self) -> None:
        listening, self._listening = self._listening, None
        # Cancelled again if the library swallowed the first attempt.
        while listening and not listening.done():
            listening.cancel()
            await asyncio.wait([listening], timeout=1)
