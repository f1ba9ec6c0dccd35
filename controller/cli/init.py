"""`coopgrid init`: a new home's key and configuration."""

from pathlib import Path

import click

from controller.cli.output import json_option, print_json


@click.command()
@click.argument("folder", default=".", type=click.Path(path_type=Path))
@click.option("--name", default="My home", show_default=True, help="What the neighbours will see; any text.")
@click.option("--state-dir", default="state", show_default=True, help="Where the daemon keeps its ledger.")
@json_option
def command(folder: Path, name: str, state_dir: str, as_json: bool) -> None:
    """Make a key, a commented configuration and a street file in FOLDER. Existing files are kept."""
    from controller.inputs.starter import make_home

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
    click.echo(f"Next, edit both .toml files and run: coopgrid check --config {folder / 'home.toml'}")
