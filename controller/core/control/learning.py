"""Learns the limits that a battery shows and its inverter does not tell.

Where it stops, how it tapers and what its inverter can pass are lasting, and are kept across restarts. They are
dropped when the battery shows better, or has not shown them for a month. Anything else is a passing fault: a
battery that falls short is planned with the power that it shows, and one that goes its own way is left to
itself. Both are tried again after half an hour: it may only have been cold.

Two findings hide the evidence against them, so each is trusted only for about as long again as it has held: a
ceiling, above which no charge is asked for, and an own mode that rests, which is not used.

A battery is judged once it has missed its command by over 0.4 kW and 20 % for two minutes. The taper is learnt
for each 5 % of charge above 70 %. A change of capacity also drops what was learnt. An AC limit that is told or
configured also caps charging from the grid; a learnt one does not.

A cold battery also stops charging, so a ceiling below 95 % is tried again after half an hour, and then at
doubling intervals. An inverter that rests in its own mode, as under a time-of-use schedule, is given setpoints.
Its own mode is tried again after four minutes, and then less and less often, up to every six hours.
"""

import math

import msgspec
from msgspec.structs import replace

from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.reading import Reading
from controller.core.planning.problem import Battery, Taper

PATIENCE_S = 120.0
VERDICT_S = 1800.0
_KEPT_S = 30 * 86_400.0
_IDLE_MODE_S = 6 * 3600.0
_SETTLE_S = 30.0  # for which a command that has ended may still show
_SLACK_KW = 0.4
_SLACK_PART = 0.2
_REST_KW = 0.06
_NEED_KW = 0.15
_FLOORS_BELOW = 45  # percent; up to `_TAPERS_ABOVE` if the inverter's own mode ran down to it
_TAPERS_ABOVE = 70
_STAGE = 5
_ROUNDED = 2
_USUAL_TAPER = {80: 0.2, 85: 0.2, 90: 0.1, 95: 0.05}  # kW for each kWh of capacity; among the slowest sold


class Limit(msgspec.Struct, frozen=True):
    """A value, and when it was last shown."""

    value: float
    unix_s: float
    kept_s: float = _KEPT_S


class Learnt(msgspec.Struct, frozen=True):
    """The lasting limits, as they are stored."""

    capacity_kwh: float = 0.0
    """Another capacity means another battery."""
    floor_percent: Limit | None = None
    ceiling_percent: Limit | None = None
    inverter_kw: Limit | None = None
    tapers_kw: dict[int, Limit] = {}
    """The most that it took, by the charge level at which each stage begins."""
    takes_kw: dict[int, float] = {}
    """What it took without falling short."""

    def taper(self, capacity_kwh: float) -> Taper:
        return tuple((capacity_kwh * stage / 100, kw.value) for stage, kw in sorted(self.tapers_kw.items()))

    def worst_taper(self, capacity_kwh: float) -> Taper:
        """A stage counts as slow, unless it or a fuller one has been seen to be fast and no taper has begun."""
        first = min(self.tapers_kw, default=100)
        stages = {
            stage: max(
                [usual * capacity_kwh, *(kw for at, kw in self.takes_kw.items() if stage <= at < first)]
            )
            for stage, usual in _USUAL_TAPER.items()
        }
        for stage, limit in self.tapers_kw.items():
            stages[stage] = min(limit.value, _USUAL_TAPER.get(stage, math.inf) * capacity_kwh)
        return tuple((capacity_kwh * stage / 100, kw) for stage, kw in sorted(stages.items()))


class LimitLearner:
    """Compares what the battery does with what it was told, cycle by cycle."""

    def __init__(self, learnt: Learnt) -> None:
        self.learnt = learnt
        self.charge_kw = self.discharge_kw = math.inf
        self.wayward = False
        self.problem: str | None = None
        self._lapses_in_s = math.inf
        self._idle_mode_for_s = self._idle_mode_verdict_s = 0.0
        self._ceiling = learnt.ceiling_percent  # the last one, even if it has lapsed
        self._astray_s = 0.0
        self._rated_kw, self._unforced_s = 0.0, math.inf
        self._last_run_kw = 0.0

    @property
    def own_mode_rests(self) -> bool:
        """Whether the inverter, left alone, does not even out the meter."""
        return self._idle_mode_for_s > 0

    def watch(
        self, battery: Battery, told: Range | None, reading: Reading, unix_s: float, passed_s: float
    ) -> None:
        """`battery` has the ratings and the limits that the device tells; `told` was in force for `passed_s`."""
        self._lapses_in_s -= passed_s
        self._idle_mode_for_s -= passed_s
        self._unforced_s = 0.0 if told else self._unforced_s + passed_s
        if self._lapses_in_s <= 0:
            self.charge_kw = self.discharge_kw = self._lapses_in_s = math.inf
            self.wayward, self.problem = False, None
        does_kw, percent = reading.battery_kw, reading.charge_percent
        if does_kw is None or percent is None or reading.grid_kw is None or reading.grid_present is False:
            self._astray_s = 0.0
            return
        self._forget(battery, does_kw, percent, reading, unix_s)
        self._note_charging(battery, does_kw, percent, unix_s)
        if abs(does_kw) > _REST_KW:
            self._last_run_kw = 0.0
            if self._unforced_s > _SETTLE_S:
                self._last_run_kw, self._idle_mode_for_s, self._idle_mode_verdict_s = does_kw, 0.0, 0.0
        forced_kw = (told or OWN_MODE).clamp(0.0)
        due_kw = forced_kw or (told or OWN_MODE).clamp(reading.grid_kw + does_kw)
        rests = abs(does_kw) <= _REST_KW and abs(due_kw) >= _NEED_KW
        slack_kw = max(_SLACK_KW, _SLACK_PART * abs(forced_kw))
        astray = told is not None and abs(does_kw - told.clamp(does_kw)) > slack_kw
        if not (rests or astray) or _is_explained(battery, due_kw, reading):
            self._astray_s = 0.0
            return
        self._astray_s += passed_s
        if self._astray_s >= PATIENCE_S:
            self._astray_s = 0.0
            if forced_kw or astray:
                self._judge(battery, due_kw, does_kw, percent, reading.pv_kw or 0.0, unix_s)
            else:
                self._judge_own_mode(due_kw, percent, unix_s)

    def learn(self, **limits: Limit | None) -> None:
        self.learnt = replace(self.learnt, **limits)

    def _forget(
        self, battery: Battery, does_kw: float, percent: float, reading: Reading, unix_s: float
    ) -> None:
        learnt = self.learnt
        if abs(battery.capacity_kwh - learnt.capacity_kwh) > 0.1 * battery.capacity_kwh:
            learnt = self.learnt = Learnt(battery.capacity_kwh)
        for name, shown, slack in (
            ("floor_percent", percent if does_kw > _NEED_KW else math.inf, -1.0),
            ("ceiling_percent", percent if does_kw < -_NEED_KW else 0.0, 1.0),
            ("inverter_kw", (reading.pv_kw or 0.0) + does_kw, _SLACK_KW),
        ):
            limit: Limit | None = getattr(learnt, name)
            if limit and ((shown - limit.value) / slack > 1 or abs(unix_s - limit.unix_s) > limit.kept_s):
                self.learn(**{name: None})
        if self._ceiling and percent > self._ceiling.value + _ROUNDED:
            self._ceiling = None
        if any(abs(unix_s - limit.unix_s) > _KEPT_S for limit in learnt.tapers_kw.values()):
            self.learnt = replace(self.learnt, tapers_kw={})

    def _note_charging(self, battery: Battery, does_kw: float, percent: float, unix_s: float) -> None:
        self._rated_kw = max(self._rated_kw, battery.charge_kw)
        if percent < _TAPERS_ABOVE or does_kw > -_NEED_KW:
            return
        stage, learnt = _stage(percent), self.learnt
        known = learnt.tapers_kw.get(stage)
        told_less = battery.charge_kw < (1 - _SLACK_PART) * self._rated_kw
        if told_less and (not known or battery.charge_kw < (1 - _SLACK_PART) * known.value):
            self._taper(percent, battery.charge_kw, unix_s)
        elif known and -does_kw > (1 + _SLACK_PART) * known.value:
            tapers_kw = {at: limit for at, limit in learnt.tapers_kw.items() if at > stage}
            self.learnt = replace(learnt, tapers_kw=tapers_kw)
        elif not known:
            # A coarse reading may show a stage a little before the battery has reached it.
            passed = _stage(percent - _ROUNDED)
            if -does_kw > (1 + _SLACK_PART) * learnt.takes_kw.get(passed, 0.0):
                self.learnt = replace(learnt, takes_kw=learnt.takes_kw | {passed: -does_kw})

    def _taper(self, percent: float, takes_kw: float, unix_s: float) -> None:
        tapers_kw = self.learnt.tapers_kw | {_stage(percent): Limit(takes_kw, unix_s)}
        self.learnt = replace(self.learnt, tapers_kw=tapers_kw)

    def _judge_own_mode(self, due_kw: float, percent: float, unix_s: float) -> None:
        ran_to_here = self._last_run_kw * due_kw > 0
        telling = not self._idle_mode_verdict_s  # A mode that rests at any charge shows no floor.
        if due_kw > 0 and telling and percent <= (_TAPERS_ABOVE if ran_to_here else _FLOORS_BELOW):
            self.learn(floor_percent=Limit(percent, unix_s))
        elif due_kw < 0 and percent >= (_TAPERS_ABOVE if ran_to_here else 100 - _STAGE):
            self._stops_at(percent, unix_s)
        else:
            self._idle_mode_verdict_s = min(max(4 * self._idle_mode_verdict_s, 2 * PATIENCE_S), _IDLE_MODE_S)
            self._idle_mode_for_s = self._idle_mode_verdict_s

    def _stops_at(self, percent: float, unix_s: float) -> None:
        last, kept_s = self._ceiling, _KEPT_S if percent >= 100 - _STAGE else VERDICT_S
        if last and abs(last.value - percent) <= _ROUNDED:
            kept_s = min(max(kept_s, 2 * abs(unix_s - last.unix_s)), _KEPT_S)
        self._ceiling = Limit(percent, unix_s, kept_s)
        self.learn(ceiling_percent=self._ceiling)

    def _judge(
        self, battery: Battery, told_kw: float, does_kw: float, percent: float, pv_kw: float, unix_s: float
    ) -> None:
        along_kw = does_kw if told_kw > 0 else -does_kw
        rests = abs(does_kw) <= _REST_KW
        told = f"The battery was told to {_verb(told_kw)} but chose to {_verb(does_kw)}."
        if not -_SLACK_KW < along_kw < abs(told_kw):
            self.wayward, self._lapses_in_s = True, VERDICT_S
            self.problem = (
                f"{told} It is left to its inverter for half an hour. Check that no schedule, app or other "
                "controller is steering it."
            )
        elif (
            told_kw > 0
            and pv_kw > _SLACK_KW
            and pv_kw + does_kw >= 0.6 * battery.discharge_kw
            and percent > 15
        ):
            self.learn(inverter_kw=Limit(pv_kw + does_kw, unix_s))
        elif told_kw > 0 and rests and percent <= _FLOORS_BELOW:
            self.learn(floor_percent=Limit(percent, unix_s))
        elif told_kw < 0 and percent >= _TAPERS_ABOVE and rests:
            self._stops_at(percent, unix_s)
        elif told_kw < 0 and percent >= _TAPERS_ABOVE:
            self._taper(percent, max(along_kw, _REST_KW), unix_s)
        else:
            self._lapses_in_s, self._idle_mode_for_s = VERDICT_S, 0.0
            if told_kw > 0:
                self.discharge_kw = max(along_kw, 0.0)
            else:
                self.charge_kw = max(along_kw, 0.0)
            if told_kw < 0 or percent > 20:  # Many give less when nearly empty.
                self.problem = (
                    f"{told} It is planned with that power for half an hour. Check the inverter's own limits and "
                    "reserve, and that it may charge from the grid."
                )


def _is_explained(battery: Battery, due_kw: float, reading: Reading) -> bool:
    """By a limit that is known, or by an inverter that stores what it cannot export or tops up an empty battery."""
    does_kw, pv_kw, margin_kwh = reading.battery_kw or 0.0, reading.pv_kw or 0.0, 0.01 * battery.capacity_kwh
    empty = battery.initial_kwh <= battery.min_kwh + margin_kwh
    if does_kw < due_kw:
        stores_excess = -pv_kw <= does_kw < -_REST_KW and (reading.grid_kw or 0.0) < -_SLACK_KW
        at_ac_limit = battery.inverter_kw is not None and pv_kw + does_kw >= battery.inverter_kw - _SLACK_KW
        return empty or stores_excess or at_ac_limit or (due_kw > 0 and not battery.discharge_kw)
    full = battery.initial_kwh >= battery.full_kwh - margin_kwh
    return due_kw < 0 and does_kw <= _REST_KW and (full or not battery.charge_kw)


def _stage(percent: float) -> int:
    return min(int(percent // _STAGE) * _STAGE, 100 - _STAGE)


def _verb(battery_kw: float) -> str:
    if abs(battery_kw) < 0.05:
        return "rest"
    return f"{'discharge' if battery_kw > 0 else 'charge'} at {abs(battery_kw):.1f} kW"
