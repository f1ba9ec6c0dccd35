"""`coopgrid init`: a new home's key and configuration."""

import shlex
from pathlib import Path

import click

from controller.cli.configured import is_there
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError


def _listed_name(folder: Path) -> str | None:
    from controller.config.home import load_config

    try:
        return load_config(folder / "home.toml").name
    except InputError:
        return None


@click.command()
@click.argument("folder", default=".", type=click.Path(path_type=Path))
@click.option(
    "--name", help="What the neighbours will see; any text.  [default: its name in the roster, or My home]"
)
@click.option("--state-dir", default="state", show_default=True, help="Where the daemon keeps its ledger.")
@json_option
def command(folder: Path, name: str | None, state_dir: str, as_json: bool) -> None:
    """Make a key, a commented configuration and a street file in FOLDER. Existing files are kept."""
    from controller.config.starter import make_home

    has_key = is_there(folder / "home.key")
    if name is None:
        name = (_listed_name(folder) if has_key else None) or "My home"
    made = make_home(folder, name, state_dir)
    if as_json:
        print_json(made)
        return
    for verb, paths in (("Made", made.made), ("Kept", made.kept)):
        for path in paths:
            click.echo(f"{verb} {path}")
    click.echo(
        f"\nThis home's line, for `homes` in the street file of every neighbour:\n\n    {made.roster_line}\n"
    )
    click.echo(
        f"Next, edit both .toml files and run: coopgrid check --config {shlex.quote(str(folder / 'home.toml'))}"
    )
