"""Who owes what: the homes' statements, checked against each other and against the utility's invoice.

Only final days are owed. Whatever keeps the list from being the whole story becomes one of its `problems`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path

import msgspec

from controller.core.home.street import Member, Street
from controller.core.ledger.records import Day
from controller.core.protocol.identity import key_bytes
from controller.documents.errors import InputError
from controller.statements import signed
from controller.statements.period import Period

_RUNS_NAMED = 5


class Account(msgspec.Struct, kw_only=True):
    name: str
    key: str
    days: int = 0
    """Final days that this home shares in; the next four are sums over them."""
    alone_cents: int = 0
    discount_cents: int = 0
    standing_cents: int = 0
    payment_cents: int = 0
    provisional_days: int = 0
    provisional_cents: int = 0
    left_out_days: int = 0
    left_out_cents: int = 0
    """Its own metered energy at the tariff, on days that were settled without it."""
    estimated_days: int = 0
    missing_days: int = 0


class Merged(msgspec.Struct, frozen=True, kw_only=True):
    street: str
    currency: str
    first: date
    last: date
    homes: list[Account]
    payments_cents: int
    bill_cents: int
    """The street's metered bill on the final days."""
    invoice_cents: int | None
    difference_cents: int | None
    """The invoice less `bill_cents`."""
    complete: bool
    problems: list[str]


def merge(paths: Sequence[Path], street: Street, period: Period | None, invoice_cents: int | None) -> Merged:
    entries: dict[date, dict[bytes, Day]] = defaultdict(dict)
    spans = []
    for path in paths:
        statement = signed.load(path, street)
        spans.append(statement.period)
        public = key_bytes(statement.key)
        for day in statement.days:
            if period is None or period.first <= day.day <= period.last:
                entries[day.day][public] = _later(entries[day.day].get(public), day, path)
    period = period or Period(min(span.first for span in spans), max(span.last for span in spans))
    days = period.days
    finals = {
        day: [entry for entry in entries[day].values() if entry.final] for day in days if day in entries
    }
    finals = {day: found for day, found in finals.items() if found}
    homes, problems = [], []
    for public, member in street.members.items():
        own = {day: entries[day][public] for day in entries if public in entries[day]}
        due = [day for day in entries if member.belongs(day)]
        if own or any(map(member.belongs, days)):
            homes.append(_account(member, own.values(), len(set(due) - set(own))))
            problems += _gaps(member.name, own, due, set(finals))
    disputed = [
        day for day, found in finals.items() if len({(e.settlement, e.bill_cents) for e in found}) > 1
    ]
    unbalanced = [day for day, found in finals.items() if day not in disputed and not _adds_up(found)]
    for dates, sentence in (
        ([day for day in days if day not in entries], "No statement covers {}."),
        ([day for day in entries if day not in finals], "Still provisional, and not in what is owed: {}."),
        (disputed, "The homes hold different settlements for {}. Compare their street files for those days."),
        (unbalanced, "The payments do not add up to the bill on {}, though no statement is missing."),
    ):
        if dates:
            problems.append(sentence.format(_runs(dates)))
    bill_cents = sum(found[0].bill_cents for found in finals.values())
    return Merged(
        street=street.name,
        currency=street.currency,
        first=period.first,
        last=period.last,
        homes=homes,
        payments_cents=sum(home.payment_cents for home in homes),
        bill_cents=bill_cents,
        invoice_cents=invoice_cents,
        difference_cents=None if invoice_cents is None else invoice_cents - bill_cents,
        complete=not problems,
        problems=problems,
    )


def _later(held: Day | None, new: Day, path: Path) -> Day:
    """Statements of one home may overlap: a final day beats a provisional one, and no day counts twice."""
    if held is None:
        return new
    if held.final and new.final and held != new:
        raise InputError(
            f"{path}: its final {new.day} differs from that in another file of this home; keep one"
        )
    return max(held, new, key=lambda day: (day.final, day.reported))


def _adds_up(found: list[Day]) -> bool:
    """True also where statements are missing, since that is reported by name."""
    shared = [entry for entry in found if not entry.left_out]
    return len(shared) < found[0].reported or sum(e.payment_cents for e in shared) == found[0].bill_cents


def _account(member: Member, days: Iterable[Day], missing_days: int) -> Account:
    account = Account(name=member.name, key=member.key, missing_days=missing_days)
    for day in days:
        account.estimated_days += day.estimated_slots > 0
        if not day.final:
            account.provisional_days += 1
            account.provisional_cents += day.payment_cents
        elif day.left_out:
            account.left_out_days += 1
            account.left_out_cents += day.metered_cents
        else:
            account.days += 1
            account.alone_cents += day.alone_cents
            account.discount_cents += day.discount_cents
            account.standing_cents += day.standing_cents
            account.payment_cents += day.payment_cents
    return account


def _gaps(name: str, own: dict[date, Day], due: list[date], final: set[date]) -> list[str]:
    missing = [day for day in due if day not in own]
    stale = [day for day, entry in own.items() if not entry.final and day in final]
    left_out = [day for day, entry in own.items() if entry.left_out]
    sentences = (
        (missing, "has no statement for", "Ask for one."),
        (stale, "made its statement before the settlement of", "Ask for a new one."),
        (left_out, "was left out of", "Its energy on those days is in the invoice but not in the bill."),
    )
    return [f"{name} {what} {_runs(dates)}. {fix}" for dates, what, fix in sentences if dates]


def _runs(dates: Iterable[date]) -> str:
    runs: list[Period] = []
    for day in sorted(dates):
        if runs and day - runs[-1].last == timedelta(1):
            runs[-1] = Period(runs[-1].first, day)
        else:
            runs.append(Period(day, day))
    return ", ".join(map(str, runs[:_RUNS_NAMED])) + (" and more" if len(runs) > _RUNS_NAMED else "")
