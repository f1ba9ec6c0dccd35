"""`coopgrid setup`: each step of the set-up page as a command."""

import time
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from controller.cli.configured import config_option, is_there, read_config
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.cli.street import ask, fields, reading_lines
from controller.config import draft
from controller.config.home import Config
from controller.documents.errors import InputError
from controller.panel.links import page_links
from controller.panel.setup import SetupRequest, SetupView, Values

_ASK_EVERY_S = 0.5
_SILENCE_S = 60.0
_unit_option = click.option("--unit", type=click.IntRange(0, 255), help="The Modbus unit.")


@click.group()
def command() -> None:
    """Set a home up, in the browser or step by step."""


@command.command()
@config_option
@click.option("--state-dir", help="For a new home: where the daemon keeps its ledger.")
@click.option("--host", default="0.0.0.0", show_default=True, help="For a new home: where the page listens.")
@click.option("--port", type=click.IntRange(1, 65535), default=8400, show_default=True, help="And its port.")
@json_option
def link(config_path: Path, state_dir: str | None, host: str, port: int, as_json: bool) -> None:
    """Print the link and QR code that open this home's page. With no configuration, begin a new home."""
    is_new = not is_there(config_path)
    config = draft.begin(config_path, state_dir, host, port) if is_new else read_config(config_path)
    if as_json:
        links, code = page_links(config)
        print_json({"links": links, "code": code, "setting_up": draft.is_draft(config)})
    else:
        print_link(config)


def print_link(config: Config) -> None:
    import segno

    links, _ = page_links(config)
    segno.make(links[0], micro=False).terminal(compact=True, border=2)
    click.echo(f"\nOpen this to {'set the home up' if draft.is_draft(config) else 'see the home'}:\n")
    for each in links:
        click.echo(f"    {each}")
    click.echo("\nWhoever has the link can steer the battery and accept terms, so keep it in the household.")


def _take(config_path: Path, as_json: bool, action: str, **keys: object) -> None:
    """Asks the daemon, waits while it works, and prints where the set-up stands."""
    try:
        request = msgspec.convert({"action": action, **keys}, SetupRequest)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    view = ask(config_path, "setup", request, SetupView)
    told, answered_s = 0, time.monotonic()
    while action != "show" and _is_working(view):
        for line in view.check.lines[told:] if view.check else ():
            click.echo(line, err=True)
            told += 1
        time.sleep(_ASK_EVERY_S)
        try:
            view, answered_s = ask(config_path, "setup", SetupRequest("show"), SetupView), time.monotonic()
        except click.ClickException:  # The daemon is silent while it takes a new configuration.
            if time.monotonic() - answered_s > _SILENCE_S:
                raise
    if as_json:
        print_json(view)
    else:
        for line in _lines(view, told):
            say(line)
    has_failed = action in ("kettle", "control_on") and not (view.check and view.check.state == "passed")
    if has_failed or (action == "add" and view.notes):
        raise click.exceptions.Exit(1)


def _is_working(view: SetupView) -> bool:
    is_unread = view.step == "devices" and view.devices and view.values == Values() and not view.problems
    return bool(view.busy or is_unread or (view.check and view.check.state == "running"))


def _lines(view: SetupView, told: int) -> Iterator[str]:
    if view.preview:
        yield from reading_lines(view.preview)
        return
    for title, devices in (("Found", view.found), ("Device", view.devices)):
        for device in devices:
            unit = "" if device.unit is None else f" --unit {device.unit}"
            yield ", ".join([f"{title}: {device.label} at {device.url}{unit}", *device.facts])
    values = view.values
    for label, value, unit in (
        ("Grid", values.grid_kw, "kW (> 0 is import)"),
        ("Solar", values.pv_kw, "kW"),
        ("Battery", values.battery_kw, "kW (> 0 is discharge)"),
        ("Charge level", values.charge_percent, "%"),
    ):
        if value is not None:
            yield f"{label}: {value:.1f} {unit}"
    yield from (*view.notes, *view.problems, *(view.check.lines[told:] if view.check else ()))
    if view.step == "running":
        state = (
            "has no battery to steer"
            if view.battery is None
            else f"control is {'on' if view.control else 'off'}"
        )
        yield f"{view.name} is set up, and {state}."
        return
    yield {
        "name": "Next: coopgrid setup name NAME",
        "devices": f"Next: coopgrid setup search {(view.networks or ['NETWORK'])[0]}, add, kettle, and then confirm",
        "street": "Next: coopgrid setup join INVITATION, or coopgrid setup found",
        "joining": f"Show your neighbours the fingerprint {view.fingerprint}. Next: coopgrid street show",
    }[view.step]


def _step(name: str, summary: str, argument: str | None = None, *, has_unit: bool = False) -> None:
    def take(config_path: Path, as_json: bool, **keys: object) -> None:
        _take(config_path, as_json, name, **keys)

    step = config_option(json_option(take))
    if has_unit:
        step = _unit_option(step)
    if argument:
        step = click.argument("text", metavar=argument)(step)
    command.command(name, help=summary)(step)


_step("show", "Say where the set-up stands, with the devices' live values.")
_step("name", "Name the home, as the neighbours will see it.", "NAME")
_step(
    "search", "Look for devices on a network of your own, such as 192.168.1.0/24. It only reads.", "NETWORK"
)
_step("remove", "Take a device out again.", "URL", has_unit=True)
_step("kettle", "Check the meter's direction: run this, and switch on a kettle.")
_step("reverse", "Turn round a meter that counts backwards.")
_step("confirm", "Confirm that the devices' values are right.")
_step("back", "Go back one step.")
_step("join", "Ask to join a street.", "INVITATION")


@command.command()
@click.argument("address")
@_unit_option
@click.option("--user", default="", help="Log in to an HTTP meter or MQTT broker. The password is asked for.")
@config_option
@json_option
def add(address: str, unit: int | None, user: str, config_path: Path, as_json: bool) -> None:
    """Add the device at a host, or at a URL as `coopgrid probe` takes it."""
    password = click.prompt("Password", hide_input=True, err=True) if user else ""
    _take(config_path, as_json, "add", text=address, unit=unit, user=user, password=password)


@command.command()
@click.argument("keys", nargs=-1, required=True, metavar="KEY=VALUE...")
@config_option
@json_option
def battery(keys: tuple[str, ...], config_path: Path, as_json: bool) -> None:
    """Set keys of [battery], such as capacity_kwh=10."""
    _take(config_path, as_json, "battery", keys=fields(keys))


@command.command()
@click.option(
    "--tariff",
    multiple=True,
    required=True,
    metavar="KEY=VALUE",
    help="A key of the tariff, such as buy=0.25.",
)
@click.option(
    "--set", "keys", multiple=True, metavar="KEY=VALUE", help="A key of the street, such as currency=EUR."
)
@click.option("--dry-run", is_flag=True, help="Only read the terms back.")
@config_option
@json_option
def found(
    tariff: tuple[str, ...], keys: tuple[str, ...], dry_run: bool, config_path: Path, as_json: bool
) -> None:
    """Found a new street, of which this home is the first member."""
    _take(config_path, as_json, "preview" if dry_run else "found", tariff=fields(tariff), keys=fields(keys))


@command.command()
@click.argument("state", type=click.Choice(["on", "off"]))
@click.option(
    "--accept-no-revert-timer",
    "consents",
    is_flag=True,
    help="Steer an inverter that keeps its last command if the board dies.",
)
@config_option
@json_option
def control(state: str, consents: bool, config_path: Path, as_json: bool) -> None:
    """Switch control on with a short test, or off. If the test fails, control is off again."""
    _take(config_path, as_json, f"control_{state}", accept_no_revert_timer=consents)
