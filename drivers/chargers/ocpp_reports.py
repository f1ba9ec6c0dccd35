"""What an OCPP charger says of its own accord, and the replies to it.

Chargers bend the schemas with extra keys and odd values, so only what is used is checked.
"""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import msgspec
from ocpp import exceptions

Json = dict[str, Any]

IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
_HEARTBEAT_S = 60
_ENERGY = "Energy.Active.Import.Register"
_POWER, _CURRENT = "Power.Active.Import", "Current.Import"
MEASURANDS = (_POWER, _ENERGY, _CURRENT)
_MOST = {_POWER: 1e6, _ENERGY: 1e12, _CURRENT: 1000.0}
_ACCEPTED = {"idTagInfo": {"status": "Accepted"}}
_ONLY_ACKNOWLEDGED = (
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "SecurityEventNotification",
)
_QUEUED_S = 120.0


class _Sample(msgspec.Struct):
    value: str | float | None = None
    measurand: str | None = None
    unit: str | None = None
    phase: str | None = None
    context: str | None = None


class _Values(msgspec.Struct, rename="camel"):
    timestamp: str | None = None
    sampled_value: list[_Sample] = []


class _Message(msgspec.Struct, rename="camel"):
    """The keys of all the calls that are understood."""

    connector_id: int | None = None
    transaction_id: int | None = None
    timestamp: str | None = None
    status: str | None = None
    error_code: str | None = None
    meter_value: list[_Values] = []
    charge_point_vendor: str | None = None
    charge_point_model: str | None = None
    charge_point_serial_number: str | None = None
    firmware_version: str | None = None


def stamp(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _unix_s(text: str | None) -> float | None:
    try:
        time = datetime.fromisoformat(text or "")
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _plain(text: str | None) -> str | None:
    return "".join(filter(str.isprintable, (text or "")[:50])) or None


class Reports:
    """The latest of each kind, for one connector."""

    def __init__(self, connector: int, clock: Callable[[], float]) -> None:
        self.identity: tuple[str | None, ...] | None = None  # maker, model, serial number and firmware
        self.boots = self.epoch = 0
        self.booted_s: float | None = None
        self.status: str | None = None
        self.error: str | None = None
        self.status_doubted = False
        self.transaction_id: int | None = None
        self.started_s: float | None = None
        self.power_w: float | None = None
        self.energy_wh: float | None = None
        self.phase_amps: tuple[float, ...] = ()
        self.sampled_s: float | None = None  # by the board's clock
        self._connector, self._clock = connector, clock
        self._last_id = 0
        self._status_at_s = self._sample_at_s = -math.inf  # by the charger's
        self._counted: tuple[float, float] | None = None

    def answer(self, action: str, payload: Json) -> Json:
        """Raises `msgspec.ValidationError` or an `OCPPError`."""
        message = msgspec.convert(payload or {}, _Message, strict=False)
        ours, now = message.connector_id == self._connector, stamp(self._clock())
        match action:
            case "BootNotification":
                self._boot(message)
                return {"status": "Accepted", "currentTime": now, "interval": _HEARTBEAT_S}
            case "Heartbeat":
                return {"currentTime": now}
            case "Authorize":
                return _ACCEPTED
            case "StartTransaction":
                self._last_id = max(self._last_id + 1, int(self._clock()) % 2**30)
                if ours:
                    self.transaction_id, self.started_s = self._last_id, _unix_s(message.timestamp)
                    self.epoch += 1
                return _ACCEPTED | {"transactionId": self._last_id}
            case "StopTransaction":
                if message.transaction_id == self.transaction_id:
                    self._end()
                    self.status_doubted = True
                return _ACCEPTED
            case "StatusNotification" if ours:
                self._take_status(message)
            case "MeterValues" if ours:
                self._take_values(message)
            case "DataTransfer":
                return {"status": "UnknownVendorId"}
            case _ if action not in ("StatusNotification", "MeterValues", *_ONLY_ACKNOWLEDGED):
                raise exceptions.NotImplementedError
        return {}

    def expect_status(self) -> None:
        """The next one was asked for, and holds whatever the charger's clock says."""
        self._status_at_s, self.status_doubted = -math.inf, False

    def _boot(self, message: _Message) -> None:
        names = message.charge_point_vendor, message.charge_point_model, message.charge_point_serial_number
        self.identity = tuple(map(_plain, (*names, message.firmware_version)))
        self.boots, self.epoch, self.booted_s = self.boots + 1, self.epoch + 1, self._clock()
        self._status_at_s = self._sample_at_s = -math.inf

    def _end(self) -> None:
        self.transaction_id = self.started_s = self._counted = None
        self.power_w, self.phase_amps = 0.0, ()

    def _take_status(self, message: _Message) -> None:
        if (at_s := _unix_s(message.timestamp) or self._status_at_s) < self._status_at_s:
            self.status_doubted = True
            return
        if message.status != self.status:
            self.sampled_s = self._counted = self.power_w = None
            self.phase_amps = ()
            self.epoch += message.status in IN_TRANSACTION and self.status not in IN_TRANSACTION
        self._status_at_s, self.status, self.error = at_s, message.status, _plain(message.error_code)
        if self.status == "Available":
            self._end()

    def _take_values(self, message: _Message) -> None:
        if self.status in (None, *IN_TRANSACTION):
            self.transaction_id = self.transaction_id or message.transaction_id
        for values in message.meter_value:
            at_s = _unix_s(values.timestamp) or self._clock()
            # One that goes back in time is from a queue, unless nothing newer has come for long.
            recent = self.sampled_s is not None and abs(self._clock() - self.sampled_s) < _QUEUED_S
            if at_s < self._sample_at_s and recent:
                continue
            energy, power, current = (_by_phase(values, name) for name in (_ENERGY, _POWER, _CURRENT))
            self._sample_at_s, self.sampled_s = at_s, self._clock()
            self.energy_wh = _total(energy) or self.energy_wh
            self.phase_amps = tuple(amps for phase, amps in current.items() if phase)
            if power:
                self.power_w, self._counted = _total(power), None
            elif counter_wh := _total(energy):
                self._count(at_s, counter_wh)

    def _count(self, at_s: float, counter_wh: float) -> None:
        """Power, for a charger that gives only its counter."""
        if self._counted and 0 <= at_s - self._counted[0] < 10:
            return
        if self._counted and at_s > self._counted[0] and counter_wh >= self._counted[1]:
            self.power_w = min(
                3600 * (counter_wh - self._counted[1]) / (at_s - self._counted[0]), _MOST[_POWER]
            )
        self._counted = at_s, counter_wh


def _by_phase(values: _Values, measurand: str) -> dict[str, float]:
    """In W, Wh or A. The key of a value for all phases is empty."""
    found = {}
    for sample in values.sampled_value:
        phase = (sample.phase or "").removesuffix("-N")
        # At the start of a transaction, some give its own energy in place of the counter.
        wanted = (sample.measurand or _ENERGY) == measurand and sample.context != "Transaction.Begin"
        if wanted and phase in ("", "L1", "L2", "L3") and sample.value is not None:
            try:
                number = float(sample.value) * (1000 if (sample.unit or "").lower().startswith("k") else 1)
            except ValueError:
                continue
            if abs(number) <= _MOST[measurand]:
                found[phase] = max(number, 0.0)
    return found


def _total(by_phase: dict[str, float]) -> float | None:
    return by_phase.get("", sum(by_phase.values())) if by_phase else None
