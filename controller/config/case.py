"""A case: one street's prices, loads and batteries, as `plan`, `demo` and `backtest` read it."""

import unicodedata
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from math import inf
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from controller.core.planning.problem import (
    Battery,
    Car,
    ChargeFrom,
    DischargeTo,
    Household,
    Limits,
    Market,
    Method,
    Peak,
    Stay,
    Tank,
)
from controller.documents import parsing
from controller.documents.errors import InputError

MAX_HOMES = 2000
MAX_SLOTS = 400_000
MAX_BYTES = 64 << 20
MAX_PRICE = 1e7
MAX_KW = 1e6
MAX_STAYS = 10_000
_CRUMB = 1e-9

Price = Annotated[float, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
Charge = Annotated[float, Meta(ge=0, le=1e8)]
Power = Annotated[float, Meta(ge=-MAX_KW, le=MAX_KW)]
Rating = Annotated[float, Meta(ge=0, le=1e6)]
Limit = Annotated[float, Meta(ge=0, le=1e9)]
Efficiency = Annotated[float, Meta(ge=0.1, le=1)]
Prices = Annotated[list[Price], Meta(min_length=1, max_length=MAX_SLOTS)]
Powers = Annotated[list[Power], Meta(max_length=MAX_SLOTS)]


class CaseBattery(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A home's `battery` table."""

    capacity_kwh: Rating
    initial_kwh: Rating
    charge_kw: Rating
    discharge_kw: Rating
    min_kwh: Rating = 0.0
    wear_per_kwh: Charge = 0.0
    end_value_per_kwh: Price = 0.0
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    charge_from: ChargeFrom = "any"
    discharge_to: DischargeTo = "any"

    def __post_init__(self) -> None:
        if self.min_kwh > self.capacity_kwh:
            raise ValueError(
                f"min_kwh is {self.min_kwh:g}; use a value up to capacity_kwh, which is {self.capacity_kwh:g}"
            )


class CaseStay(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One entry of a car's `stays`. Slots count from 0, and both ends are included."""

    first_slot: Annotated[int, Meta(ge=0)]
    last_slot: Annotated[int, Meta(ge=0)]
    kwh: Rating

    def __post_init__(self) -> None:
        if self.last_slot < self.first_slot:
            raise ValueError("last_slot is before first_slot; swap them")


class CaseCar(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A home's `car` table."""

    charge_kw: Rating
    stays: Annotated[list[CaseStay], Meta(max_length=MAX_STAYS)] = []

    def __post_init__(self) -> None:
        order = sorted(range(len(self.stays)), key=lambda i: self.stays[i].first_slot)
        for one, other in pairwise(order):
            if (slot := self.stays[other].first_slot) <= self.stays[one].last_slot:
                raise ValueError(
                    f"stays[{one}] and stays[{other}] overlap in slot {slot}; end one before the other begins"
                )


class CaseTank(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A home's `tank` table."""

    capacity_kwh: Rating
    initial_kwh: Rating
    heat_kw: Rating
    draw_kw: Annotated[list[Rating], Meta(max_length=MAX_SLOTS)]

    def __post_init__(self) -> None:
        if self.initial_kwh > self.capacity_kwh:
            raise ValueError(
                f"initial_kwh is {self.initial_kwh:g}; use a value up to capacity_kwh, which is {self.capacity_kwh:g}"
            )

    def shortfall(self, hours: float, room_kw: list[float]) -> str | None:
        """What goes wrong even if it heats whenever it can, with this much room under the fuse."""
        stored_kwh = self.initial_kwh
        for slot, (draw_kw, most_kw) in enumerate(zip(self.draw_kw, room_kw, strict=True)):
            stored_kwh = min(stored_kwh + hours * (min(self.heat_kw, most_kw) - draw_kw), self.capacity_kwh)
            if stored_kwh < -_CRUMB:
                return f"runs cold in slot {slot}, {-stored_kwh:.3g} kWh short"
        if stored_kwh < self.initial_kwh - _CRUMB:
            return f"ends {self.initial_kwh - stored_kwh:.3g} kWh below initial_kwh"
        return None


class CaseHome(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One entry of `homes`."""

    name: str
    load_kw: Powers
    pv_kw: Powers | None = None
    battery: CaseBattery | None = None
    car: CaseCar | None = None
    tank: CaseTank | None = None
    curtail: bool = False
    fuse_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    inverter_kw: Limit | None = None
    peak_per_kw: Charge = 0.0
    peak_so_far_kw: Limit = 0.0

    def __post_init__(self) -> None:
        if not self.name.strip() or len(self.name) > 200:
            raise ValueError("name must have 1 to 200 characters that are not all spaces")

    def household(self) -> Household:
        net_kw = np.array(self.load_kw, dtype=np.float64)
        pv_kw = None if self.pv_kw is None else np.array(self.pv_kw, dtype=np.float64)
        battery, car, tank = self.battery, self.car, self.tank
        return Household(
            net_kw if pv_kw is None else net_kw - pv_kw,
            Battery(**msgspec.structs.asdict(battery)) if battery else None,
            pv_kw,
            Car(car.charge_kw, tuple(Stay(*msgspec.structs.astuple(stay)) for stay in car.stays))
            if car
            else None,
            Tank(tank.capacity_kwh, tank.initial_kwh, tank.heat_kw, np.array(tank.draw_kw, dtype=np.float64))
            if tank
            else None,
            self.curtail,
            _peaks(self.peak_per_kw, self.peak_so_far_kw, len(net_kw)),
            Limits(self.fuse_kw, self.export_limit_kw, self.inverter_kw),
        )

    def check_needs(self, place: str, hours: float) -> None:
        slots = len(self.load_kw)
        for i, stay in enumerate(self.car.stays if self.car else ()):
            if stay.last_slot >= slots:
                raise ValueError(
                    f"{place}.car.stays[{i}].last_slot is {stay.last_slot}; "
                    f"slots count from 0, so use at most {slots - 1}"
                )
        if self.tank:
            helped_kw = (inf if self.fuse_kw is None else self.fuse_kw) + (
                self.battery.discharge_kw if self.battery else 0
            )
            room_kw = np.maximum(helped_kw - self.household().net_kw, 0).tolist()
            if wrong := self.tank.shortfall(hours, room_kw):
                within = "" if self.fuse_kw is None else ", within fuse_kw"
                raise ValueError(
                    f"{place}.tank {wrong}, even if it heats whenever it can{within}; "
                    "raise heat_kw or capacity_kwh, or lower draw_kw"
                )


def _peaks(per_kw: float, so_far_kw: float, slots: int) -> tuple[Peak, ...]:
    return (Peak(per_kw, np.full(slots, float(so_far_kw))),) if per_kw else ()


class Case(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The whole file. config/keys/case.toml describes each key."""

    step_minutes: Annotated[float, Meta(ge=1, le=1440)]
    buy: Prices
    sell: Prices
    homes: Annotated[list[CaseHome], Meta(min_length=1, max_length=MAX_HOMES)]
    start: datetime | None = None
    method: Method = "admm"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    overload_per_kwh: Charge | None = None
    sharing_fee: Charge | Annotated[list[Charge], Meta(max_length=MAX_SLOTS)] = 0.0
    peak_per_kw: Charge = 0.0
    peak_so_far_kw: Limit = 0.0

    def __post_init__(self) -> None:
        series: dict[str, list[float] | None] = {"sell": self.sell}
        series["sharing_fee"] = self.sharing_fee if isinstance(self.sharing_fee, list) else None
        first_with: dict[str, int] = {}
        for i, home in enumerate(self.homes):
            series |= {f"homes[{i}].load_kw": home.load_kw, f"homes[{i}].pv_kw": home.pv_kw}
            series[f"homes[{i}].tank.draw_kw"] = home.tank.draw_kw if home.tank else None
            first = first_with.setdefault(unicodedata.normalize("NFC", home.name.strip()), i)
            if first != i:
                raise ValueError(
                    f"homes[{i}].name repeats {home.name!r} of homes[{first}]; give each its own"
                )
        for key, values in series.items():
            if values is not None and len(values) != len(self.buy):
                raise ValueError(
                    f"{key} has {len(values)} values but buy has {len(self.buy)}; give one per slot"
                )
        for i, home in enumerate(self.homes):
            home.check_needs(f"homes[{i}]", self.step_minutes / 60)
        if (market := self.market()).sharing_fee is not None:
            spread = market.buy - market.sell
            for slot in np.flatnonzero((market.sharing_fee > 0) & (market.sharing_fee > spread + _CRUMB))[:1]:
                raise ValueError(
                    f"sharing_fee is {market.sharing_fee[slot]:g} in slot {slot}, where buy less sell is "
                    f"{spread[slot]:.6g}, so sharing would lose money; "
                    f"use a fee of at most {max(spread[slot], 0):.6g} there"
                )

    def market(self) -> Market:
        return Market(
            self.step_minutes / 60,
            np.array(self.buy, dtype=np.float64),
            np.array(self.sell, dtype=np.float64),
            self.import_limit_kw,
            self.export_limit_kw,
            self.overload_per_kwh,
            np.zeros(len(self.buy)) + self.sharing_fee if np.any(self.sharing_fee) else None,
            _peaks(self.peak_per_kw, self.peak_so_far_kw, len(self.buy)),
        )


def load_case(path: Path) -> Case:
    return as_case(parsing.parse(path, MAX_BYTES), path)


def as_case(data: object, path: Path) -> Case:
    """`data` is what `parsing.parse` made of the file."""
    if isinstance(data, dict):
        for key, value in data.items():
            if key.strip().casefold() == "start" and value is not None:
                data[key] = _start(value, path)
    return parsing.convert(data, Case, str(path))


def _start(value: object, path: Path) -> datetime:
    """ISO 8601 has more spellings than msgspec takes, such as a time without seconds."""
    with suppress(ValueError):
        start = datetime.fromisoformat(str(value).strip().upper())
        if not 1970 <= start.year < 3000:
            raise InputError(f"{path}: start is in {start.year}; use a year from 1970 to 2999")
        if start.tzinfo:
            return start
    raise InputError(
        f"{path}: start is {str(value)[:40]!r}; use a date and time with an offset, like 2026-03-01T00:00+01:00"
    )
