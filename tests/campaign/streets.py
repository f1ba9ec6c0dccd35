"""The made-up streets that faults are tried on. The same seed gives the same street.

Most run on a coarse clock, which makes a day cheap: its cycles are far apart, but for those around each slot
boundary and each fault. A few hours at the field's settings are mixed in.
"""

import random
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from controller.config.case import Case, CaseHome
from controller.core.control.settings import CarNeed, CarSettings, ControlSettings, TankSettings
from controller.core.forecast.prices import Published
from controller.core.forecast.tariff import PeakCharge
from controller.core.protocol.convening import Timing
from controller.simulation import generated
from controller.simulation.from_case import battery_settings, house_spec, street_terms, true_forecast
from controller.simulation.street import SimHome
from sim_devices.specs import CarSpec, Stay, TankSpec

DAY_S = 86_400
_PROFILE_S = 3600
_PROFILE_DAYS = 3
_SIZES = (1, *[2] * 6, *[3] * 9, 4, 4, 4, 4, 5, 5, 7, 10, 12)
_ZONES = ("UTC", "Europe/Vienna", "America/Los_Angeles", "Pacific/Auckland")
# Santiago's clocks change at midnight, and Lord Howe's by half an hour.
CLOCKS_FORWARD = (
    ("Europe/Vienna", "2027-03-28"),
    ("America/Santiago", "2027-09-05"),
    ("Australia/Lord_Howe", "2027-10-03"),
)
CLOCKS_BACK = (
    ("Europe/Vienna", "2027-10-31"),
    ("America/Santiago", "2027-04-03"),
    ("Australia/Lord_Howe", "2027-04-04"),
)


class Grain(NamedTuple):
    slot_minutes: int
    horizon_hours: float
    cycle_s: float
    hold_s: float
    hours: int | None = None
    """How long it runs, around a midnight; None for a whole day."""
    hurry_s: float = Timing().hurry_s


FIELD = Grain(15, 24, 3, 60, hours=2)
COARSE = Grain(120, 10, 3600, 3700)
HOURLY = Grain(60, 6, 900, 1000)
FINE = Grain(30, 6, 120, 300)
FOR_CODES = Grain(240, 16, 3600, 3700, hurry_s=4)


@dataclass(frozen=True)
class Setting:
    grain: Grain
    residents: list[SimHome]
    terms: dict[str, Any]
    prices: Published
    start_s: float
    midnight_s: float
    end_s: float


def draw_setting(
    rng: random.Random, grain: Grain, place: tuple[str, str] | None = None, homes: int | None = None
) -> Setting:
    """`place` is a time zone and a day that must be lived and settled in full."""
    slot_s = 60 * grain.slot_minutes
    zone, day = place or (rng.choice(_ZONES), f"2027-{rng.randint(1, 12):02}-{rng.choice((1, 14, 28)):02}")
    morning = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    first_s, midnight_s = (-(-at.timestamp() // slot_s) * slot_s for at in (morning, morning + timedelta(1)))
    if grain.hours:
        # The audit bills the houses' counters slot by slot from the start, so that must be a boundary.
        start_s = (midnight_s - 3600 * grain.hours / 3) // slot_s * slot_s
        end_s = start_s + 3600 * grain.hours
    else:
        start_s = first_s + (0 if place else rng.uniform(9, 20) * 3600 // slot_s * slot_s)
        end_s = max(start_s + DAY_S, midnight_s + 3.5 * slot_s + 3600)

    size = homes or rng.choice(_SIZES)
    case = generated.street(
        size if grain is COARSE else min(size, 3 if grain is FOR_CODES else 4),
        rng.choice(("time-of-use", "spot")),
        seed=rng.getrandbits(32),
        slots=24 * _PROFILE_DAYS,
        step_minutes=_PROFILE_S // 60,
    )
    terms = _terms(rng, case, grain) | {"timezone": zone}
    first_s = first_s // _PROFILE_S * _PROFILE_S
    prices = Published.from_arrays(first_s, _PROFILE_S, np.array(case.buy), np.array(case.sell))
    residents = [_resident(rng, home, grain, first_s) for home in case.homes]
    return Setting(grain, residents, terms, prices, start_s, midnight_s, end_s)


def made_whole(setting: Setting, rng: random.Random) -> Setting:
    """The same street with a car, a tank and the right to cut PV in some homes, and a fee or a peak charge."""
    zone, grain = ZoneInfo(setting.terms["timezone"]), setting.grain
    residents = list(setting.residents)
    for number in rng.sample(range(len(residents)), min(len(residents), rng.choice((1, 1, 2)))):
        home = residents[number]
        house, settings = home.house, replace(home.settings, control=True, curtail=rng.random() < 0.5)
        has_car, has_tank = rng.choice(((True, False), (False, True), (True, True)))
        if has_car:
            hours = (grain.hours or 20) * rng.uniform(0.3, 0.5)
            comes_s = setting.start_s + 3600 * hours * rng.uniform(0, 0.9)
            leaves_s = (comes_s + 3600 * hours) // 60 * 60
            kwh = round(11 * hours * rng.uniform(0.05, 0.3), 1)
            stay = Stay(comes_s - (house.start_unix_s or 0), leaves_s - comes_s, kwh)
            house = msgspec.structs.replace(house, car=CarSpec(stays=(stay,)))
            need = CarNeed(kwh, f"{datetime.fromtimestamp(leaves_s, zone):%H:%M}")
            settings = replace(settings, car=CarSettings((need,)))
        if has_tank:
            draws = tuple({7: 1.2, 12: 0.4, 19: 1.0, 21: 1.3}.get(hour, 0.08) for hour in range(24))
            house = msgspec.structs.replace(house, tank=TankSpec(8.0, rng.uniform(3, 8), 3.0, draws))
            settings = replace(settings, tank=TankSettings(8.0, 3.0))
        # A fuse of a few kW, as some of these homes have, leaves no room for a car.
        fuse_kw = settings.fuse_kw and settings.fuse_kw + 9
        residents[number] = replace(home, house=house, settings=replace(settings, fuse_kw=fuse_kw))
    tariff = msgspec.structs.replace(setting.terms["tariffs"][0], **draw_charges(rng))
    return replace(setting, residents=residents, terms=setting.terms | {"tariffs": (tariff,)})


def draw_charges(rng: random.Random) -> dict[str, Any]:
    peak = rng.choice(
        ({}, {}, {"home_peak": PeakCharge(per_kw=0.5)}, {"street_peak": PeakCharge(per_kw=0.5)})
    )
    return peak | {"sharing_fee": rng.choice((0.0, 0.03, 0.06))}


def _terms(rng: random.Random, case: Case, grain: Grain) -> dict[str, Any]:
    terms, homes = street_terms(case), len(case.homes)
    tariff = msgspec.structs.replace(terms["tariffs"][0], standing_charge_per_day=rng.choice((0, 1.37)))
    return terms | {
        "slot_minutes": grain.slot_minutes,
        "horizon_hours": grain.horizon_hours,
        "method": "codes" if grain is FOR_CODES else "admm",
        "following": rng.random() < 0.85,
        "split": rng.choice(("bargain", "bargain", "price")),
        "import_limit_kw": homes * rng.uniform(1, 3) if rng.random() < 0.25 else None,
        "export_limit_kw": homes * rng.uniform(0, 2) if rng.random() < 0.15 else None,
        "tariffs": (tariff,),
    }


def _resident(rng: random.Random, home: CaseHome, grain: Grain, first_s: float) -> SimHome:
    house, battery = house_spec(home, first_s, _PROFILE_S, repeat=True), battery_settings(home)
    if house.battery and battery:
        # The inverter itself knows of no reserve, and can give more power than its owner allows.
        house = msgspec.structs.replace(house, battery=msgspec.structs.replace(house.battery, min_kwh=0.0))
        battery = msgspec.structs.replace(
            battery,
            reserve_percent=rng.choice((0, 10, 10, 30)),
            discharge_kw=rng.choice((battery.discharge_kw, None, 2.0)),
        )
    settings = ControlSettings(battery, battery is not None, None, grain.cycle_s, grain.hold_s, lag_s=0.0)
    if rng.random() < 0.3:
        settings = replace(settings, fuse_kw=rng.uniform(2, 4))
    elif rng.random() < 0.5:
        settings = replace(settings, lag_s=10.0)
    forecast = true_forecast(home, first_s, _PROFILE_S) if rng.random() < 0.6 else None
    return SimHome(home.name, house, settings, forecast)
