"""Each home's payment is right, and was planned and settled under terms that its owner has."""

import numpy as np

from tests.campaign import household
from tests.campaign.board import Breach

GAP_KWH = 2.0
"""A gap settles by itself up to the price of this."""
_ROUNDING_CENTS = 2.0
_RESOLUTION_KWH = 0.1
"""Within a counter's resolution, the ledger places energy by power."""


def check_planned_terms(name, plan, street):
    """`street` is what the owner has accepted."""
    inputs = plan.inputs
    market, tariff = inputs.market, street.tariff_on(street.day_of(inputs.slot))
    fee = 0.0 if market.sharing_fee is None else float(market.sharing_fee[0])
    planned = fee, bool(market.peaks), bool(inputs.household.peaks)
    accepted = tariff.sharing_fee, bool(tariff.street_peak), bool(tariff.home_peak)
    if not np.allclose(planned, accepted):
        raise Breach(f"{name} planned under a fee and peaks of {planned}, and its owner accepted {accepted}")


def check_own_line(name, books, key, line, leeway):
    """What no neighbour can change, by a lie or by silence: the home's own energy."""
    log = books.logs_on(line.day)[key]
    wrong_kwh = (line.import_wh - line.export_wh) / 1000 - books.nets(line.day)[key].sum()
    is_open = not line.final and "coopgrid correct" in " ".join(line.waiting)
    # A gap across midnight is divided by guess. Its doubt says what that can cost, not how much it can be.
    guessed_kwh = max(books.estimated_slots(line), 0) * books.slot_s / 3600 * _most_kw(log)
    if abs(wrong_kwh) > _RESOLUTION_KWH + leeway.misplaced[log] + guessed_kwh and not is_open:
        raise Breach(f"{name} booked {wrong_kwh:.3f} kWh more on {line.day} than its meter counted")


def agreed_prices(held, starts_s):
    """For each slot, the price of the plan that most homes were in, or NaN. `held` has each home's slots."""
    slots = [[own.get(start_s) for own in held] for start_s in starts_s]
    plans = [[(s.plan_homes, s.internal_price) for s in each if s and s.plan_homes] for each in slots]
    return np.array([max(each, default=(0, np.nan))[1] for each in plans])


def shares(books, day, lines, agreed):
    """What each home should pay, but for the standing charge. `lines` has each one's final line, by key."""
    if next(iter(lines.values())).rule == "price":
        return books.by_price(day, agreed)
    steered = (key for key, log in books.logs_on(day).items() if log.settings.control)
    return books.by_bargain(day, {key: lines[key].alone_cents - lines[key].battery_cents for key in steered})


def slack_cents(books, day, lines, leeway):
    """Beyond the doubt that is printed, which leaves out a peak that a gap may hide."""
    logs = books.logs_on(day)
    hidden_kw = sum(
        _most_kw(log) for key, log in logs.items() if key in lines and books.estimated_slots(lines[key]) > 0
    )
    misplaced_kwh = sum(leeway.misplaced[log] for log in logs.values())
    per_kw = books.per_peak_kw(day)
    return misplaced_kwh * (books.dearest(day) + per_kw * 3600 / books.slot_s) + per_kw * hidden_kw


def check_day(names, books, lines, agreed, leeway):
    first = next(iter(lines.values()))
    day, standing = first.day, 100 * books.tariff_on(first.day).standing_charge_per_day
    slack = _ROUNDING_CENTS + (first.doubt_cents or 0) + slack_cents(books, day, lines, leeway)
    if abs(first.bill_cents - (bill := books.bill(day) + standing)) > slack + len(lines):
        raise Breach(f"the bill of {day} is {first.bill_cents} cents, and should be {bill:.0f}")
    for key, cents in shares(books, day, lines, agreed).items():
        line, right = lines[key], cents + standing / len(lines)
        if abs(line.payment_cents - right) > slack + 1:
            raise Breach(
                f"{names[key]} owes {line.payment_cents} cents for {day}, and should owe {right:.0f}"
            )
        if books.logs_on(day)[key].settings.control:
            household.check_claim(names[key], books, key, [line], leeway, slack)


def _most_kw(log):
    return household.steered_kw(log) + max(log.house.load_peak_w, log.house.pv_peak_w) / 1000
