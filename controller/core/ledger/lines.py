"""A home's line for a day: its payment under a verdict, what the day waits for, and its earlier revisions."""

from collections.abc import Sequence
from datetime import date

from msgspec.structs import replace

from controller.core.ledger import split
from controller.core.ledger.papers import Basis, Entry, File
from controller.core.ledger.records import Cause, Day, OwnPeaks, Revision, Slot
from controller.core.ledger.split import Energies
from controller.core.ledger.terms import Roll
from controller.core.ledger.verdict import Verdict
from controller.core.protocol.identity import key_text

MISSING_NAMED = 16
_REVISIONS_KEPT = 20
FIRST_MEETING = "the homes have not met over it yet"
NO_READING = "this home's meter has not been read since; check the meter's link"
RECORD_LOST = (
    "this home has lost its report, and no neighbour has handed a copy back yet; "
    "if none does, enter the utility's figures with `coopgrid correct export`"
)
OUTDATED = (
    "it was settled under other members, another tariff or other prices than this home has now; if the new ones "
    "are right, every owner runs `coopgrid correct terms`, and if not, date the change with `since` or `until`"
)
PRICES_CAME = "prices that had to be guessed have come since; every owner runs `coopgrid correct terms`"
_CAUSES: dict[Cause, str] = {
    "unread": "has a gap whose energy may have passed at other prices than estimated",
    "no counter": "has a gap that no counter bridges",
    "other meter": "has a gap in which the meter was changed or reset (see `coopgrid correct meter`)",
    "implausible": "has a gap in which the counter rose far more than is like that home (see `coopgrid correct meter`)",
    "no record": "has time without any record",
    "standstill": "has a meter that stood at zero for hours",
}


def alone(day: date, basis: Basis, slots: Sequence[Slot], rises: OwnPeaks, member: bytes) -> Day:
    """Until a sum includes it, a home expects to pay what it would alone."""
    wh = Energies.of(split.energies(slots, rises))
    need_cents = round(split.need_cents(wh, basis))
    discharged_wh = sum(slot.discharged_wh for slot in slots)
    battery_cents = round(split.battery_cents(discharged_wh, sum(s.stored_change_wh for s in slots), basis))
    standing_cents = _standing_cents(basis, member, day)
    estimated_slots = sum(slot.estimated for slot in slots)
    return Day(
        day=day,
        final=False,
        rule=basis.terms.split,
        members=len(basis.terms.members),
        reported=1,
        bill_cents=need_cents + standing_cents,
        payment_cents=need_cents + standing_cents,
        alone_cents=need_cents + battery_cents,
        battery_cents=battery_cents,
        discount_cents=0,
        standing_cents=standing_cents,
        metered_cents=round(split.energy_cents(wh.grid, basis)),
        import_wh=sum(slot.import_wh for slot in slots),
        export_wh=sum(slot.export_wh for slot in slots),
        charged_wh=sum(slot.charged_wh for slot in slots),
        discharged_wh=discharged_wh,
        pv_wh=sum(slot.pv_wh for slot in slots),
        estimated_slots=estimated_slots,
        estimated_homes=int(estimated_slots > 0),
        settlement="",
        terms=basis.terms.dated,
        waiting=(FIRST_MEETING,),
        supplier_cents=need_cents + standing_cents if basis.terms.own_suppliers else None,
    )


def under(verdict: Verdict, slots: Sequence[Slot], rises: OwnPeaks, member: bytes) -> Day:
    """`slots` and `rises` are those of this home's report in the sum, or else what it has."""
    day, basis, counted = verdict.day, verdict.basis, sorted(verdict.entries)
    own = alone(day, basis, slots, rises, member)
    missing = [key for key in basis.terms.members if key not in verdict.entries]
    line = replace(
        own,
        final=verdict.final,
        reported=len(counted),
        bill_cents=verdict.bill_cents + round(100 * basis.terms.standing_charge),
        estimated_homes=sum(entry.estimated_slots > 0 for entry in verdict.entries.values()),
        settlement=verdict.id,
        basis=basis.id.hex(),
        missing=tuple(map(key_text, missing[:MISSING_NAMED])),
        missing_cents=tuple(_standing_cents(basis, key, day) for key in missing[:MISSING_NAMED]),
        doubt_cents=verdict.doubt_cents,
        guessed_prices=len(basis.tariffs) - basis.known if basis.guesses else 0,
        waiting=(),
        fees_cents=verdict.fees_cents,
        peaks_cents=verdict.peaks_cents,
        supplier_cents=own.standing_cents if basis.terms.own_suppliers else None,
    )
    if member not in verdict.entries or verdict.total is None:
        return replace(line, left_out=True, alone_cents=0, battery_cents=0, payment_cents=own.standing_cents)
    wh = Energies.of(split.energies(slots, rises))
    if basis.terms.own_suppliers:
        supplier_cents = round(split.supplier_cents(wh, Energies.of(verdict.total.wh), basis))
        line = replace(line, supplier_cents=supplier_cents + own.standing_cents)
    claim_cents = round(split.claim_cents(wh, basis))
    energy_cents = claim_cents - split.equal_part(
        verdict.claims_cents - verdict.bill_cents, counted, member, day
    )
    return replace(
        line,
        payment_cents=energy_cents + own.standing_cents,
        discount_cents=own.alone_cents - own.battery_cents - energy_cents,
    )


def following(held: Day | None, line: Day, reason: str) -> Day:
    """What to show in place of `held`. A final line gives way only to another, and is then kept on record."""
    if held is None or not held.final:
        return line
    if not line.final:
        return replace(held, waiting=line.waiting)
    if line.settlement == held.settlement:
        return replace(line, revision=held.revision, earlier=held.earlier)
    earlier = (*held.earlier, Revision(held.settlement, held.payment_cents, held.bill_cents, reason))
    return replace(line, revision=held.revision + 1, earlier=earlier[-_REVISIONS_KEPT:])


def reason(file: File, settled: Sequence[tuple[bytes, int]], held: Day | None, roll: Roll) -> str:
    """Why a day is revised. `settled` gives the number of each member's entry at the last revision."""
    numbers = dict(settled)
    news = [entry for entry in file.entries if entry.number != numbers.get(entry.member)]
    given: dict[str, list[bytes]] = {}
    for entry in news:
        was_missing = held is not None and key_text(entry.member) in held.missing
        if text := "reported late" if was_missing else entry.reason:
            given.setdefault(text, []).append(entry.member)
    said = "; ".join(f"{roll.named(members)}: {text}" for text, members in list(given.items())[:4])
    return said or "settled again, since a member's records differed"


def waiting(verdict: Verdict, me: bytes, file: File, roll: Roll, today: date) -> tuple[str, ...]:
    """What keeps the day from being final, each with what to do about it."""
    said = []
    amend = (
        "put the wrong one right, and if the day was final, every owner then runs `coopgrid correct terms`"
    )
    agreeing = roll.named([entry.member for entry in file.entries if entry.basis == verdict.basis.id])
    if verdict.other_terms:
        said.append(
            f"the street file of {roll.named(verdict.other_terms)} differs from that of {agreeing}, or did "
            f"when they last reported; {amend}"
        )
    if verdict.other_prices:
        said.append(
            f"the prices of {roll.named(verdict.other_prices)} differ from those of {agreeing}; {amend}"
        )
    if verdict.unpriced:
        said.append("some of its prices are not published; check the price source of any home")
    said += [_doubted(entry, len(verdict.basis.terms.members), roll) for entry in verdict.doubted[:4]]
    silent = [member for member in verdict.awaited if file.entry_of(member) is None and member != me]
    if silent:
        is_due = roll.may_close(verdict.day, silent, today)
        close = "; if that will not come, the remaining owners run `coopgrid correct close`" if is_due else ""
        said.append(f"no report from {roll.named(silent)}{close}")
    if file.entry_of(me) is None and not verdict.final:
        said.append(NO_READING)
    if verdict.lacks_peak and not said:
        said.append("the month's peak so far is not known until its earlier days have everyone's report")
    if not said and not verdict.final:
        others = [member for member in verdict.awaited if member != me]
        said.append(f"the homes have yet to meet {roll.named(others)} again" if others else FIRST_MEETING)
    return tuple(said)


def _doubted(entry: Entry, homes: int, roll: Roll) -> str:
    worst = max(
        entry.estimates, key=lambda estimate: (estimate.doubt_cents is None, estimate.doubt_cents or 0)
    )
    fixes = "`coopgrid correct export`" + (" or `correct energy`" if worst.doubt_cents is None else "")
    who = "another member runs" if homes > 1 else "runs"
    return (
        f"{roll.named([entry.member])} {_CAUSES[worst.cause]}; its owner enters the utility's figures with "
        f"{fixes}, or {who} `coopgrid correct accept`"
    )


def _standing_cents(basis: Basis, member: bytes, day: date) -> int:
    return split.equal_part(round(100 * basis.terms.standing_charge), basis.terms.members, member, day)
