"""Runs several homes in one process. Each starts, fails and is released by itself, as under a unit of its own.

`run`, `check` and `release` take every flat in the folder `flats` beside home.toml, and that home too if it is
set up; or every flat in the folder that --config names.

A flat that fails, or whose port is in use, has its inverter released and starts again after 5 s, then ever later,
up to 5 minutes. If a flat's cycle hangs, the watchdog restarts the whole daemon.
"""

import asyncio
import contextlib
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import structlog

from controller.config.home import Config, load_config
from controller.daemon.board import THIS_FLAT, Flat
from controller.daemon.main import serve, stop_signal
from controller.daemon.service import CannotStart, NotReleased
from controller.daemon.state_dir import InUse, claimed
from controller.daemon.systemd import notify_systemd
from controller.documents.errors import InputError
from drivers.address import Address
from drivers.link import Link
from drivers.owner import OwnerFile

log = structlog.get_logger()
RESTART_S = 5.0
_LONGEST_RESTART_S = 300.0
_STALLED_AFTER_S = 60.0
_TELL_EVERY_S = 5.0


class Board:
    """Keeps every flat's daemon going, and speaks to systemd for all of them."""

    def __init__(self, configs: Sequence[Config], faults: Mapping[Path, str]) -> None:
        self._configs = configs
        self._faults = faults
        self._links: dict[Address, Link] = {}
        self._cycled_s: dict[Path, float] = {}
        """For each flat that is running."""
        self._tried: set[Path] = set()
        self._held: set[Path] = set()

    async def run(self) -> None:
        """Until a signal comes. Raises `NotReleased` if an inverter is left held."""
        stop = stop_signal()
        for path, fault in self._faults.items():
            log.error("flat left out", flat=path.parent.name, problem=fault)
        watching = asyncio.create_task(self._watch(stop))
        try:
            await asyncio.gather(*(self._keep(config, stop) for config in self._configs))
        finally:
            watching.cancel()
            for link in self._links.values():
                link.close()
        if self._held:
            raise NotReleased

    async def _keep(self, config: Config, stop: asyncio.Event) -> None:
        path, wait_s = config.path, RESTART_S
        THIS_FLAT.set(Flat(partial(self._hear, path), self._links))
        structlog.contextvars.bind_contextvars(flat=path.parent.name)
        while not stop.is_set():
            began_s = time.monotonic()
            try:
                if path in self._tried:
                    config = load_config(path)
                    config.check()
                with claimed(config.state_dir):
                    try:
                        await serve(config, None, stop)
                    finally:
                        self._note_hold(config)
            except NotReleased:
                pass  # The flat's last line in the log says why.
            except (CannotStart, InUse, InputError) as error:
                log.error("flat cannot start", problem=str(error))
            except Exception:
                log.exception("flat failed")
            self._tried.add(path)
            self._cycled_s.pop(path, None)
            if time.monotonic() - began_s > _LONGEST_RESTART_S:
                wait_s = RESTART_S
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), wait_s)
            wait_s = min(2 * wait_s, _LONGEST_RESTART_S)

    def _note_hold(self, config: Config) -> None:
        (self._held.add if OwnerFile(config.state_dir).exists else self._held.discard)(config.path)

    def _hear(self, path: Path, message: str) -> None:
        if message == "WATCHDOG=1":
            self._cycled_s[path] = time.monotonic()
            self._tried.add(path)
        elif message.startswith("EXTEND_TIMEOUT"):
            notify_systemd(message)

    async def _watch(self, stop: asyncio.Event) -> None:
        """One flat whose cycle hangs starves the watchdog: only a new process can release its inverter."""
        while len(self._tried) < len(self._configs):
            await asyncio.sleep(0.1)
        notify_systemd("READY=1")
        while not stop.is_set():
            now_s = time.monotonic()
            if all(now_s - cycled_s < _STALLED_AFTER_S for cycled_s in self._cycled_s.values()):
                notify_systemd("WATCHDOG=1")
            count = len(self._configs) + len(self._faults)
            notify_systemd(f"STATUS={len(self._cycled_s)} of {count} flats running")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _TELL_EVERY_S)
        notify_systemd("STOPPING=1")
