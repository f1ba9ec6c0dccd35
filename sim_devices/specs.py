"""What a bench file says about a house. Every default is the ideal: no lag, ramp, loss, limit or noise."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

Kilowatts = Annotated[float, Meta(ge=0, le=100_000)]
KilowattHours = Annotated[float, Meta(ge=0, le=1e6)]
Watts = Annotated[float, Meta(ge=0, le=1e6)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Share = Annotated[float, Meta(ge=0, le=1)]
Hour = Annotated[float, Meta(ge=0, le=24)]
Delay = Annotated[float, Meta(ge=0, le=3600)]
Period = Annotated[float, Meta(ge=1, le=86_400)]
Profile = Annotated[tuple[Annotated[float, Meta(ge=-100_000, le=100_000)], ...], Meta(max_length=1_000_000)]
Efficiency = Annotated[float, Meta(gt=0, le=1)]
UnixTime = Annotated[float, Meta(ge=0, le=1e11)]
Taper = Annotated[tuple[tuple[Percent, Kilowatts], ...], Meta(max_length=100)]


class BatterySpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A battery with its inverter. Powers are on the AC side."""

    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] = 10.0
    charge_kw: Kilowatts = 5.0
    discharge_kw: Kilowatts = 5.0
    initial_kwh: KilowattHours | None = None  # half full
    min_kwh: KilowattHours = 0.0  # no register tells this or max_kwh
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    response_s: Delay = 0.0  # from a command to its effect
    max_kwh: KilowattHours | None = None
    floor_percent: Percent = 0.0  # the owner's settings in the inverter
    ceiling_percent: Percent = 100.0
    loop_s: Delay = 0.0  # from a change at the meter to the inverter's answer
    ramp_w_per_s: Annotated[float, Meta(ge=1, le=1e8)] | None = None
    standby_w: Watts = 0.0
    taper: Taper = ()  # from each percentage up, the most that it takes
    discharge_taper: Taper = ()  # from each percentage down, the most that it gives
    percent_step: Percent = 0.0  # of the charge reading

    def __post_init__(self) -> None:
        for key in ("initial_kwh", "min_kwh", "max_kwh"):
            kwh = getattr(self, key)
            if kwh is not None and kwh > self.capacity_kwh:
                raise ValueError(f"{key} is {kwh:g}; use at most capacity_kwh, {self.capacity_kwh:g}")
        if self.max_kwh is not None and self.max_kwh < self.min_kwh:
            raise ValueError(f"max_kwh is {self.max_kwh:g}; use at least min_kwh, {self.min_kwh:g}")
        if self.floor_percent >= self.ceiling_percent:
            raise ValueError(
                f"floor_percent is {self.floor_percent:g}; "
                f"use less than ceiling_percent, {self.ceiling_percent:g}"
            )


class Surprises(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Kettles, and dull spells of a fixed length."""

    seed: int = 0
    kettles_per_day: Annotated[float, Meta(ge=0, le=1000)] = 8.0
    kettle_kw: Kilowatts = 2.0
    kettle_s: Period = 180.0
    cloud_share: Share = 0.3
    cloud_s: Period = 600.0


class Appliance(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A load that its thermostat switches on and off, such as an oven or a hob."""

    power_kw: Kilowatts = 2.0
    period_s: Period = 60.0
    duty: Share = 0.5
    hours: Annotated[tuple[tuple[Hour, Hour], ...], Meta(max_length=100)] = ((0.0, 24.0),)  # UTC
    jitter: Share = 0.0
    seed: int = 0


class Clouds(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Passing clouds, with spells of sun and shade from seconds to minutes long."""

    seed: int = 0
    share: Share = 0.4  # of the time
    shortest_s: Period = 10.0
    longest_s: Period = 300.0
    darkest: Share = 0.2  # the least of the sunlight that a cloud lets through
    edge_s: Delay = 6.0

    def __post_init__(self) -> None:
        if self.shortest_s > self.longest_s:
            raise ValueError(f"shortest_s is {self.shortest_s:g}; use at most longest_s, {self.longest_s:g}")


class DiverterSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A water heater that takes whatever the meter shows as export."""

    power_kw: Kilowatts = 3.0
    reaction_s: Annotated[float, Meta(ge=0.1, le=3600)] = 2.0
    export_w: Watts = 50.0  # what it leaves to the grid
    tank_kwh: Annotated[float, Meta(gt=0, le=1e6)] = 10.0
    initial_kwh: KilowattHours = 0.0
    draw_kw: Kilowatts = 0.0  # hot water used, as a steady flow

    def __post_init__(self) -> None:
        if self.initial_kwh > self.tank_kwh:
            raise ValueError(f"initial_kwh is {self.initial_kwh:g}; use at most tank_kwh, {self.tank_kwh:g}")


class Stay(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A time in which the car is plugged in, counted from the start of the profiles, and what it has room for."""

    at_s: UnixTime = 0.0
    for_s: UnixTime = 1e10
    kwh: KilowattHours = 30.0


class CarSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An electric car. Without a charger among the devices, it charges as soon as it comes."""

    charge_kw: Annotated[float, Meta(gt=0, le=100_000)] = 11.04
    phases: Literal[1, 2, 3] = 3
    stays: Annotated[tuple[Stay, ...], Meta(max_length=1000)] = (Stay(),)
    every_s: Annotated[float, Meta(ge=60, le=1e11)] | None = None  # the stays repeat
    min_amps: Annotated[float, Meta(ge=6, le=63)] = 6.0  # offered less, it draws a little and gives up
    sleeps_after_s: Period | None = None  # of waiting for current
    wakes_by: Literal["offer", "pilot"] = "offer"  # a second offer, or only a drop of the pilot signal
    cools_after_s: Delay | None = None  # of each charge, it stops to start its cooling
    cools_for_s: Delay = 60.0


class TankSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A hot-water tank. Without a heater among the devices, only its thermostat switches it."""

    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] = 5.0
    initial_kwh: KilowattHours | None = None  # half full
    heat_kw: Annotated[float, Meta(gt=0, le=100_000)] = 3.0
    draw_kw: Annotated[tuple[Kilowatts, ...], Meta(max_length=1_000_000)] = (0.25,)
    band_kwh: KilowattHours = 0.0  # how far it cools before the thermostat closes again
    cold_c: Percent = 40.0  # when empty
    hot_c: Percent = 60.0

    def __post_init__(self) -> None:
        for key in ("initial_kwh", "band_kwh"):
            if (kwh := getattr(self, key) or 0) > self.capacity_kwh:
                raise ValueError(f"{key} is {kwh:g}; use at most capacity_kwh, {self.capacity_kwh:g}")
        if 0 < self.band_kwh < 0.01:
            raise ValueError(f"band_kwh is {self.band_kwh:g}; use 0, or 0.01 and more")


class Backup(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How the inverter carries the house in a power cut."""

    gap_s: Delay = 0.0
    hertz: Annotated[float, Meta(ge=40, le=70)] = 53.0
    obeys_commands: bool = True  # so that a command or a limit can leave the house dark
    below_floor: bool = False  # the floor is a reserve for power cuts


class PowerCut(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A time without grid, counted from the start of the profiles."""

    at_s: UnixTime
    for_s: UnixTime


class HouseSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[house]` table."""

    load_kw: Profile = ()
    pv_kw: Profile = ()
    step_s: Annotated[float, Meta(ge=1, le=86_400 * 366)] = 3600.0
    start_unix_s: UnixTime | None = None  # the midnight, in UTC, before the house starts
    repeat: bool = True  # otherwise load and PV are zero outside the profiles
    battery: BatterySpec | None = None
    surprises: Surprises | None = None
    appliances: Annotated[tuple[Appliance, ...], Meta(max_length=64)] = ()
    clouds: Clouds | None = None
    inverter_kw: Annotated[float, Meta(gt=0, le=100_000)] | None = None  # for PV and battery together
    feed_in_kw: Kilowatts | None = None
    diverter: DiverterSpec | None = None
    second_battery: BatterySpec | None = None
    car: CarSpec | None = None
    tank: TankSpec | None = None
    backup: Backup = Backup()
    power_cuts: Annotated[tuple[PowerCut, ...], Meta(max_length=1000)] = ()

    def __post_init__(self) -> None:
        if self.load_kw and self.pv_kw and len(self.load_kw) != len(self.pv_kw):
            lengths = len(self.load_kw), len(self.pv_kw)
            if 1 not in lengths:
                raise ValueError(
                    f"load_kw has {lengths[0]} values and pv_kw has {lengths[1]}; "
                    "give both as many, or one value for a constant"
                )
