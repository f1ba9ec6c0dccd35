"""A street as plain data, and what its simulators counted while it was lived through.

A scenario starts at a midnight in UTC. There are three ways to live it: `on_factory_setting` here,
`in_process.live`, and `as_processes.live`.
"""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property

import msgspec
import numpy as np

from sim_devices.bench import Bench, BenchSpec
from sim_devices.house import House, HouseSpec

START_S = datetime(2027, 1, 12, tzinfo=UTC).timestamp()
STATUS_EVERY_S = 30
_FORECAST_HOURS = 50


@dataclass(frozen=True)
class Home:
    """`house` and `devices` are those of a bench file, and `config` holds keys of the home's configuration."""

    name: str
    house: dict
    devices: tuple = ({"kind": "sunspec-meter"},)
    config: dict = field(default_factory=dict)

    @property
    def bench(self):
        return {"house": self.house | {"start_unix_s": START_S}, "devices": self.devices}


@dataclass(frozen=True)
class Scenario:
    """`terms` holds keys of the street file."""

    homes: tuple
    terms: dict
    hours: float
    cycle_s: float = 3.0
    forecast_hours: float | None = None
    """Homes know their true hourly means this far, and expect nothing after. None leaves them to learn."""

    @property
    def times_s(self):
        return START_S + self.cycle_s * np.arange(round(3600 * self.hours / self.cycle_s) + 1)

    def with_terms(self, **terms):
        return replace(self, terms=self.terms | terms)

    def write_files(self, rig):
        """For a rig whose homes have their devices."""
        rig.write_street({"timezone": "UTC"} | self.terms)
        for home, rigged in zip(self.homes, rig.homes, strict=True):
            config = {"cycle_s": self.cycle_s} | home.config
            if self.forecast_hours is not None:
                (rigged.folder / "forecast.csv").write_text(_hourly_means(home, self.forecast_hours))
                config["forecast"] = {"files": ["forecast.csv"]}
            rigged.configure(config, timeout_s=30)


def _hourly_means(home, hours):
    """They come from the house without its battery, so no inverter's limit hides any of the sun."""
    bare = {key: value for key, value in home.bench["house"].items() if key not in ("battery", "inverter_kw")}
    house, rows = House(msgspec.convert(bare, HouseSpec), START_S), ["start,load_kw,pv_kw\n"]
    for hour in range(_FORECAST_HOURS):
        load_wh, pv_wh = house.load_wh, house.pv_wh
        if hour < hours:
            house.advance(START_S + 3600 * (hour + 1))
        start = datetime.fromtimestamp(START_S + 3600 * hour, UTC)
        load_kw, pv_kw = (house.load_wh - load_wh) / 1000, (house.pv_wh - pv_wh) / 1000
        rows.append(f"{start:%Y-%m-%dT%H:%MZ},{load_kw:.4f},{pv_kw:.4f}\n")
    return "".join(rows)


@dataclass
class Lived:
    """One home's record. `lived["import_wh"]` is that value of its simulator at each of the scenario's times."""

    states: list = field(default_factory=list)
    statuses: list = field(default_factory=list)
    """As JSON, every `STATUS_EVERY_S`."""
    writes: list = field(default_factory=list)
    """For each device, the count of writes by register."""

    def __getitem__(self, key):
        return self._columns[key]

    @cached_property
    def _columns(self):
        return {key: np.array([state[key] for state in self.states]) for key in self.states[0]}

    @property
    def problems(self):
        """Each problem that was shown, and when first."""
        shown = {}
        for status in self.statuses:
            for problem in status["problems"]:
                shown.setdefault(problem, status["time_s"])
        return shown


def on_factory_setting(scenario):
    """The same houses and devices with no daemon."""
    return [_left_alone(home, scenario.times_s.tolist()) for home in scenario.homes]


def _left_alone(home, times_s):
    lived, now_s = Lived(), START_S
    bench = Bench(msgspec.convert(home.bench, BenchSpec), lambda: now_s)
    for now_s in times_s:  # noqa: B007 (the bench's clock reads it)
        lived.states.append(msgspec.structs.asdict(bench.state()))
    return lived
