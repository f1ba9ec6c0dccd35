"""Every kind of device that the bench can play."""

from sim_devices import capture
from sim_devices.device import Device
from sim_devices.inverters import deye, fronius, goodwe, huawei, sma, solaredge, sungrow, sunspec, victron
from sim_devices.meters import eastron, gavazzi

KINDS: dict[str, type[Device]] = {
    "sunspec-meter": sunspec.SunSpecMeter,
    "sunspec-battery": sunspec.SunSpecBattery,
    "sunspec-pv": sunspec.SunSpecPv,
    "fronius": fronius.Fronius,
    "solaredge": solaredge.SolarEdge,
    "victron": victron.Victron,
    "sma": sma.Sma,
    "huawei": huawei.Huawei,
    "sungrow": sungrow.Sungrow,
    "goodwe": goodwe.GoodWe,
    "deye": deye.Deye,
    "eastron-sdm120": eastron.Sdm120,
    "eastron-sdm230": eastron.Sdm230,
    "eastron-sdm630": eastron.Sdm630,
    "gavazzi-em24": gavazzi.Em24,
    "gavazzi-em24-ethernet": gavazzi.Em24Ethernet,
    "gavazzi-em340": gavazzi.Em340,
    "replay": capture.Replay,
}
