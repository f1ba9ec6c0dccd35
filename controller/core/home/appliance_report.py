"""What the status says of the car and the tank."""

from datetime import datetime

from controller.core.home.home import Home
from controller.core.home.status import CarStatus, TankStatus

_SHORT_KWH = 0.2
_NO_PLAN = "there are no prices to plan with"
_OVERDUE_S = 86400.0


def car_status(home: Home) -> CarStatus | None:
    car, plan, kw = home.appliances.car, home.plan, home.command.car_kw
    if car is None:
        return None
    reading, visit, steered = car.reading, car.visit, plan.schedule.steered if plan else None
    ready_s = visit.ready_s if visit else None
    if reading and not reading.plugged:
        summary = "No car is plugged in."
    elif why := home.appliances.car_hindrance or (None if plan else _NO_PLAN):
        summary = f"The charger is left to itself{'' if kw is None else ', within the fuse'}: {why}."
    elif reading and reading.full:
        summary = "The car takes no more. It is full, or waits for a timer of its own."
    elif visit and visit.asked and visit.asked.kind == "car_skip":
        summary = f"The car is not charged before {_clock(home, ready_s)}, as you asked."
    elif not car.needed_kwh:
        summary = f"The car has what it needs for {_clock(home, ready_s)}."
    else:
        doing = f"is charging at up to {kw:.1f} kW" if kw else "is waiting"
        summary = f"The car {doing}. It is to get {car.needed_kwh:.1f} kWh more by {_clock(home, ready_s)}."
    return CarStatus(
        summary,
        plugged=reading.plugged if reading else None,
        power_kw=reading.power_kw if reading else None,
        setpoint_kw=kw,
        charged_kwh=visit.charged_kwh if visit else None,
        needed_kwh=None if ready_s is None else car.needed_kwh,
        ready_s=ready_s,
        planned_kw=steered.car_kw.tolist() if steered else [],
    )


def tank_status(home: Home) -> TankStatus | None:
    tank, plan, kw = home.appliances.tank, home.plan, home.command.tank_kw
    if tank is None:
        return None
    reading, habits, steered = tank.reading, tank.habits, plan.schedule.steered if plan else None
    if why := home.appliances.tank_hindrance or (None if plan else _NO_PLAN):
        summary = f"The heater is left to its thermostat: {why}."
    elif tank.seems_dead:
        summary = "The heater takes no power."
    elif reading and reading.satisfied and tank.is_hot:
        summary = "The water is fully hot."
    elif not kw:
        summary = "The heater is waiting for a better time."
    elif home.appliances.tank_is_urgent:
        summary = "The water is heating at once, to refill its reserve or to get fully hot."
    else:
        summary = "The water is heating as planned."
    known = reading and habits and (tank.has_sensor or habits.was_hot)
    return TankStatus(
        summary,
        power_kw=reading.power_kw if reading else None,
        setpoint_kw=kw,
        temperature_c=reading.temperature_c if reading else None,
        heat_percent=100 * habits.heat_kwh / tank.settings.capacity_kwh if habits and known else None,
        daily_kwh=max(sum(habits.draw_kw), 0.0) if habits and habits.days >= 1 else None,
        last_hot_s=habits.hot_s if habits and habits.was_hot and not home.outlook.given_needs else None,
        planned_kw=steered.tank_kw.tolist() if steered else [],
    )


def problems(home: Home) -> list[str]:
    assert home.snapshot is not None
    car, tank, plan, unix_s = home.appliances.car, home.appliances.tank, home.plan, home.snapshot.now.unix_s
    steered, found = plan.schedule.steered if plan else None, []
    if car and car.visit and car.visit.ready_s and car.needed_kwh and not home.appliances.car_hindrance:
        ready_s = car.visit.ready_s
        short_kwh = car.needed_kwh - car.rate_kw * max(ready_s - unix_s, 0.0) / 3600
        if (short_kwh := max(short_kwh, steered.car_short_kwh if steered else 0.0)) > _SHORT_KWH:
            found.append(
                f"The car may be about {max(round(short_kwh), 1)} kWh short at {_clock(home, ready_s)}, although it "
                "charges as fast as it and the fuse allow. Plug it in earlier, or put off other loads."
            )
    if plan and plan.inputs.needs.cold_kwh > _SHORT_KWH:
        found.append(
            "The heater cannot keep up with the usual draws, so the water may run cold. Spread them out."
        )
    elif steered and steered.tank_short_kwh > _SHORT_KWH:
        found.append(
            "The fuse leaves the heater too little to keep its reserve of hot water. Put off other loads."
        )
    if tank and tank.seems_dead:
        found.append(
            "The heater takes no power, although the water cannot be hot. See whether it is switched off at the "
            "wall, or its fuse or cut-out has tripped."
        )
    elif tank and tank.habits and not home.appliances.tank_hindrance and unix_s > tank.hot_due_s + _OVERDUE_S:
        found.append(
            "The tank has not become fully hot, although it has been free to heat for a day. Check the heater, "
            "and hot_c under [tank]."
        )
    return found


def _clock(home: Home, unix_s: float | None) -> str:
    return f"{datetime.fromtimestamp(unix_s or 0.0, home.street.zone):%H:%M on %A}"
