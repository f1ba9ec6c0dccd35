"""An OCPP 1.6 charger's own mind: its transaction, its charging profiles and its settings. No I/O."""

import math
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

from sim_devices.chargers.wallbox import Charger
from sim_devices.consumers import VOLTS
from sim_devices.house import House
from sim_devices.options import Options

Json = dict[str, Any]


class Event(NamedTuple):
    """The start or end of a transaction, which waits for the server if it has to."""

    started: bool
    at_s: float
    counter_wh: float


class OcppBox(Charger):
    """It has no watchdog. A limit ends only as its profile says, or with the transaction."""

    kind = "ocpp"
    protocol = "ocpp"
    takes = ("max_amps", "password", "quirks", "redial_s")

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        self.profiles: list[Json] = []
        self.events: deque[Event] = deque(maxlen=100)
        self.started_s: float | None = None
        self.transaction_id: int | None = None
        self.finishing = self.booted = self.connected = False
        self.calls: deque[str] = deque(maxlen=10_000)  # the actions that the server has asked for
        self.violations: deque[str] = deque(maxlen=100)  # messages that broke their schemas
        self.configuration = {
            "SupportedFeatureProfiles": "Core,SmartCharging,RemoteTrigger",
            "ChargeProfileMaxStackLevel": "0",
            "ChargingScheduleMaxPeriods": "1" if "one-period" in options.quirks else "6",
            "ChargingScheduleAllowedChargingRateUnit": "W" if "watts" in options.quirks else "Current",
            "MeterValueSampleInterval": "60",
            "MeterValuesSampledData": "Energy.Active.Import.Register",
        }
        self.shown_status: str | None = None  # in place of the true one, as while it starts or has a fault
        self.on_time: Callable[[], None] = lambda: None
        self._visit = 0
        self._defaults: list[Json] = []
        super().__init__(house, clock, unit, options)

    def catch_up(self) -> None:
        super().catch_up()
        self.on_time()

    def restart(self) -> None:
        self.booted = False

    @property
    def status(self) -> str:
        car = self.car
        if self.shown_status:
            return self.shown_status
        if not car.plugged:
            return "Available"
        if self.started_s is None:
            return "Finishing" if self.finishing else "Preparing"
        return "Charging" if car.power_w else "SuspendedEV" if car.allowed_w else "SuspendedEVSE"

    def start(self, now: float) -> None:
        self.started_s, self.transaction_id = now, None
        self._defaults = self._with_purpose("TxDefaultProfile")
        self.events.append(Event(True, now, self.counter_wh))

    def stop(self, now: float) -> None:
        if self.started_s is not None:
            self.started_s = None
            self.profiles = [p for p in self.profiles if p["charging_profile_purpose"] != "TxProfile"]
            self.events.append(Event(False, now, self.counter_wh))

    def install(self, connector: int, profile: Json) -> bool:
        schedule, quirks = profile["charging_schedule"], self.options.quirks
        purpose = profile["charging_profile_purpose"]
        if purpose == "TxProfile":
            ours = profile.get("transaction_id", self.transaction_id) == self.transaction_id
            if self.started_s is None or connector != 1 or not ours:
                return False
        if (
            profile["stack_level"] > int(self.configuration["ChargeProfileMaxStackLevel"])
            or len(schedule["charging_schedule_period"])
            > int(self.configuration["ChargingScheduleMaxPeriods"])
            or schedule["charging_rate_unit"] != ("W" if "watts" in quirks else "A")
            or ("relative" in quirks and profile["charging_profile_kind"] != "Relative")
        ):
            return False
        self.profiles = [
            other
            for other in self.profiles
            if other["charging_profile_id"] != profile["charging_profile_id"]
            and other["charging_profile_purpose"] != purpose
        ] + [profile]
        self.write_requests += 1
        self.refresh()
        return True

    def amps_at(self, now: float) -> tuple[float, float]:
        car = self.car
        if not car.plugged or car.visits != self._visit:
            self.stop(now)
            self._visit, self.finishing = car.visits, False
            if car.plugged and "waits-for-start" not in self.options.quirks:
                self.start(now)
        if self.started_s is None:
            return 0.0, math.inf
        late = "late-default" in self.options.quirks
        defaults = self._defaults if late else self._with_purpose("TxDefaultProfile")
        found = [self._limit(p, now, self.started_s) for p in self._with_purpose("TxProfile") + defaults]
        amps = next((amps for amps, _ in found if amps is not None), math.inf)
        return amps, min((until_s for _, until_s in found), default=math.inf)

    def _with_purpose(self, purpose: str) -> list[Json]:
        return [profile for profile in self.profiles if profile["charging_profile_purpose"] == purpose]

    def _limit(self, profile: Json, now: float, started_s: float) -> tuple[float | None, float]:
        schedule = profile["charging_schedule"]
        periods = schedule["charging_schedule_period"]
        if profile["charging_profile_kind"] == "Absolute" and "start_schedule" in schedule:
            started_s = datetime.fromisoformat(schedule["start_schedule"]).timestamp()
        end_s = started_s + schedule.get("duration", math.inf)
        if "valid_to" in profile:
            end_s = min(end_s, datetime.fromisoformat(profile["valid_to"]).timestamp())
        if self.faults.dead_timer:
            periods, end_s = periods[:1], math.inf
        edges_s = [started_s + period["start_period"] for period in periods]
        until_s = min((at_s for at_s in (*edges_s, end_s) if at_s > now), default=math.inf)
        begun = [period for period, at_s in zip(periods, edges_s, strict=True) if at_s <= now < end_s]
        if not begun:
            return None, until_s
        per_amp = VOLTS * begun[-1].get("number_phases", 3) if schedule["charging_rate_unit"] == "W" else 1
        return float(begun[-1]["limit"]) / per_amp, until_s
