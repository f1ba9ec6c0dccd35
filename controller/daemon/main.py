"""Runs a daemon until it is told to stop."""

import asyncio
import contextlib
import signal
import time
from dataclasses import replace
from typing import Any

from controller.config.home import Config
from controller.daemon.service import Daemon
from controller.daemon.stepping import SteppedClock

# No board can have run this code before it was written, so a clock that says so has not been set.
_EARLIEST_S = 1_767_225_600.0  # 2026-01-01


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def serve(config: Config, step_s: float | None, stop: asyncio.Event | None = None) -> None:
    stop = stop or stop_signal()
    settings, stepped = config.home.control_settings, SteppedClock()
    if step_s is None:
        daemon = Daemon(config, replace(settings, earliest_s=_EARLIEST_S), time.time)
    elif await stepped.start():
        daemon = Daemon(config, replace(settings, hold_s=step_s, stepped=True), stepped)
    else:
        return
    async with daemon.running():
        work = asyncio.create_task(daemon.keep_cycling() if step_s is None else stepped.drive(daemon))
        stopped = asyncio.create_task(stop.wait())
        ends: list[asyncio.Future[Any]] = [work, stopped, daemon.wire.crashed]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        work.cancel()
        stopped.cancel()
        with contextlib.suppress(asyncio.CancelledError, BrokenPipeError):
            await work
        if daemon.wire.crashed.done():
            daemon.wire.crashed.result()
