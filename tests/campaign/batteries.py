"""What must hold for a battery, judged by the simulated house's own state and never by what the home believes."""

import math

from controller.core.control.limits import Range
from sim_devices.state import State
from tests.campaign.board import Board, Breach

_CRUMB = 1e-6
_STUCK_GAUGE_PART = 0.03
"""Of the capacity: how far counting from power may stray while the charge reading is stuck."""
UNSET_BEFORE_S = 1e9


def check_command(board: Board, told: Range) -> None:
    """No command breaks a device limit, the owner's reserve or an override, nor does the own mode by choice."""
    house, settings = board.house, board.resident.settings
    own, device = settings.battery, house.battery
    net_kw, fuse_kw = _net_kw(house.state()), settings.fuse_kw or math.inf
    unseen_kw = abs(net_kw - _net_kw(board.seen)) + _CRUMB
    battery_kw = told.clamp(0.0)  # what it forces, whatever the load
    least_w, most_w = house.storage.power_range(house.stored_wh)
    does_kw = told.clamp(Range(least_w / 1000, most_w / 1000).clamp(net_kw))

    def refuse(what: str) -> None:
        span = f"{told.low_kw:.4f} to {told.high_kw:.4f} kW"
        raise Breach(f"{board.name} commanded {span} at {house.stored_wh:.0f} Wh, {what}")

    assert own is not None
    most_kw = min(device.discharge_kw, own.discharge_kw or math.inf)
    if not -device.charge_kw - _CRUMB <= battery_kw <= most_kw + _CRUMB:
        refuse("beyond its power limits")

    storm = board.wishes.get(True)
    reserve_percent = max(own.least_percent, (storm.request.reserve_percent or 0) if storm else 0)
    # What the battery may have done that no reading has shown yet.
    unseen_s = board.inverter_lag_s
    slack_kwh = _CRUMB + unseen_s / 3600 * max(device.charge_kw, device.discharge_kw) / 0.9
    if board.gauge_stuck:
        slack_kwh += (_STUCK_GAUGE_PART if board.gauge_trusted else 1) * device.capacity_kwh
    unseen_kwh = abs(house.stored_wh - board.seen.stored_wh) / 1000
    factor = 1 / device.discharge_efficiency if battery_kw > 0 else device.charge_efficiency
    left_kwh = house.stored_wh / 1000 - battery_kw * factor * settings.hold_s / 3600
    reserve_kwh = device.capacity_kwh * reserve_percent / 100 - slack_kwh
    if battery_kw > _CRUMB and left_kwh < reserve_kwh:
        refuse(f"which would pass its reserve of {reserve_percent:g} % before the command lapses")
    if does_kw > _CRUMB and house.stored_wh / 1000 < reserve_kwh - unseen_kwh:
        refuse(f"which would pass its reserve of {reserve_percent:g} % in covering the home")
    unread_kwh = abs(house.stored_wh - board.gauged_wh) / 1000
    if battery_kw < -_CRUMB and left_kwh > device.capacity_kwh + slack_kwh + unread_kwh:
        refuse("which would overfill it before the command lapses")

    if abs(net_kw - does_kw) > max(fuse_kw, abs(net_kw)) + unseen_kw:
        refuse(f"which takes the home past its fuse of {fuse_kw:.2f} kW")

    if wish := board.wishes.get(False):
        kind, asked_kw = wish.request.kind, wish.request.power_kw or math.inf
        low_kw, high_kw = {"charge": (-asked_kw, 0), "discharge": (0, asked_kw)}.get(kind, (0, 0))
        # Only the fuse outranks the owner.
        spares_fuse = abs(net_kw) + unseen_kw > fuse_kw
        if not (spares_fuse or low_kw - _CRUMB <= does_kw <= high_kw + _CRUMB):
            refuse(f"against the owner's `{kind}`")


def _net_kw(state: State) -> float:
    return (state.grid_w + state.battery_w) / 1000


def check_release(board: Board) -> None:
    """Nothing stays forced once its controller has lost the right. Call it right after a cycle was due."""
    house, settings = board.house, board.resident.settings
    is_dead = house.now - board.cycled_s > settings.hold_s + 1
    if is_dead and any(
        device and device.supply(house.now)[0] < math.inf for device in (house.car, house.tank)
    ):
        raise Breach(f"{board.name}'s car or tank is still held back although its board is dead")
    if not house.commanded:
        return
    wish = board.wishes.get(False)
    reasons = {
        "its controller has stopped": house.now - board.cycled_s > settings.hold_s,
        "the grid is down": board.running and house.power_cut and board.seen.power_cut,
        "the clock is not set": board.running and house.now + board.clock_error_s < UNSET_BEFORE_S,
        "its readings are stale": board.running
        and house.now - board.blind_since_s > 3 * settings.cycle_s + 3,
        "the owner has paused control": board.running and wish and wish.request.kind in ("pause", "observe"),
    }
    for reason, applies in reasons.items():
        if applies:
            raise Breach(f"{board.name}'s battery is still forced although {reason}")
