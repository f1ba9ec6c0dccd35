"""A scenario's sharing fee and peak charges: from its tariffs or its case, and back into a replayed street's terms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import groupby
from typing import Any

import msgspec
import numpy as np

from controller.backtest.scenario import Scenario
from controller.config.case import Case
from controller.core.forecast.bands import Band
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import AS_PUBLISHED, PeakCharge, Tariff, tariff_on
from controller.core.ledger import charges
from controller.core.ledger.terms import Calendar
from controller.core.planning.problem import Peak, Vector
from controller.simulation.street import SimStreet


def charged(scenario: Scenario, case: Case | None, case_fees: Series | None) -> Scenario:
    """With the fee and the peak charges of its tariffs, or where it has none of its own, of the case."""
    if case and list(scenario.tariffs) == [AS_PUBLISHED]:
        return _as_in_case(scenario, case, case_fees)
    fees = np.zeros(len(scenario.scored))
    for day, starts_s, places in _days(scenario):
        if tariff := tariff_on(scenario.tariffs, day):
            means = charges.slot_means(charges.fee_steps(tariff, day, scenario.zone), starts_s)
            fees[places[places >= 0]] = np.array(means)[places >= 0]
    home_peaks, home_periods = _monthly(scenario, "home_peak")
    street_peaks, street_periods = _monthly(scenario, "street_peak")
    return replace(
        scenario,
        market=replace(scenario.market, sharing_fee=fees if fees.any() else None, peaks=street_peaks),
        homes=[replace(home, peaks=home_peaks) for home in scenario.homes],
        home_periods=home_periods,
        street_periods=street_periods,
    )


def standing_cents(scenario: Scenario, day: date) -> int:
    """The street's, with what the floors of its peak charges cost."""
    tariff = tariff_on(scenario.tariffs, day)
    return round(100 * charges.standing_charge(tariff, day, len(scenario.homes))) if tariff else 0


def replayed_tariffs(scenario: Scenario, of_case: Tariff) -> tuple[Tariff, ...]:
    """Their prices are the scenario's, as if from a file."""
    if list(scenario.tariffs) != [AS_PUBLISHED]:
        return tuple(_at_final_prices(tariff, scenario.slot_s) for tariff in scenario.tariffs)
    market = scenario.market
    # Settlement wants one price for all homes' peaks, so it gets the mean.
    prices = [home.peaks[0].per_kw for home in scenario.homes if home.peaks]
    tariff = msgspec.structs.replace(
        of_case,
        home_peak=PeakCharge(per_kw=sum(prices) / len(prices)) if prices else None,
        street_peak=PeakCharge(per_kw=market.peaks[0].per_kw) if market.peaks else None,
    )
    fees = market.sharing_fee
    if fees is None or (fees == fees[0]).all():
        return (msgspec.structs.replace(tariff, sharing_fee=0.0 if fees is None else float(fees[0])),)
    days = [(day, places[places >= 0][0]) for day, _, places in _days(scenario)]
    return tuple(
        msgspec.structs.replace(tariff, since=day, bands=_bands(scenario, fees, first)) for day, first in days
    )


def set_peaks_so_far(street: SimStreet, scenario: Scenario) -> None:
    """A case's, which a street file has no keys for."""
    if list(scenario.tariffs) != [AS_PUBLISHED]:
        return
    for site, home in zip(street.sites, scenario.homes, strict=True):
        site.home.ledger.reporter.book.street_paid_w = (
            round(1000 * scenario.market.peaks[0].free_kw.min()) if scenario.market.peaks else 0
        )
        own = (home.peaks[0].per_kw, float(home.peaks[0].free_kw.min())) if home.peaks else (0.0, 0.0)
        site.home.bookkeeper.charges.set_own_peak(*own)


def _days(scenario: Scenario) -> Iterator[tuple[date, range, np.ndarray]]:
    """Each scored day with its slots' starts, and their places among the scored slots: -1 where there is none."""
    calendar, scored = Calendar(scenario.zone, scenario.slot_s), scenario.scored
    first, last = (scenario.time_of(scored[end]).date() for end in (0, -1))
    for day in (first + timedelta(n) for n in range((last - first).days + 1)):
        starts_s = calendar.starts_s(day)
        places = np.array(starts_s) // scenario.slot_s - scored.start
        yield day, starts_s, np.where((places >= 0) & (places < len(scored)), places, -1)


def _monthly(scenario: Scenario, key: str) -> tuple[tuple[Peak, ...], np.ndarray | None]:
    """Each month's charge at the price that it begins with, and the averaging period that each slot lies in."""
    count = len(scenario.scored)
    peaks: dict[date, Peak] = {}
    periods = np.arange(count)
    for day, starts_s, places in _days(scenario):
        charge = getattr(tariff_on(scenario.tariffs, day), key, None)
        terms = charges.peak_terms(_fitted(charge, scenario.slot_s), day, scenario.zone)
        for period in terms.periods(starts_s) if terms and terms.per_kw else ():
            if len(slots := places[period][places[period] >= 0]) and charge:
                if (month := day.replace(day=1)) not in peaks:
                    peaks[month] = Peak(charge.per_kw, np.full(count, np.inf))
                peaks[month].free_kw[slots], periods[slots] = charge.floor_kw, slots[0]
    return tuple(peaks.values()), periods if peaks else None


def _fitted(charge: PeakCharge | None, slot_s: int) -> PeakCharge | None:
    """Readings cannot show a peak that is shorter than they are."""
    return msgspec.structs.replace(charge, minutes=None) if charge and is_blurred(charge, slot_s) else charge


def is_blurred(charge: PeakCharge, slot_s: int) -> bool:
    return bool(60 * (charge.minutes or 0) % slot_s)


def _as_in_case(scenario: Scenario, case: Case, case_fees: Series | None) -> Scenario:
    """A case's peak so far holds in each of its months."""
    months = np.array([12 * (t := scenario.time_of(slot)).year + t.month for slot in scenario.scored])

    def peaks(of: Any) -> tuple[Peak, ...]:
        rows = (np.where(months == month, of.peak_so_far_kw, np.inf) for month in np.unique(months))
        return tuple(Peak(of.peak_per_kw, row) for row in rows) if of and of.peak_per_kw else ()

    slot_s = scenario.slot_s
    fees = (
        case_fees.means(scenario.scored.start * slot_s, slot_s, len(months)).round(9) if case_fees else None
    )
    by_name = {home.name: home for home in case.homes}
    return replace(
        scenario,
        market=replace(scenario.market, sharing_fee=fees, peaks=peaks(case)),
        homes=[replace(home, peaks=peaks(by_name.get(home.name))) for home in scenario.homes],
    )


def _at_final_prices(tariff: Tariff, slot_s: int) -> Tariff:
    prices = dict.fromkeys(("buy", "sell", "buy_fee", "sell_fee"))
    bands = (msgspec.structs.replace(b, **prices) for b in tariff.bands if b.sharing_fee is not None)
    return msgspec.structs.replace(
        tariff,
        buy=AS_PUBLISHED.buy,
        sell=AS_PUBLISHED.sell,
        bands=tuple(bands),
        unpaid_when_negative=False,
        home_peak=_fitted(tariff.home_peak, slot_s),
        street_peak=_fitted(tariff.street_peak, slot_s),
    )


def _bands(scenario: Scenario, fees: Vector, first: int) -> Sequence[Band]:
    """The fees of the day that begins at this scored slot, and as far as its plans look."""
    places = range(first, min(first + 50 * 3600 // scenario.slot_s, len(fees)))
    starts = {n: datetime.fromtimestamp(scenario.scored[n] * scenario.slot_s, UTC) for n in places}
    bands = []
    for (day, fee), run in groupby(places, key=lambda n: (starts[n].date(), float(fees[n]))):
        slots = list(run)
        start, end = starts[slots[0]], starts[slots[-1]] + timedelta(seconds=scenario.slot_s)
        hours = f"{start:%H:%M}-" + (f"{end:%H:%M}" if end.date() == day else "24:00")
        bands.append(Band(hours=hours, season=f"{day.day} {day:%b}", timezone="UTC", sharing_fee=fee))
    return tuple(bands)
