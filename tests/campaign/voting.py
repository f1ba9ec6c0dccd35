"""A new tariff is put to a living street, over a network that loses a fifth of what is sent.

From which day it holds is worked out here from what the owners said, with none of the proposals' code.
"""

from datetime import timedelta

from controller.core.joining.amending import Agreed, with_tariff
from controller.core.joining.exchange import Exchange
from controller.core.joining.proposals import Proposals
from tests.campaign.board import Breach
from tests.campaign.neighbourhood import day

_LOSS = 0.2
_ROUNDS = 8
_ROUND_S = 20
_MOST_DAYS = 25


class Vote:
    """One proposal. Homes that are switched off hear nothing, and their owners cannot answer."""

    def __init__(self, street, homes, author, tariff, earliest, rng):
        self._street, self._tariff, self._earliest, self._rng = street, tariff, earliest, rng
        self._homes = {home.identity.public: home for home in homes}
        self._papers = {home: Proposals(home.identity, Agreed(home.street)) for home in homes}
        self._exchanges = {home: Exchange(home.identity, self._papers[home], rng.randbytes) for home in homes}
        self._answers = {}
        self._papers[author].turn_to(street.sim.unix_s)
        self._id = self._papers[author].propose(with_tariff(author.street, tariff, earliest), earliest).id
        self._note(author, True)
        self.talk()

    def asked(self):
        """The owners who can see the proposal, and have yet to answer."""
        for home, papers in self._papers.items():
            motion = papers.motions.get(self._id)
            if home.running and motion and not motion.declined_by and home not in self._answers:
                yield home

    def answer(self, home, accepts):
        papers = self._papers[home]
        papers.turn_to(self._street.sim.unix_s)
        (papers.accept if accepts else papers.decline)(papers.motions[self._id])
        self._note(home, accepts)
        self.talk()
        return accepts

    def talk(self):
        running, now_s = [home for home in self._papers if home.running], self._street.sim.unix_s
        for home in running:
            self._papers[home].turn_to(now_s)
        for at_s in range(int(now_s), int(now_s) + _ROUNDS * _ROUND_S, _ROUND_S):
            flying = [sent for home in running for sent in self._exchanges[home].poll(at_s)]
            while flying:
                key, datagram = flying.pop(self._rng.randrange(len(flying)))
                if (home := self._homes.get(key)) in running and self._rng.random() >= _LOSS:
                    self._exchanges[home].receive(datagram, at_s)
                    flying += self._exchanges[home].outgoing()
        for home in running:
            if (agreed := self._papers[home].agreed.street) != home.street:
                home.street = agreed
                home.home.change_terms(agreed)

    def is_over(self):
        if day(self._street.today) > self._earliest + timedelta(_MOST_DAYS):
            raise Breach(f"a vote has not ended in {_MOST_DAYS} days")
        if not all(self._answers.values()):
            return True
        (street, *others) = {home.street for home in self._papers}
        if others or street == self._street.street:
            return False
        self._street.street = street
        return True

    def _note(self, home, accepts):
        self._answers[home] = accepts
        if len(self._answers) == len(self._papers) and all(self._answers.values()):
            first, tariffs = max(self._earliest, day(self._street.today + 1)), self._street.tariffs
            self._street.tariffs = {when: t for when, t in tariffs.items() if when < first} | {
                first: self._tariff
            }
