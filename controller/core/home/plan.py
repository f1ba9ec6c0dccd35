"""A plan as this home keeps it, and how its side of the problem is drawn up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.core.control.leeway import bound_course
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.control.stance import Risks, Stance, stance_under
from controller.core.forecast.end_value import end_value_per_kwh
from controller.core.forecast.prices import Prices
from controller.core.home.appliances import Appliances, Needs
from controller.core.home.outlook import Outlook
from controller.core.home.street import Street
from controller.core.planning.copying import replace
from controller.core.planning.problem import Agreement, Battery, Household, Limits, Market, Schedule, Vector
from controller.core.protocol.messages import LEVEL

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
    risks: Risks | None = None
    """What could keep the battery from charging later."""
    needs: Needs = Needs()  # noqa: RUF009 (frozen)


@dataclass(frozen=True, eq=False)
class Plan:
    """This home's part of a plan, with what it was made from."""

    inputs: PlanInputs
    schedule: Schedule
    id: bytes = b""
    members: tuple[bytes, ...] = ()
    agreement: Agreement | None = None
    """None in a plan that the home made by itself, to bridge the time until a group agrees."""
    level: int = LEVEL
    """The protocol level of its group."""

    @property
    def moves_battery_now(self) -> bool:
        battery = self.inputs.household.battery
        return battery is not None and not battery.idle_slots

    @property
    def battery_kw(self) -> Vector:
        return self.schedule.battery_kw + self.inputs.bound_kw

    @cached_property
    def stance(self) -> Stance:
        inputs, agreed = self.inputs, self.agreement
        grid_kw = agreed.grid_kw if agreed else self.schedule.grid_kw(inputs.household)
        price = float(agreed.price[0]) if agreed and len(self.members) > 1 else None
        return stance_under(inputs.market, inputs.household, self.schedule, grid_kw, inputs.risks, price)


def draw_up(
    slot: int,
    prices: Prices,
    part: float,
    street: Street,
    settings: ControlSettings,
    outlook: Outlook,
    snapshot: Snapshot,
    appliances: Appliances | None = None,
) -> PlanInputs:
    """`part` is the share of the roster that plans together, and so of the connection that it may use."""
    limits = (None if kw is None else kw * part for kw in (street.import_limit_kw, street.export_limit_kw))
    market = Market(
        street.slot_s / 3600, prices.buy, prices.sell, next(limits), next(limits), street.overload_per_kwh
    )
    load_kw, pv_kw = outlook.ahead(slot, len(prices))
    needs = Needs()
    if appliances and appliances.present:
        needs = appliances.needs(slot, np.where(load_kw < pv_kw, prices.sell, prices.buy))
        load_kw = load_kw + needs.unsteered_kw
    if settings.battery:
        homes = len(street.planners(street.day_of(slot)).keys)
        load_kw = load_kw + outlook.margin_kw(slot, market, load_kw - pv_kw, homes)
    net_kw, start_s = load_kw - pv_kw, slot * street.slot_s
    start, own = snapshot.battery, settings.battery
    own_limits = Limits(settings.fuse_kw, settings.export_limit_kw)
    whole = Household(net_kw, None, pv_kw, needs.car, needs.tank, needs.curtail, limits=own_limits)
    if start is None or own is None:
        return PlanInputs(slot, prices, market, load_kw, pv_kw, None, 0 * net_kw, whole, needs=needs)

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
    from_s = max(start_s, snapshot.now.unix_s)
    bound_kw, free = bound_course(snapshot, start, load_kw, pv_kw, from_s, street.slot_s)
    household = replace(whole, net_kw=net_kw - bound_kw, battery=free)
    risks = _risks(settings, outlook, snapshot, start)
    return PlanInputs(slot, prices, market, load_kw, pv_kw, start, bound_kw, household, risks, needs)


def _risks(settings: ControlSettings, outlook: Outlook, snapshot: Snapshot, battery: Battery) -> Risks | None:
    worst_taper = snapshot.learnt.worst_taper(battery.capacity_kwh)
    if outlook.given is None:
        return Risks.of(worst_taper, outlook.highest_load_kw)
    # On the stepped bench a given case is the truth, until its battery shows otherwise.
    return None if settings.stepped and not battery.taper else Risks(worst_taper, may_wait=False)
