"""Warns of results that no home could have, and of prices that no tariff has.

A file is read, but its owner is told to check it, if:

- a channel passes 200 kW or 600 kWh a day, or the home uses next to nothing;
- export or PV is higher at night than at noon or never changes, more is exported than the PV gives, the load does
  not fit the rest, or a lone import looks like PV;
- a price is typically above 3 or below 0.001 per kWh, in euros, pounds, francs or dollars;
- the hints leave a column of energy unused, or add a total to its parts;
- the readings include a battery's work, or are only what an energy community left over.
"""

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles.comparing import step_s, total_kwh
from controller.datafiles.context import FileContext
from controller.datafiles.file_data import PRICES, Channels
from controller.datafiles.intervals import IMPLAUSIBLE_KW
from controller.datafiles.stamps import DAY_S

_MOST_MEAN_KW = 25.0  # 600 kWh a day
_LEAST_MEAN_KW = 0.005
_MOST_PRICE = 3.0
_LARGE_CURRENCIES = ("EUR", "GBP", "USD", "CHF", "AUD", "CAD", "NZD")


def check_plausible(
    context: FileContext, channels: Channels, offset_s: float | None = None, is_directed: bool = True
) -> None:
    """`offset_s` is how far the home's clock is from UTC, if that is known."""
    for name, series in channels.items():
        if name in PRICES:
            typical = float(np.median(np.abs(series.values)))
            if context.currency in _LARGE_CURRENCIES and (typical > _MOST_PRICE or 0 < typical < 0.001):
                context.warn(
                    f"the {name} price is about {typical:.3g} {context.currency} per kWh; check the unit"
                )
            continue
        _check_size(context, name, series)
        if offset_s is not None and step_s(series) <= 3600 and _hours(series) >= 24:
            _check_nights(context, name, series, offset_s, is_directed)
    if {"export", "pv"} <= channels.keys():
        export, pv = channels["export"], channels["pv"]
        if _hours(pv) >= max(24, _hours(export)) and total_kwh(export) > 1.1 * total_kwh(pv) + 1:
            context.warn("more is exported than the PV gives; check which column is which, and their units")
    if {"load", "import"} <= channels.keys():
        _check_balance(context, channels)


def _check_balance(context: FileContext, channels: Channels) -> None:
    """Over days, a battery takes little more than it gives, so what comes in is what is used or goes out."""
    hours = [_hours(series) for name, series in channels.items() if name not in PRICES]
    if min(hours) < max(24, 0.95 * max(hours)):
        return
    kwh = {name: total_kwh(series) for name, series in channels.items() if name not in PRICES}
    came, went = kwh["import"] + kwh.get("pv", 0), kwh["load"] + kwh.get("export", 0)
    slack = 0.2 * max(came, went) + 10
    is_short = "export" in kwh and came - went > slack
    if (
        is_short
        or kwh["import"] - kwh["load"] > 0.3 * kwh["import"] + 10
        or ("pv" in kwh and went - came > slack)
    ):
        context.warn("load does not fit import, export and PV; check which column is which, and their units")


def _hours(series: Series) -> float:
    return float((series.end_s - series.start_s).sum()) / 3600


def _check_size(context: FileContext, name: str, series: Series) -> None:
    peak_kw, mean_kw = np.abs(series.values).max(), total_kwh(series) / _hours(series)
    is_day = _hours(series) >= 20
    if peak_kw > IMPLAUSIBLE_KW:
        context.warn(f"{name} reaches {peak_kw:.0f} kW, which is too much for a home; check the unit")
    elif is_day and mean_kw > _MOST_MEAN_KW:
        context.warn(
            f"{name} is {24 * mean_kw:,.0f} kWh a day, which is too much for a home; check the unit, "
            "and whether the values are a running counter"
        )
    elif (
        is_day
        and name in ("import", "load")
        and 0 < peak_kw < 4 * _LEAST_MEAN_KW
        and mean_kw < _LEAST_MEAN_KW
    ):
        context.warn(
            f"{name} is only {24 * mean_kw:.2g} kWh a day, which is too little for a home; check the unit"
        )
    elif is_day and name in ("export", "pv") and len(series) >= 20 and 0 < series.values.min() == peak_kw:
        fix = context.hint("readings", "counter")
        context.warn(f"{name} is the same day and night; if it is a counter that stands still, add {fix}")
    if is_day and name in ("load", "pv") and mean_kw < 0:
        context.warn(f"{name} is negative on the whole; check which column is which")


def _check_nights(
    context: FileContext, name: str, series: Series, offset_s: float, is_directed: bool
) -> None:
    hour = ((series.start_s + series.end_s) / 2 + offset_s) % DAY_S / 3600
    night, noon = series.values[(hour >= 23) | (hour < 3)], series.values[(hour >= 10) & (hour < 15)]
    if not (len(night) and len(noon)):
        return
    if name in ("export", "pv") and night.mean() > max(1.2 * noon.mean(), 0.05):
        context.warn(
            f"{name} is higher at night than at noon; check which column is which, and the time zone"
        )
    if name == "import" and not is_directed and not night.any() and noon.mean() > 0.05:
        fix = context.hint("channel", "export", "pv")
        context.warn(f"the import is 0 every night and flows at noon, like export or PV; if it is, add {fix}")
