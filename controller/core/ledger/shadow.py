"""The shadow battery: what this home's battery would have done had the home been billed alone.

The shadow is the real battery plus a *departure*, worked out once per slot. The departure is the difference
between what the home would have asked of its battery alone and what it did ask. Whatever else the real battery
did, from its limits, its faults or the owner's overrides, the shadow does too. So a home that has never planned
with a neighbour has a shadow that is its battery, and no neighbour pays for what a device fails to do.

The departure is worked out by the planner and the limits that steer the real battery: reserve, ratings, taper,
fuse, AC limit and the owner's rules. Where the real one obeys badly, the shadow is taken to obey as badly. It
sees a slot's mean load, not its seconds. After a correction it is priced again, never run again.
"""

from dataclasses import dataclass

from controller.core.control import following
from controller.core.control.limits import battery_range
from controller.core.ledger import shadow_loads
from controller.core.ledger.meter import CHARGED, DISCHARGED, EXPORT, IMPORT, PV
from controller.core.ledger.records import CURTAILED, OpenSlot, Storage
from controller.core.planning.copying import replace
from controller.core.planning.problem import Battery, Household, Market, Steered

_NOTICEABLE_KW = 0.1  # Less than this, asked or done, says nothing about how well the battery obeys.
_SAME_KWH = 1e-6


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the home knew when a slot was planned."""

    market: Market
    household: Household
    may_wait: bool = True
    asked: Steered | None = None
    """What the plan in force asked of car, tank and PV."""
    together: bool = False


@dataclass(slots=True)
class Movement:
    """The real battery's change of charge over one slot, and by how much the shadow's flows and change exceed its."""

    real_change_kwh: float = 0.0
    more_change_kwh: float = 0.0
    more_charged_kwh: float = 0.0
    more_discharged_kwh: float = 0.0
    more_steered_kwh: float = 0.0
    more_curtailed_kwh: float = 0.0


def move(storage: Storage, slot: OpenSlot, outlook: Outlook | None, charge_percent: float | None) -> Movement:
    """Carry `storage` over a finished slot. `charge_percent` is the real battery's at its end, if read."""
    apart = shadow_loads.is_apart(storage) or abs(storage.shadow_kwh - storage.real_kwh) > _SAME_KWH
    if outlook is None or not (apart or outlook.together) or slot.covered_s <= 0:
        return _move_battery(storage, slot, outlook, charge_percent, None)
    market, household = outlook.market, shadow_loads.household_of(storage, outlook.household)
    more_kwh = shadow_loads.more_kwh(storage, slot, market, household, outlook.asked)
    cut_kwh = slot.steered_kwh[CURTAILED]
    outlook = replace(outlook, household=household)
    steers = household.car or household.tank or household.curtail
    moved = _move_battery(storage, slot, outlook, charge_percent, more_kwh - cut_kwh if steers else None)
    uncut_kwh = slot.kwh[IMPORT] - slot.kwh[EXPORT] + more_kwh - cut_kwh
    uncut_kwh += moved.more_charged_kwh - moved.more_discharged_kwh
    moved.more_steered_kwh = more_kwh
    moved.more_curtailed_kwh = (
        shadow_loads.curtailed_kwh(slot, market, household, uncut_kwh, slot.kwh[PV]) - cut_kwh
    )
    return moved


def _move_battery(
    storage: Storage,
    slot: OpenSlot,
    outlook: Outlook | None,
    charge_percent: float | None,
    more_load_kwh: float | None,
) -> Movement:
    """`more_load_kwh` is None where the rest of the shadow is the real home."""
    charged_kwh, discharged_kwh = slot.kwh[CHARGED], slot.kwh[DISCHARGED]
    battery = storage.battery
    if battery is None:
        return Movement(charged_kwh - discharged_kwh)
    real_kwh = storage.real_kwh + _gain_kwh(battery, charged_kwh, discharged_kwh)
    real_kwh = min(max(real_kwh, 0.0), battery.capacity_kwh)
    if charge_percent is not None and 0 <= charge_percent <= 100:
        real_kwh = float(charge_percent) / 100 * battery.capacity_kwh
    moved = Movement(real_kwh - storage.real_kwh)
    ahead_kwh = storage.shadow_kwh - storage.real_kwh
    if slot.together or more_load_kwh is not None or abs(ahead_kwh) > _SAME_KWH:
        in_kwh, out_kwh = _departed(
            charged_kwh, discharged_kwh, _departure_kwh(storage, battery, slot, outlook, more_load_kwh or 0.0)
        )
        # Standby losses show only in the state of charge. The home would have had them alone too.
        unmoved_kwh = real_kwh + ahead_kwh - _gain_kwh(battery, charged_kwh, discharged_kwh)
        end_kwh = unmoved_kwh + _gain_kwh(battery, in_kwh, out_kwh)
        short_kwh = min(battery.min_kwh, real_kwh, storage.shadow_kwh) - end_kwh
        over_kwh = end_kwh - max(battery.full_kwh, real_kwh, storage.shadow_kwh)
        out_kwh = max(out_kwh - max(short_kwh, 0.0) * battery.discharge_efficiency, 0.0)
        in_kwh = max(in_kwh - max(over_kwh, 0.0) / battery.charge_efficiency, 0.0)
        moved.more_charged_kwh, moved.more_discharged_kwh = in_kwh - charged_kwh, out_kwh - discharged_kwh
        moved.more_change_kwh = _gain_kwh(battery, moved.more_charged_kwh, moved.more_discharged_kwh)
    storage.real_kwh, storage.shadow_kwh = real_kwh, real_kwh + ahead_kwh + moved.more_change_kwh
    return moved


def _gain_kwh(battery: Battery, charged_kwh: float, discharged_kwh: float) -> float:
    return charged_kwh * battery.charge_efficiency - discharged_kwh / battery.discharge_efficiency


def _departed(charged_kwh: float, discharged_kwh: float, more_kwh: float) -> tuple[float, float]:
    """The flows in and out with `more_kwh` of net discharge: the opposite flow stops before another starts."""
    if more_kwh >= 0:
        return max(charged_kwh - more_kwh, 0.0), discharged_kwh + max(more_kwh - charged_kwh, 0.0)
    return charged_kwh + max(-more_kwh - discharged_kwh, 0.0), max(discharged_kwh + more_kwh, 0.0)


def _departure_kwh(
    storage: Storage, battery: Battery, slot: OpenSlot, outlook: Outlook | None, more_load_kwh: float
) -> float:
    """How much more the shadow discharges than the real battery did."""
    steered_s = slot.free_s + slot.own_mode_s + slot.forced_s
    if steered_s <= 0 or slot.covered_s <= 0:
        return 0.0
    battery_kwh = slot.kwh[DISCHARGED] - slot.kwh[CHARGED]
    net_kw = 3600 * (slot.kwh[IMPORT] - slot.kwh[EXPORT] + battery_kwh) / slot.covered_s
    pv_kw, hours = 3600 * slot.kwh[PV] / slot.covered_s, steered_s / 3600

    def charged_to(stored_kwh: float) -> Battery:
        return replace(battery, initial_kwh=min(max(stored_kwh, 0.0), battery.capacity_kwh))

    def asked_kw(stored_kwh: float, free_kw: float, net_kw: float) -> float:
        mean_kw = (free_kw * slot.free_s + net_kw * slot.own_mode_s + 3600 * slot.forced_kwh) / steered_s
        return battery_range(charged_to(stored_kwh), hours, net_kw=net_kw, pv_kw=pv_kw).clamp(mean_kw)

    alone_net_kw = net_kw + 3600 * more_load_kwh / slot.covered_s
    wished_kw = alone_kw = 3600 * slot.wished_kwh / slot.free_s if slot.free_s > 0 else 0.0
    if outlook and slot.free_s > 0:
        household = replace(outlook.household, battery=charged_to(storage.shadow_kwh))
        alone_kw = following.alone_kw(
            outlook.market, household, alone_net_kw, pv_kw, hours, may_wait=outlook.may_wait
        )
    wished_kw = asked_kw(storage.real_kwh, wished_kw, net_kw)
    alone_kw = asked_kw(storage.shadow_kwh, alone_kw, alone_net_kw)
    done_kw = (battery_kwh - slot.unsteered_discharged_kwh + slot.unsteered_charged_kwh) / hours
    if (scale_kw := max(abs(wished_kw), abs(done_kw))) > _NOTICEABLE_KW:
        storage.obeyed = max(1 - abs(done_kw - wished_kw) / scale_kw, 0.0)
    # A wish between what was asked and what was done would have come to the same. One that asks for even more
    # is met only as well as this one was. One on the near side of what was done is within the battery's means.
    nearest_kw = min(max(alone_kw, min(wished_kw, done_kw)), max(wished_kw, done_kw))
    is_within_means = alone_kw * done_kw >= 0 and abs(alone_kw) <= abs(done_kw) <= abs(wished_kw)
    return (alone_kw - nearest_kw) * hours * (1.0 if is_within_means else storage.obeyed)
