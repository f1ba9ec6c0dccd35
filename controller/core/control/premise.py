"""Checks what all steering rests on: a move of the battery shows at the meter, in its direction and size.

Every forced move is a trial. The levels of load before and after it are compared under each explanation: the
meter is right, it is reversed, or something keeps it where it was. Levels, not means, so that an oven that
cycles through both halves does not matter. A load can change at any moment, so one bad trial only raises doubt.
The battery then rests and makes a small move of its own, in turn, until two trials agree or one is good.

A move counts if it is over 0.3 kW away from rest, and its trial takes about a minute. Where the inverter cannot
be told to rest and move, the trial is given up after 90 s.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from math import inf
from typing import Literal, NamedTuple

from controller.core.control.limits import Range

Finding = Literal["reversed", "diverter", "second battery", "unseen"]

_TRIAL_S = 50.0
_BEFORE_S = 65.0
_UNTAKEN_S = 90.0  # for which a trial waits for the inverter to take its command
_LEAST_MOVE_KW = 0.3
_PROBES_KW = (0.5, 0.8, 0.8, 0.8)
_ZERO_KW = 0.12  # Controllers aim a little to one side of zero.
_MOST = 0.7  # of the moments
_TRUST_S = 1800.0
_LONGEST_TRUST_S = 4 * 3600.0
_LAPSES_S = {"reversed": 6 * 3600.0, "diverter": 86_400.0, "second battery": 86_400.0, "unseen": 1800.0}
_LOOK_ALIKE = {"diverter", "second battery"}
PROBLEMS: dict[Finding, str] = {
    "reversed": "The meter is reversed: it shows the battery's moves backwards. The battery is left to its "
    "inverter, and this home's energy is booked the wrong way round. Turn the meter's clamps round, or set "
    "reversed = true for that device, and restart.",
    "diverter": "Something in this home takes up whatever the battery exports: a hot-water diverter, a solar "
    'car charger or the like. The battery now covers only this home. Set discharge_to = "home" under [battery] '
    "to make that last.",
    "second battery": "A second battery in this home answers every move of this one, so one would be emptied "
    "into the other. The battery is left to its inverter. Wire the other's meter so that it does not see this "
    "battery, or set control = false.",
    "unseen": "The battery's moves do not show at the meter in their true size, so it is left to its inverter "
    "for half an hour. Check with `coopgrid probe` that the meter is live and measures all phases of the whole "
    "home, battery included, and that no second battery or diverter answers it.",
}


class Moment(NamedTuple):
    """One cycle's powers, as read."""

    at_s: float
    grid_kw: float
    battery_kw: float
    pv_kw: float
    flat_out: bool = False
    """The battery runs at its rating. A runaway ends there, and makes no further move to try."""
    evening_out: bool = False
    """The inverter's own loop is at work within its range, so a meter at zero means nothing."""
    steered_kw: float = 0.0
    """What car and tank draw. A plan often moves them and the battery at the same moment."""

    def load_kw(self, meter_sign: int = 1) -> float:
        return meter_sign * self.grid_kw + self.supplied_kw

    @property
    def supplied_kw(self) -> float:
        return self.battery_kw + self.pv_kw - self.steered_kw


class Premise:
    """Runs the trials, and holds what they found."""

    def __init__(self, lag_s: float) -> None:
        self.finding: Finding | None = None
        self.probe_kw: float | None = None
        """The power that the battery must hold for a trial."""
        self._settle_s = lag_s + 5
        self._moments: deque[Moment] = deque(maxlen=512)
        self._lapses_s = self._trusted_until_s = 0.0
        self._broken_off_s, self._trust_s = -inf, _TRUST_S
        self._began_s: float | None = None
        self._asked_s = 0.0
        self._before: list[Moment] = []
        self._direction = 1
        self._pushing = False
        self._pushes = 0
        self._strikes: list[Finding] = []
        self._checked = False

    def commanded(self, told: Range | None) -> None:
        if self._began_s is not None or not self._moments or told is None:
            return
        last = self._moments[-1]
        due_kw = told.clamp(last.grid_kw + last.battery_kw)
        if self.probe_kw is not None:
            # An inverter may take a while to accept it. A limit may also have changed it; the trial will tell.
            self._begin(last.at_s + (0 if told.low_kw == told.high_kw else self._settle_s))
        elif abs(due_kw - last.battery_kw) > _LEAST_MOVE_KW / 3 and due_kw * (due_kw - last.battery_kw) > 0:
            # A move back towards rest feeds nothing and cannot run away.
            self._begin(last.at_s)

    def expect(self, battery_kw: float) -> None:
        """Before a first large charge: if the meter stands at zero with no help, something else holds it there."""
        moments = self._moments
        if self._checked or self.probe_kw is not None or battery_kw > -2 * _LEAST_MOVE_KW or len(moments) < 2:
            return
        self._checked = True
        if max(abs(moments[-1].grid_kw), abs(moments[-1].battery_kw), moments[-1].pv_kw) < _ZERO_KW / 2:
            self._direction, self._strikes, self._pushes, self._began_s = -1, [], 0, None
            self._push([moments[-1]])

    def watch(self, moment: Moment | None) -> None:
        """None while the battery cannot be steered freely, or something cannot be read."""
        moments = self._moments
        if moment is None:
            if self.probe_kw is not None and moments:
                self._broken_off_s = moments[-1].at_s
            moments.clear()
            self.probe_kw = self._began_s = None
            return
        if moments and moments[-1].at_s == moment.at_s:
            return
        moments.append(moment)
        while len(moments) > 2 and moment.at_s - moments[0].at_s > _BEFORE_S + self._settle_s:
            moments.popleft()
        if self.probe_kw is None or self._began_s is not None:
            self._asked_s = moment.at_s
        elif moment.at_s - self._asked_s > _UNTAKEN_S:
            # Some inverters cannot rest or move at will, by day or with their writes used up.
            self.probe_kw = None
            if self._strikes:
                self._broken_off_s = moment.at_s
        if self._began_s is None or moment.at_s - self._began_s < _TRIAL_S + self._settle_s - 5:
            return
        after = [each for each in moments if each.at_s >= self._began_s + self._settle_s]
        self._began_s = None
        if self.probe_kw is None:
            self._end_trial(after)
        elif self._pushing:
            self._end_push(after)
        elif self._pushes < len(_PROBES_KW):
            self._push(after)
        else:
            self.probe_kw = None

    def age(self, now_s: float) -> None:
        """A tank gets hot and a meter gets mended, so every finding is put to the test again."""
        if self.finding and now_s >= self._lapses_s:
            self.finding, self._checked = None, False

    def _begin(self, now_s: float) -> None:
        self._began_s = now_s
        if self.probe_kw is None:
            self._before = [each for each in self._moments if now_s - each.at_s <= _BEFORE_S]

    def _end_trial(self, after: list[Moment]) -> None:
        found = _judge(self._before, after)
        if found is None or found == "shows" or found == self.finding:
            return
        # Soon after a doubt was cleared, or over a long step of the bench's clock, the load is the likelier cause.
        now_s = after[-1].at_s
        if found not in _LOOK_ALIKE and now_s < self._trusted_until_s and not after[-1].flat_out:
            return
        if found == "unseen" and now_s - self._before[-1].at_s > 2 * _BEFORE_S:
            return
        self._direction = 1 if after[-1].battery_kw > self._before[-1].battery_kw else -1
        self._strikes, self._pushes = [] if found == "unseen" else [found], 0
        # A link that keeps breaking the trials off must not leave each new move to do the same harm.
        if now_s - self._broken_off_s < _TRUST_S:
            self._conclude(found, now_s)
        self._rest()

    def _rest(self) -> None:
        self.probe_kw, self._pushing = 0.0, False

    def _push(self, rest: list[Moment]) -> None:
        """Far enough that the meter should stand on the other side of zero all the time."""
        grid_kw = max(0.0, *(self._direction * each.grid_kw for each in rest))
        self.probe_kw = self._direction * (grid_kw + _PROBES_KW[self._pushes])
        self._before, self._pushing = rest, True
        self._pushes += 1

    def _end_push(self, after: list[Moment]) -> None:
        found, now_s = _judge(self._before, after), after[-1].at_s
        self._trusted_until_s = now_s + self._trust_s
        if found == "shows":
            self.probe_kw, self._broken_off_s = None, -inf
            self._trust_s = min(2 * self._trust_s, _LONGEST_TRUST_S)
            return
        if found is None and not self._strikes and self._pushes > 1:
            self.probe_kw = None
            return
        if found:
            self._strikes.append(found)
            # A full diverter or an empty second battery looks like the other, and the later trial knows more.
            alike = [each for each in self._strikes if each == found or {each, found} == _LOOK_ALIKE]
            if len(alike) >= (3 if found == "unseen" else 2):
                self._conclude(found, now_s)
        # Rest even after the last: in its own mode the inverter would go on feeding what it has woken.
        self._rest()

    def _conclude(self, found: Finding, now_s: float) -> None:
        self.finding, self._lapses_s, self._pushes = found, now_s + _LAPSES_S[found], len(_PROBES_KW)
        self._trust_s, self._trusted_until_s = _TRUST_S, 0.0


def _judge(before: Sequence[Moment], after: Sequence[Moment]) -> Finding | Literal["shows"] | None:
    """None if the trial says nothing."""
    last = before[-1]
    move_kw = _mean(each.battery_kw for each in after) - last.battery_kw
    if abs(move_kw) < _LEAST_MOVE_KW:
        return None
    near_kw = max(0.1, 0.2 * abs(move_kw))

    def as_before(meter_sign: int) -> float:
        levels_kw = {round(each.load_kw(meter_sign), 2) for each in before}
        return _mean(any(abs(each.load_kw(meter_sign) - kw) <= near_kw for kw in levels_kw) for each in after)

    right, backwards = as_before(1), as_before(-1)
    # Where the meter would stand if the load had stayed within what it was.
    nets_kw = Range(*(pick(each.load_kw() for each in before) for pick in (min, max)))
    due_kw = [nets_kw.clamp(each.supplied_kw) - each.supplied_kw for each in after]
    pinned = _mean(
        abs(each.grid_kw) <= _ZERO_KW and abs(kw) >= _LEAST_MOVE_KW and not each.evening_out
        for each, kw in zip(after, due_kw, strict=True)
    )
    if pinned >= _MOST:
        dark = _mean(each.pv_kw for each in after) < abs(move_kw) / 2
        held_at_rest = all(max(abs(each.grid_kw), abs(each.battery_kw)) <= _ZERO_KW for each in before[-3:])
        generates = _mean(each.load_kw() for each in after) < -_ZERO_KW
        return "second battery" if generates or (dark and (held_at_rest or move_kw < 0)) else "diverter"
    if backwards >= _MOST and backwards >= right + 0.3:
        return "reversed"
    if right >= _MOST:
        return "shows" if right >= backwards + 0.3 else None
    sign = 1 if move_kw > 0 else -1
    was_kw = max(sign * last.load_kw(), _mean(sign * each.load_kw() for each in before))
    shift_kw = _mean(sign * each.load_kw() for each in after) - was_kw
    restless_kw = (nets_kw.high_kw - nets_kw.low_kw) / 2
    return "unseen" if shift_kw >= 0.4 * abs(move_kw) + restless_kw else None


def _mean(values: Iterable[float]) -> float:
    listed = list(values)
    return sum(listed) / len(listed)
