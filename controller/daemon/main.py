"""Runs a daemon until it is told to stop."""

import asyncio
import contextlib
import signal
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from controller.config.draft import is_draft
from controller.config.home import Config
from controller.daemon.joining import EARLIEST_S
from controller.daemon.service import Daemon
from controller.daemon.stepping import SteppedClock


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def serve(config: Config, step_s: float | None, stop: asyncio.Event | None = None) -> None:
    stop = stop or stop_signal()
    if step_s is not None:
        stepped = SteppedClock()
        if await stepped.start():
            daemon = Daemon(
                config, replace(config.home.control_settings, hold_s=step_s, stepped=True), stepped
            )
            if stepped.first_needs:
                daemon.home.outlook.given_needs = stepped.first_needs.given(config.street.slot_s)
            await _run(daemon, stepped.drive, stop)
        return
    wanted: Config | None = config
    if is_draft(config):
        from controller.daemon.setup import Setup

        wanted = await Setup(config).run(stop)
    switching_on = None
    while wanted and not stop.is_set():
        daemon = Daemon(wanted, replace(wanted.home.control_settings, earliest_s=EARLIEST_S), time.time)
        daemon.switching_on = switching_on
        await _run(daemon, Daemon.keep_cycling, stop)
        wanted, switching_on = daemon.successor, daemon.switching_on


async def _run(
    daemon: Daemon, drive: Callable[[Daemon], Coroutine[None, None, None]], stop: asyncio.Event
) -> None:
    async with daemon.running():
        if daemon.switching_on:
            daemon.switching_on.start(daemon)
        work = asyncio.create_task(drive(daemon))
        waits = [asyncio.create_task(event.wait()) for event in (stop, daemon.outdated)]
        ends: list[asyncio.Future[Any]] = [work, *waits, daemon.wire.crashed]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        for task in (work, *waits):
            task.cancel()
        if daemon.switching_on:
            daemon.switching_on.stop()
        with contextlib.suppress(asyncio.CancelledError, BrokenPipeError):
            await work
        if daemon.wire.crashed.done():
            daemon.wire.crashed.result()
