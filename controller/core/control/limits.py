"""The power that a battery may be given right now. Nothing that a neighbour sends enters here."""

from typing import NamedTuple

from controller.core.planning.problem import Battery


class Allowed(NamedTuple):
    """A range of battery power, never empty; the low end is the most charging."""

    low_kw: float
    high_kw: float

    def clamp(self, battery_kw: float) -> float:
        return min(max(battery_kw, self.low_kw), self.high_kw)

    def narrowed(self, low_kw: float, high_kw: float) -> "Allowed":
        """As near to the given range as this one permits, so an earlier limit always wins."""
        return Allowed(self.clamp(low_kw), self.clamp(high_kw))


def battery_range(battery: Battery, hours: float, unshown_kwh: float = 0.0) -> Allowed:
    """What it can keep up for `hours` from `initial_kwh` without passing its reserve or its capacity."""
    spare_kwh = max(battery.initial_kwh - unshown_kwh - battery.min_kwh, 0.0)
    room_kwh = max(battery.capacity_kwh - battery.initial_kwh, 0.0)
    return Allowed(
        -min(battery.charge_kw, room_kwh / battery.charge_efficiency / hours),
        min(battery.discharge_kw, spare_kwh * battery.discharge_efficiency / hours),
    )
