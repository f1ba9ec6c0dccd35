"""Spoils what meters and chargers send. Neither may crash its driver, or make it believe the impossible."""

import json
import math

import msgspec

from drivers.chargers.ocpp_reports import Reports
from drivers.chargers.ocpp_server import OcppServer
from drivers.meters import telegram
from sim_devices.bench import Bench, BenchSpec
from tests.campaign.board import Breach
from tests.campaign.mutations import spoiled_bytes, spoiled_tree

_NOW_S = 1_800_014_400.0
_STAMP = "2027-01-15T12:00:00Z"
_SAMPLES = [
    {"value": "7.4", "measurand": "Power.Active.Import", "unit": "kW"},
    {"value": "123456", "measurand": "Energy.Active.Import.Register", "unit": "Wh"},
    {"value": 10.7, "measurand": "Current.Import", "phase": "L1-N", "context": "Sample.Periodic"},
]
_CALLS = {
    "BootNotification": {"chargePointVendor": "A", "chargePointModel": "B", "firmwareVersion": "1"},
    "StatusNotification": {
        "connectorId": 1,
        "status": "Charging",
        "errorCode": "NoError",
        "timestamp": _STAMP,
    },
    "StartTransaction": {"connectorId": 1, "idTag": "x", "meterStart": 0, "timestamp": _STAMP},
    "MeterValues": {
        "connectorId": 1,
        "transactionId": 7,
        "meterValue": [{"timestamp": _STAMP, "sampledValue": _SAMPLES}, {"sampledValue": _SAMPLES[1:]}],
    },
    "StopTransaction": {"transactionId": 7, "meterStop": 9, "timestamp": _STAMP},
}
_ODD_TEXT = (
    "NaN",
    "-inf",
    "1e999",
    "9" * 5000,
    "\ud800",
    "0001-01-01T00:00:00+23:59",
    "9999-12-31T23:59:59-23:59",
)


def telegrams(rng, _):
    """Half of them get a fitting checksum. After each, a sound telegram must be read as it is."""
    bench = {"house": {"load_kw": [1.5]}, "devices": [{"kind": "p1"}]}
    sound = Bench(msgspec.convert(bench, BenchSpec), lambda: _NOW_S).devices[0].messages()[""]
    splitter = telegram.Splitter()
    (right,) = splitter.feed(sound)

    def trial():
        is_summed, data = rng.random() < 0.5, spoiled_bytes(rng, sound)
        if is_summed:
            body = spoiled_bytes(rng, sound[:-7]) + b"!"
            data = body + b"%04X\r\n" % telegram.checksum(body)
        cut = rng.randint(0, len(data))
        for read in (*splitter.feed(data[:cut]), *splitter.feed(data[cut:])):
            if not (is_summed or read == right) or not all(
                math.isfinite(v or 0) for v in read.values.values()
            ):
                raise Breach(f"a spoilt telegram was read as {read}")
        if [*splitter.feed(sound + sound)][-1:] != [right]:
            raise Breach("sound telegrams are no longer read")

    while True:
        yield trial


def ocpp_calls(rng, _):
    """Frames go straight to the server's parser, and nothing listens."""
    reports = Reports(1, lambda: _NOW_S)
    server = OcppServer(None, reports.answer, 1.0, paced=False)

    def trial():
        action = rng.choice([*_CALLS, "MeterValues", "MeterValues"])
        frame = [2, "1", action, _CALLS[action]]
        sound, odd = rng.choice((_STAMP, "7.4", "123456", "A")), json.dumps(rng.choice(_ODD_TEXT))[1:-1]
        texts = (
            json.dumps(spoiled_tree(rng, frame)),
            json.dumps([*frame[:3], spoiled_tree(rng, frame[3])]),
            json.dumps(frame).replace(sound, odd),
            spoiled_bytes(rng, json.dumps(frame).encode()).decode(errors="replace"),
            json.dumps(frame),
        )
        if reply := server._receive(rng.choice(texts)):
            json.loads(reply.encode())
        believed = reports.power_w, reports.energy_wh, *reports.phase_amps
        if not all(0 <= (value or 0) <= 3e12 for value in believed):
            raise Breach(f"a charger was believed to report {believed}")
        msgspec.json.encode([reports.identity, reports.status, reports.error])

    while True:
        yield trial
