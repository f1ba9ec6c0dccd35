"""What may be done with the battery right now. Safety narrows this first; the street chooses within it.

The device's limits and the reserve come first, then the owner's rules and the fuse. An override, or else the
street's wish, chooses within that; nothing that a neighbour sends can widen it.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.control.limits import OWN_MODE, Range, battery_range, within_home
from controller.core.control.overrides import Overrides
from controller.core.control.reading import Modes
from controller.core.control.snapshot import Snapshot
from controller.core.planning.copying import replace
from controller.core.planning.problem import Battery, Vector

SLOW_S = 30.0
"""An inverter that takes changes less often than this cannot chase a load."""
_RESERVE_SLACK = 0.005  # of the capacity: a coarse charge reading must not start the charger again and again
# A battery that is never offered clearly more than it once took can never show that it takes more.
_TAPER_HEADROOM, _LEAST_OFFER_KW = 1.25, 0.3
_SURPLUS_KW = 0.2
_CRUMB_KW = 1e-9


class Leeway(NamedTuple):
    """The limits of this cycle's command."""

    able: Range
    """What the inverter would do of itself, as far as the battery can."""
    forced: Range
    """The powers that a command may force."""
    kept: Range
    """What the owner's reserve and caps let it do, in any mode."""
    modes: Modes
    loads: Range
    """The lowest and the highest load less PV that must be reckoned with."""

    def reach(self, net_kw: float) -> Range:
        """From the lowest to the highest power that it can be given at this load less PV."""
        modes, forced = self.modes, self.forced
        powers_kw = [self.kept.clamp(self.able.clamp(net_kw))]
        if modes.windows:
            powers_kw += forced
        elif modes.setpoints_kw:
            low_kw, high_kw = (
                max(forced.low_kw, modes.setpoints_kw[0]),
                min(forced.high_kw, modes.setpoints_kw[1]),
            )
            powers_kw += (low_kw, high_kw) if low_kw <= high_kw else ()
        if modes.caps or (modes.no_discharge if net_kw > 0 else modes.no_charge):
            powers_kw.append(forced.clamp(0.0))
        return Range(min(powers_kw), max(powers_kw))

    def is_safe(self, command: Range) -> bool:
        """It forces nothing beyond `forced`, and no recent load would take the battery beyond `kept`."""
        low_kw, high_kw = (self.able.clamp(command.clamp(net_kw)) for net_kw in self.loads)
        return (
            command.low_kw <= self.forced.high_kw + _CRUMB_KW
            and command.high_kw >= self.forced.low_kw - _CRUMB_KW
            and low_kw >= self.kept.low_kw - _CRUMB_KW
            and high_kw <= self.kept.high_kw + _CRUMB_KW
        )

    def permits(self, command: Range) -> bool:
        return self.is_safe(command) and (command == OWN_MODE or self.modes.offers(command))


def leeway(snapshot: Snapshot, recent_kw: Vector) -> Leeway | None:
    """`recent_kw` is load less PV of late. None where there is no right to command."""
    battery, net_kw, modes = snapshot.battery, snapshot.net_kw, snapshot.reading.modes
    if snapshot.hindrance or battery is None or net_kw is None:
        return None
    hours, pv_kw = snapshot.hold_s / 3600, snapshot.reading.pv_kw or 0.0
    if battery.taper:
        taper = tuple((kwh, max(_TAPER_HEADROOM * kw, _LEAST_OFFER_KW)) for kwh, kw in battery.taper)
        battery = replace(battery, taper=taper)
    forced = able = battery_range(battery, hours, snapshot.unshown_kwh)
    if snapshot.floor_kwh < battery.min_kwh:
        able = battery_range(replace(battery, min_kwh=snapshot.floor_kwh), hours)
    spare_kwh = battery.initial_kwh - snapshot.unshown_kwh - battery.min_kwh
    if modes.change_every_s > SLOW_S and spare_kwh < _RESERVE_SLACK * battery.capacity_kwh:
        forced = forced.narrowed(-inf, 0.0)  # Creeping up on the reserve would take a write for each step.
    kept = caps = snapshot.caps
    if snapshot.keeps_reserve and forced.high_kw < battery.discharge_kw and not _refills(snapshot, recent_kw):
        kept = kept.narrowed(-inf, forced.high_kw)
    able = Range(
        -inf if able.low_kw <= caps.low_kw else able.low_kw,
        inf if able.high_kw >= caps.high_kw else able.high_kw,
    )

    # A fixed power would go on when the surplus or the load had gone, so under these rules none is forced.
    forced = forced.narrowed(
        0.0 if battery.charge_from == "surplus" else -inf, 0.0 if battery.discharge_to == "home" else inf
    )
    peak_kw, trough_kw = max(float(recent_kw.max()), net_kw), min(float(recent_kw.min()), net_kw)
    if battery.inverter_kw is not None:
        able = able.narrowed(-inf, max(battery.inverter_kw - pv_kw, 0.0))
    forced = within_home(forced, replace(battery, charge_from="any", discharge_to="any"), net_kw, pv_kw)
    if battery.fuse_kw is not None:
        forced = forced.narrowed(min(peak_kw - battery.fuse_kw, 0.0), max(trough_kw + battery.fuse_kw, 0.0))
    if kept != caps:
        # At the reserve, a limit that the inverter keeps by itself beats any guess at the load.
        drawn_kw = (snapshot.reading.grid_kw or 0.0) + (snapshot.reading.battery_kw or 0.0)
        peak_kw = inf if modes.offers(Range(-inf, kept.high_kw)) else max(peak_kw, drawn_kw)
    return Leeway(able, forced, kept, modes, Range(trough_kw, peak_kw))


def _refills(snapshot: Snapshot, recent_kw: Vector) -> bool:
    """Whether the own mode gains charge on the whole. Setpoints in its place would spill the sun between clouds."""
    surplus_kw = -float(recent_kw.mean())
    by_setpoints = not snapshot.reading.modes.offers(Range(-inf, 0.0))
    return by_setpoints and len(recent_kw) > 1 and surplus_kw > (_SURPLUS_KW if snapshot.held else 0.0)


def forced_kw(battery: Battery, overrides: Overrides) -> float | None:
    """The power that the owner has asked for, before any limit."""
    action = overrides.action
    if action and action.kind == "charge":
        return -(action.power_kw or battery.charge_kw)
    if action and action.kind == "discharge":
        return action.power_kw or battery.discharge_kw
    if action:
        return 0.0 if action.kind == "hold" else None
    short_kwh = min(battery.min_kwh, battery.full_kwh) - battery.initial_kwh
    return (
        -battery.charge_kw
        if overrides.reserve and short_kwh > _RESERVE_SLACK * battery.capacity_kwh
        else None
    )


def bound_course(
    snapshot: Snapshot, battery: Battery, load_kw: Vector, pv_kw: Vector, start_s: float, slot_s: int
) -> tuple[Vector, Battery]:
    """What the battery will do in the slots in which no plan can move it, and the battery as they leave it."""
    net_kw = load_kw - pv_kw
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
        allowed = battery_range(battery, hours, net_kw=float(net_kw[slot]), pv_kw=float(pv_kw[slot]))
        power_kw = allowed.clamp(float(net_kw[slot]) if power_kw is None else power_kw)
        if overrides.action is None and not released_for_good:
            power_kw = max(
                power_kw, (battery.initial_kwh - battery.min_kwh) / battery.charge_efficiency / hours
            )
        elif overrides.action and not released_for_good:
            power_kw *= min((overrides.action.until_s - start_s) / slot_s - slot, 1.0)
        course[slot] = power_kw
        battery = replace(battery, initial_kwh=battery.initial_kwh - battery.drawn_kwh(power_kw, hours))
    return course, replace(battery, idle_slots=len(net_kw))
