"""Odd streets, and checks that share no code with what they check."""

from dataclasses import replace

import numpy as np

from controller.core.negotiation.negotiate import negotiate
from controller.core.planning.problem import Battery, Household, Market
from tests import lockstep
from tests.central import solve_central


def odd_battery(rng, slots):
    capacity = rng.choice([0.0, 0.3, 5.0, 13.5], p=[0.04, 0.1, 0.43, 0.43])
    low = capacity * rng.choice([0, 0.2, 1], p=[0.45, 0.5, 0.05])
    return Battery(
        capacity_kwh=capacity,
        initial_kwh=rng.choice([0, low, capacity, capacity * rng.random(), capacity * 1.05]),
        charge_kw=rng.choice([0, 1, 2.5, 20], p=[0.06, 0.3, 0.5, 0.14]),
        discharge_kw=rng.choice([0, 1, 2.5, 20], p=[0.06, 0.3, 0.5, 0.14]),
        min_kwh=low,
        wear_per_kwh=rng.choice([0, 0.02, 0.1]),
        end_value_per_kwh=rng.choice([0, 0.1, 0.2, 0.7], p=[0.3, 0.3, 0.3, 0.1]),
        charge_efficiency=rng.choice([1, 0.95, 0.8]),
        discharge_efficiency=rng.choice([1, 0.95, 0.8]),
        idle_slots=int(rng.choice([0, 2, slots], p=[0.8, 0.16, 0.04])),
    )


def odd_street(seed, homes=None, *, negative=False, export_limit=False):
    """Ties, zeros, batteries out of bounds, selling above the buy price, limits that cannot be met."""
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 2, 7, 24, 40], p=[0.05, 0.05, 0.2, 0.5, 0.2]))
    buy = rng.choice([0, 0.1, 0.2, 0.5], slots) if rng.random() < 0.5 else rng.uniform(0, 0.5, slots)
    buy = (buy - 0.15 * negative) * (rng.random() > 0.03)
    sell = [buy, 0.8 * buy, 0 * buy, np.full(slots, 0.15)][rng.integers(4)]
    market = Market(
        slot_hours=rng.choice([0.25, 0.5, 1.0]),
        buy=buy,
        sell=sell,
        import_limit_kw=rng.choice([None, None, 0.0, 2.0, 6.0]),
        export_limit_kw=rng.choice([0.0, 2.0, 6.0]) if export_limit else None,
        overload_per_kwh=rng.choice([None, None, 0.3]),
    )
    households = [
        Household(
            rng.normal(0.3, 2, slots).round(1), odd_battery(rng, slots) if rng.random() < 0.75 else None
        )
        for _ in range(homes or rng.integers(1, 7))
    ]
    return market, households


def parts(case):
    return case.market(), [home.household() for home in case.homes]


def agree(market, households, method="admm", memories=None, tap=None, **options):
    """Every home's agreement, and every home's memory."""
    memories = memories or [None] * len(households)
    scripts = [
        negotiate(circle, method, market, household, memory=memory, **options)
        for circle, household, memory in zip(
            lockstep.circles(len(households)), households, memories, strict=True
        )
    ]
    agreements, memories = zip(*lockstep.run(scripts, tap), strict=True)
    return agreements, memories


def walked_cost(market, household, battery_kw):
    """The battery's own cost, slot by slot. Fails if the schedule breaks any of its limits."""
    battery, hours = household.battery, market.slot_hours
    if battery is None:
        assert not battery_kw.any()
        return 0.0
    assert not battery_kw[: battery.idle_slots].any()
    stored, wear, slack = battery.initial_kwh, 0.0, 1e-9 * max(battery.capacity_kwh, battery.initial_kwh)
    for kw in battery_kw:
        assert -battery.charge_kw * (1 + 1e-9) <= kw <= battery.discharge_kw * (1 + 1e-9)
        stored -= hours * (kw / battery.discharge_efficiency if kw > 0 else kw * battery.charge_efficiency)
        wear += battery.wear_per_kwh * hours * max(kw, 0)
        assert stored >= min(battery.min_kwh, battery.initial_kwh) - slack
        assert stored <= max(battery.capacity_kwh, battery.initial_kwh) + slack
    return wear - battery.end_value_per_kwh * (stored - battery.initial_kwh)


def objective(market, households, schedules_kw):
    """What these schedules truly cost, with the charge for overload."""
    overload = 5 * max(abs(market.buy)) if market.overload_per_kwh is None else market.overload_per_kwh
    grid_kw = sum(home.net_kw for home in households) - sum(schedules_kw)
    cost = sum(walked_cost(market, home, kw) for home, kw in zip(households, schedules_kw, strict=True))
    for kw, buy, sell in zip(grid_kw, market.buy, market.sell, strict=True):
        limit_kw = market.import_limit_kw if kw > 0 else market.export_limit_kw
        beyond_kw = 0 if limit_kw is None else max(abs(kw) - limit_kw, 0)
        cost += market.slot_hours * (kw * (buy if kw > 0 else sell) + overload * beyond_kw)
    return cost


def sells_above_buying(market):
    return bool((market.sell > market.buy).any())


def shortfall(market, households, agreements, *, one_way=False):
    """How much dearer than the optimum the plan is, as a part of the batteries' value."""
    best = solve_central(market, households, one_way=one_way).cost
    idle = objective(market, households, [0 * home.net_kw for home in households])
    planned = objective(market, households, [agreement.schedule.battery_kw for agreement in agreements])
    return (planned - best) / max(idle - best, 0.01 * len(households))


def rescaled(market, households, power, price):
    def battery(b):
        sizes = ("capacity_kwh", "initial_kwh", "min_kwh", "charge_kw", "discharge_kw")
        changes = {key: getattr(b, key) * power for key in sizes}
        changes |= {key: getattr(b, key) * price for key in ("wear_per_kwh", "end_value_per_kwh")}
        return replace(b, **changes)

    return (
        replace(market, buy=market.buy * price, sell=market.sell * price),
        [Household(home.net_kw * power, home.battery and battery(home.battery)) for home in households],
    )
