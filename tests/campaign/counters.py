"""What simulated houses counted, slot by slot, and what their twins did: the same houses with nobody steering."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sim_devices.house import House


class Counts(NamedTuple):
    """In kWh, one value for each slot. For what is stored, its change."""

    imported: np.ndarray
    exported: np.ndarray
    discharged: np.ndarray
    stored: np.ndarray
    pv: np.ndarray
    pv_lost: np.ndarray
    car: np.ndarray
    car_short: np.ndarray
    heat: np.ndarray
    heat_stored: np.ndarray
    cold: np.ndarray

    @property
    def net(self):
        return self.imported - self.exported


class Logbook:
    """One house and its twin, from a boundary of slots on."""

    def __init__(self, house, settings):
        self.house, self.settings = house, settings
        self.twin = House(_left_alone(house.spec, settings), house.now)
        self._levels = [(_levels(house), _levels(self.twin))]

    def end_slot(self):
        self.twin.advance(self.house.now)
        self._levels.append((_levels(self.house), _levels(self.twin)))

    def counts(self, slots=slice(0, None), twin=False):
        levels = self._levels[slots.start : slots.stop and slots.stop + 1]
        return Counts(*np.diff([pair[twin] for pair in levels], axis=0).T / 1000)

    def set_power_cut(self, power_cut):
        self.twin.advance(self.house.now)
        for house in (self.house, self.twin):
            house.set_power_cut(power_cut)

    @property
    def movable_kwh(self):
        """How much energy steering can hold back or bring forward at any one moment."""
        spec = self.house.spec
        battery = spec.battery.capacity_kwh if spec.battery else 0.0
        tank = spec.tank.capacity_kwh if spec.tank else 0.0
        car = max(stay.kwh for stay in spec.car.stays) if spec.car else 0.0
        return (battery + tank + car) * self.settings.control


def _left_alone(spec, settings):
    """The limits that the owner has set hold for the twin too."""
    battery, own = spec.battery, settings.battery
    if not (battery and own and settings.control):
        return spec
    floor_percent = max(battery.floor_percent, own.reserve_percent or 0)
    discharge_kw = min(battery.discharge_kw, own.discharge_kw or math.inf)
    return replace(spec, battery=replace(battery, floor_percent=floor_percent, discharge_kw=discharge_kw))


def _levels(house):
    car, tank = house.car, house.tank
    return (
        house.import_wh, house.export_wh, house.discharged_wh, house.stored_wh, house.pv_wh, house.pv_lost_wh,
        *((car.taken_wh, car.short_wh) if car else (0.0, 0.0)),
        *((tank.taken_wh, tank.stored_wh, tank.cold_wh) if tank else (0.0, 0.0, 0.0)),
    )  # fmt: skip
