"""Register maps: one TOML file per driver, in drivers/maps/ or the owner's own folder."""

import codecs
import difflib
import importlib
import pkgutil
import tomllib
from pathlib import Path
from types import ModuleType
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from drivers.points import Point, Table, Unit, WordOrder

BUILT_IN = Path(__file__).parent / "maps"
_LARGEST_BYTES = 64 * 1024

Part = Literal["grid", "pv", "battery"]
PARTS: tuple[Part, ...] = ("grid", "pv", "battery")
# Every value that a map may define, and the part of a home that it describes.
PART_OF: dict[str, Part | None] = {
    "grid_w": "grid", "import_wh": "grid", "export_wh": "grid",
    "pv_w": "pv", "pv_wh": "pv",
    "battery_w": "battery", "soc_percent": "battery", "charged_wh": "battery", "discharged_wh": "battery",
    "capacity_wh": "battery", "max_charge_w": "battery", "max_discharge_w": "battery",
    "floor_percent": "battery", "ceiling_percent": "battery", "max_inverter_w": "battery",
    "inverter_w": None, "grid_v": None, "grid_hz": None,
}  # fmt: skip

# A value is one point, or the sum of several.
Terms = Point | Annotated[tuple[Point, ...], Meta(min_length=1, max_length=16)]


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table of a map file, in which an unknown key is a mistake."""


class Condition(_Table, frozen=True, kw_only=True):
    """A test on one point."""

    point: Point
    one_of: tuple[float, ...] = ()
    none_of: tuple[float, ...] = ()
    between: tuple[float, float] | None = None
    starts_with: str = ""

    def holds(self, value: float | str | None) -> bool:
        if value is None or isinstance(value, str):
            return value is not None and value.startswith(self.starts_with)
        in_range = self.between is None or self.between[0] <= value <= self.between[1]
        return in_range and value not in self.none_of and (value in self.one_of or not self.one_of)


class Variant(_Table, frozen=True, kw_only=True):
    """A family within a make, whose values replace the map's."""

    when: Condition
    model: str
    values: dict[str, Terms] = {}


class Caution(_Table, frozen=True, kw_only=True):
    """A setting of the device that spoils its readings."""

    when: Condition
    say: str


class RegisterMap(_Table, frozen=True, kw_only=True):
    """config/keys/register-map.toml describes each key."""

    version: Literal[1] = 1
    manufacturer: str | None = None
    model: str | Point | None = None
    serial: Point | None = None
    source: str = ""
    logic: str = ""
    unit: Unit = 1
    table: Table = "holding"
    word_order: WordOrder = "high_first"
    max_registers: Annotated[int, Meta(ge=4, le=125)] = 40
    max_gap: Annotated[int, Meta(ge=0, le=125)] = 0
    single_writes: bool = False
    timeout_s: Annotated[float, Meta(ge=0.05, le=30)] = 3.0
    gap_s: Annotated[float, Meta(ge=0, le=2)] = 0.0
    settle_s: Annotated[float, Meta(ge=0, le=5)] = 0.0
    recognise: tuple[Condition, ...] = ()
    values: dict[str, Terms] = {}
    fallbacks: dict[str, Terms] = {}
    variants: tuple[Variant, ...] = ()
    warnings: tuple[Caution, ...] = ()
    valid_when: dict[Part, Condition] = {}
    on_grid: Condition | None = None
    off_grid: Condition | None = None

    def __post_init__(self) -> None:
        for table in (self.values, self.fallbacks, *(variant.values for variant in self.variants)):
            for name, terms in table.items():
                if name not in PART_OF:
                    raise ValueError(f"{name!r} is not a value; use one of {', '.join(PART_OF)}")
                if any(point.type == "text" for point in as_sum(terms)):
                    raise ValueError(f"{name} has the type text; use a number type")
        polled = (*self.valid_when.values(), self.on_grid, self.off_grid)
        if any(condition and condition.point.type == "text" for condition in polled):
            raise ValueError("valid_when, on_grid and off_grid cannot test text; use a number type")
        if self.logic and self.logic not in (names := logic_names()):
            raise ValueError(f"logic {self.logic!r} is unknown; use one of {', '.join(names)}")
        if self.logic and (lacking := set(logic_module(self.logic).DEVICE.needs) - self.values.keys()):
            raise ValueError(f"logic {self.logic!r} needs {min(lacking)} under [values]; start from its map")
        if not (self.logic or self.parts):
            raise ValueError("it reads no power; add grid_w, pv_w or battery_w under [values]")

    @property
    def parts(self) -> frozenset[Part]:
        """What every such device supplies. A SunSpec device tells only once it is asked."""
        return frozenset(part for part in PARTS if f"{part}_w" in self.values)


def logic_names() -> list[str]:
    """A make's module is named as its map is. The others there are parts of those."""
    modules = pkgutil.iter_modules([str(BUILT_IN.with_name("inverters"))])
    return [module.name for module in modules if (BUILT_IN / f"{module.name}.toml").exists()]


def logic_module(name: str) -> ModuleType:
    return importlib.import_module(f"drivers.inverters.{name}")


def as_sum(terms: Terms) -> tuple[Point, ...]:
    return (terms,) if isinstance(terms, Point) else terms


def map_files(maps_dir: Path | None = None, built_in: Path = BUILT_IN) -> dict[str, Path]:
    """By driver name. An owner's map takes the place of a built-in one with its name."""
    folders = [built_in, maps_dir] if maps_dir else [built_in]
    return {path.stem.lower(): path for folder in folders for path in sorted(folder.glob("*.toml"))}


def load_map(driver: str, maps_dir: Path | None = None) -> RegisterMap:
    """Raise ValueError for an unknown driver or a faulty file."""
    files = map_files(maps_dir)
    path = files.get(driver.lower())
    if path is None:
        close = difflib.get_close_matches(driver.lower(), files, 1)
        hint = f"did you mean {close[0]!r}? Use" if close else "use"
        raise ValueError(f"driver {driver!r} is unknown; {hint} one of {', '.join(sorted(files))}")
    try:
        tables = read_tables(path)
        if "protocol" in tables:
            raise ValueError("it is not for Modbus, as it names a protocol; start the url with that")
        return msgspec.convert(tables, RegisterMap)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise ValueError(f"register map {path}: {error}") from None


def read_tables(path: Path) -> dict[str, object]:
    """Raise ValueError for a file that cannot be read as TOML."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES + 1)
        if len(raw) > _LARGEST_BYTES:
            raise ValueError("it is over 64 KiB; keep only the values that coopgrid reads")
        return _parse(raw)
    except (OSError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _parse(raw: bytes) -> dict[str, object]:
    """Bytes of some code page do no harm in a comment, but are not guessed at in a value."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    tables = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    if "\N{REPLACEMENT CHARACTER}" in str(tables):
        raise ValueError("it has text in an unknown encoding; save it as UTF-8")
    return tables
