"""One connection or serial line, shared by the devices on it, one request at a time.

This is the only module that knows pymodbus. It uses its frames, messages and serial transport, but not its
client, which hides why a connection failed and sits out a whole time-out after one was closed.

What must stay true: a reply is never taken for the answer to another question, and no write is sent twice.
Over TCP, a time-out ends the connection. RTU has no transaction id, so a unit that timed out is left alone
for as long again, and its next reply is thrown away and asked for once more.
"""

import asyncio
import errno
import os
import socket
import struct
import termios
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import register_message as messages
from pymodbus.transport.serialtransport import SerialTransport

from drivers.address import Address, NetworkAddress, SerialAddress
from drivers.errors import Refused, Silent, Unreachable

_BUSY = 6
_BUSY_WAITS_S = (0.1, 0.3)
_BUFFER_BYTES = 1024
_STRAGGLER_S = 0.1
_ONE_CLIENT = "many inverters serve one client at a time, so stop any other program that polls this one"


@dataclass(frozen=True)
class Pace:
    """How patient to be with a device."""

    timeout_s: float
    gap_s: float = 0.0
    settle_s: float = 0.0


class _Line(asyncio.Protocol):
    """The bytes that arrived on one open connection."""

    def __init__(self) -> None:
        self.received = b""
        self.closed = False
        self.news = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.received = (self.received + data)[-_BUFFER_BYTES:]
        self.news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self.news.set()


class Link:
    """Asks and waits for the answer, and opens the connection again when it has to."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.reply_s = 0.0  # how long its slower replies have taken of late
        self._framer = (FramerRTU if address.rtu else FramerSocket)(DecodePDU(False))
        self._lock = asyncio.Lock()
        self._line = _Line()
        self._transport: asyncio.Transport | None = None
        self._opened_s = self._last_s = self._gap_s = 0.0
        self._transaction = 0
        self._fresh = True
        self._ids_are_wrong = False
        self._owes_reply_until_s: dict[int, float] = {}

    async def read(self, unit: int, table: str, address: int, count: int, pace: Pace) -> list[int]:
        kind = (
            messages.ReadInputRegistersRequest if table == "input" else messages.ReadHoldingRegistersRequest
        )
        request = kind(address=address, count=count, dev_id=unit)
        if unit in self._owes_reply_until_s:
            await asyncio.sleep(self._owes_reply_until_s[unit] - time.monotonic())
            await self._exchange(request, pace)
            await asyncio.sleep(_STRAGGLER_S)
            self._owes_reply_until_s.pop(unit, None)
        return list((await self._ask(request, pace)).registers)

    async def write(self, unit: int, address: int, words: Sequence[int], pace: Pace, *, single: bool) -> None:
        """With `single`, use function 6."""
        kind = messages.WriteSingleRegisterRequest if single else messages.WriteMultipleRegistersRequest
        await self._ask(kind(address=address, registers=list(words), dev_id=unit), pace)

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            self._transport = None

    async def _ask(self, request: ModbusPDU, pace: Pace) -> ModbusPDU:
        reply = await self._exchange(request, pace)
        for wait_s in _BUSY_WAITS_S:
            if reply.isError() and reply.exception_code == _BUSY:
                await asyncio.sleep(wait_s)
                reply = await self._exchange(request, pace)
        if reply.isError():
            raise Refused(reply.exception_code, request.dev_id, request.address)
        return reply

    async def _exchange(self, request: ModbusPDU, pace: Pace) -> ModbusPDU:
        async with self._lock:
            if self._transport is None or self._line.closed:
                self.close()
                self._transport = await self._open(pace.timeout_s)
                self._opened_s, self._fresh = time.monotonic(), True
            ready_s = max(self._last_s + max(pace.gap_s, self._gap_s), self._opened_s + pace.settle_s)
            if (wait_s := ready_s - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            self._transaction = request.transaction_id = self._framer.next_transaction_id(self._transaction)
            self._line.received = b""
            if self._transport is None:
                raise Unreachable("The link was closed.")
            self._transport.write(self._framer.buildFrame(request))
            sent_s = time.monotonic()
            try:
                reply = await self._reply(request, pace.timeout_s)
                self.reply_s = max(time.monotonic() - sent_s, 0.9 * self.reply_s)
                return reply
            except (Silent, asyncio.CancelledError):
                if self.address.rtu:
                    self._owes_reply_until_s[request.dev_id] = time.monotonic() + pace.timeout_s
                if isinstance(self.address, NetworkAddress):
                    self.close()
                raise
            finally:
                self._fresh = False
                self._last_s, self._gap_s = time.monotonic(), max(pace.gap_s, self._frame_gap_s())

    def _frame_gap_s(self) -> float:
        """RTU frames are told apart by three and a half characters of silence."""
        return max(3.5 * 11 / self.address.baud, 0.002) if isinstance(self.address, SerialAddress) else 0.0

    async def _reply(self, request: ModbusPDU, timeout_s: float) -> ModbusPDU:
        line, misnumbered, heard = self._line, None, False
        try:
            async with asyncio.timeout(timeout_s):
                while not line.closed or line.news.is_set():
                    await line.news.wait()
                    line.news.clear()
                    heard = heard or bool(line.received)
                    while (reply := self._next_frame()) is not None:
                        if not _answers(request, reply):
                            continue
                        if reply.transaction_id == request.transaction_id or self._ids_are_wrong:
                            return reply
                        misnumbered = reply
        except TimeoutError:
            # The only reply to a connection's first question answers it, whatever a gateway numbers it.
            if misnumbered is not None and self._fresh:
                self._ids_are_wrong = True
                return misnumbered
            raise Silent(self._explain_silence(request.dev_id, timeout_s, heard)) from None
        if isinstance(self.address, SerialAddress):
            raise Unreachable(f"{self.address.path} stopped working; check that the adapter is plugged in.")
        raise Unreachable(f"It closed the connection without answering; {_ONE_CLIENT}.")

    def _next_frame(self) -> ModbusPDU | None:
        try:
            used, reply = self._framer.handleFrame(self._line.received, 0, 0)
        except (ModbusException, struct.error, ValueError, IndexError):
            used, reply = len(self._line.received), None
        self._line.received = self._line.received[used:]
        return reply

    def _explain_silence(self, unit: int, timeout_s: float, heard: bool) -> str:
        what = f"Unit {unit} gave {'no usable' if heard else 'no'} reply in {timeout_s:g} s"
        if isinstance(self.address, SerialAddress):
            return (
                f"{what} at {self.address.baud} baud, parity {self.address.parity}; compare the baud rate, "
                "parity and unit with the device's own settings, and try swapping the A and B wires."
            )
        if self.address.rtu:
            return f"{what}; check the unit and the gateway's baud rate and parity, or try tcp://."
        return f"{what}; check the unit, and try rtu+tcp:// if this is a serial gateway; {_ONE_CLIENT}."

    async def _open(self, timeout_s: float) -> asyncio.Transport:
        self._line = _Line()
        if isinstance(self.address, SerialAddress):
            return open_serial(self.address, self._line)
        host, port = self.address.host, self.address.port
        try:
            async with asyncio.timeout(timeout_s):
                loop = asyncio.get_running_loop()
                return (await loop.create_connection(lambda: self._line, host, port))[0]
        except ConnectionRefusedError:
            raise Unreachable(
                "The connection was refused; switch on Modbus TCP in the device and check the port "
                f"(usually 502, SolarEdge 1502); {_ONE_CLIENT}."
            ) from None
        except socket.gaierror:
            raise Unreachable(f"The name {host} is not known; check it, or use the IP address.") from None
        except OSError as error:
            raise Unreachable(
                f"Could not connect ({error.strerror or str(error) or 'no answer'}); check the address and "
                "port, and that the device is awake, on this network and has Modbus TCP switched on."
            ) from None


def open_serial(address: SerialAddress, line: asyncio.Protocol) -> asyncio.Transport:
    loop = asyncio.get_running_loop()
    try:
        transport = SerialTransport(
            loop, line, address.path, address.baud, 8, address.parity, address.stop_bits, 0
        )
    except (OSError, termios.error, ValueError) as error:
        code = getattr(error, "errno", None) or 0
        advice = {
            errno.ENOENT: "plug in the adapter and look for its name in /dev/serial/by-id",
            errno.EACCES: "add this user to the group dialout",
            errno.EAGAIN: "another program holds it, so stop that first",
            errno.EBUSY: "another program holds it, so stop that first",
        }.get(code, "check that it is a serial port that supports this baud rate and parity")
        cause = f" ({os.strerror(code)})" if code else ""
        raise Unreachable(f"Could not open {address.path}{cause}; {advice}.") from None
    transport.setup()
    return transport


def _answers(request: ModbusPDU, reply: ModbusPDU) -> bool:
    if reply.function_code & 0x7F != request.function_code or request.dev_id not in (0, reply.dev_id):
        return False
    if reply.isError():
        return True
    if request.function_code in (3, 4):
        return len(reply.registers) == request.count
    return reply.address == request.address
