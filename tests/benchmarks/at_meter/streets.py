"""The benchmark's streets. Days are compressed to a few hours; appliances and clouds keep their own pace."""

import csv
import gzip
from dataclasses import replace
from typing import NamedTuple

from tests.benchmarks.at_meter import figures
from tests.scenarios.scenario import Home, Scenario
from tests.support import ROOT

MAKES = ("sunspec", "fronius", "solaredge", "victron", "sma", "huawei", "sungrow", "goodwe")
MEASURED = ROOT.parent / "shared/data/uci_house_1min.csv.gz"

BATTERY = {
    "capacity_kwh": 6, "min_kwh": 0.6, "charge_kw": 5, "discharge_kw": 5,
    "response_s": 1, "loop_s": 1, "ramp_w_per_s": 2500, "standby_w": 15, "percent_step": 1,
}  # fmt: skip
OWNER = {"capacity_kwh": 6, "charge_kw": 5, "discharge_kw": 5}
READING_LAG = {"lag_s": 1}
OVEN = {"power_kw": 2.2, "period_s": 110, "duty": 0.45, "jitter": 0.6}
HOB = {"power_kw": 1.5, "period_s": 35, "duty": 0.4, "jitter": 0.3}
FRIDGE = {"power_kw": 0.12, "period_s": 1300, "duty": 0.4}

# What is left in a battery at the end is worth more than cheap power, and less than the usual price.
FLAT = {"buy": 0.3, "sell": 0.06, "wear_per_kwh": 0.01, "end_value_per_kwh": 0.18}
CHEAP_THEN_DEAR = FLAT | {
    "bands": [{"hours": "00:00-01:00", "buy": 0.1}, {"hours": "02:00-03:00", "buy": 0.45}]
}


class Street(NamedTuple):
    """A scenario whose batteries have no make yet, and the figures to take from it."""

    scenario: Scenario
    figures: tuple
    reversed_meter: bool = False

    def of_make(self, make):
        kinds = ("sunspec-meter", "sunspec-battery") if make == "sunspec" else (make,)
        devices = [{"kind": kind, "faults": READING_LAG} for kind in kinds]
        if self.reversed_meter:
            devices[0]["options"] = {"reversed": True}
        homes = (
            replace(h, devices=tuple(devices)) if "battery" in h.house else h for h in self.scenario.homes
        )
        return replace(self.scenario, homes=tuple(homes))


def during(appliance, first_hour, last_hour, seed=0):
    return appliance | {"hours": [[first_hour, last_hour]], "seed": seed}


def steered(name, initial_kwh, **house):
    battery = BATTERY | {"initial_kwh": initial_kwh}
    config = {"control": True, "battery": OWNER | {"end_value_per_kwh": FLAT["end_value_per_kwh"]}}
    return Home(name, house | {"battery": battery, "inverter_kw": 6}, config=config)


def passive(name, **house):
    kinds = ("sunspec-meter", "sunspec-pv") if "pv_kw" in house else ("sunspec-meter",)
    return Home(name, house, tuple({"kind": kind, "faults": READING_LAG} for kind in kinds))


def alone(home):
    """As installed: no forecast is given, and the owner has set no end value."""
    new = replace(home, config={"control": True, "battery": OWNER})
    return Street(Scenario((new,), {"tariffs": [{"buy": 0.3, "sell": 0.06}]}, 2), figures.ALONE)


def together(tariff, hours, *homes):
    return Scenario(homes, {"tariffs": [tariff], "horizon_hours": 4}, hours, forecast_hours=hours)


def under_both_nettings(name, scenario):
    return {
        f"{name}-slot": Street(scenario, figures.SLOT),
        f"{name}-instant": Street(scenario.with_terms(netting="instant"), figures.INSTANT),
    }


def own_streets():
    cook = steered(
        "Ada", 3, load_kw=[0.3], pv_kw=[4.5, 0], clouds={"seed": 1},
        appliances=[FRIDGE, during(OVEN, 0.6, 1.7), during(HOB, 1.1, 1.6)],
    )  # fmt: skip
    winter = together(
        CHEAP_THEN_DEAR, 3,
        steered("Ada", 1, load_kw=[0.3], appliances=[FRIDGE, during(HOB, 1.2, 1.6), during(OVEN, 2.1, 2.7)]),
        passive("Ben", load_kw=[0.3, 0.5, 0.7], appliances=[during(OVEN, 1.7, 2.9, seed=1)]),
    )  # fmt: skip
    summer = together(
        FLAT, 3,
        steered("Ada", 1.5, load_kw=[0.3], pv_kw=[1.5, 2, 0], clouds={"seed": 2}, appliances=[during(HOB, 2.1, 2.6)]),
        steered("Cleo", 2, load_kw=[0.4], appliances=[FRIDGE, during(OVEN, 0.8, 1.4, seed=2)]),
        passive(
            "Ben", load_kw=[0.3, 0.4, 0.9], pv_kw=[3.5, 4.5, 0], clouds={"seed": 2},
            appliances=[during(OVEN, 2, 2.9, seed=3)],
        ),
    )  # fmt: skip
    roast = passive("Ben", load_kw=[0.1], appliances=[during(OVEN | {"period_s": 200}, 0.1, 1.8)])
    quiet = {"load_kw": [0.4], "appliances": [FRIDGE]}
    evening = passive("Ben", load_kw=[1.0])
    second = {"capacity_kwh": 9, "initial_kwh": 7, "charge_kw": 3, "discharge_kw": 3, "loop_s": 2}
    return {
        "alone": alone(cook),
        **under_both_nettings("winter", winter),
        **under_both_nettings("summer", summer),
        "cover": Street(together(FLAT, 2, steered("Ada", 5.5, **quiet), roast), figures.COVER),
        "reversed-meter": Street(
            together(FLAT, 0.75, steered("Ada", 5, **quiet), evening), figures.REVERSED, reversed_meter=True
        ),
        "diverter": Street(
            together(FLAT, 0.75, steered("Ada", 5, **quiet, diverter={}), evening), figures.DIVERTER
        ),
        "second-battery": Street(
            together(CHEAP_THEN_DEAR, 1, steered("Ada", 1, **quiet, second_battery=second)),
            figures.SECOND_BATTERY,
        ),
    }


def measured_streets():
    """Evenings of one real house, by the minute (Hebrail and Berard, UCI Machine Learning Repository)."""
    with gzip.open(MEASURED, "rt") as file:
        rows = list(csv.reader(file))

    def evening(day, hours):
        first = next(i for i, row in enumerate(rows) if row[0].startswith(f"2007-02-{day:02}T18:00"))
        return {"load_kw": [float(kw) for _, kw in rows[first : first + 60 * hours]], "step_s": 60}

    pair = together(CHEAP_THEN_DEAR, 3, steered("Ada", 1, **evening(6, 3)), passive("Ben", **evening(13, 3)))
    return {
        "measured-alone": alone(steered("Ada", 6, **evening(1, 2))),
        **under_both_nettings("measured", pair),
    }


def all_streets():
    return own_streets() | (measured_streets() if MEASURED.exists() else {})
