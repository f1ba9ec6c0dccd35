"""`coopgrid statement`: what a home pays, and the treasurer's list of who owes what."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.statements.period import Period
    from controller.statements.tables import Table


@click.command("statement")
@click.argument("files", nargs=-1, type=click.Path(path_type=Path))
@config_option
@click.option(
    "--period",
    "-p",
    metavar="DAYS",
    help="2027-03-14, 2027-03, 2027 or 2027-03-01..2027-03-15. By default the latest month, or what FILES cover.",
)
@click.option("--slots", is_flag=True, help="List the metered slots and their prices in place of the days.")
@click.option("--street", "street_path", type=click.Path(path_type=Path), help="With FILES: the street file.")
@click.option("--invoice", metavar="AMOUNT", help="With FILES: the utility's total, to compare with.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def command(
    files: tuple[Path, ...],
    config_path: Path,
    period: str | None,
    slots: bool,
    street_path: Path | None,
    invoice: str | None,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Show what this home pays, or merge statements into who owes what.

    The output of --json is signed. Give those FILES of all homes to get the treasurer's list.
    """
    from controller.config.home import load_street
    from controller.statements import merging, tables
    from controller.statements.period import parse_cents, parse_period

    if as_csv and as_json:
        raise InputError("--csv and --json exclude each other; give one")
    if files and slots:
        raise InputError("--slots lists this home's own ledger; leave it out when merging statements")
    if not files and (street_path or invoice is not None):
        raise InputError("--street and --invoice are for merging; also name the homes' signed statements")
    days = None if period is None else parse_period(period)
    result: object
    if files:
        street = load_street(street_path) if street_path else read_config(config_path).street
        result = merged = merging.merge(
            files, street, days, None if invoice is None else parse_cents(invoice)
        )
        table = tables.of_homes(merged)
    else:
        result, table = _own(config_path, days, slots)
    if as_json:
        print_json(result)
    elif as_csv:
        click.echo(tables.as_csv(table), nl=False)
        for note in table.notes if files else ():
            click.echo(tables.printable(note), err=True)
    else:
        click.echo(tables.as_text(table))


def _own(config_path: Path, period: "Period | None", by_slot: bool) -> tuple[object, "Table"]:
    from datetime import datetime

    from controller.core.ledger.terms import Calendar
    from controller.statements import signed, tables
    from controller.statements.period import month_of
    from controller.store import Archive

    config = read_config(config_path)
    street, archive = config.street, Archive(config.state_dir)
    period = period or month_of(archive.latest_day() or datetime.now(street.zone).date())
    if by_slot:
        calendar = Calendar(street.zone, street.slot_s)
        slots = archive.slots(calendar.start_s(period.first), calendar.end_s(period.last))
        return {"name": config.name, "slots": slots}, tables.of_slots(config.name, period, slots, street)
    identity = config.identity()
    statement = signed.make(street, config.name, identity.public, period, archive.days(*period))
    return signed.sign(statement, identity), tables.of_days(statement, street)
