"""A status in a household's words, for the page and the command line. Times are the street's."""

import math
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.core.control.overrides import CAR_KINDS, Override
from controller.core.home.status import DeviceStatus, Month, Status
from controller.panel.figures import Slot

MISSING = "–"
IDLE_KW = 0.05
_MODES = {
    "street": "Planning with the whole street",
    "partial": "Planning with part of the street",
    "alone": "Planning alone",
    "override": "Following your override",
    "released": "Left to the inverter",
    "observing": "Only observing",
}


class Flow(NamedTuple):
    """One power as it is shown: how much, and which way."""

    key: str
    label: str
    size_kw: str
    direction: str


def number(value: float | None, decimals: int = 1) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:z.{decimals}f}"


def price(value: float) -> str:
    return number(value, 3 if abs(value) < 10 else 1)


def price_unit(status: Status) -> str:
    return f"{status.currency}/kWh" if status.currency else "per kWh"


def money(cents: int, currency: str) -> str:
    return f"{cents / 100:.2f} {currency}".strip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def local(status: Status, unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, ZoneInfo(status.timezone))


def clock(status: Status, unix_s: float) -> str:
    """The time of day, with the day unless it is today."""
    then = local(status, unix_s)
    days = (then.date() - local(status, status.time_s).date()).days
    day = {0: "", 1: " tomorrow"}.get(days, f" on {then.day} {then:%B}")
    return f"{then:%H:%M}{day}"


def mode(status: Status) -> str:
    if status.mode == "street" and not status.neighbours:
        return _MODES["alone"]
    return "Not in a plan" if status.mode == "released" and not status.has_battery else _MODES[status.mode]


def flows(status: Status) -> list[Flow]:
    live = status.live

    def flow(key: str, label: str, kw: float | None, positive: str, negative: str) -> Flow:
        if kw is None or not math.isfinite(kw):
            return Flow(key, label, MISSING, "no reading")
        direction = "idle" if abs(kw) < IDLE_KW else positive if kw > 0 else negative
        return Flow(key, label, number(abs(kw)), direction)

    producing = "producing" if live.pv_limit_kw is None else f"held to {number(live.pv_limit_kw)} kW"
    every = [
        flow("pv", "Solar", live.pv_kw, producing, "drawing"),
        flow("load", "Home", live.load_kw, "in use", "producing"),
        flow("battery", "Battery", live.battery_kw, "discharging", "charging"),
        flow("grid", "Grid", live.grid_kw, "importing", "exporting"),
    ]
    # Solar is absent, and not just unread, when the meter answers and nothing else hints at panels.
    has_pv = live.grid_kw is None or live.pv_kw is not None or live.pv_kwh is not None
    present = {"pv": has_pv or bool(status.plan and any(status.plan.pv_kw)), "battery": status.has_battery}
    return [item for item in every if present.get(item.key, True)]


def device_role(device: DeviceStatus) -> str:
    names = {
        "grid": "the grid",
        "pv": "solar",
        "battery": "the battery",
        "car": "the car",
        "tank": "hot water",
    }
    verbs = {
        "battery": "steers the battery",
        "pv": "curtails solar",
        "car": "steers the car",
        "tank": "steers hot water",
    }
    if not device.steers:
        return f"Reads {' and '.join(names[part] for part in device.reads) or 'nothing yet'}."
    end = "goes back to its own mode" if device.lapses else "keeps its last command"
    if not device.lapses and device.steers in (["car"], ["tank"]):
        end = "may stay off"
    return (
        f"{' and '.join(verbs[part] for part in device.steers).capitalize()}. If this board dies, it {end}."
    )


def override(status: Status, active: Override) -> str:
    power = "full power" if active.power_kw is None else f"{active.power_kw:g} kW"
    what = {
        "pause": "Paused",
        "hold": "Holding the charge",
        "charge": f"Charging at {power}",
        "discharge": f"Discharging at {power}",
        "reserve": f"Keeping a storm reserve of {active.reserve_percent or 0:g} %",
        "observe": "Only observing",
        "car_now": "Charging the car at once, until it leaves",
        "car_skip": f"Not charging the car before {clock(status, active.until_s)}",
        "car_need": f"Giving the car {active.kwh or 0:g} kWh by {clock(status, active.until_s)}",
    }[active.kind]
    if active.kind in CAR_KINDS:
        return what
    return f"{what} until {clock(status, active.until_s)}"


def car_facts(status: Status) -> str:
    charged_kwh = status.car.charged_kwh if status.car else None
    return "" if charged_kwh is None else f"It has had {number(charged_kwh)} kWh since it was plugged in."


def tank_facts(status: Status) -> str:
    if (tank := status.tank) is None:
        return ""
    facts = [
        None if tank.temperature_c is None else f"{number(tank.temperature_c, 0)} °C",
        None if tank.heat_percent is None else f"about {number(tank.heat_percent, 0)} % full",
        None if tank.daily_kwh is None else f"uses {number(tank.daily_kwh)} kWh a day",
        None if tank.last_hot_s is None else f"last fully hot at {clock(status, tank.last_hot_s)}",
    ]
    return sentence(", ".join(filter(None, facts))) + "." * any(facts)


def prices_ahead(status: Status, slots: list[Slot]) -> str:
    low, high = min(slots, key=lambda slot: slot.buy), max(slots, key=lambda slot: slot.buy)
    if price(low.buy) == price(high.buy):
        return f"Buying costs {price(low.buy)} {price_unit(status)} throughout."

    def when(slot: Slot) -> str:
        at = "now" if slot.start_s <= status.time_s else f"at {clock(status, slot.start_s)}"
        return f"{at} ({price(slot.buy)}{', estimated' if slot.estimated else ''})"

    return f"Buying is cheapest {when(low)} and dearest {when(high)}."


def battery_ahead(status: Status, slots: list[Slot]) -> list[str]:
    """The four largest stretches of charging or discharging, in order."""
    hours = status.slot_minutes / 60
    runs: list[tuple[float, float, float]] = []  # From, to, kWh.
    for slot in slots:
        if slot.battery_kw is not None and abs(slot.battery_kw) >= IDLE_KW:
            from_s, kwh = slot.start_s, slot.battery_kw * hours
            if runs and runs[-1][1] == from_s and runs[-1][2] * kwh > 0:
                from_s, _, earlier_kwh = runs.pop()
                kwh += earlier_kwh
            runs.append((from_s, slot.start_s + 3600 * hours, kwh))

    def when(from_s: float, to_s: float) -> str:
        start = clock(status, from_s)
        end = f"{local(status, to_s):%H:%M}"
        return f"until {end}" if from_s <= status.time_s else f"{start[:5]}–{end}{start[5:]}"

    return [
        f"{'Discharge' if kwh > 0 else 'Charge'} {number(abs(kwh))} kWh, {when(from_s, to_s)}"
        for from_s, to_s, kwh in sorted(sorted(runs, key=lambda run: -abs(run[2]))[:4])
        if abs(kwh) > 0.05  # Less would read as 0.0.
    ]


def forecast(status: Status, slots: list[Slot]) -> str:
    hours = status.slot_minutes / 60
    load_kwh, pv_kwh = (
        hours * sum(side) for side in zip(*((s.load_kw, s.pv_kw) for s in slots), strict=True)
    )
    solar = f", and make {number(pv_kwh)} kWh of solar" if pv_kwh >= 0.05 else ""
    return f"In the next {number(hours * len(slots), 0)} hours this home should use {number(load_kwh)} kWh{solar}."


def street_now(status: Status) -> str:
    if (street_kw := status.live.street_kw) is None:
        return "The street's power is not known just now."
    doing = f"{'importing' if street_kw > 0 else 'exporting'} {number(abs(street_kw))} kW"
    doing = "in balance" if abs(street_kw) < IDLE_KW else doing
    return f"With every battery at its plan, the homes that plan together would be {doing} now."


def plan_quality(status: Status) -> str:
    plan = status.plan
    if plan is None:
        return ""
    proof = (
        "certified as near the cheapest possible"
        if plan.converged
        else "the best found in time, not certified"
    )
    text = f"A plan for {counted(plan.homes, 'home')}, {proof}."
    if plan.overload_kwh >= 0.05:
        text += f" It passes the street's connection limit by {number(plan.overload_kwh)} kWh."
    return text


def today(status: Status) -> str:
    """Compares only slots that have both a plan and a measurement."""
    hours = status.slot_minutes / 60
    pairs = [
        (slot.grid_kw * hours, slot.planned_grid_kw * hours)
        for slot in status.today
        if slot.grid_kw is not None and slot.planned_grid_kw is not None
    ]
    if not pairs:
        return "Nothing to compare with the plan yet."
    bought, planned_bought = (number(sum(max(kwh, 0) for kwh in side)) for side in zip(*pairs, strict=True))
    sold, planned_sold = (number(sum(max(-kwh, 0) for kwh in side)) for side in zip(*pairs, strict=True))
    return (
        f"Imported {bought} kWh (planned {planned_bought}) and exported {sold} kWh (planned {planned_sold})."
    )


def month_amounts(month: Month, currency: str) -> list[tuple[str, str]]:
    """Pairs of an amount and what it is."""
    saving = (
        "saved against being billed alone" if month.saving_cents >= 0 else "lost against being billed alone"
    )
    return [
        (money(abs(month.payment_cents), currency), "to pay" if month.payment_cents >= 0 else "to receive"),
        (money(abs(month.saving_cents), currency), saving),
    ]


def month_days(month: Month) -> str:
    provisional = f", {month.provisional_days} still provisional" if month.provisional_days else ""
    return f"{counted(month.days, 'day')} so far{provisional}."


def attendance(status: Status) -> str:
    if not status.neighbours:
        return "No other home is on the street's roster."
    taking_part = sum(neighbour.taking_part for neighbour in status.neighbours)
    return f"{taking_part:,} of {counted(len(status.neighbours), 'neighbour')} taking part."


def absences(status: Status) -> dict[str, list[str]]:
    """The neighbours who do not take part, by reason; the rarest reason first, as it tells the most."""
    groups: dict[str, list[str]] = {}
    for neighbour in status.neighbours:
        if not neighbour.taking_part:
            groups.setdefault(neighbour.reason or "not in the present plan", []).append(neighbour.name)
    return dict(sorted(groups.items(), key=lambda group: len(group[1])))
