"""Running energy counters: telling them from energy per interval, and taking their differences."""

import numpy as np

from controller.core.forecast.series import Series
from controller.core.planning.problem import Vector
from controller.datafiles.context import FileContext, quoted
from controller.datafiles.headings import COUNTER, PERHAPS_COUNTER, plain
from controller.datafiles.intervals import IMPLAUSIBLE_KW, Readings

# A smaller fall is a rounding or reading error, not a new start.
_RESET_BELOW = 0.9
_LONGEST_DROPOUT = 1000


def rises(values: Vector) -> bool:
    """Whether the values climb as a counter does, allowing for a rare reset."""
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps > 0).any() and (steps < 0).sum() <= (steps > 0).sum() / 12)


def is_counter(context: FileContext, readings: Readings) -> bool:
    name = plain(readings.name)
    if readings.unit.kind != "energy":
        return False
    if context.hints.readings or COUNTER.search(name):
        return context.hints.readings != "interval"
    if not rises(readings.values):
        return False
    step_h = np.median(np.diff(readings.at_s)) / 3600
    as_intervals_kw = np.nanmedian(readings.values) / readings.unit.per / step_h
    if as_intervals_kw > IMPLAUSIBLE_KW:
        return True
    if readings.end_s is not None:
        return False
    if PERHAPS_COUNTER.search(name):
        return True
    steps = np.diff(readings.values[~np.isnan(readings.values)])
    if (steps > 0).sum() < 20 and as_intervals_kw < IMPLAUSIBLE_KW / 10:
        return False
    # No home's use climbs by uneven steps for most of a day without falling once.
    if steps.min() >= 0 and (np.diff(steps) < -1e-6).sum() >= 5 and len(steps) * step_h >= 20:
        return True
    fix = context.hint("readings", "counter", "interval")
    raise context.error(f"{quoted(readings.name)} keeps rising, so it may be a running counter; add {fix}")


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
