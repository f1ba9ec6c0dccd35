"""Follows a car through its stay: what it has had, what it is to get by when, and how fast it takes it.

Its arrival, its leaving, taking less than it is offered for two minutes, and the owner's word each cause a new
plan. A stay outlasts a restart.
"""

from collections.abc import Sequence
from datetime import datetime, time, timedelta, tzinfo
from math import inf

import msgspec

from controller.core.control.overrides import Override
from controller.core.control.pacer import CRUMB_KWH
from controller.core.control.reading import CarReading
from controller.core.control.settings import CarSettings
from controller.core.control.tally import Tally, possible
from controller.core.forecast.bands import weekdays

GivenStay = tuple[float, float, float]
"""Arrival, departure and kWh."""

_AHEAD_S = 25 * 3600.0  # A day may have 25 hours.
_SAME_STAY_S = 1800.0  # unseen for longer, it may be another stay
_SLOW_FOR_S = 120.0
_TRIAL_S = 180.0
_SLOW_PART = 0.85
_DRAWING_KW = 0.3


class Visit(msgspec.Struct):
    """A running stay, as it is stored. Energies count from its start."""

    seen_s: float
    charged_kwh: float = 0.0
    session_kwh: float | None = None
    earlier_kwh: float = 0.0
    """What went to needs whose time has passed."""
    ready_s: float | None = None
    goal_kwh: float = 0.0
    asked: Override | None = None
    rate_kw: float | None = None
    """What the car has shown to be its most, where that is less than the charger's."""
    trial_s: float = _TRIAL_S
    """How much longer it is to charge on arrival. Found out only in the cheap hours, a slow car would be late."""
    has_refused: bool = False
    """It has taken nothing while it was offered power."""


def next_need(settings: CarSettings, zone: tzinfo, unix_s: float) -> tuple[float, float] | None:
    """The time and the kWh of the first need within a day."""
    today = datetime.fromtimestamp(unix_s, zone).date()
    found = [
        (at_s, -need.kwh)
        for day in (today, today + timedelta(1))
        for need in settings.needs
        if weekdays(need.days)[day.weekday()]
        and 0
        < (at_s := (datetime.combine(day, time(), zone) + timedelta(minutes=need.minute)).timestamp())
        - unix_s
        <= _AHEAD_S
    ]
    return (min(found)[0], -min(found)[1]) if found else None


class CarWatch:
    """Holds the stay, if there is one."""

    def __init__(self, settings: CarSettings, zone: tzinfo, longest_s: float, visit: Visit | None) -> None:
        self.settings = settings
        self.tally = Tally(longest_s)
        self.visit = visit and msgspec.structs.replace(visit)
        self.reading: CarReading | None = None
        self.most_kw: float | None = None
        self.offered_kw: float | None = None
        """What the last command allowed."""
        self.has_left = False
        """True for the one cycle in which it is found gone."""
        self._zone = zone
        self._seen_empty = self._resumed = False
        self._slow_s = 0.0

    @property
    def rate_kw(self) -> float:
        return min(self.most_kw or 0.0, (self.visit and self.visit.rate_kw) or inf)

    @property
    def needed_kwh(self) -> float:
        visit = self.visit
        if visit is None or visit.ready_s is None or (self.reading and self.reading.full):
            return 0.0
        return kwh if (kwh := visit.goal_kwh - visit.charged_kwh) > CRUMB_KWH else 0.0

    @property
    def keeps_own_hours(self) -> bool:
        """It has refused power and then begun by itself, so it might not come back after a pause."""
        return bool(self.visit and self.visit.has_refused and self.needed_kwh)

    def watch(
        self,
        reading: CarReading | None,
        unix_s: float,
        passed_s: float,
        wish: Override | None,
        given: Sequence[GivenStay] | None,
    ) -> float:
        """Returns the kWh taken since the last cycle."""
        self.reading, self.has_left = reading, False
        power_kw = possible(reading.power_kw) if reading else None
        session_kwh = possible(reading.session_kwh, high=1e4) if reading and reading.plugged else None
        if reading:
            ratings_kw = (self.settings.charge_kw, possible(reading.most_kw))
            self.most_kw = min(filter(None, ratings_kw), default=self.most_kw)
        kwh = self.tally.add(power_kw, session_kwh, passed_s, self.most_kw or power_kw or 0.0)
        if reading is None:
            self._resumed = self._seen_empty = False
        elif not reading.plugged:
            self.has_left, self.visit, self._seen_empty = self.visit is not None, None, True
        else:
            visit = self.visit = self._visit(unix_s, kwh, session_kwh)
            visit.seen_s, visit.session_kwh = unix_s, session_kwh
            self._resumed, self._seen_empty = True, False
            self._watch_rate(visit, power_kw or 0.0, reading.least_kw, passed_s)
            visit.has_refused |= reading.full
            if given or visit.rate_kw or (power_kw or 0.0) >= _SLOW_PART * self.rate_kw > 0:
                visit.trial_s = 0.0
            elif power_kw is None or power_kw > _DRAWING_KW:
                visit.trial_s = max(visit.trial_s - min(passed_s, _SLOW_FOR_S / 2), 0.0)
            self._set_goal(visit, unix_s, wish, given)
        return kwh

    def _visit(self, unix_s: float, kwh: float, session_kwh: float | None) -> Visit:
        """In doubt it is a new stay, which at worst gives the car more than it needs."""
        visit = self.visit
        if visit is None:
            # Some chargers show the last session's energy until the next has begun.
            return Visit(unix_s, 0.0 if self._seen_empty else session_kwh or 0.0)
        step_kwh = (
            None
            if None in (session_kwh, visit.session_kwh)
            else (session_kwh or 0) - (visit.session_kwh or 0)
        )
        if self._resumed and (step_kwh or 0.0) > -0.5:
            visit.charged_kwh += kwh
            return visit
        if (step_kwh or 0.0) < 0 or not 0 <= unix_s - visit.seen_s < (
            _AHEAD_S if step_kwh is not None else _SAME_STAY_S
        ):
            return Visit(unix_s, session_kwh or 0.0)
        visit.charged_kwh += step_kwh or 0.0
        if visit.asked is None and unix_s < (visit.ready_s or 0.0):
            visit.ready_s = None  # The settings may have changed.
        return visit

    def _watch_rate(self, visit: Visit, power_kw: float, least_kw: float, passed_s: float) -> None:
        offered_kw = min(inf if self.offered_kw is None else max(self.offered_kw, least_kw), self.rate_kw)
        slow = self.offered_kw != 0 and _DRAWING_KW < power_kw < _SLOW_PART * offered_kw
        self._slow_s = self._slow_s + min(passed_s, _SLOW_FOR_S / 2) if slow else 0.0
        if self._slow_s >= _SLOW_FOR_S or _SLOW_PART * power_kw > (visit.rate_kw or inf):
            visit.rate_kw, self._slow_s = power_kw, 0.0

    def _set_goal(
        self, visit: Visit, unix_s: float, wish: Override | None, given: Sequence[GivenStay] | None
    ) -> None:
        wish = wish if wish and wish.kind != "car_now" else None
        if wish and wish != visit.asked:
            visit.asked, visit.ready_s = wish, wish.until_s
            visit.goal_kwh = visit.charged_kwh + (wish.kwh or 0.0)
        elif visit.asked and not wish and unix_s < visit.asked.until_s:
            visit.asked = visit.ready_s = None
        if visit.ready_s is not None and unix_s >= visit.ready_s and (given or not self.needed_kwh):
            visit.asked, visit.ready_s, visit.earlier_kwh = None, None, visit.charged_kwh
        if visit.ready_s is None:
            need = next(
                ((end_s, kwh) for from_s, end_s, kwh in given or () if from_s <= unix_s < end_s), None
            )
            if need := need or next_need(self.settings, self._zone, unix_s):
                visit.ready_s, visit.goal_kwh = float(need[0]), visit.earlier_kwh + float(need[1])
