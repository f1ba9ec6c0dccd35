"""A home's ledger: readings and plans in, records out. It does no I/O.

Each cycle, call `record` and then `bind`; once per slot, `plan`. Hand what `drain` returns to the store, all
or nothing, before sending any datagram made since. If that fails, drop any running `settle` script together
with its unsent messages, and set `recording` to False until the store has caught up.

To restart in a simulation, keep a `Saved`, `write` the drained records to it, and build a new ledger from it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec

from controller.core.control.reading import Counters, Reading
from controller.core.forecast.prices import Prices
from controller.core.ledger import corrections, counter, gaps, meter, shadow
from controller.core.ledger.book import Book
from controller.core.ledger.corrections import Correction
from controller.core.ledger.folder import Folder
from controller.core.ledger.meter import Binding, Free, Measured, Meter
from controller.core.ledger.records import Day, OpenSlot, Progress, Record, Saved, Slot, Unreadable, snapshot
from controller.core.ledger.reporting import Reporter
from controller.core.ledger.settlement import Meeting
from controller.core.ledger.shadow import Outlook
from controller.core.ledger.terms import REPORT_DAYS, Calendar, Roll, Terms
from controller.core.planning.problem import Household, Market, Steered
from controller.core.protocol.circle import Circle, Script
from controller.core.protocol.identity import Identity
from controller.core.protocol.sealing import Entropy

__all__ = ["Binding", "Day", "Free", "Ledger", "Planned", "Record", "Roll", "Saved", "Slot", "Terms"]

RETRY_S = 3600
"""How long a home waits after a meeting that got no further."""
_PLANS_KEPT = 8
_REVIEWED_AT_ONCE = 8
_CLOCK_SET_WITHIN_S = 3600
_EARLIEST_S, _LATEST_S = 946_684_800, 7_258_118_400  # 2000 and 2200; outside them, the clock is not set


class Planned(NamedTuple):
    """This home's part of the plan in force, for one slot."""

    battery_kw: float
    grid_kw: float
    price: float
    """The internal price. Where homes followed different plans, the price rule takes the largest plan's."""
    homes: int = 1


class Ledger:
    """Joins the meter, the shadow battery, the book and the settlement of one home."""

    def __init__(
        self,
        identity: Identity,
        slot_s: int,
        zone: ZoneInfo,
        has_battery: bool,
        terms_on: Callable[[date], Terms | None],
        prices: Callable[[int, int], Prices],
        saved: Saved | None,
        roll: Roll,
        entropy: Entropy,
        stepped: bool = False,
    ) -> None:
        """`terms_on` gives None for a day without a tariff. `prices` is `PriceBook.ahead`."""
        self._own_store = None if saved else Saved()
        saved = saved or self._own_store
        assert saved is not None
        self.recording = True
        """While False, this home says nothing in a meeting."""
        self._slot_s = slot_s
        self._has_battery = has_battery
        self._stepped = stepped
        self._calendar = Calendar(zone, slot_s)
        self._book = Book(identity.public, self._calendar, terms_on, prices, saved)
        self.reporter = Reporter(self._book, identity, roll, entropy)
        self._meter: Meter | None = None
        self._plans: dict[int, tuple[Outlook, Planned | None]] = {}
        self._first_kwh: dict[int, float] = {}
        """The charge in the first plan that had a battery, by its slot. A later plan starts within the slot."""
        self._script: Script[None] | None = None
        self._quiet_s = (0.0, 0.0)
        self._met_on: date | None = None
        self._fruitless: object = None
        """The date and the homes of the last meeting, if it got no further and nothing has changed since."""
        self._has_news = False
        self._checkpoint_due = False
        self._unreviewed: list[date] = []
        self._unplaced: list[Measured] = []
        self._is_starting = True
        self._start_gap_s: float | None = None
        """The gap that ended with this run's first reading, while the clock may yet turn out to have been behind."""
        if saved.progress:
            self._start(snapshot(saved.progress))

    def record(self, reading: Reading, unix_s: float, steered_kwh: Sequence[float] = ()) -> list[Slot]:
        """Book a cycle's reading. Returns the slots that it finished; their `load_kw` and `pv_kw` are means.

        A stale reading must come as an empty one. A slot comes a second time only after the clock went back.
        `steered_kwh` is what car and tank took, and what was cut from PV, since the call before.
        """
        if self._meter and any(steered_kwh):
            held_kwh = self._meter.steered_kwh
            self._meter.steered_kwh = [a + float(b) for a, b in zip(held_kwh, steered_kwh, strict=True)]
        book, unix_s = self._book, float(unix_s)  # here and below: numpy's own numbers cannot be stored
        if not max(_EARLIEST_S, book.sealed_until_s) <= unix_s < _LATEST_S or not meter.has_grid(reading):
            if self._meter:
                self._meter.missed = True
            return []
        self._checkpoint_due |= self._meter is None
        measuring = self._meter or self._start(meter.begin(reading, unix_s, self._slot_s))
        progress = measuring.progress
        went_back = unix_s < progress.open.start_s
        measured = measuring.read(reading, unix_s)
        ended, slots = measured.finished, []
        if ended:
            # The state of charge is the one after the last of these slots.
            percent = reading.charge_percent
            slots = book.add([self._finish(progress, s, percent if s is ended[-1] else None) for s in ended])
            now = progress.open.start_s // self._slot_s
            self._plans = {slot: plan for slot, plan in self._plans.items() if 0 <= slot - now <= 2}
        if measured.gap:
            self._unplaced.append(measured)
            self._start_gap_s = measured.gap.from_s if self._is_starting else self._start_gap_s
        self._is_starting &= progress.read_s != unix_s
        self._checkpoint_due |= bool(ended or self._unplaced)
        day = self._calendar.day_of(progress.open.start_s)
        if day != book.open_day:
            if len(ended) == 1 and not (measured.gap or went_back) and day - book.open_day == timedelta(1):
                book.update(
                    msgspec.structs.replace(book.state(book.open_day), mark=measuring.mark(progress.open))
                )
            progress.since_s = min(progress.since_s, unix_s)
            self._turn_to(day)
        with suppress(Unreadable):
            if went_back and ended:
                gaps.cut_at(book, unix_s)
            self._place_gaps()
            self._review()
        for channel in progress.channels:
            counter.show(channel, self._checkpoint_due)
        return slots

    def bind(self, binding: Binding) -> None:
        """Say what holds the real battery from now on. A forced power is the one that the owner asked for."""
        if self._meter and isinstance(binding, Free):
            self._meter.binding = Free(float(binding.wished_kw), bool(binding.together))
        elif self._meter:
            self._meter.binding = binding if isinstance(binding, str) else float(binding)  # type: ignore[arg-type]

    def plan(
        self,
        slot: int,
        market: Market,
        household: Household,
        planned: Planned | None = None,
        may_wait: bool = True,
        asked: Steered | None = None,
    ) -> None:
        """Before or during a slot: prices and forecast from that slot on, the real battery, and the plan.

        The last call for a slot counts. Leave the street's connection limits out of `market`, unless the home
        would have them alone too. The shadow's own planning happens when the slot ends.
        """
        if household.battery and not self._first_kwh:
            self._first_kwh[slot] = household.battery.initial_kwh
        if len(market.buy):
            self._plans[slot] = (
                Outlook(market, household, may_wait, asked, bool(planned and planned.homes > 1)),
                planned,
            )
        if len(self._plans) > _PLANS_KEPT:
            del self._plans[next(iter(self._plans))]

    def reconsider(self) -> None:
        """Prices have come: compare recent days with them, a few in each cycle."""
        self.reporter.priced = None
        recent = (day for day in self._book.days if (self._book.open_day - day).days <= REPORT_DAYS)
        self._unreviewed, self._fruitless = sorted({*self._unreviewed, *recent}), None

    def correct(self, correction: Correction) -> list[date]:
        """The days that it changed. Raises ValueError, with the cause, for one that cannot be made."""
        if not self.recording:
            raise ValueError("the ledger cannot be written just now; see `coopgrid status`")
        try:
            days = corrections.apply(self.reporter, correction)
        except Unreadable as error:
            raise ValueError(f"the ledger cannot be read just now: {error}") from None
        self._has_news = self._checkpoint_due = True
        self._quiet_s, self._fruitless = (0.0, 0.0), None
        return days

    def take_news(self) -> bool:
        """Whether the homes should meet at once, even if they have met in this slot. It says so once."""
        has_news, self._has_news = self._has_news, False
        return has_news

    def wants_to_settle(self, unix_s: float) -> bool:
        quiet_from_s, quiet_until_s = self._quiet_s
        if not self.recording or quiet_from_s <= unix_s < quiet_until_s:
            return False
        # Once a day even with nothing open, since a neighbour may hold days that this home has lost.
        if self._met_on != self._calendar.day_of(unix_s) or self._unsettled():
            return True
        self._quiet_s = (unix_s, min(unix_s + RETRY_S, self._calendar.end_s(self._met_on)))
        return False

    def settle(self, circle: Circle, seats: Sequence[bytes], unix_s: float) -> Script[None]:
        """This home's part in a circle whose members have these public keys. It ends any earlier script."""
        if self._script is not None:
            self._script.close()
        self._script = self._settle(circle, seats, unix_s)
        return self._script

    def drain(self, checkpoint: bool = False) -> list[Record]:
        """What changed since the last call: about one batch per slot. Ask for a `checkpoint` when exiting."""
        book, calendar = self._book, self._calendar
        if self._meter and (checkpoint or self._checkpoint_due):
            progress = self._meter.progress
            unreported = [day for day, state in book.days.items() if not (state.reported or state.final)]
            needed = [*sorted(unreported)[-REPORT_DAYS:], book.open_day]
            progress.needed_s = [(calendar.start_s(day), calendar.end_s(day)) for day in needed]
            book.put(snapshot(progress))
            self._checkpoint_due = False
        records = book.drain(self.recording)
        if self._own_store:
            self._own_store.write(records)
        return records

    def days(self, first: date = date.min, last: date = date.max) -> list[Day]:
        """This home's finished days in this range, oldest first; those of about the last year are at hand."""
        book = self._book
        states = (state for day, state in sorted(book.days.items()) if first <= day <= last)
        return [state.shown for state in states if state.shown and book.terms(state.day)]

    def month(self, unix_s: float) -> list[Day]:
        today = self._calendar.day_of(unix_s)
        return self.days(today.replace(day=1), today)

    def today(self, unix_s: float) -> list[Slot]:
        """The finished slots of the local day."""
        is_open = self._calendar.day_of(unix_s) == self._book.open_day
        return [slot for _, slot in sorted(self._book.today.items()) if is_open]

    def open_days(self) -> list[Day]:
        """Those that are not final, or are about to be revised."""
        book = self._book
        waiting = (s.shown for s in book.days.values() if s.shown and (s.shown.waiting or not s.final))
        return sorted((day for day in waiting if book.terms(day.day)), key=lambda day: day.day)

    def totals(self) -> Counters:
        """Counters that only rise, whatever the devices' own do."""
        channels = self._meter.progress.channels if self._meter else []
        return Counters(*(channel.shown_kwh for channel in channels))

    def _start(self, progress: Progress) -> Meter:
        book = self._book
        self._meter = Meter(progress, self._slot_s, self._has_battery, self._stepped)
        book.progress = progress
        self._turn_to(self._calendar.day_of(progress.open.start_s))
        if book.days and progress.since_s > self._calendar.end_s(min(book.days)):
            # The days have outlived the record of the measuring.
            self._begin_at(self._calendar.end_s(min(book.days)))
        self._unreviewed = sorted({*self._unreviewed, *book.days})
        return self._meter

    def _begin_at(self, began_s: float) -> None:
        progress = self._book.progress
        if progress and began_s < progress.accounts_from_s:
            progress.began_s, self._checkpoint_due = began_s, True
            self._turn_to(self._book.open_day)

    def _turn_to(self, day: date) -> None:
        book, progress = self._book, self._book.progress
        assert progress is not None
        if day != book.open_day:
            self._quiet_s = (0.0, 0.0)
        book.turn_to(day)
        first = self._calendar.day_of(progress.accounts_from_s)
        past = (day - timedelta(age) for age in range(1, REPORT_DAYS + 1))
        new = [one for one in past if one >= first and not book.state(one).shown and book.terms(one)]
        self._unreviewed = sorted({*(one for one in self._unreviewed if one < day), *new})

    def _place_gaps(self) -> None:
        book = self._book
        while self._unplaced:
            gap, last_kw = self._unplaced[0].gap, self._unplaced[0].last_kw
            assert gap is not None
            if stood_s := self._unplaced[0].stood_since_s:
                is_start, gap = gap.from_s == self._start_gap_s, gaps.caught_up(book, gap, stood_s)
                self._start_gap_s = gap.from_s if is_start else self._start_gap_s
            start = book.gaps.get(self._start_gap_s or -1.0)
            only_time_passed = gap.kwh[0] is not None and all((kwh or 0.0) <= 0.05 for kwh in gap.kwh)
            if start and not start.supplied and only_time_passed:
                is_soon = gap.from_s - start.to_s < _CLOCK_SET_WITHIN_S
                hours = (start.to_s - start.from_s) / 3600
                leapt = any((kwh or 0.0) > 2 * start.highest_kw * hours for kwh in start.kwh)
                if is_soon or leapt or start.cause == "implausible":
                    gap, self._start_gap_s = gaps.absorb(book, start, gap), None
            gaps.begin(book, gap, last_kw)
            del self._unplaced[0]

    def _review(self, count: int = _REVIEWED_AT_ONCE) -> None:
        """Work out the lines of days that are new, or whose terms or prices may have changed; newest first."""
        book = self._book
        for day in reversed(self._unreviewed[-count:]):
            if day < book.open_day:
                self.reporter.show(Folder(book, day), book.open_day)
            self._unreviewed.pop()

    def _unsettled(self) -> list[tuple[date, int, bool]]:
        """Changes whenever a meeting gets a day further."""
        book = self._book
        found = [(day, 0, False) for day in self._unreviewed if not book.state(day).shown]
        for day, state in book.days.items():
            has_news = state.changed or state.behind
            if state.shown and (has_news or state.shown.waiting or not state.final) and book.terms(day):
                found.append((day, state.fingerprint, state.final))
        return found

    def _finish(self, progress: Progress, ended: OpenSlot, charge_percent: float | None) -> Slot:
        storage = progress.storage
        outlook, planned = self._plans.get(ended.start_s // self._slot_s, (None, None))
        battery = outlook.household.battery if outlook else None
        if not self._has_battery:
            storage.battery = None
        elif battery:
            if storage.battery is None:
                first_kwh = self._first_kwh.get(ended.start_s // self._slot_s, battery.initial_kwh)
                storage.real_kwh = storage.shadow_kwh = float(first_kwh)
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
        stored_change_wh = round(1000 * moved.real_change_kwh)
        *taken_kwh, curtailed_kwh = ended.steered_kwh
        steered_wh, curtailed_wh = round(1000 * sum(taken_kwh)), round(1000 * curtailed_kwh)
        more_wh = round(1000 * moved.more_steered_kwh)
        buy, sell = self._book.firm_prices(ended.start_s, 1)[0] or (None, None)
        if planned is not None and not all(map(math.isfinite, planned)):
            planned = None
        return Slot(
            ended.start_s,
            self._slot_s,
            import_wh=wh[meter.IMPORT],
            export_wh=wh[meter.EXPORT],
            charged_wh=wh[meter.CHARGED],
            discharged_wh=wh[meter.DISCHARGED],
            pv_wh=wh[meter.PV],
            stored_change_wh=stored_change_wh,
            shadow_charged_wh=wh[meter.CHARGED] + round(1000 * moved.more_charged_kwh),
            shadow_discharged_wh=wh[meter.DISCHARGED] + round(1000 * moved.more_discharged_kwh),
            shadow_stored_change_wh=stored_change_wh + round(1000 * moved.more_change_kwh) + more_wh,
            steered_wh=steered_wh,
            curtailed_wh=curtailed_wh,
            shadow_steered_wh=steered_wh + more_wh,
            shadow_curtailed_wh=curtailed_wh + round(1000 * moved.more_curtailed_kwh),
            estimated=ended.estimated,
            buy=buy,
            sell=sell,
            internal_price=float(planned.price) if planned else None,
            plan_homes=int(planned.homes) if planned else 0,
            planned_grid_kw=float(planned.grid_kw) if planned else None,
            planned_battery_kw=float(planned.battery_kw) if planned else None,
        )

    def _settle(self, circle: Circle, seats: Sequence[bytes], unix_s: float) -> Script[None]:
        book, slot_start_s = self._book, unix_s // self._slot_s * self._slot_s
        self._quiet_s = (slot_start_s, slot_start_s + self._slot_s)
        before, today = self._unsettled(), self._calendar.day_of(unix_s)
        trusts_clock = self._meter is not None and meter.trusts_clock(self._meter.progress)
        recording, company = self.recording and not self._unplaced, (today, set(seats))
        meeting = Meeting(
            self.reporter, circle, seats, recording, self._unreviewed, self._fruitless != company
        )
        self._fruitless = None
        yield from meeting.run(unix_s, trusts_clock, self._begin_at)
        self._checkpoint_due |= self._unsettled() != before
        if not meeting.unfinished:
            self._met_on = today
            if self._unsettled() == before:
                retry_s = min(slot_start_s + max(self._slot_s, RETRY_S), book.calendar.end_s(today))
                self._quiet_s = (slot_start_s, retry_s)
                self._fruitless = company if recording and trusts_clock else None
