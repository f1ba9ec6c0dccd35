"""What was known of devices before they fell asleep. It is kept on disk, since they cannot be asked again.

A Huawei or SMA that goes quiet near its floor keeps its last charge reading, and is offered a charge and nothing
else.
"""

import contextlib
from pathlib import Path
from typing import Literal

import msgspec

from drivers import store


class Netted(msgspec.Struct, frozen=True):
    """Where the counters of a meter that counts by phase stood, and how much of that is in both."""

    import_wh: float
    export_wh: float
    overlap_wh: float
    began_wh: float


class LastSeen(msgspec.Struct, frozen=True, omit_defaults=True):
    """One device's last word."""

    dusk_s: float | None = None  # when a PV inverter had all but stopped
    empty_battery: dict[str, float] = {}  # the values of a battery that was near its floor
    netted: Netted | None = None


class _File(msgspec.Struct, frozen=True):
    """`last-seen.json`, by device name."""

    version: Literal[1]
    devices: dict[str, LastSeen]


class Memory:
    """Losing it costs only a warning, a night's charge or one gap's counters, so no failure is reported."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "last-seen.json"
        try:
            self._devices = msgspec.json.decode(self._path.read_bytes(), type=_File).devices
        except (OSError, msgspec.DecodeError):
            self._devices = {}

    def recall(self, name: str) -> LastSeen:
        return self._devices.get(name, LastSeen())

    def keep(self, name: str, seen: LastSeen) -> None:
        if seen != self.recall(name):
            self._devices = {n: s for n, s in (self._devices | {name: seen}).items() if s != LastSeen()}
            with contextlib.suppress(OSError):
                store.save(self._path, _File(1, self._devices))
