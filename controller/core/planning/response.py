"""How one battery answers the street's prices, in the problem as planned."""

import numpy as np

from controller.core.planning.battery_solver import Ramps, solve_ramps, solve_steps, trimmed
from controller.core.planning.limits import power_limits_kw
from controller.core.planning.money import drawn_kwh
from controller.core.planning.problem import Household, Vector


class Responder:
    """One home's battery as a negotiation sees it: its cost, and its best schedule at a price."""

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
        """Raise the planned wear, so that no price down to this one pays for charging and discharging at once."""
        loss = 1 / (self.battery.charge_efficiency * self.battery.discharge_efficiency) - 1
        self.wear = np.maximum(self.battery.wear_per_kwh, -lowest_price * loss)

    def feasible(self, battery_kw: Vector) -> Vector:
        """Any schedule, cut to what the battery can do."""
        within_kw = np.minimum(np.maximum(battery_kw, -self.charge_kw), self.discharge_kw)
        return trimmed(self.battery, within_kw, self.hours)

    def cost(self, battery_kw: Vector) -> float:
        """Its own cost, with the planned wear."""
        drawn = float(drawn_kwh(self.battery, battery_kw, self.hours).sum())
        wear = self.hours * float(self.wear @ np.maximum(battery_kw, 0))
        return wear + self.battery.end_value_per_kwh * drawn

    def at_price(self, price: Vector) -> tuple[float, Vector]:
        """Its term of the lower bound, the least of own cost less earnings; and μ per slot."""
        battery = self.battery
        # It discharges where μ is below the first, and charges where μ is above the second.
        discharge_below = (price - self.wear) * battery.discharge_efficiency
        charge_above = price / battery.charge_efficiency
        thresholds = np.array([discharge_below, charge_above]).T
        moved_kwh, worth = solve_steps(battery, thresholds, self._sizes_kwh)
        moved_kwh[:, 0] -= self._out_kwh  # from what was not discharged to the change of stored energy
        return float(((thresholds - battery.end_value_per_kwh) * moved_kwh).sum()), worth

    def pulled(self, near_kw: Vector, price: Vector, rho: Vector | float) -> Vector:
        """The power that minimises own cost less earnings plus `Δt · ρ/2 · |power - near_kw|²`.

        Below the lowest price this may charge and discharge at once: make it `feasible` before use.
        """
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
        return discharge_kw - charge_kw
