"""Made-up streets for the demo, the benchmarks and the tests. The same seed gives the same street."""

from typing import Literal

import msgspec
import numpy as np

from controller.config.case import Case, CaseBattery, CaseCar, CaseHome, CaseStay, CaseTank
from controller.core.planning.problem import Vector

Tariff = Literal["time-of-use", "spot"]
_SIZES = ((5.0, 2.5), (7.0, 3.3), (10.0, 4.3), (13.5, 5.0))  # kWh and kW


def paper_street(seed: int = 0) -> Case:
    """The paper's kind of day: three homes, its Table II batteries and peak hours, selling at 80 %.

    The paper does not print its loads or prices, so these are made up.
    """
    rng = np.random.default_rng(seed)
    hour = np.arange(24, dtype=np.float64) + 0.5
    buy = np.select([(hour > 14) & (hour < 19), (hour > 11) & (hour < 21)], [0.24, 0.12], 0.07)
    sun = _sun(rng, hour)

    def home(
        name: str, mean_kw: float, pv_kw: float = 0, size: tuple[float, float] | None = None
    ) -> CaseHome:
        return CaseHome(
            name,
            _rounded(_load_kw(rng, hour, mean_kw)),
            _rounded(pv_kw * sun) if pv_kw else None,
            CaseBattery(size[0], 2.8, size[1], size[1], min_kwh=2.8) if size else None,
        )

    homes = [home("home-1", 0.8, 3.5, _SIZES[1]), home("home-2", 1.4), home("home-3", 1.0, 5.0, _SIZES[2])]
    return Case(60, _rounded(buy), _rounded(0.8 * buy), homes, method="codes")


def served_street() -> Case:
    """The paper's street, where the first home also has a car and a hot-water tank."""
    case = paper_street()
    car = CaseCar(11.0, [CaseStay(0, 6, 12.0), CaseStay(13, 22, 10.0)])
    draw_kw = [{6: 1.2, 7: 1.5, 12: 0.4, 19: 1.0, 21: 1.3}.get(hour, 0.08) for hour in range(24)]
    first = msgspec.structs.replace(case.homes[0], car=car, tank=CaseTank(6.0, 3.0, 3.0, draw_kw))
    return msgspec.structs.replace(case, homes=[first, *case.homes[1:]], method="admm")


def street(
    homes: int, tariff: Tariff = "time-of-use", *, seed: int = 0, slots: int = 96, step_minutes: int = 15
) -> Case:
    """A street from midnight on. Every third home is passive; the others have PV and a lossy battery."""
    rng = np.random.default_rng(seed)
    hour = (np.arange(slots) + 0.5) * step_minutes / 60 % 24
    sun = _sun(rng, hour)
    if tariff == "spot":
        daily = 0.09 + 0.04 * _bump(hour, 7.5, 1.5) + rng.uniform(0.04, 0.14) * _bump(hour, 19, 1.8)
        sell = daily - 0.09 * sun + 0.012 * _drift(rng, slots, 0.6)
        buy = sell + 0.12
    else:
        buy = np.select([(hour > 16) & (hour < 21), (hour > 7) & (hour < 22)], [0.50, 0.25], 0.15)
        sell = np.full(slots, 0.05)
    members = []
    for i in range(homes):
        name, load_kw = f"home-{i + 1}", _rounded(_load_kw(rng, hour, rng.uniform(0.4, 1.3)))
        if i % 3 == 1:
            members.append(CaseHome(name, load_kw))
            continue
        kwh, kw = _SIZES[rng.integers(len(_SIZES))]
        battery = CaseBattery(
            capacity_kwh=kwh,
            initial_kwh=round(kwh * rng.uniform(0.2, 0.9), 2),
            charge_kw=kw,
            discharge_kw=kw,
            min_kwh=kwh / 10,
            wear_per_kwh=0.02,
            end_value_per_kwh=0.15,
            charge_efficiency=0.95,
            discharge_efficiency=0.95,
        )
        members.append(CaseHome(name, load_kw, _rounded(rng.uniform(3, 7) * sun), battery))
    return Case(step_minutes, _rounded(buy), _rounded(sell), members)


def _load_kw(rng: np.random.Generator, hour: Vector, mean_kw: float) -> Vector:
    habit = 0.5 + 0.8 * _bump(hour, rng.uniform(6.5, 8.5), 1.2) + 1.6 * _bump(hour, rng.uniform(18, 20.5), 2)
    load = habit * np.exp(0.35 * _drift(rng, len(hour), 0.6))
    return load * (mean_kw / float(load.mean()))


def _sun(rng: np.random.Generator, hour: Vector) -> Vector:
    """PV output as a part of its rating, under one sky for the whole street."""
    clear = np.maximum(np.cos((hour - 12.5) * np.pi / 13), 0) ** 1.5
    sky = np.clip(rng.uniform(0.5, 0.85) + 0.12 * _drift(rng, len(hour), 0.8), 0.1, 0.9)
    return np.asarray(clear * sky)


def _bump(hour: Vector, at: float, width: float) -> Vector:
    return np.exp(-0.5 * ((hour - at) / width) ** 2)


def _drift(rng: np.random.Generator, slots: int, keeps: float) -> Vector:
    """Noise of unit size in which each slot keeps this part of the last."""
    noise = rng.standard_normal(slots)
    for slot in range(1, slots):
        noise[slot] = keeps * noise[slot - 1] + (1 - keeps**2) ** 0.5 * noise[slot]
    return noise


def _rounded(values: Vector) -> list[float]:
    return [round(value, 4) for value in values.tolist()]
