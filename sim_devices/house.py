"""The physics of one house: load, PV, a battery and a grid connection. No I/O and no clock of its own.

Every power is constant between two events (a profile's edge, a command starting or lapsing, a control loop
answering, a store reaching a level), and `advance` integrates from event to event. So one long jump and many
short ones give the same result, and at all times grid = load + car + heater + diverter - pv - batteries.

Battery power > 0 is discharge, measured on the AC side. Grid power > 0 is import.
"""

import math
from collections import deque

from sim_devices.consumers import Car, Consumer, Supply, Tank
from sim_devices.output_limits import OutputLimit, OutputLimits
from sim_devices.profiles import conditions
from sim_devices.specs import BatterySpec, HouseSpec, Surprises
from sim_devices.state import Command, Limits, State
from sim_devices.storage import TOLERANCE_WH, Balancer, Follower, Storage

__all__ = ["BatterySpec", "Command", "House", "HouseSpec", "Limits", "State", "Surprises"]

_REMEMBERED_CHANGES = 4096
_NO_CAR, _NO_TANK = (False, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)


class House:
    """One house and its counters. Read the attributes freely; change it only through its methods, at `now`."""

    def __init__(self, spec: HouseSpec, now: float, *, remember: bool = False) -> None:
        """`remember` keeps the recent past, which `state(lag_s)` needs."""
        self.spec = spec
        self.battery = battery = spec.battery or BatterySpec(0.0, 0.0, 0.0)
        self.storage = Storage(battery, now)
        self.capacity_wh = self.storage.capacity_wh
        self.charge_max_w = 1000 * battery.charge_kw
        self.discharge_max_w = 1000 * battery.discharge_kw
        self.pv_peak_w = 1000 * max(map(abs, spec.pv_kw), default=0.0)
        self.load_peak_w = 1000 * max(map(abs, spec.load_kw), default=0.0)
        self.inverter_w = math.inf if spec.inverter_kw is None else 1000 * spec.inverter_kw
        self.stored_wh = self.storage.stored_wh(now)
        self.now = now
        self.grid_w = self.battery_w = self.pv_w = self.load_w = self.extra_load_w = 0.0
        self.import_wh = self.export_wh = self.charged_wh = self.discharged_wh = 0.0
        self.pv_wh = self.load_wh = self.pv_lost_wh = self.standby_wh = self.unserved_wh = self.dark_s = 0.0
        self.diverted_wh = self.second_charged_wh = self.second_discharged_wh = 0.0
        self.power_cut = self.dark = self._switched_off = False
        self._backup_from_s = -math.inf
        self._second = spec.second_battery and Balancer(spec.second_battery, now)
        self._diverter = spec.diverter and Balancer.diverter(spec.diverter, now)
        self._balancers = [balancer for balancer in (self._second, self._diverter) if balancer]
        self.car = Car(spec.car) if spec.car else None
        self.tank = Tank(spec.tank, spec.step_s, spec.repeat) if spec.tank else None
        self._consumers = [consumer for consumer in (self.car, self.tank) if consumer]
        self._sluggish = bool(battery.loop_s or battery.ramp_w_per_s)
        self._meter = Follower(lag_s=battery.loop_s)
        self._ramp = Follower(ramp_w_per_s=battery.ramp_w_per_s)
        self._command: Command | None = None
        self._due: deque[tuple[float, Command | None]] = deque()
        self._past: deque[State] | None = deque(maxlen=_REMEMBERED_CHANGES) if remember else None
        self.output_limits = OutputLimits()
        self._find_start()
        self.set_limits(Limits())

    @property
    def commanded(self) -> bool:
        return self._command is not None

    def command(
        self,
        command: Command | None,
        for_s: float = math.inf,
        then: Command | None = None,
        delay_s: float = 0.0,
    ) -> None:
        """Follow `command` until its revert timer ends, and `then` after it. None is self-consumption."""
        start = self.now + self.battery.response_s + delay_s
        while self._due and self._due[-1][0] >= start:
            self._due.pop()
        renewed = start == self.now and command == self._command
        if not renewed:
            self._due.append((start, command))
        if for_s < math.inf:
            self._due.append((start + for_s, then))
        if renewed and for_s > 0:  # No power changes, and long simulations do this in most cycles.
            self._event_s = min(self._own_event_s, start + for_s)
        else:
            self._settle()

    def set_power(self, battery_w: float, for_s: float = math.inf) -> None:
        self.command(Command(battery_w, battery_w), for_s)

    def release(self) -> None:
        self.command(None)

    def set_limits(self, limits: Limits) -> None:
        self._limits = limits
        installed_w = math.inf if self.spec.feed_in_kw is None else 1000 * self.spec.feed_in_kw
        self.feed_in_w = installed_w if limits.feed_in_w is None else limits.feed_in_w
        self._self_consumption = Command(grid_w=limits.grid_w)
        self._apply_limits()
        self._settle()

    def allow(
        self, consumer: Consumer, most_w: float, for_s: float = math.inf, then_w: float = math.inf
    ) -> None:
        """Hold the car or the tank to a power until a timer ends, and to `then_w` after it."""
        until_s = self.now + for_s
        self.set_supply(consumer, lambda now: (most_w, until_s) if now < until_s else (then_w, math.inf))

    def set_supply(self, consumer: Consumer, supply: Supply) -> None:
        consumer.supply = supply
        self._settle()

    def limit_output(self, inverter: object, *steps: tuple[float, OutputLimit]) -> None:
        """Each limit holds from its time on."""
        self.output_limits.set(inverter, self.now, *steps)
        self._settle()

    def set_extra_load(self, load_w: float) -> None:
        self.extra_load_w = load_w
        self._settle()

    def set_power_cut(self, power_cut: bool) -> None:
        self._switched_off = power_cut
        self._settle()

    def set_clock(self, now: float) -> None:
        """Put the clock to another time without any passing. Timers keep the time they have left."""
        by_s = now - self.now
        self._due = deque((at + by_s, command) for at, command in self._due)
        self._backup_from_s += by_s
        self.storage.shift_clock(by_s)
        self.output_limits.shift_clock(by_s)
        for balancer in self._balancers:
            balancer.shift_clock(by_s)
        self._meter.restart()
        self._ramp.restart()
        self.now = now
        if self._past:
            self._past.clear()
        self._find_start()
        self._settle()

    def advance(self, unix_s: float) -> None:
        """Let time pass up to `unix_s`. An earlier time does nothing."""
        while self._event_s <= unix_s:
            self._integrate(self._event_s)
            self._settle()
        if unix_s > self.now:
            self._integrate(unix_s)

    def state(self, lag_s: float = 0.0) -> State:
        """The house now, or `lag_s` ago as far as it remembers."""
        now, diverter, second = self.now, self._diverter, self._second
        car, tank = self.car, self.tank
        state = State(
            now, self.grid_w, self.battery_w, self.pv_w, self.load_w, self.stored_wh,
            self.commanded, self.power_cut, self.import_wh, self.export_wh,
            self.charged_wh, self.discharged_wh, self.pv_wh, self.load_wh,
            self.sun_w, self.pv_lost_wh, self.standby_wh,
            abs(diverter.power_w) if diverter else 0.0, self.diverted_wh,
            diverter.storage.stored_wh(now) if diverter else 0.0,
            second.power_w if second else 0.0, second.storage.stored_wh(now) if second else 0.0,
            self.second_charged_wh, self.second_discharged_wh,
            self.dark, self.dark_s, self.unserved_wh,
            *((car.plugged, car.power_w, car.taken_wh, car.wanted_wh, car.short_wh) if car else _NO_CAR),
            *((tank.power_w, tank.taken_wh, tank.stored_wh, tank.cold_wh) if tank else _NO_TANK),
        )  # fmt: skip
        if lag_s and self._past:
            at = max(now - lag_s, self._past[0].now)
            for earlier in reversed(self._past):
                if earlier.now <= at:
                    return earlier.towards(state, at)
                state = earlier
        return state

    def _find_start(self) -> None:
        start = self.spec.start_unix_s
        self._start_s = self.now // 86_400 * 86_400 if start is None else start
        self._edge_s = -math.inf

    def _apply_limits(self) -> None:
        storage, floor_wh, ceiling_wh = self.storage, self._limits.floor_wh, self._limits.ceiling_wh
        self._unbound = self.power_cut and not self.spec.backup.obeys_commands
        caps = Limits() if self._unbound else self._limits
        storage.charge_w = min(self.charge_max_w, caps.charge_w)
        storage.discharge_w = min(self.discharge_max_w, caps.discharge_w)
        if floor_wh is None:
            floor_wh = storage.share_wh(self.battery.floor_percent)
        if ceiling_wh is None:
            ceiling_wh = storage.share_wh(self.battery.ceiling_percent)
        storage.set_window(0.0 if self.power_cut and self.spec.backup.below_floor else floor_wh, ceiling_wh)
        self._refill_to_wh = min(floor_wh, storage.ceiling_wh) if self._limits.refill_w else 0.0

    def _integrate(self, until_s: float) -> None:
        hours = (until_s - self.now) / 3600
        self.now = until_s
        if self.grid_w > 0:
            self.import_wh += self.grid_w * hours
        else:
            self.export_wh -= self.grid_w * hours
        if self.battery_w > 0:
            self.discharged_wh += self.battery_w * hours
        else:
            self.charged_wh -= self.battery_w * hours
        self.stored_wh = self.storage.stored_wh(until_s)
        self.pv_wh += self.pv_w * hours
        self.load_wh += self.load_w * hours
        if self.storage.standby_w:
            self.standby_wh += self.storage.standby_w * hours
        if self.pv_w != self.sun_w:
            self.pv_lost_wh += (self.sun_w - self.pv_w) * hours
        if self.dark:
            self.dark_s += 3600 * hours
            self.unserved_wh += max(self._demand_w + self.extra_load_w, 0.0) * hours
        for consumer in self._consumers:
            consumer.integrate(hours)
        if self._diverter:
            self.diverted_wh -= self._diverter.power_w * hours
        if self._second:
            self.second_discharged_wh += max(self._second.power_w, 0.0) * hours
            self.second_charged_wh += max(-self._second.power_w, 0.0) * hours

    def _settle(self) -> None:
        """Work out the powers that hold from now, and when they next change."""
        now, due = self.now, self._due
        if now >= self._edge_s:
            self._demand_w, self.sun_w, self._cut, self._edge_s = conditions(self.spec, self._start_s, now)
        while due and due[0][0] <= now:
            self._command = due.popleft()[1]
        if self.power_cut != (self._cut or self._switched_off):
            self._switch_grid()
        self.load_w = self._demand_w + self.extra_load_w
        for consumer in self._consumers:
            consumer.settle(now, self._start_s, not self.power_cut)
        if self.power_cut:
            self._run_island()
        else:
            self._run_on_grid()
        self.storage.run(now, self.stored_wh, self.battery_w)

        event_s = min(self._edge_s, self.storage.due_s, self._meter.due_s, self._ramp.due_s)
        if now < self._backup_from_s:
            event_s = min(event_s, self._backup_from_s)
        for balancer in self._balancers:
            event_s = min(event_s, balancer.due_s)
        for consumer in self._consumers:
            event_s = min(event_s, consumer.due_s)
        if self.output_limits.timelines:
            event_s = min(event_s, self.output_limits.due_s(now))
        self._own_event_s = event_s  # the next change that no command causes
        self._event_s = due[0][0] if due and due[0][0] < event_s else event_s
        if self._past is not None:
            self._past.append(self.state())

    def _switch_grid(self) -> None:
        self.power_cut, self.dark = not self.power_cut, False
        self._backup_from_s = self.now + self.spec.backup.gap_s if self.power_cut else -math.inf
        self._apply_limits()
        self._meter.restart()
        self._ramp.restart(0.0)

    def _run_on_grid(self) -> None:
        """The inverter answers first. Whenever other equipment moves, all look at the meter again."""
        demand_w = self.load_w
        for consumer in self._consumers:
            demand_w += consumer.power_w
        while True:
            load_w = demand_w
            for balancer in self._balancers:
                load_w -= balancer.power_w
            self._run_inverter(load_w)
            if not (self._balancers and any(other.react(self.now, self.grid_w) for other in self._balancers)):
                return

    def _run_inverter(self, load_w: float) -> None:
        command = self._command or self._self_consumption
        low_w, high_w, target_w, grid_charging, output_w, pv_cap_w, ac_w, battery_first, plus_pv = command
        pv_w = self.sun_w if self.sun_w < pv_cap_w else pv_cap_w
        feed_in_w = self.feed_in_w
        if self.output_limits.timelines:
            pv_w, ac_w, feed_in_w = self.output_limits.apply(self.now, pv_w, ac_w, feed_in_w)
        least_w, most_w = self.storage.power_range(self.stored_wh)
        if least_w < -self.inverter_w - pv_w:
            least_w = min(-self.inverter_w - pv_w, 0.0)
        if plus_pv:
            low_w, high_w = low_w - pv_w, high_w - pv_w
        if high_w > 0 and high_w > output_w - pv_w:
            high_w = max(output_w - pv_w, 0.0)
        if self.stored_wh < self._refill_to_wh - TOLERANCE_WH:
            high_w = min(high_w, -self._limits.refill_w)
        elif not grid_charging:
            least_w = max(least_w, min(-pv_w, 0.0))

        need_w = self._meter.follow(self.now, load_w - pv_w) if self._sluggish else load_w - pv_w
        battery_w = max(min(max(need_w - target_w, low_w), high_w, most_w), least_w)
        room_w = min(self.inverter_w, ac_w, feed_in_w + load_w)  # for PV and battery together
        if pv_w + most_w > room_w:
            room_w = max(room_w, 0.0)
            yields_to_w = room_w if battery_first else max(room_w - pv_w, min(low_w, 0.0), least_w)
            most_w = min(most_w, yields_to_w)
            battery_w = min(battery_w, most_w)
        if self._sluggish:
            if self._ramp.power_w is not None:  # Limits bind at once.
                self._ramp.power_w = min(max(self._ramp.power_w, least_w), most_w)
            battery_w = self._ramp.follow(self.now, battery_w)
        if pv_w + battery_w > room_w:
            pv_w = min(pv_w, max(room_w - battery_w, 0.0))
        self.grid_w, self.battery_w, self.pv_w = load_w - pv_w - battery_w, battery_w, pv_w

    def _run_island(self) -> None:
        """Nothing can be forced into or out of a dead grid, but a command can withhold the battery."""
        for balancer in self._balancers:
            balancer.stop(self.now)
        command = self._command if self._command and not self._unbound else self._self_consumption
        least_w, most_w = self.storage.power_range(self.stored_wh)
        least_w, most_w = max(least_w, min(command.low_w, 0.0)), min(most_w, max(command.high_w, 0.0))
        pv_w = min(self.sun_w, command.pv_w)
        need_w = self.load_w - pv_w
        overloaded = need_w > most_w or self.load_w > self.inverter_w
        self.dark = overloaded or not self.capacity_wh or self.now < self._backup_from_s
        self.grid_w = 0.0
        if self.dark:
            self.load_w = self.pv_w = self.battery_w = 0.0
        else:
            self.battery_w = max(need_w, least_w)
            self.pv_w = pv_w + need_w - self.battery_w
