"""Who owes what: the homes' statements, checked against each other, the street file and the utility's invoice.

Only final days are owed, and only by that day's members. Whatever keeps the list from being the whole story
becomes one of its `problems`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta

import msgspec
from msgspec.structs import replace

from controller.core.home.bookkeeper import roll_of, terms_on
from controller.core.home.street import Member, Street
from controller.core.ledger.records import Day
from controller.core.protocol.identity import key_bytes
from controller.documents.errors import InputError
from controller.statements import invoice, leavers
from controller.statements.invoice import Share
from controller.statements.period import Period, runs
from controller.statements.signed import Statement

_REASONS_NAMED = 6

Lines = Mapping[bytes, Day]
"""One day, as each member's statement shows it."""


class Account(msgspec.Struct, kw_only=True):
    """One home's line in the list: payment = alone - battery - discount + standing, and due = payment + share."""

    name: str
    key: str
    days: int = 0
    """Final days that this home shares in."""
    alone_cents: int = 0
    battery_cents: int = 0
    discount_cents: int = 0
    standing_cents: int = 0
    payment_cents: int = 0
    share_cents: int = 0
    """Its part of the invoice's difference, if that is shared."""
    due_cents: int = 0
    import_wh: int = 0
    provisional_days: int = 0
    provisional_cents: int = 0
    left_out_days: int = 0
    left_out_cents: int = 0
    """Its own metered energy at the tariff, on days that were settled without it."""
    estimated_days: int = 0
    corrected_days: int = 0
    missing_days: int = 0
    doubt_cents: int | None = 0
    """How far estimates, its own or its neighbours', can have moved its payment. None if nobody knows."""
    supplier_cents: int | None = None
    neighbours_cents: int | None = None
    """The two parts of its payment on days when each home had its own supplier. The second adds up to zero."""
    earlier_keys: list[str] = []
    """Those that `key` replaced in the period. Their days are in this line."""


class Merged(msgspec.Struct, frozen=True, kw_only=True):
    """The treasurer's list."""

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
    shared: Share | None
    """How that difference has been shared out, if it has."""
    due_cents: int
    complete: bool
    problems: list[str]
    warnings: list[str]
    corrections: list[str]
    fees_cents: int = 0
    peaks_cents: int = 0
    """The parts of `bill_cents` that are sharing fees, and peak charges above their floors."""


def merge(
    statements: Sequence[Statement],
    street: Street,
    period: Period | None = None,
    invoice_cents: int | None = None,
    share: Share | None = None,
) -> Merged:
    period = period or Period(min(s.first for s in statements), max(s.last for s in statements))
    lines = _lines(statements, street, period)
    finals = {day: found for day, held in lines.items() if (found := _current(held))}
    deduced: dict[bytes, list[date]] = defaultdict(list)
    for day, found in finals.items():
        rest = leavers.deduce(street, lines[day], found)
        finals[day], lines[day] = {**found, **rest}, {**lines[day], **rest}
        for public in rest:
            deduced[public].append(day)
    members = [member for member in street.members.values() if any(map(member.belongs, period.days))]
    homes = [_account(member, lines, finals) for member in members]
    problems = [problem for member in members for problem in _lacks(member, lines, finals)]
    problems += _open_questions(street, period, lines, finals)
    bill_cents = sum(_any(found).bill_cents for found in finals.values())
    payments_cents = sum(home.payment_cents for home in homes)
    difference_cents = None if invoice_cents is None else invoice_cents - bill_cents
    is_whole = len(finals) == len(period.days) and payments_cents == bill_cents
    warnings = [
        f"{street.members[public].name} is leaving or has left, and has no up-to-date statement for {runs(days)}. "
        "Its payment for those days is what the others' leave of the bill."
        for public, days in deduced.items()
    ]
    if (founded := roll_of(street).first_day) in finals and len(members) > 1:
        warnings.append(
            f"On {founded}, the street's first day, each home counts only from its ledger's first reading. "
            "What it used or fed in before that is not in the bill."
        )
    if difference_cents is not None and is_whole:
        warnings += invoice.warnings(difference_cents, [home.payment_cents for home in homes])
    if share and difference_cents is not None and is_whole and homes:
        days = [sum(map(member.belongs, period.days)) for member in members]
        imports_wh = [home.import_wh for home in homes]
        weights = imports_wh if share == "energy" and any(imports_wh) else days
        for home, cents in zip(homes, invoice.divide(difference_cents, weights), strict=True):
            home.share_cents = cents
    elif share:
        share = None
        problems.append(
            "The invoice's difference is not shared, since it holds days that are open or missing."
        )
    for home in homes:
        home.due_cents = home.payment_cents + home.share_cents
    homes, renewals = _one_row_each(members, homes)
    warnings += renewals
    return Merged(
        street=street.name,
        currency=street.currency,
        first=period.first,
        last=period.last,
        homes=homes,
        payments_cents=payments_cents,
        bill_cents=bill_cents,
        invoice_cents=invoice_cents,
        difference_cents=difference_cents,
        shared=share,
        due_cents=sum(home.due_cents for home in homes),
        complete=not problems,
        problems=problems,
        warnings=warnings,
        corrections=_corrections(finals),
        fees_cents=sum(_any(found).fees_cents for found in finals.values()),
        peaks_cents=sum(_any(found).peaks_cents for found in finals.values()),
    )


def _one_row_each(members: Sequence[Member], accounts: Sequence[Account]) -> tuple[list[Account], list[str]]:
    """Joins the lines of a home whose key was replaced, and says what each part is: it may also have changed hands."""
    rows: dict[tuple[str, date | None], Account] = {}
    notes = []
    for member, account in sorted(
        zip(members, accounts, strict=True), key=lambda pair: pair[0].since or date.min
    ):
        if member.since and (before := rows.pop((member.name, member.since - timedelta(1)), None)):
            notes.append(
                f"{member.name} has a new key from {member.since}; {before.due_cents / 100:.2f} of its line is for "
                "the days before."
            )
            for name in Account.__struct_fields__:
                old, new = getattr(before, name), getattr(account, name)
                if name == "doubt_cents" and None in (old, new):
                    account.doubt_cents = None
                elif isinstance(old, int):
                    setattr(account, name, old + (new or 0))
            account.earlier_keys = [*before.earlier_keys, before.key]
        rows[member.name, member.until] = account
    kept = {account.key for account in rows.values()}
    return [account for account in accounts if account.key in kept], notes


def _lines(statements: Iterable[Statement], street: Street, period: Period) -> dict[date, dict[bytes, Day]]:
    lines: dict[date, dict[bytes, Day]] = defaultdict(dict)
    as_of: dict[tuple[date, bytes], date | None] = {}
    for statement in sorted(statements, key=lambda statement: statement.as_of or date.min):
        public = key_bytes(statement.key)
        for line in statement.days:
            if period.first <= line.day <= period.last and street.members[public].belongs(line.day):
                held = lines[line.day].get(public)
                if held and as_of[line.day, public] != statement.as_of:
                    held = replace(held, waiting=line.waiting)
                lines[line.day][public] = _later(held, line, statement.name) if held else line
                as_of[line.day, public] = statement.as_of
    return dict(sorted(lines.items()))


def _later(held: Day, new: Day, name: str) -> Day:
    """Statements of one home may overlap: the later revision counts, and no day counts twice."""
    if held.final and new.final and held.settlement != new.settlement:
        if _replaces(held, new) or _replaces(new, held):
            return new if _replaces(new, held) else held
        raise InputError(
            f"two statements of {name} hold different final figures for {new.day}, as after a restore; "
            "keep one"
        )
    return max(
        held, new, key=lambda day: (day.final, day.revision, day.reported, day.waiting, day.payment_cents)
    )


def _replaces(line: Day, other: Day) -> bool:
    """A day may also be revised back to what it was, and then each names the other."""
    names = any(earlier.settlement == other.settlement for earlier in line.earlier)
    is_named = any(earlier.settlement == line.settlement for earlier in other.earlier)
    return line.settlement != other.settlement and names and (not is_named or line.revision > other.revision)


def _current(lines: Lines) -> Lines:
    """The final lines that no other has replaced."""
    finals = {public: line for public, line in lines.items() if line.final}
    revised = {(line.settlement, line.revision): line for line in finals.values() if line.earlier}.values()
    return {public: line for public, line in finals.items() if not any(_replaces(r, line) for r in revised)}


def _any(lines: Lines) -> Day:
    """Whichever order the files came in."""
    return lines[min(lines)]


def _standing_of_absent(member: Member, lines: Lines) -> int | None:
    """What a member owes for a day that was closed without it, by its neighbours' word."""
    line = _any(lines)
    owed = dict(zip(map(key_bytes, line.missing), line.missing_cents, strict=False))
    return owed.get(member.public)


def _account(member: Member, lines: Mapping[date, Lines], finals: Mapping[date, Lines]) -> Account:
    account = Account(name=member.name, key=member.key)
    for day in filter(member.belongs, lines):
        own, final = lines[day].get(member.public), finals.get(day, {}).get(member.public)
        account.estimated_days += bool(own and own.estimated_slots)
        absent_cents = _standing_of_absent(member, finals[day]) if day in finals and not final else None
        if absent_cents is not None:
            account.left_out_days += 1
            account.left_out_cents += own.metered_cents if own else 0
            account.standing_cents += absent_cents
            account.payment_cents += absent_cents
            if _any(finals[day]).supplier_cents is not None:
                _divide(account, absent_cents, absent_cents)
        elif own is None:
            account.missing_days += 1
        elif final is None:
            account.provisional_days += 1
            account.provisional_cents += own.payment_cents
        else:
            _add(account, final)
    return account


def _add(account: Account, line: Day) -> None:
    account.standing_cents += line.standing_cents
    account.payment_cents += line.payment_cents
    if line.supplier_cents is not None:
        _divide(account, line.payment_cents, line.supplier_cents)
    account.corrected_days += line.revision > 1
    if line.left_out:
        account.left_out_days += 1
        account.left_out_cents += line.metered_cents
        return
    account.days += 1
    account.alone_cents += line.alone_cents
    account.battery_cents += line.battery_cents
    account.discount_cents += line.discount_cents
    account.import_wh += line.import_wh
    if account.doubt_cents is not None:
        account.doubt_cents = None if line.doubt_cents is None else account.doubt_cents + line.doubt_cents


def _divide(account: Account, payment_cents: int, supplier_cents: int) -> None:
    account.supplier_cents = (account.supplier_cents or 0) + supplier_cents
    account.neighbours_cents = (account.neighbours_cents or 0) + payment_cents - supplier_cents


def _lacks(member: Member, lines: Mapping[date, Lines], finals: Mapping[date, Lines]) -> Iterator[str]:
    missing, stale, left_out = [], [], []
    for day in filter(member.belongs, lines):
        final = finals.get(day, {}).get(member.public)
        if (
            final.left_out
            if final
            else day in finals and _standing_of_absent(member, finals[day]) is not None
        ):
            left_out.append(day)
        elif member.public not in lines[day]:
            missing.append(day)
        elif day in finals and not final:
            stale.append(day)
    for days, what, fix in (
        (missing, "has no statement for", "Ask for one."),
        (stale, "made its statement before the settlement of", "Ask for a new one."),
        (left_out, "was left out of", "Its energy on those days is in the invoice but not in the bill."),
    ):
        if days:
            yield f"{member.name} {what} {runs(days)}. {fix}"


def _open_questions(
    street: Street, period: Period, lines: Mapping[date, Lines], finals: Mapping[date, Lines]
) -> Iterator[str]:
    disputed = [
        d for d, found in finals.items() if len({(e.settlement, e.bill_cents) for e in found.values()}) > 1
    ]
    for days, sentence in (
        ([day for day in period.days if day not in lines], "No statement covers {}."),
        ([day for day in lines if day not in finals], "Still provisional, and not in what is owed: {}."),
        (disputed, "The homes hold different settlements for {}. Compare their street files for those days."),
        (
            [day for day, found in finals.items() if day not in disputed and not _adds_up(found)],
            "The payments do not add up to the bill on {}, though no statement is missing.",
        ),
        (
            [day for day, found in finals.items() if not _fits(_any(found), street)],
            "Settled under other members or another tariff than this street file gives: {}. If the file is "
            "right, every owner runs `coopgrid correct terms`; if not, date the change with `since` or `until`.",
        ),
        (
            [day for day, found in finals.items() if _any(found).guessed_prices],
            "Prices that were never published count as the day's mean on {}. Once a home has them, every owner "
            "runs `coopgrid correct terms`.",
        ),
    ):
        if days:
            yield sentence.format(runs(days))
    reasons: dict[str, set[date]] = defaultdict(set)
    for day, held in lines.items():
        for public, line in (finals.get(day) or held).items():
            for reason in line.waiting:
                reasons[reason.replace("this home", street.members[public].name)].add(day)
    for reason, waiting in sorted(reasons.items(), key=lambda item: (min(item[1]), item[0]))[:_REASONS_NAMED]:
        yield f"{runs(waiting)}: {reason}."


def _adds_up(lines: Lines) -> bool:
    """True also where statements are missing, since that is reported by name."""
    line, shared = _any(lines), [line for line in lines.values() if not line.left_out]
    if len(shared) < line.reported or len(line.missing_cents) not in (0, line.members - line.reported):
        return True
    return sum(each.payment_cents for each in shared) + sum(line.missing_cents) == line.bill_cents


def _fits(line: Day, street: Street) -> bool:
    terms = terms_on(street, line.day)
    return terms is not None and (
        line.terms == terms.dated if line.terms else line.members == len(terms.members)
    )


def _corrections(finals: Mapping[date, Lines]) -> list[str]:
    days: dict[str, list[date]] = defaultdict(list)
    cents: dict[str, int] = defaultdict(int)
    for day, found in finals.items():
        line = max((found[public] for public in sorted(found)), key=lambda line: line.revision)
        bills_cents = [*(later.bill_cents for later in line.earlier[1:]), line.bill_cents]
        for before, after in zip(line.earlier, bills_cents, strict=False):
            days[before.reason].append(day)
            cents[before.reason] += after - before.bill_cents
    return [f"Corrected {runs(days[why])}, by {cents[why] / 100:+.2f} in all ({why})." for why in days]
