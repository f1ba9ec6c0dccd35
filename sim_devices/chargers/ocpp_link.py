"""The simulated OCPP charger's WebSocket. The `ocpp` package checks every message, both ways, by its schema."""

import asyncio
import base64
import contextlib
import logging
import math
from datetime import UTC, datetime
from typing import Any

import aiohttp
from ocpp import messages
from ocpp.exceptions import OCPPError
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from sim_devices.address import Address
from sim_devices.chargers.ocpp_box import Json, OcppBox
from sim_devices.device import Device
from sim_devices.links import Link

messages.ASYNC_VALIDATION = False
_RETRY_S = 0.1
_TAG = "sim"


def _stamp(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")


class OcppLink(Link):
    """Dials the server, and again whenever the line is lost."""

    def __init__(self, address: Address, box: Device) -> None:
        assert isinstance(box, OcppBox)
        super().__init__(address, [box])
        self._box = box
        host = f"[{address.host}]" if ":" in address.host else address.host
        self._url = f"ws://{host}:{address.port}{address.path}"

    def open(self) -> str:
        self._closing.callback(asyncio.create_task(self._keep_dialling()).cancel)
        return self._url

    async def _keep_dialling(self) -> None:
        box, headers, not_before_s = self._box, {}, -math.inf
        if box.options.password:
            login = f"{self.address.path.rsplit('/')[-1]}:{box.options.password}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        async with aiohttp.ClientSession(headers=headers) as client:
            while True:
                box.catch_up()
                if not box.silent and box.house.now >= not_before_s:
                    with contextlib.suppress(aiohttp.ClientError, OSError):
                        async with client.ws_connect(self._url, protocols=("ocpp1.6",)) as socket:
                            await _Session(box, socket).run()
                            box.catch_up()
                            not_before_s = box.house.now + box.options.redial_s
                await asyncio.sleep(_RETRY_S)


class _Violations(logging.Logger):
    """The package only logs a message that it cannot take."""

    def __init__(self, box: OcppBox) -> None:
        super().__init__(__name__, logging.ERROR)
        self._box = box

    def handle(self, record: logging.LogRecord) -> None:
        self._box.violations.append(record.getMessage())


class _Session(ChargePoint):  # type: ignore[misc]
    """One connection. It tells the server of each change, in the order in which a charger would."""

    def __init__(self, box: OcppBox, socket: aiohttp.ClientWebSocketResponse) -> None:
        super().__init__("sim", self, logger=_Violations(box))
        self._box, self._socket = box, socket
        self._news = asyncio.Event()
        # After a mere gap in the network it says nothing until something changes, or it is asked.
        self._told = box.status if box.booted else None
        self._sampled_s = box.house.now
        self._sample_wanted = self._over = False

    async def send(self, text: str) -> None:
        await self._socket.send_str(text)

    async def recv(self) -> str:
        message = await self._socket.receive()
        if message.type != aiohttp.WSMsgType.TEXT or self._box.silent:
            raise ConnectionResetError
        self._box.catch_up()
        if isinstance(frame := messages.unpack(message.data), messages.Call):
            self._box.calls.append(frame.action)
        return str(message.data)

    async def run(self) -> None:
        box, tasks = self._box, [asyncio.create_task(self.start()), asyncio.create_task(self._keep_telling())]
        box.on_time = box.on_faults = self._news.set
        box.connected = True
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            box.connected, self._over = False, True
            for task in tasks:
                if not task.cancel() and isinstance(error := task.exception(), OCPPError):
                    box.violations.append(repr(error))

    async def _keep_telling(self) -> None:
        box = self._box
        if not box.booted:
            boot = call.BootNotification("Box", "Simulated", charge_point_serial_number=box.serial)
            await self.call(boot, suppress=False)
            box.booted = True
        while box.booted and not (box.silent or self._over):
            box.catch_up()
            self._news.clear()
            if not await self._tell():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await self._news.wait()

    async def _tell(self) -> bool:
        """The most pressing message, if there is any."""
        box, now = self._box, self._box.house.now
        every_s = int(box.configuration["MeterValueSampleInterval"]) or math.inf
        samples = box.started_s is not None and "trigger-only" not in box.options.quirks
        if box.events:
            started, at_s, counter_wh = box.events[0]
            if started:
                start = call.StartTransaction(1, _TAG, round(counter_wh), _stamp(at_s))
                box.transaction_id = (await self.call(start, suppress=False)).transaction_id
            else:
                stop = call.StopTransaction(round(counter_wh), _stamp(at_s), box.transaction_id or 0)
                await self.call(stop, suppress=False)
            box.events.popleft()
        elif self._told != box.status:
            self._told = box.status
            await self.call(call.StatusNotification(1, "NoError", box.status, _stamp(now)), suppress=False)
        elif self._sample_wanted or (samples and now >= self._sampled_s + every_s):
            self._sample_wanted, self._sampled_s = False, now
            transaction_id = None if box.started_s is None else box.transaction_id
            values = [{"timestamp": _stamp(now), "sampled_value": self._samples()}]
            await self.call(call.MeterValues(1, values, transaction_id), suppress=False)
        else:
            return False
        return True

    def _samples(self) -> list[Json]:
        box = self._box
        known: dict[str, list[Json]] = {
            "Energy.Active.Import.Register": [{"value": f"{box.counter_wh / 1000:.4f}", "unit": "kWh"}],
            "Power.Active.Import": [{"value": f"{box.car.power_w:.1f}"}],
            "Current.Offered": [{"value": f"{box.offered_amps:.1f}", "unit": "A"}],
            "Current.Import": [
                {"value": f"{amps:.2f}", "unit": "A", "phase": f"L{phase}"}
                for phase, amps in enumerate(box.phase_amps, 1)
            ],
        }
        wanted = box.configuration["MeterValuesSampledData"].split(",")
        return [sample | {"measurand": name} for name in wanted for sample in known.get(name, ())]

    @on("GetConfiguration")  # type: ignore[untyped-decorator]
    def _get_configuration(self, key: list[str] | None = None) -> Any:
        known = self._box.configuration
        found = [name for name in key or known if name in known]
        return call_result.GetConfiguration(
            [{"key": name, "readonly": not name.startswith("Meter"), "value": known[name]} for name in found],
            [name for name in key or () if name not in known],
        )

    @on("ChangeConfiguration")  # type: ignore[untyped-decorator]
    def _change_configuration(self, key: str, value: str) -> Any:
        box, quirks = self._box, self._box.options.quirks
        if not key.startswith("Meter") or key not in box.configuration or "fixed-settings" in quirks:
            return call_result.ChangeConfiguration("Rejected")
        if key == "MeterValuesSampledData" and "reboots-on-measurands" in quirks:
            box.restart()
        else:
            box.configuration[key] = value
            box.write_requests += 1
        return call_result.ChangeConfiguration("Accepted")

    @on("TriggerMessage")  # type: ignore[untyped-decorator]
    def _trigger(self, requested_message: str, connector_id: int | None = None) -> Any:
        if requested_message == "MeterValues":
            self._sample_wanted = True
        elif requested_message == "StatusNotification":
            self._told = None
        else:
            return call_result.TriggerMessage("NotImplemented")
        return call_result.TriggerMessage("Accepted")

    @on("SetChargingProfile")  # type: ignore[untyped-decorator]
    def _set_profile(self, connector_id: int, cs_charging_profiles: Json) -> Any:
        taken = self._box.install(connector_id, cs_charging_profiles)
        return call_result.SetChargingProfile("Accepted" if taken else "Rejected")

    @on("ClearChargingProfile")  # type: ignore[untyped-decorator]
    def _clear_profile(self, id: int | None = None, **_: object) -> Any:
        box, before = self._box, self._box.profiles
        box.profiles = [profile for profile in before if id not in (None, profile["charging_profile_id"])]
        box.refresh()
        return call_result.ClearChargingProfile("Unknown" if box.profiles == before else "Accepted")

    @on("RemoteStartTransaction")  # type: ignore[untyped-decorator]
    def _remote_start(self, **_: object) -> Any:
        box = self._box
        if box.status != "Preparing":
            return call_result.RemoteStartTransaction("Rejected")
        box.start(box.house.now)
        box.refresh()
        return call_result.RemoteStartTransaction("Accepted")

    @on("RemoteStopTransaction")  # type: ignore[untyped-decorator]
    def _remote_stop(self, transaction_id: int) -> Any:
        """It then sits in Finishing until the car is unplugged."""
        box = self._box
        box.stop(box.house.now)
        box.finishing = True
        box.refresh()
        return call_result.RemoteStopTransaction("Accepted")
