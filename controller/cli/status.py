"""`coopgrid status`: what the running daemon is doing, and why."""

import re
from collections.abc import Iterator
from pathlib import Path

import click

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.core.control.overrides import Request
from controller.core.home.status import Status
from controller.panel import sentences
from controller.panel.figures import day_ahead, present_slot

_NAMES_SHOWN = 8
_REASONS_SHOWN = 10


def ask_daemon(config_path: Path, request: Request | None = None) -> Status:
    from controller.panel.interface import Refused
    from controller.panel.local import Unreachable, ask

    try:
        return ask(read_config(config_path).state_dir, request)
    except (Unreachable, Refused) as error:
        raise click.ClickException(str(error)) from None


def say(line: str) -> None:
    """Names and devices' texts come from others, and must not steer the terminal."""
    click.echo(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line))


def _now(status: Status) -> Iterator[str]:
    for flow in sentences.flows(status):
        size = "" if flow.size_kw == sentences.MISSING else f"{flow.size_kw} kW, "
        yield f"{flow.label}: {size}{flow.direction}"
    live = status.live
    if live.charge_percent is not None:
        reserve = f", reserve {sentences.number(live.reserve_percent, 0)} %" if live.reserve_percent else ""
        yield f"Charge level: {sentences.number(live.charge_percent, 0)} %{reserve}"
    if live.street_kw is not None and status.plan and status.plan.homes > 1:
        yield sentences.street_now(status)
    if slot := present_slot(status):
        unit = f"{sentences.price_unit(status)}{', estimated' if slot.estimated else ''}"
        yield f"Price: buy {sentences.price(slot.buy)}, sell {sentences.price(slot.sell)} {unit}"


def _ahead(status: Status) -> list[str]:
    slots = day_ahead(status)
    if not slots:
        return ["No plan is agreed yet."]
    return [
        sentences.prices_ahead(status, slots),
        *sentences.battery_ahead(status, slots),
        sentences.plan_quality(status),
    ]


def _month(status: Status) -> list[str]:
    if status.month is None or not status.month.days:
        return ["No day is settled yet."]
    amounts = ", ".join(map(" ".join, sentences.month_amounts(status.month, status.currency)))
    return [f"{amounts}.", sentences.month_days(status.month)]


def _names(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _neighbours(status: Status) -> Iterator[str]:
    yield sentences.attendance(status)
    if present := [neighbour.name for neighbour in status.neighbours if neighbour.taking_part]:
        yield f"Taking part: {_names(present)}"
    absences = list(sentences.absences(status).items())
    for reason, names in absences[:_REASONS_SHOWN]:
        yield f"Left out: {_names(names)} ({reason})"
    if absences[_REASONS_SHOWN:]:
        yield "More are left out; --json lists them all."


def _lines(status: Status) -> Iterator[str]:
    yield f"{status.name}, {status.street}, {sentences.local(status, status.time_s):%Y-%m-%d %H:%M %Z}"
    summary_says_it = status.has_battery and status.mode in ("observing", "released")
    yield ("" if summary_says_it else f"{sentences.mode(status)}. ") + sentences.sentence(status.summary)
    sections = {
        "Problems": status.problems,
        "Changes of terms (see `coopgrid street show`)": status.changes,
        "Overrides": [sentences.override(status, active) for active in status.overrides],
        "Now": list(_now(status)),
        "Car": [f"{status.car.summary} {sentences.car_facts(status)}".strip()] if status.car else [],
        "Hot water": [f"{status.tank.summary} {sentences.tank_facts(status)}".strip()] if status.tank else [],
        "Next 24 hours": _ahead(status),
        "Today": [sentences.today(status)],
        "This month": _month(status),
        "Neighbours": list(_neighbours(status)),
        f"coopgrid {status.version}": [
            f"The page is at {status.page}" if status.page else "The page is off."
        ],
    }
    for title, lines in sections.items():
        if lines:
            yield from ("", title, *(f"  {line}" for line in lines))


@click.command()
@config_option
@json_option
def command(config_path: Path, as_json: bool) -> None:
    """Say what the battery is doing and why."""
    status = ask_daemon(config_path)
    if as_json:
        print_json(status)
        return
    for line in _lines(status):
        say(line)
