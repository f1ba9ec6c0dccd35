"""How the household reaches its daemon: the `[web]` and `[mqtt]` tables of a home's configuration."""

import ipaddress
import re
import socket
from typing import Annotated

import msgspec

_Text = Annotated[str, msgspec.Meta(max_length=1000)]


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


class WebSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[web]` table: where the page is served."""

    host: str = "127.0.0.1"
    """The address to listen on. On any but a loopback address, reading needs the token too."""
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 8400
    """0 takes any free port."""

    def __post_init__(self) -> None:
        if self.host != "localhost" and not _is_address(self.host):
            raise ValueError(
                "host is not an IP address; use 127.0.0.1 for this machine only, or 0.0.0.0 for every network"
            )

    def url(self, port: int | None = None) -> str:
        """Where a browser finds the page. A board that listens on every network goes by its mDNS name."""
        host = self.host
        if host in ("0.0.0.0", "::"):
            host = f"{socket.gethostname().partition('.')[0]}.local"
        return f"http://{f'[{host}]' if ':' in host else host}:{port or self.port}/"


class MqttSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Relative paths start at the configuration's folder."""

    host: str
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)] | None = None
    """1883, or 8883 with TLS."""
    tls: bool = False
    ca_file: _Text | None = None
    """Who vouches for the broker; the system's authorities when left out."""
    user: _Text | None = None
    password: _Text | None = None
    password_file: _Text | None = None
    allow_control: bool = False
    topic_prefix: str = "coopgrid"
    discovery_prefix: str = "homeassistant"
    """Empty to announce nothing to Home Assistant."""
    interval_s: Annotated[float, msgspec.Meta(ge=1, le=3600)] = 10

    def __post_init__(self) -> None:
        labels = self.host.removesuffix(".").split(".")
        if not _is_address(self.host) and not all(re.fullmatch(r"[\w-]{1,63}", part) for part in labels):
            raise ValueError("host is not a name or an address; give it alone, with no mqtt:// and no port")
        if self.password is not None and self.password_file is not None:
            raise ValueError("password and password_file are both given; keep one")
        if self.user is None and (self.password is not None or self.password_file is not None):
            raise ValueError("a password needs a user; add user")
        if self.ca_file is not None and not self.tls:
            raise ValueError("ca_file is given without TLS; add tls = true")
        prefixes = {"topic_prefix": self.topic_prefix, "discovery_prefix": self.discovery_prefix or "none"}
        for key, prefix in prefixes.items():
            if len(prefix) > 200 or not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", prefix):
                raise ValueError(f"{key} is not a topic; use letters, digits, - and _, with / between levels")

    def __repr__(self) -> str:
        # The default would put the password into any log line that shows the configuration.
        return f"MqttSettings(host={self.host!r}, ...)"
