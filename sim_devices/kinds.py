"""Every kind of device that the bench can play."""

from sim_devices.device import Device
from sim_devices.sunspec import SunSpecBattery, SunSpecMeter, SunSpecPv

KINDS: dict[str, type[Device]] = {
    "sunspec-meter": SunSpecMeter,
    "sunspec-battery": SunSpecBattery,
    "sunspec-pv": SunSpecPv,
}
