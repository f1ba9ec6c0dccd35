"""`pv-limits.json`: for each inverter that we limit, the owner's settings and what we wrote over them."""

from pathlib import Path
from typing import Literal

import msgspec

from drivers import store
from drivers.config import DeviceConfig
from drivers.control import Write
from drivers.errors import DeviceError


class Held(msgspec.Struct, frozen=True):
    """`settings` are in the order in which they go back. `ours` has each point's last two values."""

    device: DeviceConfig
    serial: str | None
    settings: list[Write]
    ours: list[Write]


class _File(msgspec.Struct, frozen=True):
    """By device name."""

    version: Literal[1]
    held: dict[str, Held]


class Record:
    """Saved before each write of a new value, so that any process can tell our limit from another's."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / store.PV_LIMITS
        self._held: dict[str, Held] | None = None

    @property
    def held(self) -> dict[str, Held]:
        if self._held is None:
            try:
                self._held = msgspec.json.decode(self.path.read_bytes(), type=_File).held
            except FileNotFoundError:
                self._held = {}
            except (OSError, msgspec.DecodeError) as error:
                raise DeviceError(
                    f"The saved settings in {self.path} cannot be read ({error}); check the inverter's power "
                    "limit by hand, then delete that file."
                ) from None
        return self._held

    def keep(self, name: str, held: Held | None) -> None:
        everything = {other: each for other, each in (self.held | {name: held}).items() if each}
        if everything == self.held:
            return
        try:
            if everything:
                store.save(self.path, _File(1, everything))
            else:
                store.remove(self.path)
        except OSError as error:
            raise DeviceError(
                f"Its settings cannot be saved in {self.path.parent} ({error.strerror}); check the free space."
            ) from None
        self._held = everything
