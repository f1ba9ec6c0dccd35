"""Turns each cycle's readings into the one frozen picture that everything is decided from."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from controller.core.control.gauge import Gauge
from controller.core.control.learning import Learnt, LimitLearner
from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.net_load import NetLoad
from controller.core.control.overrides import Overrides
from controller.core.control.premise import Moment, Premise
from controller.core.control.reading import Reading
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.control.tally import possible
from controller.core.planning.copying import replace
from controller.core.planning.problem import Battery

_MOST_KW = 1e5
_LATEST_S = 2**36
_SAME_PART = 0.005  # of the capacity
_FLAT_OUT = 0.8
_OFF_EDGE_KW = 0.1
_CAP_BELOW = 0.85
_SPOILT = {
    "reversed": "the meter is reversed",
    "second battery": "a second battery answers its moves",
    "unseen": "its moves do not show at the meter",
}


class Now(NamedTuple):
    """Slots and prices go by the calendar clock, which can jump. Deadlines go by the monotonic one."""

    unix_s: float
    monotonic_s: float


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The home in one cycle."""

    now: Now
    clock_set: bool
    reading: Reading
    """As read, less the impossible values."""
    net_kw: float | None
    """Load less PV. A battery that is not in the configuration counts as load."""
    battery: Battery | None
    """With the charge that it has now, and every limit that is set, read or learnt; None while unknown."""
    hindrance: str | None
    """Why the battery must be left to its inverter, if it must."""
    overrides: Overrides
    hold_s: float
    """For how long a command must be safe, counted from when the charge was read."""
    unshown_kwh: float = 0.0
    """What the battery has given that its charge reading does not show yet."""
    lived_s: float = 0.0
    """The time that has passed for the devices since the start."""
    held: Range | None = None
    """The range that the inverter holds; None in its own mode."""
    floor_kwh: float = 0.0
    """Where the inverter's own mode stops."""
    keeps_reserve: bool = False
    """Whether that mode must be stopped at the reserve, because the owner has set one above the floor."""
    caps: Range = OWN_MODE
    """The owner's limits on power, where they are lower than the inverter's. They hold in its own mode too."""
    own_mode_rests: bool = False
    """Whether the inverter, left alone, fails to even out the meter."""
    learnt: Learnt = Learnt()  # noqa: RUF009 (frozen)
    probe_kw: float | None = None
    """The power that a trial of the meter asks for."""
    meter_sign: int = 1
    """-1 if the meter was found to be reversed. The readings are as it gave them."""


class Monitor:
    """Watches the devices from cycle to cycle: what is fresh, what the battery can do, and whether it shows."""

    def __init__(self, settings: ControlSettings, learnt: Learnt | None = None) -> None:
        self.learner = LimitLearner(learnt or Learnt())
        self.premise = Premise(settings.lag_s)
        self._settings = settings
        self._net = NetLoad(settings.lag_s)
        self._gauge = Gauge()
        self._then: Now | None = None
        self._lived_s = 0.0
        self._held: Range | None = None
        self._caps = OWN_MODE
        self._ratings: dict[str, float] = {}
        self._last_net: tuple[float, float, Now] | None = None
        self._last_battery: tuple[Battery, float, Now] | None = None

    def commanded(self, held: Range | None) -> None:
        if held != self._held:
            self._net.commanded(held or OWN_MODE, self._lived_s)
        self._held = held
        self.premise.commanded(held)

    def take(self, reading: Reading, overrides: Overrides, now: Now) -> Snapshot:
        settings, passed_s = self._settings, self._passed_s(now)
        self._then = now
        self._lived_s += passed_s
        reading = self._rated(self._possible(reading))
        battery_kw = reading.battery_kw if settings.battery else 0.0
        if reading.grid_kw is not None and battery_kw is not None:
            self._last_net = self._net.update(reading.grid_kw, battery_kw, self._lived_s), self._lived_s, now
        net_kw = self._last_net[0] if self._last_net and self._fresh(*self._last_net[1:]) else None
        own, age_s = self._watch_battery(reading, now, passed_s)
        battery = own and self._narrowed(own, overrides)
        clock_set = settings.earliest_s <= now.unix_s < _LATEST_S
        hindrance = self._hindrance(reading, clock_set, net_kw, battery, overrides)
        if own is None or battery is None or hindrance or overrides.action:
            self.premise.watch(None)
        else:
            self._try_meter(reading, own)
        self.premise.age(self._lived_s)
        finding, probe_kw = self.premise.finding, self.premise.probe_kw
        if battery and finding == "diverter":
            battery = replace(battery, discharge_to="home")
        if finding and probe_kw is None:
            hindrance = hindrance or _SPOILT.get(finding)
        return Snapshot(
            now,
            clock_set,
            reading,
            net_kw,
            battery,
            hindrance,
            overrides,
            hold_s=settings.hold_s + age_s,
            unshown_kwh=self._gauge.drawn_kwh,
            lived_s=self._lived_s,
            held=self._held,
            floor_kwh=own.min_kwh if own else 0.0,
            keeps_reserve=bool(own and battery and self._keeps_reserve(own, battery, reading, overrides)),
            caps=self._caps,
            own_mode_rests=self.learner.own_mode_rests,
            learnt=self.learner.learnt,
            probe_kw=probe_kw,
            meter_sign=-1 if finding == "reversed" else 1,
        )

    def _watch_battery(self, reading: Reading, now: Now, passed_s: float) -> tuple[Battery | None, float]:
        """The battery with its inverter's own limits, and how long ago its charge was read."""
        settings, learner = self._settings, self.learner
        if settings.battery is None:
            return None, 0.0
        if read := _battery(settings.battery, reading, learner.learnt, settings):
            self._last_battery = read, self._lived_s, now
            self._caps = Range(
                -_cap_kw(read.charge_kw, reading.max_charge_kw),
                _cap_kw(read.discharge_kw, reading.max_discharge_kw),
            )
            # By a clock that is not set, every stored limit would seem too old.
            if self.premise.finding != "reversed" and now.unix_s >= settings.earliest_s:
                learner.watch(read, self._held, reading, now.unix_s, passed_s)
        if self._last_battery is None:
            return None, 0.0
        last, read_s, read_at = self._last_battery
        most_kw = min((self._held or OWN_MODE).high_kw, last.discharge_kw)
        # A charge that came without the ratings is not in `last`.
        percent = reading.charge_percent if read else None
        self._gauge.watch(last, percent, most_kw, reading.battery_kw, passed_s)
        return (last, self._lived_s - read_s) if self._fresh(read_s, read_at) else (None, 0.0)

    def _try_meter(self, reading: Reading, battery: Battery) -> None:
        grid_kw, battery_kw, (low_kw, high_kw) = reading.grid_kw, reading.battery_kw, self._held or OWN_MODE
        if grid_kw is None or battery_kw is None:
            return
        flat_out = not -_FLAT_OUT * battery.charge_kw < battery_kw < _FLAT_OUT * battery.discharge_kw
        evening_out = low_kw + _OFF_EDGE_KW < battery_kw < high_kw - _OFF_EDGE_KW
        steered_kw = sum(possible(each.power_kw) or 0.0 for each in (reading.car, reading.tank) if each)
        self.premise.watch(
            Moment(
                self._lived_s, grid_kw, battery_kw, reading.pv_kw or 0.0, flat_out, evening_out, steered_kw
            )
        )

    def _passed_s(self, now: Now) -> float:
        """Since the last cycle, for the devices. A real calendar may jump; a stepped one is all that they have."""
        then = self._then or now
        if self._settings.stepped:
            return max(now.unix_s - then.unix_s, 0.0)
        return max(now.monotonic_s - then.monotonic_s, 0.0)

    def _fresh(self, lived_s: float, then: Now) -> bool:
        """The calendar counts too: the monotonic clock stands still while a board is suspended."""
        assert self._then is not None
        return max(self._lived_s - lived_s, self._then.unix_s - then.unix_s) <= self._settings.fresh_s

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
                ("floor_percent", 0, 100),
                ("ceiling_percent", 0, 100),
                ("inverter_kw", 1e-3, _MOST_KW),
            )
            if (value := getattr(reading, name)) is not None and not low <= value <= high
        }
        if not impossible:
            return reading
        problem = f"A device gave an impossible {' and '.join(impossible)}. Check it with `coopgrid probe`."
        return replace(reading, problems=(*reading.problems, problem), **impossible)  # type: ignore[arg-type]

    def _rated(self, reading: Reading) -> Reading:
        """Some give a power limit of zero, or none, while full or empty. That is no rating to plan a day with."""
        kept = {}
        for name in ("max_charge_kw", "max_discharge_kw"):
            if rated_kw := getattr(reading, name):
                self._ratings[name] = rated_kw
            elif name in self._ratings:
                kept[name] = self._ratings[name]
        return replace(reading, **kept) if kept else reading  # type: ignore[arg-type]

    def _narrowed(self, battery: Battery, overrides: Overrides) -> Battery:
        """By the reserves, and by what the battery has shown that it cannot do."""
        own, shown = self._settings.battery, self.learner
        assert own is not None
        percent = max(own.least_percent, (overrides.reserve and overrides.reserve.reserve_percent) or 0)
        return replace(
            battery,
            min_kwh=max(battery.min_kwh, battery.capacity_kwh * percent / 100),
            charge_kw=min(battery.charge_kw, shown.charge_kw),
            discharge_kw=min(battery.discharge_kw, shown.discharge_kw),
            taper=shown.learnt.taper(battery.capacity_kwh),
        )

    def _keeps_reserve(self, own: Battery, narrowed: Battery, reading: Reading, overrides: Overrides) -> bool:
        """A hold that would darken the house in a power cut defeats a standing reserve's purpose."""
        settings = self._settings.battery
        written = settings is not None and settings.reserve_percent is not None and not reading.modes.darkens
        above_floor = narrowed.min_kwh > own.min_kwh + _SAME_PART * own.capacity_kwh
        return above_floor and (written or overrides.reserve is not None)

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
            (self.learner.wayward, "it did not do what it was told"),
        ):
            if applies:
                return reason
        return reading.uncontrollable


def _battery(
    settings: BatterySettings, reading: Reading, learnt: Learnt, home: ControlSettings
) -> Battery | None:
    """`min_kwh` is the inverter's own floor, with no reserve."""
    capacity_kwh = settings.capacity_kwh or reading.capacity_kwh
    charge_kw = _lowest(settings.charge_kw, reading.max_charge_kw)
    discharge_kw = _lowest(settings.discharge_kw, reading.max_discharge_kw)
    if reading.charge_percent is None or capacity_kwh is None or charge_kw is None or discharge_kw is None:
        return None
    floor, ceiling, inverter_kw = (
        limit.value if limit else None
        for limit in (learnt.floor_percent, learnt.ceiling_percent, learnt.inverter_kw)
    )
    floor = max(reading.floor_percent or 0.0, floor or 0.0)
    ceiling = _lowest(reading.ceiling_percent, ceiling)
    return Battery(
        capacity_kwh=capacity_kwh,
        initial_kwh=capacity_kwh * reading.charge_percent / 100,
        charge_kw=charge_kw,
        discharge_kw=discharge_kw,
        min_kwh=capacity_kwh * floor / 100,
        charge_efficiency=settings.charge_efficiency,
        discharge_efficiency=settings.discharge_efficiency,
        ceiling_kwh=None if ceiling is None or not floor < ceiling < 100 else capacity_kwh * ceiling / 100,
        inverter_kw=_lowest(settings.inverter_kw, reading.inverter_kw, inverter_kw),
        # A learnt limit may be one on feeding in, and says nothing of charging.
        intake_kw=_lowest(settings.inverter_kw, reading.inverter_kw),
        fuse_kw=home.fuse_kw,
        export_limit_kw=home.export_limit_kw,
        charge_from=settings.charge_from or ("surplus" if reading.grid_charging is False else "any"),
        discharge_to=settings.discharge_to,
    )


def _cap_kw(lower_kw: float, reported_kw: float | None) -> float:
    """A figure copied from a data sheet is no wish to spare the battery."""
    return lower_kw if reported_kw and lower_kw < _CAP_BELOW * reported_kw else inf


def _lowest(*known: float | None) -> float | None:
    return min((value for value in known if value is not None), default=None)
