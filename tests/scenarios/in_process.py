"""Lives through a scenario with every daemon and simulator in this process, on a clock that skips all waiting.

The daemons are the real ones, unstepped, with their drivers, stores and UDP. Whenever nothing is ready to
run, the clock jumps to the next timer, so every time-out and lag takes its true time and costs none.
"""

import asyncio
import random
import selectors
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path
from unittest import mock

import msgspec
from structlog.testing import capture_logs

from controller.config.home import load_config
from controller.daemon.service import Daemon
from controller.simulation.rig import Rig
from sim_devices.bench import Bench, BenchSpec
from tests.scenarios.scenario import START_S, STATUS_EVERY_S, Lived
from tests.scenarios.short_cut import short_cut


class _Skipping(selectors.DefaultSelector):
    """A selector that moves its own clock in place of waiting. Loopback has delivered by the time it looks."""

    now_s = 0.0

    def select(self, timeout=None):
        ready = super().select(None if timeout is None else 0)
        if not ready:
            self.now_s += timeout or 0.0
        return ready


def live(scenario, seed=0):
    return on_virtual_clock(lambda rig, clock: _live(scenario, rig, clock), seed)


def on_virtual_clock(work, seed):
    """Runs the coroutine that `work` makes of an empty rig and the calendar."""
    selector = _Skipping()
    with (
        tempfile.TemporaryDirectory() as folder,
        capture_logs(),
        mock.patch("time.monotonic", lambda: selector.now_s),
        mock.patch("os.urandom", random.Random(seed).randbytes),
        asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner,
    ):
        return runner.run(work(Rig(Path(folder)), lambda: START_S + selector.now_s))


async def _live(scenario, rig, clock):
    records = [Lived() for _ in scenario.homes]
    async with AsyncExitStack() as stack:
        benches = []
        for home in scenario.homes:
            bench = await stack.enter_async_context(Bench(msgspec.convert(home.bench, BenchSpec), clock))
            rig.add(home.name).served = [
                {"kind": d.kind, "url": d.url, "unit": d.unit} for d in bench.devices
            ]
            benches.append(bench)
        stack.enter_context(short_cut(benches))
        scenario.write_files(rig)
        configs = [load_config(home.config) for home in rig.homes]
        daemons = [Daemon(config, config.home.control_settings, clock) for config in configs]
        for daemon in daemons:
            for other in daemons:
                daemon.wire.addresses.announced(other.home.key, ("127.0.0.1", other.wire.port))

        async def run(daemon):
            async with daemon.running():
                await daemon.keep_cycling()

        tasks = [asyncio.create_task(run(daemon)) for daemon in daemons]
        try:
            for now_s in scenario.times_s.tolist():
                if now_s > clock():
                    ended, _ = await asyncio.wait(
                        tasks, timeout=now_s - clock(), return_when=asyncio.FIRST_COMPLETED
                    )
                    for task in ended:
                        task.result()
                for lived, bench, daemon in zip(records, benches, daemons, strict=True):
                    lived.states.append(msgspec.structs.asdict(bench.state()))
                    if now_s % STATUS_EVERY_S == 0 and now_s > START_S:
                        lived.statuses.append(msgspec.to_builtins(daemon.status()))
            for lived, bench in zip(records, benches, strict=True):
                lived.writes = [dict(device.writes) for device in bench.devices]
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    return records
