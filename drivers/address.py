"""Where a device is: its URL, parsed. Devices with equal addresses share one link."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from drivers.meters.address import FORMS

_FORMS = "tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&parity=N"


@dataclass(frozen=True)
class NetworkAddress:
    """A device or gateway on TCP; `rtu` if it passes serial frames through."""

    host: str
    port: int
    rtu: bool


@dataclass(frozen=True)
class SerialAddress:
    """A serial port, and its line's settings."""

    path: str
    baud: int
    parity: str
    stop_bits: int
    rtu: bool = True


Address = NetworkAddress | SerialAddress


def parse_url(url: str) -> Address:
    """Raise ValueError, with the fix, for anything but the three forms."""
    try:
        parts = urlsplit(url.strip())
        port = 502 if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(f"url {url!r} has a bad host or port; write {_FORMS}") from None
    if parts.scheme == "rtu" and parts.path.startswith("/") and not parts.netloc and "\0" not in unquote(url):
        return _serial(url, unquote(parts.path), parts.query)
    plain = not (parts.path.strip("/") or parts.query or parts.username)
    if parts.scheme in ("tcp", "rtu+tcp") and parts.hostname and port and plain:
        return NetworkAddress(parts.hostname, port, rtu=parts.scheme != "tcp")
    raise ValueError(f"url {url!r} is not understood; write {_FORMS}, or without Modbus {FORMS}")


def _serial(url: str, path: str, query: str) -> SerialAddress:
    options = {key.lower(): value for key, value in parse_qsl(query, keep_blank_values=True)}
    baud = options.pop("baud", "9600")
    parity = options.pop("parity", "N").upper()
    stop_bits = options.pop("stopbits", "1")
    if options:
        raise ValueError(f"url {url!r} has the unknown option {min(options)!r}; use baud, parity or stopbits")
    if not (baud.isdecimal() and 300 <= int(baud) <= 921_600):
        raise ValueError(f"url {url!r} has baud={baud}; use the device's rate, such as 2400, 9600 or 115200")
    if parity not in ("N", "E", "O", "NONE", "EVEN", "ODD"):
        raise ValueError(f"url {url!r} has parity={parity}; use N, E or O")
    if stop_bits not in ("1", "2"):
        raise ValueError(f"url {url!r} has stopbits={stop_bits}; use 1 or 2")
    return SerialAddress(path, int(baud), parity[0], int(stop_bits))
