"""How a command that acts on one home finds its configuration."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.config.home import Config

config_option = click.option(
    "--config",
    "-c",
    "config_path",
    # Some uses of a command never open the file, and a release must go on without it.
    type=click.Path(readable=False, path_type=Path),
    default=Path("/etc/coopgrid/home.toml"),
    envvar="COOPGRID_CONFIG",
    show_default=True,
    show_envvar=True,
    help="The home's configuration.",
)


def read_config(path: Path) -> "Config":
    from controller.config.home import load_config

    if not is_there(path) and is_there(flats := path.with_name("flats")):
        raise InputError(f"this board runs flats; name one, as in --config {flats / '1' / 'home.toml'}")
    if is_there(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name the file, such as {path / 'home.toml'}")
        if not os.access(path, os.R_OK):
            raise InputError(f"{path}: this user may not read it; run the command with sudo")
    return load_config(path)


def is_there(path: Path) -> bool:
    """Raises InputError where that cannot be told."""
    try:
        return path.exists()
    except OSError as error:
        fix = "run the command with sudo" if isinstance(error, PermissionError) else "check the path"
        raise InputError(f"{path}: {error.strerror}; {fix}") from None
