"""The arithmetic of a day: one home's report, the street's bill, and each payment in whole cents.

Under both rules a home makes a *claim*, and pays it less an equal part of what the claims exceed the bill by.
Under the bargain the claim is the cost alone less the real battery's own cost, which makes that part the
discount of equation (15). Under the price rule it is the home's metered energy at the internal price.

Sums use `math.fsum`, so that every machine arrives at the same cent.
"""

import math
from collections.abc import Iterable, Sequence
from datetime import date

from controller.core.ledger.records import Day, Outcome, Report, Sheet, Slot
from controller.core.ledger.terms import Terms, digest
from controller.core.protocol.identity import key_text

MISSING_NAMED = 16


def mask(members: int) -> bytes:
    return members.to_bytes((members.bit_length() + 7) // 8, "little")


def bits(packed: bytes) -> int:
    return int.from_bytes(packed, "little")


def known(sheet: Sheet) -> int:
    return sum(not math.isnan(price) for price in sheet.buy)


def unpriced_wh(slots: Sequence[Slot], sheet: Sheet) -> int:
    return sum(abs(slot.grid_wh) for slot, buy in zip(slots, sheet.buy, strict=True) if math.isnan(buy))


def _mean(prices: Iterable[float]) -> float:
    firm = [price for price in prices if not math.isnan(price)]
    return math.fsum(firm) / len(firm) if firm else 0.0


def _tariff(sheet: Sheet) -> list[tuple[float, float]]:
    """Buy and sell per slot. A price that was never published counts as the mean of the day's others."""
    usual = _mean(sheet.buy), _mean(sheet.sell)
    return [
        usual if math.isnan(buy) else (buy, sell) for buy, sell in zip(sheet.buy, sheet.sell, strict=True)
    ]


def _cents(grid_wh: Iterable[int], sheet: Sheet) -> float:
    pairs = zip(grid_wh, _tariff(sheet), strict=True)
    return math.fsum(wh * (buy if wh > 0 else sell) for wh, (buy, sell) in pairs) / 10


def bill_cents(grid_wh: Iterable[int], sheet: Sheet) -> int:
    return round(_cents(grid_wh, sheet))


def _internal_cents(slots: Sequence[Slot], sheet: Sheet) -> float:
    """Scarcity can lift the plan's price beyond the tariff, but nobody pays for overload, so it is clipped."""
    planned = sheet.internal or (math.nan,) * len(slots)
    prices = [
        sum(pair) / 2 if math.isnan(price) else min(max(price, min(pair)), max(pair))
        for price, pair in zip(planned, _tariff(sheet), strict=True)
    ]
    return math.fsum(slot.grid_wh * price for slot, price in zip(slots, prices, strict=True)) / 10


def report(slots: Sequence[Slot], sheet: Sheet, terms: Terms, position: int) -> Report:
    """`slots` has one entry for each price of the sheet."""
    end_value = terms.end_value_per_kwh
    if end_value is None:
        end_value = (_mean(sheet.buy) + _mean(sheet.sell)) / 2
    real = terms.wear_per_kwh * sum(slot.discharged_wh for slot in slots)
    real -= end_value * sum(slot.stored_change_wh for slot in slots)
    shadow = terms.wear_per_kwh * sum(slot.shadow_discharged_wh for slot in slots)
    shadow -= end_value * sum(slot.shadow_stored_change_wh for slot in slots)
    alone = _cents((slot.shadow_grid_wh for slot in slots), sheet) + shadow / 10
    need_cents = round(alone - real / 10)
    battery_cents = round(real / 10)
    claim_cents = need_cents if terms.split == "bargain" else round(_internal_cents(slots, sheet))
    metered_cents = bill_cents((slot.grid_wh for slot in slots), sheet)
    return Report(position, need_cents + battery_cents, battery_cents, claim_cents, metered_cents)


def _equal_part(cents: int, counted: int, position: int, day: date) -> int:
    """Leftover cents go to consecutive members, starting one further along the roster each day."""
    homes = counted.bit_count()
    rank = (counted & ((1 << position) - 1)).bit_count()
    each, left = divmod(cents, homes)
    return each + ((rank - day.toordinal()) % homes < left)


def shown(
    day: date, outcome: Outcome, own: Report, slots: Sequence[Slot], roster: Sequence[bytes], final: bool
) -> Day:
    """`own` is the report made for this outcome, or an informative one where the outcome lacks this home.

    `roster` is empty where this home's street file gives the day other terms than the outcome has.
    """
    counted = bits(outcome.counted)
    left_out = own.position < 0 or not counted >> own.position & 1
    energy_cents = standing_cents = discount_cents = 0
    if not left_out:
        surplus_cents = outcome.claims_cents - outcome.energy_cents
        energy_cents = own.claim_cents - _equal_part(surplus_cents, counted, own.position, day)
        standing_cents = _equal_part(outcome.frame.standing_cents, counted, own.position, day)
        discount_cents = own.alone_cents - own.battery_cents - energy_cents
    missing = [key for position, key in enumerate(roster) if not counted >> position & 1]
    return Day(
        day=day,
        final=final,
        left_out=left_out,
        rule=outcome.frame.rule,
        members=outcome.frame.members,
        reported=counted.bit_count(),
        bill_cents=outcome.energy_cents + outcome.frame.standing_cents,
        payment_cents=energy_cents + standing_cents,
        alone_cents=own.alone_cents,
        battery_cents=own.battery_cents,
        discount_cents=discount_cents,
        standing_cents=standing_cents,
        metered_cents=own.metered_cents,
        import_wh=sum(slot.import_wh for slot in slots),
        export_wh=sum(slot.export_wh for slot in slots),
        charged_wh=sum(slot.charged_wh for slot in slots),
        discharged_wh=sum(slot.discharged_wh for slot in slots),
        pv_wh=sum(slot.pv_wh for slot in slots),
        estimated_slots=sum(slot.estimated for slot in slots),
        estimated_homes=outcome.estimated_homes,
        settlement=digest(outcome).hex(),
        missing=tuple(map(key_text, missing[:MISSING_NAMED])),
    )
