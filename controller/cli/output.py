"""What the commands share when they print."""

import click
import msgspec

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def print_json(result: object) -> None:
    click.echo(msgspec.json.encode(result))
