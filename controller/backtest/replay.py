"""The strategies that are the daemon: real `Home`s that live through the scored slots in simulated houses.

A home is given its own past and the prices. All else it learns from its meter as the slots go by.

The homes are the daemon's, but hand each other their messages in memory, without seals or masks. A test holds
that the simulated network gives the same result. `plan_only` plans from the same replay's forecasts, to within
1 % in place of 0.1 %. With cars, tanks or peak charges it needs a second replay.

Gaps in the learning days stay gaps. With no learning days the homes start knowing nothing of the sun, and their
first day can cost more than the rules'.
"""

from collections.abc import Callable
from dataclasses import replace

import msgspec
import numpy as np

from controller.backtest.charges import replayed_tariffs, set_peaks_so_far
from controller.backtest.outcome import Outcome, Payments, Progress, steered
from controller.backtest.scenario import History, Scenario
from controller.backtest.splits import payments_by_rule
from controller.config.case import Case, CaseBattery, CaseCar, CaseHome, CaseStay, CaseTank
from controller.core.forecast.prices import Published
from controller.core.planning.problem import Steered, Vector
from controller.simulation.direct import DirectStreet
from controller.simulation.from_case import street_terms
from controller.simulation.street import SimStreet, Site
from controller.simulation.whole_home import resident

SlotWatcher = Callable[[SimStreet, int], None]
"""Called when each scored slot has been lived."""
_NOTICED_KWH = 0.05


def coopgrid(scenario: Scenario, progress: Progress, watch: SlotWatcher | None = None) -> Outcome:
    street = _build(scenario, following=True)
    for site in street.sites:
        site.home.ledger.reporter.trusts_zeros = True
    lived = _live(street, scenario, progress, watch)
    for site in street.sites:
        if tank := site.house.tank:  # What it would heat after the last slot belongs on no bill.
            tank.spec = msgspec.structs.replace(tank.spec, heat_kw=0.0)
            site.house.allow(tank, 0.0)
    street.close_day()
    payments = _payments(street, scenario)
    return replace(
        lived,
        payments=payments,
        doubt=lived.doubt if payments else "the homes did not settle every day",
        shadow_kw=[_shadow_kw(site, scenario) for site in street.sites],
        shadow_steered=[
            _shadow_steered(site, scenario, done)
            for site, done in zip(street.sites, steered(scenario, lived), strict=True)
        ],
    )


def plan_only(scenario: Scenario, progress: Progress) -> Outcome:
    return _live(_build(scenario, following=False), scenario, progress)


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
        "split": scenario.split,
    }
    terms["tariffs"] = replayed_tariffs(scenario, *street_terms(case)["tariffs"])
    residents = []
    for history, home in zip(scenario.homes, case.homes, strict=True):
        whole = resident(_equipped(home, history), start_s, slot_s, foreseen=False)
        if (battery := whole.settings.battery) and not history.end_value_stated:
            battery = msgspec.structs.replace(battery, end_value_per_kwh=None)
        residents.append(replace(whole, settings=replace(whole.settings, battery=battery)))
    prices = Published.from_arrays(start_s, slot_s, market.buy, market.sell)
    street = DirectStreet(residents, terms, start_s, prices=prices)
    for site, history in zip(street.sites, scenario.homes, strict=True):
        site.home.outlook.learner.learn(scenario.first_slot, history.load_kw[:learnt], history.pv_kw[:learnt])
        if (tank := site.home.appliances.tank) and history.tank and history.past_draw_kw is not None:
            for slot in np.flatnonzero(~np.isnan(history.past_draw_kw)).tolist():
                tank.learn(scenario.first_slot + slot, float(history.past_draw_kw[slot]) * market.slot_hours)
    set_peaks_so_far(street, scenario)
    return street


def _case_home(home: History, learnt: int) -> CaseHome:
    battery = None
    if home.battery:
        battery = CaseBattery(**{key: getattr(home.battery, key) for key in CaseBattery.__struct_fields__})
    return CaseHome(home.name, home.load_kw[learnt:].tolist(), home.pv_kw[learnt:].tolist(), battery)


def _equipped(home: CaseHome, history: History) -> CaseHome:
    """Added after the case is checked: a replay takes needs that cannot be met, as a real home must."""
    car, tank = history.car, history.tank
    return msgspec.structs.replace(
        home,
        car=CaseCar(car.charge_kw, [CaseStay(*stay) for stay in car.stays]) if car else None,
        tank=CaseTank(tank.capacity_kwh, tank.initial_kwh, tank.heat_kw, tank.draw_kw.tolist())
        if tank
        else None,
        curtail=history.curtail,
        **history.limits._asdict(),
    )


def _live(
    street: SimStreet, scenario: Scenario, progress: Progress, watch: SlotWatcher | None = None
) -> Outcome:
    """Each device's mean power per slot, from the houses' own counters."""
    count = len(scenario.scored)
    given_wh = np.zeros((count + 1, len(street.sites), 4))
    for slot in range(count):
        street.live_slot()
        if watch:
            watch(street, slot)
        states = (site.house.state() for site in street.sites)
        given_wh[slot + 1] = [
            (s.discharged_wh - s.charged_wh, s.car_wh, s.heated_wh, s.pv_lost_wh) for s in states
        ]
        progress((slot + 1) / count)
    homes_kw = np.diff(given_wh, axis=0).transpose(1, 2, 0) * 3.6 / scenario.slot_s
    done = [
        Steered(kw[1], kw[2], kw[3], *_short_kwh(site))
        for kw, site in zip(homes_kw, street.sites, strict=True)
    ]
    short_kwh, cold_kwh = sum(s.car_short_kwh for s in done), sum(s.tank_short_kwh for s in done)
    doubt = f"cars left {short_kwh:.1f} kWh short, and {cold_kwh:.1f} kWh of water were drawn cold"
    return Outcome(
        list(homes_kw[:, 0]), doubt=doubt if max(short_kwh, cold_kwh) > _NOTICED_KWH else None, steered=done
    )


def _short_kwh(site: Site) -> tuple[float, float]:
    car, tank = site.house.car, site.house.tank
    return car.short_wh / 1000 if car else 0.0, tank.cold_wh / 1000 if tank else 0.0


def _shadow_steered(site: Site, scenario: Scenario, real: Steered) -> Steered:
    slots = [site.saved.slots[slot * scenario.slot_s] for slot in scenario.scored]
    more_kw = [slot.mean_kw(slot.shadow_steered_wh - slot.steered_wh) for slot in slots]
    more_cut_kw = [slot.mean_kw(slot.shadow_curtailed_wh - slot.curtailed_wh) for slot in slots]
    return Steered(real.car_kw, real.tank_kw + more_kw, real.curtailed_kw + more_cut_kw)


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
