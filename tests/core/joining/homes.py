"""Homes that hand papers round on a network that loses, repeats and reorders."""

import random
from datetime import UTC, date, datetime

from controller.core.forecast.tariff import Tariff
from controller.core.home.street import Member, Street
from controller.core.joining.amending import Agreed
from controller.core.joining.exchange import Exchange
from controller.core.joining.proposals import Proposals
from controller.core.protocol.identity import Identity, key_text

TODAY = date(2027, 3, 10)


def identity(name):
    return Identity(name.encode().ljust(32))


def line(name, key_of=None, **keys):
    return Member(name, key_text(identity(key_of or name).public), **keys)


def street_of(names, **keys):
    return Street(timezone="UTC", homes=tuple(map(line, names)), tariffs=(Tariff(buy=0.25),), **keys)


class Homes(dict):
    """Each home's `Proposals`, by name."""

    def __init__(self, names="ABC", seed=0, loss=0.0, street=None):
        self.random = random.Random(seed)
        self.loss = loss
        self.away = set()
        self.sent = []
        self.exchanges, self.names = {}, {}
        self.now_s = datetime(TODAY.year, TODAY.month, TODAY.day, 12, tzinfo=UTC).timestamp()
        self.first = street or street_of(names)
        for name in names:
            self.add(name, Agreed(self.first))

    def add(self, name, agreed=None, host=None):
        self[name] = Proposals(identity(name), agreed, host and identity(host).public)
        self[name].turn_to(self.now_s)
        self.exchanges[name] = Exchange(identity(name), self[name], self.random.randbytes)
        self.names[identity(name).public] = name

    def wait(self, seconds=0, days=0):
        self.now_s += seconds + 86_400 * days
        for home in self.values():
            home.turn_to(self.now_s)

    def talk(self, rounds=8, every_s=3):
        for _ in range(rounds):
            self.wait(every_s)
            flying = [
                sent
                for name in self
                if name not in self.away
                for sent in self.exchanges[name].poll(self.now_s)
            ]
            while flying:
                key, datagram = flying.pop(self.random.randrange(len(flying)))
                name = self.names.get(key)
                self.sent.append((name, datagram))
                if name and name not in self.away and self.random.random() >= self.loss:
                    for _ in range(1 + (self.random.random() < self.loss / 4)):
                        self.exchanges[name].receive(datagram, self.now_s)
                    flying += self.exchanges[name].outgoing()

    def accept(self, motion, names):
        for name in names:
            self.talk()
            self[name].accept(self[name].motions[motion.id])
        self.talk()

    def street(self, names=None):
        """The one that these homes all have."""
        (street,) = {self[name].agreed.street for name in names or self}
        return street
