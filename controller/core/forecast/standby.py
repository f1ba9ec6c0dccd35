"""Energy for a battery to keep against a peak that the forecast does not show.

A forecast is a smooth mean, so it seldom passes the month's peak, and a plan would see no reason to keep anything.
Each past day's departure from the usual load is laid over it instead, to see what such a day would cost.
"""

import math
from collections.abc import Sequence

import numpy as np

from controller.core.forecast.margin import Spread
from controller.core.planning.problem import Household, Peak, Standby

_MOST_PART = 0.5  # of the usable capacity
_BLUR_HOURS = 2.0  # The next such load may come so much earlier or later.
_LEAST_KWH = 0.05


def standby(
    household: Household, peaks: Sequence[Peak], spread: Spread, hours: float, homes: int = 1
) -> Standby | None:
    """`peaks` are on this home's import, or are its equal part of those that `homes` have together."""
    battery = household.battery
    if battery is None or not spread.weights.any():
        return None
    net_kw, weights = household.net_kw, spread.weights / spread.weights.sum()
    days_kw = net_kw + spread.departures_kw / math.sqrt(homes)  # Neighbours' departures partly cancel.
    most_kwh = _MOST_PART * (battery.full_kwh - battery.min_kwh)
    kept_kwh, risk = 0.0, np.zeros(len(net_kw))
    for peak in peaks:
        over_kw = np.clip(days_kw - np.maximum(peak.free_kw, net_kw), 0, battery.discharge_kw)[weights > 0]
        needed_kwh = np.maximum(hours * over_kw.sum(axis=1) / battery.discharge_efficiency, 1e-9)
        saved = peak.per_kw * over_kw.max(axis=1) * np.minimum(most_kwh / needed_kwh, 1)
        risk += (weights[weights > 0] * saved / np.maximum(over_kw.sum(axis=1), 1e-9)) @ over_kw
        kept_kwh = max(kept_kwh, min(float(needed_kwh.max()), most_kwh))
    if kept_kwh < _LEAST_KWH:
        return None
    reach = max(round(_BLUR_HOURS / hours), 1)
    blurred = np.convolve(risk, np.full(2 * reach + 1, 1 / (2 * reach + 1)))
    # What is stored at a slot's end serves the next.
    return Standby(kept_kwh, blurred[reach + 1 : reach + 1 + len(risk)] / kept_kwh)
