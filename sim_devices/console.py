"""A bench as a process: its clock, and the lines of JSON that steer it."""

import asyncio
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sim_devices.bench import Bench, BenchSpec
from sim_devices.specs import UnixTime

_LONGEST_LINE = 65_536
_LONGEST_STEP_S = 366 * 86_400


class Line(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Time passes first; the other keys then take effect."""

    now: UnixTime | None = None
    extra_load_w: Annotated[float, Meta(ge=-1e8, le=1e8)] | None = None
    power_cut: bool | None = None
    device: str | int | None = None  # all devices
    faults: dict[str, Any] | None = None
    event: Literal["restart", "reset_counters", "reset_settings"] | None = None
    writes: bool = False


class Console:
    """Runs a bench on a real, fast or stepped clock, and answers the lines that steer it."""

    def __init__(self, spec: BenchSpec, *, stepped: bool = False, speed: float = 1.0) -> None:
        self._stepped = stepped
        self._speed = 0.0 if stepped else speed
        self._start_s = spec.house.start_unix_s
        self._origin_s = time.time() if self._start_s is None or self._speed == 1 else self._start_s
        self._origin_monotonic_s = time.monotonic()
        self._first_step = True
        self.bench = Bench(spec, self._clock)

    def _clock(self) -> float:
        return self._origin_s + self._speed * (time.monotonic() - self._origin_monotonic_s)

    def answer(self, text: bytes) -> dict[str, Any]:
        try:
            if len(text) > _LONGEST_LINE:
                raise ValueError(f"the line is longer than {_LONGEST_LINE} bytes")
            return self._obey(msgspec.json.decode(text, type=Line))
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            return {"error": str(error)}

    def _obey(self, line: Line) -> dict[str, Any]:
        bench = self.bench
        devices = bench.devices if line.device is None else [bench.device(line.device)]
        if line.now is not None:
            self._step(line.now)
        for device in devices:
            if line.faults:
                device.set_faults(**line.faults)
            if line.event:
                getattr(device, line.event)()
        if line.extra_load_w is not None:
            bench.house.set_extra_load(line.extra_load_w)
        if line.power_cut is not None:
            bench.house.set_power_cut(line.power_cut)
        reply = msgspec.structs.asdict(bench.state())
        if line.writes:
            reply["writes"] = [dict(sorted(device.writes.items())) for device in devices]
            reply["write_requests"] = [device.write_requests for device in devices]
        return reply

    def _step(self, now: float) -> None:
        if not self._stepped:
            raise ValueError('"now" needs --stepped')
        if self._first_step and (self._start_s is None or now < self._start_s):
            self.bench.house.set_clock(now)
        elif not 0 <= now - self._origin_s <= _LONGEST_STEP_S:
            raise ValueError(f"now is {now}; use a time from {self._origin_s} to a year later")
        else:
            for device in self.bench.devices:
                device.before_step(now - self._origin_s)
        self._first_step = False
        self._origin_s = now

    async def run(self, listening: Callable[[Bench], None], say: Callable[[object], None]) -> None:
        """Serve until a signal comes or, on a stepped clock, until standard input ends."""
        loop = asyncio.get_running_loop()
        lines: asyncio.Queue[bytes | None] = asyncio.Queue(maxsize=1)

        async def follow_input() -> None:
            while (text := await lines.get()) is not None:
                if text.strip():
                    say(self.answer(text))
            while not self._stepped:
                await asyncio.sleep(10)
                self.bench.state()  # So that no request has days to catch up on.

        async with self.bench:
            following = asyncio.create_task(follow_input())
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, following.cancel)
            # In the background of a shell, reading the terminal must fail and not stop the process.
            signal.signal(signal.SIGTTIN, signal.SIG_IGN)
            listening(self.bench)
            threading.Thread(target=_read_input, args=(loop, lines), daemon=True).start()
            await asyncio.wait([following])
            if not following.cancelled():
                following.result()


def _read_input(loop: asyncio.AbstractEventLoop, lines: asyncio.Queue[bytes | None]) -> None:
    """A thread, because an event loop cannot watch a file or /dev/null."""

    def hand_over(text: bytes | None) -> None:
        asyncio.run_coroutine_threadsafe(lines.put(text), loop).result()

    rest = b""
    try:
        while chunk := _read_chunk():
            *whole, rest = (rest[: _LONGEST_LINE + 1] + chunk).split(b"\n")
            for text in whole:
                hand_over(text)
        hand_over(rest)
        hand_over(None)
    except (RuntimeError, CancelledError):
        pass  # The loop has ended.


def _read_chunk() -> bytes:
    try:
        return os.read(0, _LONGEST_LINE)
    except OSError:
        return b""
