"""The folder in which a home keeps its state. One process at a time may steer the home."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.documents.errors import InputError


class InUse(Exception):
    """Another process holds the state folder."""


@contextmanager
def claimed(state_dir: Path) -> Iterator[None]:
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A lock on the folder itself needs no space on a full disk, and leaves no file with another owner.
        handle = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(
            f"{state_dir}: {error.strerror}; set state_dir to a folder that this user may write"
        ) from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUse(f"a daemon is already running for this home (it holds {state_dir})") from None
        yield
    finally:
        os.close(handle)
