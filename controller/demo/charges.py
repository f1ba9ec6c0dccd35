"""A case's sharing fee and homes' peak charges, where they are more than one number for the street.

A sharing fee may change up to 100 times. Homes with unequal peak prices each plan with their own, and are settled
at the mean.
"""

from datetime import UTC, datetime, timedelta
from itertools import groupby

import msgspec
import numpy as np

from controller.config.case import Case
from controller.core.forecast.bands import Band
from controller.core.forecast.tariff import PeakCharge, Tariff

MOST_BANDS = 100


def fitted(tariff: Tariff, case: Case, start_s: float) -> Tariff:
    if bands := fee_bands(case, start_s):
        tariff = msgspec.structs.replace(tariff, sharing_fee=0.0, bands=bands)
    if prices := [per_kw for per_kw, _ in own_peaks(case) if per_kw]:
        # Settlement wants one price for all homes' peaks, so it gets the mean.
        tariff = msgspec.structs.replace(tariff, home_peak=PeakCharge(per_kw=sum(prices) / len(prices)))
    return tariff


def fee_bands(case: Case, start_s: float) -> tuple[Band, ...]:
    """Those of a case of one day come back daily, as its prices do when it is served."""
    if not np.ptp(case.sharing_fee):
        return ()
    fees, step = np.asarray(case.sharing_fee).tolist(), timedelta(minutes=case.step_minutes)
    starts = [datetime.fromtimestamp(start_s, UTC) + slot * step for slot in range(len(fees))]
    bands = []
    for (day, fee), run in groupby(
        zip(starts, fees, strict=True), key=lambda each: (each[0].date(), each[1])
    ):
        times = [start for start, _ in run]
        end = times[-1] + step
        hours = f"{times[0]:%H:%M}-" + (f"{end:%H:%M}" if end.date() == day else "24:00")
        season = None if starts[0].date() == starts[-1].date() else f"{day.day} {day:%b}"
        bands.append(Band(hours=hours, season=season, sharing_fee=fee))
    return tuple(band for band in bands if band.sharing_fee)


def own_peaks(case: Case) -> list[tuple[float, float]]:
    """Each home's price and its peak so far, if the homes differ. A street file has no keys for that."""
    peaks = [
        (home.peak_per_kw, home.peak_so_far_kw) if home.peak_per_kw else (0.0, 0.0) for home in case.homes
    ]
    return peaks if len(set(peaks)) > 1 else []
