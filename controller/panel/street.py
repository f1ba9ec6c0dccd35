"""What an owner may ask about the street, and what is shown: the keys of `coopgrid street --json`."""

from datetime import date
from typing import Annotated, Literal

import msgspec

from controller.core.home.street import Street

Text = Annotated[str, msgspec.Meta(max_length=4000)]
State = Literal["open", "agreed", "declined", "withdrawn", "lapsed", "overtaken"]
Fields = Annotated[dict[Text, Text], msgspec.Meta(max_length=1000)]
"""Keys of a settings file with their values as typed; see `config.editing.with_fields`."""


class StreetRequest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`preview` takes what `propose` takes, and signs nothing."""

    action: Literal["show", "invite", "admit", "preview", "propose", "accept", "decline", "leave"]
    id: Text = ""
    """Of a proposal, an invitation or a late notice."""
    name: Text = ""
    """The member who gets a new key by `invite`, or whom `propose` removes."""
    day: date | None = None
    addresses: Annotated[tuple[Text, ...], msgspec.Meta(max_length=4)] = ()
    street: Street | None = None
    tariff: Fields = {}
    keys: Fields = {}


class DayPrices(msgspec.Struct, frozen=True):
    """One day's prices for each slot. They end early where they have yet to be published."""

    day: date
    timezone: str
    currency: str
    start_s: int
    slot_s: int
    buy: list[float]
    sell: list[float]


class Reading(msgspec.Struct, frozen=True):
    """Terms, or a change of them, read back to the owner."""

    first_day: date
    """If all accept today."""
    lines: list[str]
    prices: DayPrices | None


class ProposalView(msgspec.Struct, frozen=True):
    """A proposal, or a notice of leaving that came late."""

    id: str
    by: str
    state: State
    change: Reading
    accepted: list[str] = []
    awaited: list[str] = []
    declined: list[str] = []
    changes_keys: bool = False
    can_accept: bool = False
    can_decline: bool = False
    can_withdraw: bool = False
    obstacle: str | None = None


class InvitationView(msgspec.Struct, frozen=True):
    """`asker` and `fingerprint` are set once it is used."""

    id: str
    code: str
    last_day: date
    new_key_for: str | None
    asker: str | None
    fingerprint: str | None


class MemberView(msgspec.Struct, frozen=True):
    """A home that is a member today or later."""

    name: str
    fingerprint: str
    since: date | None
    until: date | None


class StreetView(msgspec.Struct, frozen=True):
    """For a newcomer, only `fingerprint` and `proposals` are filled."""

    fingerprint: str
    proposals: list[ProposalView]
    name: str = ""
    street: str = ""
    earliest: date | None = None
    """The first day that a new proposal can name."""
    terms: Reading | None = None
    tariff: dict[str, str] = {}
    members: list[MemberView] = []
    invitations: list[InvitationView] = []
    made: str | None = None
    """The id of the proposal or invitation that the request made."""
    preview: Reading | None = None
