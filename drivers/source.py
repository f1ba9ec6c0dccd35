"""What every meter and inverter has in common, however it is reached."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from drivers.config import DeviceConfig
from drivers.control import Consent, Control
from drivers.mapfile import PARTS, Part

RATINGS = ("capacity_wh", "max_charge_w", "max_discharge_w", "max_inverter_w")
_NEVER_ZERO = (*RATINGS, "ceiling_percent")
_SIGNED = ("grid_w", "battery_w", "inverter_w")
# PV power is often a difference of two measurements, and an inverter draws a little at night.
_PV_NOISE_W = 300.0
_LIVE_GRID_V, _LIVE_GRID_HZ = 50.0, 40.0
# A public grid is never this far from 50 or 60 Hz. An inverter in backup runs 3 Hz high, to keep others off.
_ISLAND_HZ = 2.6


class Source(ABC):
    """A device that gives readings: what it is, and its command logic if it has any."""

    # Whether its battery stops answering when it is empty, until it is told to charge.
    sleeps_when_empty = False
    # How much its power may add up to while its counters stand still, before its readings count as frozen.
    frozen_wh = 500.0

    def __init__(self, config: DeviceConfig, name: str) -> None:
        self.config = config
        self.name = name
        self.manufacturer: str | None = None
        self.model: str | None = None
        self.serial: str | None = None
        # For a part that has a serial number of its own.
        self.serials: dict[Part, str | None] = {}
        self.consent = Consent(lasting=config.accept_no_revert_timer)
        self.warnings: list[str] = []
        self.control: Control | None = None
        self.why_no_control = "This driver only reads."

    @property
    @abstractmethod
    def names(self) -> Collection[str]:
        """Of the values that it is asked for."""

    @property
    def parts(self) -> frozenset[Part]:
        return frozenset(part for part in PARTS if f"{part}_w" in self.names)

    @property
    def sees_power_cut(self) -> bool:
        return False

    def identity(self, part: Part) -> str | None:
        """Stays the same for as long as this part's counters are the same counters."""
        serial = self.serials.get(part, self.serial)
        return f"{serial} reversed" if serial and part == "grid" and self.config.reversed else serial

    async def discover(self) -> None:  # noqa: B027
        """Find out what the device is and has. Needed before `poll`, and again after any failure."""

    def reread_settings(self) -> None:  # noqa: B027
        """They have just been written."""

    @abstractmethod
    async def poll(self) -> tuple[dict[str, float | None], bool | None]:
        """The values in our units and signs, and whether the grid is there."""

    async def close(self) -> None:  # noqa: B027
        """Drop a connection that is its alone."""

    def turn_meter_round(self, values: dict[str, float | None]) -> dict[str, float | None]:
        grid_w = values.get("grid_w")
        return values | {
            "grid_w": grid_w and -grid_w,
            "import_wh": values.get("export_wh"),
            "export_wh": values.get("import_wh"),
        }

    def grid_present(self, values: dict[str, float | None]) -> bool | None:
        grid_v, grid_hz = values.get("grid_v"), values.get("grid_hz")
        for hz in (grid_hz, values.get("inverter_hz")):
            if hz and hz > _LIVE_GRID_HZ and min(abs(hz - 50), abs(hz - 60)) > _ISLAND_HZ:
                return False
        return None if grid_v is None else grid_v > _LIVE_GRID_V or (grid_hz or 0) > _LIVE_GRID_HZ


def possible(name: str, value: float | None) -> float | None:
    if value is None or name in _SIGNED:
        return value
    if name == "pv_w" and -_PV_NOISE_W <= value < 0:
        return 0.0
    if value < 0 or (name.endswith("_percent") and value > 100) or (name in _NEVER_ZERO and value == 0):
        return None
    return value
