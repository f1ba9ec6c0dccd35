"""What a home says about itself. It holds nothing private about a neighbour.

These are the keys of `/api/status` and `coopgrid status --json`: add freely, rename nothing.
"""

from datetime import date
from typing import Literal

import msgspec

from controller.core.control.overrides import Override
from controller.core.planning.problem import Adjustment

Mode = Literal["street", "partial", "alone", "override", "released", "observing"]
"""Following the whole street's plan, a plan with those who answer, the home's own plan, or the owner's
override; or leaving the battery to its inverter, for want of something or because control is off."""


class Live(msgspec.Struct, frozen=True):
    """The home's powers and charge in the last cycle, and its totals."""

    grid_kw: float | None = None
    load_kw: float | None = None
    pv_kw: float | None = None
    battery_kw: float | None = None
    setpoint_kw: float | None = None
    """The commanded power, or the nearest to `battery_kw` in a commanded range. None in the inverter's own mode."""
    charge_percent: float | None = None
    reserve_percent: float | None = None
    street_kw: float | None = None
    """The street's grid power if all batteries kept to the plan."""
    import_kwh: float | None = None
    export_kwh: float | None = None
    charged_kwh: float | None = None
    discharged_kwh: float | None = None
    pv_kwh: float | None = None
    pv_limit_kw: float | None = None
    """While PV is curtailed."""


class PlanSummary(msgspec.Struct, frozen=True):
    """The plan in force. Lists hold one value per slot, from `start_s`."""

    id: str
    start_s: float
    homes: int
    method: str
    rounds: int
    converged: bool
    cost: float
    bill: float
    discount: float
    lower_bound: float
    overload_kwh: float
    selfish_cost: float
    share: float
    payment: float
    consumption_cost: float
    buy: list[float]
    sell: list[float]
    estimated: list[bool]
    """Where the price is not published yet."""
    price: list[float]
    grid_kw: list[float]
    """Of all homes in the plan together."""
    load_kw: list[float]
    pv_kw: list[float]
    battery_kw: list[float]
    alone_kw: list[float]
    """What the battery would do if the home were billed alone."""
    charge_percent: list[float]
    """At the end of each slot; empty without a battery."""
    curtailed_kw: list[float] = []
    adjusted_for: tuple[Adjustment, ...] = ()


class PastSlot(msgspec.Struct, frozen=True):
    """A finished slot of today, as planned and as measured; mean power."""

    start_s: float
    planned_grid_kw: float | None
    planned_battery_kw: float | None
    grid_kw: float | None
    battery_kw: float | None


class Month(msgspec.Struct, frozen=True):
    """The settled days of this month so far."""

    payment_cents: int
    saving_cents: int
    days: int
    provisional_days: int


class OpenDays(msgspec.Struct, frozen=True):
    """A run of finished days that are not final, or are about to be revised, for the same reasons."""

    first: date
    last: date
    waiting: list[str]


class Neighbour(msgspec.Struct, frozen=True):
    """Another member, and why it is not in the plan if it is not."""

    name: str
    taking_part: bool
    reason: str | None = None


class CarStatus(msgspec.Struct, frozen=True):
    """The car and its charger."""

    summary: str
    """What it is doing and why, as one sentence."""
    plugged: bool | None = None
    power_kw: float | None = None
    setpoint_kw: float | None = None
    """None while the charger is left to itself."""
    charged_kwh: float | None = None
    needed_kwh: float | None = None
    """What it has had in this stay, and what it is still to get by `ready_s`."""
    ready_s: float | None = None
    planned_kw: list[float] = []
    """Per slot of the plan in force."""


class TankStatus(msgspec.Struct, frozen=True):
    """The hot-water tank and its heater."""

    summary: str
    power_kw: float | None = None
    setpoint_kw: float | None = None
    temperature_c: float | None = None
    heat_percent: float | None = None
    """An estimate, from spent to fully hot."""
    daily_kwh: float | None = None
    last_hot_s: float | None = None
    planned_kw: list[float] = []


class DeviceStatus(msgspec.Struct, frozen=True):
    """A meter, inverter, charger or heater."""

    name: str
    model: str | None
    reads: list[str]
    answers: bool
    steers: list[str]
    """Of "battery", "pv", "car" and "tank"; empty while control is off."""
    lapses: bool = True
    """Whether all its commands end by themselves if the board dies."""


class Status(msgspec.Struct, frozen=True):
    """Everything that the page, MQTT, the metrics and `coopgrid status` show."""

    name: str
    street: str
    time_s: float
    timezone: str
    currency: str
    slot_minutes: int
    has_battery: bool
    mode: Mode
    summary: str
    """What the battery is doing and why, as one sentence."""
    live: Live
    plan: PlanSummary | None = None
    today: list[PastSlot] = []
    month: Month | None = None
    neighbours: list[Neighbour] = []
    overrides: list[Override] = []
    problems: list[str] = []
    """Each says what is wrong and what to do about it."""
    counts: dict[str, int] = {}
    """Since the start: `cycles`, `negotiations`, `negotiations_failed`, `datagrams_sent`,
    `datagrams_received` and `datagrams_dropped`."""
    open_days: list[OpenDays] = []
    car: CarStatus | None = None
    tank: TankStatus | None = None
    version: str = "0.1.0"
    """Of the running daemon. The default is the one release that did not say."""
    page: str | None = None
    """Its address, if it is switched on."""
    changes: list[str] = []
    """Proposals, requests to join and notices of leaving that are under way."""
    devices: list[DeviceStatus] = []
