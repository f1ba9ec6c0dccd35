"""Where a meter without Modbus is: its URL, parsed."""

from typing import Literal, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

Protocol = Literal["p1", "http", "mqtt"]
FORMS = "p1:///dev/ttyUSB0, p1+tcp://HOST:PORT, http://HOST, mqtt://HOST or mqtts://HOST"
_SCHEMES: dict[str, tuple[Protocol, int | None]] = {
    "p1": ("p1", None),
    "p1+tcp": ("p1", None),
    "http": ("http", 80),
    "mqtt": ("mqtt", 1883),
    "mqtts": ("mqtt", 8883),
}


class MeterAddress(NamedTuple):
    """A host and port, or else the path of a serial port."""

    protocol: Protocol
    host: str = ""
    port: int = 0
    tls: bool = False
    path: str = ""
    baud: int = 115_200


def parse_meter_url(url: str) -> MeterAddress | None:
    """None for a URL of another kind. Raises ValueError, with the fix, for a faulty one."""
    scheme = url.strip().partition(":")[0].lower()
    if scheme == "https":
        raise ValueError("url starts with https, but meters are read over plain HTTP; write http://HOST")
    if scheme not in _SCHEMES:
        return None
    protocol, port = _SCHEMES[scheme]
    if "@" in url and scheme != "p1":
        raise ValueError("url has a login in it; give that as user and password")
    try:
        parts = urlsplit(url.strip())
        port = port if parts.port is None else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise ValueError(f"url {url!r} has a bad host or port; write {FORMS}") from None
    if scheme == "p1" and parts.path.startswith("/") and not parts.netloc and "\0" not in unquote(url):
        options = dict(parse_qsl(parts.query.lower(), keep_blank_values=True))
        baud = options.pop("baud", "115200")
        if options or not (baud.isdecimal() and 300 <= int(baud) <= 921_600):
            raise ValueError(f"url {url!r} has a bad option; the only one is a rate, such as ?baud=115200")
        return MeterAddress(protocol, path=unquote(parts.path), baud=int(baud))
    if scheme == "p1" or not (parts.hostname and port):
        raise ValueError(f"url {url!r} is not understood; write {FORMS}")
    if parts.path.strip("/") or parts.query:
        raise ValueError(f"url {url!r} goes on after the host; paths and topics belong in the driver's map")
    return MeterAddress(protocol, parts.hostname, port, tls=scheme == "mqtts")
