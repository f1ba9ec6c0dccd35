"""`coopgrid setup`: each step of the set-up page as a command."""

from pathlib import Path

import click

from controller.cli.configured import config_option, is_there, read_config
from controller.cli.output import json_option, print_json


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
    import segno

    from controller.config import draft
    from controller.panel.links import page_links

    is_new = not is_there(config_path)
    config = draft.begin(config_path, state_dir, host, port) if is_new else read_config(config_path)
    links, code = page_links(config)
    if as_json:
        print_json({"links": links, "code": code, "setting_up": draft.is_draft(config)})
        return
    segno.make(links[0], micro=False).terminal(compact=True, border=2)
    click.echo(f"\nOpen this to {'set the home up' if draft.is_draft(config) else 'see the home'}:\n")
    for each in links:
        click.echo(f"    {each}")
    click.echo("\nWhoever has the link can steer the battery and accept terms, so keep it in the household.")
