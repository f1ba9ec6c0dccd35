"""The files under `[forecast]`: history to learn from, and a forecast that is read again when it changes."""

import asyncio
import math

from controller.config.forecast_files import read as read
from controller.config.forecast_files import read_forecast
from controller.config.home import Config, sources
from controller.core.forecast.learner import HISTORY_DAYS
from controller.core.forecast.series import Series
from controller.core.home.outlook import Outlook

_CHECK_EVERY_S = 30.0


class ForecastFiles:
    """A file that cannot be read is a problem to report, never a reason to stop controlling."""

    def __init__(self, config: Config, outlook: Outlook) -> None:
        self._config = config
        self._outlook = outlook
        self._problems: dict[str, list[str]] = {}
        self._task: asyncio.Task[None] | None = None

    def learn_history(self, until_s: float) -> None:
        """Call it before teaching the home its own readings, so that those have the last word."""
        history, slot_s = self._read("history"), self._config.street.slot_s
        if history and len(history[0]):
            count = math.ceil(HISTORY_DAYS * 86_400 / slot_s)
            first = int(min(history[0].end_s[-1], until_s) // slot_s) - count
            self._outlook.learner.learn(
                first, *(series.means(first * slot_s, slot_s, count) for series in history)
            )

    async def start(self) -> None:
        if self._config.home.forecast.files:
            stamps = self._stamps()
            self._outlook.given = self._read("files")
            self._task = asyncio.create_task(self._watch(stamps))

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()

    def problems(self) -> list[str]:
        return [text for texts in list(self._problems.values()) for text in texts]

    async def _watch(self, stamps: list[int]) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            if stamps != (stamps := self._stamps()):
                self._outlook.given = await asyncio.to_thread(self._read, "files") or self._outlook.given

    def _stamps(self) -> list[int]:
        paths = (self._config.base / source.path for source in sources(self._config.home.forecast.files))
        try:
            return [path.stat().st_mtime_ns for path in paths]
        except OSError:
            return []

    def _read(self, key: str) -> tuple[Series, Series] | None:
        series, self._problems[key] = read_forecast(self._config, key)
        return series
