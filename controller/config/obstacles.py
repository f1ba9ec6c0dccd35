"""What would keep a home from working, in the same words whether its files or its devices show it."""

from collections.abc import Collection

from controller.core.control.settings import BatterySettings

NO_METER = (
    "No device measures the grid, so this home cannot plan or be billed. Add a [[devices]] table for its meter, "
    "which may be another unit at the inverter's address: try `coopgrid probe` with --unit 2."
)
NO_BATTERY = (
    "There is a [battery] table, but no device has a battery. Remove the table, or add the battery's inverter "
    "under [[devices]]."
)
RATINGS = {"capacity_wh": "capacity_kwh", "max_charge_w": "charge_kw", "max_discharge_w": "discharge_kw"}
"""The drivers' name for each rating, and its key under `[battery]`."""


def unrated(battery: BatterySettings, unreported: Collection[str]) -> list[str]:
    keys = [key for name, key in RATINGS.items() if name in unreported and getattr(battery, key) is None]
    if not keys:
        return []
    return [
        "The inverter does not report all of the battery's ratings, so the battery cannot be planned or "
        f"steered. Set {', '.join(keys)} under [battery], from its data sheet."
    ]
