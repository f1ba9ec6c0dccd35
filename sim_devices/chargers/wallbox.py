"""What simulated chargers share: the house's car, and a watchdog that falls back to a safe current."""

import math
from collections.abc import Callable

from sim_devices.device import LIFETIME_WH, Device
from sim_devices.house import House
from sim_devices.options import Options


class Charger(Device):
    """Offers the car a current on each phase."""

    feeds = "car"

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        assert house.car
        self.car = house.car
        super().__init__(house, clock, unit, options)
        self.refresh()
        self.car.stops = 0

    def amps_at(self, now: float) -> tuple[float, float]:
        """The current on offer, and until when. It is asked at every event in the house."""
        raise NotImplementedError

    def refresh(self) -> None:
        self.house.set_supply(self.car, self._supply)

    def _supply(self, now: float) -> tuple[float, float]:
        amps, until_s = self.amps_at(now)
        amps = min(math.inf if self.faults.ignore_commands else amps, self.options.max_amps)
        return amps * self.car.watts_per_amp, until_s

    @property
    def offered_amps(self) -> float:
        return self.car.allowed_w / self.car.watts_per_amp

    @property
    def phase_amps(self) -> list[float]:
        amps = self.car.power_w / self.car.watts_per_amp
        return [amps if phase < self.car.spec.phases else 0.0 for phase in range(3)]

    @property
    def counter_wh(self) -> float:
        return LIFETIME_WH + self.car.taken_wh


class Wallbox(Charger):
    """Once its watchdog has run out, it stays at the fail-safe current until the limit is written again."""

    lapsed = False
    alive_s: float | None = None

    def limits(self) -> tuple[float, float, float]:
        """The limit, the watchdog's time (infinite when it is off) and the fail-safe current."""
        raise NotImplementedError

    def keep_alive(self, *, new_limit: bool = False) -> None:
        self.alive_s, self.lapsed = self.house.now, self.lapsed and not new_limit
        self.refresh()

    def amps_at(self, now: float) -> tuple[float, float]:
        amps, timeout_s, fallback_amps = self.limits()
        until_s = math.inf if self.faults.dead_timer or self.alive_s is None else self.alive_s + timeout_s
        self.lapsed |= now >= until_s
        return (fallback_amps, math.inf) if self.lapsed else (amps, until_s)
