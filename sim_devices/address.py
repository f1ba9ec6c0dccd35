"""Where a link is, as a URL."""

from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

_FORMS = (
    "use tcp://HOST:PORT, rtu+tcp://HOST:PORT, rtu:///dev/PORT?baud=9600&parity=N, pty:// or mqtt://HOST:PORT"
)
_PORTS = {"tcp": 502, "rtu+tcp": 502, "mqtt": 1883}


class Address(NamedTuple):
    """Where a link listens."""

    scheme: str  # tcp, rtu+tcp, rtu, pty or mqtt; ws is dialled
    host: str = ""
    port: int = 0
    path: str = ""  # a serial port, or the name of a link to a pty
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1

    @classmethod
    def parse(cls, url: str) -> "Address":
        try:
            parts = urlsplit(url)
            if parts.scheme in _PORTS and parts.path in ("", "/") and not parts.query:
                port = _PORTS[parts.scheme] if parts.port is None else parts.port
                return cls(parts.scheme, parts.hostname or "127.0.0.1", port)
            if parts.scheme == "ws" and parts.hostname and parts.path.strip("/"):
                return cls("ws", parts.hostname, parts.port or 80, parts.path)
            line = dict(parse_qsl(parts.query, strict_parsing=True))
            address = cls(
                parts.scheme,
                path=unquote(parts.netloc + parts.path),
                baud=int(line.pop("baud", 9600)),
                parity=line.pop("parity", "N").upper(),
                stopbits=int(line.pop("stopbits", 1)),
            )
        except ValueError as error:
            raise ValueError(f"url is {url!r} ({error}); {_FORMS}") from None
        settings_ok = (
            0 < address.baud < 2**24 and address.parity in ("N", "E", "O") and address.stopbits in (1, 2)
        )
        if (
            line
            or not settings_ok
            or not (address.scheme == "pty" or (address.scheme == "rtu" and address.path))
        ):
            raise ValueError(f"url is {url!r}; {_FORMS}")
        return address
