"""Draws the status page. It is complete without scripts; its script fetches it again and patches it in.

It refreshes every two seconds, and follows the device's light or dark setting.
"""

from collections.abc import Sequence
from datetime import timedelta
from itertools import groupby
from typing import NamedTuple

import jinja2

from controller.core.home.status import Status
from controller.panel import sentences
from controller.panel.figures import Slot, day_ahead, present_slot
from controller.panel.web import charts
from controller.panel.web.charts import Axis, Mark, Point

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals["words"] = sentences
# Compiled on import, before the control cycle runs, since that takes far longer than drawing.
for _name in _TEMPLATES.list_templates():
    _TEMPLATES.get_template(_name)

_PERCENT = Axis(100, 0, [Mark(0, "100"), Mark(50, "50"), Mark(100, "0")])


class Layer(NamedTuple):
    """One line or area of a chart, as an SVG path."""

    style: str
    legend: str
    path: str


class Chart(NamedTuple):
    """All that the template needs to draw one chart."""

    title: str
    unit: str
    x: Axis
    y: Axis
    layers: list[Layer]


def chart(title: str, unit: str, x: Axis, y: Axis, *layers: Layer) -> Chart:
    return Chart(title, unit, x, y, [layer for layer in layers if layer.path])


def _charts_ahead(status: Status, slots: list[Slot]) -> list[Chart]:
    slot_s = 60 * status.slot_minutes
    x = charts.time_axis(status, slots[0].start_s, slots[-1].start_s + slot_s)
    buy: list[Point] = [(slot.start_s, slot.buy) for slot in slots]
    sell: list[Point] = [(slot.start_s, slot.sell) for slot in slots]
    known: list[Point] = [(slot.start_s, slot.buy) for slot in slots if not slot.estimated]
    guessed: list[Point] = [(slot.start_s, slot.buy) for slot in slots if slot.estimated]
    y = charts.value_axis(buy + sell, 0.01)
    price = chart(
        "Price",
        sentences.price_unit(status),
        x,
        y,
        Layer("wash buy", "", charts.steps(known, slot_s, x, y, filled=True)),
        Layer("line buy", "buy", charts.steps(known, slot_s, x, y)),
        Layer("line dashed buy", "estimated", charts.steps(guessed, slot_s, x, y)),
        Layer("line sell", "sell", charts.steps(sell, slot_s, x, y)),
    )
    if not status.has_battery:
        return [price]
    giving: list[Point] = [(slot.start_s, max(slot.battery_kw or 0, 0)) for slot in slots]
    taking: list[Point] = [(slot.start_s, min(slot.battery_kw or 0, 0)) for slot in slots]
    y = charts.value_axis(giving + taking, 1)
    power = chart(
        "Battery plan",
        "kW",
        x,
        y,
        Layer("area discharge", "discharge", charts.steps(giving, slot_s, x, y, filled=True)),
        Layer("area battery", "charge", charts.steps(taking, slot_s, x, y, filled=True)),
    )
    levels: list[Point] = [(status.time_s, status.live.charge_percent)]
    levels += [(slot.start_s + slot_s, slot.charge_percent) for slot in slots]
    reserve: list[Point] = [(edge_s, status.live.reserve_percent or None) for edge_s in (x.low, x.high)]
    level = chart(
        "Charge level",
        "%",
        x,
        _PERCENT,
        Layer("wash battery", "", charts.slope(levels, x, _PERCENT, filled=True)),
        Layer("line battery", "planned", charts.slope(levels, x, _PERCENT)),
        Layer("line dashed sell", "reserve", charts.slope(reserve, x, _PERCENT)),
    )
    return [price, power, level]


def _charts_planned(status: Status, slots: list[Slot]) -> dict[str, Chart | None]:
    """For the car and the tank, where the plan gives them anything."""
    found: dict[str, Chart | None] = {"car": None, "tank": None}
    slot_s = 60 * status.slot_minutes
    for key, part in ("car", status.car), ("tank", status.tank):
        if part and slots and status.plan:
            ahead_kw = part.planned_kw[round((slots[0].start_s - status.plan.start_s) / slot_s) :]
            planned: list[Point] = [(slot.start_s, kw) for slot, kw in zip(slots, ahead_kw, strict=False)]
            if any(kw > sentences.IDLE_KW for kw in ahead_kw[: len(slots)]):
                x = charts.time_axis(status, slots[0].start_s, slots[-1].start_s + slot_s)
                y = charts.value_axis(planned, 1)
                area = Layer(f"area {key}", "", charts.steps(planned, slot_s, x, y, filled=True))
                found[key] = chart("Plan", "kW", x, y, area)
    return found


def _charts_expected(status: Status, slots: list[Slot]) -> list[Chart]:
    slot_s = 60 * status.slot_minutes
    x = charts.time_axis(status, slots[0].start_s, slots[-1].start_s + slot_s)
    load: list[Point] = [(slot.start_s, slot.load_kw) for slot in slots]
    solar: list[Point] = [(slot.start_s, slot.pv_kw or None) for slot in slots]
    y = charts.value_axis(load + solar, 1)
    home = chart(
        "Forecast",
        "kW",
        x,
        y,
        Layer("area soft pv", "solar", charts.steps(solar, slot_s, x, y, filled=True)),
        Layer("line load", "in use", charts.steps(load, slot_s, x, y)),
    )
    if status.plan is None or status.plan.homes < 2:
        return [home]
    total: list[Point] = [(slot.start_s, slot.street_kw) for slot in slots]
    y = charts.value_axis(total, 1)
    planned = Layer("area soft grid", "planned", charts.steps(total, slot_s, x, y, filled=True))
    return [home, chart(f"All {status.plan.homes} homes", "kW imported", x, y, planned)]


def _charts_today(status: Status) -> list[Chart]:
    midnight = sentences.local(status, status.time_s).replace(
        hour=0, minute=0, second=0, microsecond=0, fold=0
    )
    x = charts.time_axis(status, midnight.timestamp(), (midnight + timedelta(days=1)).timestamp())
    slot_s = 60 * status.slot_minutes

    def compared(title: str, unit: str, key: str) -> Chart:
        measured: list[Point] = [(slot.start_s, getattr(slot, f"{key}_kw")) for slot in status.today]
        planned: list[Point] = [(slot.start_s, getattr(slot, f"planned_{key}_kw")) for slot in status.today]
        y = charts.value_axis(measured + planned, 1)
        return chart(
            title,
            unit,
            x,
            y,
            Layer(f"area soft {key}", "measured", charts.steps(measured, slot_s, x, y, filled=True)),
            Layer("line planned", "planned", charts.steps(planned, slot_s, x, y)),
        )

    both = [compared("Grid", "kW imported", "grid"), compared("Battery", "kW discharged", "battery")]
    return [each for each in both[: 1 + status.has_battery] if each.layers]


def _hours(status: Status, slots: list[Slot]) -> list[Slot]:
    """The slots merged by local hour: mean prices and power, and the last charge level."""
    merged = []
    for _, group in groupby(slots, key=lambda slot: f"{sentences.local(status, slot.start_s):%d %H %z}"):
        hour = list(group)
        merged.append(
            Slot(
                hour[0].start_s,
                sum(slot.buy for slot in hour) / len(hour),
                sum(slot.sell for slot in hour) / len(hour),
                any(slot.estimated for slot in hour),
                sum(slot.battery_kw or 0 for slot in hour) / len(hour),
                hour[-1].charge_percent,
            )
        )
    return merged


def tabs(is_treasurer: bool) -> list[tuple[str, str]]:
    return [("./", "Now"), ("history", "History"), *([("treasurer", "Treasurer")] if is_treasurer else [])]


def render_template(name: str, **values: object) -> bytes:
    return _TEMPLATES.get_template(name).render(values).encode()


def render(status: Status, healthy: bool, tabs: Sequence[tuple[str, str]] = ()) -> bytes:
    slots = day_ahead(status)
    return render_template(
        "status.html",
        tabs=tabs,
        charts_expected=_charts_expected(status, slots) if slots else [],
        charts_planned=_charts_planned(status, slots),
        status=status,
        healthy=healthy,
        slots=slots,
        present=present_slot(status),
        hours=_hours(status, slots),
        charts_ahead=_charts_ahead(status, slots) if slots else [],
        charts_today=_charts_today(status),
    )


def render_locked() -> bytes:
    """Asks for the token, and says nothing about the home."""
    return render_template("locked.html")
