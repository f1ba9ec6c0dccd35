"""A home with nothing steered: an idle battery, cars that charge at once, a tank that replaces each draw at once."""

import numpy as np

from controller.core.planning.limits import lowest_kw
from controller.core.planning.problem import Car, Household, Schedule, Steered, Tank, Vector


def is_whole(household: Household) -> bool:
    """Whether there is more to plan than one battery against the street's price."""
    return bool(
        (household.car and household.car.stays)
        or household.tank
        or (household.battery and (household.peaks or household.standby))
        or ((household.curtail or household.limits[1:] != (None, None)) and curtailable_kw(household).any())
    )


def unsteered(household: Household, hours: float) -> Schedule:
    zeros = 0 * household.net_kw
    if not is_whole(household):
        return Schedule(zeros, zeros)
    car_kw, tank_kw = _needs_kw(household, hours)
    return Schedule(zeros, zeros, Steered(car_kw, tank_kw, _cut_off_kw(household, car_kw + tank_kw)))


def curtailable_kw(household: Household) -> Vector:
    """All PV if the home may curtail, and otherwise what its limits would cut off."""
    if household.curtail and household.pv_kw is not None:
        return np.maximum(household.pv_kw, 0.0)
    return _cut_off_kw(household, 0.0)


def car_limit_kw(car: Car, slots: int) -> Vector:
    return (
        np.full(slots, float(car.charge_kw))
        if car.most_kw is None
        else np.clip(car.most_kw, 0, car.charge_kw)
    )


def _cut_off_kw(household: Household, steered_kw: Vector | float) -> Vector:
    _, export_kw, inverter_kw = household.limits
    if household.pv_kw is None or (export_kw is None and inverter_kw is None):
        return 0 * household.net_kw
    beyond_kw = np.maximum(
        household.pv_kw - lowest_kw(inverter_kw),
        -household.net_kw - steered_kw - lowest_kw(export_kw),
    )
    return np.maximum(np.minimum(beyond_kw, household.pv_kw), 0.0)


def _needs_kw(household: Household, hours: float) -> tuple[Vector, Vector]:
    slots = len(household.net_kw)
    car_kw = np.zeros(slots)
    if car := household.car:
        most_kw = car_limit_kw(car, slots)
        for stay in car.stays:
            during = slice(stay.first_slot, stay.last_slot + 1)
            so_far_kw = np.minimum((most_kw - car_kw)[during].cumsum(), stay.kwh / hours)
            car_kw[during] += np.diff(so_far_kw, prepend=0.0)
    return car_kw, _replacing_kw(household.tank) if household.tank else np.zeros(slots)


def _replacing_kw(tank: Tank) -> Vector:
    heat_kw, owed_kw = [], 0.0
    for draw_kw in tank.draw_kw.tolist():
        heat_kw.append(min(owed_kw + draw_kw, tank.heat_kw))
        owed_kw += draw_kw - heat_kw[-1]
    return np.array(heat_kw)
