"""Turns a case into what simulated streets are made of."""

from typing import Any

import msgspec
import numpy as np

from controller.config.case import Case, CaseHome
from controller.core.control.settings import BatterySettings
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import AS_PUBLISHED, PeakCharge
from sim_devices.house import BatterySpec, HouseSpec


def battery_settings(home: CaseHome) -> BatterySettings | None:
    battery = home.battery
    if battery is None or not battery.capacity_kwh:
        return None
    return BatterySettings(
        capacity_kwh=battery.capacity_kwh,
        charge_kw=battery.charge_kw,
        discharge_kw=battery.discharge_kw,
        reserve_percent=min(100 * battery.min_kwh / battery.capacity_kwh, 100),
        charge_efficiency=battery.charge_efficiency,
        discharge_efficiency=battery.discharge_efficiency,
        wear_per_kwh=battery.wear_per_kwh,
        end_value_per_kwh=battery.end_value_per_kwh,
    )


def house_spec(home: CaseHome, start_s: float, step_s: float, *, repeat: bool = False) -> HouseSpec:
    battery, spec = home.battery, None
    if battery and battery.capacity_kwh:
        spec = BatterySpec(
            capacity_kwh=battery.capacity_kwh,
            charge_kw=battery.charge_kw,
            discharge_kw=battery.discharge_kw,
            initial_kwh=min(battery.initial_kwh, battery.capacity_kwh),
            min_kwh=battery.min_kwh,
            charge_efficiency=battery.charge_efficiency,
            discharge_efficiency=battery.discharge_efficiency,
        )
    return HouseSpec(tuple(home.load_kw), tuple(home.pv_kw or ()), step_s, start_s, repeat, spec)


def true_forecast(home: CaseHome, start_s: float, step_s: float, repeats: int = 1) -> tuple[Series, Series]:
    load_kw = np.tile(home.load_kw, repeats)
    pv_kw = 0 * load_kw if home.pv_kw is None else np.tile(home.pv_kw, repeats)
    return Series.regular(start_s, step_s, load_kw), Series.regular(start_s, step_s, pv_kw)


def _peak(payer: Case | CaseHome) -> PeakCharge | None:
    return PeakCharge(per_kw=payer.peak_per_kw, floor_kw=payer.peak_so_far_kw) if payer.peak_per_kw else None


def street_terms(case: Case) -> dict[str, Any]:
    """The keys of a street file, but for `homes`. Its prices are the case's, as if from a file.

    Settlement wants one wear and end value for the street, so it gets the batteries' means.
    """
    batteries = [home.battery for home in case.homes if home.battery]
    count = max(len(batteries), 1)
    tariff = msgspec.structs.replace(
        AS_PUBLISHED,
        wear_per_kwh=sum(battery.wear_per_kwh for battery in batteries) / count,
        end_value_per_kwh=sum(battery.end_value_per_kwh for battery in batteries) / count,
        sharing_fee=float(np.max(case.sharing_fee)),
        home_peak=_peak(case.homes[0]),
        street_peak=_peak(case),
    )
    return {
        "timezone": "UTC",
        "slot_minutes": int(case.step_minutes),
        "method": case.method,
        "import_limit_kw": case.import_limit_kw,
        "export_limit_kw": case.export_limit_kw,
        "overload_per_kwh": case.overload_per_kwh,
        "tariffs": (tariff,),
    }
