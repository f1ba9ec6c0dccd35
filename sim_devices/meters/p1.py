"""A Dutch utility meter, and the gateways that pass its readings on."""

from datetime import UTC, datetime

from sim_devices.house import State
from sim_devices.text_meters import Sender, WebMeter

_SERIAL = "E0026000000001917"


def _by_tariff_kwh(wh: float) -> tuple[float, float]:
    """Whole watt-hours. The night tariff has had its share, and the day tariff is running."""
    night_wh = min(int(wh), 400_000)
    return night_wh / 1000, (int(wh) - night_wh) / 1000


def _each_way_kw(seen: State) -> tuple[float, float]:
    return max(seen.grid_w, 0.0) / 1000 + 0.0, max(-seen.grid_w, 0.0) / 1000 + 0.0


def _crc(data: bytes) -> int:
    """The remainder of x^16 + x^15 + x^2 + 1, with each byte's lowest bit first."""
    crc = 0
    for byte in data:
        for bit in range(8):
            crc = (crc >> 1) ^ (0xA001 * ((crc ^ byte >> bit) & 1))
    return crc


class P1Port(Sender):
    """DSMR 5, or 4.2 with `old_firmware`. A gas meter hangs on it."""

    kind = "p1"
    protocol = "p1"
    takes = ("reversed", "old_firmware")

    def messages(self) -> dict[str, bytes]:
        seen, old = self.seen(), self.options.old_firmware
        stamp = f"{datetime.fromtimestamp(seen.now + 3600, UTC):%y%m%d%H%M%S}W"
        lines = [
            "/SIM5\\2P1-METER",
            "",
            f"1-3:0.2.8({42 if old else 50})",
            f"0-0:1.0.0({stamp})",
            f"0-0:96.1.1({_SERIAL.encode().hex().upper()})",
            *(
                f"1-0:{way}.8.{tariff}({kwh:010.3f}*kWh)"
                for way, wh in ((1, seen.import_wh), (2, seen.export_wh))
                for tariff, kwh in enumerate(_by_tariff_kwh(wh), 1)
            ),
            "0-0:96.14.0(0002)",
            *(f"1-0:{way}.7.0({kw:06.3f}*kW)" for way, kw in enumerate(_each_way_kw(seen), 1)),
            "1-0:99.97.0(1)(0-0:96.7.19)(200104180320W)(0000000240*s)",
            "0-0:96.13.0()",
            *([] if old else [f"1-0:32.7.0({self.volts(seen):05.1f}*V)"]),
            *(f"1-0:{way}.7.0({kw:06.3f}*kW)" for way, kw in enumerate(_each_way_kw(seen), 21)),
            "0-1:96.1.0(4730303332353631323831363736343136)",
            f"0-1:24.2.1({stamp})(00981.443*m3)",
            "!",
        ]
        body = "\r\n".join(lines).encode()
        telegram = body + b"%04X\r\n" % _crc(body)
        return {"": telegram.replace(b"1.7.0(0", b"1.7.0(8", 1) if self.faults.garbled else telegram}


class DsmrReader(Sender):
    """The program DSMR-reader, which publishes each number of a telegram on a topic of its own."""

    kind = "dsmr-reader"
    protocol = "mqtt"
    takes = ("reversed", "old_firmware")

    def messages(self) -> dict[str, bytes]:
        seen = self.seen()
        names = ["currently_delivered", "currently_returned"]
        names += [f"{way}_{tariff}" for way in ("delivered", "returned") for tariff in (1, 2)]
        numbers = (*_each_way_kw(seen), *_by_tariff_kwh(seen.import_wh), *_by_tariff_kwh(seen.export_wh))
        texts = {f"electricity_{name}": f"{number:.3f}" for name, number in zip(names, numbers, strict=True)}
        if not self.options.old_firmware:
            texts["phase_voltage_l1"] = f"{self.volts(seen):.1f}"
        return {
            f"dsmr/reading/{name}": b"unavailable" if self.faults.garbled else text.encode()
            for name, text in texts.items()
        }


class HomeWizard(WebMeter):
    """Its local API, version 1. What the meter does not send is left out."""

    kind = "homewizard-p1"
    takes = ("reversed", "old_firmware", "login_needed")

    def get(self, path: str, authorization: str) -> tuple[int, dict[str, str], object]:
        if self.options.login_needed:
            return 403, {}, {"error": {"id": 202, "description": "API not enabled"}}
        if path != "/api/v1/data":
            return 404, {}, {}
        seen = self.seen()
        data: dict[str, object] = {
            "smr_version": 50,
            "wifi_strength": 78,
            "active_power_w": round(seen.grid_w),
        }
        for way, wh in (("import", seen.import_wh), ("export", seen.export_wh)):
            data[f"total_power_{way}_t1_kwh"], data[f"total_power_{way}_t2_kwh"] = _by_tariff_kwh(wh)
            if not self.options.old_firmware:
                data[f"total_power_{way}_kwh"] = int(wh) / 1000
        if not self.options.old_firmware:
            data |= {"unique_id": _SERIAL.encode().hex().upper(), "active_voltage_l1_v": self.volts(seen)}
        return 200, {}, data
