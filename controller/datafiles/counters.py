"""Running energy counters: telling them from energy per interval, and taking their differences."""

import numpy as np

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.headings import COUNTER, PERHAPS_COUNTER, READING, plain
from controller.datafiles.intervals import IMPLAUSIBLE_KW, Readings

# A smaller fall is a rounding or reading error, not a new start.
_RESET_BELOW = 0.9
_LONGEST_DROPOUT = 1000
# No home draws more than this without a change for hours.
_STEADY_KW = 6.0


def rises(values: Vector) -> bool:
    """Whether the values climb as a counter does, allowing for a rare reset."""
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps > 0).any() and (steps < 0).sum() <= (steps > 0).sum() / 12)


def _never_falls(values: Vector) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 1 and (known.min() == known.max() or rises(known))


def which_are_counters(context: FileContext, series: list[Readings], is_known_layout: bool) -> list[bool]:
    """Decided for the table: beside a counter, a column that never falls is a counter too."""
    verdicts = [is_counter(context, readings, is_known_layout) for readings in series]
    if any(verdicts) and not context.hints.readings:
        return [
            bool(verdict) or (readings.unit.kind == "energy" and _never_falls(readings.values))
            for readings, verdict in zip(series, verdicts, strict=True)
        ]
    for readings, verdict in zip(series, verdicts, strict=True):
        if verdict is None:
            how = "keeps rising" if rises(readings.values) else "never changes"
            reason = f"{quoted(readings.name)} {how}, so it may be a running counter"
            context.ask("readings", reason, "counter", "interval")
    return [bool(verdict) for verdict in verdicts]


def is_counter(context: FileContext, readings: Readings, is_known_layout: bool = False) -> bool | None:
    """By this series alone. None if it cannot be told."""
    name = plain(readings.name)
    if readings.unit.kind != "energy":
        return False
    if context.hints.readings or COUNTER.search(name):
        return context.hints.readings != "interval"
    values = readings.values[~np.isnan(readings.values)]
    if not _never_falls(values):
        return False
    step_h = np.median(np.diff(readings.at_s)) / 3600
    as_intervals_kw = np.median(values) / readings.unit.per / step_h
    if as_intervals_kw > IMPLAUSIBLE_KW and not context.lacks("unit"):
        return True
    steps = np.diff(values)
    if is_known_layout or not values.any():
        return False
    if not steps.any():
        # Made-up tables repeat a round number. A meter does not.
        is_odd = as_intervals_kw > 1 and round(values[0] * 1000) % 5 != 0
        may_be = is_odd or as_intervals_kw > _STEADY_KW or READING.search(name)
        return None if may_be and len(values) >= 4 and readings.end_s is None else False
    if PERHAPS_COUNTER.search(name) and readings.end_s is None:
        return True
    # No home's use climbs by uneven steps for most of a day without falling once.
    is_uneven = steps.min() >= 0 and (np.diff(steps) < -1e-6).sum() >= 5
    if is_uneven and (steps > 0).sum() >= 20 and len(steps) * step_h >= 20:
        return True
    creeps = steps.min() >= 0 and len(values) >= 4 and values[-1] < 1.5 * values[0]
    if readings.end_s is not None:
        return None if is_uneven else False
    return (
        None
        if is_uneven or creeps or (steps > 0).sum() >= 20 or as_intervals_kw >= IMPLAUSIBLE_KW / 10
        else False
    )


def differences(context: FileContext, readings: Readings) -> Series:
    """Mean power between sorted readings. A missing reading loses no energy: the next one holds it."""
    name = quoted(readings.name)
    context.note(f"{name} is a running counter: its differences are used")
    unread = np.isnan(readings.values)
    unread[~unread] = _dropouts(readings.values[~unread])
    if unread.any():
        what = f"blank or briefly fallen readings of {name}, bridged"
        context.note_rows(int(unread.sum()), int(readings.lines[unread].min()), what)
    readings = readings.take(~unread)
    at_s = readings.at_s if readings.end_s is None else readings.end_s
    kwh, hours = readings.values / readings.unit.per, np.diff(at_s) / 3600
    resets = np.flatnonzero((kwh[1:] < _RESET_BELOW * kwh[:-1]) & (kwh[1:] < kwh[:-1]))
    level = np.concatenate([np.maximum.accumulate(part) for part in np.split(kwh, resets + 1)])
    if (dips := level > kwh).any():
        context.note_rows(
            int(dips.sum()), int(readings.lines[dips].min()), f"small falls of {name}, counted as 0"
        )
    power_kw = np.diff(level) / hours
    if len(resets):
        context.note_rows(len(resets), int(readings.lines[resets[0] + 1]), f"new starts of {name}")
        # After a restart from zero the reading is the energy used. A new meter starts anywhere: a gap.
        since_kw = kwh[resets + 1] / hours[resets]
        power_kw[resets] = np.where((since_kw >= 0) & (since_kw <= 2 * power_kw.max()), since_kw, np.nan)
    known = ~np.isnan(power_kw)
    return Series(at_s[:-1][known], at_s[1:][known], power_kw[known])


def _dropouts(values: Vector) -> Vector:
    """Marks readings that fall, as a restarting sensor's do, and then jump straight back."""
    steps = np.diff(values)
    dropped = np.zeros(len(values))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    for fall in np.flatnonzero(steps < -10 * usual):
        after = values[fall + 1 : fall + _LONGEST_DROPOUT]
        length = int(np.argmax(after != after[0]))
        if after[length] >= values[fall]:
            dropped[fall + 1 : fall + 1 + length] = 1
    return dropped


def filled_from(register: Vector, values: Vector) -> Vector:
    """Blanks among `values` as the register's steps, if its steps are those values on the other rows."""
    if not rises(register):
        return values
    # A register is read at the end of its row's interval, or at the start.
    for steps in (np.diff(register, prepend=np.nan), np.diff(register, append=np.nan)):
        both = ~np.isnan(steps + values)
        agree = np.abs(steps - values)[both] <= 0.002 + 0.01 * np.abs(values[both])
        if both.sum() >= 3 and agree.mean() >= 0.9:
            return np.where(np.isnan(values) & (steps >= 0), np.round(steps, 9), values)
    return values
