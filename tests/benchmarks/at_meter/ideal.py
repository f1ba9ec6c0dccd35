"""The least that a scenario can cost: batteries with no lag and no write budget, steered with hindsight."""

import msgspec
import numpy as np

from sim_devices.house import HouseSpec
from tests.central import Program
from tests.scenarios import costs


def ideal_cost(scenario, records):
    """As `costs.cost` counts it. `records` give the load and the sun, which no steering changes."""
    (tariff,) = scenario.terms["tariffs"]
    hours, (buy, sell) = costs.interval_s(scenario) / 3600, costs.prices(scenario)
    first, last = np.arange(len(buy)) == 0, np.arange(len(buy)) == len(buy) - 1
    load_kw = [costs.per_interval_kwh(scenario, lived["load_wh"]) / hours for lived in records]
    sun_kw = [costs.per_interval_kwh(scenario, r["pv_wh"] + r["pv_lost_wh"]) / hours for r in records]
    # Costs are per hour, so that those of an interval of seconds stay well above the solver's tolerance.
    worth = tariff["end_value_per_kwh"] / hours
    program, at_start = Program(len(buy)), 0.0
    balance = program.rows(sum(load_kw) - sum(sun_kw))
    program.add(balance, program.columns(buy, 0, np.inf), 1)
    program.add(balance, program.columns(-sell, 0, np.inf), -1)
    for home, lived, pv_kw in zip(scenario.homes, records, sun_kw, strict=True):
        house = msgspec.convert(home.house, HouseSpec)
        if (battery := house.battery) is None:
            continue
        room_kw = np.clip((house.inverter_kw or np.inf) - pv_kw, 0, battery.discharge_kw)
        out = program.columns(tariff.get("wear_per_kwh", 0), 0, room_kw)
        into = program.columns(0, 0, battery.charge_kw)
        stored = program.columns(-worth * last, battery.min_kwh, battery.capacity_kwh)
        initial_kwh = lived["stored_wh"][0] / 1000
        at_start += worth * initial_kwh
        program.add(balance, out, 1)
        program.add(balance, into, -1)
        energy = program.rows(first * initial_kwh - hours * battery.standby_w / 1000)
        program.add(energy, stored, 1)
        program.add(energy[1:], stored[:-1], -1)
        program.add(energy, out, hours / battery.discharge_efficiency)
        program.add(energy, into, -hours * battery.charge_efficiency)
    return hours * (program.solve([])[0] + at_start)
