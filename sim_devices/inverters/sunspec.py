"""Devices that follow the SunSpec standard and nothing else: a meter, a PV inverter, a battery inverter."""

import math
from collections.abc import Mapping

from sim_devices import sunspec_models as models
from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.inverters.curtailing import Curtailing, Model123, Model704, SmaSetpoint
from sim_devices.registers import Registers, require
from sim_devices.sunspec_models import Model, scale_for

_SMA_UNIT = 3
# Offsets in model 704
_ENABLE, _MODE, _WATTS, _REVERT_WATTS, _PERCENT, _REVERT_PERCENT = 22, 23, 24, 26, 28, 29
_REVERT_ENABLE, _TIMEOUT, _TIME_LEFT = 30, 31, 33
# Offsets in model 124
_LIMIT_MODE, _RESERVE, _OUT_RATE, _IN_RATE, _LIMIT_TIMEOUT = 5, 7, 12, 13, 15


class _Generic(Device):
    """A device whose whole map is one SunSpec chain."""

    def _chain(self, name: str, *body: Model, maker: str = "coopgrid") -> Registers:
        common = models.common(maker, name, self.serial, self.unit)
        return models.chain(
            self.options.base_address, [common, *models.unknown(self.options.unknown_models), *body]
        )


class SunSpecMeter(_Generic):
    """A grid meter with model 201, 203, 211 or 213."""

    kind = "sunspec-meter"
    takes = ("reversed", "backup_meter", "floats", "phases", "base_address", "unknown_models")

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        return self._chain("Simulated meter", models.meter(self, seen))


class SunSpecPv(_Generic):
    """A PV inverter without a battery."""

    kind = "sunspec-pv"
    takes = ("floats", "phases", "base_address", "unknown_models", "pv_limit")

    @property
    def units(self) -> tuple[int, ...]:
        return (self.unit, _SMA_UNIT) if self.options.pv_limit == "sma" else (self.unit,)

    def make_curtailing(self) -> Curtailing | None:
        options = self.options
        at = options.base_address + 2 + 68 + 20 * options.unknown_models + 52 + 10 * options.floats + 28
        return {"sunspec": Model123(self, at), "sma": SmaSetpoint(self)}.get(options.pv_limit)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        body = [models.inverter(self, seen), models.nameplate(self)]
        if self.options.pv_limit != "sma":
            body += [Model123.model()] if self.curtailing else []
            return self._chain("Simulated PV inverter", *body) | self.settings
        if unit != _SMA_UNIT:
            return self._chain("Sunny Tripower", *body, maker="SMA")
        own = self.settings.clone()
        own.put(30051, "u32", 8001)
        own.put(30231, "u32", self.rated_w)
        return own | {40016: 0x8000}


class SunSpecBattery(_Generic):
    """A hybrid inverter of the 700 series. The setpoint of model 704 is the battery's power, without PV."""

    kind = "sunspec-battery"
    takes = ("base_address", "unknown_models", "percent_only", "storage_limits")
    has_battery = True

    @property
    def _control(self) -> int:
        """The address of model 704: after the marker and models 1, 701 and 702."""
        return self.options.base_address + 2 + 68 + 20 * self.options.unknown_models + 155 + 52

    @property
    def _limits_at(self) -> int:
        """The address of model 124, if there is one: after models 704, 713 and 714."""
        return self._control + 67 + 9 + 70

    @property
    def _maximum_w(self) -> float:
        """WMax as a client reads it, which is the base of percentages."""
        step = 10.0 ** scale_for(self.rated_w)
        return round(self.rated_w / step) * step

    def factory_settings(self, settings: Registers) -> None:
        at = self._control
        settings.update({at + _ENABLE: 0, at + _MODE: 0, at + _PERCENT: 0})
        if not self.options.percent_only:
            settings.fill(at + _ENABLE, at + _TIMEOUT + 1)
        if self.options.storage_limits:
            limits = {_LIMIT_MODE: 0, _OUT_RATE: 10_000, _IN_RATE: 10_000, _LIMIT_TIMEOUT: 0}
            settings.update({self._limits_at + offset: word for offset, word in limits.items()})
        self.volatile = tuple(settings)
        if self.options.storage_limits:
            settings.put(self._limits_at + _RESERVE, "u16", 100 * self.house.battery.floor_percent)
        self.wide = (at + _WATTS, at + _REVERT_WATTS, at + _TIMEOUT)

    def make_curtailing(self) -> Curtailing | None:
        return None if self.options.percent_only else Model704(self, self._control)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        at = self._control
        require(all(proposed.get(at + offset, 0) <= 1 for offset in (_ENABLE, _MODE, _REVERT_ENABLE)))
        require(abs(proposed.number(at + _PERCENT, "i16")) <= 10_000)
        require(not (self.options.percent_only and proposed[at + _MODE]))
        if self.options.storage_limits:  # A negative rate is Fronius's own reading of the model.
            require(proposed[self._limits_at + _LIMIT_MODE] <= 3)
            require(
                all(proposed[self._limits_at + point] <= 10_000 for point in (_RESERVE, _OUT_RATE, _IN_RATE))
            )

    def act(self, written: range) -> None:
        at, settings = self._control, self.settings
        if self.options.storage_limits:
            self.limit(Limits(floor_wh=self.share_wh(self._limits_at + _RESERVE, 100)))
        if not settings[at + _ENABLE]:
            self._follow_limits()
        elif self.options.percent_only:
            self.drive(self._setpoint(_WATTS, _PERCENT))
        else:
            then = self._setpoint(_REVERT_WATTS, _REVERT_PERCENT) if settings[at + _REVERT_ENABLE] else None
            timeout_s = settings.number(at + _TIMEOUT, "u32") or math.inf
            self.drive(self._setpoint(_WATTS, _PERCENT), timeout_s, then)

    def _follow_limits(self) -> None:
        at, settings = self._limits_at, self.settings
        if not (mode := settings.get(at + _LIMIT_MODE)):
            self.drive(None)
            return
        in_w, out_w = (
            settings[at + rate] / 10_000 * models.full_rate_w(self) for rate in (_IN_RATE, _OUT_RATE)
        )
        window = Command(-in_w if mode & 1 else -math.inf, out_w if mode & 2 else math.inf)
        self.drive(window, settings[at + _LIMIT_TIMEOUT] or math.inf)

    def expire(self) -> None:
        at, settings = self._control, self.settings
        if self.options.storage_limits:
            settings[self._limits_at + _LIMIT_MODE] = 0
            if not settings[at + _ENABLE]:
                return
        reverts = {_ENABLE: _REVERT_ENABLE, _PERCENT: _REVERT_PERCENT}
        for live, revert in (reverts | {_WATTS: _REVERT_WATTS, _WATTS + 1: _REVERT_WATTS + 1}).items():
            if at + live in settings:
                settings[at + live] = settings.get(at + revert, 0)

    def _setpoint(self, watts: int, percent: int) -> Command:
        at = self._control
        if self.settings[at + _MODE]:
            return Command.fixed(self.settings.number(at + watts, "i32"))
        return Command.fixed(self.settings.number(at + percent, "i16") / 10_000 * self._maximum_w)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        body = [self._ac(seen), self._ratings(), self._controls(), self._storage(seen), self._dc(seen)]
        if self.options.storage_limits:
            body.append(models.storage(self, seen))
        return self._chain("Simulated battery inverter", *body) | self.settings

    def _ac(self, seen: State) -> Model:
        watts, volts = seen.pv_w + seen.battery_w, self.volts(seen)
        scale = scale_for(self.rated_w)
        model = models.measuring(self, 701)
        model.put(2, "u16", 2, 1, 3, not seen.power_cut)
        model.put(6, "u32", 0)
        model.live(116, scale, "i16", {10: watts} | dict.fromkeys((41, 64, 87), watts / 3))
        model.live(113, scale - 2, "i16", {14: watts / 230})
        model.live(114, -1, "u16", {15: volts * math.sqrt(3), 16: volts})
        model.live(115, -2, "u32", {17: self.hertz(seen)})
        model.live(120, -1, "u64", {19: seen.pv_wh + seen.discharged_wh, 23: seen.charged_wh})
        return model

    def _ratings(self) -> Model:
        model = Model(702)
        points = dict.fromkeys((2, 26), self.rated_w)
        points |= dict.fromkeys((10, 34), self.house.charge_max_w)
        points |= dict.fromkeys((11, 35), self.house.discharge_max_w)
        model.scaled(45, scale_for(self.rated_w), "u16", points)
        model.put(23, "u32", 0b10)
        return model

    def _controls(self) -> Model:
        model = Model(704)
        model.put(56, "i16", -2)
        if not self.options.percent_only:
            model.put(54, "i16", -1, 0)
            model.put(20, "u32", math.ceil(self.curtailing.left_s if self.curtailing else 0))
            model.put(_TIME_LEFT, "u32", math.ceil(self.timer_left_s))
        return model

    def _storage(self, seen: State) -> Model:
        capacity_wh = self.house.capacity_wh
        model = Model(713)
        model.scaled(7, scale_for(capacity_wh / 2), "u16", {2: capacity_wh, 3: seen.stored_wh})
        model.scaled(8, -2, "u16", {4: self.percent(seen), 5: 100})
        model.put(6, "u16", 0)
        return model

    def _dc(self, seen: State) -> Model:
        pv, battery = 20, 45  # where the ports start
        model = models.measuring(self, 714)
        model.put(2, "u32", 0)
        model.put(4, "u16", 2)
        for port_type, (port, name) in enumerate(((pv, "PV"), (battery, "Battery"))):
            model.put(port, "u16", port_type, port_type + 1)
            model.text(port + 2, 8, name)
            model.put(port + 22, "u16", 1)
        watts = {6: seen.pv_w + seen.battery_w, pv + 12: seen.pv_w, battery + 12: seen.battery_w}
        amps = dict(zip((5, pv + 10, battery + 10), watts.values(), strict=True))
        scale = scale_for(self.rated_w)
        model.live(17, scale, "i16", watts)
        model.live(15, scale - 2, "i16", {at: w / models.BATTERY_VOLTS for at, w in amps.items()})
        model.live(16, -1, "u16", dict.fromkeys((pv + 11, battery + 11), models.BATTERY_VOLTS))
        energies = {7: seen.pv_wh + seen.discharged_wh, 11: seen.charged_wh, pv + 13: seen.pv_wh, pv + 17: 0}
        model.live(
            18, -1, "u64", energies | {battery + 13: seen.discharged_wh, battery + 17: seen.charged_wh}
        )
        return model
