"""Records a real device's registers as a capture. It only ever reads."""

import logging
import termios
import time
from collections.abc import Iterable, Iterator

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from sim_devices.address import Address
from sim_devices.bench import FAMILY_HOUSE
from sim_devices.capture import Capture
from sim_devices.house import House
from sim_devices.kinds import KINDS
from sim_devices.meters.eastron import Sdm630
from sim_devices.options import Options
from sim_devices.registers import HOLDING, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, INPUT

_MARKER = [0x5375, 0x6E53]
_MOST_MODELS = 100
_SUNSPEC_RANGE = range(40_000, 50_000)


class RecordingFailed(Exception):
    """Its message says what to try."""


def record(
    url: str, kind: str, unit: int | None = None, pause_s: float = 0.1, timeout_s: float = 10
) -> Capture:
    """Read a SunSpec device's whole chain, and every other register that the simulator of `kind` has."""
    if KINDS[kind].protocol != "modbus":
        raise ValueError(f"a {kind} has no registers; only Modbus devices can be recorded")
    house = House(FAMILY_HOUSE, 0.0)
    unit = KINDS[kind].default_unit if unit is None else unit
    like = KINDS[kind](house, float, unit, Options())
    # Slow devices need a moment after connecting, and some meters a pause between requests.
    with _Reader(
        Address.parse(url), unit, pause_s, timeout_s, 2 if isinstance(like, Sdm630) else 1
    ) as reader:
        time.sleep(10 * pause_s)
        for function in (HOLDING, INPUT):
            if function in like.functions:
                known = like.registers(unit, function, house.state())
                addresses = set(known)
                if [known.get(40_000), known.get(40_001)] == _MARKER:
                    reader.walk_chain()
                    addresses = {at for at in addresses if at not in _SUNSPEC_RANGE}
                for run in _runs(addresses, min(like.max_read, 64) // 2 * 2):
                    reader.take(function, run)
    if not any(reader.tables.values()):
        raise RecordingFailed(
            f"unit {unit} has none of the registers of a {kind}; check the kind and the unit"
        )
    return Capture(kind, holding=reader.tables[HOLDING], input=reader.tables[INPUT])


def _runs(addresses: Iterable[int], longest: int) -> Iterator[range]:
    run = range(0)
    for at in sorted(addresses):
        if run and (at != run.stop or len(run) == longest):
            yield run
            run = range(0)
        run = range(run.start if run else at, at + 1)
    if run:
        yield run


class _Reader:
    """A small Modbus client that only reads."""

    def __init__(self, address: Address, unit: int, pause_s: float, timeout_s: float, shortest: int) -> None:
        self.tables: dict[int, dict[int, list[int]]] = {HOLDING: {}, INPUT: {}}
        self._unit, self._pause_s, self._shortest = unit, pause_s, shortest
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._client: ModbusTcpClient | ModbusSerialClient
        if address.host:
            framer = FramerType.SOCKET if address.scheme == "tcp" else FramerType.RTU
            self._client = ModbusTcpClient(
                address.host, port=address.port, framer=framer, timeout=timeout_s, retries=0
            )
        else:
            self._client = ModbusSerialClient(
                address.path, baudrate=address.baud, parity=address.parity, stopbits=address.stopbits,
                timeout=timeout_s, retries=0,
            )  # fmt: skip

    def __enter__(self) -> "_Reader":
        try:
            connected = self._client.connect()
        except termios.error:
            connected = False
        if not connected:
            raise RecordingFailed("cannot connect; check the url, and that Modbus is switched on")
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _read(self, function: int, run: range) -> list[int] | None:
        """None if the device lacks some of these registers."""
        time.sleep(self._pause_s)
        client = self._client
        read = client.read_holding_registers if function == HOLDING else client.read_input_registers
        try:
            reply = read(run.start, count=len(run), device_id=self._unit)
        except (ModbusException, OSError):
            raise RecordingFailed(
                f"unit {self._unit} did not answer at register {run.start}; "
                "check the unit and the line settings, and stop other clients"
            ) from None
        if not reply.isError():
            return list(reply.registers) if len(reply.registers) == len(run) else None
        if reply.exception_code in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE):
            return None
        raise RecordingFailed(
            f"unit {self._unit} answered Modbus exception {reply.exception_code}; check the unit"
        )

    def take(self, function: int, run: range) -> None:
        """Keep as much of the run as the device gives. Halves are even, so that 32-bit values stay whole."""
        if (words := self._read(function, run)) is not None:
            self.tables[function][run.start] = words
        elif len(run) > self._shortest:
            half = (len(run) + 1) // 4 * 2 or 1
            self.take(function, run[:half])
            self.take(function, run[half:])

    def walk_chain(self) -> None:
        base = next(
            (at for at in (40_000, 0, 50_000) if self._read(HOLDING, range(at, at + 2)) == _MARKER), None
        )
        if base is None:
            return
        self.tables[HOLDING][base] = _MARKER
        at = base + 2
        for _ in range(_MOST_MODELS):
            header = self._read(HOLDING, range(at, at + 2))
            if header is None:
                return
            self.tables[HOLDING][at] = header
            end = at + 2 + header[1]
            if header[0] in (0, 0xFFFF) or end > 0xFFFE:
                return
            # Reads as long as can be, so that values come with their scale factors.
            for run in _runs(range(at + 2, end), 124):
                self.take(HOLDING, run)
            at = end
