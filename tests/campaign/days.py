"""Seeded street-days, each with a few kinds of fault that come and go, also on top of each other."""

import random
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from tests.campaign import streets
from tests.campaign.board import described
from tests.campaign.faults import MISHAPS, OVERRIDE, Fault
from tests.campaign.table import Options, Row, each_seed
from tests.campaign.timetable import PLANS_AHEAD_S, SETTLES_AFTER_S, Timetable

_USUAL_SEEDS = 6 * len(MISHAPS)
_LONG_SEEDS = 50 * len(MISHAPS)
_WHOLE_EVERY = 7
# By the seed's remainder. The length shares no factor with the number of faults, so each meets every grain.
_GRAINS = (
    *[streets.COARSE] * 52,
    *[streets.HOURLY] * 3,
    *[streets.FOR_CODES] * 2,
    streets.FINE,
    streets.FIELD,
)


class Verdict(NamedTuple):
    faults: list[str]
    breach: str | None
    checked: Counter[str]
    field_recovery_s: float
    """Zero on a coarse clock, where it would only show the time between cycles."""


def days(options: Options) -> list[Row]:
    verdicts = each_seed(options.seeds(_USUAL_SEEDS, _LONG_SEEDS), live_day)
    rows = {mishap.name: Row(mishap.name) for mishap in MISHAPS}
    total, checked = Row("all runs"), sum((verdict.checked for verdict in verdicts), Counter[str]())
    for verdict in verdicts:
        for row in (*(rows[name] for name in verdict.faults), total):
            row.add([verdict.breach] if verdict.breach else [])
    slowest_s = max((verdict.field_recovery_s for verdict in verdicts), default=0.0)
    total.street_days = checked["street-days"]
    total.note = "\n".join(
        [
            *(f"{count:,} {what}" for what, count in sorted(checked.items())),
            f"{slowest_s:.0f} s to regroup, at worst, at field settings",
        ]
    )
    return [row for row in (*rows.values(), total) if row.tried]


def live_day(
    seed: int,
    mishaps: Sequence[Fault] | None = None,
    grain: streets.Grain | None = None,
    homes: int | None = None,
    whole: bool | None = None,
) -> Verdict:
    """The seed decides the street, and also the faults, the grain and the size unless they are given."""
    rng = random.Random(seed)
    if mishaps is None:
        drawn = MISHAPS[seed % len(MISHAPS)], *rng.sample(MISHAPS, rng.randint(0, 3))
        mishaps = list(dict.fromkeys([*drawn, *[OVERRIDE] * (rng.random() < 0.4)]))
    places = next((mishap.places for mishap in mishaps if mishap.places), None)
    mishaps = [mishap for mishap in mishaps if mishap.places in ((), places)]
    grain = grain or _GRAINS[seed % len(_GRAINS)]
    grain = streets.HOURLY if places and grain.hours else grain
    whole = seed % _WHOLE_EVERY == 0 and grain is not streets.FOR_CODES if whole is None else whole
    homes = homes or (rng.randint(1, 4) if whole else None)
    setting = streets.draw_setting(rng, grain, rng.choice(places) if places else None, homes)
    setting = streets.made_whole(setting, rng) if whole else setting
    scene, breach = Timetable(setting, rng), None
    for mishap in mishaps:
        for from_s, to_s in _spells(scene) if mishap.act else ():
            scene.at(from_s, partial(_strike, scene, mishap, to_s))
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            scene.run_until(setting.end_s)
        scene.audit.check_households()
        if not grain.hours:
            scene.audit.close(scene.street.terms.day_of(int(setting.midnight_s // scene.slot_s) - 1))
    except Exception as error:
        breach = f"--seed {seed}: after {scene.now_s - setting.start_s:.0f} s, {described(error)}"
    lived = {"hours at field settings": grain.hours} if grain.hours else {"street-days": 1}
    checked = Counter(lived) + scene.audit.checked
    return Verdict(
        [m.name for m in mishaps], breach, checked, scene.audit.slowest_recovery_s if grain.hours else 0.0
    )


def _spells(scene: Timetable) -> Iterator[tuple[float, float]]:
    """When one kind of fault begins and ends. Many begin just as the homes plan, or settle."""
    rng, setting, slot_s = scene.rng, scene.setting, scene.slot_s
    last_s = setting.end_s - (2.1 * slot_s if setting.grain.hours else 3 * slot_s + 3600)
    field = setting.grain.cycle_s < PLANS_AHEAD_S
    starts_s = [setting.midnight_s + rng.choice((SETTLES_AFTER_S - 3, -rng.uniform(0, slot_s)))]
    for _ in range(rng.randint(1, 3)):
        any_s = rng.uniform(setting.start_s, last_s)
        planning_s = (any_s // slot_s + 1) * slot_s - (120 if field else PLANS_AHEAD_S) - rng.uniform(0, 2)
        starts_s.append(rng.choice((any_s, planning_s)))
    free_s = setting.start_s
    for start_s in sorted(starts_s):
        if free_s <= start_s < last_s:
            free_s = min(start_s + rng.choice((rng.uniform(5, 120), rng.uniform(0.1, 3) * slot_s)), last_s)
            yield start_s, free_s


def _strike(scene: Timetable, mishap: Fault, until_s: float) -> None:
    assert mishap.act is not None
    audit, from_s, scene.struck = scene.audit, scene.now_s, [scene.rng.choice(scene.boards)]
    harm = mishap.act(scene, scene.struck[0])

    def end() -> None:
        next(harm, None)
        if mishap.parts:
            audit.parted -= 1
            audit.disturbed(scene.now_s)
        scene.cycle_soon()

    next(harm)
    audit.parted += mishap.parts
    audit.widen(mishap.widens, scene.struck, until_s - from_s)
    scene.cycle_soon()
    scene.at(until_s, end)
