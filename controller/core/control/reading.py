"""What the devices said in one cycle. None means missing; it never means zero."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from controller.core.control.limits import Range


@dataclass(frozen=True, slots=True)
class Counters:
    """The devices' own lifetime counters, as read: they may reset, wrap or dip."""

    import_kwh: float | None = None
    export_kwh: float | None = None
    charged_kwh: float | None = None
    discharged_kwh: float | None = None
    pv_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class Modes:
    """The ranges that the inverter may be given just now, beside its own mode. The defaults are an ideal one's.

    It offers only what it runs by itself, costs no PV, and lapses or has the owner's consent.
    """

    setpoints_kw: tuple[float, float] | None = (-inf, inf)
    """The lowest and the highest single power."""
    windows: bool = True
    """Any range at all."""
    caps: bool = False
    """Any range that includes zero."""
    no_charge: bool = False
    """The range from zero up."""
    no_discharge: bool = False
    """The range from zero down."""
    change_every_s: float = 0.0
    """The mean time between changes that it can keep up all day; zero if they are free."""
    changes_left: float = inf
    """How many changes it would take now, one after the other."""
    darkens: bool = False
    """Whether a range that withholds discharge would leave the house dark in a power cut."""

    def offers(self, wanted: Range) -> bool:
        low_kw, high_kw = wanted
        if low_kw == high_kw and self.setpoints_kw and self.setpoints_kw[0] <= low_kw <= self.setpoints_kw[1]:
            return True
        return (
            self.windows
            or (self.caps and low_kw <= 0 <= high_kw)
            or (self.no_charge and wanted == (0, inf))
            or (self.no_discharge and wanted == (-inf, 0))
        )


@dataclass(frozen=True, slots=True)
class CarReading:
    """What a charger said."""

    plugged: bool
    power_kw: float | None = None
    least_kw: float = 0.0
    most_kw: float | None = None
    """It gives nothing, or a power between these two, on the phases that the car uses."""
    session_kwh: float | None = None
    """Since the car was plugged in."""
    full: bool = False
    """The car is offered power and has stopped taking it."""
    uncontrollable: str | None = None


@dataclass(frozen=True, slots=True)
class TankReading:
    """What a water heater said."""

    power_kw: float | None = None
    most_kw: float | None = None
    on_off: bool = False
    """It heats with all of its power or none."""
    temperature_c: float | None = None
    satisfied: bool = False
    """It may heat, but its thermostat has cut out."""
    uncontrollable: str | None = None
    heated_kwh: float | None = None
    """Its lifetime counter, if it has one."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One cycle's values from all of a home's devices."""

    grid_kw: float | None = None
    pv_kw: float | None = None
    battery_kw: float | None = None
    charge_percent: float | None = None
    capacity_kwh: float | None = None
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    grid_present: bool | None = None
    counters: Counters = field(default_factory=Counters)
    problems: tuple[str, ...] = ()
    uncontrollable: str | None = None
    """Why the inverter takes no commands, if it does not."""
    modes: Modes = field(default_factory=Modes)
    floor_percent: float | None = None
    ceiling_percent: float | None = None
    """The charge levels at which the inverter itself stops."""
    inverter_kw: float | None = None
    """The AC limit of a hybrid, which its PV and its battery share."""
    grid_charging: bool | None = None
    """Whether the owner's own setting in the inverter lets it charge from the grid."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """Which device the counters of "grid", "battery" and "pv" belong to, where that is known."""
    car: CarReading | None = None
    tank: TankReading | None = None
    """None also while the device does not answer."""
    can_curtail: bool = False
    pv_limited: bool = False
    """Whether the limit that this home set is holding PV back."""
