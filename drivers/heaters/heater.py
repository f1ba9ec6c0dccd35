"""A water heater of any make: it may heat or not, and its relay is spared."""

import importlib
import math
from dataclasses import dataclass

from drivers.appliance import Appliance, Surroundings
from drivers.appliance_config import HeaterConfig
from drivers.budget import DailyBudget
from drivers.errors import Declined
from drivers.heaters.element import Element, ElementState

_SWITCH_S = 60.0
_IDLE_W, _IDLE_S = 50.0, 60.0
_SAME_W = 20.0


@dataclass(frozen=True)
class HeaterReading:
    """None is missing. `most_w` is what it has been seen to take when allowed all."""

    power_w: float | None
    energy_wh: float | None
    most_w: float | None
    on_off: bool
    temperature_c: float | None
    satisfied: bool
    uncontrollable: str | None


class Heater(Appliance[HeaterConfig, HeaterReading]):
    """Left alone, it heats as far as its thermostat allows."""

    role = "heater"
    driver: Element
    _state: ElementState

    def __init__(self, config: HeaterConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        module = importlib.import_module(f"drivers.heaters.{config.driver.replace('-', '_')}")
        self.driver = module.ELEMENT(config, around)
        self._budget = DailyBudget(around.state_dir / "heater-writes.json", config.switches_per_day)
        self._armed = False
        self._watts: float | None = None
        self._written_s = self._switched_s = -math.inf
        self._idle_s: float | None = None
        self._most_w: float | None = None

    def _forget(self) -> None:
        self._armed, self._watts = False, None

    def _objection(self) -> str | None:
        if self._budget.left(self._around.clock()) <= 0 and self._watts != 0:
            return "Today's switches are used up (switches_per_day), so it is left on until midnight UTC."
        return super()._objection()

    async def poll(self) -> HeaterReading:
        self._state = state = await self.driver.poll()
        self._fault = state.fault
        may_heat = (self._watts or 0.0) > 2 * _IDLE_W if state.on is None else state.on
        heats = state.power_w is None or state.power_w > _IDLE_W
        self._idle_s = None if heats or not may_heat else self._idle_s or self._around.clock()
        if heats and state.power_w and (state.on or self._watts == math.inf):
            self._most_w = max(self._most_w or 0.0, state.power_w)
        idle = self._idle_s is not None and self._around.since_s(self._idle_s) >= _IDLE_S
        return HeaterReading(
            power_w=state.power_w,
            energy_wh=state.energy_wh,
            most_w=self._most_w,
            on_off=self.driver.on_off,
            temperature_c=state.temperature_c,
            satisfied=(state.hot or idle) and not state.fault,
            uncontrollable=self._objection() or state.fault,
        )

    async def _steer(self, watts: float | None, urgent: bool) -> None:
        if not self._armed:
            await self.driver.arm()
            self._armed = True
        watts = math.inf if watts is None or math.isnan(watts) else max(watts, 0.0)
        if self.driver.on_off:
            watts = math.inf if self._may_be_on(watts > 0, urgent) else 0.0
            changed = bool(watts) != self._state.on or self._watts is None
            lapses = not watts
        else:
            changed = self._watts is None or not math.isclose(
                watts, self._watts, abs_tol=_SAME_W * bool(watts)
            )
            lapses = True
        if changed or (lapses and self._around.since_s(self._written_s) >= self.driver.renew_s):
            await self.driver.heat(watts)
            self._watts, self._written_s = watts, self._around.clock()

    def _may_be_on(self, wanted: bool, urgent: bool) -> bool:
        """The last guard on the relay."""
        on, now_s = bool(self._state.on), self._around.clock()
        if wanted == on or (self._around.since_s(self._switched_s) < _SWITCH_S and not (urgent and on)):
            return on
        if on:
            try:
                self._budget.spend(now_s)
            except OSError as error:
                raise Declined(
                    f"Its switches cannot be counted ({error.strerror}); check the state folder."
                ) from None
        self._switched_s = now_s
        return wanted
