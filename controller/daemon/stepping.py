"""Runs the daemon on a calendar that someone else moves, with one line of JSON per step and per answer.

Neighbours must all have reached the same moment before any of them talks, so a step has two halves: `now`
runs a cycle with the network held, and `talk` lets it go until this home has nothing left to wait for.
"""

import asyncio
import sys
import time
from typing import Any

import msgspec
import numpy as np

from controller.core.control.car import GivenStay
from controller.core.forecast.series import Series
from controller.core.home.outlook import GivenNeeds
from controller.daemon.service import Daemon

_LOOK_EVERY_S = 0.002


class Needs(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A car's stays, and a tank's draws by the slot from `start_s`, that are known to be true."""

    stays: tuple[GivenStay, ...] = ()
    start_s: float = 0.0
    draw_kw: tuple[float, ...] = ()
    tank_kwh: float | None = None

    def given(self, slot_s: int) -> GivenNeeds:
        draws = Series.regular(self.start_s, slot_s, np.array(self.draw_kw)) if self.draw_kw else None
        return GivenNeeds(self.stays, draws, self.tank_kwh)


class Step(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One line of input: where to move the calendar, and what to do there."""

    now: float | None = None
    write: bool = True
    talk: bool = False
    report: bool = False
    needs: Needs | None = None
    peak: tuple[float, float] | None = None
    """This home's own price per kW, and its peak so far."""
    addresses: dict[str, tuple[str, int]] = {}
    """Where neighbours are, by name."""


class SteppedClock:
    """A calendar that stands still between the lines on standard input."""

    def __init__(self) -> None:
        self.unix_s = 0.0
        self.first_needs: Needs | None = None
        self._lines = asyncio.StreamReader(limit=1 << 20)

    def __call__(self) -> float:
        return self.unix_s

    async def start(self) -> bool:
        """The first line sets the clock, and is answered once the daemon is up. False if none comes."""
        await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(self._lines), sys.stdin
        )
        step = await self._next()
        self.unix_s = step.now or 0.0 if step else 0.0
        self.first_needs = step.needs if step else None
        return step is not None

    async def drive(self, daemon: Daemon) -> None:
        """Until standard input ends, so that no daemon outlives whoever steps it."""
        _answer(daemon, {})
        while step := await self._next():
            extra: dict[str, Any] = {}
            for key, member in daemon.home.street.members.items():
                if member.name in step.addresses:
                    daemon.wire.addresses.announced(key, step.addresses[member.name])
            if step.needs:
                daemon.home.outlook.given_needs = step.needs.given(daemon.home.street.slot_s)
            if step.peak:
                daemon.home.bookkeeper.charges.set_own_peak(*step.peak)
            if step.now is not None:
                daemon.wire.pause()
                self.unix_s = step.now
                await daemon.cycle(write=step.write)
            if step.talk:
                daemon.wire.resume()
                extra["waited"] = daemon.home.node.busy
                while daemon.home.node.busy and not self._lines.at_eof():
                    await asyncio.sleep(_LOOK_EVERY_S)
            if step.report:
                extra |= {"status": daemon.status(), "days": daemon.home.ledger.days()}
            _answer(daemon, extra)

    async def _next(self) -> Step | None:
        line = await self._lines.readline()
        return msgspec.json.decode(line, type=Step) if line else None


def _answer(daemon: Daemon, extra: dict[str, Any]) -> None:
    home, now_s = daemon.home, time.monotonic()
    found = sum(bool(daemon.wire.addresses.targets(key, now_s)) for key in home.street.members)
    answer = {"port": daemon.wire.port, "found": found, "plans": home.planner.count} | extra
    sys.stdout.buffer.write(msgspec.json.encode(answer) + b"\n")
    sys.stdout.buffer.flush()
