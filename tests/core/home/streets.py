"""Small simulated streets."""

from dataclasses import replace

import numpy as np

from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.forecast.bands import Band
from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import Tariff
from controller.simulation.from_case import battery_settings, house_spec, street_terms, true_forecast
from controller.simulation.street import SimHome, SimStreet, stepped_settings
from sim_devices.house import BatterySpec, HouseSpec

MIDNIGHT = 1_798_761_600.0
PEAK_NOW = Tariff(buy=0.15, sell=0.05, bands=(Band(hours="00:00-03:00", buy=0.5),))
CHEAP_NOW = Tariff(buy=0.15, sell=0.05, bands=(Band(hours="01:00-06:00", buy=0.5),))


def case_street(case, **options):
    """The case is forecast and truth, on a stepped clock."""
    step_s = 60 * case.step_minutes
    residents = [
        SimHome(
            home.name,
            house_spec(home, MIDNIGHT, step_s),
            stepped_settings(battery_settings(home), step_s),
            true_forecast(home, MIDNIGHT, step_s),
        )
        for home in case.homes
    ]
    prices = Published.from_arrays(MIDNIGHT, step_s, np.array(case.buy), np.array(case.sell))
    return SimStreet(residents, street_terms(case), MIDNIGHT, prices=prices, **options)


def field_street(batteries, tariff=PEAK_NOW, *, stored_kwh=9.0, response_s=0.0, terms=None, **options):
    """Homes that draw 0.5 kW, at the daemon's own default settings, on a running clock."""
    flat = tuple(Series.regular(MIDNIGHT, 10 * 86_400, np.array([kw])) for kw in (0.5, 0.0))
    house = HouseSpec(load_kw=(0.5,), start_unix_s=MIDNIGHT)
    battery = BatterySpec(initial_kwh=stored_kwh, response_s=response_s)
    residents = [
        SimHome(
            f"home {i:02}",
            HouseSpec(load_kw=(0.5,), start_unix_s=MIDNIGHT, battery=battery) if has else house,
            replace(ControlSettings(), battery=BatterySettings() if has else None, control=bool(has)),
            flat,
        )
        for i, has in enumerate(batteries)
    ]
    terms = {"timezone": "UTC", "horizon_hours": 6.0, "tariffs": (tariff,)} | (terms or {})
    return SimStreet(residents, terms, MIDNIGHT, **options)


def grid_kw(street):
    return sum(site.house.grid_w for site in street.sites) / 1000


def groups(street):
    """The sizes of the plans in force."""
    plans = {site.home.plan.id: site.home.plan for site in street.sites if site.running}
    return sorted(len(plan.members) for plan in plans.values())
