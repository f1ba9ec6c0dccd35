"""The option of every command that acts on one home."""

from pathlib import Path

import click

config_option = click.option(
    "--config",
    "-c",
    "config_path",
    type=click.Path(path_type=Path),
    default=Path("/etc/coopgrid/home.toml"),
    envvar="COOPGRID_CONFIG",
    show_default=True,
    show_envvar=True,
    help="The home's configuration.",
)
