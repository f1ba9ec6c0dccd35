"""The feeds' files in the state directory. All can be fetched again, so losing one never stops the daemon."""

import asyncio
import contextlib
import hashlib
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
import structlog

from controller.core.forecast.series import Series
from controller.documents.errors import InputError
from controller.documents.text import read_bytes
from controller.feeds.reply import Row, series_of
from drivers import store

_LIMIT_BYTES = 16 * 2**20
_T = TypeVar("_T")
log = structlog.get_logger()


class Cache:
    """Reads and writes those files off the event loop, and keeps in memory what the disk refuses."""

    def __init__(self, state_dir: Path) -> None:
        # The format's version is the folder's name, so that releases never misread each other's files.
        self._folder = state_dir / "feeds" / "v1"
        self._writing = asyncio.Lock()
        self._unsaved: dict[str, object] = {}
        self.problem: str | None = None

    async def load(self, name: str, layout: type[_T]) -> _T | None:
        """None if there is no such file. A damaged one is set aside."""
        return await asyncio.to_thread(self._read, self._folder / f"{name}.json", layout)

    async def save(self, name: str, content: object) -> None:
        self._unsaved[name] = content
        await self.flush()

    async def flush(self) -> None:
        """Writes what is waiting, including what a full disk refused before."""
        async with self._writing:
            for name, content in list(self._unsaved.items()):
                try:
                    await asyncio.to_thread(store.save, self._folder / f"{name}.json", content)
                except OSError as error:
                    self.problem = (
                        f"Prices and forecasts cannot be saved in {self._folder} ({error.strerror}), so a "
                        "restart would have to fetch them again. Free some space or check the permissions."
                    )
                    return
                if self._unsaved[name] is content:
                    del self._unsaved[name]
            self.problem = None

    def _read(self, path: Path, layout: type[_T]) -> _T | None:
        try:
            return msgspec.json.decode(read_bytes(path, _LIMIT_BYTES), type=layout)
        except (InputError, ValueError, msgspec.DecodeError, RecursionError) as error:
            with contextlib.suppress(OSError):  # As when there is no such file yet.
                path.replace(path.with_suffix(".damaged"))
                log.warning("damaged feed cache set aside", path=str(path), cause=str(error))
            return None


class StoredSeries(msgspec.Struct):
    """A series as JSON holds it. Decoding one checks it."""

    start_s: list[int]
    end_s: list[int]
    values: list[float]

    def __post_init__(self) -> None:
        self.series()

    @classmethod
    def of(cls, series: Series) -> "StoredSeries":
        start_s, end_s = (edges.astype(np.int64).tolist() for edges in (series.start_s, series.end_s))
        return cls(start_s, end_s, series.values.tolist())

    def series(self) -> Series:
        rows: list[Row] = list(zip(self.start_s, self.end_s, self.values, strict=True))
        return series_of(rows)


def cache_name(kind: str, *origin: object) -> str:
    """Differs with the origin, so that a bench's made-up prices are never taken for a service's."""
    return f"{kind}-{hashlib.sha256(msgspec.json.encode(origin)).hexdigest()[:12]}"
