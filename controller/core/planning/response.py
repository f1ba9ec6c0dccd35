"""How one home answers the street's prices, in the problem as planned."""

from typing import NamedTuple, Protocol

import numpy as np

from controller.core.planning.battery_solver import Ramps, solve_ramps, solve_steps, trimmed
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Battery, Household, Schedule, Vector


class Answer(NamedTuple):
    """A schedule that the home can keep, and its own cost with the planned wear."""

    kw: Vector
    """By how much it lowers the home's import, against steering nothing."""
    cost: float
    schedule: Schedule


class Responder(Protocol):
    """One home as a negotiation sees it."""

    power_kw: float
    """No answer is further from zero."""

    def forbid_waste(self, lowest_price: Vector) -> None:
        """Raise the planned wear, so that no price down to this one pays for charging and discharging at once."""

    def costed(self, schedule: Schedule) -> Answer: ...

    def nearest(self, near_kw: Vector, price: Vector) -> Answer:
        """What the home can do that is most like `near_kw`."""

    def pulled(self, near_kw: Vector, price: Vector, rho: Vector) -> Answer:
        """What minimises own cost less earnings plus `Δt · ρ/2 · |power - near_kw|²`."""

    def at_price(self, price: Vector) -> tuple[float, Vector]:
        """Its term of the lower bound, the least of own cost less earnings; and μ per slot."""


def planned_wear(battery: Battery, lowest_price: Vector) -> Vector:
    loss = 1 / (battery.charge_efficiency * battery.discharge_efficiency) - 1
    return np.maximum(battery.wear_per_kwh, -lowest_price * loss)


def planned_cost(battery: Battery, wear: Vector, battery_kw: Vector, hours: float) -> float:
    drawn = float(drawn_kwh(battery, battery_kw, hours).sum())
    return hours * float(wear @ np.maximum(battery_kw, 0)) + battery.end_value_per_kwh * drawn


class BatteryResponder:
    """A home that has only a battery to steer. It needs no solver but our own."""

    def __init__(self, household: Household, lowest_price: Vector, hours: float) -> None:
        assert household.battery is not None
        self.battery = battery = household.battery
        self.forbid_waste(lowest_price)
        self.hours = hours
        self.charge_kw, self.discharge_kw = power_limits_kw(household, hours)
        self.power_kw = float(max(self.charge_kw.max(), self.discharge_kw.max()))
        self._out_kwh = self.discharge_kw * (hours / battery.discharge_efficiency)
        self._in_kwh = self.charge_kw * (hours * battery.charge_efficiency)
        self._sizes_kwh = np.array([self._out_kwh, self._in_kwh]).T.copy()

    def forbid_waste(self, lowest_price: Vector) -> None:
        self.wear = planned_wear(self.battery, lowest_price)

    def costed(self, schedule: Schedule) -> Answer:
        battery_kw = schedule.battery_kw
        return Answer(battery_kw, planned_cost(self.battery, self.wear, battery_kw, self.hours), schedule)

    def nearest(self, near_kw: Vector, price: Vector) -> Answer:
        within_kw = np.minimum(np.maximum(near_kw, -self.charge_kw), self.discharge_kw)
        return self.costed(Schedule(trimmed(self.battery, within_kw, self.hours), price))

    def at_price(self, price: Vector) -> tuple[float, Vector]:
        battery = self.battery
        # It discharges where μ is below the first, and charges where μ is above the second.
        discharge_below = (price - self.wear) * battery.discharge_efficiency
        charge_above = price / battery.charge_efficiency
        thresholds = np.array([discharge_below, charge_above]).T
        moved_kwh, worth = solve_steps(battery, thresholds, self._sizes_kwh)
        moved_kwh[:, 0] -= self._out_kwh  # from what was not discharged to the change of stored energy
        return float(((thresholds - battery.end_value_per_kwh) * moved_kwh).sum()), worth

    def pulled(self, near_kw: Vector, price: Vector, rho: Vector) -> Answer:
        into, out = self.battery.charge_efficiency, self.battery.discharge_efficiency
        at_rest = price + rho * near_kw  # the price that the battery sees at zero power
        discharge_below, charge_above = (at_rest - self.wear) * out, at_rest / into
        discharge = Ramps(
            start=discharge_below - self.discharge_kw * (rho * out),
            end=discharge_below,
            slope=self.hours / (out * out) / rho,
            height_kwh=self._out_kwh,
        )
        charge = Ramps(
            start=charge_above,
            end=charge_above + self.charge_kw * (rho / into),
            slope=self.hours * into * into / rho,
            height_kwh=self._in_kwh,
        )
        worth = solve_ramps(self.battery, discharge, charge)
        discharge_kw = np.minimum(np.maximum((discharge_below - worth) / (rho * out), 0), self.discharge_kw)
        charge_kw = np.minimum(np.maximum((worth - charge_above) * (into / rho), 0), self.charge_kw)
        # Below the lowest price this may charge and discharge at once.
        return self.costed(Schedule(trimmed(self.battery, discharge_kw - charge_kw, self.hours), worth))
