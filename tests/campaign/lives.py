"""Weeks of seeded life events in streets of one to six, with each home's payment held to the houses' own counters.

First the list must be right, or not `complete`. Then the owners make the corrections that their statements ask
for, and it must be right: to a cent a day given the utility's exports, and otherwise within the doubt that it prints.
"""

import random
import sys
from collections import Counter
from contextlib import suppress
from functools import partial

import msgspec
import numpy as np

from controller.backtest.workers import run_here, usable_cores
from controller.core.ledger.corrections import Accept, Amend, Close, Energy, MeterChange
from controller.core.protocol.identity import key_bytes
from sim_devices.house import BatterySpec
from tests.campaign.board import Breach, described
from tests.campaign.neighbourhood import Neighbourhood, day, household
from tests.campaign.table import Options, Row

_USUAL_SEEDS, _LONG_SEEDS = 36, 600
_NAMES = ("Ada", "Ben", "Cy", "Dee", "Eve", "Flo")
_SLOT_HOURS = 3
_SLOTS = 24 // _SLOT_HOURS
_EVENTS_A_DAY = 0.8
_CENTS_A_DAY = 1.0
_ROUNDING_CENTS = 1.0


class Life:
    """One street. Each event is a generator that yields the hours until its next step."""

    def __init__(self, seed, homes=None):
        self.rng = rng = random.Random(seed)
        self.has_exports = seed % 2 == 0
        self.events = Counter()
        households = [self._household(name) for name in _NAMES[: homes or 1 + seed // 2 % 6]]
        buy = rng.choice(
            [0.30, [0.12] * 2 + [0.38] * (_SLOTS - 2), [rng.uniform(0.1, 0.5) for _ in range(61)]]
        )
        terms = {
            "settle_without_after_days": rng.choice([2, 5, 30]),
            "split": "price" if seed % 5 == 3 else "bargain",
        }
        self.street = Neighbourhood(households, buy, 0.9, seed, 3600 * _SLOT_HOURS, **terms)
        self._busy, self._gone, self._due, self._changes = set(), set(), [], []
        if len(households) > 1 and rng.random() < 0.3:
            self._begin(self.joining, self.street.homes[-1])

    def run(self, days):
        street, rng = self.street, self.rng
        kinds = [getattr(self, name) for name in EVENTS if name != "joining"]
        street.live(1, _SLOT_HOURS)
        while street.today < days or self._due:
            free = [home for home in street.homes if home not in self._busy | self._gone]
            if street.today < days and free and rng.random() < _EVENTS_A_DAY / _SLOTS:
                self._begin(rng.choice(kinds), rng.choice(free))
            street.live(hours=_SLOT_HOURS)
            due, self._due = self._due, []
            for at_s, event, home in due:
                if at_s <= street.sim.unix_s:
                    self._go_on(event, home)
                else:
                    self._due.append((at_s, event, home))
        street.live(2)
        last = street.today - 1
        street.live(hours=9)
        self.check(last, exact=False)
        self.put_right(last)
        listed = street.listed(0, last)
        if others := [problem for problem in listed.problems if " was left out of " not in problem]:
            raise Breach(f"after the corrections: {others}")
        self.check(last, exact=self.has_exports)
        return listed

    def check(self, last, exact):
        street = self.street
        listed = street.listed(0, last)
        if listed.complete != (not listed.problems):
            raise Breach("the list is not complete, and does not say why")
        if any(" was left out of " not in problem for problem in listed.problems):
            return
        if listed.payments_cents != listed.bill_cents:
            raise Breach(f"payments add up to {listed.payments_cents}, and the bill is {listed.bill_cents}")
        absent = {}
        for statement in (*street.kept, *map(street.statement, self._members())):
            absent |= {line.day: set(map(key_bytes, line.missing)) for line in statement.days if line.final}
        right = Counter()
        for number in range(last + 1):
            right.update(street.true_cents(number, absent[day(number)]))
        for account in listed.homes:
            doubt_cents = 0 if exact else account.doubt_cents
            if doubt_cents is None:
                continue
            self.events["payments checked"] += 1
            true_cents = right[key_bytes(account.key)]
            if (
                abs(account.payment_cents - true_cents)
                > doubt_cents + _CENTS_A_DAY * account.days + _ROUNDING_CENTS
            ):
                raise Breach(
                    f"{account.name} owes {account.payment_cents} cents with a doubt of {doubt_cents}, "
                    f"and should owe {true_cents:.0f}"
                )

    def put_right(self, last):
        """Do what the statements say, for as long as they say anything."""
        street = self.street
        for turn in range(5):
            for home in self._members(running=True):
                asked = " ".join(reason for line in home.days().values() for reason in line.waiting)
                for words, act in (
                    ("correct terms", partial(street.correct, home, Amend, 0, last)),
                    ("correct close", partial(street.correct, home, Close, 0, last)),
                    ("correct meter", partial(self._enter_meter_changes, home)),
                    ("correct energy", partial(self._enter_energy, home)),
                    ("correct accept", partial(street.correct, home, Accept, 0, last) if turn > 1 else None),
                    ("has lost its report", partial(street.enter_export, home, 0, last)),
                ):
                    if words in asked and act:
                        with suppress(ValueError):  # It was asked of another home.
                            act()
                if self.has_exports and turn == 0:
                    with suppress(ValueError):
                        street.enter_export(home, 0, last)
            street.live(hours=_SLOT_HOURS)
        # Those who have left cannot correct their estimates.
        if any(member.until for member in street.street.homes):
            self.has_exports &= all(account.doubt_cents == 0 for account in street.listed(0, last).homes)

    def gap(self, home):
        self.street.switch_off(home)
        yield self._hours()
        self.street.switch_on(home)

    def old_time(self, home):
        self.street.switch_off(home)
        yield self._hours()
        if home.saved.progress:
            self.street.switch_on_with_its_saved_time(home)
        else:
            self.street.switch_on(home)

    def dead_meter(self, home):
        home.meter = "dead"
        yield self._hours()
        home.meter = "sound"

    def new_meter(self, home):
        first, home.meter = self.street.today, "dead"
        yield self._hours()
        starts_kwh = self.rng.choice([(0.0, 0.0), tuple(kwh + 2000 for kwh in home.shown_kwh())])
        self._changes.append(
            (home, first, self.street.today, *home.change_meter(starts_kwh, self.rng.random() < 0.5))
        )
        home.meter = "sound"
        yield 48

    def restore(self, home):
        backup = self.street.backup(home)
        yield self._hours()
        self.street.new_card(home, backup)
        yield self._hours()
        self.street.switch_on(home)

    def lost_card(self, home):
        others = [other for other in self._members(running=True) if other is not home]
        # Only a backup could bring back a day of which no other member is left.
        if home.days() and all(any(number in other.days() for other in others) for number in home.days()):
            self.street.new_card(home)
            yield self._hours()
            self.street.switch_on(home)

    def lost_key(self, home):
        if any(other not in self._busy for other in self._members(running=True)):
            yield from self._hand_over(home, loses_card=True)

    def sold_house(self, home):
        yield from self._hand_over(home, loses_card=False)

    def joining(self, home):
        self.street.run_alone(home)
        yield 24 * self.rng.randint(2, 5)
        self.street.join(home, since=day(self.street.today))

    def leaving(self, home):
        street = self.street
        if len(self._members()) - len(self._gone) > 1 and self._is_calm():
            self._gone.add(home)
            street.edit_member(home, until=day(street.today))
            street.switch_off(home)
        yield 0

    def rename(self, home):
        home.name = f"{self.rng.choice('AMZ')}{home.name}"
        self.street.edit_member(home, name=home.name)
        yield 0

    def typo(self, _):
        street, (tariff,) = self.street, self.street.street.tariffs
        if tariff.standing_charge_per_day == street.standing:
            street.hand_round(tariffs=(msgspec.structs.replace(tariff, standing_charge_per_day=9.0),))
            self._busy.add("typo")
            yield self._hours()
            self._busy.discard("typo")
            street.hand_round(tariffs=(tariff,))

    def wrong_prices(self, home):
        street = self.street
        street.give_prices(home, self.rng.choice([100, 0.5, np.nan]) * street.buy)
        yield self._hours()
        street.give_prices(home, street.buy)

    def _hand_over(self, home, loses_card):
        street = self.street
        if not self._is_calm() or street.street.members[home.identity.public].since == day(street.today):
            return
        street.kept.append(street.statement(home))
        if loses_card:
            street.new_card(home)
        street.give_new_key(home, f"{home.name} II")
        yield 0

    def _is_calm(self):
        """Whoever goes for good takes its statements along, so its days have to be settled by then."""
        return len(self._busy) == 1 and self.street.listed().complete

    def _enter_meter_changes(self, home):
        for changed, first, last, old, new in self._changes:
            if changed is home and not self.has_exports:
                with suppress(ValueError):
                    self.street.correct(home, MeterChange, first, last, old=old, new=new)

    def _enter_energy(self, home):
        numbers = [number for number, line in home.days().items() if line.estimated_slots]
        for first in (number for number in numbers if number - 1 not in numbers and not self.has_exports):
            last = next(number for number in numbers if number >= first and number + 1 not in numbers)
            if any("correct energy" in " ".join(home.days()[n].waiting) for n in range(first, last + 1)):
                self.street.correct(home, Energy, first, last, kwh=self.street.energy_kwh(home, first, last))

    def _members(self, running=False):
        street = self.street
        return [
            h for h in street.homes if h.identity.public in street.street.members and h.running >= running
        ]

    def _hours(self):
        return _SLOT_HOURS * self.rng.choice([1, 2, 5, 9, 20, 45])

    def _begin(self, kind, home):
        self.events[kind.__name__] += 1
        self._busy.add(home)
        self._go_on(kind(home), home)

    def _go_on(self, event, home):
        hours = next(event, None)
        if hours is None:
            self._busy.discard(home)
        else:
            self._due.append((self.street.sim.unix_s + 3600 * hours, event, home))

    def _household(self, name):
        rng, count = self.rng, 37 * _SLOTS
        load_kw = [rng.uniform(0.1, 1.2) + 3 * (rng.random() < 0.03) for _ in range(count)]
        peak_kw = rng.choice([0, 3])
        pv_kw = [peak_kw * rng.uniform(0.2, 1) * (3 <= slot % _SLOTS <= 4) for slot in range(count)]
        battery = BatterySpec(5.0, 2.0, 2.0) if peak_kw and rng.random() < 0.5 else None
        return household(name, load_kw, pv_kw, battery, slot_s=3600 * _SLOT_HOURS)


EVENTS = (
    "gap", "old_time", "dead_meter", "new_meter", "restore", "lost_card", "lost_key", "sold_house", "joining",
    "leaving", "rename", "typo", "wrong_prices",
)  # fmt: skip


def live(seed, days=21, homes=None):
    """What happened, and the breach if there was one."""
    life = Life(seed, homes)
    try:
        life.run(days)
    except Exception as error:
        return life.events, f"lives --seed {seed}: on day {life.street.today}, {described(error)}"
    return life.events, None


def lives(options: Options) -> list[Row]:
    seeds = range(_LONG_SEEDS if options.long else _USUAL_SEEDS) if options.seed is None else [options.seed]
    results = run_here(
        min(usable_cores(), len(seeds)), [partial(_job, seed) for seed in seeds], lambda _: None
    )
    rows = [Row(name.replace("_", " ")) for name in EVENTS]
    total = Row(
        "all streets", note=f"{sum(events['payments checked'] for events, _ in results):,} payments checked"
    )
    for events, breach in results:
        for row in (*(row for name, row in zip(EVENTS, rows, strict=True) if events[name]), total):
            row.add([breach] if breach else [])
    return [row for row in (*rows, total) if row.tried]


def _job(seed, _):
    events, breach = live(seed)
    if breach:
        print(f"BREACH {breach}", file=sys.stderr, flush=True)
    return events, breach
