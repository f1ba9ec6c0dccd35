"""`coopgrid statement`: what a home pays, and the treasurer's list of who owes what."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.config.home import Config
    from controller.statements.books import Books
    from controller.statements.invoice import Share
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
@click.option(
    "--share",
    type=click.Choice(["equal", "energy"], case_sensitive=False),
    help="With --invoice: how to share its difference.",
)
@click.option(
    "--all", "everyone", is_flag=True, help="In the treasurer's home: the list, with no FILES needed."
)
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def command(
    files: tuple[Path, ...],
    config_path: Path,
    period: str | None,
    slots: bool,
    street_path: Path | None,
    invoice: str | None,
    share: "Share | None",
    everyone: bool,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Show what this home pays, or merge statements into who owes what.

    The output of --json is signed. Give those FILES of all homes to get the treasurer's list.
    """
    from controller.config.home import load_street
    from controller.core.protocol.identity import key_bytes
    from controller.statements import merging, signed, tables
    from controller.statements.period import parse_cents, parse_period

    if as_csv and as_json:
        raise InputError("--csv and --json exclude each other; give one")
    is_list = bool(files) or everyone
    if is_list and slots:
        raise InputError("--slots lists this home's own ledger; leave it out when merging statements")
    if not is_list and (street_path or invoice is not None):
        raise InputError("--street and --invoice are for merging; also name the homes' signed statements")
    if share and invoice is None:
        raise InputError("--share divides the difference from the invoice; give its total with --invoice")
    days = None if period is None else parse_period(period)
    invoice_cents = None if invoice is None else parse_cents(invoice)
    result: object
    if is_list:
        street = load_street(street_path) if street_path else read_config(config_path).street
        statements = [signed.load(path, street) for path in files]
        if everyone:
            books = _books(read_config(config_path))
            held = books.everyones(days or books.latest_month())
            statements += [one for one in held if key_bytes(one.key) in street.members]
            days = held[0].period
        result = merged = merging.merge(statements, street, days, invoice_cents, share)
        table = tables.of_homes(merged)
    else:
        result, table = _own(config_path, days, slots)
    if as_json:
        print_json(result)
    elif as_csv:
        click.echo(tables.as_csv(table), nl=False)
        for note in table.notes if is_list else ():
            click.echo(tables.printable(note), err=True)
    else:
        click.echo(tables.as_text(table))


def _books(config: "Config") -> "Books":
    from controller.statements.books import Books

    return Books(config.state_dir, config.street, config.identity())


def _own(config_path: Path, period: "Period | None", by_slot: bool) -> tuple[object, "Table"]:
    from controller.statements import signed, tables

    config = read_config(config_path)
    name, books = config.name, _books(config)
    period = period or books.latest_month()
    if by_slot:
        slots = books.slots(period)
        return {"name": name, "slots": slots}, tables.of_slots(name, period, slots, books.street)
    statement = books.own(period)
    return signed.sign(statement, books.identity), tables.of_days(statement, books.street)
