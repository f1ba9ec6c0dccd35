"""Divides the energy between readings among slots.

Time moves on only with a reading of the grid meter. What passed through it while it was unreadable, or the daemon
down, is not booked here but handed on as a gap; the other devices' energy, which moves no money, is spread evenly.
A clock that goes back reopens the slot that it lands in: energy is then added to what that slot already holds,
and none is lost or counted twice.

Power places energy in time within a counter's resolution (up to 0.1 kWh), unless it changed between readings over
a minute apart. What is booked:

- A counter resets, wraps, dips, sticks or reads zero: integrated power, until the counter is believable again.
- The daemon is down, or the meter unreadable: a *gap*: the counters' difference, placed by the home's usual day,
  with import and export in different slots.
- A board without a clock chip starts at its saved time: the same, once the clock is set or jumps forward.
- The meter freezes at zero, and its counters later catch up: a gap from when it froze.
- The clock goes back: added to the slot that it lands in, marked as estimated; never to a day that has been
  reported.

The totals in the status start at the device's counter, and then rise by the energy that the ledger believes.
"""

from typing import Literal, NamedTuple, TypeAlias

from controller.core.control.reading import Reading
from controller.core.ledger import counter
from controller.core.ledger.records import Cause, Channel, Gap, Mark, OpenSlot, Progress, Storage
from controller.core.ledger.terms import REPORT_DAYS


class Free(NamedTuple):
    """Nothing holds the battery, and this is what the plan asks of it."""

    wished_kw: float
    together: bool


Binding: TypeAlias = float | Free | Literal["own_mode", "unavailable"]
"""What holds the real battery: a forced power in kW, nothing, its inverter's own mode, or an outage."""

IMPORT, EXPORT, CHARGED, DISCHARGED, PV = range(5)
_CLOSE_S = 60.0
_STOOD_S = 3600.0
_BRIEF_S = 300.0  # a gap so brief that power alone will do
_DEVICES = ("grid", "grid", "battery", "battery", "pv")
_MAX_KW = 5000.0
_MAX_KWH = 1e12
_LEAP_S, _DOUBT_S = 2 * 86400, 86400
_LUMP_KWH = 0.25
_STEADY_KWH = 0.005
_CRUMB_KWH, _CRUMB_KW = 0.05, 0.001

Values: TypeAlias = list[float | None]


def begin(reading: Reading, unix_s: float, slot_s: int) -> Progress:
    first = OpenSlot(int(unix_s // slot_s) * slot_s, estimated=unix_s % slot_s > _CLOSE_S)
    return Progress(unix_s, unix_s, first, [Channel() for _ in range(5)], Storage(), first=_mark(reading))


def has_grid(reading: Reading) -> bool:
    return any(value is not None for value in (*_powers_kw(reading)[:1], *_counters_kwh(reading)[:2]))


def trusts_clock(progress: Progress) -> bool:
    """After a leap of days, the new date is believed once it has lasted for a day."""
    return progress.leap_s is None or abs(progress.read_s - progress.leap_s[1]) >= _DOUBT_S


def _note_leap(progress: Progress, unix_s: float) -> None:
    if abs(unix_s - progress.read_s) > _LEAP_S:
        believed_s = progress.leap_s[0] if progress.leap_s and not trusts_clock(progress) else progress.read_s
        progress.leap_s = (believed_s, unix_s) if abs(unix_s - believed_s) > _LEAP_S else None


class Measured(NamedTuple):
    """What one reading brought."""

    finished: list[OpenSlot]
    gap: Gap | None = None
    last_kw: tuple[float, float] = (0.0, 0.0)
    """Import and export around the gap."""
    stood_since_s: float | None = None
    """If the meter stood at zero before the gap, its counters may have caught up on that time."""


class Meter:
    """Books readings into the open slot."""

    def __init__(self, progress: Progress, slot_s: int, has_battery: bool, stepped: bool) -> None:
        """On a `stepped` calendar the house stands still between two cycles, so their power says it all."""
        self.progress = progress
        self.binding: Binding = "unavailable"
        self.missed = False
        """Whether a cycle has gone without a reading since the last one."""
        self.steered_kwh = [0.0] * 3
        """What car and tank have taken, and PV has lost, since then."""
        self._slot_s = slot_s
        self._stepped = stepped
        self._needed = (IMPORT, EXPORT, CHARGED, DISCHARGED) if has_battery else (IMPORT, EXPORT)
        self._previous: Reading | None = None
        self._waiting_since_s: float | None = None
        # The street may have changed its slot length since this was saved.
        progress.open.start_s = int(max(progress.open.start_s, progress.read_s) // slot_s) * slot_s

    def read(self, reading: Reading, unix_s: float) -> Measured:
        """Book a reading that `has_grid`."""
        progress = self.progress
        powers_kw, counters_kwh = _powers_kw(reading), _counters_kwh(reading)
        seconds = unix_s - progress.read_s
        end_s = progress.open.start_s + self._slot_s
        is_gap = (seconds > _CLOSE_S and unix_s > end_s) or (self.missed and seconds > _BRIEF_S)
        if is_gap and self._waits_for(counters_kwh, unix_s):
            return Measured([])
        self._waiting_since_s = None
        around_kw = [
            max(channel.power_kw or 0.0, power_kw or 0.0)
            for channel, power_kw in zip(progress.channels, powers_kw, strict=True)
        ]
        stood_s = progress.stood_since_s
        has_stood = stood_s is not None and min(progress.read_s, unix_s) - stood_s >= _STOOD_S
        gap = self._gap(reading, unix_s, is_gap, around_kw, has_stood)
        stepped_back = seconds < 0
        if stepped_back:
            seconds = self._slot_s + _CLOSE_S  # unknown, so too long to integrate power over
        watched = seconds <= _CLOSE_S and reading != self._previous
        kwh, estimated = [], is_gap or gap is not None
        for index, channel in enumerate(progress.channels):
            counter_kwh = counters_kwh[index]
            if channel.total_kwh is None and (counter_kwh is not None or powers_kw[index] is not None):
                channel.total_kwh = counter.position_kwh(channel) or counter_kwh or 0.0
            source = reading.sources.get(_DEVICES[index], channel.source)
            if channel.source not in ("", source):
                counter.restart(channel, None)
            channel.source = source
            if gap and index in (IMPORT, EXPORT):
                ahead_kwh = (
                    (gap.before.kwh[index] or 0.0) - (counter_kwh or 0.0) if gap.kwh[index] == 0 else 0.0
                )
                counter.restart(channel, counter_kwh, max(ahead_kwh, 0.0))
                channel.power_kw = powers_kw[index]
                kwh.append(0.0)
                continue
            # A reading on a boundary already shows the next slot's power; the first in a slot may have been
            # taken before the battery's new setpoint.
            first, second = channel.power_kw, powers_kw[index]
            if unix_s < end_s:
                first, second = second, first
            power_kw = None if seconds > max(self._slot_s, _CLOSE_S) else second if first is None else first
            if (
                seconds > _CLOSE_S
                and _differ(first, second, seconds)
                and counter.is_sound(channel, counter_kwh)
            ):
                power_kw = None  # Two glimpses far apart say less than even a coarse counter.
            blind = channel.power_kw is None and not is_gap
            booked_kwh, measured = counter.advance(channel, counter_kwh, power_kw, seconds, watched)
            channel.power_kw = powers_kw[index]
            if channel.total_kwh is not None:
                channel.total_kwh += booked_kwh
            kwh.append(booked_kwh)
            caught_up = blind and booked_kwh > _LUMP_KWH + 30 * seconds / 3600
            estimated |= caught_up or (seconds > 0 and not measured and index in self._needed)
        self._previous, self.missed = reading, False
        _note_leap(progress, unix_s)
        if any(powers_kw[:PV]):
            progress.stood_since_s = None
        elif stood_s is None or stepped_back or any(kwh[:PV]) or (gap and (gap.kwh[0] != 0 or gap.kwh[1])):
            progress.stood_since_s = unix_s
        from_s, progress.read_s = progress.read_s, unix_s
        if stepped_back:
            self._add(kwh, 1.0, 0.0, estimated)
        finished = self._rewind(unix_s) if stepped_back else self._spread(kwh, from_s, unix_s, estimated)
        self.steered_kwh = [0.0] * 3
        return Measured(finished, gap, (around_kw[IMPORT], around_kw[EXPORT]), stood_s if has_stood else None)

    def mark(self, less: OpenSlot | None = None) -> Mark:
        """The grid meter as booked so far, or as it was before that slot."""
        channels = self.progress.channels
        imported, exported = (
            None if kwh is None else kwh - (less.kwh[index] if less else 0.0)
            for index, kwh in enumerate(map(counter.position_kwh, channels[:2]))
        )
        return Mark((imported, exported), channels[IMPORT].source)

    def _gap(
        self, reading: Reading, unix_s: float, is_gap: bool, around_kw: list[float], has_stood: bool
    ) -> Gap | None:
        from_s = min(self.progress.read_s, unix_s)
        seconds = unix_s - from_s
        follows_silence = self._previous is None or (is_gap and seconds > _BRIEF_S)
        if not (follows_silence or has_stood):
            return None
        gap = between(self.mark(), _mark(reading), from_s, unix_s, self._slot_s)
        has_leapt = any(
            before and (kwh or 0.0) > _LUMP_KWH + 2 * power_kw * seconds / 3600
            for before, kwh, power_kw in zip(gap.before.kwh, gap.kwh, around_kw, strict=False)
        )
        # A counter with several tracks may only be coming back from a dip.
        if has_stood and has_leapt and all(len(channel.tracks) < 2 for channel in self.progress.channels[:2]):
            return gap
        if not follows_silence:
            return None
        if self._stepped and self._previous is not None and not self.missed:
            if seconds <= self._slot_s:
                return None
            if gap.cause == "no counter" and not any(around_kw[:2]):
                return Gap(from_s, unix_s, self._slot_s, kwh=(0.0, 0.0))
        if is_gap and seconds > _BRIEF_S:
            return gap
        # A board without a clock chip starts at the time at which it stopped: only its counters know better.
        return gap if has_leapt else None

    def _waits_for(self, counters_kwh: Values, unix_s: float) -> bool:
        """After a gap, devices get a minute to show their counters, so that their energy is spread over it."""
        if not any(map(counter.is_lost, self.progress.channels, counters_kwh)):
            return False
        if self._waiting_since_s is None:
            self._waiting_since_s = unix_s
        return 0 <= unix_s - self._waiting_since_s < _CLOSE_S

    def _rewind(self, unix_s: float) -> list[OpenSlot]:
        left = self.progress.open
        if unix_s >= left.start_s - _CLOSE_S:
            return []
        left.estimated = True
        self.progress.open = OpenSlot(int(unix_s // self._slot_s) * self._slot_s, estimated=True)
        return [left]

    def _spread(self, kwh: list[float], from_s: float, to_s: float, estimated: bool) -> list[OpenSlot]:
        progress, seconds = self.progress, to_s - from_s
        end_s = progress.open.start_s + self._slot_s
        if to_s < end_s:
            self._add(kwh, 1.0, seconds, estimated)
            return []
        last_s = int(to_s // self._slot_s) * self._slot_s
        finished = [progress.open]
        if estimated and last_s > end_s and max(kwh) < _CRUMB_KWH + _CRUMB_KW * seconds / 3600:
            # The slots in between stay empty, unless a gap's energy is placed in them.
            self._add(kwh, 1.0, end_s - from_s, estimated)
            progress.open = OpenSlot(last_s, estimated=to_s > last_s)
            return finished
        self._add(kwh, (end_s - from_s) / seconds if seconds else 1.0, end_s - from_s, estimated)
        first_s = max(end_s, last_s - (REPORT_DAYS + 1) * 86400 // self._slot_s * self._slot_s)
        for start_s in range(first_s, last_s + 1, self._slot_s):
            progress.open = OpenSlot(start_s)
            finished.append(progress.open)
            if (within_s := min(to_s - start_s, self._slot_s)) > 0:
                self._add(kwh, within_s / seconds, within_s, estimated)
        return finished[:-1]

    def _add(self, kwh: list[float], part: float, seconds: float, estimated: bool) -> None:
        slot = self.progress.open
        slot.kwh = [held + part * new for held, new in zip(slot.kwh, kwh, strict=True)]
        if any(self.steered_kwh):
            slot.steered_kwh = [a + part * b for a, b in zip(slot.steered_kwh, self.steered_kwh, strict=True)]
        slot.estimated |= estimated
        slot.covered_s += seconds
        if estimated or self.binding == "unavailable":
            slot.unsteered_charged_kwh += part * kwh[CHARGED]
            slot.unsteered_discharged_kwh += part * kwh[DISCHARGED]
        elif isinstance(self.binding, Free):
            slot.free_s += seconds
            slot.wished_kwh += self.binding.wished_kw * seconds / 3600
            slot.together |= self.binding.together
        elif isinstance(self.binding, str):
            slot.own_mode_s += seconds
        else:
            slot.forced_s += seconds
            slot.forced_kwh += self.binding * seconds / 3600


def between(before: Mark, after: Mark, from_s: float, to_s: float, slot_s: int) -> Gap:
    """The gap between two readings of the grid meter, with as much as its counters say."""
    if before.source and after.source and before.source != after.source:
        return Gap(from_s, to_s, slot_s, "other meter", (None, None), before, after)
    imported, exported = map(counter.passed_kwh, before.kwh, after.kwh)
    if any(
        None not in pair and counter.passed_kwh(*pair) is None
        for pair in zip(before.kwh, after.kwh, strict=True)
    ):
        return Gap(from_s, to_s, slot_s, "other meter", (None, None), before, after)
    cause: Cause = "no counter" if None in (imported, exported) else "unread"
    return Gap(from_s, to_s, slot_s, cause, (imported, exported), before, after)


def _mark(reading: Reading) -> Mark:
    imported, exported, *_ = _counters_kwh(reading)
    return Mark((imported, exported), reading.sources.get("grid", ""))


def _differ(one_kw: float | None, other_kw: float | None, seconds: float) -> bool:
    return one_kw is None or other_kw is None or abs(one_kw - other_kw) * seconds / 3600 > _STEADY_KWH


def _powers_kw(reading: Reading) -> Values:
    grid, battery, pv = reading.grid_kw, reading.battery_kw, reading.pv_kw
    return [
        max(sign * float(power_kw), 0.0) if power_kw is not None and abs(power_kw) <= _MAX_KW else None
        for sign, power_kw in ((1, grid), (-1, grid), (-1, battery), (1, battery), (1, pv))
    ]


def _counters_kwh(reading: Reading) -> Values:
    seen = reading.counters
    return [
        float(kwh) if kwh is not None and 0 <= kwh <= _MAX_KWH else None
        for kwh in (seen.import_kwh, seen.export_kwh, seen.charged_kwh, seen.discharged_kwh, seen.pv_kwh)
    ]
