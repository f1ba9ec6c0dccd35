"""What the owner says about the battery, the car and hot water, and how they are driven."""

import re
from dataclasses import dataclass
from typing import Annotated

import msgspec
from msgspec import Meta

from controller.core.forecast.bands import weekdays
from controller.core.planning.problem import ChargeFrom, DischargeTo

Power = Annotated[float, Meta(ge=0, le=100_000)]
Efficiency = Annotated[float, Meta(ge=0.1, le=1)]
_DEFAULT_RESERVE_PERCENT = 10.0


class BatterySettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[battery]` table. Ratings that are left out come from the inverter; of two powers the lower holds."""

    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    charge_kw: Power | None = None
    discharge_kw: Power | None = None
    reserve_percent: Annotated[float, Meta(ge=0, le=100)] | None = None
    """One that is written out holds in the inverter's own mode too. The default binds only commands."""
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    wear_per_kwh: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    """The tariff's, which settlement uses, when left out."""
    end_value_per_kwh: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    """Derived from the prices when left out."""
    inverter_kw: Annotated[float, Meta(gt=0, le=100_000)] | None = None
    """The AC limit that the battery shares with PV. Read or learnt when left out."""
    charge_from: ChargeFrom | None = None
    """When left out, "any" unless the owner has forbidden grid charging in the inverter."""
    discharge_to: DischargeTo = "any"

    @property
    def least_percent(self) -> float:
        """No command takes the battery below this."""
        return _DEFAULT_RESERVE_PERCENT if self.reserve_percent is None else self.reserve_percent


class CarNeed(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """So many kWh by a time of day, on the days on which the car leaves."""

    kwh: Annotated[float, Meta(ge=0, le=1000)]
    by: Annotated[str, Meta(max_length=20)] = "07:00"
    days: Annotated[str, Meta(max_length=400)] | None = None

    def __post_init__(self) -> None:
        weekdays(self.days)
        _ = self.minute

    @property
    def minute(self) -> int:
        """Of the day."""
        clock = re.fullmatch(r"([01]?\d|2[0-4])(?:[:.]([0-5]\d)(?::00)?)?", self.by.strip())
        if clock is None or (minute := 60 * int(clock[1]) + int(clock[2] or 0)) > 1440:
            raise ValueError(f'by is {self.by!r}; write a time of day, like "07:00" or "17:30"')
        return minute


class CarSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[car]` table. With no need, the car charges at once."""

    needs: Annotated[tuple[CarNeed, ...], Meta(max_length=50)] = ()
    charge_kw: Annotated[float, Meta(gt=0, le=1000)] | None = None
    """Of this and the charger's rating, the lower holds."""
    margin_minutes: Annotated[float, Meta(ge=0, le=600)] = 30.0
    """How long before its time the car should be ready."""


class TankSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[tank]` table."""

    capacity_kwh: Annotated[float, Meta(gt=0, le=1000)]
    """The heat that can be drawn between `hot_c` and `cold_c`."""
    heat_kw: Annotated[float, Meta(gt=0, le=1000)] | None = None
    """The heater's when left out."""
    reserve_percent: Annotated[float, Meta(ge=0, le=100)] = 30.0
    """The least that is kept for a draw that nobody foresaw."""
    cold_c: Annotated[float, Meta(ge=0, le=100)] = 40.0
    hot_c: Annotated[float, Meta(ge=0, le=100)] = 60.0
    """What a sensor shows when the tank is spent, and when its thermostat cuts out."""

    def __post_init__(self) -> None:
        if self.hot_c <= self.cold_c:
            raise ValueError(f"hot_c is {self.hot_c:g}; it must be above cold_c, {self.cold_c:g}")


@dataclass(frozen=True)
class ControlSettings:
    """How one home steers, and by which clock."""

    battery: BatterySettings | None = None
    control: bool = False
    fuse_kw: float | None = None
    cycle_s: float = 3.0
    hold_s: float = 60.0
    """The longest that a command may stay in force. It must be safe for all of that time."""
    lag_s: float = 10.0
    """The longest that the meter and the inverter take to show a change."""
    earliest_s: float = 1e9
    """A calendar clock that shows less has not been set."""
    stepped: bool = False
    """Whether the devices live by a calendar that someone else moves, and not by the monotonic clock."""
    car: CarSettings | None = None
    tank: TankSettings | None = None
    curtail: bool = False
    export_limit_kw: float | None = None

    @property
    def fresh_s(self) -> float:
        """How long a reading or a sum may stand in for one that did not come."""
        return 3 * self.cycle_s + 3
