"""What a battery is ready to do in the first slot of a plan, given what its stored energy is worth.

Trading with the grid counts as unwanted while it can be done later at the same price: the later plan knows
more, since the sun may have come out or the evening's load may need the energy. But waiting is free only while
the later room is certain. Where it is not, the battery charges as early as it can.

Certain means: with a quarter of the time to spare at its slowest likely taper, and with room in the fuse and the
connection for the home's highest load or an 11 kW car. Nothing waits under a peak charge, or with a forecast from
a file.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.control.limits import Range
from controller.core.control.peak_guard import Guard
from controller.core.planning.connection import two_sided
from controller.core.planning.limits import hours_to_charge, power_limits_kw
from controller.core.planning.problem import Battery, Household, Market, Schedule, Taper, Vector

_TIE = 0.01  # of the mean price
_CATCH_UP = 2.0  # A battery waits only while later slots have this many times the room that this one needs,
_SPARE_TIME = 0.4  # and time for the whole charge at its slowest, with this much more of the delay to spare.
_HURRIES = 5  # powers to try, from the planned one to the highest
_IDLE = 0.02  # of a battery's power
_CAR_KW = 11.0  # Any night, someone may plug one in.


class Prices(NamedTuple):
    """Per kWh, in the slot that is running."""

    buy: float
    sell: float
    mean: float
    """The mean absolute buy price of the plan."""


class Willingness(NamedTuple):
    """How far a battery moves, when the street imports and when it exports.

    0: not at all. 1: it stops what it was doing, as far as rest. 2: it also goes the other way.
    """

    up: int
    down: int


class Risks(NamedTuple):
    """What could take away the room that a waiting battery counts on."""

    taper: Taper = ()
    """The worst that it may have, as far as it has not shown better."""
    load_kw: float = 0.0
    """The most that the home may suddenly draw."""
    may_wait: bool = True
    """False where later forecasts will know no more than this one. The battery then only hurries."""

    @classmethod
    def of(cls, taper: Taper, highest_load_kw: float | None) -> "Risks":
        return cls(taper, max(highest_load_kw or 0.0, _CAR_KW))


class Stance(NamedTuple):
    """One battery's terms for the running slot."""

    planned_kw: float
    willing: Willingness
    prices: Prices
    gives: float = 0.0
    """What a kWh from the battery costs."""
    takes: float = 0.0
    """What a kWh into it is worth."""
    flexible: bool = True
    """Whether its energy is worth what the street's is, so that it matters little which battery does the work."""
    sharing: Willingness = Willingness(2, 2)
    """How far a fee lets it move for its neighbours."""
    charged: bool = False
    """Whether a fee or a peak charge makes it matter behind which meter energy flows."""
    home_guard: Guard = Guard()
    street_guard: Guard = Guard()

    @property
    def offered(self) -> Willingness:
        """How far it moves for the street."""
        return Willingness(*map(min, self.willing, self.sharing))

    @property
    def span(self) -> Range:
        """Within this it would even out the meter if the home were alone."""
        planned_kw, (up, down) = self.planned_kw, self.willing
        return Range(
            (planned_kw, min(planned_kw, 0.0), -inf)[down], (planned_kw, max(planned_kw, 0.0), inf)[up]
        )


def willingness(battery: Battery, worth: float, prices: Prices) -> Willingness:
    gives, takes = _gives_and_takes(battery, worth)
    buy, sell, tie = prices.buy, prices.sell, _TIE * prices.mean
    # The order matters: a lossless battery ties on both tests, and would cancel its own planned charging.
    up = 0 if takes >= buy - tie else 2 if gives <= buy + tie else 1
    down = 0 if gives <= sell + tie else 2 if takes >= sell - tie else 1
    return Willingness(up, down)


def stance_under(
    market: Market,
    household: Household,
    schedule: Schedule,
    grid_kw: Vector,
    risks: Risks | None,
    street_price: float | None = None,
) -> Stance:
    """For a plan in which the street draws `grid_kw`. With no `risks` everything is certain, and the plan stands."""
    battery, planned_kw = household.battery, float(schedule.battery_kw[0])
    prices = Prices(float(market.buy[0]), float(market.sell[0]), float(abs(market.buy).mean()))
    own_kw, hours = schedule.grid_kw(household), market.slot_hours
    guards = Guard.of(household.peaks, own_kw, hours), Guard.of(market.peaks, grid_kw, hours)
    if battery is None:
        return Stance(0.0, Willingness(0, 0), prices, home_guard=guards[0], street_guard=guards[1])
    peaked = bool(household.peaks or market.peaks)
    worth = float(schedule.worth[0]) if peaked else _justified(float(schedule.worth[0]), battery, market)
    if peaked or two_sided(market)[0]:
        risks = None  # Later slots may have no room under the peak, or be on the other side.
    gives, takes = _gives_and_takes(battery, worth)
    up, down = willingness(battery, worth, prices)
    tie, idle_kw = _TIE * prices.mean, _IDLE * battery.charge_kw
    if not up and gives <= prices.buy + tie and planned_kw > -idle_kw and not _better_later(market.buy, tie):
        up = 2
    if (
        not down
        and takes >= prices.sell - tie
        and planned_kw < idle_kw
        and not _better_later(-market.sell, tie)
    ):
        down = 2
    if risks is not None and not (up and down):
        charge_kw, discharge_kw = power_limits_kw(household, market.slot_hours)
        if not up:
            planned_kw, waits = _charge_or_wait(
                battery, market, schedule.battery_kw, charge_kw, grid_kw, risks
            )
            up = waits and risks.may_wait
        if not down and risks.may_wait:
            later = _as_good_later(schedule.battery_kw, battery.discharge_kw, -market.sell)
            down = _fits_later(schedule.battery_kw, discharge_kw, -grid_kw, market.export_limit_kw, later)
    if min(guards).most_kw < inf and gives > prices.buy + tie:
        planned_kw = min(
            planned_kw, 0.0
        )  # It is kept for the peak, and the guard asks for no more than that needs.
    if schedule.steered and min(schedule.steered.car_kw[0], own_kw[0]) > idle_kw:
        up = min(up, 1)  # The plan buys for the car, so the battery is not to empty itself into it.
    if (standby := household.standby) and standby.per_kwh[0] > 0:
        left_kwh = (
            battery.initial_kwh - battery.drawn_kwh(float(schedule.battery_kw[0]), hours) - battery.min_kwh
        )
        if abs(left_kwh - standby.kwh) < _IDLE * battery.capacity_kwh:
            up = min(up, 1)  # The plan stops at its standby, where a kWh less costs more than `worth` says.
    fee = 0.0 if market.sharing_fee is None or street_price is None else float(market.sharing_fee[0])
    charged = peaked or fee > 0
    return Stance(
        planned_kw,
        Willingness(int(up), int(down)),
        prices,
        gives,
        takes,
        charged or street_price is None or takes - tie <= street_price <= gives + tie,
        willingness(battery, worth, Prices(prices.buy - fee, prices.sell + fee, prices.mean))
        if fee
        else Willingness(2, 2),
        charged,
        *guards,
    )


def _gives_and_takes(battery: Battery, worth: float) -> tuple[float, float]:
    return worth / battery.discharge_efficiency + battery.wear_per_kwh, worth * battery.charge_efficiency


def _justified(worth: float, battery: Battery, market: Market) -> float:
    """A plan puts any high worth on an empty battery and any low one on a full. Later prices bound the true one."""
    if market.import_limit_kw is None:
        in_use = (float(market.buy.max()) - battery.wear_per_kwh) * battery.discharge_efficiency
        worth = min(worth, max(in_use, battery.end_value_per_kwh))
    if market.export_limit_kw is None:
        from_surplus = float(np.minimum(market.sell, market.buy).min()) / battery.charge_efficiency
        worth = max(worth, min(from_surplus, battery.end_value_per_kwh))
    return worth


def _better_later(price: Vector, tie: float) -> bool:
    return bool(price.max() > price[0] + tie)


def _charge_or_wait(
    battery: Battery, market: Market, battery_kw: Vector, most_kw: Vector, grid_kw: Vector, risks: Risks
) -> tuple[float, bool]:
    """The power to plan with now, and whether charging from the grid can wait."""
    hours, limit_kw = market.slot_hours, market.import_limit_kw
    later = _as_good_later(-battery_kw, battery.charge_kw, market.buy)
    bought_later_kw = float(np.minimum(-battery_kw[later], grid_kw[later]).clip(0).sum())
    now_kw = float(battery_kw[0])
    fuse_room_kw = inf if battery.fuse_kw is None else max(battery.fuse_kw - risks.load_kw, 0.0)
    worst = replace(battery, charge_kw=min(battery.charge_kw, fuse_room_kw), taper=risks.taper)
    hurried_kw = max(now_kw - bought_later_kw, min(-float(most_kw[0]), now_kw))
    sure_limit_kw = None if limit_kw is None else limit_kw - risks.load_kw
    if not _has_room(grid_kw, sure_limit_kw, later):
        return hurried_kw, False
    goal_kwh = battery.initial_kwh - battery.drawn_kwh(now_kw - bought_later_kw, hours)

    def leaves_time(power_kw: float) -> bool:
        from_kwh = battery.initial_kwh - battery.drawn_kwh(power_kw, hours)
        worst_h, rated_h = (
            hours_to_charge(b, from_kwh, goal_kwh) for b in (worst, replace(battery, taper=()))
        )
        return (
            worst_h == 0 or worst_h + _SPARE_TIME * (worst_h - rated_h) <= (later.stop - later.start) * hours
        )

    if leaves_time(0.0):
        return now_kw, _fits_later(-battery_kw, most_kw, grid_kw, sure_limit_kw, later)
    return next(
        (kw for kw in np.linspace(now_kw, hurried_kw, _HURRIES).tolist() if leaves_time(kw)), hurried_kw
    ), False


def _as_good_later(planned_kw: Vector, rated_kw: float, price: Vector) -> slice:
    """The slots before the price rises or the energy is needed. With all signs turned, the same for selling."""
    as_good = (price[1:] <= price[0] + 1e-9 * abs(price[0])) & (planned_kw[1:] >= -_IDLE * rated_kw)
    return slice(1, 1 + int(np.logical_and.accumulate(as_good).sum()))


def _has_room(grid_kw: Vector, limit_kw: float | None, later: slice) -> bool:
    return limit_kw is None or bool((limit_kw - grid_kw[later]).sum() >= _CATCH_UP * grid_kw[0])


def _fits_later(
    planned_kw: Vector, most_kw: Vector, grid_kw: Vector, limit_kw: float | None, later: slice
) -> bool:
    room_kw = (most_kw[later] - planned_kw[later]).sum()
    return _has_room(grid_kw, limit_kw, later) and bool(room_kw >= _CATCH_UP * planned_kw[0] > 0)
