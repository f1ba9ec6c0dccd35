"""Small made-up histories, as cases and as meter files."""

import json
import os
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.backtest.study_reader import load_study

VIENNA = ZoneInfo("Europe/Vienna")


def small_case(days=4, seed=0, **keys):
    random = np.random.default_rng(seed)
    hours = np.arange(24 * days) % 24
    sun = np.sin(np.pi * (hours - 6) / 12).clip(0) * np.repeat(random.uniform(0.3, 1, days), 24)
    homes = [
        {
            "name": name,
            "load_kw": ((0.4 + (hours >= 17)) * random.gamma(4, 0.25, len(hours))).round(3).tolist(),
        }
        for name in ("Anna", "Ben", "Cleo")
    ]
    for home, size in zip(homes, (1.0, 0.6), strict=False):
        home["pv_kw"] = (5 * size * sun).round(3).tolist()
        home["battery"] = {
            "capacity_kwh": 9 * size,
            "initial_kwh": 4 * size,
            "min_kwh": size,
            "charge_kw": 3,
            "discharge_kw": 2.5,
            "charge_efficiency": 0.95,
            "discharge_efficiency": 0.93,
            "wear_per_kwh": 0.02,
            "end_value_per_kwh": 0.15,
        }
    buy = np.where(hours < 6, 0.15, np.where((hours >= 17) & (hours < 22), 0.5, 0.25))
    return {"step_minutes": 60, "buy": buy.tolist(), "sell": [0.05] * len(hours), "homes": homes, **keys}


def saved(folder, case):
    path = folder / "case.json"
    path.write_text(json.dumps(case))
    return path


def scenario_of(folder, case, learn_days=2):
    return load_study(saved(folder, case), learn_days)[0][0]


def write_table(path, header, values, first="2026-05-04", minutes=60, zone=VIENNA):
    """One row per value from the local time `first` on; None leaves its row out."""
    start_s = datetime.fromisoformat(first).replace(tzinfo=zone).timestamp()
    step_s = timedelta(minutes=minutes).total_seconds()
    rows = [
        f"{datetime.fromtimestamp(start_s + i * step_s, zone).isoformat()},{value}"
        for i, value in enumerate(values)
        if value is not None
    ]
    path.write_text("\n".join([f"start,{header}", *rows]) + "\n")


def die(progress):
    """A job that takes its process with it."""
    os._exit(9)
