"""Real daemons and drivers live for days on the unkind bench, in this process and on a clock that skips all waiting.

Ada has a battery, a car and a tank, each of a make that the seed picks, and Ben only a meter. Each day a board dies
for some hours, and on the first one Ben proposes a new tariff.
"""

import asyncio
import random
from collections import Counter
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import timedelta

import msgspec

from controller.config.home import load_config
from controller.core.forecast.tariff import Tariff
from controller.core.joining.amending import with_tariff
from controller.core.ledger.corrections import Export
from controller.daemon.service import Daemon
from controller.panel.interface import Refused
from controller.panel.street import StreetRequest
from controller.simulation.rig import free_port
from sim_devices.bench import Bench, BenchSpec
from tests.benchmarks.at_meter import streets as unkind
from tests.campaign import daemons, household, payments
from tests.campaign.board import Breach, described
from tests.campaign.counters import Logbook
from tests.campaign.table import Options, Row, each_seed
from tests.scenarios.in_process import on_virtual_clock
from tests.scenarios.scenario import START_S
from tests.scenarios.short_cut import short_cut

_USUAL, _LONG = (2, 2), (8, 3)
"""Streets, and the days of each."""
_CYCLE_S, _REVERT_S = 30.0, 120.0
_CHARGERS, _HEATERS = ("keba", "ocpp", "alfen", "heidelberg"), ("mypv", "shelly-relay", "shelly-relay")
_LAPSE_S = 600.0
"""By then every make has dropped a dead board's command."""
_CAR_KWH = 14.0


class Board:
    """A daemon that can hang, as its devices and neighbours see a dead one do."""

    def __init__(self, rigged, bench, clock):
        self.rigged, self.bench, self.daemon = rigged, bench, None
        self._clock, self._stack, self._cycling = clock, AsyncExitStack(), None
        self.log = Logbook(bench.house, load_config(rigged.config).home.control_settings)

    async def boot(self, boards):
        await self.stop()
        config = load_config(self.rigged.config)
        self.daemon = Daemon(config, replace(config.home.control_settings, cycle_s=_CYCLE_S), self._clock)
        await self._stack.enter_async_context(self.daemon.running())
        for one, other in ((a.daemon, b.daemon) for a in boards for b in boards if a.daemon and b.daemon):
            one.wire.addresses.announced(other.home.key, ("127.0.0.1", other.wire.port))
        self._cycling = asyncio.create_task(self.daemon.keep_cycling())

    def hang(self):
        self._cycling.cancel()
        self.daemon.wire.pause()

    def check_running(self):
        if self._cycling.done() and not self._cycling.cancelled():
            self._cycling.result()

    async def stop(self):
        if self._cycling:
            self._cycling.cancel()
        await self._stack.aclose()

    def enter_export(self, days):
        """The utility's readings, if a gap keeps a day open."""
        if not all(line.final for line in self.daemon.home.ledger.days()):
            pairs = enumerate(zip(*self.log.counts()[:2], strict=True))
            slots = [(int(START_S) + daemons.SLOT_S * n, *(round(1000 * x) for x in kwh)) for n, kwh in pairs]
            with suppress(Refused):  # The gap is the neighbour's.
                self.daemon.correct(
                    Export(daemons.FIRST, daemons.FIRST + timedelta(days - 1), "gap", slots=slots)
                )

    def ask(self, action, **keys):
        return self.daemon.answer("street", msgspec.json.encode(StreetRequest(action, **keys)))


def makes(seed):
    return unkind.MAKES[(seed + 1) % 8], _CHARGERS[(seed + seed // 8) % 4], _HEATERS[seed % 3]


def live(seed, days=_USUAL[1]):
    try:
        passed = on_virtual_clock(lambda rig, clock: _live(seed, days, rig, clock), seed)
    except Exception as error:
        return Counter(), f"wired --seed {seed}{' --long' * (days == _LONG[1])}: {described(error)}"
    return Counter({"payments": passed, "street-days": days}), None


def wired(options: Options) -> list[Row]:
    seeds = options.seeds(_USUAL[0], _LONG[0])
    results = each_seed(seeds, _live_long if options.long else live)
    rows = [Row(", ".join(makes(seed))) for seed in seeds]
    for row, (counted, breach) in zip(rows, results, strict=True):
        row.add([breach] if breach else [])
        row.note, row.street_days = f"{counted['payments']} payments", counted["street-days"]
    return rows


def _live_long(seed):
    return live(seed, _LONG[1])


async def _live(seed, days, rig, clock):
    rng, leeway = random.Random(seed), household.Leeway()
    charges = {"sharing_fee": 0.03, rng.choice(("home_peak", "street_peak")): {"per_kw": 0.5}}
    first = msgspec.convert(daemons.TARIFF | charges, Tariff)
    second = msgspec.structs.replace(first, sharing_fee=0.05, standing_charge_per_day=1.7)

    async def until(hour):
        await asyncio.sleep(START_S + 3600 * hour - clock())
        for board in boards:
            board.check_running()
            board.bench.state()

    async with AsyncExitStack() as stack:
        specs = [msgspec.convert(bench, BenchSpec) for bench in _benches(rng, seed, days)]
        benches = [await stack.enter_async_context(Bench(spec, clock)) for spec in specs]
        stack.enter_context(short_cut(benches))
        _write_files(rig, benches, daemons.TARIFF | charges)
        ada, ben = boards = [Board(*pair, clock) for pair in zip(rig.homes, benches, strict=True)]
        for board in boards:
            stack.push_async_callback(board.stop)
            await board.boot(boards)
        dies = {
            24 * day + rng.choice((11, 19, 20, 21, 22)): rng.choice((ada, ada, ben)) for day in range(days)
        }
        dead, back_hour = None, 0
        for hour in range(24 * days + 11):
            if hour == 2:
                wanted = with_tariff(ben.daemon.street, second, daemons.FIRST + timedelta(1))
                proposal = ben.ask("propose", street=wanted).made
            if hour == 9:
                if ada.daemon.street.tariffs != (first,):
                    raise Breach("Ada lives under a tariff that its owner never accepted")
                ada.ask("accept", id=proposal)
            if dead and hour == back_hour:
                await dead.boot(boards)
                dead = None
            if hour == 24 * days + 9:
                for board in boards:
                    board.enter_export(days)
            if hour in dies and not dead:
                dead, back_hour = dies[hour], hour + rng.choice((1, 3, 9))
                dead.hang()
                leeway.misplaced[dead.log] = payments.GAP_KWH
                await until(hour + _LAPSE_S / 3600)
                _check_left_alone(dead)
            await until(hour + 1)
            for board in boards:
                board.log.end_slot()
        logs = {board.daemon.home.key: board.log for board in boards}
        lines = {board.daemon.home.key: board.daemon.home.ledger.days() for board in boards}
        return daemons.judge(
            ada.daemon.street, lambda day: second if day > daemons.FIRST else first, logs, lines, days, leeway
        )


def _check_left_alone(board):
    house = board.bench.house
    if house.car and house.car.wanted_wh > 1 and not house.car.power_w:
        raise Breach(f"the car does not charge {_LAPSE_S:g} s after its board has died")
    if house.tank and not (house.tank.cut_out or house.tank.power_w):
        raise Breach(f"the water is not heated {_LAPSE_S:g} s after its board has died")


def _benches(rng, seed, days):
    inverter, charger, heater = makes(seed)
    kinds = ("sunspec-meter", "sunspec-battery") if inverter == "sunspec" else (inverter,)
    devices = [
        *({"kind": kind, "faults": unkind.READING_LAG} for kind in kinds),
        {"kind": charger} | ({"url": f"ws://127.0.0.1:{free_port()}/garage"} if charger == "ocpp" else {}),
        {"kind": heater, "options": {"quirks": ["boost" if heater == "mypv" else "sensor"]}},
    ]
    draws = [rng.uniform(0.6, 1.3) * (1.2 if h % 24 in (7, 19, 21) else 0.08) for h in range(24 * (days + 2))]
    ada = daemons.profiles(rng, days, 5.0) | {
        "battery": unkind.BATTERY | {"taper": [[90, 2.0]]},
        "inverter_kw": 6,
        "clouds": {"seed": seed},
        "appliances": [unkind.FRIDGE, unkind.during(unkind.OVEN, 18, 19, seed)],
        "car": {"stays": [{"at_s": 18 * 3600, "for_s": 13 * 3600, "kwh": _CAR_KWH}], "every_s": 86_400},
        "tank": {"capacity_kwh": 8, "initial_kwh": 6, "draw_kw": draws, "band_kwh": 0.5},
    }
    ben = daemons.profiles(rng, days, 0.0) | {"appliances": [unkind.during(unkind.HOB, 12, 12.5, seed)]}
    meter = {"kind": "sunspec-meter", "faults": unkind.READING_LAG}
    return {"house": ada, "devices": devices}, {"house": ben, "devices": [meter]}


def _write_files(rig, benches, tariff):
    for name, bench in zip(("Ada", "Ben"), benches, strict=True):
        rig.add(name).served = [{"kind": d.kind, "url": d.url, "unit": d.unit} for d in bench.devices]
    ada, ben = rig.homes
    charger, heater = (
        {"driver": d["kind"], "url": d["url"]} | ({"unit": d["unit"]} if d["url"].startswith("tcp") else {})
        for d in ada.served[-2:]
    )
    heater |= {"accept_no_fail_safe": True} if heater["driver"] == "mypv" else {"sensor": 100}
    wishes = {"car": {"needs": [{"kwh": _CAR_KWH, "by": "07:00"}]}, "tank": {"capacity_kwh": 8, "heat_kw": 3}}
    steering = {"control": True, "battery": unkind.OWNER, "charger": charger, "heater": heater}
    ada.configure(steering | wishes | {"revert_s": _REVERT_S})
    ben.configure({"revert_s": _REVERT_S})
    rig.write_street(daemons.TERMS | {"tariffs": [tariff]})
    for home in rig.homes:  # Each writes what is agreed into a street file of its own.
        (home.folder / "street.json").write_bytes((rig.folder / "street.json").read_bytes())
        home.config.write_text(home.config.read_text().replace("../street.json", "street.json"))
