"""What this home expects of its load and PV: what it has learned, unless a file says otherwise."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from controller.core.control.car import GivenStay
from controller.core.control.snapshot import Snapshot
from controller.core.forecast.learner import Learner
from controller.core.forecast.margin import margin_kw
from controller.core.forecast.series import Series
from controller.core.planning.problem import Market, Vector

_PEAK_DAYS = 14
_PEAK_NEEDS_S = 3 * 86400


class GivenNeeds(NamedTuple):
    """A car's stays and a tank's draws that are known to be true, so that they need no margin and no reserve."""

    stays: tuple[GivenStay, ...] = ()
    draw_kw: Series | None = None
    tank_kwh: float | None = None
    """What the tank holds at first, and must hold when the prices end."""


class Outlook:
    """Joins the learner, the running slot and any forecasts from outside."""

    def __init__(self, slot_s: int, zone: tzinfo) -> None:
        self.learner = Learner(slot_s, zone)
        self.given: tuple[Series, Series] | None = None
        """A forecast of load and PV that is taken as it is, wherever it reaches."""
        self.given_needs: GivenNeeds | None = None
        self.weather: Series | None = None
        """A service's forecast of PV, which the learner corrects."""
        self._slot_s = slot_s
        self._slot = -1
        self._load = _Mean()
        self._pv = _Mean()
        self._moment: object = None

    @property
    def highest_load_kw(self) -> float | None:
        """The highest mean of a finished slot in the two weeks before the last snapshot.

        None while less than three days of them are known.
        """
        loads_kw = self.learner.loads_kw(self._slot, _PEAK_DAYS)
        return float(loads_kw.max()) if len(loads_kw) * self._slot_s >= _PEAK_NEEDS_S else None

    def note(self, snapshot: Snapshot, steered_kw: float = 0.0, curtailed_kw: float = 0.0) -> None:
        """Keep the running slot's means, so that the next plan knows how this one is going."""
        slot = int(snapshot.now.unix_s // self._slot_s)
        moment = snapshot.now.unix_s, snapshot.net_kw, snapshot.reading.pv_kw, steered_kw, curtailed_kw
        if moment == self._moment:
            return  # A stepped clock shows one moment in several cycles.
        self._moment = moment
        if slot != self._slot:
            self._slot, self._load, self._pv = slot, _Mean(), _Mean()
        pv_kw = snapshot.reading.pv_kw
        if snapshot.net_kw is not None and snapshot.reading.grid_present is not False:
            # A reading without its PV would pass for a dip in the load.
            if pv_kw is not None and not self._pv.count:
                self._load = _Mean()
            if pv_kw is not None or not self._pv.count:
                self._load.add(snapshot.net_kw + (pv_kw or 0.0) - steered_kw)
            if pv_kw is not None:
                self._pv.add(pv_kw + curtailed_kw)

    def ahead(self, first_slot: int, count: int) -> tuple[Vector, Vector]:
        span = first_slot * self._slot_s, self._slot_s, count
        learned = self._learned(first_slot, count)
        if self.given is None:
            return learned
        load_kw, pv_kw = (series.means(*span) for series in self.given)
        known = ~np.isnan(load_kw)
        return np.where(known, load_kw, learned[0]), np.where(known, np.nan_to_num(pv_kw), learned[1])

    def margin_kw(self, first_slot: int, market: Market, net_kw: Vector, homes: int) -> Vector:
        """Load that a battery should be ready for beyond the learned forecast. A given one gets none."""
        extra_kw = margin_kw(market, net_kw, self.learner.spread(first_slot, len(net_kw)), homes)
        if self.given is not None:
            extra_kw *= np.isnan(self.given[0].means(first_slot * self._slot_s, self._slot_s, len(net_kw)))
        return extra_kw

    def _learned(self, first_slot: int, count: int) -> tuple[Vector, Vector]:
        load_kw, pv_kw = self._load.value, self._pv.value
        if load_kw is not None:
            self.learner.observe(self._slot, load_kw, pv_kw)
        # A plan made in the middle of a slot, as after a start, knows better than any forecast how that is going.
        begun = load_kw is not None and first_slot == self._slot
        weather = (
            self.weather.means((first_slot + begun) * self._slot_s, self._slot_s, count)
            if self.weather
            else None
        )
        later = self.learner.predict(first_slot + begun, count, weather)
        if not begun:
            return later
        return np.append(load_kw or 0.0, later[0][:-1]), np.append(pv_kw or 0.0, later[1][:-1])


class _Mean:
    """A running mean."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        self._sum += value

    @property
    def value(self) -> float | None:
        return self._sum / self.count if self.count else None
