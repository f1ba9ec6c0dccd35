"""Keeps the ledger informed, and passes what it measures on to the forecasts."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date

import msgspec

from controller.core.control.leeway import forced_kw
from controller.core.control.snapshot import Snapshot
from controller.core.forecast.prices import PriceBook
from controller.core.home.outlook import Outlook
from controller.core.home.plan import Plan
from controller.core.home.street import Street
from controller.core.ledger.ledger import Binding, Ledger, Planned, Saved, Slot, Terms
from controller.core.planning.problem import Household


def terms_on(street: Street, day: date) -> Terms | None:
    tariff = street.tariff_on(day)
    if tariff is None:
        return None
    return Terms(
        members=tuple(key for key, member in street.members.items() if member.belongs(day)),
        split=street.split,
        standing_charge=tariff.standing_charge_per_day,
        wear_per_kwh=tariff.wear_per_kwh,
        end_value_per_kwh=tariff.end_value_per_kwh,
        wait_days=street.settle_without_after_days,
        tariff=msgspec.json.encode(msgspec.structs.replace(tariff, since=None), order="sorted"),
    )


class Bookkeeper:
    def __init__(
        self,
        key: bytes,
        street: Street,
        has_battery: bool,
        book: PriceBook,
        outlook: Outlook,
        saved: Saved | None,
    ) -> None:
        self.ledger = Ledger(
            key, street.slot_s, street.zone, has_battery, lambda day: terms_on(street, day), book.ahead, saved
        )
        self._slot_s = street.slot_s
        self._outlook = outlook
        self._plan: Plan | None = None
        self._sees_pv = False

    def record(self, snapshot: Snapshot) -> None:
        self._sees_pv |= snapshot.reading.pv_kw is not None
        self.teach(self.ledger.record(snapshot.reading, snapshot.now.unix_s))
        self.ledger.bind(_binding(snapshot))

    def teach(self, slots: Iterable[Slot]) -> None:
        """Energy that was spread over a gap says nothing about the time of day."""
        for slot in slots:
            # Unmeasured PV is part of the load, and a weather service's forecast of it must not be added.
            self._sees_pv |= slot.pv_wh > 0
            pv_kw = slot.pv_kw if self._sees_pv else None
            if not slot.estimated and slot.length_s == self._slot_s:
                self._outlook.learner.observe(slot.start_s // self._slot_s, slot.load_kw, pv_kw)

    def note(self, plan: Plan | None) -> None:
        if plan is None or plan is self._plan:
            return
        self._plan, inputs, agreement = plan, plan.inputs, plan.agreement
        net_kw, battery_kw = inputs.load_kw - inputs.pv_kw, float(plan.battery_kw[0])
        planned = None
        if agreement:
            planned = Planned(
                battery_kw, float(net_kw[0]) - battery_kw, float(agreement.price[0]), len(plan.members)
            )
        alone = replace(inputs.market, import_limit_kw=None, export_limit_kw=None)
        self.ledger.plan(inputs.slot, alone, Household(net_kw, inputs.start), planned)


def _binding(snapshot: Snapshot) -> Binding:
    action = snapshot.overrides.action
    if snapshot.battery is None or snapshot.hindrance:
        return (
            "own_mode"
            if snapshot.battery and action and action.kind in ("pause", "observe")
            else "unavailable"
        )
    forced = forced_kw(snapshot.battery, snapshot.overrides)
    return "free" if forced is None else forced
