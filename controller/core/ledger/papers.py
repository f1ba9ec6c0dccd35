"""What members tell each other about a day, and how two such files become one.

A day's *file* holds each member's signed entry, the terms and prices that those vouch for, and the sum of the
members' reports. Merging files is commutative and loses nothing that matters, so homes that have met hold the same
one, in whatever order they met. A report itself never leaves its home, except masked in a sum or sealed in a copy.
"""

from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from controller.core.ledger.records import Cause, Mark, OwnPeaks, Slot
from controller.core.ledger.terms import MAX_MEMBERS, Key, Price, Terms, digest
from controller.core.protocol.circle import ProtocolViolation
from controller.core.protocol.identity import Identity, verify

T = TypeVar("T")
RULE_VERSION = 2
MAX_SLOTS = 1560
MAX_REASON = 200
_TOTALS_KEPT = 3
_PURPOSE = b"coopgrid entry\n"
_verify = lru_cache(maxsize=64)(verify)  # A meeting shows each entry several times.

Count = Annotated[int, Meta(ge=0, le=2**40)]
Wh = Annotated[int, Meta(ge=-(2**44), le=2**44)]
Amount = Annotated[float, Meta(ge=0, le=1e15)]
Keys = Annotated[tuple[Key, ...], Meta(max_length=MAX_MEMBERS)]


class Basis(msgspec.Struct, frozen=True, array_like=True, dict=True):
    """All that a day's payments depend on, beside the reports."""

    terms: Terms
    start_s: Count
    slot_s: Annotated[int, Meta(ge=1, le=86400)]
    tariffs: Annotated[tuple[tuple[Price, Price] | None, ...], Meta(min_length=1, max_length=MAX_SLOTS)]
    plans: tuple[tuple[Count, Price], ...] = ()
    """For the price rule: per slot, the number of homes in the largest plan and its internal price."""
    guesses: bool = False
    """The wait for missing prices is over, and they count as the mean of the day's others."""

    def __post_init__(self) -> None:
        if len(self.plans) not in (0, len(self.tariffs)):
            raise ValueError("plans for other slots than the day has")

    @property
    def id(self) -> bytes:
        if "_id" not in self.__dict__:
            self.__dict__["_id"] = digest(self)
        found: bytes = self.__dict__["_id"]
        return found

    @property
    def starts_s(self) -> range:
        return range(self.start_s, self.start_s + self.slot_s * len(self.tariffs), self.slot_s)

    @property
    def sum_length(self) -> int:
        """How many numbers `split.energies` makes of a day."""
        return 4 * len(self.tariffs) + 2 + len(OwnPeaks._fields)

    @property
    def known(self) -> int:
        return sum(pair is not None for pair in self.tariffs)

    def has_terms_of(self, other: "Basis") -> bool:
        return (self.terms, self.starts_s) == (other.terms, other.starts_s)

    def fits(self, other: "Basis") -> bool:
        """Whether the two differ only in what one of them does not know."""
        return self.has_terms_of(other) and all(
            abs(mine - theirs) <= 1e-6 * (1 + abs(mine))
            for one, two in zip(self.tariffs, other.tariffs, strict=True)
            if one and two
            for mine, theirs in zip(one, two, strict=True)
        )

    def completed(self, others: Iterable["Basis"]) -> "Basis":
        """With all that is known to those of the others that fit. Homes that fit each other get the same."""
        basis = self
        for other in sorted({self, *others}, key=lambda other: (other.known, other.id)):
            if basis.fits(other):
                tariffs = tuple(
                    theirs or mine for mine, theirs in zip(basis.tariffs, other.tariffs, strict=True)
                )
                plans = tuple(map(max, basis.plans, other.plans))
                guesses = (basis.guesses or other.guesses) and None in tariffs
                basis = replace(basis, tariffs=tariffs, plans=plans, guesses=guesses)
        return basis


class Report(msgspec.Struct, frozen=True, array_like=True):
    """A home's energy in each slot of a day. It is private."""

    slots: tuple[Slot, ...]
    salt: bytes
    """Keeps the hash from confirming a guess at the slots."""
    mark: Mark | None = None
    rises: OwnPeaks = OwnPeaks()

    @property
    def id(self) -> bytes:
        return digest(self)


class Estimate(msgspec.Struct, frozen=True, array_like=True):
    """The part of a gap that falls on one day."""

    cause: Cause
    slots: tuple[Count, Count]
    """The first, and the one after the last."""
    share: Annotated[float, Meta(ge=0, le=1)]
    """Of the gap's length."""
    kwh: tuple[Amount, Amount]
    """Import and export in the whole gap."""
    doubt_cents: Amount | None
    """The dearest less the cheapest placing of that, for the home alone; None if the amounts are a guess."""


class Entry(msgspec.Struct, frozen=True, array_like=True):
    """A member's word on a day."""

    member: Key
    day: date
    report: bytes
    basis: bytes
    rounding: Annotated[float, Meta(ge=-1, le=1)] = 0.0
    """What rounding added to its claim under that basis, so that the claims' total can be had to the cent."""
    estimated_slots: Count = 0
    estimates: Annotated[tuple[Estimate, ...], Meta(max_length=MAX_SLOTS)] = ()
    edition: Count = 0
    """How often its owner has corrected the report."""
    number: Count = 0
    reason: Annotated[str, Meta(max_length=2 * MAX_REASON)] = ""
    accepts: Keys = ()
    """Reports of others whose estimates its owner accepts."""
    left: Keys = ()
    """Members who have left the street since, and so need not agree to other terms or prices."""
    overdue: bool = False
    """The wait for missing members is over."""
    closes: bool = False
    """Its owner has asked for the day to be closed."""
    street_before_w: Count | None = None
    """The street's peak in the month's earlier days, if it is charged and the member knows it."""
    supplier_rounding: tuple[bytes, Annotated[float, Meta(ge=-1, le=1)]] | None = None
    """A `Verdict.sum_id`, and what rounding added to the bill of the member's own supplier under it."""
    signature: bytes = b""

    @property
    def rank(self) -> tuple[int, int, int, bytes]:
        """A home that has lost its records numbers from one again, but its guess never outranks a measurement."""
        return self.edition, -self.estimated_slots, self.number, self.signature

    def signed(self, identity: Identity) -> "Entry":
        return replace(self, signature=identity.sign(self._message()))

    def is_genuine(self) -> bool:
        return _verify(self.member, self._message(), self.signature)

    def _message(self) -> bytes:
        return _PURPOSE + encode(replace(self, signature=b""))


class Total(msgspec.Struct, frozen=True, array_like=True):
    """The sum of some members' reports. It holds energy only, so other prices need no other sum."""

    reports: Annotated[tuple[tuple[Key, bytes], ...], Meta(max_length=MAX_MEMBERS)]
    """Each member in it, with the hash of its report; sorted."""
    start_s: Count
    slot_s: Count
    wh: tuple[Wh, ...]
    """As `split.energies` lays them out."""

    def suits(self, basis: Basis) -> bool:
        layout = basis.start_s, basis.slot_s, basis.sum_length
        return (self.start_s, self.slot_s, len(self.wh)) == layout and dict(self.reports).keys() <= set(
            basis.terms.members
        )


class File(msgspec.Struct, frozen=True, array_like=True):
    """All that is public about a day."""

    entries: Annotated[tuple[Entry, ...], Meta(max_length=MAX_MEMBERS)] = ()
    bases: tuple[Basis, ...] = ()
    totals: Annotated[tuple[Total, ...], Meta(max_length=_TOTALS_KEPT)] = ()
    """The most up to date first."""

    def entry_of(self, member: bytes) -> Entry | None:
        return next((entry for entry in self.entries if entry.member == member), None)

    def basis_of(self, entry: Entry) -> Basis:
        return next(basis for basis in self.bases if basis.id == entry.basis)

    @property
    def fingerprint(self) -> int:
        """Never 0 to 2, which the agenda gives a meaning, unless the file is empty."""
        if not self.entries:
            return 0
        return int.from_bytes(digest(([entry.signature for entry in self.entries], self.totals))[:4]) | 4


def merged(files: Iterable[File], day: date, trusted: File = File()) -> File:  # noqa: B008 (frozen)
    """Entries that are not in `trusted` are checked."""
    files = [trusted, *files]
    bases = {basis.id: basis for file in files for basis in file.bases}
    entries = {entry.member: entry for entry in trusted.entries}
    for entry in (entry for file in files[1:] for entry in file.entries):
        if entry.member not in entries or entry.rank > entries[entry.member].rank:
            if entry.day != day or entry.basis not in bases or not entry.is_genuine():
                raise ProtocolViolation(f"an entry for {day} that its member did not make")
            entries[entry.member] = entry

    def rank(total: Total) -> tuple[int, int, bytes]:
        current = sum(
            member in entries and entries[member].report == report for member, report in total.reports
        )
        return len(total.reports), current, digest(total)

    used = [bases[id] for id in sorted({entry.basis for entry in entries.values()})]
    totals = {total for file in files for total in file.totals if any(map(total.suits, used))}
    kept: list[Total] = []
    for total in sorted(totals, key=rank, reverse=True):
        # One that is behind in every way is of no more use.
        if not any(all(better.suits(basis) for basis in used if total.suits(basis)) for better in kept):
            kept.append(total)
    return File(tuple(entry for _, entry in sorted(entries.items())), tuple(used), tuple(kept[:_TOTALS_KEPT]))


def encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value)


def decode(message: bytes, shape: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(message, type=shape)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise ProtocolViolation(f"a settlement message that cannot be read: {error}") from None
