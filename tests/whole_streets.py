"""Made-up streets of whole homes, for tests and benchmarks. The same seed gives the same street."""

import numpy as np
from msgspec.structs import replace

from controller.config.case import CaseCar, CaseStay, CaseTank
from controller.core.planning.connection import Connection
from controller.core.planning.money import charges
from controller.core.planning.unsteered import unsteered
from controller.simulation.generated import street

KINDS = ("cars and tanks", "fee", "home peaks", "street peak", "negative prices", "everything")


def whole_street(homes, kind, *, seed=0, slots=96, step_minutes=15):
    """From noon to noon, so that cars stay overnight."""
    rng, everything = np.random.default_rng([seed, 1]), kind == "everything"
    tariff = "time-of-use" if kind == "cars and tanks" else "spot"
    case = street(homes, tariff, seed=seed, slots=slots, step_minutes=step_minutes)

    def from_noon(values):
        return values and np.roll(values, -720 // step_minutes).tolist()

    buy, sell = np.array(from_noon(case.buy)), np.array(from_noon(case.sell))
    if kind == "negative prices":
        drop = 0.15 * (sell < np.quantile(sell, 0.25))
        buy, sell = buy - drop, sell - drop
    members = []
    for home in case.homes:
        home = replace(home, load_kw=from_noon(home.load_kw), pv_kw=from_noon(home.pv_kw))
        if everything or kind == "cars and tanks":
            home = _with_appliances(rng, home, step_minutes / 60)
        if everything or kind == "home peaks":
            home = replace(home, peak_per_kw=4.45, peak_so_far_kw=float(rng.choice([1.0, 2.5, 4.0])))
        if home.pv_kw and (everything or kind == "negative prices"):
            most_kw = max(home.pv_kw)
            curtail = bool(rng.random() < 0.7)
            home = replace(home, curtail=curtail, inverter_kw=0.9 * most_kw, export_limit_kw=0.6 * most_kw)
        members.append(home)
    return replace(
        case,
        buy=buy.tolist(),
        sell=sell.tolist(),
        homes=members,
        sharing_fee=0.051 if everything or kind == "fee" else 0.0,
        peak_per_kw=12.0 if kind == "street peak" else 0.0,
        peak_so_far_kw=homes * float(rng.uniform(0, 0.5)),
    )


def idle_cost(market, homes):
    """With nothing steered. It only sets the scale by which a plan's distance from the optimum is judged."""
    idle_kw = [unsteered(home, market.slot_hours).grid_kw(home) for home in homes]
    own = sum(charges(market, *pair) for pair in zip(homes, idle_kw, strict=True))
    return Connection(market).cost(sum(idle_kw)) + own


def _with_appliances(rng, home, hours):
    slots, car, tank = len(home.load_kw), None, None
    if rng.random() < 0.6:
        first = int(rng.uniform(0.1, 0.45) * slots)
        last = min(first + int(rng.uniform(0.15, 0.6) * slots), slots - 1)
        charge_kw = float(rng.choice([3.7, 7.4, 11.0]))
        kwh = min(rng.uniform(4, 25), 0.5 * min(charge_kw, 7.4) * hours * (last - first + 1))
        car = CaseCar(charge_kw, [CaseStay(first, last, round(float(kwh), 2))])
    if rng.random() < 0.6:
        draw_kw = np.full(slots, 0.05)
        for part in rng.choice([0.28, 0.36, 0.42, 0.76, 0.82], 3, replace=False):
            draw_kw[int((part + rng.uniform(0, 0.03)) * slots)] += rng.uniform(0.5, 2.5) / hours
        tank = CaseTank(7.0, 3.0, 3.0, draw_kw.round(3).tolist())
    return replace(home, car=car, tank=tank, fuse_kw=11.0)
