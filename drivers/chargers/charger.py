"""A car charger of any make: watts become amps, and the car and its contactors are looked after.

A car that does not start within 30 s is woken, up to six times. Only a Heidelberg can drop its pilot signal for
that; the others offer the current anew. A car counts as full after 2 minutes without taking any. If that happens
below 13 A, it is first offered 13 A, since some cars give up on less.

A limit is written again after a gap or a restart. If the car still draws more two minutes later, the charger is
left alone for five minutes and the status says so.

A stay outlasts a charger's restart, or a fault of up to five minutes. A charger is paused at most every 10
minutes on average, after a burst of 20; beyond that it gets its least current.
"""

import importlib
import math
from dataclasses import dataclass, replace

from drivers.appliance import Appliance, Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.budget import Bucket, DailyBudget
from drivers.chargers.box import VOLTS, Box, BoxState
from drivers.chargers.car import Car
from drivers.errors import Declined

_CHANGE_S, _REWRITE_S = 5.0, 30.0
_SWITCH_S, _STOP_EVERY_S = 60.0, 600.0
_SAME_AMPS, _FINE_AMPS, _KEPT_WRITES = 0.25, 3.0, 6
_FOLLOW_S, _OVER_AMPS = 60.0, 1.5
_BLIND_S = 300.0
_ON_TRIAL = "Its limits have yet to be seen to end by themselves; that is tried when a car next charges."


@dataclass(frozen=True)
class ChargerReading:
    """It can give nothing, or from `least_w` to `most_w`. None is missing."""

    plugged: bool
    power_w: float | None
    energy_wh: float | None
    session_wh: float | None
    least_w: float
    most_w: float
    full: bool
    uncontrollable: str | None


class Charger(Appliance[ChargerConfig, ChargerReading]):
    """Left alone, or when the board dies, it gives the fallback current."""

    role = "charger"
    driver: Box
    _state: BoxState

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        self.driver = importlib.import_module(f"drivers.chargers.{config.driver}").BOX(config, around)
        self._car = Car(config, around)
        self._budget = DailyBudget(around.state_dir / "charger-writes.json", config.writes_per_day)
        self._changes = Bucket(self._budget.write_every_s if self.driver.wears else 0.0)
        self._stops = Bucket(_STOP_EVERY_S)
        self._most_amps = config.max_amps
        self._armed = self._written = self._doubted = False
        self._amps: float | None = None  # the last limit, which `_written` says is in force
        self._epoch = 0
        self._written_s = self._renewed_s = self._switched_s = -math.inf
        self._over_s: float | None = None
        self._plugged_s: float | None = None

    def _forget(self) -> None:
        self._armed = self._written = False

    def _objection(self) -> str | None:
        if self.driver.wears and self._budget.left(self._around.clock()) <= 0:
            return "Today's writes are used up (writes_per_day), so it is left to itself until midnight UTC."
        # One that is locked or faulty is not taken over, but a passing fault is no reason to give it back.
        return self._state.fault if self._state.fault and not self.holding else super()._objection()

    @property
    def _on_trial(self) -> bool:
        return self.driver.unproven and not self.config.accept_no_fail_safe

    @property
    def _fallback_amps(self) -> float:
        return min(self.config.fallback_amps or math.inf, self._most_amps)

    @property
    def _may_lapse(self) -> bool:
        """Whether a renewal would cost a write and change nothing."""
        left_alone = self._car.full and self._amps == self._fallback_amps
        return self.driver.renewal_wears and (left_alone or not self._state.plugged)

    async def poll(self) -> ChargerReading:
        self._state = state = self._bridged(await self.driver.poll())
        self._fault = state.fault
        car, rated_amps = self._car, state.rated_amps or 0.0
        self._most_amps = min(self.config.max_amps, rated_amps if rated_amps >= 6 else math.inf)
        offered_amps = self._amps if self._taken and self._amps is not None else self._most_amps
        car.see(state, 0.0 if state.fault else offered_amps, self._most_amps)
        return ChargerReading(
            plugged=state.plugged,
            power_w=state.power_w,
            energy_wh=state.energy_wh,
            session_wh=car.session_wh,
            least_w=min(car.least_amps, self._most_amps) * VOLTS * car.phases,
            most_w=self._most_amps * VOLTS * car.phases,
            full=car.full,
            uncontrollable=self._objection() or state.fault or (_ON_TRIAL if self._on_trial else None),
        )

    def _bridged(self, state: BoxState) -> BoxState:
        """A restart or a passing fault must not end the stay, and with it what the owner asked for."""
        if state.plugged or not state.blind:
            self._plugged_s = self._around.clock() if state.plugged else None
        return replace(state, plugged=self._around.since_s(self._plugged_s) < _BLIND_S)

    async def _give_back(self) -> None:
        self._amps = None
        await super()._give_back()

    async def _steer(self, watts: float | None, urgent: bool) -> None:
        box, state, since_s = self.driver, self._state, self._around.since_s
        if not (self._armed and state.armed):
            self._spend()
            self._written = False
            await box.arm(self._fallback_amps)
            self._armed = True
        if self._on_trial:
            least_amps = self._car.least_amps
            await box.try_expiry(state, least_amps, least_amps * VOLTS * self._car.phases)
            return
        if self._is_lost(state):
            self._written = False
        amps = self._allowed(self._wanted_amps(watts), urgent, free=watts is None)
        if amps != self._amps or not self._written:
            await self._write(amps)
        elif amps and self._car.needs_waking:
            self._spend(2)
            self._car.woken()
            await box.wake(amps)
            self._renewed_s = self._around.clock()
        elif since_s(self._renewed_s) >= box.renew_s and not self._may_lapse:
            self._spend(box.renewal_wears)
            await box.renew(amps)
            self._renewed_s = self._around.clock()

    def _wanted_amps(self, watts: float | None) -> float:
        if watts is not None and watts <= 0:
            return 0.0
        if watts is None or math.isnan(watts):
            return self._fallback_amps
        amps = max(watts / VOLTS / self._car.phases, self._car.least_amps)
        return min(math.ceil(round(10 * min(amps, self._most_amps), 3)) / 10, self._most_amps)

    def _allowed(self, amps: float, urgent: bool, free: bool) -> float:
        """The last guard on contactors and flash. What it refuses leaves the car charging, or soon will."""
        present, since_s, now_s = self._amps, self._around.since_s, self._around.clock()
        if present is None:
            return amps
        if not present and amps and since_s(self._switched_s) < _SWITCH_S:
            return present
        if present and not amps and self._state.plugged and not self._car.full:
            too_soon = since_s(self._switched_s) < _SWITCH_S and not urgent
            if too_soon or not self._stops.left(now_s, urgent):
                amps = min(self._car.least_amps, self._most_amps)
        if not self._written:
            return amps
        slight = abs(amps - present) < _SAME_AMPS and amps != self._most_amps
        # Fine tuning must leave writes for the next start or stop.
        kept = _KEPT_WRITES if abs(amps - present) < _FINE_AMPS else 0
        paced = not free and self._changes.left(now_s, urgent and amps < present) <= kept
        return present if slight or paced or since_s(self._written_s) < _CHANGE_S else amps

    def _is_lost(self, state: BoxState) -> bool:
        """Whether the limit must be written again. Raises `Declined` if that has not helped before."""
        since_s, amps = self._around.since_s, self._amps
        overdue = since_s(self._renewed_s) > 2 * self.driver.renew_s and not self._may_lapse
        if amps is None or state.epoch != self._epoch:
            return True
        drawn_amps = max(state.phase_amps, default=(state.power_w or 0.0) / VOLTS / self.config.phases)
        if drawn_amps <= amps + _OVER_AMPS:
            self._over_s, self._doubted = None, False
        elif self._over_s is None:
            self._over_s = self._around.clock()
        elif since_s(self._over_s) >= _FOLLOW_S:
            self._over_s, self._doubted = None, not self._doubted
            if not self._doubted:
                raise Declined(
                    f"It accepts a limit of {amps:g} A but gives {drawn_amps:.0f} A; switch off its own "
                    "schedules and fast charging, and any other program that steers it."
                )
            return True
        # Some show 6 A after a write of 0, so a pause is judged by the current alone.
        differs = amps and state.limit_amps is not None and abs(state.limit_amps - amps) > _SAME_AMPS
        may_write = since_s(self._written_s) >= _REWRITE_S and self._changes.left(self._around.clock()) > 1
        return overdue or bool(differs and state.plugged and may_write)

    async def _write(self, amps: float) -> None:
        now_s = self._around.clock()
        self._spend()
        if bool(amps) != (self._amps != 0) and self._state.plugged:
            self._switched_s = now_s
            if not amps:
                self._stops.spend(now_s)
        if amps != self._amps:
            self._over_s = None
        self._amps, self._written, self._epoch = amps, False, self._state.epoch
        await self.driver.limit(amps)
        self._written, self._written_s, self._renewed_s = True, now_s, now_s

    def _spend(self, writes: int = 1) -> None:
        now_s = self._around.clock()
        for _ in range(writes if self.driver.wears else 0):
            self._changes.spend(now_s)
            try:
                self._budget.spend(now_s)
            except OSError as error:
                raise Declined(
                    f"Its writes cannot be counted ({error.strerror}); check the state folder."
                ) from None
