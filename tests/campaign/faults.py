"""The faults. Each is a generator that does its harm, yields for as long as it lasts, and then undoes it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import msgspec

from controller.core.control.overrides import Request
from controller.core.control.reading import Counters, Reading
from controller.core.forecast.series import Series
from controller.core.home.street import Member
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.core.protocol.sealing import VERSION
from tests.campaign import bad_datagrams
from tests.campaign.batteries import UNSET_BEFORE_S
from tests.campaign.board import Board, Outgoing
from tests.campaign.streets import CLOCKS_BACK, CLOCKS_FORWARD, DAY_S
from tests.campaign.timetable import Timetable

Act = Callable[[Timetable, Board], Iterator[None]]
_NEEDED = ("grid_kw", "battery_kw", "charge_percent")
_ABSURD = (math.nan, math.inf, -math.inf, 1e12, -1e12, 2.0**32, -(2.0**31))


class Fault(NamedTuple):
    name: str
    act: Act | None
    parts: bool = True
    """Whether it is an excuse for not planning together."""
    widens: tuple[str, ...] = ()
    """The amounts of `Leeway` that it adds to. `Audit.widen` says by how much."""
    places: tuple[tuple[str, str], ...] = ()


def _quality(**ranges: tuple[float, float]) -> Act:
    def act(scene: Timetable, _: Board) -> Iterator[None]:
        network = scene.network
        before = {name: getattr(network.quality, name) for name in ranges}
        drawn = {name: scene.rng.choice((scene.rng.uniform(*span), span[1])) for name, span in ranges.items()}
        network.quality = replace(network.quality, **drawn)
        yield
        network.quality = replace(network.quality, **before)

    return act


def _split(scene: Timetable, board: Board, both_ways: bool) -> Iterator[None]:
    keys = [other.home.key for other in scene.boards]
    side = [key for key in keys if key == board.home.key or scene.rng.random() < 0.3]
    cut = {(one, other) for one in side for other in keys if other not in side}
    if scene.rng.random() < 0.25:
        cut = set(sorted(cut)[:1])  # Two homes cannot reach each other, and both reach all the rest.
    back = {(other, one) for one, other in cut}
    cut = cut | back if both_ways else scene.rng.choice((cut, back))
    scene.network.cut |= cut
    yield
    scene.network.cut -= cut


def _crash(scene: Timetable, board: Board) -> Iterator[None]:
    scene.crash(board)
    yield
    scene.boot(board)


def _crash_mid_step(scene: Timetable, board: Board) -> Iterator[None]:
    """Before its records are stored, or after that with only some of its datagrams sent. It may come back soon."""
    rng, steps = scene.rng, int(60 ** scene.rng.random())

    def last_act(outgoing: Outgoing) -> Outgoing:
        sent = outgoing[: rng.randint(0, len(outgoing))] if rng.random() < 0.7 and board.record() else []
        scene.crash(board)
        return sent

    def dies() -> Callable[[Outgoing], Outgoing] | None:
        nonlocal steps
        steps -= 1
        return None if steps else last_act

    def restart() -> None:
        if board.dies is dies and not board.running:
            scene.boot(board)
            scene.cycle_soon()

    board.dies = dies
    if rng.random() < 0.5:
        scene.at(scene.now_s + rng.uniform(3, 30), restart)
    yield
    board.dies = None
    if not board.running:
        scene.boot(board)


def _crash_convener(scene: Timetable, _: Board) -> Iterator[None]:
    slot, terms = round(scene.now_s / scene.slot_s), scene.street.terms
    keys = terms.planners(terms.day_of(slot)).keys
    convener = next(b for b in scene.boards if b.home.key == keys[slot % len(keys)])
    scene.struck = [convener]
    return _crash_mid_step(scene, convener)


def _boot_in_1970(scene: Timetable, board: Board) -> Iterator[None]:
    board.clock_error_s = -scene.now_s
    scene.boot(board)
    yield
    board.clock_error_s = 0.0


def _clock_jump(scene: Timetable, board: Board) -> Iterator[None]:
    size_s = scene.rng.choice((5, 40, 200, scene.slot_s, 5 * 3600, DAY_S, 9 * DAY_S, 400 * DAY_S))
    board.clock_error_s = scene.rng.choice((-1, 1)) * size_s
    yield
    board.clock_error_s = 0.0


def _clock_skew(scene: Timetable, board: Board) -> Iterator[None]:
    board.clock_error_s = scene.rng.uniform(-15, 15)
    yield
    board.clock_error_s = 0.0


def _misread(
    scene: Timetable, board: Board, distort: Callable[[Reading], Reading], blind: bool
) -> Iterator[None]:
    board.distort = distort
    board.blind_since_s, board.gauge_stuck = scene.now_s if blind else math.inf, False
    yield
    if board.distort is distort:
        board.distort, board.blind_since_s = None, math.inf


def _stale(scene: Timetable, board: Board) -> Iterator[None]:
    lost: dict[str, Any] = scene.rng.choice([*({name: None} for name in _NEEDED), {}])
    return _misread(scene, board, lambda read: replace(read, **lost) if lost else Reading(), True)


def _stuck_gauge(scene: Timetable, board: Board) -> Iterator[None]:
    percent = board.read().charge_percent if board.distort is None else None
    misreading = _misread(scene, board, lambda read: replace(read, charge_percent=percent), False)
    next(misreading)
    board.gauge_stuck = board.gauge_trusted = True
    yield
    next(misreading, None)
    board.gauge_stuck = False


def _absurd(scene: Timetable, board: Board) -> Iterator[None]:
    rng = scene.rng
    name = rng.choice((*_NEEDED, "pv_kw", "capacity_kwh", "max_charge_kw", "max_discharge_kw", "counters"))
    always = rng.random() < 0.5

    def distort(reading: Reading) -> Reading:
        value: Any = rng.choice(_ABSURD)
        if name == "counters":
            value = replace(reading.counters, **{rng.choice(fields(Counters)).name: value})
        return replace(reading, **{name: value}) if always or rng.random() < 0.5 else reading

    return _misread(scene, board, distort, always and name in _NEEDED)


def _power_cut(scene: Timetable, board: Board) -> Iterator[None]:
    """In one home or the whole street. A board without a battery behind it goes down too."""
    hit = scene.struck = scene.rng.choice(([board], scene.boards))
    for each in hit:
        each.log.set_power_cut(True)
        if not each.house.capacity_wh:
            scene.crash(each)
    yield
    for each in hit:
        each.log.set_power_cut(False)
        if not each.running:
            scene.boot(each)


def _disobedient(scene: Timetable, board: Board) -> Iterator[None]:
    board.disobeys = scene.rng.choice((lambda kw: None, lambda kw: 0.0, lambda kw: kw / 3))
    yield
    board.disobeys = None


def _full_disk(scene: Timetable, board: Board) -> Iterator[None]:
    board.disk_full = True
    yield
    board.disk_full = False


def _other_street_file(scene: Timetable, board: Board) -> Iterator[None]:
    terms, rng = scene.street.terms, scene.rng
    newcomer = Member("newcomer", key_text(Identity(rng.randbytes(KEY_BYTES)).public))
    changes: tuple[dict[str, object], ...] = (
        {"import_limit_kw": 77.0},
        {"horizon_hours": terms.horizon_hours / 2},
        {"slot_minutes": terms.slot_minutes * 2},
        {"timezone": "Asia/Kolkata"},
        {"homes": (*terms.homes, newcomer)},
        {"tariffs": (msgspec.structs.replace(terms.tariffs[0], wear_per_kwh=0.07),)},
    )
    board.street = msgspec.structs.replace(terms, **rng.choice(changes))
    scene.boot(board)
    yield
    board.street = terms
    scene.boot(board)


def _other_prices(scene: Timetable, board: Board) -> Iterator[None]:
    true, scene.audit.mispriced = scene.setting.prices, True
    buy, known = true.buy, int((true.buy.end_s < scene.now_s + scene.rng.choice((-1, 2)) * 3600).sum())
    fewer = Series(buy.start_s[:known], buy.end_s[:known], buy.values[:known])
    board.home.learn_prices(
        replace(true, buy=scene.rng.choice((fewer, replace(buy, values=1.5 * buy.values))))
    )
    yield
    board.home.learn_prices(true)


def _other_version(scene: Timetable, board: Board) -> Iterator[None]:
    board.wire_version = VERSION + 1
    scene.boot(board)
    yield
    board.wire_version = VERSION
    scene.boot(board)


def _override(scene: Timetable, board: Board) -> Iterator[None]:
    rng, minutes = scene.rng, scene.slot_s / 60 * scene.rng.uniform(0.1, 4)
    requests = (
        *(Request(kind, minutes) for kind in ("pause", "observe", "hold", "charge", "discharge")),
        Request("charge", minutes, power_kw=1.5),
        Request("discharge", minutes, power_kw=900),
        Request("reserve", minutes, reserve_percent=rng.choice((50, 100))),
        Request("reserve", minutes, reserve_percent=80),
    )

    def ask(request: Request) -> None:
        if board.running and board.house.capacity_wh and scene.now_s + board.clock_error_s > UNSET_BEFORE_S:
            board.ask(request, scene.now_s)
            scene.audit.widen(("missteered",), [board], 60 * minutes)

    ask(rng.choice(requests))
    yield
    if rng.random() < 0.3:
        ask(Request("clear"))


_DEAD, _WRONG_TIME = ("gap", "withheld"), ("misplaced", "missteered", "denied")
OVERRIDE = Fault("the owner's overrides", _override, parts=False)
MISHAPS = (
    Fault("loss, up to 50 %", _quality(loss=(0.05, 0.5))),
    Fault("delay, up to 3 s", _quality(delay_s=(0.02, 3.0))),
    Fault("duplication", _quality(duplication=(0.1, 1.0)), parts=False),
    Fault("reordering", _quality(jitter_s=(0.01, 1.0))),
    Fault("one-way split", partial(_split, both_ways=False)),
    Fault("two-way split", partial(_split, both_ways=True)),
    Fault("crash between steps", _crash, widens=_DEAD),
    Fault("crash within a step", _crash_mid_step, widens=_DEAD),
    Fault("crash of the convener", _crash_convener, widens=_DEAD),
    Fault("clock starts in 1970", _boot_in_1970, widens=_DEAD),
    Fault("clock some seconds off", _clock_skew, parts=False, widens=("skew",)),
    Fault("clock jumps", _clock_jump, widens=_WRONG_TIME),
    Fault("clocks go forward", None, places=CLOCKS_FORWARD),
    Fault("clocks go back", None, places=CLOCKS_BACK),
    Fault("stale readings", _stale, parts=False, widens=_DEAD),
    Fault("stuck charge reading", _stuck_gauge, parts=False, widens=("missteered",)),
    Fault("absurd readings", _absurd, parts=False, widens=_DEAD),
    Fault("power cut", _power_cut, widens=("gap", "missteered", "denied")),
    Fault("battery ignores commands", _disobedient, parts=False, widens=("missteered",)),
    Fault("full disk", _full_disk, parts=False),
    Fault("other street file", _other_street_file, widens=("gap",)),
    Fault("other prices", _other_prices, widens=("missteered",)),
    Fault("other wire version", _other_version),
    Fault("strangers", bad_datagrams.strangers, parts=False),
    Fault("altered datagrams", bad_datagrams.altered, parts=False),
    Fault("replays", bad_datagrams.replayed, parts=False),
    Fault("replays after a restart", bad_datagrams.replayed_after_restart, parts=False),
    Fault("member sends absurd numbers", bad_datagrams.absurd_member, widens=("lies",)),
    Fault("member sends malformed messages", bad_datagrams.malformed_member, widens=("lies",)),
    OVERRIDE,
)
