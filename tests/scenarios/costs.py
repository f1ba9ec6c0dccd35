"""What a lived scenario cost, by the simulators' counters. It shares no arithmetic with the product."""

import numpy as np

from tests.scenarios.scenario import START_S

SLOT_S = 900


def interval_s(scenario):
    """The time over which the street's energy is netted."""
    instant = scenario.terms.get("netting") == "instant" or len(scenario.homes) == 1
    return scenario.cycle_s if instant else SLOT_S


def per_interval_kwh(scenario, counter_wh):
    return np.diff(counter_wh[:: round(interval_s(scenario) / scenario.cycle_s)]) / 1000


def net_kwh(scenario, records):
    """What the street bought in each interval, or sold."""
    return per_interval_kwh(scenario, sum(lived["import_wh"] - lived["export_wh"] for lived in records))


def prices(scenario):
    """To buy and to sell, in each interval."""
    (tariff,) = scenario.terms["tariffs"]
    minute = np.arange(0, scenario.times_s[-1] - START_S, interval_s(scenario)) / 60 % 1440
    sides = {side: np.full(len(minute), float(tariff[side])) for side in ("buy", "sell")}
    for band in reversed(tariff.get("bands", ())):
        first, last = (60 * int(time[:2]) + int(time[3:]) for time in band["hours"].split("-"))
        for side in sides.keys() & band.keys():
            sides[side][(first <= minute) & (minute < last)] = band[side]
    return sides["buy"], sides["sell"]


def bill(scenario, records):
    kwh, (buy, sell) = net_kwh(scenario, records), prices(scenario)
    return float(np.where(kwh > 0, buy, sell) @ kwh)


def cost(scenario, records):
    """The bill and the batteries' wear, less the worth of what they hold more than at the start."""
    (tariff,) = scenario.terms["tariffs"]
    worn_wh = sum(lived["discharged_wh"][-1] + lived["second_discharged_wh"][-1] for lived in records)
    stored_wh = sum(lived["stored_wh"] + lived["second_stored_wh"] for lived in records)
    kept = tariff["end_value_per_kwh"] * (stored_wh[-1] - stored_wh[0])
    return bill(scenario, records) + float(tariff.get("wear_per_kwh", 0) * worn_wh - kept) / 1000
