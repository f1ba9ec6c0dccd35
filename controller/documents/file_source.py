"""A file that a user points at, with the hints that settle what the file leaves open."""

from typing import Literal

import msgspec

Channel = Literal["import", "export", "grid", "load", "pv", "buy", "sell"]
Role = Literal[Channel, "start", "end", "ignore"]


class FileSource(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Each hint is also a flag of `coopgrid inspect`. Most files need none."""

    path: str
    timezone: str | None = None
    area: str | None = None
    meter: str | None = None
    unit: str | None = None
    channel: Channel | None = None
    columns: dict[str, Role] = {}
    dates: Literal["day-first", "month-first"] | None = None
    stamps: Literal["start", "end"] | None = None
    decimal: Literal["point", "comma"] | None = None
    readings: Literal["interval", "counter"] | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not self.path or "\0" in self.path:
            raise ValueError("path is not a file name; give the file to read")
