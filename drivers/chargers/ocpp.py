"""Any charger with OCPP 1.6J and smart charging. The board is its server.

OCPP has no watchdog, so the fail-safe has two layers: a lasting default profile with the fallback current, and
over it a profile for the running transaction that ends by itself. A pause is a limit of 0 A, never a stop.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable

import msgspec

from drivers.appliance import Settings, Surroundings
from drivers.appliance_config import ChargerConfig, parse_listening
from drivers.budget import DAY_S
from drivers.chargers.box import VOLTS, Box, BoxState
from drivers.chargers.ocpp_expiry import ExpiryTrial
from drivers.chargers.ocpp_reports import IN_TRANSACTION, MEASURANDS, Reports, stamp
from drivers.chargers.ocpp_server import Json, OcppServer, Unsupported
from drivers.errors import DeviceError, Unreachable

_DEFAULT_ID, _LIMIT_ID = 7001, 7002
_UNIT, _PERIODS = "ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods"
_FEATURES, _INTERVAL, _SAMPLED = (
    "SupportedFeatureProfiles",
    "MeterValueSampleInterval",
    "MeterValuesSampledData",
)
_SKEW_S = 60  # that the charger's clock may be off
_ASK_AFTER_S, _STALE_S = 20.0, 150.0
_FIRST_DIAL_S, _REPORT_S = 15.0, 5.0
_WAITING_S, _STARTING_S = 120.0, 90.0
_OUT_OF_SERVICE = ("Faulted", "Unavailable")


class _Key(msgspec.Struct):
    key: str
    value: str | int | None = None


class Ocpp(Box):
    """Listens from its first poll on."""

    wears = renewal_wears = True

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        self._config, self._around = config, around
        self._reports = Reports(config.connector, around.clock)
        self._server = OcppServer(
            parse_listening(config.url),
            self._reports.answer,
            config.timeout_s or 15.0,
            paced=not around.stepped,
        )
        self._trial = ExpiryTrial(config.url, around)
        # Renewals take at most a third of the day's writes.
        self.renew_s = max(3 * DAY_S / config.writes_per_day, around.revert_s / 3)
        self._valid_s = max(around.revert_s, self.renew_s + 60)
        self._keys: dict[str, str] = {}
        self._greeted = 0
        self._armed_boot: int | None = None
        self._configured = self._obliges = False
        self._relative = "relative" in config.quirks
        self._fallback_amps = config.fallback_amps or config.max_amps
        self._asked_s: float | None = None
        self._waiting_s: float | None = None
        self._started_s: float | None = None

    async def close(self) -> None:
        await self._server.close()

    async def poll(self) -> BoxState:
        reports, server, since_s = self._reports, self._server, self._around.since_s
        await self._meet()
        if reports.status is None or reports.status_doubted:
            reports.expect_status()
            await self._trigger("StatusNotification")
        # Some send values only when asked, and the asking shows that the line is alive.
        if since_s(self._asked_s) >= _ASK_AFTER_S or (reports.sampled_s is None and self._obliges):
            self._asked_s = self._around.clock()
            self._obliges = await self._trigger("MeterValues")
        if reports.status is None or not server.connected:
            raise Unreachable(
                "It has not said whether a car is there; unplug the car, or restart the charger."
            )
        await self._start_waiting_car()
        self.manufacturer, self.model, *_ = reports.identity or (None, None)
        plugged = reports.status in (*IN_TRANSACTION, "Preparing", "Finishing")
        if not plugged:
            self._trial.failure = None
        self.unproven, self.no_fail_safe = not self._trial.proven(reports.identity), self._trial.failure
        charging, fresh = reports.status == "Charging", since_s(reports.sampled_s) < _STALE_S
        return BoxState(
            plugged=plugged,
            charging=charging,
            power_w=0.0 if not charging else reports.power_w if fresh else None,
            energy_wh=reports.energy_wh,
            phase_amps=reports.phase_amps if charging and fresh else (),
            armed=self._armed_boot == reports.boots,
            epoch=reports.epoch + server.connections,
            fault=self._fault(),
            blind=reports.status in _OUT_OF_SERVICE or since_s(reports.booted_s) < _STARTING_S,
        )

    def _fault(self) -> str | None:
        status = self._reports.status
        if status in _OUT_OF_SERVICE:
            return f"It is out of service ({self._reports.error or status}); see its display."
        if "smartcharging" not in self._keys.get(_FEATURES, "smartcharging").lower():
            return "It does not offer OCPP's smart charging, so it takes no limits."
        if self._waiting_s is None or self._around.since_s(self._waiting_s) < _WAITING_S:
            return None
        if status == "Finishing":
            return "It has ended the charge; to go on, unplug the car and plug it in again."
        return (
            'It waits for a card. Let it start without one, or add quirks = ["remote-start"] under [charger].'
        )

    async def _meet(self) -> None:
        server = self._server
        if not server.listening:
            try:
                await server.listen(self._config.password())
            except ValueError as error:
                raise DeviceError(f"{error}.") from None
            await self._until(lambda: server.connected, _FIRST_DIAL_S)
        if not server.connected:
            raise Unreachable(
                server.refusal
                or "It has not dialled the board. Some take 20 minutes to, and some only after a restart; "
                "check its OCPP address too."
            )
        if self._greeted != (connection := server.connections):
            with contextlib.suppress(Unsupported, msgspec.ValidationError):
                reply = await server.call(
                    "GetConfiguration", {"key": [_FEATURES, _UNIT, _PERIODS, _INTERVAL, _SAMPLED]}
                )
                keys = msgspec.convert(reply.get("configurationKey") or [], list[_Key])
                self._keys = {each.key: str(each.value) for each in keys if each.value is not None}
            self._greeted, self._reports.status_doubted, self._reports.sampled_s = connection, True, None

    async def _until(self, done: Callable[[], bool], limit_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                while not done():
                    self._server.news.clear()
                    await self._server.news.wait()
        return done()

    async def _trigger(self, message: str) -> bool:
        """Whether the message came."""
        try:
            asked = {"requestedMessage": message, "connectorId": self._config.connector}
            reply = await self._server.call("TriggerMessage", asked)
        except Unsupported:
            return False
        return reply.get("status") == "Accepted" and await self._until(
            lambda: message in self._server.since_reply or not self._server.connected, _REPORT_S
        )

    async def _start_waiting_car(self) -> None:
        if (status := self._reports.status) not in ("Preparing", "Finishing"):
            self._waiting_s = None
            return
        self._waiting_s = self._waiting_s or self._around.clock()
        may = status == "Preparing" and "remote-start" in self._config.quirks
        if may and self._around.since_s(self._started_s) >= _WAITING_S / 2:
            self._started_s = self._around.clock()
            await self._server.call(
                "RemoteStartTransaction", {"connectorId": self._config.connector, "idTag": "coopgrid"}
            )

    async def owners_settings(self) -> Settings:
        return {key: self._keys[key] for key in (_INTERVAL, _SAMPLED) if key in self._keys}

    async def arm(self, fallback_amps: float) -> None:
        boots = self._reports.boots
        if (self._armed_boot, self._fallback_amps) != (boots, fallback_amps):
            self._fallback_amps = fallback_amps
            default = self._profile(_DEFAULT_ID, "TxDefaultProfile", [(0, fallback_amps)], None)
            if not await self._install(default):
                raise DeviceError("It refuses a default profile; see that its OCPP has smart charging.")
            self._armed_boot = boots
        # Only once, since some restart on every try.
        if not self._configured:
            self._configured = True
            sampled = [name.strip() for name in self._keys.get(_SAMPLED, "").split(",") if name.strip()]
            await self._configure(_INTERVAL, "10")
            if "keep-measurands" not in self._config.quirks and not set(MEASURANDS) <= set(sampled):
                await self._configure(_SAMPLED, ",".join(MEASURANDS))

    async def limit(self, amps: float) -> None:
        await self._limit(amps, self._valid_s)

    async def try_expiry(self, state: BoxState, amps: float, watts: float) -> None:
        if self._trial.step(state, watts, self._reports.identity):
            await self._limit(amps, self._trial.lasts_s)

    async def hand_back(self, settings: Settings) -> None:
        self._trial.abandon()
        self._armed_boot, self._configured = None, False
        for profile_id in (_LIMIT_ID, _DEFAULT_ID):
            await self._server.call("ClearChargingProfile", {"id": profile_id})
        for key, value in settings.items():
            await self._configure(key, str(value))

    async def _configure(self, key: str, value: str) -> None:
        """A refusal costs only detail in the readings."""
        if self._keys.get(key, value) != value:
            with contextlib.suppress(Unsupported):
                reply = await self._server.call("ChangeConfiguration", {"key": key, "value": value})
                if reply.get("status") in ("Accepted", "RebootRequired"):
                    self._keys[key] = value

    async def _limit(self, amps: float, for_s: float) -> None:
        """Without a transaction there is nothing to limit; the next one changes the epoch."""
        reports = self._reports
        if reports.status not in IN_TRANSACTION:
            return
        reports.sampled_s = None
        for relative in (True,) if self._relative else (False, True):
            now_s = math.floor(self._around.clock())
            # Where the start of the transaction is unknown, a relative profile ends too early, never too late.
            start_s = (reports.started_s or now_s) if relative else now_s - _SKEW_S
            end_s = max(round(now_s + for_s - start_s), 1)
            # Some heed the end of a profile, and others only its periods.
            periods = [(0, amps), (end_s, self._fallback_amps)][: 1 if self._keys.get(_PERIODS) == "1" else 2]
            profile = self._profile(_LIMIT_ID, "TxProfile", periods, None if relative else start_s)
            profile["chargingSchedule"]["duration"] = end_s + len(periods) - 1
            profile["validTo"] = stamp(now_s + for_s + len(periods) - 1)
            if reports.transaction_id is not None:
                profile["transactionId"] = reports.transaction_id
            if await self._install(profile):
                self._relative = relative
                return
        reports.transaction_id, reports.status_doubted = None, True
        raise DeviceError("It refuses the limit; see that its OCPP has smart charging, and try the quirks.")

    def _profile(
        self, number: int, purpose: str, periods: list[tuple[int, float]], start_s: float | None
    ) -> Json:
        units, phases = self._keys.get(_UNIT, "Current").lower(), self._config.phases
        in_watts = "watts" in self._config.quirks or units.strip() in ("w", "power")
        schedule: Json = {
            "chargingRateUnit": "W" if in_watts else "A",
            "chargingSchedulePeriod": [
                # Some chargers switch phases when given their number, so it is left out where it can be.
                {"startPeriod": at_s, "limit": math.ceil(amps * VOLTS * phases), "numberPhases": phases}
                if in_watts
                else {"startPeriod": at_s, "limit": round(amps, 1)}
                for at_s, amps in periods
            ],
        }
        if start_s is not None:
            schedule["startSchedule"] = stamp(start_s)
        return {
            "chargingProfileId": number,
            "stackLevel": 0,
            "chargingProfilePurpose": purpose,
            "chargingProfileKind": "Relative" if start_s is None else "Absolute",
            "chargingSchedule": schedule,
        }

    async def _install(self, profile: Json) -> bool:
        asked = {"connectorId": self._config.connector, "csChargingProfiles": profile}
        return (await self._server.call("SetChargingProfile", asked)).get("status") == "Accepted"


BOX = Ocpp
