"""Estimates the heat in a hot-water tank, and learns how much is drawn from it, and when.

A sensor shows the heat, and so each slot's draw. Without one, the tank is known only when its thermostat cuts
out: the energy between two such moments is what was drawn, and its hours are those of a usual household.

A heater that takes nothing may be switched off at the wall. So that counts as fully hot only if the sensor shows
more than halfway to `hot_c` or, without one, within three hours of heating. A relay without a meter is taken to
heat while it is on, unless the whole home draws less than half of the rod's power.
"""

from datetime import datetime, tzinfo
from typing import Annotated

import msgspec
import numpy as np

from controller.core.control.reading import TankReading
from controller.core.control.settings import TankSettings
from controller.core.control.tally import Tally, possible
from controller.core.planning.problem import Vector

_DAY_S = 86400.0
_USUAL_DAY = (1, 1, 1, 1, 1, 2, 6, 9, 7, 5, 4, 4, 4, 3, 3, 3, 4, 5, 7, 8, 8, 6, 4, 3)  # per cent, by hour
_NEW_DAY = 0.1  # the weight of the newest day, once there are many
_FIRST_BURST, _BURST_FADES, _BURST_MARGIN = 0.5, 0.01, 1.25  # the second is per day
_MOST_RESERVE, _BLIND_RESERVE = 0.9, 0.5
_BLIND_DOUBT = 1.25  # Without a sensor, this many times the usual draw is taken to be gone.
_LEAST_DAILY = 0.3  # of the capacity: without a sensor, nothing shows that a holiday has ended
_HOT_EVERY_S, _BLIND_HOT_EVERY_S = 7 * _DAY_S, 1.5 * _DAY_S
_HOT_WITHIN_C = 0.5
_UNMETERED_AFTER_S = 60.0
_HEATING_KW = 0.05
_JUST_HEATED_S, _LONGEST_REST_S = 3 * 3600.0, 1.5 * _DAY_S
_DAYLIGHT_H = range(4, 22)


class Habits(msgspec.Struct):
    """What is known of a tank, as it is stored."""

    seen_s: float
    heat_kwh: float
    draw_kw: Annotated[list[float], msgspec.Meta(min_length=24, max_length=24)]
    """By hour of the local day."""
    burst_kwh: float
    """The most by which draws have lately outrun the heater."""
    hot_s: float
    """When it was last fully hot, or first seen."""
    was_hot: bool = False
    hot_by_s: float | None = None
    """When it is to be fully hot next, once that is chosen."""
    days: float = 0.0
    heated_kwh: float = 0.0
    expected_kwh: float = 0.0
    counted_s: float | None = None
    """The two energies count from this moment, at which the thermostat had cut out."""
    heating_s: float | None = None
    """When the heater last took power, or was first seen."""


class TankWatch:
    """Holds the estimate and the habits."""

    def __init__(
        self, settings: TankSettings, zone: tzinfo, slot_s: int, longest_s: float, habits: Habits | None
    ) -> None:
        self.settings = settings
        self.tally = Tally(longest_s)
        self.habits = habits and msgspec.structs.replace(habits, counted_s=None)
        self.reading: TankReading | None = None
        self.most_kw = settings.heat_kw
        self.offered_kw: float | None = None
        """What the last command allowed."""
        self.has_sensor = self.is_hot = self.seems_dead = False
        self._zone, self._slot_s = zone, slot_s
        self._sensed_kwh: float | None = None
        self._slot: int | None = None
        self._drawn_kwh: float | None = None  # in the running slot, if it was seen from the start
        self._behind_kwh = self._unheated_s = 0.0

    @property
    def reserve_kwh(self) -> float:
        capacity_kwh = self.settings.capacity_kwh
        learnt_kwh = _BLIND_RESERVE * capacity_kwh
        if self.has_sensor and self.habits:
            learnt_kwh = min(_BURST_MARGIN * self.habits.burst_kwh, _MOST_RESERVE * capacity_kwh)
        return max(capacity_kwh * self.settings.reserve_percent / 100, learnt_kwh)

    @property
    def hot_due_s(self) -> float:
        """By then its thermostat must have cut out again. A tank of which nothing is known is heated at once."""
        assert self.habits is not None
        if self.has_sensor:
            return self.habits.hot_s + _HOT_EVERY_S
        return self.habits.hot_s + _BLIND_HOT_EVERY_S * self.habits.was_hot

    def draws_kw(self, first_slot: int, count: int) -> Vector:
        assert self.habits is not None
        start = datetime.fromtimestamp(first_slot * self._slot_s, self._zone)
        hours = start.hour + start.minute / 60 + (np.arange(count) + 0.5) * self._slot_s / 3600
        usual_kw: Vector = np.maximum(self.habits.draw_kw, 0.0)[hours.astype(np.int64) % 24]
        return usual_kw if self.has_sensor else _BLIND_DOUBT * usual_kw

    def learn(self, slot: int, drawn_kwh: float) -> None:
        """One slot's draw, losses included."""
        habits, hours = self._habits(slot * self._slot_s), self._slot_s / 3600
        weight = max(1 / (habits.days + 2), _NEW_DAY) * min(hours, 1.0)
        habits.draw_kw = draw_kw = list(habits.draw_kw)
        first = self._hour(slot * self._slot_s)
        for hour in range(first, first + max(round(hours), 1)):
            draw_kw[hour % 24] += weight * (drawn_kwh / hours - draw_kw[hour % 24])
        habits.days += hours / 24
        # The heater is not counted on in the slot in which the worst comes.
        burst_kwh = self._behind_kwh + drawn_kwh
        self._behind_kwh = max(burst_kwh - (self.most_kw or 0.0) * hours, 0.0)
        faded_kwh = habits.burst_kwh * (1 - _BURST_FADES * hours / 24)
        habits.burst_kwh = min(max(faded_kwh, burst_kwh), self.settings.capacity_kwh)

    def begin_with(self, heat_kwh: float, unix_s: float) -> None:
        """For a tank whose heat is given."""
        habits = self._habits(unix_s)
        habits.heat_kwh, habits.was_hot = heat_kwh, True

    def watch(
        self,
        reading: TankReading | None,
        unix_s: float,
        passed_s: float,
        load_kw: float | None,
        sees_pv: bool,
        given_kw: float | None = None,
    ) -> float:
        """Returns the kWh taken since the last cycle. `given_kw` is the draw in that time, if it is known."""
        self.reading, self.is_hot, self.seems_dead = reading, False, False
        if reading is None:
            self._sensed_kwh = self._drawn_kwh = None
            if self.habits:
                self.habits.counted_s = None
            return self.tally.add(None, None, passed_s, 0.0)
        settings, habits = self.settings, self._habits(unix_s)
        self.most_kw = min(filter(None, (settings.heat_kw, possible(reading.most_kw))), default=self.most_kw)
        celsius = possible(reading.temperature_c, 1.0, 110.0)
        self.has_sensor = celsius is not None
        idle = reading.satisfied
        power_kw = possible(reading.power_kw)
        if power_kw is None:
            idle |= self._shows_no_heating(unix_s, passed_s, load_kw, sees_pv)
            allowed_kw = self.most_kw if self.offered_kw is None else self.offered_kw
            power_kw = 0.0 if idle or self._reads_hot(celsius) or self._unheated_s else allowed_kw
        if habits.heating_s is None or (power_kw or 0.0) > _HEATING_KW:
            habits.heating_s = unix_s
        # A heater that is switched off at the wall looks like one whose thermostat has cut out.
        rested_s = abs(unix_s - habits.heating_s)
        may_be_hot = (
            rested_s < _JUST_HEATED_S if celsius is None else 2 * celsius > settings.cold_c + settings.hot_c
        )
        hot = self.is_hot = (idle and may_be_hot) or self._reads_hot(celsius)
        self.seems_dead = (
            idle and not hot and rested_s > (_JUST_HEATED_S if self.has_sensor else _LONGEST_REST_S)
        )
        kwh = self.tally.add(power_kw, possible(reading.heated_kwh, high=1e9), passed_s, self.most_kw or 0.0)
        if celsius is None:
            self._reckon(habits, unix_s, kwh, hot, given_kw)
        else:
            part = (celsius - settings.cold_c) / (settings.hot_c - settings.cold_c)
            self._sense(habits, unix_s, kwh, part * settings.capacity_kwh)
        habits.heat_kwh, habits.seen_s = min(max(habits.heat_kwh, 0.0), settings.capacity_kwh), unix_s
        if hot:
            habits.hot_s, habits.was_hot, habits.hot_by_s = unix_s, True, None
        elif habits.hot_s > unix_s + _DAY_S:  # The clock was wrong.
            habits.hot_s, habits.was_hot, habits.hot_by_s = unix_s, False, unix_s
        return kwh

    def _reads_hot(self, celsius: float | None) -> bool:
        return celsius is not None and celsius >= self.settings.hot_c - _HOT_WITHIN_C

    def _habits(self, unix_s: float) -> Habits:
        if self.habits is None:
            capacity_kwh = self.settings.capacity_kwh
            draw_kw = [capacity_kwh * percent / 100 for percent in _USUAL_DAY]
            self.habits = Habits(float(unix_s), 0.0, draw_kw, _FIRST_BURST * capacity_kwh, float(unix_s))
        return self.habits

    def _hour(self, unix_s: float) -> int:
        return datetime.fromtimestamp(unix_s, self._zone).hour

    def _shows_no_heating(self, unix_s: float, passed_s: float, load_kw: float | None, sees_pv: bool) -> bool:
        """A relay without a meter: the whole home draws much less than the rod would, and no sun can hide it."""
        absent = self.offered_kw != 0 and load_kw is not None and load_kw < (self.most_kw or 0.0) / 2
        believed = absent and (sees_pv or self._hour(unix_s) not in _DAYLIGHT_H)
        self._unheated_s = self._unheated_s + min(passed_s, _UNMETERED_AFTER_S / 2) if believed else 0.0
        return self._unheated_s >= _UNMETERED_AFTER_S

    def _sense(self, habits: Habits, unix_s: float, heated_kwh: float, sensed_kwh: float) -> None:
        before_kwh, slot = self._sensed_kwh, int(unix_s // self._slot_s)
        if self._drawn_kwh is not None and before_kwh is not None:
            self._drawn_kwh += heated_kwh + before_kwh - sensed_kwh
        if slot != self._slot:
            follows = before_kwh is not None and slot - 1 == self._slot
            if follows and self._drawn_kwh is not None:
                self.learn(slot - 1, self._drawn_kwh)
            self._slot, self._drawn_kwh = slot, 0.0 if follows else None
        habits.heat_kwh = self._sensed_kwh = sensed_kwh
        habits.counted_s = None

    def _reckon(
        self, habits: Habits, unix_s: float, heated_kwh: float, hot: bool, given_kw: float | None
    ) -> None:
        self._sensed_kwh = self._drawn_kwh = None
        hours, capacity_kwh = max(unix_s - habits.seen_s, 0.0) / 3600, self.settings.capacity_kwh
        usual_kw = sum(habits.draw_kw) / 24 if hours > 1 else habits.draw_kw[self._hour(habits.seen_s)]
        drawn_kwh = hours * (_BLIND_DOUBT * max(usual_kw, 0.0) if given_kw is None else given_kw)
        habits.heat_kwh = capacity_kwh if hot else habits.heat_kwh + heated_kwh - drawn_kwh
        habits.heated_kwh += heated_kwh
        habits.expected_kwh += usual_kw * hours
        if not hot or (habits.counted_s is not None and 0 <= unix_s - habits.counted_s < _DAY_S / 2):
            return
        if habits.counted_s is not None and habits.expected_kwh > 0:
            ratio = habits.heated_kwh / habits.expected_kwh
            # More is believed sooner than less.
            factor = 1 + (ratio - 1) * (0.5 if ratio > 1 else max(1 / (habits.days + 2), _NEW_DAY))
            daily_kwh = max(factor * sum(habits.draw_kw), _LEAST_DAILY * capacity_kwh)
            habits.draw_kw = [daily_kwh * percent / 100 for percent in _USUAL_DAY]
            habits.days += (unix_s - habits.counted_s) / _DAY_S
        habits.counted_s, habits.heated_kwh, habits.expected_kwh = unix_s, 0.0, 0.0
