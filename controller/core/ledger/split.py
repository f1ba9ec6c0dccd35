"""The arithmetic of a day: one home's claim, the street's bill, and each payment in whole cents.

Under both rules a home makes a *claim*, and pays it less an equal part of what the claims exceed the bill by.
Under the bargain the claim is the cost alone less the real battery's own cost, which makes that part the
discount of equation (15). Under the price rule it is the home's metered energy at the internal price, with
the sharing fee on its imports and its own peak charge.

A claim is linear in `energies`, so the sum of those gives the sum of the claims at any prices. Sums use
`math.fsum`, so that every machine arrives at the same cent.
"""

import math
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from controller.core.ledger.charges import slot_means
from controller.core.ledger.papers import Basis
from controller.core.ledger.records import OwnPeaks, Slot


class Energies(NamedTuple):
    """Of one home or of many, in Wh."""

    grid: Sequence[int]
    alone_import: Sequence[int]
    alone_export: Sequence[int]
    imported: Sequence[int]
    """What is left of each home's import when its own export in the slot is taken off."""
    more_discharged: int
    more_stored: int
    """These two are the shadow's, less the real battery's."""
    rises: OwnPeaks

    @classmethod
    def of(cls, wh: Sequence[int]) -> "Energies":
        count = (len(wh) - 2 - len(OwnPeaks._fields)) // 4
        grid, alone_import, alone_export, imported = (wh[n * count : (n + 1) * count] for n in range(4))
        discharged, stored, *rises = wh[4 * count :]
        return cls(grid, alone_import, alone_export, imported, discharged, stored, OwnPeaks(*rises))

    @property
    def shared(self) -> list[int]:
        """The lesser of the homes' imports and their exports."""
        return [min(wh, wh - grid) for wh, grid in zip(self.imported, self.grid, strict=True)]


def energies(slots: Sequence[Slot], rises: OwnPeaks) -> list[int]:
    """A home's term of the sum."""
    alone_wh = [slot.shadow_grid_wh for slot in slots]
    return [
        *(slot.grid_wh for slot in slots),
        *(max(wh, 0) for wh in alone_wh),
        *(max(-wh, 0) for wh in alone_wh),
        *(max(slot.grid_wh, 0) for slot in slots),
        sum(slot.shadow_discharged_wh - slot.discharged_wh for slot in slots),
        sum(slot.shadow_stored_change_wh - slot.stored_change_wh for slot in slots),
        *rises,
    ]


def mean_prices(basis: Basis) -> tuple[float, float]:
    known = [pair for pair in basis.tariffs if pair] or [(0.0, 0.0)]
    buy, sell = (math.fsum(side) / len(known) for side in zip(*known, strict=True))
    return buy, sell


def prices(basis: Basis) -> list[tuple[float, float]]:
    """Buy and sell per slot. A price that is not published counts as the mean of the day's others."""
    usual = mean_prices(basis)
    return [pair or usual for pair in basis.tariffs]


def fees(basis: Basis) -> list[float]:
    return slot_means(basis.terms.fees, basis.starts_s)


def energy_cents(grid_wh: Sequence[float], basis: Basis) -> float:
    pairs = zip(grid_wh, prices(basis), strict=True)
    return math.fsum(wh * (buy if wh > 0 else sell) for wh, (buy, sell) in pairs) / 10


def fees_cents(shared_wh: Sequence[float], basis: Basis) -> float:
    return math.fsum(wh * fee for wh, fee in zip(shared_wh, fees(basis), strict=True)) / 10


def peaks_cents(home_w: int, street_w: int, basis: Basis) -> float:
    """For raising homes' peaks and the street's by so much."""
    charges = (basis.terms.home_peak, home_w), (basis.terms.street_peak, street_w)
    return math.fsum(peak.per_kw * rise_w for peak, rise_w in charges if peak) / 10


def bill_cents(street: Energies, street_rise_w: int, basis: Basis) -> float:
    """Without the standing charge."""
    energy = energy_cents(street.grid, basis) + fees_cents(street.shared, basis)
    return energy + peaks_cents(street.rises.home, street_rise_w, basis)


def supplier_cents(own: Energies, street: Energies, basis: Basis) -> float:
    """The home's part of the bill where each slot's shared energy is allocated pro rata, to both sides."""
    shared_wh = [
        wh * shared / (imported if wh > 0 else imported - grid) if wh and shared else 0
        for wh, shared, imported, grid in zip(
            own.grid, street.shared, street.imported, street.grid, strict=True
        )
    ]
    energy = energy_cents([wh - shared for wh, shared in zip(own.grid, shared_wh, strict=True)], basis)
    return (
        energy + fees_cents([max(wh, 0) for wh in shared_wh], basis) + peaks_cents(own.rises.home, 0, basis)
    )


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
    peaks = peaks_cents(wh.rises.alone_home, wh.rises.alone_street, basis)
    return energy + peaks + battery_cents(wh.more_discharged, wh.more_stored, basis)


def claim_cents(wh: Energies, basis: Basis) -> float:
    if basis.terms.split == "bargain":
        return need_cents(wh, basis)
    # Scarcity can lift the plan's price beyond the tariff, but nobody pays for overload, so it is clipped.
    ranges = [(buy - fee, sell) for (buy, sell), fee in zip(prices(basis), fees(basis), strict=True)]
    internal = [
        min(max(price, min(pair)), max(pair)) if homes else sum(pair) / 2
        for (homes, price), pair in zip(basis.plans or [(0, 0.0)] * len(wh.grid), ranges, strict=True)
    ]
    energy = math.fsum(grid * price for grid, price in zip(wh.grid, internal, strict=True)) / 10
    return energy + fees_cents(wh.imported, basis) + peaks_cents(wh.rises.home, 0, basis)


def equal_part(cents: int, among: Sequence[bytes], member: bytes, day: date) -> int:
    """Leftover cents go to consecutive members, starting one further along each day."""
    each, left = divmod(cents, len(among))
    return each + ((among.index(member) - day.toordinal()) % len(among) < left)
