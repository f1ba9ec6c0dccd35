"""The --plot option. What can go wrong with it is said before the work starts.

A name that no installed font can draw appears in a plot as its number.
"""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from controller.documents.errors import InputError

_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _try_writing(path: Path) -> None:
    """Leaves a file that is there as it is, and none that was not."""
    if not path.exists():
        path.touch()
        path.resolve().unlink()
    elif path.is_file():
        path.open("ab").close()


def check_writable(flag: str, path: Path) -> None:
    with writing(flag, path):
        if path.is_dir():
            raise InputError(f"{flag} {path}: this is a folder; name a file in it")
        if not path.parent.is_dir():
            raise InputError(f"{flag} {path}: there is no folder {path.parent}; create it first")
        _try_writing(path)


def _check(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is None:
        return None
    if path.suffix and path.suffix.lower() not in _ENDINGS:
        raise InputError(f"--plot {path}: not a known format; end the name with one of {', '.join(_ENDINGS)}")
    check_writable("--plot", path)
    if importlib.util.find_spec("matplotlib") is None:
        raise click.ClickException("--plot needs matplotlib; install it with: pip install matplotlib")
    return path


plot_option = click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    callback=_check,
    help="Draw the result into a PNG, SVG or PDF file.",
)


@contextmanager
def writing(flag: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{flag} {path}: cannot be written: {error.strerror}; choose another place"
        ) from None


writing_plot = partial(writing, "--plot")
