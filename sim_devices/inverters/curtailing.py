"""The registers by which each make takes a limit on its AC output. A simulator holds one of these."""

import math

from sim_devices.device import Device
from sim_devices.output_limits import OutputLimit
from sim_devices.registers import Registers, require
from sim_devices.sunspec_models import Model


class Curtailing:
    """One inverter's limit, and its timer."""

    addresses: range | tuple[int, ...]

    def __init__(self, device: Device) -> None:
        self.device = device
        self._ends_s = math.inf

    def factory_settings(self, settings: Registers) -> None:
        raise NotImplementedError

    def act(self, written: range) -> None:
        raise NotImplementedError

    def check(self, proposed: Registers) -> None:
        """Raise `Refusal` if the device would not take these settings."""

    def expire(self) -> None:
        """Show in the settings that the timer has ended."""

    def catch_up(self) -> None:
        if self._ends_s <= self.device.house.now:
            self._ends_s = math.inf
            self.expire()

    @property
    def left_s(self) -> float:
        return self._ends_s - self.device.house.now if self._ends_s < math.inf else 0.0

    def hold(
        self,
        percent: float | None,
        for_s: float = math.inf,
        then_percent: float | None = None,
        delay_s: float = 0.0,
        overrides_feed_in: bool = False,
    ) -> None:
        device, now = self.device, self.device.house.now

        def limit(percent: float | None) -> OutputLimit:
            if percent is None or device.faults.ignore_commands:
                return OutputLimit()
            share = None if device.has_battery and device.pv_share else device.pv_share
            return OutputLimit(percent / 100 * device.rated_w, share, overrides_feed_in)

        self._ends_s = math.inf if device.faults.dead_timer else now + for_s
        device.house.limit_output(
            device, (now + delay_s, limit(percent)), (self._ends_s, limit(then_percent))
        )


class Model123(Curtailing):
    """A new percentage counts once the switch is written. On a Fronius it sets the feed-in limit aside."""

    def __init__(self, device: Device, at: int, fronius: bool = False) -> None:
        super().__init__(device)
        self._at, self._fronius, self.addresses = at, fronius, range(at + 5, at + 10)

    def factory_settings(self, settings: Registers) -> None:
        settings.put(self._at + 5, "u16", 10_000, 0, 0, 0, 0)

    @staticmethod
    def model() -> Model:
        model = Model(123)
        model.put(23, "i16", -2)
        return model

    def check(self, proposed: Registers) -> None:
        require(proposed[self._at + 5] <= 10_000 and proposed[self._at + 7] <= 28_800)
        require(proposed[self._at + 9] <= 1)

    def act(self, written: range) -> None:
        raw, _, timer_s, _, enabled = map(self.device.settings.__getitem__, self.addresses)
        if not enabled:
            self.hold(None)
        elif self._at + 9 in written or self._at + 7 in written:
            standby = self._fronius and raw < 1000
            self.hold(0 if standby else raw / 100, timer_s or math.inf, overrides_feed_in=self._fronius)

    def expire(self) -> None:
        self.device.settings[self._at + 9] = 0


class Model704(Curtailing):
    """After its timer, a second switch and percentage take the place of the first."""

    def __init__(self, device: Device, at: int) -> None:
        super().__init__(device)
        self._at, self.addresses = at, range(at + 14, at + 20)

    def factory_settings(self, settings: Registers) -> None:
        settings.put(self._at + 14, "u16", 0, 1000, 1000, 0, 0, 0)

    def check(self, proposed: Registers) -> None:
        enabled, raw, then_raw, then_enabled, *_ = map(proposed.__getitem__, self.addresses)
        require(max(enabled, then_enabled) <= 1 and max(raw, then_raw) <= 1000)

    def act(self, written: range) -> None:
        enabled, raw, then_raw, then_enabled, *_ = map(self.device.settings.__getitem__, self.addresses)
        timer_s = self.device.settings.number(self._at + 18, "u32") if enabled else 0
        self.hold(raw / 10 if enabled else None, timer_s or math.inf, then_raw / 10 if then_enabled else None)

    def expire(self) -> None:
        settings, at = self.device.settings, self._at
        settings.update({at + 14: settings[at + 17], at + 15: settings[at + 16]})


class DynamicPower(Curtailing):
    """SolarEdge. It takes as long as its ramp says, though here in one step at the end."""

    addresses = (0xF001, 0xF300, *range(0xF310, 0xF324))
    _percent = 100.0

    def factory_settings(self, settings: Registers) -> None:
        settings.update(dict.fromkeys(self.addresses, 0) | {0xF001: 100})
        settings.put(0xF310, "u32", 60)
        settings.put(0xF312, "f32", 100)
        settings.put(0xF318, "f32", 5, 5)
        settings.put(0xF322, "f32", 100)

    def check(self, proposed: Registers) -> None:
        require(proposed[0xF001] <= 100 and proposed[0xF300] <= 1)
        require(all(0 <= proposed.number(at, "f32") <= 100 for at in (0xF312, 0xF322)))

    def act(self, written: range) -> None:
        settings = self.device.settings
        if not settings[0xF300]:
            self.hold(settings[0xF001] if settings[0xF001] < 100 else None)
        elif 0xF322 in written or 0xF300 in written:
            percent, ramp = settings.number(0xF322, "f32"), settings.number(0xF31A, "f32")
            delay_s = 60 * abs(percent - self._percent) / ramp if 0 < ramp < 100 else 0.0
            timer_s = settings.number(0xF310, "u32") or math.inf
            self._percent = self._percent if delay_s else percent
            self.hold(percent, timer_s, settings.number(0xF312, "f32"), min(delay_s, timer_s))

    def expire(self) -> None:
        self._percent = self.device.settings.number(0xF312, "f32")
        self.device.settings.put(0xF322, "f32", self._percent)


class SmaSetpoint(Curtailing):
    """The setpoint counts in one power mode only. In another, a stored percentage does."""

    addresses = (40016, 40210, 40211, 40214, 40215, *range(41193, 41199))

    def factory_settings(self, settings: Registers) -> None:
        settings[40016] = 100
        settings.put(40210, "u32", 303)
        settings.put(40214, "u32", 70)
        settings.put(41193, "u32", 2507, 600, 0)

    def check(self, proposed: Registers) -> None:
        require(proposed[40016] <= 100 and proposed.number(40210, "u32") in (303, 1078, 1079))

    def act(self, written: range) -> None:
        settings = self.device.settings
        mode, stored, after, timer_s, then = (
            settings.number(at, "u32") for at in (40210, 40214, 41193, 41195, 41197)
        )
        if mode != 1079:
            self.hold(stored if mode == 1078 else None)
        elif 40016 in written:
            self.hold(settings[40016], math.inf if after == 2506 else timer_s, then / 100)
