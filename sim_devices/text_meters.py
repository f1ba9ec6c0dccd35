"""Meters that speak text and no Modbus: those that send by themselves, and those that answer HTTP."""

from typing import ClassVar

from sim_devices.device import Device
from sim_devices.house import State


class TextMeter(Device):
    """It has no registers and no unit. In a power cut it is off."""

    functions = ()
    _frozen: State | None = None

    @property
    def silent(self) -> bool:
        self.catch_up()
        return super().silent or self.house.power_cut

    def seen(self) -> State:
        """With `meter_lost`, a gateway goes on showing what it last had."""
        self.catch_up()
        if self._frozen is None or not self.faults.meter_lost:
            self._frozen = super().seen()
        return self._frozen


class Sender(TextMeter):
    """Sends a reading in each period."""

    @property
    def period_s(self) -> float:
        return 10.0 if self.options.old_firmware else 1.0

    def messages(self) -> dict[str, bytes]:
        """By topic."""
        raise NotImplementedError


class WebMeter(TextMeter):
    """Answers GET with JSON."""

    protocol: ClassVar[str] = "http"

    def get(self, path: str, authorization: str) -> tuple[int, dict[str, str], object]:
        """The status, further headers and the body."""
        raise NotImplementedError
