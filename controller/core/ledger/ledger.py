"""A home's ledger: readings and plans in, records out. It does no I/O.

Each cycle, call `record` and then `bind`; once per slot, `plan`. Hand what `drain` returns to the store, all
or nothing, before sending any datagram made since. If that fails, drop any running `settle` script together
with its unsent messages, and set `recording` to False until the store has caught up.

To restart in a simulation, keep a `Saved`, `write` the drained records to it, and build a new ledger from it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from controller.core.control.reading import Reading
from controller.core.forecast.prices import Prices
from controller.core.ledger import meter, settlement, shadow
from controller.core.ledger.book import Book
from controller.core.ledger.meter import Binding, Meter
from controller.core.ledger.records import Day, OpenSlot, Progress, Record, Saved, Slot, key, snapshot
from controller.core.ledger.shadow import Outlook
from controller.core.ledger.terms import Calendar, Terms
from controller.core.planning.problem import Household, Market
from controller.core.protocol.circle import Circle, Script

__all__ = ["Binding", "Day", "Ledger", "Planned", "Record", "Saved", "Slot", "Terms"]

RETRY_S = 3600
"""How long a home waits after a circle that got no further."""
_PLANS_KEPT = 8
_EARLIEST_S, _LATEST_S = 946_684_800, 7_258_118_400  # 2000 and 2200; outside them, the clock is not set


class Planned(NamedTuple):
    """This home's part of the plan in force, for one slot."""

    battery_kw: float
    grid_kw: float
    price: float
    """The internal price. Where homes followed different plans, the price rule takes the largest plan's."""
    homes: int = 1


class Ledger:
    def __init__(
        self,
        public: bytes,
        slot_s: int,
        zone: ZoneInfo,
        has_battery: bool,
        terms_on: Callable[[date], Terms | None],
        prices: Callable[[int, int], Prices],
        saved: Saved | None = None,
    ) -> None:
        """`terms_on` gives None for a day without a tariff. `prices` is `PriceBook.ahead`."""
        saved = saved or Saved()
        self.recording = True
        """While False, this home reports, promises and accepts nothing."""
        self._slot_s = slot_s
        self._has_battery = has_battery
        self._calendar = Calendar(zone, slot_s)
        self._book = Book(public, self._calendar, terms_on, prices, saved)
        self._meter: Meter | None = None
        self._plans: dict[int, tuple[Outlook, Planned | None]] = {}
        self._script: Script[None] | None = None
        self._quiet_s = (0.0, 0.0)
        self._checkpoint_due = False
        if saved.progress:
            self._start(snapshot(saved.progress))

    def record(self, reading: Reading, unix_s: float) -> list[Slot]:
        """Book a cycle's reading. Returns the slots that it finished; their `load_kw` and `pv_kw` are means.

        A stale reading must come as an empty one. A slot comes a second time only after the clock went back.
        """
        unix_s = float(unix_s)  # here and below: numpy's own numbers cannot be stored
        earliest_s = max(_EARLIEST_S, self._book.sealed_until_s)
        if not earliest_s <= unix_s < _LATEST_S or not meter.has_grid(reading):
            return []
        self._checkpoint_due |= self._meter is None
        measuring = self._meter or self._start(meter.begin(unix_s, self._slot_s))
        progress = measuring.progress
        ended = measuring.read(reading, unix_s)
        if not ended:
            return []
        # The state of charge is the one after the last of these slots.
        slots = [
            self._finish(progress, slot, reading.charge_percent if slot is ended[-1] else None)
            for slot in ended
        ]
        now = progress.open.start_s // self._slot_s
        self._plans = {slot: plan for slot, plan in self._plans.items() if 0 <= slot - now <= 2}
        self._checkpoint_due = True
        if (day := self._calendar.day_of(progress.open.start_s)) != self._book.open_day:
            self._book.first_day = min(self._book.first_day, day)
            progress.since_s = min(progress.since_s, unix_s)
            self._book.turn_to(day)
            self._quiet_s = (0.0, 0.0)
        return slots

    def bind(self, binding: Binding) -> None:
        """Say what holds the real battery from now on. A forced power is the one that the owner asked for."""
        if self._meter:
            self._meter.binding = binding if isinstance(binding, str) else float(binding)

    def plan(self, slot: int, market: Market, household: Household, planned: Planned | None = None) -> None:
        """Before or during a slot: prices and forecast from that slot on, the real battery, and the plan.

        The last call for a slot counts. Leave the street's connection limits out of `market`, unless the home
        would have them alone too. The shadow's own planning happens when the slot ends.
        """
        if len(market.buy):
            self._plans[slot] = (Outlook(market, household), planned)
        if len(self._plans) > _PLANS_KEPT:
            del self._plans[next(iter(self._plans))]

    def wants_to_settle(self, unix_s: float) -> bool:
        quiet_from_s, quiet_until_s = self._quiet_s
        if not self.recording or quiet_from_s <= unix_s < quiet_until_s:
            return False
        if self._book.unsettled():
            return True
        self._quiet_s = (unix_s, unix_s + RETRY_S)
        return False

    def settle(self, circle: Circle, seats: Sequence[bytes], unix_s: float) -> Script[None]:
        """This home's part in a circle whose members have these public keys. It ends any earlier script."""
        if self._script is not None:
            self._script.close()
        self._script = self._settle(circle, seats, unix_s)
        return self._script

    def drain(self, checkpoint: bool = False) -> list[Record]:
        """What changed since the last call: about one batch per slot. Ask for a `checkpoint` when exiting."""
        unwritten = self._book.unwritten
        if self._meter and (checkpoint or self._checkpoint_due):
            self._meter.progress.needed_s = self._book.needed_s()
            unwritten[key(self._meter.progress)] = snapshot(self._meter.progress)
            self._checkpoint_due = False
        records = list(unwritten.values())
        unwritten.clear()
        return records

    def days(self, first: date = date.min, last: date = date.max) -> list[Day]:
        """The finished days in this range, oldest first; those of about the last year are at hand."""
        book = self._book
        found = [
            state.shown for day, state in book.days.items() if first <= day <= last and book.is_finished(day)
        ]
        return sorted(filter(None, found), key=lambda shown: shown.day)

    def month(self, unix_s: float) -> list[Day]:
        today = self._calendar.day_of(unix_s)
        return self.days(today.replace(day=1), today)

    def today(self, unix_s: float) -> list[Slot]:
        """The finished slots of the local day."""
        return self._book.finished(self._calendar.day_of(unix_s))

    def _start(self, progress: Progress) -> Meter:
        self._meter = Meter(progress, self._slot_s, self._has_battery)
        self._book.first_day = self._calendar.day_of(progress.since_s)
        self._book.turn_to(self._calendar.day_of(progress.open.start_s))
        return self._meter

    def _finish(self, progress: Progress, ended: OpenSlot, charge_percent: float | None) -> Slot:
        storage = progress.storage
        outlook, planned = self._plans.get(ended.start_s // self._slot_s, (None, None))
        battery = outlook.household.battery if outlook else None
        if not self._has_battery:
            storage.battery = None
        elif battery:
            if storage.battery is None:
                storage.real_kwh = storage.shadow_kwh = float(battery.initial_kwh)
            numbers: dict[str, Any] = {
                name: float(value) for name, value in vars(battery).items() if isinstance(value, float | int)
            }
            del numbers["idle_slots"]
            storage.battery = replace(battery, **numbers, idle_slots=0)
        moved = shadow.move(storage, ended, outlook, charge_percent)
        wh = []
        for channel, kwh in zip(progress.channels, ended.kwh, strict=True):
            wh.append(max(round(1000 * kwh + channel.unrounded_wh), 0) if kwh else 0)
            channel.unrounded_wh += 1000 * kwh - wh[-1]
        # Rounded as differences from the real battery, so that a shadow that did the same costs the same.
        more_charged_kwh = moved.shadow_charged_kwh - ended.kwh[meter.CHARGED]
        more_discharged_kwh = moved.shadow_discharged_kwh - ended.kwh[meter.DISCHARGED]
        buy, sell = self._book.firm_prices(ended.start_s, 1)[0] or (None, None)
        if planned is not None and not all(map(math.isfinite, planned)):
            planned = None
        slot = Slot(
            ended.start_s,
            self._slot_s,
            import_wh=wh[meter.IMPORT],
            export_wh=wh[meter.EXPORT],
            charged_wh=wh[meter.CHARGED],
            discharged_wh=wh[meter.DISCHARGED],
            pv_wh=wh[meter.PV],
            stored_change_wh=round(1000 * moved.real_change_kwh),
            shadow_charged_wh=wh[meter.CHARGED] + round(1000 * more_charged_kwh),
            shadow_discharged_wh=wh[meter.DISCHARGED] + round(1000 * more_discharged_kwh),
            shadow_stored_change_wh=round(1000 * moved.shadow_change_kwh),
            estimated=ended.estimated,
            buy=buy,
            sell=sell,
            internal_price=float(planned.price) if planned else None,
            plan_homes=int(planned.homes) if planned else 0,
            planned_grid_kw=float(planned.grid_kw) if planned else None,
            planned_battery_kw=float(planned.battery_kw) if planned else None,
        )
        return self._book.add(slot)

    def _settle(self, circle: Circle, seats: Sequence[bytes], unix_s: float) -> Script[None]:
        book, slot_start_s = self._book, unix_s // self._slot_s * self._slot_s
        self._quiet_s = (slot_start_s, slot_start_s + self._slot_s)
        before = book.progress()
        trusts_clock = self._meter is not None and meter.trusts_clock(self._meter.progress)
        yield from settlement.settle(book, circle, seats, unix_s, self.recording, trusts_clock)
        if book.progress() == before:
            self._quiet_s = (slot_start_s, slot_start_s + max(self._slot_s, RETRY_S))
