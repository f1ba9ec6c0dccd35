"""The strategies that are the daemon: real `Home`s that live through the scored slots in simulated houses.

A home is given its own past and the prices. All else it learns from its meter as the slots go by.
"""

import sys
from collections.abc import Callable

import msgspec
import numpy as np

from controller.backtest.charges import replayed_tariffs, set_peaks_so_far
from controller.backtest.outcome import Outcome, Payments, Progress
from controller.backtest.scenario import History, Scenario
from controller.backtest.splits import payments_by_rule
from controller.config.case import Case, CaseBattery, CaseHome
from controller.core.forecast.prices import Published
from controller.core.planning.problem import Vector
from controller.simulation.direct import DirectStreet
from controller.simulation.from_case import battery_settings, house_spec, street_terms
from controller.simulation.street import SimHome, SimStreet, Site, stepped_settings

SlotWatcher = Callable[[SimStreet, int], None]
"""Called when each scored slot has been lived."""


def coopgrid(scenario: Scenario, progress: Progress, watch: SlotWatcher | None = None) -> Outcome:
    street = _build(scenario, following=True)
    for site in street.sites:
        site.home.ledger.reporter.trusts_zeros = True
    battery_kw = _live(street, scenario, progress, watch)
    street.close_day()
    payments = _payments(street, scenario)
    doubt = None if payments else "the homes did not settle every day"
    return Outcome(battery_kw, payments, doubt, [_shadow_kw(site, scenario) for site in street.sites])


def plan_only(scenario: Scenario, progress: Progress) -> Outcome:
    return Outcome(_live(_build(scenario, following=False), scenario, progress))


def _build(scenario: Scenario, *, following: bool) -> SimStreet:
    market, slot_s, learnt = scenario.market, scenario.slot_s, scenario.learn_slots
    start_s = scenario.scored.start * slot_s
    case = Case(
        slot_s / 60,
        market.buy.tolist(),
        market.sell.tolist(),
        [_case_home(home, learnt) for home in scenario.homes],
        method=scenario.method,
        import_limit_kw=market.import_limit_kw,
        export_limit_kw=market.export_limit_kw,
        overload_per_kwh=market.overload_per_kwh,
    )
    terms = street_terms(case) | {
        "timezone": scenario.zone.key,
        "following": following,
        # Terms are hashed without their defaults, which msgspec knows by identity, and a worker gets a copy.
        "split": sys.intern(scenario.split),
    }
    terms["tariffs"] = replayed_tariffs(scenario, *street_terms(case)["tariffs"])
    residents = []
    for history, home in zip(scenario.homes, case.homes, strict=True):
        battery = battery_settings(home)
        if battery and not history.end_value_stated:
            battery = msgspec.structs.replace(battery, end_value_per_kwh=None)
        residents.append(
            SimHome(home.name, house_spec(home, start_s, slot_s), stepped_settings(battery, slot_s))
        )
    prices = Published.from_arrays(start_s, slot_s, market.buy, market.sell)
    street = DirectStreet(residents, terms, start_s, prices=prices)
    for site, history in zip(street.sites, scenario.homes, strict=True):
        site.home.outlook.learner.learn(scenario.first_slot, history.load_kw[:learnt], history.pv_kw[:learnt])
    set_peaks_so_far(street, scenario)
    return street


def _case_home(home: History, learnt: int) -> CaseHome:
    battery = None
    if home.battery:
        battery = CaseBattery(**{key: getattr(home.battery, key) for key in CaseBattery.__struct_fields__})
    return CaseHome(home.name, home.load_kw[learnt:].tolist(), home.pv_kw[learnt:].tolist(), battery)


def _live(
    street: SimStreet, scenario: Scenario, progress: Progress, watch: SlotWatcher | None = None
) -> list[Vector]:
    """Each battery's mean power per slot, from the houses' own counters."""
    count = len(scenario.scored)
    given_wh = np.zeros((count + 1, len(street.sites)))
    for slot in range(count):
        street.live_slot()
        if watch:
            watch(street, slot)
        states = (site.house.state() for site in street.sites)
        given_wh[slot + 1] = [state.discharged_wh - state.charged_wh for state in states]
        progress((slot + 1) / count)
    return list(np.diff(given_wh, axis=0).T * 3.6 / scenario.slot_s)


def _shadow_kw(site: Site, scenario: Scenario) -> Vector:
    slots = (site.saved.slots[slot * scenario.slot_s] for slot in scenario.scored)
    return np.array([slot.mean_kw(slot.shadow_discharged_wh - slot.shadow_charged_wh) for slot in slots])


def _payments(street: SimStreet, scenario: Scenario) -> Payments | None:
    first, last = (scenario.time_of(scenario.scored[end]).date() for end in (0, -1))
    statements = [
        [
            state.shown
            for day, state in site.saved.days.items()
            if first <= day <= last and state.shown and state.shown.final
        ]
        for site in street.sites
    ]
    if any(len(days) <= (last - first).days for days in statements):
        return None
    return Payments(
        sum(day.bill_cents for day in statements[0]),
        [sum(day.payment_cents for day in days) for days in statements],
        [sum(day.discount_cents for day in days) for days in statements],
        [sum(day.alone_cents for day in days) for days in statements],
        [sum(day.battery_cents for day in days) for days in statements],
        [sum(day.standing_cents for day in days) for days in statements],
        payments_by_rule(street.sites, statements),
    )
