"""The arithmetic of a day: one home's claim, the street's bill, and each payment in whole cents.

Under both rules a home makes a *claim*, and pays it less an equal part of what the claims exceed the bill by.
Under the bargain the claim is the cost alone less the real battery's own cost, which makes that part the
discount of equation (15). Under the price rule it is the home's metered energy at the internal price.

A claim is linear in `energies`, so the sum of those gives the sum of the claims at any prices. Sums use
`math.fsum`, so that every machine arrives at the same cent.
"""

import math
from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

from controller.core.ledger.papers import Basis
from controller.core.ledger.records import Slot


class Energies(NamedTuple):
    """Of one home or of many, in Wh."""

    grid: Sequence[int]
    alone_import: Sequence[int]
    alone_export: Sequence[int]
    more_discharged: int
    more_stored: int
    """These two are the shadow's, less the real battery's."""

    @classmethod
    def of(cls, wh: Sequence[int]) -> "Energies":
        count = len(wh) // 3
        return cls(wh[:count], wh[count : 2 * count], wh[2 * count : 3 * count], wh[-2], wh[-1])


def energies(slots: Sequence[Slot]) -> list[int]:
    """A home's term of the sum."""
    alone_wh = [slot.shadow_grid_wh for slot in slots]
    return [
        *(slot.grid_wh for slot in slots),
        *(max(wh, 0) for wh in alone_wh),
        *(max(-wh, 0) for wh in alone_wh),
        sum(slot.shadow_discharged_wh - slot.discharged_wh for slot in slots),
        sum(slot.shadow_stored_change_wh - slot.stored_change_wh for slot in slots),
    ]


def mean_prices(basis: Basis) -> tuple[float, float]:
    known = [pair for pair in basis.tariffs if pair] or [(0.0, 0.0)]
    buy, sell = (math.fsum(side) / len(known) for side in zip(*known, strict=True))
    return buy, sell


def prices(basis: Basis) -> list[tuple[float, float]]:
    """Buy and sell per slot. A price that is not published counts as the mean of the day's others."""
    usual = mean_prices(basis)
    return [pair or usual for pair in basis.tariffs]


def bill_cents(grid_wh: Iterable[int], basis: Basis) -> int:
    pairs = zip(grid_wh, prices(basis), strict=True)
    return round(math.fsum(wh * (buy if wh > 0 else sell) for wh, (buy, sell) in pairs) / 10)


def battery_cents(discharged_wh: int, stored_wh: int, basis: Basis) -> float:
    """Wear, less the value of the charge gained."""
    end_value = basis.terms.end_value_per_kwh
    if end_value is None:
        end_value = sum(mean_prices(basis)) / 2
    return (basis.terms.wear_per_kwh * discharged_wh - end_value * stored_wh) / 10


def need_cents(wh: Energies, basis: Basis) -> float:
    """The cost alone, less the real battery's."""
    rows = zip(wh.alone_import, wh.alone_export, prices(basis), strict=True)
    energy = math.fsum(imported * buy - exported * sell for imported, exported, (buy, sell) in rows) / 10
    return energy + battery_cents(wh.more_discharged, wh.more_stored, basis)


def claim_cents(wh: Energies, basis: Basis) -> float:
    if basis.terms.split == "bargain":
        return need_cents(wh, basis)
    # Scarcity can lift the plan's price beyond the tariff, but nobody pays for overload, so it is clipped.
    internal = [
        min(max(price, min(pair)), max(pair)) if homes else sum(pair) / 2
        for (homes, price), pair in zip(basis.plans or [(0, 0.0)] * len(wh.grid), prices(basis), strict=True)
    ]
    return math.fsum(grid * price for grid, price in zip(wh.grid, internal, strict=True)) / 10


def equal_part(cents: int, among: Sequence[bytes], member: bytes, day: date) -> int:
    """Leftover cents go to consecutive members, starting one further along each day."""
    each, left = divmod(cents, len(among))
    return each + ((among.index(member) - day.toordinal()) % len(among) < left)
