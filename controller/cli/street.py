"""`coopgrid street`: invitations, proposals and leaving, through the running daemon."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.documents.errors import InputError
from controller.panel.interface import Refused
from controller.panel.local import Unreachable, request
from controller.panel.street import InvitationView, ProposalView, Reading, StreetRequest, StreetView

T = TypeVar("T")
_DAY = click.DateTime(["%Y-%m-%d"])
_from_option = click.option("--from", "day", type=_DAY, help="The first day.  [default: the soonest]")


def ask(config_path: Path, subject: str, asked: object, shape: type[T]) -> T:
    try:
        return request(read_config(config_path).state_dir, subject, asked, shape)
    except (Unreachable, Refused) as error:
        raise click.ClickException(str(error)) from None


def fields(pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{pair!r} has no value; write KEY=VALUE, like buy=0.29")
    return dict(pair.split("=", 1) for pair in pairs)


def _ask(config_path: Path, action: str, day: datetime | None = None, **keys: Any) -> StreetView:
    try:
        asked = msgspec.convert({"action": action, "day": day and day.date(), **keys}, StreetRequest)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    return ask(config_path, "street", asked, StreetView)


def reading_lines(reading: Reading) -> Iterator[str]:
    return (f"  {line}" for line in reading.lines)


def proposal_lines(proposal: ProposalView) -> Iterator[str]:
    when = {"open": "; at the soonest from {}", "agreed": "; from {}"}.get(proposal.state, "")
    yield f"Proposal {proposal.id} by {proposal.by}: {proposal.state}{when.format(proposal.change.first_day)}"
    yield from reading_lines(proposal.change)
    if proposal.declined:
        yield f"  Declined by {', '.join(proposal.declined)}."
    if proposal.state == "open" and proposal.awaited:
        yield f"  Not yet accepted by {', '.join(proposal.awaited)}."
    if proposal.obstacle:
        yield f"  This home cannot accept it: {proposal.obstacle}."
    if proposal.can_accept:
        first = (
            "Compare the fingerprint with its owner in person. Then" if proposal.changes_keys else "To accept"
        )
        yield f"  {first}: coopgrid street accept {proposal.id}"


def _invitation_lines(invitation: InvitationView) -> Iterator[str]:
    purpose = f" for a new key of {invitation.new_key_for}" if invitation.new_key_for else ""
    yield f"Invitation {invitation.id}{purpose}, until {invitation.last_day}"
    if invitation.asker is None:
        yield f"  {invitation.code}"
    else:
        yield f"  {invitation.asker} asks, with the fingerprint {invitation.fingerprint}."
        yield f"  Compare it with its owner in person. Then: coopgrid street admit {invitation.id}"


def _lines(view: StreetView) -> Iterator[str]:
    yield f"This home's fingerprint is {view.fingerprint}."
    if view.terms:
        yield from ("", "Terms", *reading_lines(view.terms), "", "Fingerprints")
        yield from (f"  {member.fingerprint}  {member.name}" for member in view.members)
    for lines in (*map(proposal_lines, view.proposals), *map(_invitation_lines, view.invitations)):
        yield from ("", *lines)


def _tell(view: StreetView, as_json: bool, proposal_id: str | None = None, otherwise: str = "Done.") -> None:
    if as_json:
        print_json(view)
        return
    meant = [proposal for proposal in view.proposals if proposal.id == (proposal_id or view.made)]
    for line in proposal_lines(meant[0]) if meant else [otherwise]:
        say(line)


@click.group()
def command() -> None:
    """Invite a home, change the terms, or leave. No daemon has to be restarted."""


@command.command()
@config_option
@json_option
def show(config_path: Path, as_json: bool) -> None:
    """The terms, the members' fingerprints, and every proposal and invitation."""
    view = _ask(config_path, "show")
    if as_json:
        print_json(view)
        return
    for line in _lines(view):
        say(line)


@command.command()
@click.option("--new-key-for", "name", default="", metavar="NAME", help="For a member that has lost its key.")
@click.option(
    "--address",
    "addresses",
    multiple=True,
    metavar="HOST[:PORT]",
    help="Where the newcomer reaches this home.",
)
@config_option
@json_option
def invite(name: str, addresses: tuple[str, ...], config_path: Path, as_json: bool) -> None:
    """Make a code with which one home can ask to join."""
    view = _ask(config_path, "invite", name=name, addresses=addresses)
    if as_json:
        print_json(view)
        return
    import segno

    (invitation,) = (each for each in view.invitations if each.id == view.made)
    segno.make(invitation.code, micro=False).terminal(compact=True, border=2)
    click.echo(
        f"\n{invitation.code}\n\nIt lets one home ask, until {invitation.last_day}. Then see `coopgrid street show`."
    )


@command.command()
@click.argument("invitation")
@_from_option
@config_option
@json_option
def admit(invitation: str, day: datetime | None, config_path: Path, as_json: bool) -> None:
    """Propose the home that used this invitation to the street."""
    _tell(_ask(config_path, "admit", day, id=invitation), as_json)


@command.command()
@click.argument("file", required=False, type=click.Path(readable=False, path_type=Path))
@click.option(
    "--tariff", multiple=True, metavar="KEY=VALUE", help="Change a key of the tariff, such as buy=0.29."
)
@click.option("--set", "keys", multiple=True, metavar="KEY=VALUE", help="Change a key of the street.")
@click.option(
    "--remove", "name", default="", metavar="NAME", help="Take a member out. All others must accept."
)
@_from_option
@click.option("--dry-run", is_flag=True, help="Only say what would change.")
@config_option
@json_option
def propose(
    file: Path | None,
    tariff: tuple[str, ...],
    keys: tuple[str, ...],
    name: str,
    day: datetime | None,
    dry_run: bool,
    config_path: Path,
    as_json: bool,
) -> None:
    """Propose new terms, and accept them for this home. FILE is a changed copy of the street file."""
    from controller.config.home import load_street

    if not (file or tariff or keys or name):
        raise InputError("say what to change: a FILE, --tariff, --set or --remove")
    change = {
        "street": file and load_street(file),
        "tariff": fields(tariff),
        "keys": fields(keys),
        "name": name,
    }
    view = _ask(config_path, "preview" if dry_run else "propose", day, **change)
    if view.preview and not as_json:
        for line in (f"At the soonest from {view.preview.first_day}:", *reading_lines(view.preview)):
            say(line)
    else:
        _tell(view, as_json)


@command.command()
@click.argument("proposal")
@config_option
@json_option
def accept(proposal: str, config_path: Path, as_json: bool) -> None:
    """Accept a proposal. That cannot be taken back."""
    _tell(_ask(config_path, "accept", id=proposal), as_json, proposal)


@command.command()
@click.argument("proposal")
@config_option
@json_option
def decline(proposal: str, config_path: Path, as_json: bool) -> None:
    """Decline a proposal, withdraw your own, or end an invitation."""
    _tell(_ask(config_path, "decline", id=proposal), as_json, proposal)


@command.command()
@click.option("--last-day", "day", type=_DAY, required=True, help="Today or later.")
@config_option
@json_option
def leave(day: datetime, config_path: Path, as_json: bool) -> None:
    """Leave the street. It needs nobody's consent, and cannot be taken back."""
    said = f"This home's last day is {day.date()}. Keep it running until its days are settled."
    _tell(_ask(config_path, "leave", day), as_json, otherwise=said)
