"""Watches a home's car, tank and PV, and says what a plan must do for them.

What cannot be steered just now is left to itself, and the plan counts what it will draw as load.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from controller.core.control.car import CarWatch, Visit
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.control.tank import Habits, TankWatch
from controller.core.home.outlook import Outlook
from controller.core.home.street import Street
from controller.core.planning.problem import Car, Stay, Tank, Vector

_DAY_S = 86400.0
_UNKNOWN_CHARGE_S = 3600.0  # how long a car that is left to itself is expected to go on
_REMEMBER_STAY_S = 600
_CRUMB_S = 1e-3
_LOW_PART = 0.95  # of the reserve; below it the plan is not waited for


class Remembered(msgspec.Struct, frozen=True):
    """What outlasts a restart."""

    car: Visit | None = None
    tank: Habits | None = None


class Start(NamedTuple):
    """Where a device's part of a plan begins: at this time, and with this much on its tally."""

    unix_s: float = 0.0
    tally_kwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Needs:
    """The appliances' side of one plan."""

    situation: object = None
    """The plan is out of date once this has changed."""
    unsteered_kw: Vector | float = 0.0
    car: Car | None = None
    tank: Tank | None = None
    curtail: bool = False
    car_start: Start = Start()  # noqa: RUF009 (immutable)
    tank_start: Start = Start()  # noqa: RUF009
    cold_kwh: float = 0.0
    """The expected draws that the tank cannot meet, even if it heats all the time."""


class Appliances:
    """Joins the watches of the car and the tank to the planner."""

    def __init__(
        self, street: Street, settings: ControlSettings, outlook: Outlook, remembered: Remembered | None
    ) -> None:
        self.remembered = remembered = remembered or Remembered()
        """Renewed only now and then, and when a stay changes, so that it costs few writes."""
        longest_s = street.slot_s if settings.stepped else settings.fresh_s
        self.car = CarWatch(settings.car, street.zone, longest_s, remembered.car) if settings.car else None
        self.tank = (
            TankWatch(settings.tank, street.zone, street.slot_s, longest_s, remembered.tank)
            if settings.tank
            else None
        )
        self.present = bool(settings.car or settings.tank or settings.curtail)
        self.situation: object = None
        self.hindrance: str | None = "it has only just started"
        self.taken_kwh = (0.0, 0.0, 0.0)
        """By the car and the tank, and what was cut from PV, since the cycle before."""
        self.curtailed_kw = self.passed_s = 0.0
        self.sun_kw = 0.0
        """The PV that the plan in force expects now."""
        self._settings, self._outlook, self._slot_s = settings, outlook, street.slot_s
        self._lived_s = self._unix_s = 0.0
        self._charges_now = self._can_curtail = False

    @property
    def power_kw(self) -> float:
        return sum(watch.tally.power_kw for watch in (self.car, self.tank) if watch)

    @property
    def car_hindrance(self) -> str | None:
        """Why the charger is left to itself, if it is."""
        car = self.car
        if self.hindrance or car is None or car.reading is None:
            return self.hindrance or "the charger cannot be read"
        if car.reading.uncontrollable:
            return car.reading.uncontrollable
        if not car.most_kw:
            return "its power is unknown: set charge_kw under [car]"
        if car.visit is None:
            return "no car is plugged in"
        if self._charges_now:
            return "you asked for charging now"
        if car.keeps_own_hours and not self._settings.stepped:
            return "the car seems to have a timer of its own"
        return "no need is set for the next day" if car.visit.ready_s is None else None

    @property
    def tank_hindrance(self) -> str | None:
        tank = self.tank
        if self.hindrance or tank is None or tank.reading is None:
            return self.hindrance or "the heater cannot be read"
        unrated = None if tank.most_kw else "its power is unknown: set heat_kw under [tank]"
        return tank.reading.uncontrollable or unrated

    @property
    def tank_is_urgent(self) -> bool:
        """It is into its reserve, or due to be fully hot and not yet so."""
        tank = self.tank
        if tank is None or tank.habits is None or self._outlook.given_needs:
            return False
        hot_by_s = tank.hot_due_s if tank.habits.hot_by_s is None else tank.habits.hot_by_s
        return tank.habits.heat_kwh < _LOW_PART * tank.reserve_kwh or self._unix_s >= hot_by_s

    @property
    def may_curtail(self) -> bool:
        return self._settings.curtail and self._can_curtail and not self.hindrance

    @property
    def car_deadline_s(self) -> float:
        assert self.car and self.car.visit and self.car.visit.ready_s is not None
        return self.car.visit.ready_s - (
            0.0 if self._outlook.given_needs else 60 * self.car.settings.margin_minutes
        )

    def watch(self, snapshot: Snapshot) -> None:
        """Call it in every cycle."""
        self.hindrance = _hindrance(self._settings, snapshot)
        self.passed_s, self._lived_s = snapshot.lived_s - self._lived_s, snapshot.lived_s
        if not snapshot.clock_set:
            return
        reading, unix_s, given = snapshot.reading, float(snapshot.now.unix_s), self._outlook.given_needs
        wish, car_kwh, tank_kwh = snapshot.overrides.car, 0.0, 0.0
        self._charges_now = wish is not None and wish.kind == "car_now"
        self._can_curtail = reading.can_curtail and reading.pv_kw is not None
        if self.car:
            car_kwh = self.car.watch(reading.car, unix_s, self.passed_s, wish, given and given.stays)
        if self.tank:
            tank_kwh = self._watch_tank(self.tank, snapshot)
        self.taken_kwh = car_kwh, tank_kwh, self.curtailed_kw * min(self.passed_s, self._slot_s) / 3600
        limited = reading.pv_limited and reading.pv_kw is not None
        self.curtailed_kw = max(self.sun_kw - (reading.pv_kw or 0.0), 0.0) if limited else 0.0
        situation = self._situation()
        every_s = min(self._slot_s, _REMEMBER_STAY_S) if self.car and self.car.visit else self._slot_s
        if situation != self.situation or unix_s // every_s != self._unix_s // every_s:
            visit, habits = self.car.visit if self.car else None, self.tank.habits if self.tank else None
            self.remembered = Remembered(
                visit and msgspec.structs.replace(visit), habits and msgspec.structs.replace(habits)
            )
        self.situation, self._unix_s = situation, unix_s

    def needs(self, slot: int, price: Vector) -> Needs:
        """For a plan from `slot` on. `price` is what one more kWh would cost this home in each of its slots."""
        edges_s = self._slot_s * np.arange(slot, slot + len(price) + 1, dtype=np.float64)
        from_s = max(float(edges_s[0]), self._unix_s)
        starts = [
            Start(from_s, w.tally.total_kwh + w.tally.power_kw * (from_s - self._unix_s) / 3600)
            if w
            else Start()
            for w in (self.car, self.tank)
        ]
        car, car_kw = self._car_needs(edges_s, starts[0])
        tank, tank_kw, cold_kwh = self._tank_needs(slot, edges_s, starts[1], price)
        return Needs(
            self.situation, car_kw + tank_kw, car, tank, self.may_curtail, starts[0], starts[1], cold_kwh
        )

    def _watch_tank(self, tank: TankWatch, snapshot: Snapshot) -> float:
        reading, unix_s, given = snapshot.reading, float(snapshot.now.unix_s), self._outlook.given_needs
        given_kw = load_kw = None
        if given and given.tank_kwh is not None and tank.habits is None:
            tank.begin_with(given.tank_kwh, unix_s)
        if given and given.draw_kw and self.passed_s:
            given_kw = float(np.nan_to_num(given.draw_kw.means(unix_s - self.passed_s, self.passed_s, 1))[0])
        if snapshot.net_kw is not None:
            load_kw = (
                snapshot.net_kw + (reading.pv_kw or 0.0) - (self.car.tally.power_kw if self.car else 0.0)
            )
        return tank.watch(reading.tank, unix_s, self.passed_s, load_kw, reading.pv_kw is not None, given_kw)

    def _situation(self) -> object:
        car = self.car
        stay: object = None
        if car and car.visit and car.reading:
            visit = car.visit
            stay = self.car_hindrance, visit.ready_s, visit.goal_kwh, round(car.rate_kw), car.reading.full
        if car and self._outlook.given_needs and not (car.visit and (car.visit.rate_kw or car.visit.asked)):
            stay = self.hindrance, car.reading is None, self._charges_now  # It comes and goes as foreseen.
        return stay, self.tank and self.tank_hindrance, self.may_curtail

    def _car_needs(self, edges_s: Vector, start: Start) -> tuple[Car | None, Vector | float]:
        car, given = self.car, self._outlook.given_needs
        if car is None or car.reading is None:
            return None, 0.0
        from_s, end_s, rate_kw = start.unix_s, float(edges_s[-1]), car.rate_kw
        needed_kwh = max(car.needed_kwh - (start.tally_kwh - car.tally.total_kwh), 0.0)
        spans, unsteered_kw = [], 0.0 * edges_s[1:]
        if self.car_hindrance is None and rate_kw:
            until_s = self.car_deadline_s
            if not given:
                until_s = max(until_s, from_s + 3600 * needed_kwh / rate_kw)
            spans.append((from_s, until_s, needed_kwh))
        elif power_kw := car.tally.power_kw:
            for_s = 3600 * needed_kwh / power_kw or _UNKNOWN_CHARGE_S
            unsteered_kw = power_kw * _parts(edges_s, float(edges_s[0]), from_s + for_s)
        if given and rate_kw and not (self.hindrance or car.reading.uncontrollable):
            spans += [stay for stay in given.stays if stay[0] > self._unix_s]
        stays, most_kw = [], np.zeros(len(edges_s) - 1)
        for begins_s, until_s, kwh in spans:
            parts = _parts(edges_s, begins_s, until_s)
            if len(slots := np.flatnonzero(parts)):
                # A stay that outlasts the plan gets its share.
                share = min((end_s - begins_s) / (until_s - begins_s), 1.0)
                stays.append(Stay(int(slots[0]), int(slots[-1]), kwh * share))
                most_kw = np.minimum(most_kw + rate_kw * parts, rate_kw)
        return Car(rate_kw, tuple(stays), most_kw) if stays else None, unsteered_kw

    def _tank_needs(
        self, slot: int, edges_s: Vector, start: Start, price: Vector
    ) -> tuple[Tank | None, Vector | float, float]:
        tank, given = self.tank, self._outlook.given_needs
        if tank is None or tank.habits is None:
            return None, 0.0, 0.0
        hours, capacity_kwh, count = self._slot_s / 3600, tank.settings.capacity_kwh, len(price)
        draw_kw = tank.draws_kw(slot, count)
        if given and given.draw_kw:
            told_kw = given.draw_kw.means(float(edges_s[0]), self._slot_s, count)
            draw_kw = np.where(np.isnan(told_kw), draw_kw, told_kw)
        if self.tank_hindrance or not tank.most_kw:
            return None, draw_kw if tank.reading else 0.0, 0.0
        left = float(edges_s[1] - start.unix_s) / self._slot_s
        draw_kw[0] *= left
        heat_kwh = tank.habits.heat_kwh + start.tally_kwh - tank.tally.total_kwh
        heat_kwh = min(max(heat_kwh - draw_kw[0] * (start.unix_s - self._unix_s) / 3600, 0.0), capacity_kwh)
        least_kwh = np.zeros(count)
        if given:
            least_kwh[-1] = heat_kwh if given.tank_kwh is None else given.tank_kwh
        else:
            least_kwh[:] = tank.reserve_kwh
            least_kwh[-1] = (tank.reserve_kwh + capacity_kwh) / 2
            if (hot := self._hot_slot(tank, edges_s, price)) is not None:
                least_kwh[hot] = capacity_kwh
        # Ask for no more than the heater can do, so that the plan is short only of what is really drawn.
        most_kwh, cold_kwh = heat_kwh - tank.most_kw * hours * (1 - left), 0.0
        for index, gain_kwh in enumerate(((tank.most_kw - draw_kw) * hours).tolist()):
            cold_kwh += max(-most_kwh - gain_kwh, 0.0)
            most_kwh = min(max(most_kwh + gain_kwh, 0.0), capacity_kwh)
            least_kwh[index] = min(least_kwh[index], most_kwh)
        return Tank(capacity_kwh, heat_kwh, tank.most_kw, draw_kw, least_kwh), 0.0, cold_kwh

    def _hot_slot(self, tank: TankWatch, edges_s: Vector, price: Vector) -> int | None:
        """The slot by whose end it must be fully hot: after the cheapest hours of the day before that is due."""
        habits = tank.habits
        assert habits is not None and tank.most_kw
        fill = math.ceil(3600 * (tank.settings.capacity_kwh - tank.reserve_kwh) / tank.most_kw / self._slot_s)
        # The last slots are spare, for a tank that turns out to be colder than was thought.
        last = int((tank.hot_due_s - edges_s[0]) // self._slot_s) - fill
        if habits.hot_by_s is None and last <= min(len(price), _DAY_S // self._slot_s):
            slots = max(last, 0)
            if slots > fill > 0:
                costs = np.convolve(price[:slots], np.ones(fill), "valid")
                slots = fill + int(np.argmin(costs.round(9)))
            habits.hot_by_s = float(edges_s[slots])
        if habits.hot_by_s is None or habits.hot_by_s > edges_s[-1]:
            return None
        return max(round((habits.hot_by_s - float(edges_s[0])) / self._slot_s) - 1, 0)


def _parts(edges_s: Vector, from_s: float, until_s: float) -> Vector:
    """How much of each slot lies between the two times."""
    seconds = np.diff(edges_s.clip(from_s, max(until_s, from_s)))
    return np.where(seconds > _CRUMB_S, seconds / np.diff(edges_s), 0.0)


def _hindrance(settings: ControlSettings, snapshot: Snapshot) -> str | None:
    action = snapshot.overrides.action
    for applies, reason in (
        (not settings.control, "control is switched off in the configuration"),
        (action and action.kind == "observe", "you asked for observing only"),
        (action and action.kind == "pause", "you paused control"),
        (snapshot.reading.grid_present is False, "the grid is down"),
        (not snapshot.clock_set, "the clock is not set"),
        (snapshot.net_kw is None, "the home's power cannot be read"),
        (snapshot.meter_sign < 0, "the meter is reversed"),
    ):
        if applies:
            return reason
    return None
