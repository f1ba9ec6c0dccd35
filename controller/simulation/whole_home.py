"""Turns a case's home, with its car, tank and limits, into a resident of a stepped street."""

from dataclasses import replace

import msgspec
import numpy as np

from controller.config.case import CaseHome
from controller.core.control.settings import CarSettings, TankSettings
from controller.core.forecast.series import Series
from controller.core.home.outlook import GivenNeeds
from controller.simulation.from_case import battery_settings, house_spec, true_forecast
from controller.simulation.street import SimHome, stepped_settings
from sim_devices.specs import CarSpec, Stay, TankSpec


def resident(home: CaseHome, start_s: float, step_s: float, *, foreseen: bool) -> SimHome:
    """Unless all is `foreseen`, it knows only its meters, and what the owner says on plugging in."""
    car = home.car if home.car and home.car.charge_kw else None
    tank = home.tank if home.tank and home.tank.capacity_kwh and home.tank.heat_kw else None
    stays = tuple(
        Stay(stay.first_slot * step_s, (stay.last_slot + 1 - stay.first_slot) * step_s, stay.kwh)
        for stay in (car.stays if car else ())
    )
    house = msgspec.structs.replace(
        house_spec(home, start_s, step_s),
        car=CarSpec(car.charge_kw, stays=stays) if car else None,
        tank=TankSpec(tank.capacity_kwh, tank.initial_kwh, tank.heat_kw, tuple(tank.draw_kw))
        if tank
        else None,
        inverter_kw=home.inverter_kw,
        feed_in_kw=home.export_limit_kw,
    )
    battery = battery_settings(home)
    if battery and home.battery:
        battery = msgspec.structs.replace(
            battery,
            inverter_kw=home.inverter_kw,
            charge_from=home.battery.charge_from,
            discharge_to=home.battery.discharge_to,
        )
    settings = replace(
        stepped_settings(battery, step_s),
        control=bool(battery or car or tank or home.curtail),
        fuse_kw=home.fuse_kw,
        export_limit_kw=home.export_limit_kw,
        car=CarSettings(margin_minutes=0.0) if car else None,
        tank=TankSettings(tank.capacity_kwh, tank.heat_kw) if tank else None,
        curtail=home.curtail,
    )
    if not foreseen:
        return SimHome(home.name, house, settings, tells_stays=True)
    needs = GivenNeeds(
        tuple((start_s + stay.at_s, start_s + stay.at_s + stay.for_s, stay.kwh) for stay in stays),
        Series.regular(start_s, step_s, np.array(tank.draw_kw)) if tank else None,
        tank.initial_kwh if tank else None,
    )
    return SimHome(home.name, house, settings, true_forecast(home, start_s, step_s), needs)
