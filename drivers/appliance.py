"""What chargers and water heaters share: a reading, a power to keep to, and the way back to their own.

What must stay true: nothing is written before `command` is called; the owner's settings are on disk before the
first write, and the file goes only once they are back; and a limit is renewed only by `command`, so that it
lapses when the controller stops. No method raises for a device's fault.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Generic, Literal, TypeVar

import msgspec

from drivers import store
from drivers.address import Address, parse_url
from drivers.appliance_config import ChargerConfig, HeaterConfig, Table, saved_path
from drivers.errors import Declined, DeviceError
from drivers.link import Link, Pace
from drivers.watch import Backoff

Settings = dict[str, float | str]
Reading = TypeVar("Reading")

_FRESH_S = 30.0
# How long a cycle waits. A slower device goes on in the background, unless the clock waits for it.
_PATIENCE_S, _STEPPED_PATIENCE_S = 0.5, 120.0
_RELEASE_LIMIT_S = 45.0
_FAILURES, _REST_S = 3, 300.0


@dataclass(frozen=True)
class Surroundings:
    """What a driver gets from the daemon. On a `stepped` clock, pauses in real time are left out."""

    state_dir: Path
    clock: Callable[[], float]
    revert_s: float = 60.0
    stepped: bool = False
    links: dict[Address, Link] = field(default_factory=dict)

    def since_s(self, then_s: float | None) -> float:
        """A clock that was set back must not hold anything up for as long."""
        return math.inf if then_s is None else abs(self.clock() - then_s)


class Saved(msgspec.Struct, Generic[Table], frozen=True):
    """`charger-settings.json` or `heater-settings.json`: which device we steer, and how its owner left it."""

    version: Literal[1]
    device: Table
    serial: str | None
    settings: Settings


class Driver:
    """Speaks one make's protocol. Its methods raise `DeviceError`."""

    manufacturer: str | None = None
    model: str | None = None
    serial: str | None = None
    no_fail_safe: str | None = None
    """Why it might not go back to its own ways if the board died."""
    unproven = False
    """Whether its limits have yet to be seen to end by themselves."""
    warning: str | None = None
    may_be_asleep = False
    """Whether silence is to be expected just now."""

    async def owners_settings(self) -> Settings:
        return {}

    async def hand_back(self, settings: Settings) -> None:
        raise NotImplementedError

    async def close(self) -> None:
        raise NotImplementedError


class ModbusDriver(Driver):
    """A driver on a link that it may share with a meter."""

    usual_unit: ClassVar[int] = 1
    gap_s: ClassVar[float] = 0.0

    def __init__(self, config: ChargerConfig | HeaterConfig, around: Surroundings) -> None:
        address = parse_url(config.url)
        self.unit = self.usual_unit if config.unit is None else config.unit
        self._around = around
        self._shares_link = address in around.links
        self._link = around.links.setdefault(address, Link(address))
        self._pace = Pace(config.timeout_s or 3.0, 0.0 if around.stepped else self.gap_s)

    async def _read(
        self, address: int, count: int, table: str = "holding", unit: int | None = None
    ) -> list[int]:
        return await self._link.read(unit or self.unit, table, address, count, self._pace)

    async def _write(self, address: int, words: Sequence[int]) -> None:
        await self._link.write(self.unit, address, words, self._pace, single=len(words) == 1)

    async def close(self) -> None:
        if not self._shares_link:
            self._link.close()


class Appliance(Generic[Table, Reading]):
    """Read it in every cycle, and then either command it or release it."""

    role: ClassVar[str]
    driver: Driver

    def __init__(self, config: Table, around: Surroundings) -> None:
        self.config: Table = config
        self._around = around
        self._path = saved_path(around.state_dir, self.role)
        self._lock = asyncio.Lock()
        self._polling: asyncio.Task[None] | None = None
        self._writing: asyncio.Task[None] | None = None
        self._reading: Reading | None = None
        self._read_s: float | None = None
        self._read_problem: str | None = None
        self._write_problem: str | None = None
        self._fault: str | None = None  # that the device reports itself
        self._backoff, self._write_backoff = Backoff(), Backoff()
        self._refused_s: float | None = None
        self._taken = False
        self._wish: tuple[float | None, bool] | None = None

    # What a kind of appliance supplies

    async def poll(self) -> Reading:
        raise NotImplementedError

    async def _steer(self, watts: float | None, urgent: bool) -> None:
        raise NotImplementedError

    def _forget(self) -> None:
        """What the device was told may no longer hold."""

    def _objection(self) -> str | None:
        """Why it must be left to itself."""
        if self.driver.no_fail_safe and not self.config.accept_no_fail_safe:
            return (
                f"{self.driver.no_fail_safe} To have it steered all the same, "
                f"set accept_no_fail_safe = true under [{self.role}]."
            )
        return self._write_problem if self._around.since_s(self._refused_s) < _REST_S else None

    # What the daemon calls

    @property
    def holding(self) -> bool:
        return store.may_exist(self._path)

    @property
    def problems(self) -> list[str]:
        found = self._read_problem or self._write_problem, self.driver.warning, self._fault
        return [f"The {self.role} at {self.config.url}: {problem}" for problem in found if problem]

    async def read(self) -> Reading | None:
        """None while it does not answer."""
        if not _running(self._polling) and self._backoff.is_over(self._around.clock()):
            self._polling = asyncio.create_task(self._poll_once())
            await self._wait_for(self._polling)
        return self._reading if self._around.since_s(self._read_s) <= _FRESH_S else None

    async def command(self, watts: float | None, urgent: bool = False) -> None:
        """None lets it take what it would by itself. It stays ready for the next command."""
        self._wish = watts, urgent
        await self._start_writing()

    async def release(self) -> None:
        self._wish = None
        await self._start_writing()

    async def hand_back(self) -> str | None:
        """Release for good, and drop the connection. Returns what went wrong."""
        self._wish = None
        try:
            async with asyncio.timeout(_RELEASE_LIMIT_S):
                if self._polling:
                    self._polling.cancel()
                async with self._lock:
                    if self.holding:
                        await self.poll()
                        await self._give_back()
        except (DeviceError, TimeoutError) as error:
            return (
                f"The {self.role} at {self.config.url}: {str(error) or 'It is too slow to answer.'} "
                f"If it is gone for good, delete {self._path}."
            )
        finally:
            await self.close()
        return None

    async def close(self) -> None:
        if tasks := [task for task in (self._polling, self._writing) if task and task.cancel()]:
            await asyncio.wait(tasks)
        await self.driver.close()

    async def _wait_for(self, task: asyncio.Task[None]) -> None:
        await asyncio.wait([task], timeout=_STEPPED_PATIENCE_S if self._around.stepped else _PATIENCE_S)

    async def _poll_once(self) -> None:
        async with self._lock:
            try:
                self._reading = await self.poll()
                self._read_s, self._read_problem, self._backoff = self._around.clock(), None, Backoff()
            except DeviceError as error:
                self._reading, self._read_problem = None, None if self.driver.may_be_asleep else str(error)
                self._backoff.fail(self._around.clock())
                self._taken, self._fault = False, None
                self._forget()

    async def _start_writing(self) -> None:
        if not _running(self._writing) and self._write_backoff.is_over(self._around.clock()):
            self._writing = asyncio.create_task(self._write_once())
            await self._wait_for(self._writing)

    async def _write_once(self) -> None:
        async with self._lock:
            if self._reading is None:
                return
            try:
                if self._wish is not None and self._objection() is None:
                    await self._take()
                    await self._steer(*self._wish)
                elif self.holding:
                    await self._give_back()
                if self._around.since_s(self._refused_s) >= _REST_S:
                    self._write_problem, self._write_backoff = None, Backoff()
            except (DeviceError, Declined) as error:
                self._write_problem = str(error)
                self._write_backoff.fail(self._around.clock())
                if self._write_backoff.failures >= _FAILURES or isinstance(error, Declined):
                    self._refused_s = self._around.clock()
                self._forget()

    async def _take(self) -> None:
        if not self._taken and self._owners() is None:
            saved = Saved(1, self.config, self.driver.serial, await self.driver.owners_settings())
            try:
                store.save(self._path, saved)
            except OSError as error:
                raise Declined(
                    f"Its settings cannot be saved in {self._path.parent} ({error.strerror}), so it is left "
                    "alone; make that folder writable and check the free space."
                ) from None
        self._taken = True

    async def _give_back(self) -> None:
        self._taken = False
        self._forget()
        if (settings := self._owners()) is not None:
            await self.driver.hand_back(settings)
        try:
            store.remove(self._path)
        except OSError as error:
            raise DeviceError(
                f"It is released, but {self._path} stays ({error.strerror}); delete it."
            ) from None

    def _owners(self) -> Settings | None:
        """None if nothing is saved, or if it was saved for another device."""
        if not self.holding:
            return None
        saved = load_saved(self._path, type(self.config))
        same = saved.device.driver == self.config.driver and saved.serial == self.driver.serial
        return saved.settings if same else None


def load_saved(path: Path, shape: type[Table]) -> Saved[Table]:
    try:
        saved: Saved[Table] = msgspec.json.decode(path.read_bytes(), type=Saved[shape])  # type: ignore[valid-type]
    except (OSError, msgspec.DecodeError) as error:
        raise DeviceError(
            f"The saved settings in {path} cannot be read ({error}); check the device's settings by hand, "
            "then delete that file."
        ) from None
    return saved


def _running(task: asyncio.Task[None] | None) -> bool:
    """Raises what a finished task did not expect, so that a fault of our own is not lost."""
    if task and task.done() and not task.cancelled():
        task.result()
    return task is not None and not task.done()
