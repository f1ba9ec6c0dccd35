"""The houses that live for weeks: uneven loads, dull days, and devices with the flaws that show in a slot's mean."""

from dataclasses import replace

import msgspec

from controller.core.control.settings import BatterySettings, CarNeed, CarSettings, TankSettings
from sim_devices.specs import BatterySpec, CarSpec, Stay, TankSpec
from tests.campaign.neighbourhood import DAY_S, household

_DAYS = 37
_HOUR_S = 3600


def draw(rng, name, slot_s, steered):
    slots = DAY_S // slot_s
    hours = [24 * (slot % slots) / slots for slot in range(_DAYS * slots)]
    load_kw = [rng.uniform(0.1, 1.2) + 3 * (rng.random() < 0.03) for _ in hours]
    peak_kw = rng.choice([0, 3, 5] if steered else [0, 3])
    pv_kw = [peak_kw * rng.uniform(0.2, 1) * (9 <= hour < 15) for hour in hours]
    battery = BatterySpec(5.0, 2.0, 2.0) if peak_kw and rng.random() < 0.5 else None
    home = household(name, load_kw, pv_kw, battery, slot_s=slot_s)
    return _steered(rng, home, hours) if steered else home


def _steered(rng, home, hours):
    has = rng.choice(("battery", "battery car", "battery tank", "car tank", "battery car tank")).split()
    house, settings = {"battery": None}, {"control": True, "curtail": rng.random() < 0.3}
    if "battery" in has:
        house["battery"] = BatterySpec(
            8.0,
            3.0,
            3.0,
            standby_w=15,
            floor_percent=rng.choice((0, 15)),
            taper=((90.0, 1.0),),
            percent_step=1,
        )
        house["inverter_kw"] = rng.choice((None, 4.0))
        settings["battery"] = BatterySettings(8.0, 3.0, 3.0)
    if "car" in has:
        kwh = rng.choice((6.0, 14.0))
        house["car"] = CarSpec(7.36, 2, (Stay(18 * _HOUR_S, 12 * _HOUR_S, kwh),), DAY_S)
        settings["car"] = CarSettings((CarNeed(kwh, "06:00"),), margin_minutes=0.0)
    if "tank" in has:
        draws = tuple(rng.uniform(0.6, 1.3) * (0.7 if 6 <= h < 9 or 18 <= h < 21 else 0.08) for h in hours)
        house["tank"] = TankSpec(8.0, 6.0, 3.0, draws)
        settings["tank"] = TankSettings(8.0, 3.0)
    return replace(
        home, house=msgspec.structs.replace(home.house, **house), settings=replace(home.settings, **settings)
    )
