"""A study file: homes with their meter files, prices, and variants to compare. study_reader.py reads the data."""

import unicodedata
from collections.abc import Iterable
from datetime import date
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from controller.config.case import Charge, Efficiency, Limit, Price, Rating
from controller.core.forecast.tariff import Tariff, in_order
from controller.core.ledger.records import Rule
from controller.core.planning.problem import Method
from controller.documents.file_source import FileSource

MAX_HOMES = 200
MAX_VARIANTS = 100
YEARS = range(2001, 2199)  # In others, a home takes its clock for unset and books nothing.
BASE = "base"

Name = Annotated[str, Meta(max_length=200)]
Size = Annotated[float, Meta(gt=0, le=1000)]
File = Annotated[str, Meta(min_length=1)] | FileSource
Files = Annotated[tuple[File, ...], Meta(min_length=1, max_length=200)]


class StudyBattery(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A case's battery, with defaults for all but its size and power."""

    capacity_kwh: Rating
    charge_kw: Rating
    discharge_kw: Rating
    min_kwh: Rating = 0.0
    initial_kwh: Rating | None = None
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    wear_per_kwh: Charge | None = None
    end_value_per_kwh: Price | None = None

    def __post_init__(self) -> None:
        for key in ("min_kwh", "initial_kwh"):
            if (kwh := getattr(self, key) or 0.0) > self.capacity_kwh:
                raise ValueError(
                    f"{key} is {kwh:g}; use a value up to capacity_kwh, which is {self.capacity_kwh:g}"
                )


class StudyCar(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A charger, and the file that lists its stays."""

    charge_kw: Size
    file: File


class StudyTank(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A hot-water tank, and meter files of the heat drawn from it. It starts fully hot."""

    capacity_kwh: Size
    heat_kw: Size
    files: Files


class StudyHome(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One entry of `homes`."""

    name: Name
    files: Files
    battery: StudyBattery | None = None
    car: StudyCar | None = None
    tank: StudyTank | None = None
    curtail: bool = False
    fuse_kw: Size | None = None
    export_limit_kw: Limit | None = None
    inverter_kw: Size | None = None


class Terms(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a variant may set anew. What is not set comes from the study, and failing that from its case."""

    tariffs: Annotated[tuple[Tariff, ...], Meta(max_length=100)] = ()
    price_file: File | Files | None = None
    sell_price_file: File | Files | None = None
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    overload_per_kwh: Charge | None = None
    method: Method | None = None
    price: Annotated[float, Meta(gt=0, le=1e12)] | None = None
    """What it costs to buy: in the study, coopgrid itself; in a variant, only what that changes."""

    def __post_init__(self) -> None:
        in_order(self.tariffs)


class Variant(Terms, frozen=True, kw_only=True):
    """One entry of `variants`: what it changes in the study."""

    name: Name
    members: Annotated[tuple[Name, ...], Meta(min_length=1)] | None = None
    batteries: dict[str, StudyBattery | Literal["none"]] = {}
    battery_factor: Annotated[float, Meta(ge=0, le=100)] = 1.0


class Study(Terms, frozen=True, kw_only=True):
    """The whole file. config/keys/study.toml describes each key."""

    case: str | None = None
    timezone: str | None = None
    currency: Annotated[str, Meta(max_length=8)] = ""
    split: Rule = "bargain"
    slot_minutes: Literal[5, 10, 15, 20, 30, 60] | None = None
    first_day: date | None = None
    last_day: date | None = None
    homes: Annotated[tuple[StudyHome, ...], Meta(max_length=MAX_HOMES)] = ()
    variants: Annotated[tuple[Variant, ...], Meta(max_length=MAX_VARIANTS)] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.case is None:
            lacking = {
                'there are no homes; add [[homes]] with a name and files, or case = "FILE"': not self.homes,
                'timezone is missing; add the street\'s, like timezone = "Europe/Vienna"': self.timezone
                is None,
                "there are no prices; add [[tariffs]] with buy and sell, or a price_file": (
                    not self.tariffs and self.price_file is None
                ),
            }
            if any(lacking.values()):
                raise ValueError(". Also, ".join(text for text, lacks in lacking.items() if lacks))
        elif self.slot_minutes is not None:
            raise ValueError("the case has its own step_minutes; remove slot_minutes")
        for key in ("first_day", "last_day"):
            if (day := getattr(self, key)) and day.year not in YEARS:
                raise ValueError(f"{key} is {day}; use a day from {YEARS[0]} to {YEARS[-1]}")
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError(f"last_day is {self.last_day}; use a day from first_day, {self.first_day}, on")
        _check_names("homes", (home.name for home in self.homes))
        _check_names("variants", [BASE, *(variant.name for variant in self.variants)])


def _check_names(kind: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if not name.strip():
            raise ValueError(f"one of the {kind} has an empty name; give it one")
        if (plain := plain_name(name)) in seen:
            raise ValueError(f"two {kind} are called {name!r}; give each its own name")
        seen.add(plain)


def sources(files: File | Files) -> list[FileSource]:
    each = files if isinstance(files, tuple) else (files,)
    return [FileSource(file) if isinstance(file, str) else file for file in each]


def plain_name(name: str) -> str:
    """The same for names that look the same."""
    return unicodedata.normalize("NFC", name.strip())
