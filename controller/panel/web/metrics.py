"""The status as Prometheus metrics, in base units. A missing reading has no sample."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.core.control.overrides import CAR_KINDS, Kind
from controller.core.home.status import Mode, Status
from controller.panel.figures import present_slot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_JOULES_PER_KWH = 3.6e6


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else round(value * factor, 6)


def _gauges(status: Status, healthy: bool) -> Iterator[tuple[str, str, float | None]]:
    live, plan, month, slot = status.live, status.plan, status.month, present_slot(status)
    yield "healthy", "1 while the control cycle turns.", healthy
    yield "problems", "Problems that the status lists.", len(status.problems)
    yield "time_seconds", "The home's calendar clock.", status.time_s
    yield "has_battery", "1 if the home has a battery.", status.has_battery
    yield "grid_watts", "Power from the grid; negative while exporting.", _scaled(live.grid_kw, 1e3)
    yield "load_watts", "Power that the home uses.", _scaled(live.load_kw, 1e3)
    yield "pv_watts", "Solar power.", _scaled(live.pv_kw, 1e3)
    yield "battery_watts", "Battery power; negative while charging.", _scaled(live.battery_kw, 1e3)
    yield "setpoint_watts", "Battery power that is asked for.", _scaled(live.setpoint_kw, 1e3)
    yield "street_watts", "The street's grid power if all kept to the plan.", _scaled(live.street_kw, 1e3)
    yield "charge_ratio", "The battery's charge level.", _scaled(live.charge_percent, 0.01)
    yield "reserve_ratio", "The charge level that is kept back.", _scaled(live.reserve_percent, 0.01)
    yield "neighbours", "Other homes on the roster.", len(status.neighbours)
    yield "neighbours_taking_part", "Those in the plan.", sum(n.taking_part for n in status.neighbours)
    if car := status.car:
        yield "car_plugged", "1 while a car is plugged in.", car.plugged
        yield "car_watts", "Power into the car.", _scaled(car.power_kw, 1e3)
        yield "car_setpoint_watts", "The most that the car may take.", _scaled(car.setpoint_kw, 1e3)
        yield "car_needed_joules", "What the car is still to get.", _scaled(car.needed_kwh, _JOULES_PER_KWH)
        yield "car_ready_seconds", "By when the car is to have it.", car.ready_s
    if tank := status.tank:
        yield "tank_watts", "Power into the water heater.", _scaled(tank.power_kw, 1e3)
        yield "tank_setpoint_watts", "The most that the heater may take.", _scaled(tank.setpoint_kw, 1e3)
        yield "tank_celsius", "The water's temperature.", tank.temperature_c
        yield "tank_heat_ratio", "How full of heat the tank is.", _scaled(tank.heat_percent, 0.01)
        yield "tank_last_hot_seconds", "When it was last fully hot.", tank.last_hot_s
    if slot:
        yield "buy_price", "Price per kWh bought now.", slot.buy
        yield "sell_price", "Price per kWh sold now.", slot.sell
        yield "price_estimated", "1 if the present price is an estimate.", slot.estimated
    if plan:
        yield "plan_start_seconds", "When the plan in force began.", plan.start_s
        yield "plan_converged", "1 if the plan is certified.", plan.converged
        yield "plan_rounds", "Rounds that the plan took.", plan.rounds
        overload = plan.overload_kwh * _JOULES_PER_KWH
        yield "plan_overload_joules", "Planned energy beyond the connection limit.", overload
    if month:
        yield "month_payment", "This month's payment so far.", month.payment_cents / 100
        yield "month_saving", "This month's saving against being billed alone.", month.saving_cents / 100
        yield "month_provisional", "Days of this month that are not final.", month.provisional_days


def _counters(status: Status) -> Iterator[tuple[str, str, float | None]]:
    live = status.live
    for name, about, kwh in (
        ("import", "Energy from the grid.", live.import_kwh),
        ("export", "Energy to the grid.", live.export_kwh),
        ("charged", "Energy into the battery.", live.charged_kwh),
        ("discharged", "Energy out of the battery.", live.discharged_kwh),
        ("pv", "Solar energy.", live.pv_kwh),
    ):
        yield f"{name}_joules", about, _scaled(kwh, _JOULES_PER_KWH)
    for name, count in status.counts.items():
        yield name, f"{name.replace('_', ' ').capitalize()} since the start.", count


class _Snapshot(Collector):
    """Hands one status to the Prometheus client."""

    def __init__(self, status: Status, healthy: bool) -> None:
        self._status = status
        self._healthy = healthy

    def collect(self) -> Iterator[Metric]:
        status = self._status
        info = GaugeMetricFamily("coopgrid_info", "Who this is.", labels=["home", "street", "currency"])
        info.add_metric([status.name, status.street, status.currency], 1)
        mode = GaugeMetricFamily("coopgrid_mode", "1 for what steers the battery.", labels=["mode"])
        for choice in get_args(Mode):
            mode.add_metric([choice], choice == status.mode)
        override = GaugeMetricFamily("coopgrid_override", "1 for each override in force.", labels=["kind"])
        for kind in (*get_args(Kind), *(CAR_KINDS if status.car else ())):
            override.add_metric([kind], any(active.kind == kind for active in status.overrides))
        yield from (info, mode, override)
        for name, about, value in _gauges(status, self._healthy):
            if value is not None:
                yield GaugeMetricFamily(f"coopgrid_{name}", about, value)
        for name, about, value in _counters(status):
            if value is not None:
                yield CounterMetricFamily(f"coopgrid_{name}", about, value)


def render(status: Status, healthy: bool) -> bytes:
    return generate_latest(_Snapshot(status, healthy))
