"""SolarEdge StorEdge: SunSpec for the inverter and its meter, and low-word-first blocks for the battery."""

import math
from collections.abc import Mapping, Sequence

from sim_devices import sunspec_models as models
from sim_devices.device import Device
from sim_devices.house import Command, State
from sim_devices.registers import Registers, require

_CONTROL, _AC_CHARGING, _DEFAULT_MODE, _TIMEOUT, _MODE = 0xE004, 0xE005, 0xE00A, 0xE00B, 0xE00D
_CHARGE_LIMIT, _DISCHARGE_LIMIT, _END = 0xE00E, 0xE010, 0xE012
_MIRROR = 0xF704 - _CONTROL
_NO_MODE = 0xFFFF
_MODES = (0, 1, 2, 3, 4, 5, 7)


class SolarEdge(Device):
    """A hybrid steered by a remote mode and two limits."""

    kind = "solaredge"
    takes = ("reversed", "phases", "ac_limit_w")
    has_battery = True
    low_word_first = True
    max_clients = 1
    wide = (0xE002, 0xE006, 0xE008, _TIMEOUT, _CHARGE_LIMIT, _DISCHARGE_LIMIT)
    volatile = range(_TIMEOUT, _END)

    def factory_settings(self, settings: Registers) -> None:
        settings.fill(0xE000, _END - 1)
        settings.update({_CONTROL: 1, _AC_CHARGING: 1, _MODE: _NO_MODE})
        settings.put(_TIMEOUT, "u32", 3600)
        settings.put(_CHARGE_LIMIT, "f32", self.house.charge_max_w, self.house.discharge_max_w)

    def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        super().write(unit, address - _MIRROR if address >= _CONTROL + _MIRROR else address, words)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed[_CONTROL] <= 5 and proposed[_AC_CHARGING] <= 3)
        require(proposed[_DEFAULT_MODE] in _MODES and proposed[_MODE] in (*_MODES, _NO_MODE))
        require(proposed.number(_TIMEOUT, "u32") <= 86_400)
        require(all(0 <= proposed.number(at, "f32") < math.inf for at in (_CHARGE_LIMIT, _DISCHARGE_LIMIT)))

    def act(self, written: range) -> None:
        settings = self.settings
        default = self._command(settings[_DEFAULT_MODE])
        if settings[_CONTROL] < 4:
            self.drive({0: Command.fixed(0), 3: Command(high_w=0)}.get(settings[_CONTROL]))
        elif settings[_MODE] == _NO_MODE:
            self.drive(default)
        else:
            for_s = self.timer_s(settings.number(_TIMEOUT, "u32"), _TIMEOUT in written or _MODE in written)
            self.drive(self._command(settings[_MODE]), for_s, default)

    def expire(self) -> None:
        self.settings[_MODE] = _NO_MODE  # The limits stay.

    def _command(self, mode: int) -> Command | None:
        in_w, out_w = (self.settings.number(at, "f32") for at in (_CHARGE_LIMIT, _DISCHARGE_LIMIT))
        # Half a watt allows for the rounding of a 32-bit float.
        unlimited = in_w + 0.5 >= self.house.charge_max_w and out_w + 0.5 >= self.house.discharge_max_w
        return {
            2: Command(-in_w, -in_w, grid_charging=False),
            3: Command(-in_w, -in_w, grid_charging=bool(self.settings[_AC_CHARGING])),
            4: Command(out_w, out_w, output_w=self.options.ac_limit_w or math.inf),
            5: Command(0, out_w),
            7: None if unlimited else Command(-in_w, out_w),
        }.get(mode, Command.fixed(0))

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        inverter = models.inverter(self, seen)
        if seen.pv_w + seen.battery_w < 0:
            inverter.put(38, "u16", 1)  # "Off", while it charges from the grid.
        body = [
            models.common("SolarEdge ", "SE10K-RWS48BEN4", self.serial, unit, padded=False),
            inverter,
            models.common("WattNode", "WNC-3Y-400-MB", "SIM0000121", 2, padded=False),
            models.meter(self, seen, export_positive=True),
        ]
        mirror = {at + _MIRROR: self.settings[at] for at in range(_CONTROL, _END)}
        return models.chain(40_000, body) | self.settings | mirror | self._battery(seen)

    def _battery(self, seen: State) -> Registers:
        house = self.house
        block = Registers(low_word_first=True)
        block.fill(0xE100, 0xE199)
        if not house.capacity_wh:
            block.put(0xE142, "f32", *[-3.4028234663852886e38] * 3)
            return block
        for at, text in zip(
            range(0xE100, 0xE140, 16), ("coopgrid", "Simulated", "1.0", self.serial), strict=True
        ):
            block.text(at, 16, text)
        block.put(0xE142, "f32", house.capacity_wh, *[house.charge_max_w, house.discharge_max_w] * 2)
        block.put(0xE170, "f32", models.BATTERY_VOLTS, seen.battery_w / models.BATTERY_VOLTS, -seen.battery_w)
        block.put(0xE176, "u64", seen.discharged_wh, seen.charged_wh)
        # "Available" energy is a capacity, not what is stored.
        block.put(0xE17E, "f32", house.capacity_wh, house.capacity_wh, 100, self.percent(seen))
        block.put(0xE186, "u32", 4 if seen.battery_w > 0 else 3 if seen.battery_w < 0 else 7)
        return block
