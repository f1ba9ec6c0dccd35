"""The shadow battery: what this home's battery would have done had the home been billed alone.

It moves once per slot, because energy is netted per slot. For the part of the slot in which the real battery
was free, it plans alone from its own charge, with the forecast that the home had at the time, and then follows
the measured net load. For the rest it is bound as the real one was: by the owner's forced power, by the
inverter's own mode, or, where nobody could steer the real battery, to whatever that did.
"""

from dataclasses import dataclass, replace

from controller.core.control import following
from controller.core.control.limits import battery_range
from controller.core.ledger.meter import CHARGED, DISCHARGED, EXPORT, IMPORT
from controller.core.ledger.records import OpenSlot, Storage
from controller.core.planning.problem import Battery, Household, Market


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the home knew when a slot was planned."""

    market: Market
    household: Household


@dataclass(slots=True)
class Movement:
    """Both batteries over one slot. The shadow's flows are measured at its AC side."""

    real_change_kwh: float = 0.0
    shadow_change_kwh: float = 0.0
    shadow_charged_kwh: float = 0.0
    shadow_discharged_kwh: float = 0.0


def move(storage: Storage, slot: OpenSlot, outlook: Outlook | None, charge_percent: float | None) -> Movement:
    """Carry `storage` over a finished slot. `charge_percent` is the real battery's at its end, if read."""
    charged_kwh, discharged_kwh = slot.kwh[CHARGED], slot.kwh[DISCHARGED]
    battery = storage.battery
    if battery is None:
        change_kwh = charged_kwh - discharged_kwh
        return Movement(change_kwh, change_kwh, charged_kwh, discharged_kwh)
    metered_kwh = storage.real_kwh + _gain_kwh(battery, charged_kwh, discharged_kwh)
    real_kwh = min(max(metered_kwh, 0.0), battery.capacity_kwh)
    if charge_percent is not None and 0 <= charge_percent <= 100:
        real_kwh = float(charge_percent) / 100 * battery.capacity_kwh
    moved = Movement(real_change_kwh=real_kwh - storage.real_kwh)
    shadow = _Shadow(battery, storage.shadow_kwh, moved)
    net_kwh = slot.kwh[IMPORT] - slot.kwh[EXPORT] + discharged_kwh - charged_kwh
    net_kw = 3600 * net_kwh / slot.covered_s if slot.covered_s > 0 else 0.0
    own_mode_s = slot.own_mode_s
    if outlook is None:
        own_mode_s += slot.free_s
    elif slot.free_s > 0:
        shadow.run(_solo_kw(shadow, outlook, net_kw, slot.free_s / 3600), slot.free_s / 3600)
    if own_mode_s > 0:
        shadow.run(net_kw, own_mode_s / 3600)
    if slot.forced_s > 0:
        shadow.run(3600 * slot.forced_kwh / slot.forced_s, slot.forced_s / 3600)
    # Standby losses show only in the state of charge. The home would have had them alone too, so they are
    # always booked to both batteries; the shadow's own charge follows them while it only copies.
    unmetered_kwh = real_kwh - metered_kwh
    copied_kwh = 0.0 if slot.free_s or slot.own_mode_s or slot.forced_s else unmetered_kwh
    shadow.copy(slot.unsteered_charged_kwh, slot.unsteered_discharged_kwh, copied_kwh)
    moved.shadow_change_kwh = shadow.stored_kwh - storage.shadow_kwh + unmetered_kwh - copied_kwh
    storage.real_kwh, storage.shadow_kwh = real_kwh, shadow.stored_kwh
    return moved


def _gain_kwh(battery: Battery, charged_kwh: float, discharged_kwh: float) -> float:
    return charged_kwh * battery.charge_efficiency - discharged_kwh / battery.discharge_efficiency


@dataclass(slots=True)
class _Shadow:
    real: Battery
    stored_kwh: float
    moved: Movement

    @property
    def battery(self) -> Battery:
        return replace(self.real, initial_kwh=self.stored_kwh)

    def run(self, wanted_kw: float, hours: float) -> None:
        kwh = battery_range(self.battery, hours).clamp(float(wanted_kw)) * hours
        self._flow(max(-kwh, 0.0), max(kwh, 0.0))

    def copy(self, charged_kwh: float, discharged_kwh: float, unmetered_kwh: float) -> None:
        """Do what the real battery did, as far as there is energy and room for it."""
        battery, before_kwh = self.real, self.stored_kwh
        after_kwh = before_kwh + _gain_kwh(battery, charged_kwh, discharged_kwh) + unmetered_kwh
        over_kwh = max(after_kwh - max(battery.capacity_kwh, before_kwh), 0.0)
        short_kwh = max(-after_kwh, 0.0)
        self._flow(
            max(charged_kwh - over_kwh / battery.charge_efficiency, 0.0),
            max(discharged_kwh - short_kwh * battery.discharge_efficiency, 0.0),
        )
        self.stored_kwh = after_kwh - over_kwh + short_kwh

    def _flow(self, charged_kwh: float, discharged_kwh: float) -> None:
        self.stored_kwh += _gain_kwh(self.real, charged_kwh, discharged_kwh)
        self.moved.shadow_charged_kwh += charged_kwh
        self.moved.shadow_discharged_kwh += discharged_kwh


def _solo_kw(shadow: _Shadow, outlook: Outlook, net_kw: float, hours: float) -> float:
    household = replace(outlook.household, battery=shadow.battery)
    pv_kw = 0.0 if household.pv_kw is None else float(household.pv_kw[0])
    return following.alone_kw(outlook.market, household, net_kw, pv_kw, hours)
