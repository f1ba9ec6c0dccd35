"""Picks from a status what holds now and what lies ahead."""

from typing import NamedTuple

from controller.core.home.status import Status


class Slot(NamedTuple):
    """One slot ahead, as the page and MQTT show it."""

    start_s: float
    buy: float
    sell: float
    estimated: bool
    battery_kw: float | None
    charge_percent: float | None
    load_kw: float = 0.0
    pv_kw: float = 0.0
    street_kw: float = 0.0


def day_ahead(status: Status) -> list[Slot]:
    """The plan's slots for 24 hours from the present one; none if the plan has run out."""
    plan = status.plan
    if plan is None:
        return []
    slot_s = 60 * status.slot_minutes
    first = max(int((status.time_s - plan.start_s) // slot_s), 0)
    return [
        Slot(
            plan.start_s + i * slot_s,
            plan.buy[i],
            plan.sell[i],
            plan.estimated[i],
            plan.battery_kw[i] if status.has_battery and plan.battery_kw else None,
            plan.charge_percent[i] if plan.charge_percent else None,
            plan.load_kw[i],
            plan.pv_kw[i],
            plan.grid_kw[i],
        )
        for i in range(first, min(first + 86400 // slot_s, len(plan.buy)))
    ]


def present_slot(status: Status) -> Slot | None:
    slots = day_ahead(status)
    return slots[0] if slots and slots[0].start_s <= status.time_s else None
