"""What the devices said in one cycle. None means missing; it never means zero."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Counters:
    """The devices' own lifetime counters, as read: they may reset, wrap or dip."""

    import_kwh: float | None = None
    export_kwh: float | None = None
    charged_kwh: float | None = None
    discharged_kwh: float | None = None
    pv_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class Reading:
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
