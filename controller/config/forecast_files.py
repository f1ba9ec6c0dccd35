"""Reads the files under `[forecast]`. A home runs without them, so what is wrong with them is a problem to tell."""

from controller.config.home import Config, sources
from controller.core.forecast.series import Series
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource

KEYS = ("files", "history")


def read(
    files: tuple[str | FileSource, ...], config: Config, warnings: list[str] | None = None
) -> tuple[Series, Series] | None:
    if not files:
        return None
    from controller.datafiles.reader import read_home

    found = [] if warnings is None else warnings
    return read_home(
        sources(files),
        config.base,
        lambda file, data: found.extend(f"{file.path}: {w}" for w in data.warnings),
    )


def read_forecast(config: Config, key: str) -> tuple[tuple[Series, Series] | None, list[str]]:
    """Load and PV, if the setting names files that can be read, and the problems."""
    warnings: list[str] = []
    try:
        series = read(getattr(config.home.forecast, key), config, warnings)
    except InputError as error:
        return None, [f"forecast.{key} is not used: {error}"]
    return series, [f"forecast.{key} may be misread: {text}" for text in warnings]
