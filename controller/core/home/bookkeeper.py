"""Keeps the ledger informed, and passes what it measures on to the forecasts."""

from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache

import msgspec

from controller.core.control.decide import Command
from controller.core.control.leeway import Leeway, forced_kw
from controller.core.control.limits import OWN_MODE
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.forecast.prices import PriceBook
from controller.core.forecast.tariff import Tariff
from controller.core.home.charges import Charges
from controller.core.home.outlook import Outlook
from controller.core.home.plan import Plan
from controller.core.home.street import Street
from controller.core.ledger import charges
from controller.core.ledger.ledger import Binding, Free, Ledger, Planned, Roll, Saved, Slot, Terms
from controller.core.ledger.terms import LEARN_DAYS, digest
from controller.core.planning.copying import replace
from controller.core.planning.problem import Market
from controller.core.protocol.identity import Identity
from controller.core.protocol.sealing import Entropy


def terms_on(street: Street, day: date) -> Terms | None:
    tariff = street.tariff_on(day)
    members = tuple(sorted(key for key, member in street.members.items() if member.belongs(day)))
    if tariff is None or not members:
        return None
    return Terms(
        members=members,
        split=street.split,
        standing_charge=charges.standing_charge(tariff, day, len(members)),
        wear_per_kwh=tariff.wear_per_kwh,
        end_value_per_kwh=tariff.end_value_per_kwh,
        tariff=_tariff_digest(tariff),
        fees=charges.fee_steps(tariff, day, street.zone),
        home_peak=charges.peak_terms(tariff.home_peak, day, street.zone),
        street_peak=charges.peak_terms(tariff.street_peak, day, street.zone),
        own_suppliers=tariff.own_suppliers,
    )


@lru_cache(maxsize=8)
def _tariff_digest(tariff: Tariff) -> bytes:
    return digest(msgspec.json.encode(msgspec.structs.replace(tariff, since=None), order="sorted"))


def roll_of(street: Street) -> Roll:
    members = street.members
    return Roll(
        names={key: member.name for key, member in members.items()},
        until={key: member.until for key, member in members.items() if member.until},
        treasurer=next((key for key, member in members.items() if member.treasurer), None),
        wait_days=street.settle_without_after_days,
        first_day=min(member.since or date.min for member in members.values()),
    )


class Bookkeeper:
    """Stands between a home's cycle and its ledger."""

    def __init__(
        self,
        identity: Identity,
        street: Street,
        settings: ControlSettings,
        book: PriceBook,
        outlook: Outlook,
        saved: Saved | None,
        entropy: Entropy,
    ) -> None:
        self._street = street
        self._terms_on = lru_cache(maxsize=2 * LEARN_DAYS)(lambda day: terms_on(self._street, day))
        self.ledger = Ledger(
            identity,
            street.slot_s,
            street.zone,
            settings.battery is not None,
            self._terms_on,
            book.ahead,
            saved,
            roll_of(street),
            entropy,
            settings.stepped,
        )
        self.charges = Charges(street, self.ledger.reporter.book, outlook)
        self._slot_s = street.slot_s
        self._outlook = outlook
        self._plan: Plan | None = None
        self._sees_pv = False

    def change_terms(self, street: Street) -> None:
        self._street = self.charges.street = street
        self._terms_on.cache_clear()
        self.ledger.reporter.roll = roll_of(street)
        self.ledger.reconsider()

    def record(self, snapshot: Snapshot, steered_kwh: Sequence[float] = ()) -> None:
        self._sees_pv |= snapshot.reading.pv_kw is not None
        self.teach(self.ledger.record(snapshot.reading, snapshot.now.unix_s, steered_kwh))

    def teach(self, slots: Iterable[Slot]) -> None:
        """Energy that was spread over a gap says nothing about the time of day."""
        for slot in slots:
            # Unmeasured PV is part of the load, and a weather service's forecast of it must not be added.
            self._sees_pv |= slot.pv_wh > 0
            pv_kw = slot.mean_kw(slot.pv_wh + slot.curtailed_wh) if self._sees_pv else None
            if not slot.estimated and slot.length_s == self._slot_s:
                self._outlook.learner.observe(
                    slot.start_s // self._slot_s, slot.load_kw - slot.mean_kw(slot.steered_wh), pv_kw
                )

    def bind(self, snapshot: Snapshot, plan: Plan | None, command: Command, room: Leeway | None) -> None:
        """After the cycle's decision."""
        self.ledger.bind(_binding(snapshot, plan, command, room))

    def note(self, plan: Plan | None) -> None:
        if plan is None or plan is self._plan:
            return
        self._plan, inputs, agreement = plan, plan.inputs, plan.agreement
        net_kw, battery_kw = inputs.load_kw - inputs.pv_kw, float(plan.battery_kw[0])
        planned = None
        if agreement:
            planned = Planned(
                battery_kw,
                float(net_kw[0] + plan.schedule.steered_kw[0]) - battery_kw,
                float(agreement.price[0]),
                len(plan.members),
            )
        street_peaks, home_peaks = self.charges.alone(inputs.slot, len(net_kw))
        alone = Market(inputs.market.slot_hours, inputs.market.buy, inputs.market.sell, peaks=street_peaks)
        household = replace(inputs.household, net_kw=net_kw, battery=inputs.start, peaks=home_peaks)
        household = self.charges.on_standby(household, inputs.slot, street_peaks)
        self.ledger.plan(
            inputs.slot,
            alone,
            household,
            planned,
            may_wait=inputs.risks is not None,
            asked=plan.schedule.steered,
        )


def _binding(snapshot: Snapshot, plan: Plan | None, command: Command, room: Leeway | None) -> Binding:
    action = snapshot.overrides.action
    if snapshot.battery is None or snapshot.hindrance:
        return (
            "own_mode"
            if snapshot.battery and action and action.kind in ("pause", "observe")
            else "unavailable"
        )
    forced = forced_kw(snapshot.battery, snapshot.overrides)
    if forced is not None:
        return forced
    if plan is None or room is None or snapshot.net_kw is None:
        return "own_mode"
    asked_kw = (command.range or OWN_MODE).clamp(room.able.clamp(snapshot.net_kw))
    return Free(asked_kw, len(plan.members) > 1)
