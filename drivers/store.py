"""What has to outlive the process: the owner's settings while we hold a battery, and the day's writes."""

import os
from pathlib import Path
from typing import Literal

import msgspec

from drivers.config import DeviceConfig
from drivers.control import Write

PV_LIMITS = "pv-limits.json"


class OwnerSettings(msgspec.Struct, frozen=True):
    """`owner-settings.json`: which device we hold, and the writes that give it back."""

    version: Literal[1]
    device: DeviceConfig
    serial: str | None
    hand_back: list[Write]


class WriteCount(msgspec.Struct, frozen=True):
    """`device-writes.json`: no fewer than the commands of one UTC day."""

    version: Literal[1]
    day: int
    writes: int


def save(path: Path, record: object) -> None:
    """As JSON. After a power cut at any moment, the file is whole: the old one or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    try:
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(record))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    _sync(path.parent)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def may_exist(path: Path) -> bool:
    """Saved settings that cannot be looked for may still be there."""
    try:
        return path.exists()
    except OSError:
        return True
