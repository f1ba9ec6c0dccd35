"""Runs a daemon until it is told to stop."""

import asyncio
import contextlib
import signal
import time
from dataclasses import replace
from typing import Any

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
    settings, stepped = config.home.control_settings, SteppedClock()
    if step_s is None:
        daemon = Daemon(config, replace(settings, earliest_s=EARLIEST_S), time.time)
    elif await stepped.start():
        daemon = Daemon(config, replace(settings, hold_s=step_s, stepped=True), stepped)
        if stepped.first_needs:
            daemon.home.outlook.given_needs = stepped.first_needs.given(config.street.slot_s)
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
