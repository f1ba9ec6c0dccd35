"""A car and a hot-water tank: loads that take what a charger or a heater allows them, and count it.

Like the house, each holds one power until `due_s`. The house calls `settle` at every event, and `integrate`
for the time between two.
"""

import math
from collections.abc import Callable

from sim_devices.specs import CarSpec, Stay, TankSpec

VOLTS = 230.0
LEAST_AMPS = 6.0
_TOLERANCE_WH = 1e-4
_GIVES_UP_S, _GIVING_UP_W = 20.0, 500.0

Supply = Callable[[float], tuple[float, float]]
"""For a time: the most watts that are allowed, and until when."""


class Consumer:
    """What a car and a tank share. Left alone, it is allowed all that it takes."""

    def __init__(self) -> None:
        self.supply: Supply = lambda _: (math.inf, math.inf)
        self.allowed_w = self.power_w = self.taken_wh = 0.0
        self.due_s = math.inf
        self.stops = 0  # how often its supply was switched off under load

    def settle(self, now: float, start_s: float, powered: bool) -> None:
        raise NotImplementedError

    def integrate(self, hours: float) -> None:
        self.taken_wh += self.power_w * hours

    def _due(self, now: float, at_s: float) -> None:
        if at_s > now:
            self.due_s = min(self.due_s, at_s)

    def _due_after(self, now: float, energy_wh: float, power_w: float) -> None:
        self._due(now, max(now + 3600 * energy_wh / power_w, math.nextafter(now, math.inf)))


class Car(Consumer):
    """It comes and goes by its stays. `short_wh` adds up what it lacked each time that it left."""

    def __init__(self, spec: CarSpec) -> None:
        super().__init__()
        self.spec = spec
        self.watts_per_amp = VOLTS * spec.phases
        self.plugged = self.asleep = False
        self.visits = 0
        self.arrived_s = -math.inf
        self.wanted_wh = self.short_wh = 0.0
        self.leaves_s = math.inf
        self._waiting_s: float | None = None  # since when it has been offered nothing
        self._started_s: float | None = None

    def drop_pilot(self) -> None:
        """The charger takes its signal away for a moment, as if the cable had been pulled."""
        self.asleep, self._waiting_s, self._started_s = False, None, None

    def settle(self, now: float, start_s: float, powered: bool) -> None:
        self.due_s = math.inf
        self._come_and_go(now, start_s)
        allowed_w, until_s = self.supply(now)
        self._due(now, until_s)
        offered = powered and self.plugged and allowed_w >= LEAST_AMPS * self.watts_per_amp - 1e-6
        self.stops += bool(self.power_w and self.plugged and not offered)
        self.allowed_w = allowed_w if offered else 0.0
        self._follow_offer(now, offered)
        self.power_w = self._draw_w(now) if offered and not self.asleep else 0.0
        if self.power_w:
            self._due_after(now, self.wanted_wh, self.power_w)

    def integrate(self, hours: float) -> None:
        super().integrate(hours)
        self.wanted_wh = max(self.wanted_wh - self.power_w * hours, 0.0)

    def _come_and_go(self, now: float, start_s: float) -> None:
        found = [(stay, self._arrival_s(stay, now, start_s)) for stay in self.spec.stays]
        here = next(((stay, at_s) for stay, at_s in found if at_s <= now < at_s + stay.for_s), None)
        if self.plugged and (here is None or here[1] != self.arrived_s):
            self.short_wh += self.wanted_wh if now >= self.leaves_s else 0.0
            self.plugged, self.wanted_wh = False, 0.0
        if here and not self.plugged:
            self.plugged, self.wanted_wh, self.arrived_s = True, 1000 * here[0].kwh, here[1]
            self.leaves_s = here[1] + here[0].for_s
            self.visits += 1
            self.drop_pilot()
        for stay, at_s in found:
            for edge_s in (at_s, at_s + stay.for_s, at_s + (self.spec.every_s or math.inf)):
                self._due(now, edge_s)

    def _arrival_s(self, stay: Stay, now: float, start_s: float) -> float:
        first_s, every_s = start_s + stay.at_s, self.spec.every_s
        return first_s + max((now - first_s) // every_s, 0) * every_s if every_s else first_s

    def _follow_offer(self, now: float, offered: bool) -> None:
        if not offered:
            self._started_s = None
            self._waiting_s = now if self._waiting_s is None else self._waiting_s
        elif self._started_s is None:
            waited_s = 0.0 if self._waiting_s is None else now - self._waiting_s
            if self.asleep:
                self.asleep = self.spec.wakes_by == "pilot"
            else:
                self.asleep = waited_s >= (self.spec.sleeps_after_s or math.inf)
            self._started_s, self._waiting_s = now, None

    def _draw_w(self, now: float) -> float:
        spec, started_s = self.spec, self._started_s or now
        if self.wanted_wh <= _TOLERANCE_WH:
            return 0.0
        if self.allowed_w < spec.min_amps * self.watts_per_amp - 1e-6:
            self._due(now, started_s + _GIVES_UP_S)
            return _GIVING_UP_W if now < started_s + _GIVES_UP_S else 0.0
        if spec.cools_after_s is not None:
            pause_s = started_s + spec.cools_after_s
            self._due(now, pause_s)
            self._due(now, pause_s + spec.cools_for_s)
            if pause_s <= now < pause_s + spec.cools_for_s:
                return 0.0
        return min(self.allowed_w, 1000 * spec.charge_kw)


class Tank(Consumer):
    """A store of heat behind a thermostat. `cold_wh` adds up the draws that found it empty."""

    def __init__(self, spec: TankSpec, step_s: float, repeat: bool) -> None:
        super().__init__()
        self.spec = spec
        self.capacity_wh = 1000 * spec.capacity_kwh
        self.stored_wh = self.capacity_wh / 2 if spec.initial_kwh is None else 1000 * spec.initial_kwh
        self.cold_wh = 0.0
        self.cut_out = False
        self._step_s, self._repeat = step_s, repeat
        self._draw_w = 0.0

    @property
    def celsius(self) -> float:
        return self.spec.cold_c + (self.spec.hot_c - self.spec.cold_c) * self.stored_wh / self.capacity_wh

    def settle(self, now: float, start_s: float, powered: bool) -> None:
        self.due_s = math.inf
        self._find_draw(now, start_s)
        allowed_w, until_s = self.supply(now)
        self._due(now, until_s)
        self.stops += bool(self.power_w and not allowed_w)
        self.allowed_w = min(allowed_w, 1000 * self.spec.heat_kw) if powered else 0.0
        closes_wh = self.capacity_wh - 1000 * self.spec.band_kwh
        full = self.stored_wh >= self.capacity_wh - _TOLERANCE_WH
        self.cut_out = full or (self.cut_out and self.stored_wh > closes_wh + _TOLERANCE_WH)
        # A thermostat without a band switches so fast that it just makes up for the draw.
        held_w = 0.0 if self.spec.band_kwh else min(self._draw_w, self.allowed_w)
        self.power_w = held_w if self.cut_out else self.allowed_w
        if (net_w := self.power_w - self._draw_w) > 0:
            self._due_after(now, self.capacity_wh - self.stored_wh, net_w)
        elif net_w < 0 and self.stored_wh > _TOLERANCE_WH:
            to_wh = closes_wh if self.cut_out and self.spec.band_kwh else 0.0
            self._due_after(now, self.stored_wh - to_wh, -net_w)

    def integrate(self, hours: float) -> None:
        super().integrate(hours)
        stored_wh = self.stored_wh + (self.power_w - self._draw_w) * hours
        self.cold_wh += max(-stored_wh, 0.0)
        self.stored_wh = min(max(stored_wh, 0.0), self.capacity_wh)

    def _find_draw(self, now: float, start_s: float) -> None:
        draws, index = self.spec.draw_kw, math.floor((now - start_s) / self._step_s)
        inside = draws and (self._repeat or 0 <= index < len(draws))
        self._draw_w = 1000 * draws[index % len(draws)] if inside else 0.0
        self._due(now, start_s + (index + 1) * self._step_s)
