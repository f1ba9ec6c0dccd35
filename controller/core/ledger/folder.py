"""One day's papers in one home: the public file, its own reports, and the copies that it keeps for others."""

import zlib
from contextlib import suppress
from datetime import date
from typing import TypeVar

import msgspec

from controller.core.ledger import copies, papers
from controller.core.ledger.book import Book
from controller.core.ledger.copies import Copy
from controller.core.ledger.papers import Basis, Entry, File, Report, encode
from controller.core.ledger.records import Paper

T = TypeVar("T")
_FILE, _OWN = b"file", b"own "
_REPORTS_KEPT = 3


class _Own(msgspec.Struct):
    reports: list[Report] = []
    settled: list[tuple[bytes, int]] = []


class Folder:
    """Taken from the book for one piece of work, and then put back with `save`."""

    def __init__(self, book: Book, day: date) -> None:
        self.day = day
        self._book = book
        self._papers = book.papers(day)
        self.file = self._of_this_street(self._read(_FILE, File) or File())
        own = self._read(_OWN + book.public, _Own) or _Own()
        self.reports = {report.id: report for report in own.reports}
        """This home's, by hash: the latest few, and any that a sum still holds."""
        self.settled = own.settled
        """The number of each member's entry at the last revision."""

    @property
    def entry(self) -> Entry | None:
        return self.file.entry_of(self._book.public)

    def take(self, *files: File) -> None:
        self.file = self._of_this_street(papers.merged(files, self.day, self.file))

    def enter(self, entry: Entry, basis: Basis) -> None:
        self.take(File((entry,), (basis,)))

    def copy_of(self, member: bytes) -> Copy | None:
        name = copies.PAPER + member
        return copies.from_paper(name, self._papers.get(name, b""))

    def copies(self) -> list[Copy]:
        return [copy for paper in self._papers.items() if (copy := copies.from_paper(*paper))]

    def keep(self, copy: Copy) -> None:
        held = self.copy_of(copy.member)
        if held is None or (copy.rank >= held.rank and (copy.tag != held.tag or (copy.own and not held.own))):
            own = copy.own or (held.own if held else b"")
            self._put(copies.PAPER + copy.member, encode(msgspec.structs.replace(copy, own=own)))

    def save(self) -> None:
        needed = {dict(total.reports).get(self._book.public) for total in self.file.totals}
        needed |= {*list(self.reports)[-_REPORTS_KEPT:], self.entry.report if self.entry else None}
        self.reports = {id: report for id, report in self.reports.items() if id in needed}
        if self.file.entries:
            self._put(_FILE, zlib.compress(encode(self.file)))
            own = _Own(list(self.reports.values()), self.settled)
            self._put(_OWN + self._book.public, zlib.compress(encode(own)))

    def _of_this_street(self, file: File) -> File:
        """Without what a newcomer settled elsewhere, which gets in while a street file lacks its `since`."""
        terms = self._book.terms(self.day)
        members = set(terms.members) if terms else set()
        foreign = {basis.id for basis in file.bases if members and members.isdisjoint(basis.terms.members)}
        if not foreign:
            return file
        entries = tuple(entry for entry in file.entries if entry.basis not in foreign)
        return papers.merged([], self.day, msgspec.structs.replace(file, entries=entries))

    def _read(self, name: bytes, shape: type[T]) -> T | None:
        """A damaged paper is as good as none: the neighbours have what it held."""
        with suppress(KeyError, zlib.error, msgspec.DecodeError):
            return msgspec.msgpack.decode(zlib.decompress(self._papers[name]), type=shape)
        return None

    def _put(self, name: bytes, data: bytes) -> None:
        if self._papers.get(name) != data:
            self._papers[name] = data
            self._book.put(Paper(self.day, name, data))
