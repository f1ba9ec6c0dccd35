"""What is planned, and what comes of it. Battery power > 0 is discharge; grid power > 0 is import.

Odd states are planned as follows. Reported money always uses the true prices and the true wear.

- A limit that cannot be met: Each kWh beyond it weighs `overload_per_kwh` in the plan, and nothing in anyone's
  money.
- A battery outside its bounds: The bound moves out to where the battery is. A daemon still never discharges below
  the reserve, so such a plan can promise too much.
- A need that cannot be met: The least shortfall is found first, hot water before the car, and no price can add to
  it.
- Selling above the buy price less the fee: Each such slot is planned at the price of one side, import or export.
  Slots that end on the other side are turned, and the street plans again. This starts twice, from the unsteered
  sides and from all importing, and the cheaper plan stands. An exact solver, which also trades between such
  slots, can find a cheaper one.
- Negative prices: Wear is raised until charging and discharging at once does not pay. That also forgoes what
  cycling a battery could earn by its losses: a few percent of the value of steering where prices lie far below
  zero.
- A surplus beyond the export limit: The same, so the plan does not burn energy in battery losses to get rid of
  it.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Method = Literal["admm", "codes"]
ChargeFrom = Literal["any", "surplus"]
DischargeTo = Literal["any", "home"]
Adjustment = Literal["selling above buying", "negative prices"]
Taper = tuple[tuple[float, float], ...]


class SolverFailed(Exception):
    """A solver for whole homes cannot be loaded, or found no answer. Its message is a sentence for the owner."""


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
    export_limit_kw: float | None = None
    """The most that the home may feed in."""
    intake_kw: float | None = None
    """The most that its inverter takes from the AC side. PV charges it on top of that."""

    @property
    def full_kwh(self) -> float:
        return self.capacity_kwh if self.ceiling_kwh is None else self.ceiling_kwh

    def drawn_kwh(self, battery_kw: float, hours: float) -> float:
        """How far the stored energy falls at this power; negative while charging."""
        return (
            hours * battery_kw * (1 / self.discharge_efficiency if battery_kw > 0 else self.charge_efficiency)
        )


class Stay(NamedTuple):
    """A car at its charger, from the start of `first_slot` to the end of `last_slot`, and the energy that it needs."""

    first_slot: int
    last_slot: int
    kwh: float


@dataclass(frozen=True, eq=False)
class Car:
    """A charger and its stays. Where stays overlap, they share its power."""

    charge_kw: float
    stays: tuple[Stay, ...]
    most_kw: Vector | None = None
    """Per slot, where that is less than `charge_kw`, as in a slot that is partly over."""


@dataclass(frozen=True, eq=False)
class Tank:
    """Hot water, counted as the heat that can be drawn before it runs cold."""

    capacity_kwh: float
    initial_kwh: float
    heat_kw: float
    draw_kw: Vector
    least_kwh: Vector | None = None
    """What it must hold at the end of each slot. By default nothing, and at the last what it began with."""


@dataclass(frozen=True, eq=False)
class Peak:
    """A charge on the highest import of one billing period."""

    per_kw: float
    free_kw: Vector
    """Per slot, the import that adds nothing to it: the peak so far, or infinity where the slot does not count."""

    def for_one_of(self, homes: int) -> "Peak":
        """The same price, above an equal part of what is free."""
        return Peak(self.per_kw, self.free_kw / homes)


@dataclass(frozen=True, eq=False)
class Standby:
    """Energy above the battery's floor that a plan should keep for a peak that may come."""

    kwh: float
    per_kwh: Vector
    """Per slot, the expected cost of each kWh that is lacking at its end. It steers the plan, and is no money."""


class Limits(NamedTuple):
    """A home's own limits."""

    fuse_kw: float | None = None
    export_limit_kw: float | None = None
    inverter_kw: float | None = None
    """The AC limit that PV and battery share."""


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
    sharing_fee: Vector | None = None
    """On each kWh that one home exports and another imports."""
    peaks: tuple[Peak, ...] = ()
    """On the street's import. No slot counts in two of them."""


@dataclass(frozen=True, eq=False)
class Household:
    """What only one home knows."""

    net_kw: Vector
    """Load less PV, per slot, with nothing curtailed and without the car and the tank."""
    battery: Battery | None = None
    pv_kw: Vector | None = None
    """Matters where PV shares an inverter, or can be cut off."""
    car: Car | None = None
    tank: Tank | None = None
    curtail: bool = False
    """Whether the plan may curtail PV."""
    peaks: tuple[Peak, ...] = ()
    """On this home's own import."""
    limits: Limits = Limits()  # noqa: RUF009 (immutable)
    """Those that its battery names hold too."""
    standby: Standby | None = None


class Steered(NamedTuple):
    """The power of what is steered beside the battery, per slot. Each adds to the home's import."""

    car_kw: Vector
    tank_kw: Vector
    curtailed_kw: Vector
    car_short_kwh: float = 0.0
    tank_short_kwh: float = 0.0
    """What no schedule could supply of each need."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """One home's part of a plan; zeros for what it does not have."""

    battery_kw: Vector
    worth: Vector
    """What one more stored kWh is worth in each slot (μ). Following is decided by it."""
    steered: Steered | None = None
    """None in a home that has only a battery to steer."""
    fault: str | None = None
    """Why only the battery was planned, if the solver for whole homes failed."""

    @property
    def steered_kw(self) -> Vector:
        steered = self.steered
        return steered.car_kw + steered.tank_kw + steered.curtailed_kw if steered else 0 * self.battery_kw

    def grid_kw(self, household: Household) -> Vector:
        return (household.net_kw + self.steered_kw if self.steered else household.net_kw) - self.battery_kw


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
    adjusted: tuple[Adjustment, ...]
    """Where the problem as planned departs from true money. The certificate holds for the former."""
    # The rest is this home's own.
    schedule: Schedule
    alone: Schedule
    """What it would do for itself; `selfish_cost` is the cost of this."""
    selfish_cost: float
    share: float
    payment: float
    consumption_cost: float
