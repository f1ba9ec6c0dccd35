"""The whole street as one program for HiGHS: the independent answer for tests and benchmarks.

It shares no arithmetic with `controller.core.planning`, so that one mistake cannot pass its own test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.core.planning.problem import Battery, Household, Market, Vector

Indices = NDArray[np.int32]


class Optimum(NamedTuple):
    cost: float
    """With the charge for overload, and selling at no more than the buy price."""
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


def solve_central(market: Market, households: Sequence[Household], *, one_way: bool = False) -> Optimum:
    """The optimum. `one_way` forbids charging and discharging at once, which negative prices can reward."""
    hours, slots = market.slot_hours, len(market.buy)
    program = Program(slots)
    balance = program.rows(np.sum([home.net_kw for home in households], axis=0))
    overload = 5 * np.abs(market.buy).max() if market.overload_per_kwh is None else market.overload_per_kwh
    for sign, price, limit_kw in (
        (1, market.buy, market.import_limit_kw),
        (-1, np.minimum(market.sell, market.buy), market.export_limit_kw),
    ):
        program.add(
            balance, program.columns(hours * sign * price, 0, np.inf if limit_kw is None else limit_kw), sign
        )
        if limit_kw is not None:
            program.add(balance, program.columns(hours * (sign * price + overload), 0, np.inf), sign)

    slot = np.arange(slots)
    flows, switches, at_start = {}, [], 0.0
    for i, battery in enumerate(home.battery for home in households):
        if battery is None:
            continue
        free = slot >= battery.idle_slots
        charge_kw, discharge_kw = _most_kw(households[i], hours)
        out = program.columns(hours * battery.wear_per_kwh, 0, free * discharge_kw)
        into = program.columns(0, 0, free * charge_kw)
        stored = program.columns(
            (slot == slots - 1) * -battery.end_value_per_kwh,
            min(battery.min_kwh, battery.initial_kwh),
            max(battery.ceiling_kwh or battery.capacity_kwh, battery.initial_kwh),
        )
        at_start += battery.end_value_per_kwh * battery.initial_kwh
        flows[i] = out, into
        program.add(balance, out, 1)
        program.add(balance, into, -1)
        energy = program.rows((slot == 0) * float(battery.initial_kwh))
        program.add(energy, stored, 1)
        program.add(energy[1:], stored[:-1], -1)
        program.add(energy, out, hours / battery.discharge_efficiency)
        program.add(energy, into, -hours * battery.charge_efficiency)
        if one_way:
            switches.append(program.columns(0, 0, 1))  # 1 lets it discharge, 0 charge
            for flow, factor, side in (
                (out, -battery.discharge_kw, 0),
                (into, battery.charge_kw, battery.charge_kw),
            ):
                gate = program.rows(np.full(slots, float(side)))
                program.add(gate, flow, 1)
                program.add(gate, switches[-1], factor)
                program.add(gate, program.columns(0, 0, np.inf), 1)
    cost, values = program.solve(switches)
    return Optimum(
        cost + at_start,
        [
            values[flows[i][0]] - values[flows[i][1]] if i in flows else np.zeros(slots)
            for i in range(len(households))
        ],
    )
