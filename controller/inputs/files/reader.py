"""Reads a user's file into series."""

import csv
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from controller.forecast.series import Series
from controller.inputs.files.data import FileData
from controller.inputs.files.source import FileSource
from controller.inputs.text import decode, read_bytes


def read_file(source: FileSource, base: Path) -> FileData:
    """Read one file; a relative path starts at `base`."""
    path = base / source.path
    header, *rows = csv.reader(decode(read_bytes(path, 2**28), str(path)).splitlines())
    start_s = np.array([datetime.fromisoformat(row[0]).timestamp() for row in rows])
    end_s = start_s + np.diff(start_s).min()
    channels = {}
    for index, name in enumerate(header[1:], 1):
        values = np.array([float(row[index]) for row in rows])
        if name.endswith("_kwh") and "_per_" not in name:
            values *= 3600 / (end_s - start_s)
        channels[name.split("_")[0]] = Series(start_s, end_s, values)
    return FileData("table", channels)


def read_home(sources: Sequence[FileSource], base: Path) -> tuple[Series, Series]:
    """A home's load and PV in kW."""
    channels = {name: series for source in sources for name, series in read_file(source, base).channels.items()}
    load = channels.get("load") or channels["import"]
    no_pv = Series(load.start_s, load.end_s, np.zeros(len(load)))
    return load, channels.get("pv") or channels.get("export") or no_pv


def read_prices(source: FileSource, base: Path) -> tuple[Series, Series | None]:
    """Buy and, where the file has them, sell prices per kWh."""
    channels = read_file(source, base).channels
    return channels["buy"], channels.get("sell")
