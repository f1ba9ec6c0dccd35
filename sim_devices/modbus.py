"""The server's side of Modbus, without I/O: frames in, frames out.

This is not pymodbus's server because the bench has to break the protocol on purpose (late, misnumbered
and missing replies), and because a client and a server from one library would share their mistakes.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from sim_devices.device import Device
from sim_devices.registers import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal, require

WRITES = (6, 16)


class Request(NamedTuple):
    """One request, without its framing."""

    unit: int
    pdu: bytes
    transaction: int = 0


class NotModbus(Exception):
    """A TCP stream that cannot be split into frames."""


def crc(data: bytes | bytearray) -> bytes:
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value.to_bytes(2, "little")


class TcpFraming:
    """Finds frames by the length in their headers."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def requests(self, data: bytes) -> Iterator[Request]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 7:
            transaction, protocol, length, unit = struct.unpack_from(">HHHB", buffer)
            if protocol or not 2 <= length <= 254:
                raise NotModbus
            if len(buffer) < 6 + length:
                return
            pdu = bytes(buffer[7 : 6 + length])
            del buffer[: 6 + length]
            yield Request(unit, pdu, transaction)

    def frame(self, request: Request, pdu: bytes) -> bytes:
        return struct.pack(">HHHB", request.transaction, 0, len(pdu) + 1, request.unit) + pdu


class RtuFraming:
    """Finds frames by length and checksum, since neither a pty nor TCP keeps the gaps between them."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def requests(self, data: bytes) -> Iterator[Request]:
        buffer = self._buffer
        buffer += data
        start = 0
        while start + 8 <= len(buffer):
            end = start + (9 + buffer[start + 6] if buffer[start + 1] in (15, 16) else 8)
            frame = bytes(buffer[start:end])
            if end <= len(buffer) and crc(frame[:-2]) == frame[-2:]:
                del buffer[:end]
                start = 0
                yield Request(frame[0], frame[1:-2])
            else:
                start += 1
        del buffer[:-264]  # Nothing further back can start a frame.

    def frame(self, request: Request, pdu: bytes) -> bytes:
        body = bytes([request.unit]) + pdu
        return body + crc(body)


def refusal(pdu: bytes, code: int) -> bytes:
    return bytes([pdu[0] | 0x80, code])


def answer(device: Device, unit: int, pdu: bytes) -> bytes:
    function = pdu[0]
    try:
        require(function in device.functions, ILLEGAL_FUNCTION)
        require(len(pdu) >= 5, ILLEGAL_VALUE)
        address, count = struct.unpack_from(">HH", pdu, 1)
        if function == 16:
            require(1 <= count <= 123 and len(pdu) == 6 + 2 * count and pdu[5] == 2 * count)
            device.write(unit, address, struct.unpack_from(f">{count}H", pdu, 6))
            return pdu[:5]
        require(len(pdu) == 5)
        if function == 6:
            device.write(unit, address, [count])
            return pdu
        require(count >= 1)
        return struct.pack(f">BB{count}H", function, 2 * count, *device.read(unit, function, address, count))
    except Refusal as refused:
        return refusal(pdu, refused.code)
