"""A plan as this home keeps it, and how its side of the problem is drawn up."""

from dataclasses import dataclass, replace
from functools import cached_property

from controller.core.control import following
from controller.core.control.decide import bound_course
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.forecast.end_value import end_value_per_kwh
from controller.core.forecast.prices import Prices
from controller.core.home.outlook import Outlook
from controller.core.home.street import Street
from controller.core.planning.problem import Agreement, Battery, Household, Market, Schedule, Vector

MOST_KW_PER_HOME = 3e5
"""More than any readings that a home accepts can add up to."""


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """Everything that goes into one plan from this home."""

    slot: int
    prices: Prices
    market: Market
    load_kw: Vector
    pv_kw: Vector
    start: Battery | None
    """The battery as the first slot finds it."""
    bound_kw: Vector
    """What the battery does where no plan can move it. `household` counts that as load."""
    household: Household
    learning: bool = False
    """Whether later forecasts will know more than this one, so that waiting can pay."""


@dataclass(frozen=True, eq=False)
class Plan:
    inputs: PlanInputs
    schedule: Schedule
    id: bytes = b""
    members: tuple[bytes, ...] = ()
    agreement: Agreement | None = None
    """None in a plan that the home made by itself, to bridge the time until a group agrees."""

    @property
    def moves_battery_now(self) -> bool:
        battery = self.inputs.household.battery
        return battery is not None and not battery.idle_slots

    @property
    def battery_kw(self) -> Vector:
        return self.schedule.battery_kw + self.inputs.bound_kw

    @cached_property
    def willingness(self) -> following.Willingness:
        battery, market = self.inputs.household.battery, self.inputs.market
        if battery is None:
            return following.Willingness(0, 0)
        own_kw = self.inputs.household.net_kw - self.schedule.battery_kw
        grid_kw = self.agreement.grid_kw if self.agreement else own_kw
        return following.willingness_under(
            battery, market, self.schedule, grid_kw, may_wait=self.inputs.learning
        )


def draw_up(
    slot: int,
    prices: Prices,
    part: float,
    street: Street,
    settings: ControlSettings,
    outlook: Outlook,
    snapshot: Snapshot,
) -> PlanInputs:
    """`part` is the share of the roster that plans together, and so of the connection that it may use."""
    limits = (None if kw is None else kw * part for kw in (street.import_limit_kw, street.export_limit_kw))
    market = Market(
        street.slot_s / 3600, prices.buy, prices.sell, next(limits), next(limits), street.overload_per_kwh
    )
    load_kw, pv_kw = outlook.ahead(slot, len(prices))
    if settings.battery:
        homes = len(street.planners(street.day_of(slot)).keys)
        load_kw = load_kw + outlook.margin_kw(slot, market, load_kw - pv_kw, homes)
    net_kw, start_s = load_kw - pv_kw, slot * street.slot_s
    start, own = snapshot.battery, settings.battery
    if start is None or own is None:
        return PlanInputs(slot, prices, market, load_kw, pv_kw, None, 0 * net_kw, Household(net_kw))

    hours_to_go = max(start_s - snapshot.now.unix_s, 0) / 3600
    stored_kwh = start.initial_kwh - start.drawn_kwh(snapshot.reading.battery_kw or 0.0, hours_to_go)
    tariff = street.tariff_on(street.day_of(slot))
    start = replace(
        start,
        initial_kwh=min(max(stored_kwh, min(start.min_kwh, start.initial_kwh)), start.capacity_kwh),
        wear_per_kwh=(tariff.wear_per_kwh if tariff else 0.0)
        if own.wear_per_kwh is None
        else own.wear_per_kwh,
    )
    end_value = own.end_value_per_kwh
    if end_value is None:
        end_value = end_value_per_kwh(prices.buy, prices.sell, start)
    start = replace(start, end_value_per_kwh=end_value)
    bound_kw, free = bound_course(snapshot, start, net_kw, max(start_s, snapshot.now.unix_s), street.slot_s)
    household = Household(net_kw - bound_kw, free)
    return PlanInputs(slot, prices, market, load_kw, pv_kw, start, bound_kw, household, outlook.given is None)
