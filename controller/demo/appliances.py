"""A case's cars and tanks in a demo: their simulated devices, their tables, and what each daemon is told of them.

Cars get an OCPP and an Alfen charger in turn, and tanks a my-PV rod and a Shelly relay. The clock then moves five
minutes at a time. With --serve and no case, the first home has a car and a tank.
"""

import math
from typing import Any

import msgspec

from controller.config.case import Case, CaseHome
from controller.documents.errors import InputError
from controller.simulation.rig import free_port
from sim_devices.consumers import LEAST_AMPS, VOLTS
from sim_devices.specs import CarSpec, HouseSpec

Table = dict[str, Any]

_MOST_AMPS, _ONE_PHASE_KW, _ROD_KW = 63, 7.4, 9.0
_MOST_STAYS = 1000


def check_cars(case: Case, name: str) -> None:
    least_kw, most_kw = LEAST_AMPS * VOLTS / 1000, 3 * _MOST_AMPS * VOLTS / 1000
    for i, home in enumerate(case.homes):
        if (car := home.car) and car.charge_kw and not least_kw <= car.charge_kw <= most_kw:
            raise InputError(
                f"{name}: homes[{i}].car.charge_kw is {car.charge_kw:g}; a home's charger gives "
                f"{least_kw:g} to {most_kw:g} kW. Use such a power, or coopgrid plan"
            )
        if car and len(car.stays) > _MOST_STAYS:
            raise InputError(f"{name}: homes[{i}].car.stays is too long; a demo takes at most {_MOST_STAYS}")


def wired(car: CarSpec, every_s: float | None) -> CarSpec:
    return msgspec.structs.replace(car, phases=1 if car.charge_kw <= _ONE_PHASE_KW else 3, every_s=every_s)


def devices(house: HouseSpec, cars_before: int, tanks_before: int, valid_s: float) -> list[Table]:
    """For a bench file. The makes are dealt in turn; those whose timers cannot span a step are left out."""
    found: list[Table] = []
    valid_s = min(valid_s, 65_000)
    if house.car:
        amps = _amps(house.car)
        alfen = {"kind": "alfen", "options": {"max_amps": amps, "safe_amps": amps, "valid_s": valid_s}}
        ocpp = {"kind": "ocpp", "url": f"ws://127.0.0.1:{free_port()}/garage", "options": {"max_amps": amps}}
        found.append(alfen if cars_before % 2 else ocpp)
    if house.tank:
        relay = {"kind": "shelly-relay", "options": {"quirks": ["sensor"]}}
        rod = {"kind": "mypv", "options": {"valid_s": valid_s, "quirks": ["boost"]}}
        found.append(relay if tanks_before % 2 or house.tank.heat_kw > _ROD_KW else rod)
    return found


def tables(house: HouseSpec, served: list[Table]) -> Table:
    """`[charger]` and `[heater]`, for the devices that the bench serves."""
    found: Table = {}
    for device in served:
        table = {"driver": device["kind"], "url": device["url"], "unit": device["unit"]}
        table |= {"accept_no_fail_safe": True, "timeout_s": 30}
        if device["kind"] in ("ocpp", "alfen") and house.car:
            amps = {"phases": house.car.phases, "max_amps": _amps(house.car)}
            found["charger"] = table | amps | {"writes_per_day": 100_000}
        elif device["kind"] == "shelly-relay":
            found["heater"] = table | {"sensor": 100, "switches_per_day": 100_000}
        elif device["kind"] == "mypv":
            found["heater"] = table
    return found


def needs(home: CaseHome, start_s: float, slot_s: int, rounds: range) -> Table:
    """The stepping key that gives a daemon its car's stays and its tank's draws, for these rounds of the case."""
    round_s = len(home.load_kw) * slot_s
    starts_s = [start_s + turn * round_s for turn in rounds]
    return {
        "stays": [
            (at_s + stay.first_slot * slot_s, at_s + (stay.last_slot + 1) * slot_s, stay.kwh)
            for at_s in starts_s
            for stay in (home.car.stays if home.car else ())
        ],
        "start_s": starts_s[0],
        "draw_kw": home.tank.draw_kw * len(rounds) if home.tank else [],
        "tank_kwh": home.tank.initial_kwh if home.tank else None,
    }


def _amps(car: CarSpec) -> float:
    return min(max(math.ceil(10_000 * car.charge_kw / VOLTS / car.phases) / 10, LEAST_AMPS), _MOST_AMPS)
