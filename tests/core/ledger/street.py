"""A street of ledgers with simulated meters, and circles that can be cut off anywhere."""

import math
import os
import random
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.core.control.limits import battery_range
from controller.core.control.reading import Counters, Reading
from controller.core.forecast.prices import Prices
from controller.core.ledger.corrections import Accept
from controller.core.ledger.ledger import Free, Ledger, Planned, Roll, Saved, Terms
from controller.core.ledger.settlement import GRACE_S
from controller.core.planning.problem import Battery, Household, Market
from controller.core.protocol.conversation import Conversation, Pace
from controller.core.protocol.identity import Identity
from controller.core.protocol.messages import Ask
from tests import lockstep

ZONE = ZoneInfo("Europe/Vienna")
DAY = date(2027, 3, 1)
BATTERY = Battery(8.0, 4.0, 3.0, 3.0, 1.0, 0.02, 0.15, 0.95, 0.95)


def midnight_s(day):
    return int(datetime(day.year, day.month, day.day, tzinfo=ZONE).timestamp())


def identity(number):
    return Identity(number.to_bytes(32, "little"))


def lone_ledger(slot_s, saved, stepped=False):
    """Of a street of one."""
    terms = Terms(members=(identity(0).public,))
    prices = price_book(price)
    return Ledger(
        identity(0), slot_s, ZONE, False, lambda day: terms, prices, saved, Roll(), os.urandom, stepped
    )


def price(slot):
    return 0.17 + 0.113 * (slot % 4), 0.053


def price_book(price_of):
    def ahead(first, count):
        pairs = []
        while len(pairs) < count and (pair := price_of(first + len(pairs))):
            pairs.append(pair)
        buy, sell = np.array(pairs).reshape(-1, 2).T
        return Prices(buy, sell, np.ones(len(pairs), dtype=bool))

    return ahead


class Home:
    """Its meters count on whether its ledger runs or not."""

    def __init__(self, street, number, battery):
        self.street, self.identity, self.battery = street, identity(number), battery
        self.public = self.identity.public
        self.saved = Saved()
        self.kwh = [1000.0 + number, 500.0, 0.0, 0.0, 20.0]
        self.grid_kwh = {}
        self.terms_on = lambda day: street.terms_on(day)
        self.price = lambda slot: street.price(slot)
        self.up = True
        self.restart()

    def restart(self):
        prices = price_book(lambda slot: self.price(slot))
        self.ledger = Ledger(
            self.identity,
            self.street.slot_s,
            ZONE,
            bool(self.battery),
            lambda day: self.terms_on(day),
            prices,
            self.saved,
            Roll(wait_days=self.street.wait_days),
            os.urandom,
            stepped=True,
        )

    def write(self):
        self.saved.write(self.ledger.drain())

    def read(self, unix_s, grid_kw=0.0, battery_kw=0.0, pv_kw=0.0):
        if self.up:
            percent = self.battery and 100 * self.battery.initial_kwh / self.battery.capacity_kwh
            self.ledger.record(
                Reading(grid_kw, pv_kw, battery_kw, percent, counters=Counters(*self.kwh)), unix_s
            )
            self.write()

    def live(self, slot, net_kw, battery_kw=0.0, binding="free", forecast_kw=None, planned=None):
        slot_s = self.street.slot_s
        hours = slot_s / 3600
        self.read(slot * slot_s)
        ahead = price_book(self.price)(slot, 4 if forecast_kw is None else len(forecast_kw))
        forecast_kw = (
            np.full(len(ahead), net_kw) if forecast_kw is None else np.array(forecast_kw, dtype=float)
        )
        market = Market(hours, ahead.buy, ahead.sell)
        self.ledger.plan(slot, market, Household(forecast_kw, self.battery), planned)
        self.ledger.bind(Free(battery_kw, True) if binding == "free" else binding)
        battery_kw = battery_range(self.battery, hours).clamp(battery_kw) if self.battery else 0.0
        if self.battery:
            left_kwh = self.battery.initial_kwh - self.battery.drawn_kwh(battery_kw, hours)
            self.battery = replace(self.battery, initial_kwh=left_kwh)
        grid_kw, pv_kw = net_kw - battery_kw, max(-net_kw, 0.0)
        flows_kw = (grid_kw, -grid_kw, -battery_kw, battery_kw, pv_kw)
        for seconds in (slot_s - 1, 1):
            self.kwh = [
                kwh + max(kw, 0.0) * seconds / 3600 for kwh, kw in zip(self.kwh, flows_kw, strict=True)
            ]
            if seconds > 1:
                self.read((slot + 1) * slot_s - 1, grid_kw, battery_kw, pv_kw)
        self.grid_kwh[slot] = grid_kw * hours
        self.read((slot + 1) * slot_s)

    def day(self, day=DAY):
        (found,) = self.ledger.days(day, day)
        return found


class Street:
    def __init__(self, homes=3, seed=0, slot_s=3600, batteries=None, first=DAY, wait_days=14, **terms):
        self.wait_days = wait_days
        self.slot_s, self.today, self.price = slot_s, first, price
        self.now_s = math.ceil(midnight_s(first) / slot_s) * slot_s
        self.late_s = GRACE_S  # how long after the last reading the homes meet
        self.random = random.Random(seed)
        batteries = batteries or [BATTERY if number % 3 == 0 else None for number in range(homes)]
        self.homes = [Home(self, number, battery) for number, battery in enumerate(batteries)]
        self.terms = Terms(members=tuple(sorted(home.public for home in self.homes)), **terms)
        self.terms_on = lambda day: self.terms

    def run_slot(self):
        slot = self.now_s // self.slot_s
        for home in self.homes:
            net_kw, battery_kw = self.random.randint(-3000, 3000) / 1000, self.random.randint(-2, 2)
            home.live(slot, net_kw, battery_kw, planned=Planned(battery_kw, net_kw - battery_kw, 0.11))
        self.now_s += self.slot_s
        self.today = datetime.fromtimestamp(self.now_s, ZONE).date()

    def run_days(self, count=1):
        last = self.today + timedelta(count)
        while self.today < last:
            self.run_slot()

    def true_bill_cents(self, day=DAY, homes=None):
        """From the meters themselves."""
        total = 0.0
        for slot in self.homes[0].grid_kwh:
            if datetime.fromtimestamp(slot * self.slot_s, ZONE).date() == day:
                kwh = sum(home.grid_kwh[slot] for home in homes or self.homes)
                total += kwh * self.price(slot)[kwh < 0]
        return 100 * total

    def scripts(self, homes):
        seats = [home.public for home in homes]
        pairs = zip(homes, lockstep.circles(len(homes)), strict=True)
        return [home.ledger.settle(circle, seats, self.now_s + self.late_s) for home, circle in pairs]

    def settle(self, homes=None, tap=None):
        homes = homes or [home for home in self.homes if home.up]
        lockstep.run(self.scripts(homes), tap)
        for home in homes:
            home.write()

    def accept_estimates(self):
        for home in self.homes:
            with suppress(ValueError):
                home.ledger.correct(Accept(DAY, self.today, "near enough"))
        self.settle()


class ScriptResults:
    """One circle on a network that loses datagrams. It moves only as far as `step` is called."""

    def __init__(self, street, homes, loss=0.0):
        self.homes, self.random, self.loss = homes, street.random, loss
        self.mail, self.now_s = [], 0.0
        self.ledgers = [home.ledger for home in homes]
        self.talks = [
            Conversation(script, b"", 0, Pace(1.0, math.inf), self._poster(seat))
            for seat, script in enumerate(street.scripts(homes))
        ]

    def _poster(self, seat):
        def post(receiver, message):
            self.homes[seat].write()
            if self.random.random() >= self.loss:
                self.mail.append((seat, receiver, message))

        return post

    def _lives(self, seat):
        return self.homes[seat].ledger is self.ledgers[seat]

    def step(self):
        if not self.mail:
            self.now_s += 4
            for seat, talk in enumerate(self.talks):
                if self._lives(seat):
                    talk.tick(self.now_s)
            return
        sender, receiver, message = self.mail.pop(self.random.randrange(len(self.mail)))
        if self._lives(receiver) and isinstance(message, Ask):
            self.talks[receiver].answer(sender, message)
        elif self._lives(receiver):
            self.talks[receiver].take(sender, message, self.now_s)
