"""One street's history as plain numbers per slot, ready to replay on any machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.core.forecast.tariff import AS_PUBLISHED, Tariff
from controller.core.ledger.records import Rule
from controller.core.planning.problem import (
    Battery,
    Car,
    Household,
    Limits,
    Market,
    Method,
    Peak,
    Tank,
    Vector,
)


@dataclass(frozen=True, eq=False)
class History:
    """Load and PV cover the learning days, where gaps are NaN, and then the scored ones, which have none."""

    name: str
    load_kw: Vector
    pv_kw: Vector
    battery: Battery | None = None
    end_value_stated: bool = False
    """If not, the battery's end value only prices its last charge, and each plan derives its own."""
    peaks: tuple[Peak, ...] = ()
    """One for each month of the scored slots."""
    car: Car | None = None
    tank: Tank | None = None
    """Both for the scored slots."""
    past_draw_kw: Vector | None = None
    curtail: bool = False
    limits: Limits = Limits()  # noqa: RUF009 (immutable)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The study or one of its variants: homes, prices and slots."""

    name: str
    zone: ZoneInfo
    slot_s: int
    first_slot: int
    learn_slots: int
    homes: Sequence[History]
    market: Market
    """For the scored slots."""
    tariffs: Sequence[Tariff] = (AS_PUBLISHED,)
    """Only for their terms of settlement: `market` has the prices."""
    method: Method = "admm"
    split: Rule = "bargain"
    home_periods: np.ndarray | None = None
    street_periods: np.ndarray | None = None
    """For each scored slot, a number that it shares with those that a peak charge averages it with."""

    @property
    def scored(self) -> range:
        first = self.first_slot + self.learn_slots
        return range(first, first + len(self.market.buy))

    def time_of(self, slot: int) -> datetime:
        return datetime.fromtimestamp(slot * self.slot_s, self.zone)

    def households(self) -> list[Household]:
        """The scored slots as they really were."""
        return [
            Household(
                (home.load_kw - home.pv_kw)[self.learn_slots :],
                home.battery,
                home.pv_kw[self.learn_slots :],
                home.car,
                home.tank,
                home.curtail,
                home.peaks,
                home.limits,
            )
            for home in self.homes
        ]


@dataclass(frozen=True)
class Gap:
    """The slots that a home's files lack. Scored ones are filled from other days."""

    home: str
    learning_slots: int
    scored_slots: int
    first: datetime
