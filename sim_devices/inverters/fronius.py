"""Fronius GEN24: SunSpec model 124, whose rates are a window around self-consumption, and a meter."""

import math
from collections.abc import Mapping

from sim_devices import sunspec_models as models
from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.inverters.curtailing import Curtailing, Model123
from sim_devices.registers import ILLEGAL_ADDRESS, NO_SUCH_UNIT, Registers, require
from sim_devices.sunspec_models import Model, scale_for

METER_UNIT = 200
# Offsets in model 124
_MODE, _RESERVE, _OUT_RATE, _IN_RATE, _TIMEOUT, _GRID_CHARGING = 5, 7, 12, 13, 15, 17


class Fronius(Device):
    """`timer` says what restarts the revert timer. With "none" this is the older Symo Hybrid."""

    kind = "fronius"
    takes = ("reversed", "floats", "phases", "unknown_models", "timer", "backup_meter", "grid_switch")
    has_battery = True
    drops_read_only_writes = True

    @property
    def units(self) -> tuple[int, ...]:
        return self.unit, METER_UNIT

    @property
    def _storage_at(self) -> int:
        return 40_343 + 10 * self.options.floats + 20 * self.options.unknown_models

    @property
    def sees_backup(self) -> bool:
        return True

    def factory_settings(self, settings: Registers) -> None:
        at = self._storage_at
        settings.update({at + _MODE: 0, at + _OUT_RATE: 10_000, at + _IN_RATE: 10_000})
        self.volatile = tuple(settings)
        settings.update({at + _TIMEOUT: 0, at + _GRID_CHARGING: 0})
        settings.put(at + _RESERVE, "u16", 100 * self.house.battery.floor_percent)

    def _rates(self, settings: Registers) -> tuple[float, float]:
        at = self._storage_at
        return settings.number(at + _IN_RATE, "i16"), settings.number(at + _OUT_RATE, "i16")

    def _empty_window(self, settings: Registers) -> bool:
        return settings[self._storage_at + _MODE] == 3 and sum(self._rates(settings)) < 0

    def make_curtailing(self) -> Curtailing | None:
        return Model123(self, 40_227 + 10 * self.options.floats, fronius=True)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        at = self._storage_at
        require(unit == self.unit, ILLEGAL_ADDRESS)
        require(proposed[at + _MODE] <= 3 and proposed[at + _GRID_CHARGING] <= 1)
        require(all(abs(value) <= 10_000 for value in (*self._rates(proposed), proposed[at + _RESERVE])))
        require(self.options.timer == "none" or not self._empty_window(proposed))

    def act(self, written: range) -> None:
        at, settings = self._storage_at, self.settings
        self.limit(Limits(floor_wh=self.share_wh(at + _RESERVE, 100), refill_w=500))
        mode = settings[at + _MODE]
        if not mode:
            self.drive(None)
        elif not self._empty_window(settings):
            in_w, out_w = (rate / 10_000 * models.full_rate_w(self) for rate in self._rates(settings))
            window = Command(
                -in_w if mode & 1 else -math.inf,
                out_w if mode & 2 else math.inf,
                grid_charging=self.options.grid_switch and bool(settings[at + _GRID_CHARGING]),
            )
            timeout_s = 0 if self.options.timer == "none" else settings[at + _TIMEOUT]
            restarted = (
                self.options.timer == "message" or at + _OUT_RATE in written or at + _IN_RATE in written
            )
            self.drive(window, self.timer_s(timeout_s or math.inf, restarted))

    def expire(self) -> None:
        self.settings[self._storage_at + _MODE] = 0

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        if self.options.timer == "message" and self.timer_left_s:
            self.act(range(0))
        if unit == METER_UNIT:
            require(self.meter_online, NO_SUCH_UNIT)
            common = models.common("Fronius", "Smart Meter TS 65A-3", "SIM0000200", unit, padded=False)
            return models.chain(40_000, [common, models.meter(self, seen)])
        name = "Symo Hybrid 5.0-3-S" if self.options.timer == "none" else "Symo GEN24 10.0 Plus"
        body = [
            models.common("Fronius", name, self.serial, unit, padded=False),
            models.inverter(self, seen),
            models.nameplate(self),
            self._basic_settings(),
            self._connections(seen),
            Model123.model(),
            self._inputs(seen),
            *models.unknown(self.options.unknown_models),
            models.storage(self, seen),
        ]
        return models.chain(40_000, body) | self.settings

    def _basic_settings(self) -> Model:
        model = Model(121)
        model.scaled(22, scale_for(self.rated_w), "u16", {2: self.rated_w})
        return model

    def _connections(self, seen: State) -> Model:
        model = Model(122)
        model.put(2, "u16", 7, 7 if self.house.capacity_wh else 0, not seen.power_cut)
        return model

    def _inputs(self, seen: State) -> Model:
        modules = {
            10: ("MPPT 1", seen.pv_w / 2, seen.pv_wh / 2),
            30: ("MPPT 2", seen.pv_w / 2, seen.pv_wh / 2),
            50: ("StCha 3", max(-seen.battery_w, 0), seen.charged_wh),
            70: ("StDisCha 4", max(seen.battery_w, 0), seen.discharged_wh),
        }
        volts = dict.fromkeys(modules, models.BATTERY_VOLTS) | dict.fromkeys(
            (10, 30), self.string_volts(seen)
        )
        scale = scale_for(self.rated_w)
        model = models.measuring(self, 160)
        model.put(8, "u16", len(modules))
        for number, (at, (name, _, _)) in enumerate(modules.items(), 1):
            model.put(at, "u16", number)
            model.text(at + 1, 8, name)
        model.live(2, scale - 2, "u16", {at + 9: w / (volts[at] or 1) for at, (_, w, _) in modules.items()})
        model.live(3, -1, "u16", {at + 10: volts[at] for at in modules})
        model.live(4, scale, "u16", {at + 11: w for at, (_, w, _) in modules.items()})
        model.live(5, 0, "u32", {at + 12: wh for at, (_, _, wh) in modules.items()})
        return model
