"""A whole home as a linear program: its battery, car, tank and PV, within its limits and under its own charges.

    grid = load - pv + curtailed + car + tank - battery        -export limit ≤ grid ≤ max(fuse, load - pv)

Needs are met exactly where they can be. Where they cannot, the least shortfall is found first and then fixed, so
no price can ever buy a cold tank or an empty car.

The rest, for each slot and with b as the battery's power:

    pv - curtailed + b ≤ inverter limit
    curtailed ≤ pv if it may curtail, and otherwise only what its limits would cut off
    "surplus": charging ≤ max(pv - load, 0)                     "home": discharging ≤ max(load - pv, 0)
    car:   at most charge_kw during a stay, which gets its kWh
    tank:  heat(t) = heat(t-1) + Δt · (tank - draw), from 0 to its capacity, ending no lower than it began
    peak:  price · max(highest import - peak so far, 0), for a home or for the street
    fee:   Δt · fee · min(Σ homes' imports, Σ homes' exports)

The fee equals that fee on each home's own import, with the street buying at `buy - fee`, so no home has to show
its import. Alone, a home pays no fee, and pays the street's peak price above an equal part of the peak so far.

HiGHS gives such a home's bound and its own plan, and Clarabel its answer in each round. No other home loads
either.
"""

from dataclasses import replace
from math import inf

import numpy as np

from controller.core.planning.battery_solver import trimmed
from controller.core.planning.limits import bounds_kwh, lowest_kw, power_limits_kw
from controller.core.planning.problem import Car, Household, Limits, Peak, Schedule, Steered, Tank, Vector
from controller.core.planning.program import Indices, Program, Simplex
from controller.core.planning.unsteered import car_limit_kw, curtailable_kw

_NONE: Indices = np.zeros(0, dtype=np.int32)
_CRUMB_KW = 1e-6  # An interior point never quite reaches zero.
_CRUMB_KWH = 1e-4
_TANK_FIRST = 2.0  # A car that is a little short still drives.


class WholeHome:
    """One home's columns and rows in a program, and the way back from their values to a schedule."""

    def __init__(self, program: Program, household: Household, hours: float, fee: Vector | None) -> None:
        """`fee` is what each imported kWh costs this home on top of the street's price."""
        self.household, self.hours = household, hours
        self._program = program
        self.slots = slots = len(household.net_kw)
        self.out = self.into = self.energy = self.tank = self._tank_short = self._car_short = _NONE
        self.stays: list[tuple[slice, Indices]] = []
        net_kw, battery, (fuse_kw, export_kw, inverter_kw) = (
            household.net_kw,
            household.battery,
            household.limits,
        )
        curtailable = curtailable_kw(household)
        self._least_grid_kw = np.minimum(-lowest_kw(export_kw), net_kw + curtailable)
        most_kw = lowest_kw(fuse_kw, battery.fuse_kw if battery else None)
        self.grid = program.columns(
            slots, self._least_grid_kw, np.maximum(most_kw, net_kw + _clipped(household))
        )
        self.curtailed = program.columns(slots, 0.0, curtailable)
        self._balance = program.rows(slots, net_kw, net_kw, (1, self.grid), (-1, self.curtailed))
        if battery:
            self._add_battery()
        if inverter_kw is not None and household.pv_kw is not None:
            rows = program.rows(slots, -inf, inverter_kw - household.pv_kw, (-1, self.curtailed))
            if battery:
                program.add(rows, 1, self.out)
                program.add(rows, -1, self.into)
        elif inverter_kw is not None and battery:
            program.high[self.out] = np.minimum(program.high[self.out], inverter_kw)
        if household.car:
            self._add_car(household.car)
        if household.tank:
            self._add_tank(household.tank)
        if fee is not None and fee.any():
            add_import_price(program, self.grid, hours * fee)
        for peak in household.peaks:
            add_peak(program, self.grid, peak)

    def set_wear(self, wear: Vector) -> None:
        battery = self.household.battery
        assert battery is not None
        self._program.cost[self.out] = self.hours * (
            wear + battery.end_value_per_kwh / battery.discharge_efficiency
        )

    def prefer_early(self, tie: float) -> None:
        """Break ties, at a cost of at most `tie` a kW: serve needs early, and move and curtail nothing in vain."""
        cost, late = self._program.cost, tie * np.linspace(0.5, 1, self.slots)
        for columns in (self.tank, self.curtailed, self.out):
            cost[columns] += late[: len(columns)]
        for during, columns in self.stays:
            cost[columns] += late[during]

    def allow_shortfall(*homes: "WholeHome") -> None:
        """For the homes of a program that has no solution."""
        program = homes[0]._program
        cost = np.zeros(len(program.cost))
        for home in homes:
            cost[home._car_short] = 1.0
            # Later is better: by then, less may have been drawn than was thought.
            cost[home._tank_short] = _TANK_FIRST + np.linspace(0.1, 0, len(home._tank_short))
        short = np.flatnonzero(cost)
        program.high[short] = inf
        least = Simplex(program).best(cost)  # With every need waived, doing nothing is a solution.
        program.low[short] = program.high[short] = least.values[short]

    def worth(self, duals: Vector) -> Vector:
        battery = self.household.battery
        return battery.end_value_per_kwh - duals[self.energy] if battery else np.zeros(self.slots)

    def reach_kw(self) -> Vector:
        """Per slot, how far apart its highest and lowest grid power can be at most."""
        high, reach_kw = self._program.high, np.zeros(self.slots)
        for columns in (self.out, self.into, self.tank, self.curtailed):
            reach_kw[: len(columns)] += high[columns]
        for during, columns in self.stays:
            reach_kw[during] += high[columns]
        return reach_kw

    def schedule(self, values: Vector, duals: Vector | None = None) -> Schedule:
        """Cut to what the devices can do. Only at negative prices does that change more than rounding."""
        program, household = self._program, self.household
        values = np.clip(values, program.low, program.high)
        battery_kw, worth, car_kw, tank_kw = np.zeros((4, self.slots))
        if household.battery:
            battery_kw = trimmed(household.battery, _swept(values[self.out] - values[self.into]), self.hours)
        for during, columns in self.stays:
            car_kw[during] += _swept(values[columns])
        tank_kw[: len(self.tank)] = _swept(values[self.tank])
        # What a trimmed battery does not take must be cut off.
        needed_kw = self._least_grid_kw - (household.net_kw + car_kw + tank_kw - battery_kw)
        if household.limits.inverter_kw is not None and household.pv_kw is not None:
            needed_kw = np.maximum(needed_kw, household.pv_kw + battery_kw - household.limits.inverter_kw)
        curtailed_kw = _swept(
            np.maximum(values[self.curtailed], np.minimum(needed_kw, program.high[self.curtailed]))
        )
        shorts_kwh = (float(values[short].sum()) for short in (self._car_short, self._tank_short))
        steered = Steered(car_kw, tank_kw, curtailed_kw, *(kwh * (kwh > _CRUMB_KWH) for kwh in shorts_kwh))
        return Schedule(battery_kw, worth if duals is None else self.worth(duals), steered)

    def _add_battery(self) -> None:
        program, hours, battery = self._program, self.hours, self.household.battery
        assert battery is not None
        charge_kw, discharge_kw = power_limits_kw(replace(self.household, limits=Limits()), hours)
        gain = hours * battery.charge_efficiency
        self.out = program.columns(self.slots, 0.0, discharge_kw)
        self.into = program.columns(self.slots, 0.0, charge_kw, -gain * battery.end_value_per_kwh)
        self.set_wear(np.full(self.slots, float(battery.wear_per_kwh)))
        stored, self.energy = self._add_store(battery.initial_kwh, *bounds_kwh(battery), 0.0)
        if standby := self.household.standby:
            add_import_price(program, stored, standby.per_kwh, -(battery.min_kwh + standby.kwh), -1)
        program.add(self.energy, hours / battery.discharge_efficiency, self.out)
        program.add(self.energy, -gain, self.into)
        program.add(self._balance, 1, self.out)
        program.add(self._balance, -1, self.into)
        if battery.intake_kw is not None and (pv_kw := self.household.pv_kw) is not None:
            # PV that is cut off cannot charge it.
            most_kw, cut = battery.intake_kw + pv_kw, program.high[self.curtailed]
            binds = (cut > 0) & (charge_kw + cut > most_kw)
            terms = (1, self.into[binds]), (1, self.curtailed[binds])
            program.rows(int(binds.sum()), -inf, most_kw[binds], *terms)

    def _add_car(self, car: Car) -> None:
        program, most_kw = self._program, car_limit_kw(car, self.slots)
        present = np.zeros(self.slots)
        for stay in car.stays:
            during = slice(stay.first_slot, stay.last_slot + 1)
            columns = program.columns(len(most_kw[during]), 0.0, most_kw[during] * (stay.kwh > 0))
            fits_kwh = self.hours * float(most_kw[during].sum())
            short = program.columns(1, *[max(stay.kwh - fits_kwh, 0.0)] * 2)
            need = program.rows(1, stay.kwh, stay.kwh, (1, short))
            program.add(need, self.hours, columns)
            program.add(self._balance[during], -1, columns)
            self.stays.append((during, columns))
            self._car_short = np.append(self._car_short, short)
            present[during] += 1
        if present.max() > 1:
            shared = program.rows(self.slots, -inf, most_kw)
            for during, columns in self.stays:
                program.add(shared[during], 1, columns)

    def _add_tank(self, tank: Tank) -> None:
        program, least_kwh = self._program, tank.least_kwh
        if least_kwh is None:
            least_kwh = np.append(np.zeros(self.slots - 1), tank.initial_kwh)
        most_kwh = max(tank.capacity_kwh, tank.initial_kwh)
        self.tank = program.columns(self.slots, 0.0, tank.heat_kw)
        self._tank_short = program.columns(self.slots, 0.0, 0.0)
        _, heat = self._add_store(
            tank.initial_kwh, np.minimum(least_kwh, most_kwh), most_kwh, self.hours * tank.draw_kw
        )
        program.add(heat, -self.hours, self.tank)
        program.add(heat, -1, self._tank_short)
        program.add(self._balance, -1, self.tank)

    def _add_store(
        self, initial_kwh: float, low_kwh: Vector | float, high_kwh: float, drawn_kwh: Vector | float
    ) -> tuple[Indices, Indices]:
        """A stored energy's columns, and rows that hold its rise in each slot, for the flows to be added to."""
        given_kwh = np.append(initial_kwh, np.zeros(self.slots - 1)) - drawn_kwh
        stored = self._program.columns(self.slots, low_kwh, high_kwh)
        rows = self._program.rows(self.slots, given_kwh, given_kwh, (1, stored))
        self._program.add(rows[1:], -1, stored[:-1])
        return stored, rows


def add_import_price(
    program: Program, grid: Indices, cost: Vector | float, above_kw: float = 0.0, sign: int = 1
) -> None:
    """Charge `cost` for each kW of import above `above_kw`; with `sign` -1, of export."""
    beyond = program.columns(len(grid), cost=cost)
    # Where it is free, it still needs a cost or a bound to keep it from drifting.
    charged = program.cost[beyond] > 0
    program.high[beyond[~charged]] = 0.0
    program.rows(int(charged.sum()), -inf, above_kw, (sign, grid[charged]), (-1, beyond[charged]))


def add_peak(program: Program, grid: Indices, peak: Peak) -> None:
    counted = peak.free_kw < inf
    if peak.per_kw > 0 and counted.any():
        rise = program.columns(1, cost=peak.per_kw)
        program.rows(int(counted.sum()), -inf, peak.free_kw[counted], (1, grid[counted]), (-1, rise))


def _clipped(household: Household) -> Vector | float:
    if household.pv_kw is None or household.limits.inverter_kw is None:
        return 0.0
    return np.maximum(household.pv_kw - household.limits.inverter_kw, 0.0)


def _swept(power_kw: Vector) -> Vector:
    return np.where(np.abs(power_kw) > _CRUMB_KW, power_kw, 0.0)
