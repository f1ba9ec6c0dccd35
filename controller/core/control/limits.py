"""The power that a battery may be given right now. Nothing that a neighbour sends enters here."""

from math import inf
from typing import NamedTuple

from controller.core.planning.limits import chargeable_kw
from controller.core.planning.problem import Battery


class Range(NamedTuple):
    """A range of battery power, never empty; the low end is the most charging. An open edge is infinite."""

    low_kw: float
    high_kw: float

    def clamp(self, battery_kw: float) -> float:
        raised_kw = self.low_kw if battery_kw < self.low_kw else battery_kw  # twice as quick as min and max
        return self.high_kw if raised_kw > self.high_kw else raised_kw

    def narrowed(self, low_kw: float, high_kw: float) -> "Range":
        """As near to the given range as this one permits, so an earlier limit always wins."""
        return Range(self.clamp(low_kw), self.clamp(high_kw))


OWN_MODE = Range(-inf, inf)


def battery_range(
    battery: Battery,
    hours: float,
    unshown_kwh: float = 0.0,
    *,
    net_kw: float | None = None,
    pv_kw: float = 0.0,
) -> Range:
    """What it can keep up for `hours` from `initial_kwh` without passing its reserve or its ceiling.

    Given the home's load less PV, the range also keeps to the AC limit, the owner's rules and the fuse.
    """
    spare_kwh = max(battery.initial_kwh - unshown_kwh - battery.min_kwh, 0.0)
    allowed = Range(
        -chargeable_kw(battery, hours),
        min(battery.discharge_kw, spare_kwh * battery.discharge_efficiency / hours),
    )
    return allowed if net_kw is None else within_home(allowed, battery, net_kw, pv_kw)


def within_home(allowed: Range, battery: Battery, net_kw: float, pv_kw: float) -> Range:
    """Narrowed by the owner's rules, then the AC limit that PV shares, the export limit, and the fuse."""
    if battery.charge_from == "surplus":
        allowed = allowed.narrowed(min(net_kw, 0.0), inf)
    if battery.discharge_to == "home":
        allowed = allowed.narrowed(-inf, max(net_kw, 0.0))
    if battery.inverter_kw is not None:
        allowed = allowed.narrowed(-inf, battery.inverter_kw - pv_kw)
    if battery.intake_kw is not None:
        allowed = allowed.narrowed(-battery.intake_kw - max(pv_kw, -net_kw, 0.0), inf)
    if battery.export_limit_kw is not None:
        allowed = allowed.narrowed(-inf, max(net_kw + battery.export_limit_kw, 0.0))
    if battery.fuse_kw is not None:
        allowed = allowed.narrowed(net_kw - battery.fuse_kw, net_kw + battery.fuse_kw)
    return allowed
