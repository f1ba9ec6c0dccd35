"""What a household is promised of steering, judged against the twin of its house that nobody steers."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.campaign.board import Breach

_CAR_KWH = 0.05
"""Of each stay."""
_COLD_PART = 0.02
"""Of the heat that was used."""
_PV_PART = 0.01
_COST_PART = 0.02
"""Of what the energy through the twins' meters is worth."""


@dataclass
class Leeway:
    """By how much faults have widened the checks. Each amount is in kWh, by the house's logbook."""

    misplaced: Counter = field(default_factory=Counter)
    """What may have been booked at another time, or not at all."""
    missteered: Counter = field(default_factory=Counter)
    """What devices may have moved on a wrong reading or price, or on the owner's word."""
    withheld: Counter = field(default_factory=Counter)
    """What a car or a tank may have gone without before it was left to itself."""


def check_needs(name, log, leeway):
    """The car leaves with as much as the twin's, and the water is no colder."""
    own, twin, slack_kwh = log.counts(), log.counts(twin=True), leeway.withheld[log]
    stays = log.house.car.visits if log.house.car else 0
    if (short_kwh := (own.car_short - twin.car_short).sum()) > _CAR_KWH * stays + slack_kwh:
        raise Breach(f"{name}'s car left {short_kwh:.2f} kWh short")
    if (cold_kwh := (own.cold - twin.cold).sum()) > _COLD_PART * twin.heat.sum() + slack_kwh:
        raise Breach(f"{name} had {cold_kwh:.2f} kWh of cold water")


def check_pv(name, log, leeway, unwanted):
    """`unwanted` marks the slots in which an owner who allows it has asked for PV to be cut."""
    own, twin = log.counts(), log.counts(twin=True)
    counted = ~(unwanted & log.settings.curtail)
    lost_kwh = (own.pv_lost - twin.pv_lost)[counted].sum()
    if lost_kwh > _PV_PART * twin.pv.sum() + leeway.missteered[log] + 1e-6:
        raise Breach(f"{name} lost {lost_kwh:.2f} kWh more PV than unsteered, of {twin.pv.sum():.1f}")


def check_cost(books, days, leeway, terms):
    """The street pays no more than its twins would. Returns what it saved, in cents."""
    keyed = [(day, key) for day in days for key in books.logs_on(day)]
    steered, unsteered = (
        sum(books.bill(day, twin) for day in days) + sum(_devices(books, *each, twin) for each in keyed)
        for twin in (False, True)
    )
    logs = {log for day in days for log in books.logs_on(day).values()}
    margin = _margin(books, days, keyed, logs, leeway) + sum(_overload(books, day, terms) for day in days)
    if steered - unsteered > margin:
        raise Breach(
            f"steering cost {steered - unsteered:.0f} cents more than none; the margin is {margin:.0f}"
        )
    return unsteered - steered


def check_claim(name, books, key, lines, leeway, doubt_cents):
    """What a steered home says of its battery, and of what it would have paid alone, on its final days."""
    days = [line.day for line in lines]
    log, dearest = books.logs_on(days[0])[key], max(map(books.dearest, days))
    slack = doubt_cents + len(days) + dearest * leeway.misplaced[log]
    battery = sum(line.battery_cents - books.battery(line.day, key) for line in lines)
    # The charge is known only as well as it is read, and what it gained in a gap is booked at the gap's end.
    unread = 1.0 if leeway.misplaced[log] or leeway.missteered[log] else log.house.battery.percent_step / 100
    slack += dearest * unread * log.house.capacity_wh / 1000
    if abs(battery) > slack:
        raise Breach(f"{name} is {battery:.0f} cents out in what its battery cost")
    unsteered = sum(books.alone(day, key, twin=True) + _devices(books, day, key, twin=True) for day in days)
    more = sum(line.alone_cents + _appliances(books, line.day, key) for line in lines) - unsteered
    slack += _margin(books, days, [(day, key) for day in days], {log}, leeway)
    # Twice a day is the most that these prices and loads give steering a reason to move all that it can.
    most_gained = 2 * log.movable_kwh * sum(map(books.spread, days)) + _peaks(books, days, {log})
    if not -most_gained - slack <= more <= slack:
        raise Breach(f"{name} claims {more:.0f} cents more than it would have paid alone and unsteered")


def _devices(books, day, key, twin):
    return books.battery(day, key, twin) + _appliances(books, day, key, twin)


def _appliances(books, day, key, twin=False):
    """Energy in the car or the tank is worth as much as in a battery."""
    counts = books.logs_on(day)[key].counts(books.slots_of(day), twin)
    return -100 * books.end_value(day) * float((counts.car + counts.heat).sum())


def _margin(books, days, keyed, logs, leeway):
    """A part of the turnover; one filling of every store at the worst moment; and what faults add."""
    turnover = sum(books.dearest(day) * np.abs(books.nets(day, twin=True)[key]).sum() for day, key in keyed)
    filling = max(map(books.spread, days)) * sum(log.movable_kwh for log in logs)
    faults_kwh = sum(leeway.missteered[log] for log in logs)
    faults = max(map(books.dearest, days)) * faults_kwh + (_peaks(books, days, logs) if faults_kwh else 0)
    return _COST_PART * turnover + filling + faults


def _overload(books, day, terms):
    """Keeping to a connection's limit may cost the price of what the twins take or give beyond it."""
    net_kwh, beyond_kwh = sum(books.nets(day, twin=True).values()), 0.0
    for sign, limit_kw in ((1, terms.import_limit_kw), (-1, terms.export_limit_kw)):
        if limit_kw is not None:
            beyond_kwh += np.maximum(sign * net_kwh - limit_kw * books.slot_s / 3600, 0).sum()
    return books.dearest(day) * beyond_kwh


def _peaks(books, days, logs):
    """What it would add to the peaks if all devices ran at once."""
    return max(map(books.per_peak_kw, days)) * sum(map(steered_kw, logs))


def steered_kw(log):
    """All that steering can switch."""
    spec = log.house.spec
    others_kw = (spec.car.charge_kw if spec.car else 0.0) + (spec.tank.heat_kw if spec.tank else 0.0)
    return battery_kw(log) + others_kw * log.settings.control


def movable_in_kwh(log, for_s):
    """No more than every store filled and emptied once a day."""
    return min(steered_kw(log) * for_s / 3600, 2 * log.movable_kwh * (1 + for_s // 86_400))


def battery_kw(log):
    return max(log.house.charge_max_w, log.house.discharge_max_w) / 1000 * log.settings.control
