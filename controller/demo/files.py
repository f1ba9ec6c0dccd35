"""Writes the files of a demo street. Each home's folder holds its own data and nobody else's."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from controller.config.case import Case
from controller.core.control.settings import CarSettings, TankSettings
from controller.demo import appliances, charges
from controller.simulation.from_case import battery_settings, street_terms
from controller.simulation.rig import Rig
from controller.simulation.whole_home import resident
from sim_devices.house import HouseSpec, Surprises

_SERIAL_METER = "eastron-sdm630"
_WITHOUT_COUNTERS = {"victron", "goodwe", "kostal"}
FINE_STEP_S = 300
SLOTS_PER_WINDOW = 200
"""When the day repeats, the price and forecast files are written afresh after this many slots."""


@dataclass(frozen=True)
class Options:
    """What the flags of `coopgrid demo` ask for."""

    realistic: bool = False
    inverters: Sequence[str] = ("sunspec",)
    """Dealt in turn to the homes that have a battery."""
    serial_meter: bool = False
    """For the other homes."""
    serve_port: int | None = None
    speed: float = 300.0
    """Simulated seconds per real one, while serving. Otherwise the clock moves as soon as it can."""


class DemoFiles:
    """A case, as the files of a rig's homes."""

    def __init__(self, folder: Path, case: Case, start_s: float, options: Options) -> None:
        self.case = case
        self.start_s = start_s
        self.slot_s = round(60 * case.step_minutes)
        self.repeats = options.serve_port is not None
        self._residents = [resident(home, start_s, self.slot_s, foreseen=False) for home in case.homes]
        steers_more = any(each.house.car or each.house.tank for each in self._residents)
        fine = (options.realistic or self.repeats or steers_more) and self.slot_s % FINE_STEP_S == 0
        self.step_s = FINE_STEP_S if fine else self.slot_s
        self.lacks_counters = not _WITHOUT_COUNTERS.isdisjoint(options.inverters)
        self.token = secrets.token_urlsafe(24)
        self.rig = Rig(folder, self.step_s)
        self._options = options
        for home in case.homes:
            token = self.rig.add(home.name).state_dir / "token"
            token.parent.mkdir()
            token.touch(0o600)
            token.write_text(self.token + "\n")
        horizon_hours = len(case.buy) * case.step_minutes / 60
        terms = street_terms(case)
        terms["tariffs"] = [charges.fitted(tariff, case, start_s) for tariff in terms["tariffs"]]
        self.rig.write_street(
            terms | {"name": "Demo street", "currency": "EUR", "horizon_hours": horizon_hours}
        )
        self.write_series(0)

    def _house(self, index: int) -> HouseSpec:
        house, every_s = self._residents[index].house, len(self.case.buy) * self.slot_s
        car = appliances.wired(house.car, every_s if self.repeats else None) if house.car else None
        return msgspec.structs.replace(house, repeat=self.repeats, car=car)

    def needs(self, from_slot: int) -> list[dict[str, object] | None]:
        """For each home that has a car or a tank, over the same time as `write_series`."""
        count = len(self.case.buy)
        rounds = range(from_slot // count, (from_slot + 3 * SLOTS_PER_WINDOW) // count + 2)
        return [
            appliances.needs(home, self.start_s, self.slot_s, rounds if self.repeats else range(1))
            if each.house.car or each.house.tank
            else None
            for home, each in zip(self.case.homes, self._residents, strict=True)
        ]

    def bench(self, index: int) -> dict[str, object]:
        house = self._house(index)
        if self._options.realistic:
            surprises = Surprises(seed=index, kettle_s=self.step_s, cloud_s=2 * self.step_s)
            house = msgspec.structs.replace(house, surprises=surprises)
        if house.battery:
            inverters = self._options.inverters
            kind = inverters[sum(bool(battery_settings(h)) for h in self.case.homes[:index]) % len(inverters)]
            # Every maker's own system comes with its meter.
            kinds = ["sunspec-meter", "sunspec-battery"] if kind == "sunspec" else [kind]
        else:
            meter = _SERIAL_METER if self._options.serial_meter else "sunspec-meter"
            kinds = [meter, *(["sunspec-pv"] if any(house.pv_kw) else [])]
        more: dict[str, dict[str, object]] = {
            _SERIAL_METER: {"url": "pty://"},
            "deye": {"options": {"family": "low-voltage", "remote_mode": True}},
            "kostal": {"options": {"override_s": 2 * self.step_s}},
        }
        devices = [{"kind": kind} | more.get(kind, {}) for kind in kinds]
        before = [each.house for each in self._residents[:index]]
        cars, tanks = sum(bool(h.car) for h in before), sum(bool(h.tank) for h in before)
        return {"house": house, "devices": devices + appliances.devices(house, cars, tanks, 2 * self.step_s)}

    def write_config(self, index: int) -> None:
        settings, house, port = self._residents[index].settings, self._house(index), self._options.serve_port
        place = self.rig.homes[index]
        place.devices()
        config = {
            "control": settings.control,
            "battery": settings.battery,
            "car": house.car and CarSettings(charge_kw=house.car.charge_kw),
            "tank": house.tank and TankSettings(house.tank.capacity_kwh, house.tank.heat_kw),
            "curtail": settings.curtail,
            "fuse_kw": settings.fuse_kw,
            "export_limit_kw": settings.export_limit_kw,
            **appliances.tables(house, place.served or []),
            # The devices do not lag, and nothing may time out because the machine is slow.
            "cycle_s": 10,
            "lag_s": 0,
            "revert_s": min(2 * self.step_s, 90_000),
            "network": {"host": "127.0.0.1", "port": 0, "patience": 5},
            "forecast": {"files": ["forecast.csv"]},
            "feeds": {"price_file": "../prices.csv"},
            "web": None if port is None else {"port": port + index},
        }
        place.configure(config, timeout_s=30, writes_per_day=100_000)

    def write_series(self, from_slot: int) -> None:
        case, count = self.case, len(self.case.buy)
        slots = range(count)
        if self.repeats:
            slots = range(max(from_slot - 86_400 // self.slot_s, 0), from_slot + count + 3 * SLOTS_PER_WINDOW)

        def stamp(slot: int) -> str:
            return datetime.fromtimestamp(self.start_s + slot * self.slot_s, UTC).isoformat()

        def write(path: Path, header: str, one: Sequence[float], other: Sequence[float]) -> None:
            rows = [
                f"{stamp(s)},{stamp(s + 1)},{one[s % count]:.12f},{other[s % count]:.12f}\n" for s in slots
            ]
            path.with_suffix(".new").write_text(f"start,end,{header}\n{''.join(rows)}")
            path.with_suffix(".new").replace(path)

        write(self.rig.folder / "prices.csv", "buy_per_kwh,sell_per_kwh", case.buy, case.sell)
        for home, place in zip(case.homes, self.rig.homes, strict=True):
            write(place.folder / "forecast.csv", "load_kw,pv_kw", home.load_kw, home.pv_kw or [0.0] * count)
