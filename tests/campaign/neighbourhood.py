"""Real homes in simulated houses, and what people do to them: boards, meters, keys, street files and corrections."""

import copy
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import msgspec
import numpy as np

from controller.core.control.reading import Reading
from controller.core.control.settings import ControlSettings
from controller.core.forecast.prices import Published
from controller.core.forecast.tariff import Dynamic, Tariff
from controller.core.home import open_days
from controller.core.home.street import Member
from controller.core.ledger import corrections
from controller.core.ledger.ledger import Saved
from controller.core.ledger.records import DayState
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.simulation.street import SimHome, SimStreet, Site
from controller.statements import merging, signed
from controller.statements.period import Period
from sim_devices.house import HouseSpec
from tests.campaign.counters import Logbook
from tests.campaign.money import Books

FIRST = date(2027, 3, 1)
START_S = int(datetime(2027, 3, 1, tzinfo=UTC).timestamp())
DAY_S = 86400
SELL = 0.08
_PRICED_DAYS = 240


def day(number):
    """The street's first day is day 0."""
    return FIRST + timedelta(number)


def household(name, load_kw, pv_kw=(), battery=None, settings=None, slot_s=7200):
    """Profiles hold one value for each slot, and repeat."""
    house = HouseSpec(tuple(np.atleast_1d(load_kw).tolist()), tuple(pv_kw), slot_s, START_S, battery=battery)
    passive = ControlSettings(hold_s=slot_s, lag_s=0.0, earliest_s=0.0, stepped=True)
    return SimHome(name, house, settings or passive)


class Dwelling(Site):
    """A house whose meter can die or be changed, and whose owner keeps a price file and statements."""

    def __init__(self, *given):
        super().__init__(*given)
        self.name = self.resident.name
        self.log = Logbook(self.house, self.resident.settings)
        self.offsets_kwh, self.serial = (3000.0, 500.0), "first meter"
        self.meter = "sound"  # or "dead", or "stuck" at zero power
        self.prices = None
        self.reported = defaultdict(dict)
        """By key, the slots as they first went into a report, whatever became of the card."""
        self._stuck_at = None

    def record(self):
        records = self.home.ledger.drain()
        self.saved.write(records)
        for state in (record for record in records if isinstance(record, DayState) and record.reported):
            from_s = START_S + DAY_S * (state.day - FIRST).days
            for start_s, slot in self.saved.slots_between(from_s, from_s + DAY_S).items():
                self.reported[self.identity.public].setdefault(start_s, slot)
        return True

    def shown_kwh(self):
        return self.house.import_wh / 1000 + self.offsets_kwh[
            0
        ], self.house.export_wh / 1000 + self.offsets_kwh[1]

    def read(self):
        reading = super().read()
        if self.meter == "dead":
            return Reading()
        self._stuck_at = (self._stuck_at or self.shown_kwh()) if self.meter == "stuck" else None
        imported, exported = self._stuck_at or self.shown_kwh()
        return replace(
            reading,
            grid_kw=0.0 if self._stuck_at else reading.grid_kw,
            counters=replace(reading.counters, import_kwh=imported, export_kwh=exported),
            sources={"grid": self.serial} if self.serial else {},
        )

    def change_meter(self, starts_kwh, tells=True):
        """Returns what the fitter writes down: the old meter's last readings and the new one's first."""
        old = self.shown_kwh()
        self.offsets_kwh = tuple(
            offset + new - shown for offset, new, shown in zip(self.offsets_kwh, starts_kwh, old, strict=True)
        )
        self.serial = f"{self.serial}'s successor" if tells and self.serial else self.serial
        return old, tuple(starts_kwh)

    def days(self):
        return {(line.day - FIRST).days: line for line in self.home.ledger.days()}

    def paid(self):
        """Cents by the number of each final day."""
        return {number: line.payment_cents for number, line in self.days().items() if line.final}

    def problems(self):
        return " ".join(open_days.problems(self.home))


class Neighbourhood:
    """`buy` holds a day's true prices, one for each slot. Homes get them from their price files."""

    def __init__(self, households, buy=0.30, standing=0.90, seed=0, slot_s=7200, charges=None, **terms):
        self.slot_s = slot_s
        self.buy = np.resize(np.asarray(buy, float), _PRICED_DAYS * DAY_S // slot_s)
        tariff = Tariff(
            buy=Dynamic(source="file"), sell=SELL, standing_charge_per_day=standing, **charges or {}
        )
        terms = {"timezone": "UTC", "slot_minutes": slot_s // 60, "tariffs": (tariff,)} | terms
        self.sim = SimStreet(households, terms, START_S, seed=seed, make_site=Dwelling)
        self.homes, self.street = self.sim.sites, self.sim.terms
        self.kept = []
        """Statements that the treasurer has collected."""
        self.tariffs = {FIRST: tariff}
        """What all have agreed to, by its first day, whatever a street file may say."""
        self.dwellings = {home.identity.public: home for home in self.homes}
        for home in self.homes:
            self.give_prices(home, self.buy)

    @property
    def today(self):
        return int(self.sim.unix_s - START_S) // DAY_S

    def live(self, days=0, hours=0):
        for _ in range(round((days * DAY_S + hours * 3600) / self.slot_s)):
            self.sim.live_slot()
            for home in self.homes:
                home.log.end_slot()
        self.sim.step(self.sim.unix_s)

    def switch_off(self, home):
        if home.running:
            self.sim.crash(home)

    def switch_on(self, home):
        self.switch_off(home)
        self.sim.boot(home)
        self._inform(home)

    def switch_on_with_its_saved_time(self, home):
        """It is set right a moment later."""
        self.switch_on(home)
        home.clock_error_s = home.saved.progress.read_s + 1 - self.sim.unix_s
        self.sim.cycle([home])
        home.clock_error_s = 0.0

    def give_prices(self, home, buy):
        home.prices = Published.from_arrays(START_S, self.slot_s, buy, np.full(len(buy), SELL))
        self._inform(home)

    def hand_round(self, **changes):
        """A new street file for every home that it names."""
        self.street = msgspec.structs.replace(self.street, **changes)
        for home in self.homes:
            if home.identity.public in self.street.members:
                home.street = self.street
                if home.running:
                    self.switch_on(home)

    def edit_member(self, home, *more, **changes):
        public = home.identity.public
        homes = (
            msgspec.structs.replace(m, **changes) if m.public == public else m for m in self.street.homes
        )
        self.hand_round(homes=(*homes, *more))

    def run_alone(self, home):
        """On the street file that `init` writes, unknown to the others."""
        own = self.street.members[home.identity.public]
        self.hand_round(homes=tuple(member for member in self.street.homes if member != own))
        home.street = msgspec.structs.replace(self.street, homes=(own,))
        self.switch_on(home)

    def join(self, home, since):
        self.hand_round(
            homes=(*self.street.homes, Member(home.name, key_text(home.identity.public), since=since))
        )

    def give_new_key(self, home, name):
        """From today on, the house is a new member."""
        self.switch_off(home)
        identity = Identity(self.sim.network.random.randbytes(KEY_BYTES))
        self.edit_member(
            home, Member(name, key_text(identity.public), since=day(self.today)), until=day(self.today - 1)
        )
        home.identity, home.name, self.dwellings[identity.public] = identity, name, home
        self.switch_on(home)

    def backup(self, home):
        return copy.deepcopy(home.saved)

    def new_card(self, home, backup=None):
        """It stays off until it is switched on."""
        self.switch_off(home)
        home.saved = copy.deepcopy(backup) or Saved()

    def correct(self, home, kind, first, last, **given):
        days = home.home.ledger.correct(kind(day(first), day(last), "put right", **given))
        home.record()
        return days

    def enter_export(self, home, first, last, measured_too=False):
        pairs = enumerate(zip(*home.log.counts()[:2], strict=True))
        slots = [(START_S + i * self.slot_s, round(1000 * kwh[0]), round(1000 * kwh[1])) for i, kwh in pairs]
        return self.correct(home, corrections.Export, first, last, slots=slots, measured_too=measured_too)

    def energy_kwh(self, home, first, last):
        counts = home.log.counts(slice(self._slots_of(day(first)).start, self._slots_of(day(last)).stop))
        return float(counts.imported.sum()), float(counts.exported.sum())

    def statement(self, home):
        period = Period(FIRST, day(self.today))
        days = home.home.ledger.days()
        return signed.make(self.street, home.name, home.identity.public, period, days, day(self.today - 1))

    def listed(self, first=0, last=None, **options):
        """The treasurer's list, by default of all finished days."""
        members = [home for home in self.homes if home.identity.public in self.street.members]
        period = Period(day(first), day(self.today - 1 if last is None else last))
        return merging.merge([*self.kept, *map(self.statement, members)], self.street, period, **options)

    def owed(self, *period):
        return {account.name: account.payment_cents for account in self.listed(*period).homes}

    def members_on(self, when):
        return [key for key, member in self.street.members.items() if member.belongs(when)]

    def tariff_on(self, when):
        return self.tariffs[max(first for first in self.tariffs if first <= max(when, FIRST))]

    def books(self, absent=None):
        """`absent` has the keys of those without whom a day was closed, by day."""

        def logs_on(when):
            present = (key for key in self.members_on(when) if key not in (absent or {}).get(when, ()))
            return {key: self.dwellings[key].log for key in present}

        def prices(slots):
            return self.buy[slots], np.full(slots.stop - slots.start, SELL)

        return Books(self.slot_s, self._slots_of, prices, self.tariff_on, logs_on)

    def true_cents(self, number):
        """By key, for homes that nothing steers."""
        books, when = self.books(), day(number)
        shares = books.by_price(when) if self.street.split == "price" else books.by_bargain(when, {})
        return self.with_standing_charge(when, shares)

    def with_standing_charge(self, when, shares):
        """One who is absent pays only that."""
        members, cents = self.members_on(when), 100 * self.tariff_on(when).standing_charge_per_day
        return {key: shares.get(key, 0.0) + cents / len(members) for key in members}

    def _inform(self, home):
        home.home.learn_prices(home.prices)
        if not any(other.resident.settings.control for other in self.homes):
            # No plan could move anything here, and making them would take most of the time.
            home.home.planner.prices = lambda slot, book=home.home.book: book.ahead(slot, 0)

    def _slots_of(self, when):
        first, count = (when - FIRST).days, DAY_S // self.slot_s
        return slice(first * count, (first + 1) * count)
