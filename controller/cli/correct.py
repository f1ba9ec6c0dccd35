"""`coopgrid correct`: an owner puts past days right, and the daemons settle them again."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import click

from controller.cli.configured import config_option, read_config
from controller.cli.file_hints import F, file_source, hint_options
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.config.home import Config
from controller.core.ledger import corrections
from controller.core.ledger.corrections import Correction
from controller.core.ledger.papers import MAX_REASON
from controller.core.ledger.terms import LEARN_DAYS, Calendar
from controller.documents.errors import InputError
from controller.panel import local
from controller.panel.interface import Refused
from controller.statements.period import Period, parse_period, runs

_Make = Callable[[Config, date, date, str], Correction]


class _Kwh(click.ParamType[float]):
    """Energy as a meter or an invoice shows it."""

    name = "kWh"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = re.sub(r"\s*kwh$", "", str(value).strip(), flags=re.IGNORECASE)
        flag = param.opts[0] if param else "the energy"
        if not re.fullmatch(r"\d{1,9}([.,]\d{1,6})?", text, re.ASCII):
            raise InputError(f"{flag} is {text[:60]!r}; give kWh with no thousands separator, like 3129.4")
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            whole, part = re.split("[.,]", text)
            raise InputError(
                f"{flag} is {text}, which reads two ways; write {whole}{part} or {whole}.{part}0"
            )
        return float(text.replace(",", "."))


def _kwh_option(flag: str, what: str, *, required: bool = False) -> Callable[[F], F]:
    return click.option(flag, type=_Kwh(), required=required, help=what)


def _common(function: F) -> F:
    period = click.option(
        "--period", "-p", metavar="DAYS", required=True, help="2027-03-14, 2027-03 or 2027-03-01..2027-03-15."
    )
    reason = click.option(
        "--reason", required=True, help="Why. It goes on the record, and neighbours see it."
    )
    return period(reason(config_option(json_option(function))))


@click.group("correct")
def command() -> None:
    """Put past days right. The daemon must be running."""


@command.command()
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--all", "measured_too", is_flag=True, help="Replace measured slots too, not only estimated ones."
)
@hint_options
@_common
def export(files: tuple[str, ...], measured_too: bool, columns: tuple[str, ...], **given: Any) -> None:
    """Take this home's energy from the utility's FILES."""
    from controller.statements import utility_export

    common = {name: given.pop(name) for name in ("period", "reason", "config_path", "as_json")}

    def make(config: Config, first: date, last: date, reason: str) -> Correction:
        street = config.street
        calendar = Calendar(street.zone, street.slot_s)
        sources = [file_source(file, columns, given) for file in files]
        starts_s = range(calendar.start_s(first), calendar.end_s(last), street.slot_s)
        slots, totals, warnings = utility_export.read(sources, starts_s, street.zone.key)
        for warning in warnings:
            click.echo(f"Warning: {warning}", err=True)
        return corrections.Export(first, last, reason, slots, measured_too, totals)

    _send(make, **common)


@command.command()
@_kwh_option("--import-kwh", "All that the home took from the street in the period.", required=True)
@_kwh_option("--export-kwh", "All that it fed in, if it has PV or a battery.")
@_common
def energy(import_kwh: float, export_kwh: float | None, **common: Any) -> None:
    """Give this home's total energy of days with a gap."""
    _send(
        lambda _, first, last, why: corrections.Energy(first, last, why, (import_kwh, export_kwh)), **common
    )


@command.command()
@_kwh_option("--old-import", "The old meter's last reading.", required=True)
@_kwh_option("--new-import", "The new meter's first reading.", required=True)
@_kwh_option("--old-export", "The same for export, if the home feeds in.")
@_kwh_option("--new-export", "The same for export.")
@_common
def meter(
    old_import: float, new_import: float, old_export: float | None, new_export: float | None, **common: Any
) -> None:
    """Give the readings at which this home's meter was changed."""
    old, new = (old_import, old_export), (new_import, new_export)
    _send(lambda _, first, last, why: corrections.MeterChange(first, last, why, old, new), **common)


@command.command()
@click.option("--home", metavar="NAME", required=True, help="The neighbour whose estimate you accept.")
@_common
def accept(home: str, **common: Any) -> None:
    """Accept the estimate for a neighbour's gap."""

    def plain(name: str) -> str:
        return unicodedata.normalize("NFC", name).strip()

    def make(config: Config, first: date, last: date, reason: str) -> Correction:
        names = {plain(member.name): key for key, member in config.street.members.items()}
        alike = [key for name, key in names.items() if name.casefold() == plain(home).casefold()]
        if plain(home) not in names and len(alike) != 1:
            raise InputError(f"--home is {home[:60]!r}; give a name as the street file has it")
        return corrections.Accept(first, last, reason, names.get(plain(home)) or alike[0])

    _send(make, **common)


@command.command()
@_common
def terms(**common: Any) -> None:
    """Settle again under today's street file and prices.

    Put the street file or the price file right first, and restart the daemon. Every owner runs this.
    """
    _send(lambda _, first, last, why: corrections.Amend(first, last, why), **common)


@command.command()
@_common
def close(**common: Any) -> None:
    """Close days without a member who is gone."""
    _send(lambda _, first, last, why: corrections.Close(first, last, why), **common)


def _send(make: _Make, period: str, reason: str, config_path: Path, as_json: bool) -> None:
    days, reason = parse_period(period), " ".join(reason.encode(errors="replace").decode().split())
    if (days.last - days.first).days >= LEARN_DAYS:
        raise InputError(f"--period is {period!r}; give at most {LEARN_DAYS} days")
    if not 0 < len(reason) <= MAX_REASON:
        raise InputError(f"--reason has {len(reason)} characters; say why in 1 to {MAX_REASON}")
    config = read_config(config_path)
    try:
        changed, status = local.correct(config.state_dir, make(config, days.first, days.last, reason))
    except (local.Unreachable, Refused) as error:
        raise click.ClickException(str(error)) from None
    waiting = [run for run in status.open_days if run.first <= changed[-1] and run.last >= changed[0]]
    if as_json:
        print_json({"days": changed, "open_days": waiting})
        return
    say(
        f"On the record for {runs(changed)}. The homes now settle these days again; see `coopgrid statement`."
    )
    for run in waiting:
        say(f"Until they have met, {Period(run.first, run.last)}: {'; '.join(run.waiting)}.")
