"""A home's load and PV ahead, learnt from its own readings.

A forecast is the usual day (profiles.py) plus what is left of the last hours' departures from it. Load goes
by the local clock and the kind of day. PV goes by UTC, since the sun ignores clock changes, and departs in
proportion to a clear day. Only slots before the first one asked for are ever looked at.

The constants were fitted on real homes; docs/figures.md#forecasts says how well they do.

- Load, the usual day: The mean at that time on the local clock, over days like the last. Each weighs 0.92 of the
  next, and the other kind of day (Monday to Friday, or weekend) a quarter.
- Load, the last hours: Departures in the last slot, the last hours and the last day carry on, and fade over about
  1, 4 and 45 hours.
- PV, the usual day: A little above the median of the last 14 days at that time in UTC, since the sun ignores
  clock changes.
- PV, the last hours: Departures, as a part of a clear day, in the last slot and the last hours. They fade over 6
  and 48 hours.

Gaps are left out, never counted as zero. A wrong clock spoils only the slots recorded under it. Times of day that
have not been seen take the mean load so far, and PV that has not been seen fades to nothing within hours.

Where a service's PV forecast reaches, it replaces the usual day. It is compared with the home's own readings by
time of day, which starts again after a restart, and the last hours' departure is added, fading over 3 hours.

The constants for the usual day and the last hours were fitted for the lowest cost and error, and then rounded.
Those for changes of habit and the margin were set against made-up homes and Ausgrid's.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.core.forecast import profiles
from controller.core.forecast.margin import Spread
from controller.core.planning.problem import Vector

HISTORY_DAYS = 28

Integers = NDArray[np.int64]
_DAY_S = 86400
_REDRAW_S = 6 * 3600
_LOAD, _PV, _OUTLOOK = range(3)
_MAX_KW = 1e9


class _Echo(NamedTuple):
    """A departure, averaged over `memory_h`, carries on at `strength` and fades over `fade_h`."""

    memory_h: float
    strength: float
    fade_h: float


_LOAD_ECHOES = (_Echo(0.1, 0.75, 0.9), _Echo(2.5, 0.3, 4.0), _Echo(48.0, 0.3, 45.0))
_PV_ECHOES = (_Echo(0.1, 0.7, 6.0), _Echo(4.0, 0.36, 48.0))
_OUTLOOK_FADE_H = 3.0  # A weather service knows more about later hours than this morning's sky does.
_DIM = 0.005  # of a clear day's peak: readings in less light than this say little about the sky
_DARK_KW = 1e-6
_UNSEEN_PV_FADE_H = 2.0
_FIRST_NIGHT_DOUBT = 0.25  # A home that has only been seen asleep may well draw this part more by day.
_NIGHT_FROM_H, _NIGHT_H = 22, 9


@dataclass(frozen=True, eq=False)
class _Usual:
    """What the slots before `drawn_at` lead one to expect of each slot, from a day before it onward."""

    drawn_at: int
    load_kw: Vector
    spread: Spread
    """By time of day; `times` has each slot's column."""
    times: Integers
    pv_kw: Vector
    clear_kw: Vector
    outlook_gain: Vector
    lowest_load_kw: float
    believable_load_kw: float
    whole_day_seen: bool
    load_is_net: bool


class Learner:
    """Keeps a home's recent slot means, and forecasts from them."""

    def __init__(self, slot_s: int, zone: tzinfo) -> None:
        self._slot_s = slot_s
        self._zone = zone
        self._day = max(round(_DAY_S / slot_s), 1)
        # A ring in which each place says which slot it holds, so that a wrong clock spoils only its own slots.
        self._size = (HISTORY_DAYS + 1) * self._day
        self._slots = np.full(self._size, np.iinfo(np.int64).min)
        self._clocks_s = np.zeros(self._size, dtype=np.int64)
        self._kw = np.full((3, self._size), np.nan)
        self._outlook: dict[int, float] = {}
        self._usual: _Usual | None = None
        ages_h = np.arange(self._day)[::-1] * slot_s / 3600
        self._load_memories, self._pv_memories = (
            np.array([(fading := np.exp(-ages_h / echo.memory_h)) / fading.sum() for echo in echoes])
            for echoes in (_LOAD_ECHOES, _PV_ECHOES)
        )

    def observe(self, slot: int, load_kw: float | None, pv_kw: float | None) -> None:
        """One slot's means; a later call for the same slot replaces them. Without PV readings, load is net."""
        place = slot % self._size
        if self._slots[place] != slot:
            self._slots[place], self._clocks_s[place] = slot, self._clock_s(slot)
            self._kw[_OUTLOOK, place] = self._outlook.get(slot, np.nan)
        for row, kw in ((_LOAD, load_kw), (_PV, pv_kw)):
            self._kw[row, place] = kw if kw is not None and abs(kw) < _MAX_KW else np.nan
        if self._usual is not None and slot < self._usual.drawn_at:
            self._usual = None

    def learn(self, first_slot: int, load_kw: Vector, pv_kw: Vector) -> None:
        """History in bulk, with NaN in its gaps. A gap leaves what is already known of that slot."""
        known = np.flatnonzero(np.isfinite(load_kw) | np.isfinite(pv_kw))
        for index in known[-self._size :].tolist():
            self.observe(first_slot + index, load_kw[index], pv_kw[index])

    def loads_kw(self, before_slot: int, days: int) -> Vector:
        """The slot means that are known of the last `days`, in no order."""
        recent = (self._slots < before_slot) & (self._slots >= before_slot - days * self._day)
        load_kw: Vector = self._kw[_LOAD, recent & ~np.isnan(self._kw[_LOAD])]
        return load_kw

    def predict(self, first_slot: int, count: int, pv_outlook: Vector | None = None) -> tuple[Vector, Vector]:
        """Load and PV in kW, always finite. `pv_outlook` is a weather service's kW, NaN where unknown.

        The outlook is remembered, to be compared with the readings when they come.
        """
        usual = self._usual_for(first_slot, count)
        span = slice(first_slot - usual.drawn_at, first_slot - usual.drawn_at + self._day + count)
        slots = np.arange(first_slot - self._day, first_slot)
        places = slots % self._size
        last_day = np.where(self._slots[places] == slots, self._kw[:, places], np.nan)
        hours = np.arange(1, count + 1) * self._slot_s / 3600
        # A net load already holds the usual sunshine, which an outlook would count a second time.
        if pv_outlook is None or usual.load_is_net:
            pv_outlook = np.full(count, np.nan)
            self._outlook = {}
        else:
            pv_outlook = np.where(np.abs(pv_outlook) < _MAX_KW, np.maximum(pv_outlook, 0.0), np.nan)
            self._outlook = dict(enumerate(pv_outlook.tolist(), first_slot))
        outlook_kw = np.concatenate((last_day[_OUTLOOK], pv_outlook)) * usual.outlook_gain[span]
        return (
            self._load_kw(usual, span, last_day[_LOAD], hours),
            self._pv_kw(usual, span, last_day[_PV], outlook_kw, hours),
        )

    def spread(self, first_slot: int, count: int) -> Spread:
        """How the load of these slots has differed from the usual on past days."""
        usual = self._usual_for(first_slot, count)
        first = first_slot - usual.drawn_at + self._day
        return Spread(usual.spread.departures_kw[:, usual.times[first : first + count]], usual.spread.weights)

    def _load_kw(self, usual: _Usual, span: slice, measured_kw: Vector, hours: Vector) -> Vector:
        before_kw, load_kw = usual.load_kw[span][: self._day], usual.load_kw[span][self._day :]
        departures_kw = measured_kw.clip(-usual.believable_load_kw, usual.believable_load_kw) - before_kw
        departures_kw[np.isnan(departures_kw)] = 0.0
        for echo, departure_kw in zip(_LOAD_ECHOES, self._load_memories @ departures_kw, strict=True):
            load_kw = load_kw + echo.strength * departure_kw * np.exp(-hours / echo.fade_h)
        return np.maximum(load_kw, np.fmin.reduce(measured_kw, initial=usual.lowest_load_kw))

    def _pv_kw(
        self, usual: _Usual, span: slice, measured_kw: Vector, outlook_kw: Vector, hours: Vector
    ) -> Vector:
        day, told = self._day, ~np.isnan(outlook_kw)
        expected_kw = np.where(told, outlook_kw, usual.pv_kw[span])
        clear_kw = np.fmax(usual.clear_kw[span], outlook_kw)
        pv_kw = expected_kw[day:]
        if (peak_kw := np.fmax.reduce(clear_kw, initial=0.0)) > _DARK_KW:
            departures_kw = measured_kw.clip(0.0, 2 * clear_kw[:day]) - expected_kw[:day]
            known = ~np.isnan(departures_kw)
            light_kw = self._pv_memories @ np.where(known, clear_kw[:day], 0.0) + _DIM * peak_kw
            parts = (self._pv_memories @ np.where(known, departures_kw, 0.0) / light_kw).clip(-1.0, 1.0)
            for echo, part in zip(_PV_ECHOES, parts, strict=True):
                fade_h = np.where(told[day:], _OUTLOOK_FADE_H, echo.fade_h)
                pv_kw = pv_kw + echo.strength * part * clear_kw[day:] * np.exp(-hours / fade_h)
            # After a run of dull days, today may be brighter than any of them.
            pv_kw = np.minimum(pv_kw, clear_kw[day:] * (1.1 + max(parts[0], 0.0)))
        if (unseen := np.isnan(pv_kw)).any():
            pv_kw = np.where(
                unseen, np.nan_to_num(measured_kw[-1]) * np.exp(-hours / _UNSEEN_PV_FADE_H), pv_kw
            )
        return np.maximum(pv_kw, 0.0)

    def _usual_for(self, first_slot: int, count: int) -> _Usual:
        """Drawn at fixed times, so that a forecast does not depend on when earlier ones were asked for."""
        every = max(_REDRAW_S // self._slot_s, 1)
        due, usual = first_slot // every * every, self._usual
        if usual is None or usual.drawn_at != due or len(usual.load_kw) < self._day + every + count:
            usual = self._usual = self._draw(due, every + count)
        # On the first day, every slot teaches something new.
        return usual if usual.whole_day_seen or due == first_slot else self._draw(first_slot, count)

    def _draw(self, now: int, count: int) -> _Usual:
        held = np.flatnonzero((self._slots < now) & (self._slots >= now - HISTORY_DAYS * self._day))
        held = held[np.argsort(self._slots[held])]
        slots = np.arange(now - self._day, now + count + 1)
        clocks_s = self._clocks_of(slots)
        # Load is cut into days at this time of day, so that the newest is the last 24 hours.
        now_s = int(clocks_s[self._day])
        times = self._days_and_times(clocks_s - now_s)[1]
        load = self._table(self._kw[_LOAD, held], self._clocks_s[held] - now_s, -1)
        columns_s = now_s + np.arange(self._day) * _DAY_S // self._day
        weekends = _is_weekend(columns_s - _DAY_S * np.arange(1, len(load) + 1)[:, None])
        weights = profiles.day_weights(load, weekends)
        by_kind = profiles.usual_load_kw(load, weekends, weights)
        seen = ~np.isnan(by_kind[0])
        by_kind[:, ~seen] = by_kind[:, seen].mean() if seen.any() else 0.0
        believable_kw = profiles.believable_kw(load)
        departures_kw = load.clip(-believable_kw, believable_kw) - np.where(weekends, by_kind[1], by_kind[0])
        spread = Spread.of(departures_kw, weights)
        if _is_night(columns_s[seen]).all():
            spread = Spread(_FIRST_NIGHT_DOUBT * np.abs(by_kind[:1]) * ~seen, np.ones(1))

        sun_days, sun_times = self._days_and_times(slots * self._slot_s)
        pv, outlook = (
            self._table(self._kw[row, held], self._slots[held] * self._slot_s, int(sun_days[self._day]))
            for row in (_PV, _OUTLOOK)
        )
        # PV that is no longer measured has become part of the load.
        latest = held[~np.isnan(self._kw[_LOAD, held])][-self._day :]
        load_is_net = len(latest) > 0 and bool(np.isnan(self._kw[_PV, latest]).all())
        pv_kw, clear_kw = profiles.usual_pv_kw(np.zeros_like(pv) if load_is_net else np.maximum(pv, 0.0))
        return _Usual(
            drawn_at=now,
            load_kw=by_kind[_is_weekend(clocks_s).astype(np.int64), times],
            spread=spread,
            times=times,
            pv_kw=pv_kw[sun_times],
            clear_kw=clear_kw[sun_times],
            outlook_gain=profiles.outlook_gain(np.minimum(pv, 1.5 * clear_kw), outlook)[sun_times],
            lowest_load_kw=float(np.fmin.reduce(load, axis=None, initial=0.0)),
            believable_load_kw=believable_kw,
            whole_day_seen=bool(seen.all()),
            load_is_net=load_is_net,
        )

    def _table(self, kw: Vector, clocks_s: Integers, today: int) -> profiles.Table:
        table = np.full((HISTORY_DAYS + 2, self._day), np.nan)
        days, times = self._days_and_times(clocks_s)
        table[(today - days).clip(0, len(table) - 1), times] = kw
        return table

    def _days_and_times(self, clocks_s: Integers) -> tuple[Integers, Integers]:
        days, seconds = np.divmod(clocks_s, _DAY_S)
        return days, seconds * self._day // _DAY_S

    def _clocks_of(self, slots: Integers) -> Integers:
        """The zone is asked about once a day, and about every slot only when the clocks change."""
        samples = [*slots[:: self._day].tolist(), int(slots[-1])]
        offsets_s = {self._clock_s(slot) - slot * self._slot_s for slot in samples}
        if len(offsets_s) == 1:
            return slots * self._slot_s + offsets_s.pop()
        return np.array([self._clock_s(slot) for slot in slots.tolist()])

    def _clock_s(self, slot: int) -> int:
        """The slot's start as the local clock shows it, counted like Unix time."""
        offset = datetime.fromtimestamp(slot * self._slot_s, self._zone).utcoffset() or timedelta()
        return slot * self._slot_s + int(offset.total_seconds())


def _is_weekend(clocks_s: Integers) -> profiles.Flags:
    return (clocks_s // _DAY_S + 3) % 7 >= 5  # Day 0 was a Thursday.


def _is_night(clocks_s: Integers) -> profiles.Flags:
    return (clocks_s // 3600 - _NIGHT_FROM_H) % 24 < _NIGHT_H
