"""`coopgrid flats`: several homes on one board."""

from pathlib import Path

import click

from controller.cli.configured import config_option
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.documents.errors import InputError


@click.group()
def command() -> None:
    """Run several flats on one board."""


def _folder(config_path: Path) -> Path:
    from controller.config.flats import FOLDER

    return config_path.with_name(FOLDER) if config_path.name == "home.toml" else config_path


@command.command()
@click.argument("names", metavar="NAME=UNIT...", nargs=-1, required=True)
@click.option("--url", required=True, help="The bus or gateway that the meters are on.")
@click.option("--driver", required=True, help="The meters' driver, as `coopgrid probe` names it.")
@click.option(
    "--address", default="127.0.0.1", show_default=True, help="Where homes on other boards reach this one."
)
@click.option("--page-host", default="0.0.0.0", show_default=True, help="Where the pages listen.")
@config_option
@json_option
def add(
    names: tuple[str, ...],
    url: str,
    driver: str,
    address: str,
    page_host: str,
    config_path: Path,
    as_json: bool,
) -> None:
    """Make a key, a configuration and a line in the street file for each flat, such as "Flat 1=1" "Flat 2=2"."""
    from controller.config.new_flats import Wiring, add_flats

    units = []
    for text in names:
        name, _, unit = text.rpartition("=")
        if not name.strip() or not unit.strip().isdecimal() or len(unit) > 9:
            raise InputError(f'{text!r} is not a name and its meter\'s Modbus unit; write it like "Flat 1=1"')
        units.append((name.strip(), int(unit)))
    folder = _folder(config_path)
    made = add_flats(folder, units, Wiring(url, driver, address, page_host))
    if as_json:
        print_json({"flats": made})
        return
    for flat in made:
        say(f"Made {flat.config} for {flat.name}")
    say(f"Put the tariff into {folder / 'street.toml'}, run `coopgrid check`, and restart the daemon.")


@command.command(name="list")
@config_option
@json_option
def list_flats(config_path: Path, as_json: bool) -> None:
    """Say how each flat is doing. `coopgrid setup link --config FILE` gives a flat's own link."""
    from controller.config.flats import flats_at, load_flats
    from controller.panel.local import Unreachable, ask

    if not (paths := flats_at(_folder(config_path))):
        raise InputError(f"{_folder(config_path)} has no flats; make them with `coopgrid flats add`")
    configs, faults = load_flats(paths)
    rows: dict[Path, dict[str, object]] = {
        path: {"config": str(path), "name": path.parent.name, "mode": None, "page": None} for path in paths
    }
    problems = {path: [fault] for path, fault in faults.items()}
    for config in configs:
        rows[config.path]["name"] = config.name
        try:
            status = ask(config.state_dir)
        except Unreachable as error:
            problems[config.path] = [str(error)]
        else:
            rows[config.path] |= {"mode": status.mode, "page": status.page}
            problems[config.path] = status.problems
    if as_json:
        print_json({"flats": [row | {"problems": problems[path]} for path, row in rows.items()]})
        return
    for path, row in rows.items():
        say(
            f"{row['name']} ({path}): {row['mode'] or 'not running'}{', ' if row['page'] else ''}{row['page'] or ''}"
        )
        for problem in problems[path]:
            say(f"  {problem}")
