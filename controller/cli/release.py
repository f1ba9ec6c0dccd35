"""`coopgrid release`: give the inverter back its owner's settings, with no daemon running."""

from pathlib import Path

import click

from controller.cli.configured import config_option
from controller.cli.output import json_option, print_json
from controller.inputs.errors import InputError


@click.command()
@config_option
@click.option(
    "--state-dir",
    type=click.Path(path_type=Path),
    envvar="STATE_DIRECTORY",
    show_envvar=True,
    help="The home's state folder. Used only if the configuration has a mistake.",
)
@json_option
def command(config_path: Path, state_dir: Path | None, as_json: bool) -> None:
    """Hand the battery back to its inverter after a crash."""
    from controller.daemon import logs

    logs.configure(verbose=False)

    import asyncio
    import time

    from controller.daemon.plant import Plant
    from controller.daemon.state_dir import InUse, claimed
    from controller.inputs.config import Config, HomeFile, load_config

    try:
        config = load_config(config_path)
        config.check_devices()
    except InputError as mistake:
        if state_dir is None:
            raise InputError(f"{mistake}. To release all the same, add --state-dir") from None
        # The saved settings say which device they are for.
        config = Config(config_path, HomeFile(state_dir=str(state_dir.absolute())))
        if not Plant(config, time.time).holding:
            raise

    async def release() -> bool:
        plant = Plant(config, time.time)
        held = plant.holding
        if not (result := await plant.hand_back()).applied:
            raise click.ClickException(f"{result.problem} The saved settings are kept; try again.")
        return held

    held = False
    try:
        # Without the folder nothing was ever saved, and making it now could give it the wrong owner.
        if config.state_dir.exists():
            with claimed(config.state_dir):
                held = asyncio.run(release())
    except InUse as error:
        raise click.ClickException(
            f"{error}; stop it, which releases, or use `coopgrid override pause`"
        ) from None
    if as_json:
        print_json({"released": held})
    else:
        click.echo("Released: the inverter has its own settings again." if held else "Nothing was held.")
