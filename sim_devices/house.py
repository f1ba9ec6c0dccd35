"""The physics of one house: load, PV, a battery and a grid connection. No I/O and no clock of its own.

Every power is constant between two events (a profile's edge, a command starting or lapsing, the battery
reaching a bound), and `advance` integrates from event to event. So one long jump and many short ones give
the same result, and at all times grid = load - pv - battery.

Battery power > 0 is discharge, measured on the AC side. Grid power > 0 is import.
"""

import math
import random
from collections import deque
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

Kilowatts = Annotated[float, Meta(ge=0, le=100_000)]
Profile = Annotated[tuple[Annotated[float, Meta(ge=-100_000, le=100_000)], ...], Meta(max_length=1_000_000)]
Efficiency = Annotated[float, Meta(gt=0, le=1)]
UnixTime = Annotated[float, Meta(ge=0, le=1e11)]

_TOLERANCE_WH = 1e-9
_REMEMBERED_CHANGES = 1024


class BatterySpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] = 10.0
    charge_kw: Kilowatts = 5.0
    discharge_kw: Kilowatts = 5.0
    initial_kwh: Annotated[float, Meta(ge=0)] | None = None  # half full
    min_kwh: Annotated[float, Meta(ge=0)] = 0.0
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    response_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0

    def __post_init__(self) -> None:
        for key, kwh in (("initial_kwh", self.initial_kwh), ("min_kwh", self.min_kwh)):
            if kwh is not None and kwh > self.capacity_kwh:
                raise ValueError(f"{key} is {kwh:g}; use at most capacity_kwh, {self.capacity_kwh:g}")


class Surprises(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Kettles and clouds. They depend on the seed and the time alone, not on how the house is stepped."""

    seed: int = 0
    kettles_per_day: Annotated[float, Meta(ge=0, le=1000)] = 8.0
    kettle_kw: Kilowatts = 2.0
    kettle_s: Annotated[float, Meta(ge=1, le=86_400)] = 180.0
    cloud_share: Annotated[float, Meta(ge=0, le=1)] = 0.3
    cloud_s: Annotated[float, Meta(ge=1, le=86_400)] = 600.0

    def kettle_w(self, period: int) -> float:
        draw = random.Random(f"kettle {self.seed} {period}").random()
        return 1000 * self.kettle_kw if draw < self.kettles_per_day * self.kettle_s / 86_400 else 0.0

    def sunlight(self, period: int) -> float:
        draws = random.Random(f"cloud {self.seed} {period}")
        return draws.uniform(0.2, 0.8) if draws.random() < self.cloud_share else 1.0


class HouseSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    load_kw: Profile = ()
    pv_kw: Profile = ()
    step_s: Annotated[float, Meta(ge=1, le=86_400 * 366)] = 3600.0
    start_unix_s: UnixTime | None = None  # the midnight, in UTC, before the house starts
    repeat: bool = True  # otherwise load and PV are zero outside the profiles
    battery: BatterySpec | None = None
    surprises: Surprises | None = None

    def __post_init__(self) -> None:
        if self.load_kw and self.pv_kw and len(self.load_kw) != len(self.pv_kw):
            lengths = len(self.load_kw), len(self.pv_kw)
            if 1 not in lengths:
                raise ValueError(
                    f"load_kw has {lengths[0]} values and pv_kw has {lengths[1]}; "
                    "give both as many, or one value for a constant"
                )


class Command(NamedTuple):
    """Steer the grid power to `grid_w`, with battery power kept from `low_w` to `high_w`."""

    low_w: float = -math.inf
    high_w: float = math.inf
    grid_w: float = 0.0
    grid_charging: bool = True  # otherwise the battery takes no more than the PV gives
    output_w: float = math.inf  # the battery gives only what PV leaves of this

    @classmethod
    def fixed(cls, battery_w: float) -> "Command":
        return cls(battery_w, battery_w)


class Limits(NamedTuple):
    """Settings of the inverter, which outrank any command and never lapse."""

    charge_w: float = math.inf
    discharge_w: float = math.inf
    floor_wh: float = 0.0
    ceiling_wh: float = math.inf
    refill_w: float = 0.0  # drawn from the grid while the battery is under `floor_wh`
    grid_w: float = 0.0  # what self-consumption aims for


class State(msgspec.Struct, frozen=True):
    now: float
    grid_w: float
    battery_w: float
    pv_w: float
    load_w: float
    stored_wh: float
    commanded: bool
    power_cut: bool
    import_wh: float
    export_wh: float
    charged_wh: float
    discharged_wh: float
    pv_wh: float
    load_wh: float


class House:
    """Read the attributes freely; change the house only through its methods, which act at `now`."""

    def __init__(self, spec: HouseSpec, now: float, *, remember: bool = False) -> None:
        """`remember` keeps the recent past, which `state(lag_s)` needs."""
        self.spec = spec
        self.battery = battery = spec.battery or BatterySpec(0.0, 0.0, 0.0)
        self.capacity_wh = 1000 * battery.capacity_kwh
        self.charge_max_w = 1000 * battery.charge_kw
        self.discharge_max_w = 1000 * battery.discharge_kw
        self.pv_peak_w = 1000 * max(map(abs, spec.pv_kw), default=0.0)
        self.load_peak_w = 1000 * max(map(abs, spec.load_kw), default=0.0)
        self.stored_wh = self.capacity_wh / 2 if battery.initial_kwh is None else 1000 * battery.initial_kwh
        self.now = now
        self.grid_w = self.battery_w = self.pv_w = self.load_w = 0.0
        self.import_wh = self.export_wh = self.charged_wh = self.discharged_wh = 0.0
        self.pv_wh = self.load_wh = 0.0
        self.extra_load_w = 0.0
        self.power_cut = False
        self._command: Command | None = None
        self._due: deque[tuple[float, Command | None]] = deque()
        self._past: deque[State] | None = deque(maxlen=_REMEMBERED_CHANGES) if remember else None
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
        self._due.append((start, command))
        if for_s < math.inf:
            self._due.append((start + for_s, then))
        self._settle()

    def set_power(self, battery_w: float, for_s: float = math.inf) -> None:
        self.command(Command(battery_w, battery_w), for_s)

    def release(self) -> None:
        self.command(None)

    def set_limits(self, limits: Limits) -> None:
        self._charge_w = min(self.charge_max_w, limits.charge_w)
        self._discharge_w = min(self.discharge_max_w, limits.discharge_w)
        self._ceiling_wh = min(self.capacity_wh, limits.ceiling_wh)
        self._floor_wh = max(1000 * self.battery.min_kwh, limits.floor_wh)
        self._refill_to_wh = min(limits.floor_wh, self._ceiling_wh) if limits.refill_w else 0.0
        self._refill_w = limits.refill_w
        self._self_consumption = Command(grid_w=limits.grid_w)
        self._settle()

    def set_extra_load(self, load_w: float) -> None:
        self.extra_load_w = load_w
        self._settle()

    def set_power_cut(self, power_cut: bool) -> None:
        self.power_cut = power_cut
        self._settle()

    def set_clock(self, now: float) -> None:
        """Put the clock to another time without any passing. Timers keep the time they have left."""
        self._due = deque((at + now - self.now, command) for at, command in self._due)
        self.now = now
        if self._past:
            self._past.clear()
        self._find_start()
        self._settle()

    def advance(self, unix_s: float) -> None:
        """Let time pass up to `unix_s`. An earlier time does nothing."""
        while self._event_s <= unix_s:
            self._integrate(self._event_s)
            if self.now >= self._bound_s:
                self.stored_wh = self._bound_wh
            self._settle()
        if unix_s > self.now:
            self._integrate(unix_s)

    def state(self, lag_s: float = 0.0) -> State:
        """The house now, or `lag_s` ago as far as it remembers."""
        if not (lag_s and self._past):
            return State(
                self.now, self.grid_w, self.battery_w, self.pv_w, self.load_w, self.stored_wh,
                self.commanded, self.power_cut, self.import_wh, self.export_wh,
                self.charged_wh, self.discharged_wh, self.pv_wh, self.load_wh,
            )  # fmt: skip
        at = max(self.now - lag_s, self._past[0].now)
        then = next(state for state in reversed(self._past) if state.now <= at)
        hours = (at - then.now) / 3600
        return msgspec.structs.replace(
            then,
            now=at,
            stored_wh=then.stored_wh + self._storing_w(then.battery_w) * hours,
            import_wh=then.import_wh + max(then.grid_w, 0) * hours,
            export_wh=then.export_wh + max(-then.grid_w, 0) * hours,
            charged_wh=then.charged_wh + max(-then.battery_w, 0) * hours,
            discharged_wh=then.discharged_wh + max(then.battery_w, 0) * hours,
            pv_wh=then.pv_wh + then.pv_w * hours,
            load_wh=then.load_wh + then.load_w * hours,
        )

    def _find_start(self) -> None:
        start = self.spec.start_unix_s
        self._start_s = self.now // 86_400 * 86_400 if start is None else start
        self._edge_s = -math.inf

    def _storing_w(self, battery_w: float) -> float:
        if battery_w > 0:
            return -battery_w / self.battery.discharge_efficiency
        return -battery_w * self.battery.charge_efficiency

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
        self.stored_wh += self._rise_w * hours
        self.pv_wh += self.pv_w * hours
        self.load_wh += self.load_w * hours

    def _read_profiles(self) -> None:
        spec = self.spec
        steps = max(len(spec.load_kw), len(spec.pv_kw))
        step, self._edge_s = _period(self.now, self._start_s, spec.step_s)
        self._demand_w = self._sun_w = 0.0
        if spec.repeat or 0 <= step < steps:
            if spec.load_kw:
                self._demand_w = 1000 * spec.load_kw[step % len(spec.load_kw)]
            if spec.pv_kw:
                self._sun_w = 1000 * spec.pv_kw[step % len(spec.pv_kw)]
            if spec.surprises:
                kettle, kettle_end_s = _period(self.now, self._start_s, spec.surprises.kettle_s)
                cloud, cloud_end_s = _period(self.now, self._start_s, spec.surprises.cloud_s)
                self._demand_w += spec.surprises.kettle_w(kettle)
                self._sun_w *= spec.surprises.sunlight(cloud)
                self._edge_s = min(self._edge_s, kettle_end_s, cloud_end_s)
        else:
            self._edge_s = self._start_s if step < 0 else math.inf

    def _settle(self) -> None:
        """Work out the powers that hold from now, and when they next change."""
        now, due = self.now, self._due
        if now >= self._edge_s:
            self._read_profiles()
        while due and due[0][0] <= now:
            self._command = due.popleft()[1]
        load_w, pv_w = self._demand_w + self.extra_load_w, self._sun_w
        low_w, high_w, target_w, grid_charging, output_w = self._command or self._self_consumption
        if high_w > 0 and high_w > output_w - pv_w:
            high_w = max(output_w - pv_w, 0.0)
        refilling = self.stored_wh < self._refill_to_wh - _TOLERANCE_WH
        if self.power_cut:
            # Nothing can be forced into or out of a dead grid, but a command still withholds the battery.
            low_w, high_w, target_w = min(low_w, 0.0), max(high_w, 0.0), 0.0
        elif refilling:
            high_w = min(high_w, -self._refill_w)
        most_w = self._discharge_w if self.stored_wh > self._floor_wh + _TOLERANCE_WH else 0.0
        least_w = -self._charge_w if self.stored_wh < self._ceiling_wh - _TOLERANCE_WH else 0.0
        if not (grid_charging or refilling):
            least_w = max(least_w, min(-pv_w, 0.0))
        battery_w = max(min(max(load_w - pv_w - target_w, low_w), high_w, most_w), least_w)
        grid_w = load_w - pv_w - battery_w
        if self.power_cut:
            if grid_w > 0 or not self.capacity_wh:
                load_w = pv_w = battery_w = 0.0  # The house goes dark.
            else:
                pv_w += grid_w
            grid_w = 0.0
        self.grid_w, self.battery_w, self.pv_w, self.load_w = grid_w, battery_w, pv_w, load_w

        self._rise_w = rise_w = self._storing_w(battery_w)
        self._bound_s = math.inf
        if rise_w:
            top_wh = self._refill_to_wh if refilling else self._ceiling_wh
            self._bound_wh = top_wh if rise_w > 0 else self._floor_wh
            self._bound_s = now + 3600 * (self._bound_wh - self.stored_wh) / rise_w
        self._event_s = min(self._edge_s, self._bound_s, due[0][0] if due else math.inf)
        if self._past is not None:
            self._past.append(self.state())


def _period(now: float, start_s: float, length_s: float) -> tuple[int, float]:
    """The number of the period that holds `now`, and its end, which is later than `now` despite rounding."""
    number = int((now - start_s) // length_s)
    if start_s + (number + 1) * length_s <= now:
        number += 1
    return number, start_s + (number + 1) * length_s
