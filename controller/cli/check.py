"""`coopgrid check`: validate a home's files without starting."""

from pathlib import Path

import click

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False, path_type=Path))
@config_option
@json_option
def command(file: Path | None, config_path: Path, as_json: bool) -> None:
    """Check a home's configuration and every file that it names. It contacts nothing."""
    from datetime import datetime

    from controller.config.feeds import check_feeds
    from controller.core.home.street import host_and_port
    from controller.core.ledger.terms import fitting_slot_s
    from controller.core.protocol.identity import key_text
    from controller.daemon.forecast_files import read
    from controller.feeds.settings import unknown_areas

    config = read_config(file or config_path)
    config.check()
    home, street, key = config.home, config.street, config.identity().public
    check_feeds(home.feeds, street.tariffs, config.base)
    for files in (home.forecast.files, home.forecast.history):
        read(files, config)
    if home.mqtt:
        for name, path in (("password_file", home.mqtt.password_file), ("ca_file", home.mqtt.ca_file)):
            if path and not (config.base / path).is_file():
                raise InputError(f"{config.path}: mqtt.{name} names {config.base / path}, which is no file")

    today = datetime.now(street.zone).date()
    roster = street.planners(today)
    listed = [host_and_port(address)[0] for member in street.homes for address in member.addresses]
    needs_ipv6 = any(":" in host for host in listed) and ":" not in home.network.host
    notes = [
        note
        for applies, note in (
            (home.battery and not home.control, "The battery is only watched until you set control = true."),
            (needs_ipv6, 'The roster has IPv6 addresses, which need host = "::" under [network].'),
            (key not in roster.index, "This home is not a member today: see since and until in its line."),
            (street.tariff_on(today) is None, "No tariff applies today, so nothing will be planned."),
            (
                fitting_slot_s(street.zone, street.slot_s, today) < street.slot_s,
                f"Slots of {street.slot_minutes} minutes do not begin at midnight in {street.zone.key}, so they "
                "may straddle the utility's intervals; lower slot_minutes.",
            ),
            (
                (config.base / home.key_file).stat().st_mode & 0o007,
                "Others can read the key file; chmod 600 it.",
            ),
        )
        if applies
    ]
    notes += unknown_areas(street.tariffs)
    terms = roster.digest[:6].hex()
    if as_json:
        print_json(
            {
                "name": config.name,
                "key": key_text(key),
                "homes": len(roster.keys),
                "terms": terms,
                "notes": notes,
            }
        )
        return
    click.echo(f"{config.path} is valid: {config.name}, in a street of {len(roster.keys)}.")
    click.echo(f"Today's terms are {terms}; every neighbour must see the same.")
    for note in notes:
        click.echo(note)
