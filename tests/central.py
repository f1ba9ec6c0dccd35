"""The whole street as one program for HiGHS: the independent answer for tests and benchmarks.

It shares no arithmetic with `controller.core.planning`, so that one mistake cannot pass its own test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.core.planning.problem import Battery, Household, Market, Peak, Vector

Indices = NDArray[np.int32]
_MOST_KW = 300.0


class Optimum(NamedTuple):
    cost: float
    """With the charge for overload, and unless `exact`, selling at no more than the buy price."""
    battery_kw: list[Vector]


class Program:
    """Columns and equality rows, a slot's worth at a time."""

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self._columns: list[Vector] = []
        self._sides: list[Vector] = []
        self._terms: list[tuple[Indices, Indices, Vector]] = []

    def _block(self, number: int) -> Indices:
        return np.arange((number - 1) * self.slots, number * self.slots, dtype=np.int32)

    def columns(self, cost: ArrayLike, low: ArrayLike, high: ArrayLike) -> Indices:
        self._columns.append(
            np.array([np.broadcast_to(v, self.slots) for v in (cost, low, high)], dtype=float)
        )
        return self._block(len(self._columns))

    def rows(self, equal_to: Vector) -> Indices:
        self._sides.append(equal_to)
        return self._block(len(self._sides))

    def add(self, rows: Indices, columns: Indices, factor: float) -> None:
        self._terms.append((rows, columns, np.full(len(rows), factor)))

    def at_most(self, most: ArrayLike, *terms: tuple[Indices, float]) -> None:
        rows = self.rows(np.zeros(self.slots) + most)
        for columns, factor in (*terms, (self.columns(0, 0, np.inf), 1)):
            self.add(rows, columns, factor)

    def solve(self, whole: list[Indices]) -> tuple[float, Vector]:
        cost, low, high = np.concatenate(self._columns, axis=1)
        rows, columns, factors = (np.concatenate(part) for part in zip(*self._terms, strict=True))
        order, sides = np.argsort(rows, kind="stable"), np.concatenate(self._sides)
        starts = np.searchsorted(rows[order], np.arange(len(sides)))
        highs = highspy.Highs()
        for option, value in (("output_flag", False), ("threads", 1), ("mip_rel_gap", 1e-7)):
            highs.setOptionValue(option, value)
        highs.addCols(len(cost), cost, low, high, 0, [], [], [])
        highs.addRows(len(sides), sides, sides, len(order), starts, columns[order], factors[order])
        for block in whole:
            highs.changeColsIntegrality(len(block), block, np.ones(len(block), dtype=np.uint8))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS found no optimum: {highs.getModelStatus()}")
        return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)


def _most_kw(home: Household, hours: float) -> tuple[Vector, Vector]:
    """Charging and discharging in each slot, within the home's fuse, AC limit, rules and taper."""
    battery, net_kw = home.battery, home.net_kw
    fuse_kw = np.inf if battery.fuse_kw is None else battery.fuse_kw
    charge_kw, discharge_kw = fuse_kw - net_kw, fuse_kw + net_kw
    if battery.inverter_kw is not None:
        discharge_kw = np.minimum(
            discharge_kw, battery.inverter_kw - (0 if home.pv_kw is None else home.pv_kw)
        )
    if battery.intake_kw is not None:
        charge_kw = np.minimum(charge_kw, battery.intake_kw + _pv_kw(home))
    if battery.charge_from == "surplus":
        charge_kw = np.minimum(charge_kw, -net_kw)
    if battery.discharge_to == "home":
        discharge_kw = np.minimum(discharge_kw, net_kw)
    if battery.taper:
        charge_kw = np.minimum(charge_kw, _tapered_kw(battery, hours, len(net_kw)))
    return np.clip(charge_kw, 0, battery.charge_kw), np.clip(discharge_kw, 0, battery.discharge_kw)


def _tapered_kw(battery: Battery, hours: float, slots: int) -> Vector:
    """What it takes in the first slot, and then the mean power of a whole charge."""
    low = min(battery.min_kwh, battery.initial_kwh)
    high = max(battery.ceiling_kwh or battery.capacity_kwh, battery.initial_kwh)
    edges = np.unique([low, high, *(kwh for kwh, _ in battery.taper if low < kwh < high)])
    kw = [min([battery.charge_kw, *(kw for kwh, kw in battery.taper if kwh <= edge)]) for edge in edges[:-1]]
    if not len(kw) or not min(kw):
        return np.zeros(slots)
    taken_kwh = (edges - low) / battery.charge_efficiency
    at_h = np.cumsum([0, *np.diff(taken_kwh) / kw])
    now_h = np.interp(battery.initial_kwh, edges, at_h)
    first_kwh = np.interp(now_h + hours, at_h, taken_kwh) - np.interp(now_h, at_h, taken_kwh)
    return np.array([first_kwh / hours, *[taken_kwh[-1] / at_h[-1]] * (slots - 1)])


def solve_central(
    market: Market, households: Sequence[Household], *, one_way: bool = False, exact: bool = False
) -> Optimum:
    """The optimum. `one_way` forbids charging and discharging at once, which negative prices can reward.

    `exact` sells at the true price where that is above the buy price, and forbids buying and selling at once.
    """
    hours, slots = market.slot_hours, len(market.buy)
    program = Program(slots)
    balance = program.rows(np.zeros(slots))
    overload = 5 * np.abs(market.buy).max() if market.overload_per_kwh is None else market.overload_per_kwh
    switches = [program.columns(0, 0, 1)] if exact else []  # 1 lets the street import, 0 export
    bought = program.columns(hours * market.buy, 0, np.inf)
    sold = program.columns(
        -hours * (market.sell if exact else np.minimum(market.sell, market.buy)), 0, np.inf
    )
    for sign, flow, limit_kw in ((1, bought, market.import_limit_kw), (-1, sold, market.export_limit_kw)):
        program.add(balance, flow, sign)
        if limit_kw is not None:
            program.at_most(limit_kw, (flow, 1), (program.columns(hours * overload, 0, np.inf), -1))
    if exact:
        program.at_most(0, (bought, 1), (switches[0], -_MOST_KW))
        program.at_most(_MOST_KW, (sold, 1), (switches[0], _MOST_KW))
    _add_peaks(program, market.peaks, bought)
    # What the homes import is bought, or else shared.
    sharing = program.rows(np.zeros(slots))
    program.add(sharing, bought, 1)
    program.add(
        sharing,
        program.columns(hours * (0 if market.sharing_fee is None else market.sharing_fee), -np.inf, np.inf),
        1,
    )

    flows, at_start = {}, 0.0
    for i, home in enumerate(households):
        meter = program.rows(home.net_kw)
        imported, exported = _add_meter(program, home)
        for rows in (meter, balance):
            program.add(rows, imported, 1 if rows is meter else -1)
            program.add(rows, exported, -1 if rows is meter else 1)
        program.add(sharing, imported, -1)
        _add_peaks(program, home.peaks, imported)
        through_inverter = [(_add_appliances(program, home, meter, hours), -1)]
        if battery := home.battery:
            out, into = flows[i] = _add_battery(program, home, meter, hours)
            at_start += battery.end_value_per_kwh * battery.initial_kwh
            through_inverter += [(out, 1), (into, -1)]
            if one_way:
                switches.append(program.columns(0, 0, 1))  # 1 lets it discharge, 0 charge
                program.at_most(0, (out, 1), (switches[-1], -battery.discharge_kw))
                program.at_most(battery.charge_kw, (into, 1), (switches[-1], battery.charge_kw))
        if home.limits.inverter_kw is not None:
            program.at_most(home.limits.inverter_kw - _pv_kw(home), *through_inverter)
    cost, values = program.solve(switches)
    return Optimum(
        cost + at_start,
        [
            values[flows[i][0]] - values[flows[i][1]] if i in flows else np.zeros(slots)
            for i in range(len(households))
        ],
    )


def _pv_kw(home: Household) -> Vector:
    return 0 * home.net_kw if home.pv_kw is None else home.pv_kw


def _add_meter(program: Program, home: Household) -> tuple[Indices, Indices]:
    fuse_kw, export_kw, inverter_kw = (np.inf if kw is None else kw for kw in home.limits)
    unsteered_kw = home.net_kw + np.maximum(_pv_kw(home) - inverter_kw, 0)
    return program.columns(0, 0, np.maximum(fuse_kw, unsteered_kw)), program.columns(0, 0, export_kw)


def _add_peaks(program: Program, peaks: Sequence[Peak], imported: Indices) -> None:
    for peak in peaks:
        rise = program.columns((np.arange(program.slots) == 0) * peak.per_kw, 0, np.inf)[:1]
        program.at_most(np.minimum(peak.free_kw, 1e6), (imported, 1), (rise.repeat(program.slots), -1))


def _add_appliances(program: Program, home: Household, meter: Indices, hours: float) -> Indices:
    """Returns the columns of curtailed PV."""
    slot, pv_kw = np.arange(program.slots), _pv_kw(home)
    _, export_kw, inverter_kw = (np.inf if kw is None else kw for kw in home.limits)
    cut_off_kw = np.maximum(np.maximum(pv_kw - inverter_kw, -home.net_kw - export_kw), 0)
    curtailed = program.columns(0, 0, pv_kw if home.curtail else cut_off_kw)
    program.add(meter, curtailed, -1)
    for first, last, kwh in home.car.stays if home.car else ():
        most_kw = home.car.charge_kw if home.car.most_kw is None else home.car.most_kw
        most_kw = np.minimum(most_kw, home.car.charge_kw) * ((first <= slot) & (slot <= last))
        charging = program.columns(0, 0, most_kw)
        need = program.rows((slot == 0) * min(kwh, hours * most_kw.sum()))
        program.add(need[:1].repeat(program.slots), charging, hours)
        program.add(meter, charging, -1)
    if tank := home.tank:
        heating = program.columns(0, 0, tank.heat_kw)
        least_kwh = (slot == slot[-1]) * tank.initial_kwh if tank.least_kwh is None else tank.least_kwh
        heat = program.columns(0, least_kwh, tank.capacity_kwh)
        energy = program.rows((slot == 0) * tank.initial_kwh - hours * tank.draw_kw)
        program.add(energy, heat, 1)
        program.add(energy[1:], heat[:-1], -1)
        program.add(energy, heating, -hours)
        program.add(meter, heating, -1)
    return curtailed


def _add_battery(program: Program, home: Household, meter: Indices, hours: float) -> tuple[Indices, Indices]:
    battery, slot = home.battery, np.arange(program.slots)
    free = slot >= battery.idle_slots
    charge_kw, discharge_kw = _most_kw(home, hours)
    out = program.columns(hours * battery.wear_per_kwh, 0, free * discharge_kw)
    into = program.columns(0, 0, free * charge_kw)
    stored = program.columns(
        (slot == slot[-1]) * -battery.end_value_per_kwh,
        min(battery.min_kwh, battery.initial_kwh),
        max(battery.ceiling_kwh or battery.capacity_kwh, battery.initial_kwh),
    )
    program.add(meter, out, 1)
    program.add(meter, into, -1)
    energy = program.rows((slot == 0) * float(battery.initial_kwh))
    program.add(energy, stored, 1)
    program.add(energy[1:], stored[:-1], -1)
    program.add(energy, out, hours / battery.discharge_efficiency)
    program.add(energy, into, -hours * battery.charge_efficiency)
    return out, into
