"""The bill, and what each home should pay, from the houses' own counters and with none of the ledger's code."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from controller.core.forecast.tariff import Tariff
from tests.campaign.counters import Logbook


@dataclass
class Books:
    """All money is in cents. A tariff's fee is the same all day, and its peaks have no window and no floor."""

    slot_s: float
    slots_of: Callable[[date], slice]
    prices: Callable[[slice], tuple[np.ndarray, np.ndarray]]
    """To buy and to sell."""
    tariff_on: Callable[[date], Tariff]
    logs_on: Callable[[date], dict[bytes, Logbook]]
    """The homes whose energy is in a day's bill, by key."""
    unlived_slots: int = 0
    """Of the first day, before the street began. Its lines count them as estimated."""

    def estimated_slots(self, line):
        return line.estimated_slots - self.unlived_slots * (self.slots_of(line.day).start == 0)

    def nets(self, day, twin=False):
        return {key: log.counts(self.slots_of(day), twin).net for key, log in self.logs_on(day).items()}

    def bill(self, day, twin=False):
        """Without the standing charge."""
        tariff, nets = self.tariff_on(day), self.nets(day, twin)
        taken, given = (sum(np.maximum(sign * net, 0) for net in nets.values()) for sign in (1, -1))
        cents = self._energy(day, taken - given) + 100 * tariff.sharing_fee * np.minimum(taken, given).sum()
        cents += sum(self._peak(day, tariff.home_peak, key, twin) for key in nets)
        return float(cents + self._peak(day, tariff.street_peak, None, twin))

    def alone(self, day, key, twin=False):
        """The bill for this home's energy, had it no neighbours."""
        tariff = self.tariff_on(day)
        peaks = sum(self._peak(day, charge, key, twin) for charge in (tariff.home_peak, tariff.street_peak))
        return self._energy(day, self.nets(day, twin)[key]) + peaks

    def battery(self, day, key, twin=False):
        """Its wear, less the worth of the charge that it gained."""
        counts = self.logs_on(day)[key].counts(self.slots_of(day), twin)
        wear = self.tariff_on(day).wear_per_kwh * counts.discharged.sum()
        return float(100 * (wear - self.end_value(day) * counts.stored.sum()))

    def end_value(self, day):
        stated = self.tariff_on(day).end_value_per_kwh
        return float(np.mean(self.prices(self.slots_of(day)))) if stated is None else stated

    def by_bargain(self, day, steered_claims):
        """No counter shows what a steered home would have paid alone, so its claim is judged apart."""
        return self._shares(day, {key: self.alone(day, key) for key in self.logs_on(day)} | steered_claims)

    def by_price(self, day, agreed=None):
        """`agreed` has the plan's price for each slot, or NaN where there was no plan."""
        tariff, (buy, sell) = self.tariff_on(day), self.prices(self.slots_of(day))
        low, high = np.sort([buy - tariff.sharing_fee, sell], axis=0)
        internal = (low + high) / 2
        if agreed is not None:
            internal = np.where(np.isnan(agreed), internal, np.clip(agreed, low, high))
        claims = {
            key: 100 * float(internal @ net + tariff.sharing_fee * np.maximum(net, 0).sum())
            + self._peak(day, tariff.home_peak, key)
            for key, net in self.nets(day).items()
        }
        return self._shares(day, claims)

    def dearest(self, day):
        """The most that a kWh can cost or earn, without peaks."""
        return 100 * float(np.abs(self.prices(self.slots_of(day))).max())

    def spread(self, day):
        """The most that a kWh can gain by being moved within the day."""
        return 100 * float(np.ptp(self.prices(self.slots_of(day))))

    def per_peak_kw(self, day):
        tariff = self.tariff_on(day)
        return 100 * sum(charge.per_kw for charge in (tariff.home_peak, tariff.street_peak) if charge)

    def _shares(self, day, claims):
        discount = (sum(claims.values()) - self.bill(day)) / len(claims)
        return {key: cents - discount for key, cents in claims.items()}

    def _energy(self, day, net_kwh):
        buy, sell = self.prices(self.slots_of(day))
        return 100 * float(np.where(net_kwh > 0, buy, sell) @ net_kwh)

    def _peak(self, day, charge, key, twin=False):
        """What the day adds to the month's highest import: one home's, or with no key the street's."""
        if charge is None:
            return 0.0

        def highest_kw(day):
            slots = self.slots_of(day)
            nets = self.nets(day, twin) if slots.stop > slots.start else {}
            return np.max(sum(nets.values()) if key is None else nets.get(key, 0)) * 3600 / self.slot_s

        before_kw = max([0, *(highest_kw(day - timedelta(back)) for back in range(1, day.day))])
        return 100 * charge.per_kw * float(max(highest_kw(day) - before_kw, 0))
