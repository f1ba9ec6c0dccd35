"""How much a battery can move in each slot, given all the limits of its home."""

from math import inf

import numpy as np

from controller.core.planning.problem import Battery, Household, Vector


def bounds_kwh(battery: Battery) -> tuple[float, float]:
    """A battery found outside its bounds may stay there."""
    return min(battery.min_kwh, battery.initial_kwh), max(battery.full_kwh, battery.initial_kwh)


def lowest_kw(*limits_kw: float | None) -> float:
    return min((kw for kw in limits_kw if kw is not None), default=inf)


def power_limits_kw(household: Household, hours: float) -> tuple[Vector, Vector]:
    """The most that its battery can charge and discharge in each slot."""
    battery, net_kw = household.battery, household.net_kw
    assert battery is not None
    low, high = bounds_kwh(battery)
    free = np.ones(len(net_kw))
    free[: battery.idle_slots] = 0
    charge_kw = free * min(float(battery.charge_kw), (high - low) / (hours * battery.charge_efficiency))
    discharge_kw = free * min(
        float(battery.discharge_kw), (high - low) * battery.discharge_efficiency / hours
    )
    if battery.taper and high > low:
        # The plan is linear, so it cannot follow a taper. Later slots get the mean power of a whole charge.
        mean_kw = (high - low) / battery.charge_efficiency / hours_to_charge(battery, low, high)
        charge_kw[1:] = np.minimum(charge_kw[1:], mean_kw)
        charge_kw[:1] = np.minimum(charge_kw[:1], chargeable_kw(battery, hours))
    limits = household.limits
    if (fuse_kw := lowest_kw(battery.fuse_kw, limits.fuse_kw)) < inf:
        charge_kw = np.minimum(charge_kw, np.maximum(fuse_kw - net_kw, 0))
    if (export_kw := lowest_kw(battery.fuse_kw, battery.export_limit_kw, limits.export_limit_kw)) < inf:
        discharge_kw = np.minimum(discharge_kw, np.maximum(export_kw + net_kw, 0))
    pv_kw = 0.0 if household.pv_kw is None else household.pv_kw
    if battery.intake_kw is not None:
        charge_kw = np.minimum(charge_kw, battery.intake_kw + np.maximum(pv_kw, -net_kw).clip(0))
    if (inverter_kw := lowest_kw(battery.inverter_kw, limits.inverter_kw)) < inf:
        discharge_kw = np.minimum(discharge_kw, np.maximum(inverter_kw - pv_kw, 0))
    if battery.charge_from == "surplus":
        charge_kw = np.minimum(charge_kw, np.maximum(-net_kw, 0))
    if battery.discharge_to == "home":
        discharge_kw = np.minimum(discharge_kw, np.maximum(net_kw, 0))
    return charge_kw, discharge_kw


def hours_to_charge(battery: Battery, from_kwh: float, to_kwh: float) -> float:
    """At the most that its rating and taper allow."""
    return sum(
        kwh / (kw * battery.charge_efficiency) if kw else inf
        for kwh, kw in _stages(battery, from_kwh, to_kwh)
    )


def chargeable_kw(battery: Battery, hours: float) -> float:
    """The mean power that it takes over the next `hours` when it is offered all that it can take."""
    taken_kwh, left_h = 0.0, hours
    for kwh, kw in _stages(battery, battery.initial_kwh, battery.full_kwh):
        if kw * left_h * battery.charge_efficiency <= kwh:
            return kw if left_h == hours else (taken_kwh + kw * left_h) / hours
        taken_kwh += kwh / battery.charge_efficiency
        left_h -= kwh / battery.charge_efficiency / kw
    return taken_kwh / hours


def _stages(battery: Battery, from_kwh: float, to_kwh: float) -> list[tuple[float, float]]:
    """The stored energy gained in each stage of a charge, and the power that it takes there."""
    stages, power_kw = [], battery.charge_kw
    for edge_kwh, next_kw in (*battery.taper, (to_kwh, 0.0)):
        if (end_kwh := min(edge_kwh, to_kwh)) > from_kwh:
            stages.append((end_kwh - from_kwh, power_kw))
            from_kwh = end_kwh
        power_kw = min(power_kw, next_kw)
    return stages
