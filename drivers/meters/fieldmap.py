"""Field maps: one TOML file that says where a meter's values are in HTTP replies or MQTT messages."""

import re
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from drivers.mapfile import PART_OF, PARTS, Part, map_files, read_tables

BUILT_IN = Path(__file__).parent / "maps"
_MOST_PLACES = {"http": 4, "mqtt": 32}
Text = Annotated[str, Meta(max_length=500)]


class Field(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One number or text. Without `field`, it is the whole reply or message."""

    field: Text | tuple[Text, ...] = ()
    path: Text = ""
    topic: Text = ""
    scale: float = 1.0
    optional: bool = False
    on_change: bool = False

    def __post_init__(self) -> None:
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise ValueError(f"scale is {self.scale}; use a number such as 0.1, 1000 or -1")

    @property
    def keys(self) -> tuple[str, ...]:
        """`$.meters[0].power`, as JSONPath has it, is the same as `meters.0.power`."""
        if not isinstance(self.field, str):
            return self.field
        return tuple(filter(None, re.sub(r"\[(\d+)\]", r".\1", self.field.removeprefix("$.")).split(".")))


Terms = Field | Annotated[tuple[Field, ...], Meta(min_length=1, max_length=16)]


class FieldMap(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """config/keys/field-map.toml describes each key."""

    version: Literal[1] = 1
    protocol: Literal["http", "mqtt"]
    manufacturer: str | None = None
    model: str | None = None
    serial: Field | None = None
    source: str = ""
    advice: str = ""
    path: Text = ""
    topic: Text = ""
    per_phase_counters: bool = False
    frozen_wh: Annotated[float, Meta(ge=1, le=10_000)] = 500.0
    values: dict[str, Terms]
    fallbacks: dict[str, Terms] = {}

    def __post_init__(self) -> None:
        if unknown := (self.values.keys() | self.fallbacks.keys()) - PART_OF.keys():
            raise ValueError(f"{min(unknown)!r} is not a value; use one of {', '.join(PART_OF)}")
        if not self.parts:
            raise ValueError("it reads no power; add grid_w, pv_w or battery_w under [values]")
        for field in self.fields:
            self._check(field)
        if len(self.places) > (most := _MOST_PLACES[self.protocol]):
            raise ValueError(f"it reads from {len(self.places)} places; use at most {most}")
        if self.protocol == "mqtt" and all(field.on_change for field in self.fields):
            raise ValueError("every value has on_change, so none could go stale; take it off the power")

    def _check(self, field: Field) -> None:
        place = self.place(field)
        if self.protocol == "http":
            if field.topic or self.topic or field.on_change:
                raise ValueError('topic and on_change are for protocol = "mqtt"; use path')
            if not re.fullmatch(r"/[!-~]*", place):
                raise ValueError(f'path is {place!r}; use one such as "/api/data", with %20 for a space')
        elif field.path or self.path:
            raise ValueError('path is for protocol = "http"; use topic')
        elif not place or not place.isprintable() or {"+", "#"} & set(place):
            raise ValueError(f"topic is {place!r}; give each value one topic in full, without + or #")

    def place(self, field: Field) -> str:
        return field.path or field.topic or self.path or self.topic

    def sums(self, name: str) -> list[tuple[Field, ...]]:
        """The sums of fields that can give this value, best first."""
        found = [table[name] for table in (self.values, self.fallbacks) if name in table]
        return [(terms,) if isinstance(terms, Field) else terms for terms in found]

    @property
    def names(self) -> list[str]:
        return list(self.values | self.fallbacks)

    @property
    def fields(self) -> list[Field]:
        terms = [field for name in self.names for terms in self.sums(name) for field in terms]
        return [*terms, self.serial] if self.serial else terms

    @property
    def places(self) -> list[str]:
        return list(dict.fromkeys(map(self.place, self.fields)))

    @property
    def parts(self) -> frozenset[Part]:
        return frozenset(part for part in PARTS if f"{part}_w" in self.values)


def field_map_files(protocol: str, maps_dir: Path | None = None) -> dict[str, Path]:
    """By driver name. An owner's map takes the place of a built-in one with its name."""
    files = map_files(maps_dir, BUILT_IN)
    return {name: path for name, path in files.items() if _protocol_of(path) == protocol}


def _protocol_of(path: Path) -> str | None:
    try:
        return str(read_tables(path).get("protocol")).lower()
    except ValueError:
        return None


def load_field_map(driver: str, protocol: str, maps_dir: Path | None = None) -> FieldMap:
    """Raise ValueError for an unknown driver, one of another protocol, or a faulty file."""
    path = map_files(maps_dir, BUILT_IN).get(driver.lower())
    if path is None:
        names = ", ".join(sorted(field_map_files(protocol, maps_dir)))
        raise ValueError(f"for {protocol}://, set driver to one of {names}, or to a map of your own")
    try:
        tables = read_tables(path)
        if str(tables.get("protocol")).lower() != protocol:
            raise ValueError(f'the url asks for protocol = "{protocol}", which this map does not have')
        return msgspec.convert(tables | {"protocol": protocol}, FieldMap)
    except (ValueError, msgspec.ValidationError) as error:
        raise ValueError(f"map {path}: {error}") from None
