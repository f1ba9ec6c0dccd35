"""Says in one sentence what the battery is doing, and why."""

from datetime import datetime

import numpy as np

from controller.core.control.decide import Command
from controller.core.control.leeway import forced_kw
from controller.core.control.snapshot import Snapshot
from controller.core.home.plan import Plan
from controller.core.home.status import Mode
from controller.core.home.street import Street

_REST_KW = 0.05
_NEAR_KW = 0.2


def summary(street: Street, mode: Mode, snapshot: Snapshot, command: Command, plan: Plan | None) -> str:
    """The power is the measured one. Where the inverter has not followed its command yet, it says that too."""
    if command.reason is not None:
        if mode == "observing":
            return f"Only watching: {command.reason}."
        return f"The battery is left to its inverter's own mode: {command.reason.rstrip('.')}."
    power_kw = snapshot.reading.battery_kw
    if power_kw is None:
        return "The battery's power cannot be read just now."
    doing = _doing(power_kw)
    doing = doing[0].upper() + doing[1:]
    if snapshot.probe_kw is not None:
        return f"{doing}, to check that the meter shows the battery's moves."
    asked_kw = command.range.clamp(power_kw) if command.range else power_kw
    if abs(asked_kw - power_kw) > max(_NEAR_KW, 0.1 * abs(asked_kw)):
        doing = f"{doing}, but set to be {_doing(asked_kw)}"
        power_kw = asked_kw
    action, reserve = snapshot.overrides.action, snapshot.overrides.reserve
    if action:
        asked = {"hold": "hold its charge"}.get(action.kind, action.kind)
        return f"{doing}: you asked it to {asked} until {_clock(street, action.until_s, snapshot)}."
    if reserve and snapshot.battery and (plan is None or forced_kw(snapshot.battery, snapshot.overrides)):
        until = _clock(street, reserve.until_s, snapshot)
        return f"{doing}, to keep your reserve of {reserve.reserve_percent:g} % until {until}."
    why = _why(street, power_kw, snapshot, plan) if plan else ""
    return f"{doing}{why}.{_rules(snapshot)}"


def _doing(power_kw: float) -> str:
    if abs(power_kw) < _REST_KW:
        return "resting"
    return f"{'discharging' if power_kw > 0 else 'charging'} at {abs(power_kw):.1f} kW"


def _rules(snapshot: Snapshot) -> str:
    battery = snapshot.battery
    if battery is None or battery.charge_from == "any":
        return ""
    if snapshot.reading.grid_charging is False:
        return ' Grid charging is switched off in the inverter; charge_from = "any" would overrule that.'
    return " It charges only from this home's spare solar, as charge_from asks."


def _why(street: Street, power_kw: float, snapshot: Snapshot, plan: Plan) -> str:
    market, planned_kw = plan.inputs.market, plan.battery_kw
    own_kw = snapshot.net_kw or 0.0
    street_kw = float(plan.agreement.grid_kw[0]) if plan.agreement else own_kw - power_kw
    off_plan_kw = power_kw - (plan.stance.planned_kw if plan.moves_battery_now else float(planned_kw[0]))

    def price(per_kwh: float) -> str:
        return f"{per_kwh:.3g} {street.currency}".strip() + " per kWh"

    def at(slot: int) -> str:
        return _clock(street, (plan.inputs.slot + slot) * street.slot_s, snapshot)

    discharges = np.flatnonzero(planned_kw[1:] > _REST_KW) + 1
    purpose = ""
    if len(discharges):
        dearest = int(discharges[np.argmax(market.buy[discharges])])
        rises = market.buy[dearest] > market.buy[0] + 1e-9
        while rises and abs(market.buy[dearest - 1] - market.buy[dearest]) < 1e-9:
            dearest -= 1  # A peak goes by the time at which its price begins.
        purpose = f"for the {at(dearest)} peak" if rises else f"to use from {at(int(discharges[0]))}"
    if power_kw <= -_REST_KW:
        if own_kw <= power_kw + _REST_KW:
            source = " from this home's spare solar"
        elif own_kw <= power_kw / 2:
            source = ", mostly from this home's spare solar"
        elif street_kw < _REST_KW or off_plan_kw < -_REST_KW:
            source = " from the street's spare solar"
        else:
            source = f" from the grid at {price(market.buy[0])}"
        return f"{source}{', ' + purpose if purpose else ''}"
    if power_kw >= _REST_KW:
        if street_kw < -_REST_KW and off_plan_kw < _REST_KW and power_kw > own_kw + _REST_KW:
            return f", to sell at {price(market.sell[0])}"
        whom = "this home" if power_kw <= own_kw + _REST_KW else "the street"
        return f", to cover {whom} while power costs {price(market.buy[0])}"
    charges = np.flatnonzero(planned_kw[1:] < -_REST_KW) + 1
    if len(charges) and (not len(discharges) or charges[0] < discharges[0]):
        return f" until {at(int(charges[0]))}, when it plans to charge"
    return f", keeping its charge {purpose}" if purpose else ": nothing is to be gained at these prices"


def _clock(street: Street, unix_s: float, snapshot: Snapshot) -> str:
    far = unix_s - snapshot.now.unix_s > 86_400
    return datetime.fromtimestamp(unix_s, street.zone).strftime("%d %b, %H:%M" if far else "%H:%M")
