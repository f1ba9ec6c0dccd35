"""Turns the plan's running slot into commands for the charger, the heater and PV.

The fuse binds always. Peaks and the street's limit bind only a need that can be made up later.
"""

import math
from math import inf

from controller.core.control.car import CarWatch
from controller.core.control.decide import Command
from controller.core.control.net_load import NetLoad
from controller.core.control.pacer import CRUMB_KWH, Pacer, Task
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.control.tally import Tally
from controller.core.control.tank import TankWatch
from controller.core.home.appliances import Appliances, Start
from controller.core.home.curtailing import Curtailer
from controller.core.home.plan import Plan
from controller.core.planning.problem import Vector

_CAR_RUN_S, _CAR_REST_S = 300.0, 180.0
_RELAY_RUN_S = _RELAY_REST_S = 120.0
_MAKE_UP_S = 60.0
_SHED_FADES_S = 120.0  # Homes that all come back at once would overload the street again.
_FLAT_OUT = 0.95
_CRUMB_KW = 1e-3
_TIE = 0.02  # of the mean price
_SLACK_KW = 0.05


class Dispatcher:
    """Holds the pace of each device, and what the slot has imported."""

    def __init__(self, slot_s: int, settings: ControlSettings, appliances: Appliances) -> None:
        self._slot_s, self._settings, self._appliances = slot_s, settings, appliances
        step_s = settings.hold_s if settings.stepped else 0.0
        self._car = Pacer(_CAR_RUN_S, _CAR_REST_S, step_s)
        self._tank = Pacer(_RELAY_RUN_S, _RELAY_REST_S, step_s)
        self._curtailer = Curtailer(settings)
        self._base = NetLoad(settings.lag_s)
        self._slot, self._seen_s, self._imported_kws, self._shed_kw = -1, 0.0, 0.0, 0.0
        self._left_s = self._lived_s = 0.0

    def command(
        self, command: Command, snapshot: Snapshot, plan: Plan | None, street_kw: float | None
    ) -> Command:
        """Adds to the battery's command. `street_kw` is the street's power, if a fresh sum tells it."""
        appliances, car, tank = self._appliances, self._appliances.car, self._appliances.tank
        car_kw = tank_kw = pv_limit_kw = None
        self._keep_count(snapshot)
        appliances.sun_kw = float(plan.inputs.pv_kw[0]) if plan else 0.0
        if not appliances.hindrance and snapshot.net_kw is not None:
            base_kw = self._base.update(snapshot.net_kw, -appliances.power_kw, snapshot.lived_s)
            # A battery that charges gives way by itself.
            fuse_kw = (self._settings.fuse_kw or inf) - base_kw + max(_battery_kw(snapshot), 0.0)
            room_kw = self._room_kw(plan, snapshot, base_kw, street_kw) if plan else inf
            taken_kw = 0.0
            if tank:
                tank_kw = self._tank_kw(tank, plan, snapshot.now.unix_s, room_kw, fuse_kw)
                taken_kw = _expected_kw(tank, tank_kw)
            if car:
                car_kw = self._car_kw(car, plan, snapshot.now.unix_s, room_kw - taken_kw, fuse_kw - taken_kw)
                taken_kw += _expected_kw(car, car_kw)
            if appliances.may_curtail:
                more_kw = taken_kw - appliances.power_kw
                pv_limit_kw = self._curtailer.limit_kw(snapshot, plan, command.range, more_kw, street_kw)
        for watch, pacer, kw in ((car, self._car, car_kw), (tank, self._tank, tank_kw)):
            if watch:
                watch.offered_kw = kw
            if kw is None:
                pacer.let_go()
        return command._replace(car_kw=car_kw, tank_kw=tank_kw, pv_limit_kw=pv_limit_kw)

    def _keep_count(self, snapshot: Snapshot) -> None:
        slot, into_s = divmod(snapshot.now.unix_s, self._slot_s)
        self._left_s, self._lived_s = self._slot_s - into_s, snapshot.lived_s
        if slot != self._slot:
            self._slot, self._seen_s, self._imported_kws = int(slot), 0.0, 0.0
        if snapshot.reading.grid_kw is not None:
            seen_s = min(self._appliances.passed_s, into_s)
            self._imported_kws += snapshot.reading.grid_kw * seen_s
            self._seen_s += seen_s

    def _room_kw(self, plan: Plan, snapshot: Snapshot, base_kw: float, street_kw: float | None) -> float:
        """What car and tank may draw together without a higher peak or overload than the plan has accepted."""
        market, household, steered = plan.inputs.market, plan.inputs.household, plan.schedule.steered
        shared_kw = min((float(peak.free_kw[0]) for peak in market.peaks), default=inf)
        shared_kw = min(shared_kw, inf if market.import_limit_kw is None else market.import_limit_kw)
        free_kw = min((float(peak.free_kw[0]) for peak in household.peaks), default=inf)
        room_kw = inf
        if len(plan.members) <= 1:
            free_kw = min(free_kw, shared_kw)
        elif steered and plan.agreement and street_kw is not None:
            planned_kw = float(steered.car_kw[0] + steered.tank_kw[0])
            allowed_kw = max(shared_kw, float(plan.agreement.grid_kw[0])) + _SLACK_KW
            over_kw = street_kw - self._appliances.power_kw + planned_kw - allowed_kw
            fading = 0.0 if self._settings.stepped else math.exp(-self._appliances.passed_s / _SHED_FADES_S)
            self._shed_kw = max(over_kw, self._shed_kw * fading, 0.0)
            room_kw = planned_kw - self._shed_kw if self._shed_kw > _SLACK_KW else inf
        if free_kw == inf:
            return room_kw
        free_kw = max(free_kw, float(plan.schedule.grid_kw(household)[0]))
        free_kw += (free_kw * self._seen_s - self._imported_kws) / max(self._left_s, _MAKE_UP_S)
        battery_kw = _battery_kw(snapshot)
        if plan.moves_battery_now and not snapshot.hindrance:
            battery_kw = max(battery_kw, float(plan.battery_kw[0]))
        return min(room_kw, free_kw - base_kw + battery_kw + _CRUMB_KW)

    def _task(self, planned_kw: Vector, start: Start, tally: Tally, unix_s: float) -> Task:
        hours = self._slot_s / 3600
        kwh, next_kwh = (hours * kw if kw > _CRUMB_KW else 0.0 for kw in [*planned_kw[:2].tolist(), 0.0][:2])
        span_s = max(unix_s + self._left_s - start.unix_s, self._left_s)
        return Task(start.tally_kwh + kwh - tally.total_kwh, 3600 * kwh / span_s, self._left_s, next_kwh)

    def _car_kw(
        self, car: CarWatch, plan: Plan | None, unix_s: float, room_kw: float, fuse_kw: float
    ) -> float | None:
        reading, most_kw, steered = car.reading, car.most_kw, plan.schedule.steered if plan else None
        if reading is None or reading.uncontrollable or not (reading.plugged and most_kw):
            return None
        least_kw = reading.least_kw if 0 <= reading.least_kw < inf else 0.0
        most_kw = max(most_kw, least_kw)
        # A full car is offered power, so that it can go on after a pause, or warm itself.
        if self._appliances.car_hindrance or plan is None or reading.full:
            return self._flat_out(self._car, least_kw, most_kw, fuse_kw)
        task = Task(0.0, 0.0, self._left_s)
        if needed_kwh := car.needed_kwh:
            if steered:
                task = self._task(steered.car_kw, plan.inputs.needs.car_start, car.tally, unix_s)
                if 0 < task.planned_kw < least_kw and (early_kwh := _as_cheap_now_kwh(plan, steered.car_kw)):
                    kwh = min(task.kwh + early_kwh, least_kw * self._left_s / 3600)
                    task = task._replace(kwh=kwh, planned_kw=least_kw)
            if car.visit and car.visit.trial_s and not self._settings.stepped:
                task = task._replace(kwh=inf, planned_kw=most_kw)
            until_s = self._appliances.car_deadline_s - unix_s
            must_kwh = needed_kwh - car.rate_kw * max(until_s - self._left_s, 0.0) / 3600
            if must_kwh > CRUMB_KWH:
                task = task._replace(must_kw=3600 * must_kwh / max(min(until_s, self._left_s), _CRUMB_KW))
        # One that takes less is offered more than it took, so that it can show when it is able again.
        if car.rate_kw < most_kw and max(task.planned_kw, task.must_kw) > _FLAT_OUT * car.rate_kw:
            task = task._replace(must_kw=task.must_kw and most_kw, planned_kw=most_kw, kwh=inf)
        return self._car.power_kw(task, least_kw, most_kw, room_kw, fuse_kw, self._lived_s)

    def _tank_kw(
        self, tank: TankWatch, plan: Plan | None, unix_s: float, room_kw: float, fuse_kw: float
    ) -> float | None:
        habits, most_kw, steered = tank.habits, tank.most_kw, plan.schedule.steered if plan else None
        if self._appliances.tank_hindrance or not (tank.reading and habits and most_kw):
            return None
        least_kw = most_kw if tank.reading.on_off else 0.0
        if plan is None or steered is None or plan.inputs.needs.tank is None:
            return self._flat_out(self._tank, least_kw, most_kw, fuse_kw)
        task = self._task(steered.tank_kw, plan.inputs.needs.tank_start, tank.tally, unix_s)
        if self._appliances.tank_is_urgent:
            task = task._replace(must_kw=most_kw)
        elif self._settings.stepped and least_kw and task.planned_kw:
            # Rounding down for a whole step must not leave the tank dry, nor short when the prices end.
            needs = plan.inputs.needs.tank
            drawn_kwh = float(needs.draw_kw[0]) * self._slot_s / 3600
            if len(needs.draw_kw) == 1 and needs.least_kwh is not None:
                drawn_kwh = float(needs.least_kwh[0] + needs.draw_kw[0] * self._left_s / 3600)
            task = task._replace(must_kw=most_kw * (habits.heat_kwh < drawn_kwh))
        return self._tank.power_kw(task, least_kw, most_kw, room_kw, fuse_kw, self._lived_s)

    def _flat_out(self, pacer: Pacer, least_kw: float, most_kw: float, fuse_kw: float) -> float | None:
        """Left to itself, unless the fuse would blow, or it has just been stopped for that."""
        if self._settings.fuse_kw is None:
            return None
        task = Task(0.0, 0.0, self._left_s, must_kw=most_kw)
        kw = pacer.power_kw(task, least_kw, most_kw, inf, fuse_kw, self._lived_s)
        return None if kw >= most_kw else kw


def _as_cheap_now_kwh(plan: Plan, planned_kw: Vector) -> float:
    """Later energy that would cost no more if bought now, so that one long run can replace many short ones."""
    market, agreed = plan.inputs.market, plan.agreement
    if agreed is None or market.peaks or plan.inputs.household.peaks or market.import_limit_kw is not None:
        return 0.0
    dear = agreed.price[1:] >= market.buy[0] - _TIE * abs(market.buy).mean()
    return float(planned_kw[1:] @ dear) * market.slot_hours


def _battery_kw(snapshot: Snapshot) -> float:
    """One that is not in the configuration is part of the load."""
    return (snapshot.reading.battery_kw or 0.0) if snapshot.battery else 0.0


def _expected_kw(watch: CarWatch | TankWatch, kw: float | None) -> float:
    """What it will draw under a new command: a rise is taken to be followed, until the next reading tells."""
    drawn_kw, before_kw = watch.tally.power_kw, watch.offered_kw
    if kw is None or before_kw is None:
        return min(drawn_kw, inf if kw is None else kw)
    return min(kw, drawn_kw + max(kw - before_kw, 0.0))
