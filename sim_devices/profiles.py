"""What happens to a house whatever its inverter does: demand, sunshine and power cuts.

All of it follows from the seeds and the time alone, so it does not depend on how the house is stepped.
Each function gives a value and the time until which it holds, which is always later than `now`.
"""

import math
import random
from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

from sim_devices.specs import Appliance, Clouds, HouseSpec, Surprises

_DAY_S = 86_400
_EDGE_STEPS = 3
_LONGEST_SPELLS_A_BLOCK = 8


class Conditions(NamedTuple):
    """What the household wants and the roof could give, and whether the grid is down."""

    demand_w: float
    sun_w: float
    power_cut: bool
    until_s: float


def conditions(spec: HouseSpec, start_s: float, now: float) -> Conditions:
    demand_w, sun_w, until_s = _demand_and_sun(spec, start_s, now)
    power_cut = False
    for cut in spec.power_cuts:
        begin_s, end_s = start_s + cut.at_s, start_s + cut.at_s + cut.for_s
        if now < end_s:
            power_cut |= begin_s <= now
            until_s = min(until_s, begin_s if now < begin_s else end_s)
    return Conditions(demand_w, sun_w, power_cut, until_s)


def _demand_and_sun(spec: HouseSpec, start_s: float, now: float) -> tuple[float, float, float]:
    step, until_s = _period(now, start_s, spec.step_s)
    if not (spec.repeat or 0 <= step < max(len(spec.load_kw), len(spec.pv_kw))):
        return 0.0, 0.0, start_s if step < 0 else math.inf
    demand_w = 1000 * spec.load_kw[step % len(spec.load_kw)] if spec.load_kw else 0.0
    sun_w = 1000 * spec.pv_kw[step % len(spec.pv_kw)] if spec.pv_kw else 0.0
    if spec.surprises:
        kettle_w, sunlight, end_s = _surprises(spec.surprises, start_s, now)
        demand_w, sun_w, until_s = demand_w + kettle_w, sun_w * sunlight, min(until_s, end_s)
    for place, appliance in enumerate(spec.appliances):
        appliance_w, end_s = _appliance(appliance, place, now)
        demand_w, until_s = demand_w + appliance_w, min(until_s, end_s)
    if spec.clouds and sun_w:
        sunlight, end_s = _sunlight(spec.clouds, now)
        sun_w, until_s = sun_w * sunlight, min(until_s, end_s)
    return demand_w, sun_w, until_s


def _surprises(spec: Surprises, start_s: float, now: float) -> tuple[float, float, float]:
    kettle, kettle_end_s = _period(now, start_s, spec.kettle_s)
    cloud, cloud_end_s = _period(now, start_s, spec.cloud_s)
    chance = spec.kettles_per_day * spec.kettle_s / _DAY_S
    boiling = random.Random(f"kettle {spec.seed} {kettle}").random() < chance
    draws = random.Random(f"cloud {spec.seed} {cloud}")
    sunlight = draws.uniform(0.2, 0.8) if draws.random() < spec.cloud_share else 1.0
    return 1000 * spec.kettle_kw * boiling, sunlight, min(kettle_end_s, cloud_end_s)


def _appliance(spec: Appliance, place: int, now: float) -> tuple[float, float]:
    in_use, until_s = _in_use(spec.hours, now)
    if not in_use:
        return 0.0, until_s
    cycle, end_s = _period(now, 0.0, spec.period_s)
    wait, length = _burst(spec.duty, spec.jitter, spec.seed, place, cycle)
    on_s = (cycle + wait) * spec.period_s
    off_s = (cycle + wait + length) * spec.period_s
    if now < on_s:
        return 0.0, min(until_s, on_s, end_s)
    if now < off_s:
        return 1000 * spec.power_kw, min(until_s, off_s, end_s)
    return 0.0, min(until_s, end_s)


def _in_use(hours: tuple[tuple[float, float], ...], now: float) -> tuple[bool, float]:
    day, until_s = _period(now, 0.0, _DAY_S)
    in_use = False
    for first, last in hours:
        begin_s, end_s = day * _DAY_S + 3600 * first, day * _DAY_S + 3600 * last
        in_use |= begin_s <= now < end_s if first <= last else not end_s <= now < begin_s
        for edge_s in (begin_s, end_s):
            if now < edge_s < until_s:
                until_s = edge_s
    return in_use, until_s


@lru_cache(maxsize=256)
def _burst(duty: float, jitter: float, seed: int, place: int, cycle: int) -> tuple[float, float]:
    """When in one cycle the heat comes on, and for how long, as shares of it. The mean length is the duty."""
    if not jitter:
        return 0.0, duty
    draws = random.Random(f"appliance {seed} {place} {cycle}")
    length = duty + jitter * min(duty, 1 - duty) * draws.uniform(-1, 1)
    return jitter * (1 - length) * draws.random(), length


def _sunlight(spec: Clouds, now: float) -> tuple[float, float]:
    block, _ = _period(now, 0.0, _LONGEST_SPELLS_A_BLOCK * spec.longest_s)
    ends_s, sunlight = _sky(spec, block)
    spell = bisect_right(ends_s, now)
    return sunlight[spell], ends_s[spell]


@lru_cache(maxsize=64)
def _sky(spec: Clouds, block: int) -> tuple[list[float], list[float]]:
    """The ends of one block's spells, and the sunlight in each. Blocks let any time be looked up at once."""
    draws = random.Random(f"sky {spec.seed} {block}")
    block_s = _LONGEST_SPELLS_A_BLOCK * spec.longest_s
    at_s, end_s = block * block_s, (block + 1) * block_s
    ends_s: list[float] = []
    sunlight: list[float] = []
    while at_s < end_s:
        length_s = spec.shortest_s * (spec.longest_s / spec.shortest_s) ** draws.random()
        light = spec.darkest + (1 - spec.darkest) * draws.random() / 2 if draws.random() < spec.share else 1.0
        if sunlight and spec.edge_s and light != (before := sunlight[-1]):
            for step in range(1, _EDGE_STEPS + 1):
                ends_s.append(min(at_s + min(spec.edge_s, length_s) * step / _EDGE_STEPS, end_s))
                sunlight.append(before + (light - before) * step / (_EDGE_STEPS + 1))
        at_s += length_s
        ends_s.append(min(at_s, end_s))
        sunlight.append(light)
    return ends_s, sunlight


def _period(now: float, start_s: float, length_s: float) -> tuple[int, float]:
    """The number of the period that holds `now`, and its end, which is later than `now` despite rounding."""
    number = int((now - start_s) // length_s)
    if start_s + (number + 1) * length_s <= now:
        number += 1
    return number, start_s + (number + 1) * length_s
