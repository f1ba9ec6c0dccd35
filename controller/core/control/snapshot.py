"""Turns each cycle's readings into the one frozen picture that everything is decided from."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from controller.core.control.gauge import Gauge
from controller.core.control.net_load import NetLoad
from controller.core.control.obedience import Obedience
from controller.core.control.overrides import Overrides
from controller.core.control.reading import Reading
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.planning.problem import Battery

_MOST_KW = 1e5
_LATEST_S = 2**36


class Now(NamedTuple):
    """Slots and prices go by the calendar clock, which can jump. Deadlines go by the monotonic one."""

    unix_s: float
    monotonic_s: float


@dataclass(frozen=True, slots=True)
class Snapshot:
    now: Now
    clock_set: bool
    reading: Reading
    """As read, less the impossible values."""
    net_kw: float | None
    """Load less PV. A battery that is not in the configuration counts as load."""
    battery: Battery | None
    """With the charge that it has now, and the storm reserve if there is one; None while unknown."""
    hindrance: str | None
    """Why the battery must be left to its inverter, if it must."""
    overrides: Overrides
    hold_s: float
    """For how long a command must be safe, counted from when the charge was read."""
    unshown_kwh: float = 0.0
    """What the battery has given that its charge reading does not show yet."""


class Monitor:
    def __init__(self, settings: ControlSettings) -> None:
        self.obedience = Obedience()
        self._settings = settings
        self._net = NetLoad(settings.lag_s)
        self._gauge = Gauge()
        self._then: Now | None = None
        self._lived_s = 0.0
        self._told_kw: float | None = None
        self._last_net: tuple[float, Now] | None = None
        self._last_battery: tuple[Battery, Now] | None = None

    def commanded(self, battery_kw: float | None, now: Now) -> None:
        self._told_kw = battery_kw
        if battery_kw is not None:
            self._net.commanded(battery_kw, now.monotonic_s)

    def take(self, reading: Reading, overrides: Overrides, now: Now) -> Snapshot:
        settings = self._settings
        reading = self._possible(reading)
        self._lived_s += self._passed_s(now)
        battery_kw = reading.battery_kw if settings.battery else 0.0
        if reading.grid_kw is not None and battery_kw is not None:
            self._last_net = self._net.update(reading.grid_kw, battery_kw, now.monotonic_s), now
        net_kw = self._last_net[0] if self._last_net and self._fresh(self._last_net[1], now) else None
        battery, age_s = None, 0.0
        if settings.battery:
            self.obedience.watch(self._told_kw, battery_kw, reading.charge_percent or 0.0, self._lived_s)
            if read := _battery(settings.battery, reading):
                self._last_battery = read, now
            if self._last_battery:
                last, read_at = self._last_battery
                # A charge that came without the ratings is not in `last`.
                percent = reading.charge_percent if read else None
                self._gauge.watch(last, percent, self._told_kw, battery_kw, self._passed_s(now))
                if self._fresh(read_at, now):
                    battery = self._narrowed(last, overrides)
                    age_s = now.monotonic_s - read_at.monotonic_s
        self._then = now
        clock_set = settings.earliest_s <= now.unix_s < _LATEST_S
        hindrance = self._hindrance(reading, clock_set, net_kw, battery, overrides)
        hold_s, unshown_kwh = settings.hold_s + age_s, self._gauge.drawn_kwh
        return Snapshot(now, clock_set, reading, net_kw, battery, hindrance, overrides, hold_s, unshown_kwh)

    def _passed_s(self, now: Now) -> float:
        """Since the last cycle, for the devices. A real calendar may jump; a stepped one is all that they have."""
        then = self._then or now
        calendar_s = now.unix_s - then.unix_s
        if self._settings.stepped:
            return max(calendar_s, 0.0)
        return max(now.monotonic_s - then.monotonic_s, 0.0)

    def _fresh(self, then: Now, now: Now) -> bool:
        return max(now.monotonic_s - then.monotonic_s, now.unix_s - then.unix_s) <= self._settings.fresh_s

    def _possible(self, reading: Reading) -> Reading:
        settings = self._settings
        grid_kw = 4 * settings.fuse_kw if settings.fuse_kw else _MOST_KW
        rated = self._last_battery and self._last_battery[0]
        battery_kw = 2 * max(rated.charge_kw, rated.discharge_kw, 25) if rated else _MOST_KW
        impossible = {
            name: None
            for name, low, high in (
                ("grid_kw", -grid_kw, grid_kw),
                ("pv_kw", -_MOST_KW, _MOST_KW),
                ("battery_kw", -battery_kw, battery_kw),
                ("charge_percent", 0, 100),
                ("capacity_kwh", 1e-6, 1e6),
                ("max_charge_kw", 0, _MOST_KW),
                ("max_discharge_kw", 0, _MOST_KW),
            )
            if (value := getattr(reading, name)) is not None and not low <= value <= high
        }
        if not impossible:
            return reading
        problem = f"A device gave an impossible {' and '.join(impossible)}. Check it with `coopgrid probe`."
        return replace(reading, problems=(*reading.problems, problem), **impossible)  # type: ignore[arg-type]

    def _narrowed(self, battery: Battery, overrides: Overrides) -> Battery:
        if overrides.reserve:
            storm_kwh = battery.capacity_kwh * (overrides.reserve.reserve_percent or 0) / 100
            battery = replace(battery, min_kwh=max(battery.min_kwh, storm_kwh))
        shown = self.obedience
        if shown.charge_kw < battery.charge_kw or shown.discharge_kw < battery.discharge_kw:
            battery = replace(
                battery,
                charge_kw=min(battery.charge_kw, shown.charge_kw),
                discharge_kw=min(battery.discharge_kw, shown.discharge_kw),
            )
        return battery

    def _hindrance(
        self,
        reading: Reading,
        clock_set: bool,
        net_kw: float | None,
        battery: Battery | None,
        overrides: Overrides,
    ) -> str | None:
        action = overrides.action.kind if overrides.action else None
        unrated = reading.charge_percent is not None and battery is None
        for applies, reason in (
            (self._settings.battery is None, "this home has no battery"),
            (not self._settings.control, "control is switched off in the configuration"),
            (action == "observe", "you asked for observing only"),
            (action == "pause", "you paused control"),
            (reading.grid_present is False, "the grid is down"),
            (not clock_set, "the clock is not set"),
            (
                unrated,
                "its ratings are unknown: set capacity_kwh, charge_kw and discharge_kw under [battery]",
            ),
            (battery is None, "the battery cannot be read"),
            (net_kw is None, "the home's power cannot be read"),
            (self.obedience.wayward, "it did not do what it was told"),
        ):
            if applies:
                return reason
        return reading.uncontrollable


def _battery(settings: BatterySettings, reading: Reading) -> Battery | None:
    capacity_kwh = settings.capacity_kwh or reading.capacity_kwh
    charge_kw = _lower(settings.charge_kw, reading.max_charge_kw)
    discharge_kw = _lower(settings.discharge_kw, reading.max_discharge_kw)
    if reading.charge_percent is None or capacity_kwh is None or math.isinf(charge_kw + discharge_kw):
        return None
    return Battery(
        capacity_kwh=capacity_kwh,
        initial_kwh=capacity_kwh * reading.charge_percent / 100,
        charge_kw=charge_kw,
        discharge_kw=discharge_kw,
        min_kwh=capacity_kwh * settings.reserve_percent / 100,
        charge_efficiency=settings.charge_efficiency,
        discharge_efficiency=settings.discharge_efficiency,
    )


def _lower(one: float | None, other: float | None) -> float:
    return min(math.inf if one is None else one, math.inf if other is None else other)
