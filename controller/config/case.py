"""A case: one street's prices, loads and batteries, as `plan`, `demo` and `backtest` read it."""

import unicodedata
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from controller.core.planning.problem import Battery, Household, Market, Method
from controller.documents import parsing
from controller.documents.errors import InputError

MAX_HOMES = 2000
MAX_SLOTS = 400_000
MAX_BYTES = 64 << 20
MAX_PRICE = 1e7
MAX_KW = 1e6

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

    def __post_init__(self) -> None:
        if self.min_kwh > self.capacity_kwh:
            raise ValueError(
                f"min_kwh is {self.min_kwh:g}; use a value up to capacity_kwh, which is {self.capacity_kwh:g}"
            )


class CaseHome(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One entry of `homes`."""

    name: str
    load_kw: Powers
    pv_kw: Powers | None = None
    battery: CaseBattery | None = None

    def __post_init__(self) -> None:
        if not self.name.strip() or len(self.name) > 200:
            raise ValueError("name must have 1 to 200 characters that are not all spaces")

    def household(self) -> Household:
        net_kw = np.array(self.load_kw, dtype=np.float64)
        if self.pv_kw is not None:
            net_kw -= self.pv_kw
        return Household(net_kw, Battery(**msgspec.structs.asdict(self.battery)) if self.battery else None)


class Case(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The whole file. docs/method.md describes each key."""

    step_minutes: Annotated[float, Meta(ge=1, le=1440)]
    buy: Prices
    sell: Prices
    homes: Annotated[list[CaseHome], Meta(min_length=1, max_length=MAX_HOMES)]
    start: datetime | None = None
    method: Method = "admm"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    overload_per_kwh: Charge | None = None

    def __post_init__(self) -> None:
        series: dict[str, list[float] | None] = {"sell": self.sell}
        first_with: dict[str, int] = {}
        for i, home in enumerate(self.homes):
            series |= {f"homes[{i}].load_kw": home.load_kw, f"homes[{i}].pv_kw": home.pv_kw}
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

    def market(self) -> Market:
        return Market(
            self.step_minutes / 60,
            np.array(self.buy, dtype=np.float64),
            np.array(self.sell, dtype=np.float64),
            self.import_limit_kw,
            self.export_limit_kw,
            self.overload_per_kwh,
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
