"""SolarEdge StorEdge: SunSpec for the inverter and its meter, and low-word-first blocks for the battery."""

import math
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from sim_devices import sunspec_models as models
from sim_devices.device import Device
from sim_devices.house import Command, Limits, State
from sim_devices.inverters.curtailing import Curtailing, DynamicPower
from sim_devices.registers import Registers, require

_CONTROL, _AC_CHARGING, _DEFAULT_MODE, _TIMEOUT, _MODE = 0xE004, 0xE005, 0xE00A, 0xE00B, 0xE00D
_CHARGE_LIMIT, _DISCHARGE_LIMIT, _END = 0xE00E, 0xE010, 0xE012
_EXPORT_CONTROL, _EXPORT_LIMIT, _RESERVE, _RATED = 0xE000, 0xE002, 0xE008, 0xF304
_MIRROR = 0xF704 - _CONTROL
_NO_MODE = 0xFFFF
_MODES = (0, 1, 2, 3, 4, 5, 7)
_RESTARTED_BY = {"either": (_TIMEOUT, _MODE), "timeout": (_TIMEOUT,), "mode": (_MODE,)}
_ROUNDING_W = 0.5  # of a 32-bit float


class SolarEdge(Device):
    """A hybrid steered by a remote mode and two limits."""

    kind = "solaredge"
    takes = (
        "reversed",
        "phases",
        "ac_limit_w",
        "forced_pv",
        "over_limit",
        "restarted_by",
        "limits_lapse",
        "second_block",
    )
    has_battery = True
    low_word_first = True
    max_clients = 1
    wide = (_EXPORT_LIMIT, 0xE006, _RESERVE, _TIMEOUT, _CHARGE_LIMIT, _DISCHARGE_LIMIT)
    volatile = range(_TIMEOUT, _END)

    def factory_settings(self, settings: Registers) -> None:
        settings.fill(0xE000, _END - 1)
        settings.update({_CONTROL: 1, _AC_CHARGING: 1, _MODE: _NO_MODE})
        settings.put(_TIMEOUT, "u32", 3600)
        settings.put(_RESERVE, "f32", self.house.battery.floor_percent)
        if self.house.spec.feed_in_kw is not None:
            settings[_EXPORT_CONTROL] = 1
            settings.put(_EXPORT_LIMIT, "f32", 1000 * self.house.spec.feed_in_kw)
        settings.put(_CHARGE_LIMIT, "f32", self.house.charge_max_w, self.house.discharge_max_w)

    def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        super().write(unit, address - _MIRROR if address >= _CONTROL + _MIRROR else address, words)

    def make_curtailing(self) -> Curtailing | None:
        return DynamicPower(self)

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        require(proposed[_CONTROL] <= 5 and proposed[_AC_CHARGING] <= 3)
        require(proposed[_DEFAULT_MODE] in _MODES and proposed[_MODE] in (*_MODES, _NO_MODE))
        require(proposed.number(_TIMEOUT, "u32") <= 86_400)
        require(0 <= proposed.number(_RESERVE, "f32") <= 100)
        for at in (_EXPORT_LIMIT, _CHARGE_LIMIT, _DISCHARGE_LIMIT):
            require(0 <= proposed.number(at, "f32") < math.inf)
        if self.options.over_limit == "refuse":
            for at, most_w in zip((_CHARGE_LIMIT, _DISCHARGE_LIMIT), self._ratings_w, strict=True):
                require(proposed.number(at, "f32") <= most_w + _ROUNDING_W)

    @property
    def _ratings_w(self) -> tuple[float, float]:
        return self.house.charge_max_w, self.house.discharge_max_w

    def act(self, written: range) -> None:
        settings = self.settings
        floor_wh = self.house.storage.share_wh(settings.number(_RESERVE, "f32"))
        feed_in_w = settings.number(_EXPORT_LIMIT, "f32") if settings[_EXPORT_CONTROL] & 1 else math.inf
        self.limit(Limits(floor_wh=floor_wh, feed_in_w=feed_in_w))
        limits_w = [settings.number(at, "f32") for at in (_CHARGE_LIMIT, _DISCHARGE_LIMIT)]
        if settings[_CONTROL] < 4:
            self.drive({0: Command.fixed(0), 3: Command(high_w=0)}.get(settings[_CONTROL]))
        elif settings[_MODE] == _NO_MODE:
            self.drive(self._command(settings[_DEFAULT_MODE], *limits_w))
        else:
            restarted = any(at in written for at in _RESTARTED_BY[self.options.restarted_by])
            later_limits_w = self._ratings_w if self.options.limits_lapse else limits_w
            self.drive(
                self._command(settings[_MODE], *limits_w),
                self.timer_s(settings.number(_TIMEOUT, "u32"), restarted),
                self._command(settings[_DEFAULT_MODE], *later_limits_w),
            )

    def expire(self) -> None:
        self.settings[_MODE] = _NO_MODE
        if self.options.limits_lapse:
            self.settings.put(_CHARGE_LIMIT, "f32", *self._ratings_w)

    def _command(self, mode: int, in_w: float, out_w: float) -> Command | None:
        most_in_w, most_out_w = self._ratings_w
        unlimited = in_w + _ROUNDING_W >= most_in_w and out_w + _ROUNDING_W >= most_out_w
        pv_w = in_w if self.options.forced_pv == "cut" else math.inf
        return {
            1: Command(-in_w, 0, grid_w=-math.inf),  # It stores only what would be clipped.
            2: Command(-in_w, -in_w, grid_charging=False),
            3: Command(-in_w, -in_w, grid_charging=bool(self.settings[_AC_CHARGING]), pv_w=pv_w),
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
        rating = Registers(low_word_first=True)
        rating.put(_RATED, "f32", self.options.ac_limit_w or self.rated_w)
        return models.chain(40_000, body) | self.settings | mirror | rating | self._batteries(seen)

    def _batteries(self, seen: State) -> dict[int, int]:
        capacity_wh = self.house.capacity_wh
        if self.options.second_block != "battery":
            block = self._battery(0xE100, self.serial, capacity_wh, seen)
            if self.options.second_block == "repeat":
                block |= self._battery(0xE200, self.serial, capacity_wh, seen)
            return block
        # Two batteries run one after the other, so each has the ratings of the pair. The first fills first.
        half_wh = capacity_wh / 2
        first_runs = seen.stored_wh <= half_wh if seen.battery_w > 0 else seen.stored_wh < half_wh
        first, second = (
            replace(
                seen,
                battery_w=seen.battery_w if runs else 0.0,
                stored_wh=min(max(seen.stored_wh - below_wh, 0.0), half_wh),
                charged_wh=seen.charged_wh / 2,
                discharged_wh=seen.discharged_wh / 2,
            )
            for runs, below_wh in ((first_runs, 0.0), (not first_runs, half_wh))
        )
        block = self._battery(0xE100, self.serial, half_wh, first)
        return block | self._battery(0xE200, f"{self.serial}B", half_wh, second)

    def _battery(self, at: int, serial: str, capacity_wh: float, seen: State) -> dict[int, int]:
        block = Registers(low_word_first=True)
        block.fill(at, at + 0x99)
        if not capacity_wh:
            block.put(at + 0x42, "f32", *[-3.4028234663852886e38] * 3)
            return block
        for place, text in enumerate(("coopgrid", "Simulated", "1.0", serial)):
            block.text(at + 16 * place, 16, text)
        block.put(at + 0x42, "f32", capacity_wh, *self._ratings_w * 2)
        block.put(
            at + 0x70, "f32", models.BATTERY_VOLTS, seen.battery_w / models.BATTERY_VOLTS, -seen.battery_w
        )
        block.put(at + 0x76, "u64", seen.discharged_wh, seen.charged_wh)
        # "Available" energy is a capacity, not what is stored.
        block.put(at + 0x7E, "f32", capacity_wh, capacity_wh, 100, 100 * seen.stored_wh / capacity_wh)
        block.put(at + 0x86, "u32", 4 if seen.battery_w > 0 else 3 if seen.battery_w < 0 else 7)
        return block
