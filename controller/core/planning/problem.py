"""What is planned, and what comes of it. Battery power > 0 is discharge; grid power > 0 is import."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Method = Literal["admm", "codes"]
ChargeFrom = Literal["any", "surplus"]
DischargeTo = Literal["any", "home"]
Taper = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Battery:
    """A battery with every limit of its home. The plan, waiting, following and the shadow all go by this."""

    capacity_kwh: float
    initial_kwh: float
    charge_kw: float
    discharge_kw: float
    min_kwh: float = 0.0
    wear_per_kwh: float = 0.0
    end_value_per_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_slots: int = 0
    """The plan may not move it in this many first slots: an override holds it, and its power counts as load."""
    ceiling_kwh: float | None = None
    """Where the inverter stops charging, if that is below the capacity. Its floor is part of `min_kwh`."""
    taper: Taper = ()
    """Rising stored energies in kWh, each with the most kW that the battery takes from there on."""
    inverter_kw: float | None = None
    """The AC limit that the battery shares with PV."""
    fuse_kw: float | None = None
    charge_from: ChargeFrom = "any"
    discharge_to: DischargeTo = "any"

    @property
    def full_kwh(self) -> float:
        return self.capacity_kwh if self.ceiling_kwh is None else self.ceiling_kwh

    def drawn_kwh(self, battery_kw: float, hours: float) -> float:
        """How far the stored energy falls at this power; negative while charging."""
        return (
            hours * battery_kw * (1 / self.discharge_efficiency if battery_kw > 0 else self.charge_efficiency)
        )


@dataclass(frozen=True, eq=False)
class Market:
    """What every home of a negotiation knows: true prices per kWh, and the connection."""

    slot_hours: float
    buy: Vector
    sell: Vector
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    overload_per_kwh: float | None = None
    """None stands for five times the highest absolute buy price."""


@dataclass(frozen=True, eq=False)
class Household:
    """What only one home knows."""

    net_kw: Vector
    """Load less PV, per slot."""
    battery: Battery | None = None
    pv_kw: Vector | None = None
    """Matters only to a battery that shares its inverter with PV."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """One battery's part of a plan; zeros in a home without one."""

    battery_kw: Vector
    worth: Vector
    """What one more stored kWh is worth in each slot (μ). Following is decided by it."""


@dataclass(frozen=True, eq=False)
class Agreement:
    """A finished negotiation as one home knows it. Money is true money, except `lower_bound`."""

    method: Method
    rounds: int
    converged: bool
    cost: float
    bill: float
    discount: float
    lower_bound: float
    overload_kwh: float
    price: Vector
    grid_kw: Vector
    # The rest is this home's own.
    schedule: Schedule
    alone: Schedule
    """What it would do for itself; `selfish_cost` is the cost of this."""
    selfish_cost: float
    share: float
    payment: float
    consumption_cost: float
