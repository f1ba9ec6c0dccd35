"""Gives the proposals a disk and a wire, and writes what is agreed into the street file."""

import ipaddress
import os
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

import msgspec
import structlog

from controller.config.home import Config
from controller.core.home.street import Street
from controller.core.joining import invitations
from controller.core.joining.amending import Agreed, Step
from controller.core.joining.exchange import MOST_PLACES, Exchange, Place
from controller.core.joining.invitations import KNOCK, Invitation
from controller.core.joining.proposals import Order, Proposals
from controller.core.protocol.sealing import TAG_BYTES, by_tag
from controller.daemon.addresses import Address, AddressBook
from controller.documents.errors import InputError

FILE_NAME = "joining.msgpack"
# No board can have run this code before it was written, so a clock that says so has not been set.
EARLIEST_S = 1_767_225_600.0  # 2026-01-01
_RETRY_S = 60.0
_last_written: dict[Path, Street] = {}
"""By any home of this process: flats share a street file."""
log = structlog.get_logger()


class _Saved(msgspec.Struct):
    """The file in the state folder. Neighbours hand the papers back if it is lost."""

    key: bytes
    papers: list[bytes] = []
    applied: Order | None = None
    waiting: tuple[Step, ...] = ()
    invitations: list[Invitation] = []
    places: dict[bytes, Address] = {}
    unwritten: tuple[Street | None, Street] | None = None
    """What the street file holds, and the agreed terms that have yet to replace it."""


class Joining:
    """Nothing that the owner signed leaves the home before it is on the disk."""

    def __init__(
        self,
        config: Config,
        street: Street | None,
        clock: Callable[[], float],
        book: AddressBook,
        send: Callable[[bytes, Address], None],
        on_terms: Callable[[Street], None],
        host: bytes | None = None,
    ) -> None:
        """A newcomer has no `street`, and names its `host`. `on_terms` is told each new street."""
        self.config = config
        self.clock = clock
        self.identity = identity = config.identity()
        self._book = book
        self._send = send
        self._on_terms = on_terms
        self._path = config.state_dir / FILE_NAME
        self._in_file = self._told = street
        self._trouble: str | None = None
        self._replaced_edit: str | None = None
        self._is_durable = True
        self._retry_s = 0.0
        saved = self._load()
        if saved.unwritten and saved.unwritten[0] == street:
            street = saved.unwritten[1]
        agreed = Agreed(street, saved.waiting) if street else None
        try:
            _ = agreed and agreed.latest
        except msgspec.ValidationError as error:
            log.warning(
                "agreed changes no longer fit the edited street file, and are dropped", problem=str(error)
            )
            agreed = Agreed(street) if street else None
        self.proposals = Proposals(
            identity,
            agreed,
            host,
            saved.applied if street else None,
        )
        self.proposals.restore(saved.papers, clock())
        self.invitations = saved.invitations
        self.exchange = Exchange(identity, self.proposals, os.urandom, self._places_to_tell)
        self._places = saved.places
        self._stored = self._version()
        for key, address in self._places.items():
            book.announced(key, address)

    @property
    def is_written(self) -> bool:
        """Whether the street file holds the agreed terms."""
        return self.proposals.agreed is not None and self.proposals.agreed.street is self._in_file

    def problems(self) -> list[str]:
        return [problem for problem in (self._trouble, self._replaced_edit) if problem]

    def tick(self, spared: Collection[bytes] = ()) -> None:
        """Call it every few seconds, and after the owner has acted. The `spared` run a release without all this."""
        if (now_s := self.clock()) >= EARLIEST_S:
            self.proposals.turn_to(now_s)
            self.invitations[:] = [each for each in self.invitations if self._is_open(each, now_s)]
            self._keep()
            self._post(self.exchange.poll(time.monotonic(), spared))

    def receive(self, datagram: bytes, address: Address) -> bool:
        """False for a datagram that is dropped."""
        if (now_s := self.clock()) < EARLIEST_S:
            return False
        self.proposals.turn_to(now_s)
        places: list[Place] = []
        if datagram.startswith(KNOCK):
            asker = invitations.answer(datagram, self.identity.public, self.invitations, now_s)
            if asker is None:
                return False
            key = asker.public
            self.exchange.greet(key)
        elif heard := self.exchange.receive(datagram, time.monotonic()):
            key, places = heard
        else:
            return False
        self._book.heard(key, address, False, time.monotonic())
        self._places[key] = address
        self._learn(places)
        if self._is_durable:
            self._keep()
        self._post(self.exchange.outgoing())
        return True

    def _is_open(self, invitation: Invitation, now_s: float) -> bool:
        agreed, asker = self.proposals.agreed, invitation.asker
        return now_s < invitation.until_s and not (agreed and asker and asker.public in agreed.street.members)

    def _places_to_tell(self) -> list[Place]:
        """Where zeroconf does not reach, newcomers and members learn of each other through their host."""
        peers = self.proposals.peers()
        known = [(key[:TAG_BYTES], *address) for key, address in self._places.items() if key in peers]
        return known[-MOST_PLACES:]

    def _learn(self, places: list[Place]) -> None:
        peers = by_tag(self.proposals.peers()) if places else {}
        for tag, host, port in places:
            with suppress(KeyError, ValueError):
                address = str(ipaddress.ip_address(host)), port  # A name would be looked up at every send.
                self._book.announced(peers[tag], address)
                self._places.setdefault(peers[tag], address)

    def _post(self, outgoing: list[tuple[bytes, bytes]]) -> None:
        for key, datagram in outgoing if self._is_durable else ():
            for address in self._book.targets(key, time.monotonic()):
                self._send(datagram, address)

    def _version(self) -> object:
        agreed = self.proposals.agreed
        papers = self.proposals.changes if self.proposals.motions or self.proposals.notices else None
        return (
            papers,
            agreed and agreed.waiting,
            [(i.secret, i.asker) for i in self.invitations],
            len(self._places),
        )

    def _keep(self) -> None:
        agreed = self.proposals.agreed
        if agreed and agreed.street == self._in_file:
            self._in_file = agreed.street
        try:
            if self._stored != self._version():
                self._is_durable = False
                self._store()
                self._is_durable = True
            if agreed and not self.is_written and time.monotonic() >= self._retry_s:
                self._write(agreed.street)
            if self.is_written or agreed is None:
                self._trouble = None
        except InputError as error:
            lost = (
                "The agreed terms hold, but" if self._is_durable else "Proposals and invitations wait, since"
            )
            self._trouble = f"{lost} {error}."
        if agreed and agreed.street != self._told:
            self._told = agreed.street
            log.info("terms changed", terms=agreed.street.digest_from(self.proposals.today)[:6].hex())
            self._on_terms(agreed.street)

    def _write(self, street: Street) -> None:
        from controller.config.editing import keep_edit, write_street

        path = self.config.street_path
        by_a_flat = _last_written.get(path.resolve())
        self._retry_s = time.monotonic() + _RETRY_S
        if by_a_flat not in (None, self._in_file, street) and self.proposals.is_left_behind:
            return
        if copy := keep_edit(path, (self._in_file, street, by_a_flat)):
            self._replaced_edit = f"The agreed terms replaced an edit by hand; it is kept in {copy}."
        write_street(path, street)
        self._in_file = _last_written[path.resolve()] = street
        self._retry_s = 0.0
        self._store()

    def _store(self) -> None:
        from controller.config.editing import replace_file

        proposals, agreed = self.proposals, self.proposals.agreed
        wanted = proposals.peers() | {each.asker.public for each in self.invitations if each.asker}
        self._places = {key: address for key, address in self._places.items() if key in wanted}
        saved = _Saved(
            self.identity.public,
            proposals.papers(),
            proposals.applied,
            agreed.waiting if agreed else (),
            self.invitations,
            self._places,
            (self._in_file, agreed.street) if agreed and not self.is_written else None,
        )
        replace_file(self._path, msgspec.msgpack.encode(saved), 0o600)
        self._stored = self._version()

    def _load(self) -> _Saved:
        try:
            saved = msgspec.msgpack.decode(self._path.read_bytes(), type=_Saved)
            if saved.key == self.identity.public:
                return saved
        except FileNotFoundError:
            pass
        except (OSError, msgspec.DecodeError) as error:
            log.warning(
                "proposals will be fetched from the neighbours again", file=self._path, problem=str(error)
            )
        return _Saved(self.identity.public)
