"""What a day's file comes to. This is a pure function, so homes that hold the same file need no vote.

A day is final when its remaining members vouch for the same terms and prices, the sum holds everyone's latest
report, and no estimate leaves more in doubt than the street has accepted. Otherwise the verdict says what is missing.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date

from controller.core.ledger import split
from controller.core.ledger.papers import RULE_VERSION, Basis, Entry, File, Total
from controller.core.ledger.split import Energies
from controller.core.ledger.terms import digest

DOUBT_KWH = 2.0
"""A gap may leave as much in doubt as this energy costs at the day's mean price, without anyone's acceptance."""
_UNPRICED_WH = 100  # what may fall in slots without a price and not hold up the day


@dataclass
class Verdict:
    """A day under the terms and prices that most remaining members vouch for."""

    day: date
    basis: Basis
    total: Total | None = None
    entries: dict[bytes, Entry] = field(default_factory=dict)
    """Of the members who are in the sum."""
    closed: bool = False
    """Whether the day goes on without those who are not."""
    bill_cents: int = 0
    fees_cents: int = 0
    peaks_cents: int = 0
    claims_cents: int = 0
    street_before_w: int = 0
    doubt_cents: int | None = 0
    # What keeps it from being final:
    other_terms: list[bytes] = field(default_factory=list)
    other_prices: list[bytes] = field(default_factory=list)
    awaited: list[bytes] = field(default_factory=list)
    doubted: list[Entry] = field(default_factory=list)
    unpriced: bool = False
    lacks_peak: bool = False
    """No member knows the street's peak in the month's earlier days."""

    @property
    def final(self) -> bool:
        lacks = self.other_terms or self.other_prices or self.awaited or self.doubted or self.unpriced
        return self.total is not None and not (lacks or self.lacks_peak)

    @property
    def is_whole(self) -> bool:
        """Whether the sum holds everyone whom the day waits for."""
        return self.total is not None and (self.closed or len(self.entries) == len(self.basis.terms.members))

    @property
    def street_peak_w(self) -> int | None:
        """This day's, if it is charged and the sum is whole."""
        peak = self.basis.terms.street_peak
        if not (peak and self.total and self.is_whole):
            return None
        return peak.highest_w(Energies.of(self.total.wh).grid, self.basis.starts_s)

    @property
    def sum_id(self) -> bytes:
        return digest((self.basis.id, self.total))

    @property
    def id(self) -> str:
        return digest((RULE_VERSION, self.day, self.sum_id, self.claims_cents, self.bill_cents)).hex()


def of(file: File, day: date) -> Verdict | None:
    """None while nobody has made an entry."""
    support: dict[bytes, list[Entry]] = defaultdict(list)
    for entry in file.entries:
        support[entry.basis].append(entry)
    found = [_under(basis, support[basis.id], file, day) for basis in file.bases]
    left = {member for entry in file.entries for member in entry.left}

    def rank(verdict: Verdict) -> tuple[int, int, int, bytes]:
        supporters = [entry.member for entry in support[verdict.basis.id]]
        return len(set(supporters) - left), len(supporters), verdict.basis.known, verdict.basis.id

    found.sort(key=rank)
    finals = [verdict for verdict in found if verdict.final]
    # Two groups that each think that the other has left, or two streets that share a member.
    for verdict in finals if len(finals) > 1 else ():
        verdict.other_terms = [entry.member for entry in file.entries if entry.basis != verdict.basis.id]
    return finals[0] if len(finals) == 1 else found[-1] if found else None


def _under(basis: Basis, supporters: list[Entry], file: File, day: date) -> Verdict:
    members = basis.terms.members
    entries = {entry.member: entry for entry in file.entries}
    total = next((total for total in file.totals if total.suits(basis)), None)
    summed = dict(total.reports) if total else {}
    if not summed.keys() <= entries.keys():
        total, summed = None, {}
    gone = set.intersection(*(set(entry.left) for entry in supporters))
    remaining = sum(member not in gone for member in members)
    closing = sum(entry.overdue or entry.closes for entry in supporters)
    is_survivor = len(members) == 2 and any(entry.closes for entry in supporters)
    verdict = Verdict(day, basis, total, {member: entries[member] for member in summed})
    verdict.closed = (
        2 * closing > (remaining if any(e.closes for e in supporters) else len(members)) or is_survivor
    )
    bases = {other.id: other for other in file.bases}
    fitting = {id for id, other in bases.items() if basis.fits(other)}
    for member in members:
        entry = entries.get(member)
        if entry and member not in gone and entry.basis not in fitting:
            has_terms = basis.has_terms_of(bases[entry.basis])
            (verdict.other_prices if has_terms else verdict.other_terms).append(member)
        elif not verdict.closed and (
            entry is None
            or summed.get(member) != entry.report
            or (entry.basis != basis.id and member not in gone)
        ):
            verdict.awaited.append(member)
    left = {member for entry in supporters for member in entry.left}
    behind = _take_peak_before(verdict, supporters, left) if basis.terms.street_peak else []
    if total:
        _add_up(verdict, Energies.of(total.wh), summed, {id for e in file.entries for id in e.accepts})
        if basis.terms.own_suppliers and verdict.is_whole:
            behind += _round_as_suppliers(verdict, Energies.of(total.wh), left)
    verdict.awaited += sorted(set(behind).difference(verdict.awaited))
    return verdict


def _take_peak_before(verdict: Verdict, supporters: list[Entry], left: set[bytes]) -> list[bytes]:
    """Returns the members to wait for: those who name another figure than most, while the day is not closed."""
    named = {e.member: e.street_before_w for e in supporters if e.street_before_w is not None}
    verdict.lacks_peak = not named
    remaining = {member: watts for member, watts in named.items() if member not in left}
    votes = Counter((remaining or named).values())
    closers = Counter(e.street_before_w for e in supporters if verdict.closed and (e.overdue or e.closes))
    verdict.street_before_w = max(votes, key=lambda watts: (closers[watts], votes[watts], watts), default=0)
    return [] if verdict.closed else [m for m, watts in remaining.items() if watts != verdict.street_before_w]


def _round_as_suppliers(verdict: Verdict, wh: Energies, left: set[bytes]) -> list[bytes]:
    """Make the bill the total of the suppliers' in whole cents, so that what neighbours owe adds up to zero.

    Returns the members to wait for: those who have yet to see this sum.
    """
    sum_id = verdict.sum_id
    given = {member: entry.supplier_rounding for member, entry in verdict.entries.items()}
    roundings = {member: pair[1] for member, pair in given.items() if pair and pair[0] == sum_id}
    verdict.bill_cents = round(split.bill_cents(wh, 0, verdict.basis) + math.fsum(roundings.values()))
    return [] if verdict.closed and roundings else list(given.keys() - roundings.keys() - left)


def _add_up(verdict: Verdict, wh: Energies, summed: dict[bytes, bytes], accepted: set[bytes]) -> None:
    basis, entries = verdict.basis, verdict.entries.values()
    rise_w = 0
    if peak := basis.terms.street_peak:
        rise_w = max(peak.highest_w(wh.grid, basis.starts_s) - max(verdict.street_before_w, peak.floor_w), 0)
    verdict.bill_cents = round(split.bill_cents(wh, rise_w, basis))
    verdict.fees_cents = round(split.fees_cents(wh.shared, basis))
    verdict.peaks_cents = round(split.peaks_cents(wh.rises.home, rise_w, basis))
    roundings = [e.rounding for e in entries if e.basis == basis.id and e.report == summed[e.member]]
    verdict.claims_cents = round(split.claim_cents(wh, basis) + math.fsum(roundings))
    unpriced_wh = sum(
        max(abs(grid), imported + exported)
        for pair, grid, imported, exported in zip(basis.tariffs, *wh[:3], strict=True)
        if pair is None
    )
    verdict.unpriced = unpriced_wh > _UNPRICED_WH and not (basis.guesses and basis.known)
    known = [pair for pair in basis.tariffs if pair] or [(0.0, 0.0)]
    limit_cents = 100 * DOUBT_KWH * sum(abs(buy) for buy, _ in known) / len(known)
    doubts = []
    for entry in (entry for entry in entries if entry.estimates):
        doubts.append(cents := _doubt_cents(entry, wh, basis))
        allowed_cents = limit_cents * max(estimate.share for estimate in entry.estimates)
        if entry.report not in accepted and cents > allowed_cents:
            verdict.doubted.append(entry)
    verdict.doubt_cents = None if math.inf in doubts else math.ceil(math.fsum(doubts) - 1e-6)


def _doubt_cents(entry: Entry, wh: Energies, basis: Basis) -> float:
    """This day's part of the member's own doubt, and what its energy may have met in the neighbours' instead."""
    cents, homes = 0.0, len(basis.terms.members)
    for estimate in entry.estimates:
        if estimate.doubt_cents is None:
            return math.inf
        cents += estimate.doubt_cents * estimate.share
        span = slice(*estimate.slots)
        spread = max((abs(buy - sell) for buy, sell in split.prices(basis)[span]), default=0.0)
        imported_kwh = (
            sum(max(pair) for pair in zip(wh.alone_import[span], wh.grid[span], strict=True)) / 1000
        )
        exported_kwh = (
            sum(max(out, -net) for out, net in zip(wh.alone_export[span], wh.grid[span], strict=True)) / 1000
        )
        met_kwh = min(estimate.kwh[0], exported_kwh) + min(estimate.kwh[1], imported_kwh)
        if homes > 1:
            cents += 100 * spread * met_kwh / (homes if basis.terms.split == "bargain" else 1)
    return cents
