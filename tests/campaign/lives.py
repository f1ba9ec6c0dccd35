"""Weeks of seeded life events in streets of one to six, held to the houses' own counters.

First the list must be right, or not `complete`. Then the owners make the corrections that their statements ask
for, and it must be right: to a cent a day given the utility's exports, and otherwise within the doubt that it prints.
"""

import random
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial

import numpy as np
from msgspec.structs import replace

from controller.core.ledger.corrections import Accept, Amend, Close, Energy, MeterChange
from controller.core.protocol.identity import key_bytes
from tests.campaign import household as promised
from tests.campaign import lived_in, payments, streets
from tests.campaign.board import Breach, described
from tests.campaign.neighbourhood import START_S, Neighbourhood, day
from tests.campaign.table import Options, Row, each_seed
from tests.campaign.voting import Vote

_USUAL_SEEDS, _LONG_SEEDS = 24, 144
_STEERED_EVERY = 3
_NAMES = ("Ada", "Ben", "Cy", "Dee", "Eve", "Flo")
_SLOT_HOURS = 3
_SLOTS = 24 // _SLOT_HOURS
_EVENTS_A_DAY = 0.8
_CENTS_A_DAY = 1.0
_ROUNDING_CENTS = 1.0


class Life:
    """One street. Each event is a generator that yields the hours until its next step."""

    def __init__(self, seed, homes=None, steered=None):
        self.rng = rng = random.Random(seed)
        self.has_exports = seed % 2 == 0
        self.events = Counter()
        self.leeway = promised.Leeway()
        steered = seed % _STEERED_EVERY == 1 if steered is None else steered
        size = homes or (1 + seed // _STEERED_EVERY % 4 if steered else 1 + seed // 2 % 6)
        households = [
            lived_in.draw(rng, name, 3600 * _SLOT_HOURS, steered and number % 3 != 1)
            for number, name in enumerate(_NAMES[:size])
        ]
        charges = streets.draw_charges(rng) | {"wear_per_kwh": 0.02} if steered or seed % 4 > 1 else {}
        buy = rng.choice(
            [0.30, [0.12] * 2 + [0.38] * (_SLOTS - 2), [rng.uniform(0.1, 0.5) for _ in range(61)]]
        )
        terms = {
            "settle_without_after_days": rng.choice([2, 5, 30]),
            "split": "price" if seed % 5 == 3 else "bargain",
        }
        self.street = Neighbourhood(households, buy, 0.9, seed, 3600 * _SLOT_HOURS, charges, **terms)
        self.accepted = {home: [self.street.tariff_on(day(0))] for home in self.street.homes}
        """The tariffs to which each owner has said yes, in a vote or by saving a street file."""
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
            self.check_terms()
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
        self.check_households(last)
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
        absent, lines = {}, defaultdict(dict)
        for key, statement in (*map(_keyed, street.kept), *map(self._statement, street.homes)):
            for line in statement.days:
                if line.final and key in street.members_on(line.day):
                    lines[line.day][key] = line
                    if line.revision >= max(other.revision for other in lines[line.day].values()):
                        absent[line.day] = set(map(key_bytes, line.missing))
        books, right, slack = street.books(absent), Counter(), 0.0
        for when in map(day, range(last + 1)):
            slots = books.slots_of(when)
            starts_s = [START_S + slot * street.slot_s for slot in range(slots.start, slots.stop)]
            agreed = payments.agreed_prices(
                [street.dwellings[key].reported[key] for key in lines[when]], starts_s
            )
            right.update(street.with_standing_charge(when, payments.shares(books, when, lines[when], agreed)))
            slack += payments.slack_cents(books, when, lines[when], promised.Leeway())
        for account in listed.homes:
            key, doubt_cents = key_bytes(account.key), 0 if exact else account.doubt_cents
            if doubt_cents is None:
                self.events["payments shown as a guess"] += 1
                continue
            self.events["payments checked"] += 1
            allowed = doubt_cents + slack + _CENTS_A_DAY * account.days + _ROUNDING_CENTS
            if abs(account.payment_cents - right[key]) > allowed:
                raise Breach(
                    f"{account.name} owes {account.payment_cents} cents with a doubt of {doubt_cents}, "
                    f"and should owe {right[key]:.0f}"
                )
            own = [held[key] for when, held in lines.items() if when <= day(last) and key in held]
            own = [line for line in own if key in books.logs_on(line.day)]
            if own and street.dwellings[key].log.settings.control:
                promised.check_claim(account.name, books, key, own, self.leeway, doubt_cents + slack)

    def check_terms(self):
        for home in self._members(running=True):
            in_force = home.home.street.tariff_on(day(self.street.today))
            if _plain(in_force) not in map(_plain, self.accepted[home]) and "typo" not in self._busy:
                raise Breach(f"{home.name} lives under a tariff that its owner never accepted")
            if home.home.plan and home.identity.public in self.street.members_on(day(self.street.today)):
                payments.check_planned_terms(home.name, home.home.plan, home.street)

    def check_households(self, last):
        street = self.street
        for home in street.homes:
            promised.check_needs(home.name, home.log, self.leeway)
            promised.check_pv(home.name, home.log, self.leeway, np.zeros_like(home.log.counts().pv, bool))
            self.events["cars and tanks"] += bool(home.house.car) + bool(home.house.tank)
        days = [day(number) for number in range(last + 1)]
        self.events["cents saved"] += round(
            promised.check_cost(street.books(), days, self.leeway, street.street)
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
        if "vote" in self._busy:
            return
        home.name = f"{self.rng.choice('AMZ')}{home.name}"
        self.street.edit_member(home, name=home.name)
        yield 0

    def typo(self, _):
        street, tariffs = self.street, self.street.street.tariffs
        if not {"typo", "vote"} & self._busy:
            street.hand_round(tariffs=tuple(replace(each, standing_charge_per_day=9.0) for each in tariffs))
            self._busy.add("typo")
            yield self._hours()
            self._busy.discard("typo")
            street.hand_round(tariffs=tariffs)

    def new_tariff(self, home):
        """Owners answer when they get round to it, and one in eight declines."""
        street, rng = self.street, self.rng
        staying = [other for other in street.homes if other not in self._gone]
        is_pending = {"typo", "vote"} & self._busy or max(street.tariffs) > day(street.today)
        if is_pending or not set(staying) <= set(self._members()):
            return
        self._busy.add("vote")
        tariff = replace(
            street.tariff_on(day(street.today + 1)),
            since=None,
            standing_charge_per_day=round(rng.uniform(0.2, 3), 2),
            sharing_fee=rng.choice((0.0, 0.02, 0.05)),
        )
        vote = Vote(street, staying, home, tariff, day(street.today + rng.randint(1, 2)), rng)
        self.accepted[home].append(tariff)
        while not vote.is_over():
            for owner in vote.asked():
                if rng.random() < 0.3 and vote.answer(owner, rng.random() > 1 / 8):
                    self.accepted[owner].append(tariff)
            yield _SLOT_HOURS
            vote.talk()
        self._busy.discard("vote")

    def wrong_prices(self, home):
        street = self.street
        street.give_prices(home, self.rng.choice([100, 0.5, np.nan]) * street.buy)
        yield (hours := self._hours())
        self.leeway.missteered[home.log] += promised.movable_in_kwh(home.log, 3600 * hours)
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

    def _statement(self, home):
        return home.identity.public, self.street.statement(home)


def _keyed(statement):
    return key_bytes(statement.key), statement


def _plain(tariff):
    return replace(tariff, since=None)


EVENTS = (
    "gap", "old_time", "dead_meter", "new_meter", "restore", "lost_card", "lost_key", "sold_house", "joining",
    "leaving", "rename", "typo", "wrong_prices", "new_tariff",
)  # fmt: skip


def live(seed, days=21, homes=None, steered=None):
    """What happened, and the breach if there was one."""
    life = Life(seed, homes, steered)
    try:
        life.run(days)
    except Exception as error:
        return life.events, f"lives --seed {seed}: on day {life.street.today}, {described(error)}"
    return life.events + Counter({"street-days": life.street.today}), None


def lives(options: Options) -> list[Row]:
    results = each_seed(options.seeds(_USUAL_SEEDS, _LONG_SEEDS), live)
    rows = [Row(name.replace("_", " ")) for name in EVENTS]
    counted = sum((events for events, _ in results), Counter())
    notes = (f"{count:,} {what}" for what, count in sorted(counted.items()) if what not in EVENTS)
    total = Row("all streets", note="\n".join(notes), street_days=counted["street-days"])
    for events, breach in results:
        for row in (*(row for name, row in zip(EVENTS, rows, strict=True) if events[name]), total):
            row.add([breach] if breach else [])
    return [row for row in (*rows, total) if row.tried]
