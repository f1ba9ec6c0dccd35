"""`coopgrid restore`: put a backup back."""

from pathlib import Path

import click

from controller.cli.configured import config_option
from controller.cli.output import json_option, print_json


@click.command()
@click.argument("file", type=click.Path(readable=False, path_type=Path))
@config_option
@click.option("--replace", is_flag=True, help="If another home has run here, set its key and ledger aside.")
@json_option
def command(file: Path, config_path: Path, replace: bool, as_json: bool) -> None:
    """Restore a FILE of `coopgrid backup`, with the daemon stopped. Nothing that is here is lost."""
    from controller.daemon.state_dir import InUse, claimed
    from controller.store import backups, schema
    from controller.store.backup_file import opened
    from controller.store.restoring import restore

    try:
        with opened(file) as backup:
            result = restore(backup, config_path, claimed, replace=replace)
    except InUse as error:
        raise click.ClickException(f"{error}; stop it first: sudo systemctl stop coopgrid") from None
    except schema.TROUBLE as error:
        fix = "use sudo" if isinstance(error, PermissionError) else "check the disk and its free space"
        where = f"{name}: " if (name := getattr(error, "filename", None)) else ""
        raise click.ClickException(
            f"the restore stopped, and nothing is lost: {where}{backups.cause(error)}; {fix}, and run it again"
        ) from None
    if as_json:
        print_json(result)
        return
    click.echo(f"The backup of {result.name or result.key} was made on {result.made[:10]}.")
    for verb, paths in (
        ("Restored", result.restored),
        ("Kept", result.kept),
        ("Set aside", result.set_aside),
    ):
        for path in paths:
            click.echo(f"{verb} {path}")
    click.echo(f"The ledger gained {result.records} records.")
    for note in result.notes:
        click.echo(note)
    click.echo(
        "Next, compare the terms that `coopgrid check` prints with a neighbour's, and start the daemon."
    )
