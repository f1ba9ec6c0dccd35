"""A home's ledger as statements, for the command line and the page."""

from datetime import datetime
from pathlib import Path

from controller.core.home.street import Street
from controller.core.ledger.records import Slot
from controller.core.ledger.terms import Calendar
from controller.core.protocol.identity import Identity
from controller.documents.errors import InputError
from controller.statements import held
from controller.statements.period import Period, month_of
from controller.statements.signed import Statement
from controller.store import Archive


class Books:
    """Reads the file, not the daemon's memory, so it may be used from any thread or process."""

    def __init__(self, state_dir: Path, street: Street, identity: Identity) -> None:
        self.street = street
        self.identity = identity
        self._archive = Archive(state_dir)

    @property
    def has_list(self) -> bool:
        return self.street.members[self.identity.public].treasurer or len(self.street.members) == 1

    def latest_month(self) -> Period:
        return month_of(self._archive.latest_day() or datetime.now(self.street.zone).date())

    def own(self, period: Period) -> Statement:
        states, as_of = self._archive.states(*period), self._archive.latest_day()
        return held.own(states, self.street, self.identity.public, period, as_of)

    def slots(self, period: Period) -> list[Slot]:
        calendar = Calendar(self.street.zone, self.street.slot_s)
        return self._archive.slots(calendar.start_s(period.first), calendar.end_s(period.last))

    def everyones(self, period: Period) -> list[Statement]:
        """This home's comes first."""
        street = self.street
        if not self.has_list:
            raise InputError(
                "--all works only in the treasurer's home; give that home treasurer = true in every street file, "
                "or name the homes' signed statements"
            )
        own = self.own(period)
        papers = self._archive.papers(period.days)
        return [own, *held.of_neighbours(papers, street, self.identity, period, own.as_of)]
