"""A long, mostly quiet life: memory, open files, log lines, and writes to the disk and the inverter.

Two homes run on the coarse clock. One of them has the daemon's own store and narrator; its neighbour is away
for some hours of every week. The inverter's writes are counted apart, by a simulator behind the real drivers.
"""

import asyncio
import gc
import math
import random
import sys
import tempfile
import types
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from structlog.testing import capture_logs

from controller.core.forecast.learner import HISTORY_DAYS
from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.ledger.records import Record
from controller.daemon.event_log import EventLog
from controller.store import Store
from drivers.config import DeviceConfig
from drivers.ranges import Span
from drivers.site import Site
from sim_devices.bench import Bench, BenchSpec, DeviceSpec
from sim_devices.house import BatterySpec, HouseSpec
from tests.campaign import streets
from tests.campaign.board import described
from tests.campaign.streets import DAY_S
from tests.campaign.table import Options, Row
from tests.campaign.timetable import Timetable

_WEEK_S = 7 * DAY_S
_WARM_WEEKS = HISTORY_DAYS // 7 + 1
_USUAL_WEEKS, _LONG_WEEKS = _WARM_WEEKS + 5, 53
_COMMAND_EVERY_S = 40
_WEARS = "fronius"  # a make whose registers may all be flash
_SHARED = (type, types.ModuleType, types.CodeType, types.BuiltinFunctionType)


class Week(NamedTuple):
    memory_bytes: int
    open_files: int
    file_bytes: int
    log_lines: int
    writes: int


class Budget(NamedTuple):
    name: str
    measured: float
    most: float
    unit: str


def soak(options: Options) -> list[Row]:
    seed, count = options.seed or 0, _LONG_WEEKS if options.long else _USUAL_WEEKS
    lived = Row(f"{7 * count} days under audit")
    with tempfile.TemporaryDirectory() as folder:
        try:
            budgets = judge(list(live_weeks(seed, count, Path(folder)))[_WARM_WEEKS - 1 :])
            budgets.append(asyncio.run(_inverter_writes(seed, 3 if options.long else 1, Path(folder))))
            lived.add()
        except Exception as error:
            lived.add([f"soak --seed {seed}: {described(error)}"])
            return [lived]
    rows = [Row(b.name, note=f"{b.measured:,.4g} {b.unit}; the budget is {b.most:,g}") for b in budgets]
    for row, budget in zip(rows, budgets, strict=True):
        row.add([f"soak --seed {seed}: {row.fault}: {row.note}"] if budget.measured > budget.most else [])
    return [lived, *rows]


def judge(weeks: list[Week]) -> list[Budget]:
    """From the end of the first of these weeks on."""
    first, last, days = weeks[0], weeks[-1], 7 * (len(weeks) - 1)
    slots_a_week = 7 * 1440 / streets.COARSE.slot_minutes
    return [
        Budget("memory of a home", max(week.memory_bytes for week in weeks) / 1024, 2048, "KiB at most"),
        # By design, a ledger holds its last 400 settled days.
        Budget("growth of that memory", (last.memory_bytes - first.memory_bytes) / days, 2000, "bytes a day"),
        Budget("open files", max(week.open_files for week in weeks) - first.open_files, 0, "more"),
        Budget(
            "log", max(week.log_lines for week in weeks[1:]) / slots_a_week, 2, "lines a slot, worst week"
        ),
        Budget("disk writes", max(week.writes for week in weeks[1:]) / slots_a_week, 2, "a slot, worst week"),
        # Until then it also gains each day's papers, and the copies that it keeps for its neighbours.
        Budget("ledger file", (last.file_bytes - first.file_bytes) / days, 5000, "bytes a day"),
    ]


def live_weeks(seed: int, count: int, folder: Path) -> Iterator[Week]:
    rng = random.Random(seed)
    setting = streets.draw_setting(rng, streets.COARSE, ("Europe/Vienna", "2027-01-01"), homes=2)
    days = len(setting.prices.buy) // 24
    prices = _repeated(setting.prices, math.ceil((7 * count + 2) / days))
    residents = [replace(resident, forecast=None) for resident in setting.residents]
    scene = Timetable(replace(setting, prices=prices, residents=residents), rng)
    board = scene.boards[0]
    store = Store(folder)
    scene.crash(board)
    board.saved = store.saved  # The ledger looks up past slots and papers in it.
    scene.boot(board)
    narrator, writes = EventLog(board.home), 0

    def write(records: list[Record]) -> None:
        nonlocal writes
        writes += 1
        store.write(records)

    board.write, board.after_cycle = write, lambda: narrator.tell(store.problems)
    try:
        for week in range(count):
            start_s, writes = setting.start_s + week * _WEEK_S, 0
            away_s = start_s + rng.uniform(0, 5 * DAY_S)
            scene.at(away_s, partial(_stay_away, scene, rng.uniform(60, 6 * 3600)))
            with capture_logs() as lines:
                scene.run_until(start_s + _WEEK_S + DAY_S / 2)
            scene.audit.close(scene.street.terms.day_of(int(scene.now_s // scene.slot_s) - 12))
            yield Week(
                _bytes_held(board.home, store, narrator, but=(prices, scene.network.random)),
                len(list(Path("/dev/fd").iterdir())),
                store.path.stat().st_size,
                sum(line["log_level"] != "debug" for line in lines),
                writes,
            )
    finally:
        store.close()


def _stay_away(scene: Timetable, for_s: float) -> None:
    def come_back() -> None:
        scene.boot(scene.boards[1])
        scene.audit.parted -= 1

    scene.crash(scene.boards[1])
    scene.audit.parted += 1
    scene.audit.widen(("gap",), scene.boards[1:], for_s)
    scene.at(scene.now_s + for_s, come_back)


def _repeated(prices: Published, times: int) -> Published:
    def longer(series: Series) -> Series:
        return Series.regular(
            series.start_s[0], series.end_s[0] - series.start_s[0], np.tile(series.values, times)
        )

    return Published(prices.source, longer(prices.buy), prices.sell and longer(prices.sell))


def _bytes_held(*roots: object, but: tuple[object, ...]) -> int:
    """The size of all that can be reached from these objects, less code and modules."""
    seen, waiting, total = set(map(id, but)), list(roots), 0
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, _SHARED):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)
        if isinstance(item, types.FunctionType):
            waiting += item.__closure__ or ()
        elif isinstance(item, msgspec.Struct):
            waiting += msgspec.structs.astuple(item)
            waiting.append(getattr(item, "__dict__", None))
        elif isinstance(item, np.ndarray):
            waiting.append(item.base)
        else:
            waiting += gc.get_referents(item)
    return total


async def _inverter_writes(seed: int, days: int, folder: Path) -> Budget:
    """A setpoint that never rests is the worst that a home can ask for."""
    rng, now_s, most = random.Random(seed), 20_000.0 * DAY_S, 0
    house = HouseSpec(load_kw=(0.7,), battery=BatterySpec(capacity_kwh=1000))

    def clock() -> float:
        return now_s

    async with Bench(BenchSpec(house, (DeviceSpec(_WEARS),)), clock) as bench:
        (device,) = bench.devices
        config = DeviceConfig(device.url, _WEARS, device.unit)
        site = Site([config], folder, clock=clock)
        try:
            for _ in range(days):
                device.writes.clear()
                for _ in range(DAY_S // _COMMAND_EVERY_S):
                    await site.read()
                    battery_w = rng.uniform(-4000, 4000)
                    await site.command(Span(battery_w, battery_w))
                    now_s += _COMMAND_EVERY_S
                most = max(most, *device.writes.values())
        finally:
            await site.close()
    return Budget("inverter writes", most, config.writes_per_day, "to one register, worst day")
