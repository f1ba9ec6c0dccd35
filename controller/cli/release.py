"""`coopgrid release`: give the inverter back its owner's settings, with no daemon running."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import config_option, is_there, read_config
from controller.cli.output import json_option, print_json
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.config.home import Config


@click.command()
@config_option
@click.option(
    "--state-dir",
    type=click.Path(readable=False, path_type=Path),
    envvar="STATE_DIRECTORY",
    show_envvar=True,
    help="A state folder to release from, if the configuration has a mistake or its own holds nothing.",
)
@click.option(
    "--reset", is_flag=True, help="Also end a forced mode of which there is no record, as after a restore."
)
@json_option
def command(config_path: Path, state_dir: Path | None, reset: bool, as_json: bool) -> None:
    """Give the inverter, charger and heater their own settings back after a crash."""
    from controller.daemon import logs

    logs.configure(verbose=False)

    from controller.config.flats import flats_at

    if paths := flats_at(config_path):
        held, warning = _release_flats(paths, state_dir, reset)
    else:
        held, warning = _release(_holder(config_path, state_dir), reset)
    if as_json:
        print_json({"released": held} | ({"warning": warning} if warning else {}))
    elif reset:
        click.echo("Reset: the inverter is in its own mode.")
    else:
        click.echo("Released: each device has its own settings again." if held else "Nothing was held.")
        if warning:
            click.echo(f"Warning: {warning}")


def _release_flats(paths: list[Path], state_dir: Path | None, reset: bool) -> tuple[bool, str | None]:
    """One that fails does not keep the others held."""
    held, warnings, failures = False, [], []
    for path in paths:
        # Where `coopgrid flats add` puts its state, in case its configuration has a mistake.
        usual = path.with_name("state")
        if state_dir:
            is_flat = path.parent.parent.name == "flats"
            usual = state_dir / "flats" / path.parent.name if is_flat else state_dir
        try:
            was_held, warning = _release(_holder(path, usual), reset)
        except (InputError, click.ClickException) as error:
            failures.append(f"{path}: {error}")
        else:
            held |= was_held
            warnings += [warning] if warning else []
    if failures:
        raise click.ClickException("\n".join(failures))
    return held, " ".join(warnings) or None


def _release(config: "Config", reset: bool) -> tuple[bool, str | None]:
    """Whether anything was held, and a warning."""
    import asyncio
    import time

    from controller.daemon.plant import Plant
    from controller.daemon.state_dir import InUse, claimed

    async def release() -> bool:
        plant = Plant(config, time.time)
        held = plant.holding
        if not (result := await plant.hand_back()).applied:
            raise click.ClickException(f"{result.problem} The saved settings are kept; try again.")
        return held

    held, warning = False, None
    try:
        # Without the folder nothing was ever saved, and making it now could give it the wrong owner.
        if config.state_dir.exists():
            with claimed(config.state_dir):
                held = asyncio.run(release())
        if reset or (config.home.control and not held):
            found = asyncio.run(Plant(config, time.time).find_forced(end_it=reset))
            if reset and not found.applied:
                raise click.ClickException(f"It could not be reset. {found.problem}")
            warning = None if found.applied else found.problem
    except InUse as error:
        raise click.ClickException(
            f"{error}; stop it, which releases, or use `coopgrid override pause`"
        ) from None
    return held, warning


def _holder(config_path: Path, state_dir: Path | None) -> "Config":
    """The configuration to release with. The saved settings say which device they are for."""
    from msgspec.structs import replace

    from controller.config.draft import is_draft
    from controller.config.home import Config, HomeFile

    try:
        config = read_config(config_path)
        if config.home.devices or not is_draft(config):
            config.check_devices()
    except InputError as mistake:
        if state_dir is None:
            raise InputError(f"{mistake}. To release all the same, add --state-dir") from None
        if not _holds(state_dir):
            raise InputError(f"{mistake}. Nothing is held in {state_dir}") from None
        return Config(config_path, HomeFile(state_dir=str(state_dir.absolute())))
    if not _holds(config.state_dir) and state_dir is not None and _holds(state_dir):
        return Config(config_path, replace(config.home, state_dir=str(state_dir.absolute())))
    return config


def _holds(state_dir: Path) -> bool:
    """Raises InputError for a folder that is closed to this user, in which anything may be held."""
    from drivers.appliance_config import saved_paths
    from drivers.owner import OwnerFile
    from drivers.store import PV_LIMITS

    return any(map(is_there, (OwnerFile(state_dir).path, state_dir / PV_LIMITS, *saved_paths(state_dir))))
