"""From a snapshot and the street's wish to a command. Safety narrows the range first; the street chooses in it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.core.control.limits import Range, battery_range
from controller.core.control.overrides import Overrides
from controller.core.control.snapshot import Snapshot
from controller.core.planning.problem import Battery, Vector

_RESERVE_SLACK = 0.005  # of the capacity: a coarse charge reading must not start the charger again and again


class Command(NamedTuple):
    """What the inverter is told in one cycle."""

    range: Range | None
    """Within this it evens out its own meter; one point is a setpoint. None leaves it in its own mode."""
    reason: str | None = None
    """Why it cannot be steered. None if it can, even where its own mode is the choice."""
    urgent: bool = False
    """The fuse, the reserve or the owner asks for this, so it must not wait for its turn."""

    @property
    def battery_kw(self) -> float | None:
        """The setpoint, if it is one."""
        return self.range.low_kw if self.range and self.range.low_kw == self.range.high_kw else None


def forced_kw(battery: Battery, overrides: Overrides) -> float | None:
    """The power that the owner has asked for, before any limit."""
    action = overrides.action
    if action and action.kind == "charge":
        return -(action.power_kw or battery.charge_kw)
    if action and action.kind == "discharge":
        return action.power_kw or battery.discharge_kw
    if action:
        return 0.0 if action.kind == "hold" else None
    short_kwh = battery.min_kwh - battery.initial_kwh
    return (
        -battery.charge_kw
        if overrides.reserve and short_kwh > _RESERVE_SLACK * battery.capacity_kwh
        else None
    )


def allowed_range(snapshot: Snapshot, fuse_kw: float | None) -> Range | None:
    """The device's limits and the reserve, then the fuse, then the owner. None where there is no right to command."""
    battery, net_kw = snapshot.battery, snapshot.net_kw
    if snapshot.hindrance or battery is None or net_kw is None:
        return None
    allowed = battery_range(battery, snapshot.hold_s / 3600, snapshot.unshown_kwh)
    if fuse_kw is not None:
        allowed = allowed.narrowed(net_kw - fuse_kw, net_kw + fuse_kw)
    forced = forced_kw(battery, snapshot.overrides)
    return allowed if forced is None else allowed.narrowed(forced, forced)


def decide(snapshot: Snapshot, allowed: Range | None, wanted_kw: float | None) -> Command:
    if allowed is None or snapshot.net_kw is None:
        return Command(None, snapshot.hindrance)
    if wanted_kw is None or not math.isfinite(wanted_kw):
        if snapshot.overrides == Overrides():
            return Command(None, "there are no prices to plan with")
        # The inverter's own mode would know nothing of the override, so do as it would, within the range.
        wanted_kw = snapshot.net_kw
    setpoint_kw = allowed.clamp(wanted_kw) + 0.0
    return Command(Range(setpoint_kw, setpoint_kw))


def bound_course(
    snapshot: Snapshot, battery: Battery, net_kw: Vector, start_s: float, slot_s: int
) -> tuple[Vector, Battery]:
    """What the battery will do in the slots in which no plan can move it, and the battery as they leave it."""
    hours, course = slot_s / 3600, np.zeros(len(net_kw))
    action = snapshot.overrides.action
    released_for_good = snapshot.hindrance is not None and not (
        action and action.kind in ("pause", "observe")
    )
    for slot in range(len(net_kw)):
        overrides = snapshot.overrides.at(start_s + slot * slot_s)
        power_kw = None if released_for_good else forced_kw(battery, overrides)
        if power_kw is None and not released_for_good and overrides.action is None:
            return course, replace(battery, idle_slots=slot)
        power_kw = battery_range(battery, hours).clamp(float(net_kw[slot]) if power_kw is None else power_kw)
        if overrides.action is None and not released_for_good:
            power_kw = max(
                power_kw, (battery.initial_kwh - battery.min_kwh) / battery.charge_efficiency / hours
            )
        elif overrides.action and not released_for_good:
            power_kw *= min((overrides.action.until_s - start_s) / slot_s - slot, 1.0)
        course[slot] = power_kw
        battery = replace(battery, initial_kwh=battery.initial_kwh - battery.drawn_kwh(power_kw, hours))
    return course, replace(battery, idle_slots=len(net_kw))
