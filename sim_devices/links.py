"""The TCP ports and serial lines that devices answer on, and the faults that belong to a link."""

import asyncio
import contextlib
import math
import os
import socket
import tty
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote

from sim_devices import modbus
from sim_devices.address import Address
from sim_devices.device import Device
from sim_devices.modbus import Request, RtuFraming, TcpFraming
from sim_devices.registers import NO_SUCH_UNIT, HangUp

_MOST_LATE_REPLIES = 1000


class Link:
    """Several devices on one port or bus, told apart by their units."""

    def __init__(self, address: Address, devices: list[Device]) -> None:
        self.address = address
        self.devices = devices
        self._by_unit = {unit: device for device in devices for unit in device.units}
        self._late_replies = 0
        self._closing = contextlib.ExitStack()

    def open(self) -> str:
        """Start answering, and return the URL that a client uses."""
        raise NotImplementedError

    def close(self) -> None:
        self._closing.close()

    def serve(
        self,
        framing: TcpFraming | RtuFraming,
        data: bytes,
        send: Callable[[bytes], None],
        connected_s: float = math.inf,
    ) -> None:
        for request in framing.requests(data):
            device = self._by_unit.get(request.unit)
            if device is None:
                self._serve_unknown_unit(framing, request, send)
            elif not device.silent and connected_s >= device.faults.warm_up_s:
                faults = device.faults
                pdu = modbus.answer(device, request.unit, request.pdu)
                if faults.unanswered_writes and request.pdu[0] in modbus.WRITES:
                    continue
                if faults.wrong_transaction_id:
                    request = request._replace(transaction=(request.transaction - 1) % 0x10000)
                self._reply(send, framing.frame(request, pdu), faults.late_s)

    def _serve_unknown_unit(
        self, framing: TcpFraming | RtuFraming, request: Request, send: Callable[[bytes], None]
    ) -> None:
        awake = [device for device in self.devices if not device.silent]
        if request.unit == 0 and request.pdu[0] in modbus.WRITES:  # A broadcast: obeyed, never answered.
            for device in awake:
                modbus.answer(device, device.unit, request.pdu)
        elif awake and isinstance(framing, TcpFraming):
            send(framing.frame(request, modbus.refusal(request.pdu, NO_SUCH_UNIT)))

    def _reply(self, send: Callable[[bytes], None], frame: bytes, late_s: float) -> None:
        def send_late() -> None:
            self._late_replies -= 1
            send(frame)

        if not late_s:
            send(frame)
        elif self._late_replies < _MOST_LATE_REPLIES:
            self._late_replies += 1
            asyncio.get_running_loop().call_later(late_s, send_late)


class TcpLink(Link):
    """Modbus TCP, or RTU frames through a transparent gateway."""

    def __init__(self, address: Address, devices: list[Device]) -> None:
        super().__init__(address, devices)
        self._clients: set[socket.socket] = set()
        self._socket: socket.socket | None = None

    def open(self) -> str:
        self._loop = asyncio.get_running_loop()
        self._closing.callback(self._unbind)
        self._listen_unless_offline()
        for device in self.devices:
            device.on_faults = self._follow_faults
            self._closing.callback(setattr, device, "on_faults", lambda: None)
        scheme, host, port = self.address[:3]
        return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"

    @property
    def _offline(self) -> bool:
        return all(device.faults.offline for device in self.devices)

    def _follow_faults(self) -> None:
        if self._offline == self._listening:
            self._unbind()
            self._listen_unless_offline()

    def _listen_unless_offline(self) -> None:
        """A port that is bound but not listening refuses connections and stays ours."""
        host = self.address.host
        self._socket = listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setblocking(False)
        listener.bind((host, self.address.port))
        self.address = self.address._replace(port=listener.getsockname()[1])
        self._listening = not self._offline
        if self._listening:
            listener.listen()
            self._loop.add_reader(listener, self._accept, listener)

    def _unbind(self) -> None:
        for client in list(self._clients):
            self._hang_up(client)
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _accept(self, listener: socket.socket) -> None:
        try:
            client, _ = listener.accept()
        except OSError:
            return
        for other in list(self._clients):  # One that has just left must not keep this one out.
            with contextlib.suppress(OSError):
                if not other.recv(1, socket.MSG_PEEK):
                    self._hang_up(other)
        most = min(
            1 if device.faults.single_client else device.options.max_clients or device.max_clients
            for device in self.devices
        )
        if len(self._clients) >= most:
            client.close()
            return
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.add(client)
        framing = TcpFraming() if self.address.scheme == "tcp" else RtuFraming()
        self._loop.add_reader(client, self._receive, client, framing, self._loop.time())

    def _receive(self, client: socket.socket, framing: TcpFraming | RtuFraming, since_s: float) -> None:
        def send(frame: bytes) -> None:
            try:
                client.sendall(frame)
            except OSError:  # It has gone, or does not read its replies.
                self._hang_up(client)

        try:
            if data := client.recv(4096):
                self.serve(framing, data, send, self._loop.time() - since_s)
                return
        except BlockingIOError:
            return
        except (OSError, modbus.NotModbus, HangUp):
            pass
        self._hang_up(client)

    def _hang_up(self, client: socket.socket) -> None:
        if client in self._clients:
            self._clients.remove(client)
            self._loop.remove_reader(client)
            client.close()


class SerialLink(Link):
    """RTU on a serial port, or on a pty made here."""

    _port: int | None = None

    def open(self) -> str:
        address, path = self.address, self.connect()
        line = f"?baud={address.baud}&parity={address.parity}&stopbits={address.stopbits}"
        return f"rtu://{quote(path)}{'' if address.scheme == 'pty' else line}"

    def connect(self) -> str:
        """Return the port's path."""
        address = self.address
        port, path = self._make_pty() if address.scheme == "pty" else (self._open_port(), address.path)
        os.set_blocking(port, False)
        self._port = port
        asyncio.get_running_loop().add_reader(port, self._receive, port, RtuFraming())
        self._closing.callback(self._stop)
        return path

    def _make_pty(self) -> tuple[int, str]:
        ours, theirs = os.openpty()
        self._closing.callback(os.close, ours)
        self._closing.callback(os.close, theirs)  # Held open, so that clients can come and go.
        tty.setraw(theirs)
        if not self.address.path:
            return ours, os.ttyname(theirs)
        name = Path(self.address.path).absolute()
        if name.is_symlink() and name.readlink().parent == Path(os.ttyname(theirs)).parent:
            name.unlink()  # left by a bench that was killed
        name.symlink_to(os.ttyname(theirs))
        self._closing.callback(name.unlink, missing_ok=True)
        return ours, str(name)

    def _open_port(self) -> int:
        import termios

        import serial

        address = self.address
        try:
            port = serial.Serial(
                address.path, address.baud, parity=address.parity, stopbits=address.stopbits, exclusive=True
            )
        except (termios.error, ValueError) as error:
            raise OSError(f"the port does not take these line settings: {error}") from None
        return self._closing.enter_context(port).fileno()

    def _receive(self, port: int, framing: RtuFraming) -> None:
        try:
            if data := os.read(port, 4096):
                self.serve(framing, data, self._send)
                return
        except (BlockingIOError, HangUp):
            return
        except OSError:
            pass
        self._stop()  # The adapter was unplugged.

    def _send(self, frame: bytes) -> None:
        if self._port is not None:
            with contextlib.suppress(OSError):  # A line loses what nobody listens to.
                os.write(self._port, frame)

    def _stop(self) -> None:
        if self._port is not None:
            asyncio.get_running_loop().remove_reader(self._port)
            self._port = None
