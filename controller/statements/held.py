"""The statements that a ledger holds: the home's own and, in the treasurer's home, everyone's."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

from controller.core.home.street import Street
from controller.core.ledger import copies
from controller.core.ledger.records import Day, DayState, Paper
from controller.core.protocol.identity import Identity
from controller.statements import signed
from controller.statements.period import Period
from controller.statements.signed import Statement


def own(
    held: Iterable[DayState], street: Street, public: bytes, period: Period, as_of: date | None
) -> Statement:
    """Without the days of the board's earlier owner, and those from before the home joined."""
    member = street.members[public]
    states = (s for s in held if s.owner in (b"", public) and member.belongs(s.day))
    return signed.make(
        street, member.name, public, period, [state.shown for state in states if state.shown], as_of
    )


def of_neighbours(
    papers: Iterable[Paper], street: Street, identity: Identity, period: Period, as_of: date | None
) -> list[Statement]:
    """From the lines that were sealed for this home. Only their writer can have sealed them."""
    lines: dict[bytes, list[Day]] = defaultdict(list)
    for paper in papers:
        copy = copies.from_paper(paper.name, paper.data)
        if copy and copy.member in street.members:
            line = copies.unseal(copy.line, Day, identity, copy.member)
            if line and line.day == paper.day:
                lines[copy.member].append(line)
    return [
        signed.make(street, street.members[key].name, key, period, days, as_of) for key, days in lines.items()
    ]
