"""The tariff's sharing fee and peak charges as a plan takes them, with the month's peaks so far from the ledger.

Only measured slots count here: a peak that an estimate made up would let the plan cause a real one. The whole
horizon goes by the tariff of its first day, since that is the one which the homes' terms hash vouches for.

The month's peak so far comes from the ledger's measured slots. The street's is found in a masked sum while all
homes are present; a smaller group gets its part of the last one known. Early in a month a higher peak may come
anyway, so a plan counts only a part of the price: the square root of its horizon's share of the month's remaining
time.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from controller.core.forecast.standby import standby
from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.home.outlook import Outlook
from controller.core.home.plan import MOST_KW_PER_HOME, PlanInputs
from controller.core.home.street import Street
from controller.core.ledger import charges, meter, peaks
from controller.core.ledger.book import Book
from controller.core.ledger.papers import Count, decode, encode
from controller.core.ledger.records import DayState, OwnPeaks, Unreadable
from controller.core.planning.copying import replace
from controller.core.planning.problem import Household, Market, Peak, Vector
from controller.core.protocol.circle import Circle, ProtocolViolation, Script

_OPEN_DAYS_SUMMED = 3
_CAUTION = 0.5
_NEVER_W = 10**9
_NEARLY_OVER = 0.7  # of a slot


class SoFar(NamedTuple):
    """Where a peak stands when a plan's first slot begins."""

    highest_w: float
    """In the month, or the floor if that is higher."""
    today_wh: Sequence[float | None] = ()
    """The day's earlier slots; None where one is not known."""


class Charges:
    """Follows one home's peaks and the street's, and puts them into its plans."""

    def __init__(self, street: Street, book: Book, outlook: Outlook) -> None:
        self.home_per_kw: float | None = None
        """Replaces the tariff's price in this home's plans, as where the homes of a case have different ones."""
        self.street = street
        self._book = book
        self._outlook = outlook
        self._own: dict[date, tuple[DayState, OwnPeaks]] = {}
        self._summed_w: dict[date, int] = {}

    def set_own_peak(self, per_kw: float, so_far_kw: float) -> None:
        """As a case gives them. A home without a price is never billed for a peak."""
        self.home_per_kw = per_kw
        self._book.home_paid_w = round(1000 * so_far_kw) if per_kw else _NEVER_W

    def street_peak(self, circle: Circle, slot: int) -> Script[SoFar | None]:
        """The same in every home of the circle.

        It is the highest that any of them knows of, and with the whole street present, of a masked sum of the
        slots since the last final day. Sums with and without a home would reveal that home's day.
        """
        book, day = self._book, self.street.day_of(slot)
        if (charge := self._tariff(slot).street_peak) is None:
            return None
        recent = peaks.days_before(day)[-_OPEN_DAYS_SUMMED:]
        own = self._street_known_w(day), next((d for d in recent if not book.state(d).final), day).day

        def best_informed(parts: list[bytes]) -> bytes:
            return encode(tuple(map(max, zip(own, *map(_known, parts), strict=True))))

        known_w, first = _known((yield from circle.merge(best_informed)))
        if circle.size < len(self.street.planners(day).keys):
            return SoFar(known_w)
        days = [*(one for one in recent if one.day >= first), day]
        wh, rest_wh = zip(*(self._measured(one, slot, "grid_wh") for one in days), strict=True)
        # Yesterday's street may have been another than today's.
        terms = [book.terms(one) for one in days]
        is_same = [bool(one and terms[-1] and one.members == terms[-1].members) for one in terms]
        flat = [one if same else None for row, same in zip(wh, is_same, strict=True) for one in row]
        term = [*(one or 0 for one in flat), *(one is not None for one in flat), rest_wh[-1]]
        total = (yield from circle.total(np.array(term, dtype=np.int64)))[0].tolist()
        street_wh = (
            one if n == circle.size else None for one, n in zip(total, total[len(flat) : -1], strict=False)
        )
        for one, row in zip(days, wh, strict=True):
            day_wh = [next(street_wh) for _ in row]
            highest_w = self._highest_w(charge, one, day_wh)
            if highest_w > 1000 * MOST_KW_PER_HOME * circle.size:
                raise ProtocolViolation("an impossible peak")
            known_w, self._summed_w[one] = max(known_w, highest_w), highest_w
        return SoFar(known_w, _with_rest(day_wh, total[-1]))

    def added_to(self, inputs: PlanInputs, part: float, street: SoFar | None) -> PlanInputs:
        """`part` is the share of the roster that plans together, and so of the street's peak that it may use."""
        slot, count, market = inputs.slot, len(inputs.prices), inputs.market
        tariff, day = self._tariff(slot), self.street.day_of(slot)
        market = replace(market, sharing_fee=self._fees(tariff, slot, count))
        if tariff.street_peak:
            street = street or SoFar(self._street_known_w(day))
            floor_w = max(1000 * tariff.street_peak.floor_kw, self._book.street_paid_w)
            so_far = street._replace(highest_w=part * max(street.highest_w, floor_w))
            market = replace(
                market, peaks=self._peaks(tariff.street_peak, slot, count, so_far, part * floor_w)
            )
        household = replace(inputs.household, peaks=self._own_peaks("home", slot, count))
        homes = round(part * len(self.street.planners(day).keys)) or 1
        return replace(inputs, market=market, household=self.on_standby(household, slot, market.peaks, homes))

    def on_standby(self, household: Household, slot: int, joint: Sequence[Peak], homes: int = 1) -> Household:
        """For its own peak charges, or failing those for its part of the `joint` ones of so many homes."""
        if homes == 1 or household.peaks:
            feared, homes = [*household.peaks, *(joint if homes == 1 else ())], 1
        else:
            feared = [peak.for_one_of(homes) for peak in joint]
        if not (feared and household.battery and self._outlook.given is None):
            return replace(household, standby=None) if household.standby else household
        spread = self._outlook.learner.spread(slot, len(household.net_kw))
        return replace(
            household, standby=standby(household, feared, spread, self.street.slot_s / 3600, homes)
        )

    def alone(self, slot: int, count: int) -> tuple[tuple[Peak, ...], tuple[Peak, ...]]:
        """What the shadow pays in place of the street's peak charge, and of the home's."""
        return self._own_peaks("alone_street", slot, count), self._own_peaks("alone_home", slot, count)

    def _tariff(self, slot: int) -> Tariff:
        return self.street.tariff_on(self.street.day_of(slot)) or Tariff(buy=0.0)

    def _days(self, slot: int, count: int) -> list[tuple[date, range, int]]:
        """Each day of a horizon with its slots' starts, and the place of its first slot in the horizon."""
        street = self.street
        first, last = street.day_of(slot), street.day_of(slot + count - 1)
        days = (first + timedelta(n) for n in range((last - first).days + 1))
        spans = ((day, self._book.calendar.starts_s(day)) for day in days)
        return [(day, starts_s, starts_s.start // street.slot_s - slot) for day, starts_s in spans]

    def _fees(self, tariff: Tariff, slot: int, count: int) -> Vector | None:
        if not tariff.has_fee:
            return None
        days = self._days(slot, count)
        fees = [
            fee for day, starts_s, _ in days for fee in _day_fees(tariff, day, self.street.zone, starts_s)
        ]
        return np.array(fees[-days[0][2] :][:count])

    def _own_peaks(self, which: str, slot: int, count: int) -> tuple[Peak, ...]:
        """`which` is a field of `OwnPeaks`."""
        tariff, day = self._tariff(slot), self.street.day_of(slot)
        charge = tariff.street_peak if which == "alone_street" else tariff.home_peak
        if charge is None or (terms := self._book.terms(day)) is None:
            return ()
        floor_w = getattr(peaks.floors(self._book, terms), which)
        wh, rest_wh = self._measured(day, slot, "grid_wh" if which == "home" else "shadow_grid_wh")
        earlier_w = (getattr(self._own_on(earlier), which) for earlier in peaks.days_before(day))
        so_far = SoFar(max(floor_w, self._highest_w(charge, day, wh), *earlier_w), _with_rest(wh, rest_wh))
        if which != "alone_street" and self.home_per_kw is not None:
            charge = msgspec.structs.replace(charge, per_kw=self.home_per_kw)
        return self._peaks(charge, slot, count, so_far, floor_w)

    def _peaks(
        self, charge: PeakCharge, slot: int, count: int, so_far: SoFar, floor_w: float
    ) -> tuple[Peak, ...]:
        """One for each month in which a slot of the horizon counts."""
        days, hours = self._days(slot, count), self.street.slot_s / 3600
        free_kw: dict[date, Vector] = {}
        for day, starts_s, offset in days:
            month = day.replace(day=1)
            level_kw = (so_far.highest_w if month <= days[0][0] else floor_w) / 1000
            for period in _day_peak(charge, day, self.street.zone).periods(starts_s):
                start, stop = offset + period.start, offset + min(period.stop, len(starts_s))
                if stop > 0 and start < count:
                    # The rest of the running period has what its past slots have left of it.
                    past_wh = so_far.today_wh[period] if start < 0 else ()
                    left_kwh = sum(level_kw * hours - wh / 1000 for wh in past_wh if wh is not None)
                    row = free_kw.setdefault(month, np.full(count, np.inf))
                    row[max(start, 0) : stop] = max(level_kw + left_kwh / (stop * hours), 0.0)
        return tuple(
            Peak(charge.per_kw * self._share(month, slot, count), row)
            for month, row in free_kw.items()
            if charge.per_kw
        )

    def _share(self, month: date, slot: int, count: int) -> float:
        """The part of the month's price that falls to a horizon.

        A higher peak serves all of the month's remaining days, and a lower one has to be held on all of them.
        """
        calendar, slot_s = self._book.calendar, self.street.slot_s
        first = max(calendar.start_s(month) // slot_s, slot)
        end = calendar.start_s((month + timedelta(31)).replace(day=1)) // slot_s
        return float(min(max(count, 86400 / slot_s) / (end - first), 1.0) ** _CAUTION)

    def _street_known_w(self, day: date) -> int:
        self._summed_w = {one: w for one, w in self._summed_w.items() if abs(day - one).days <= 31}
        states = map(self._book.state, [*peaks.days_before(day), day])
        return max((s.street_peak_w or 0) if s.final else self._summed_w.get(s.day, 0) for s in states)

    def _own_on(self, day: date) -> OwnPeaks:
        book = self._book
        state, terms = book.state(day), book.terms(day)
        if day in self._own and self._own[day][0] == state:
            return self._own[day][1]
        found = OwnPeaks()
        with suppress(Unreadable):
            if terms and terms.has_peaks:
                starts_s = book.calendar.starts_s(day)
                found = peaks.highest(terms, book.slots(starts_s), starts_s, measured_only=True)
            if day < book.open_day:
                self._own = {one: held for one, held in self._own.items() if one.month == day.month}
                self._own[day] = state, found
        return found

    def _measured(self, day: date, slot: int, energy: str) -> tuple[list[int | None], int]:
        """The day's slots before `slot`, and what the last will add at its present rate if it is still running."""
        book, slot_s = self._book, self.street.slot_s
        whole = book.calendar.starts_s(day)
        starts_s = range(whole.start, min(whole.stop, slot * slot_s), slot_s)
        held = book.today if day == book.open_day else {}
        with suppress(Unreadable):
            held = held or book.between(whole.start, whole.stop)
        found = (held.get(start_s) for start_s in starts_s)
        wh = [getattr(s, energy) if s and not s.estimated and s.length_s == slot_s else None for s in found]
        running = book.progress.open if book.progress and energy == "grid_wh" else None
        if not (wh and running and running.start_s == starts_s[-1]):
            return wh, 0
        if running.estimated or running.covered_s < _NEARLY_OVER * slot_s:
            return wh, 0
        wh[-1] = so_far_wh = round(1000 * (running.kwh[meter.IMPORT] - running.kwh[meter.EXPORT]))
        return wh, round(so_far_wh * (slot_s / running.covered_s - 1))

    def _highest_w(self, charge: PeakCharge, day: date, wh: Sequence[int | None]) -> int:
        return _day_peak(charge, day, self.street.zone).highest_w(wh, self._book.calendar.starts_s(day))


def problems(market: Market) -> list[str]:
    if market.sharing_fee is None:
        return []
    is_too_high = market.sharing_fee > np.maximum(market.buy - market.sell, 0) + 1e-9
    if not (hours := is_too_high.sum() * market.slot_hours):
        return []
    return [
        f"For {hours:g} of the coming hours the sharing fee is above the buy price less the sell price, so "
        "energy shared then loses money. The plan allows for that. Check sharing_fee in the street file."
    ]


def _with_rest(wh: Sequence[int | None], rest_wh: int) -> list[int | None]:
    return [*wh[:-1], wh[-1] + rest_wh] if wh and wh[-1] is not None else list(wh)


def _known(message: bytes) -> tuple[int, int]:
    """A peak in W, and the day of the month from which a sum may add to it."""
    return decode(message, tuple[Count, Count])


@lru_cache(maxsize=8)
def _day_fees(tariff: Tariff, day: date, zone: ZoneInfo, starts_s: range) -> list[float]:
    return charges.slot_means(charges.fee_steps(tariff, day, zone), starts_s)


@lru_cache(maxsize=16)
def _day_peak(charge: PeakCharge, day: date, zone: ZoneInfo) -> charges.PeakTerms:
    terms = charges.peak_terms(charge, day, zone)
    assert terms is not None
    return terms
