"""The `[charger]` and `[heater]` tables of a home's configuration. config/keys/home.toml has each key."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta

from drivers.address import parse_url
from drivers.points import Unit

Amps = Annotated[float, Meta(ge=6, le=63)]
_Text = Annotated[str, Meta(min_length=1, max_length=4000)]
_LONGEST_PASSWORD = 200


class Listening(NamedTuple):
    """Where the board waits for an OCPP charger, and the name by which that introduces itself."""

    host: str
    port: int
    charger_id: str


def parse_listening(url: str) -> Listening:
    try:
        parts = urlsplit(url.strip())
        host, charger_id = str(ipaddress.ip_address(parts.hostname or "")), parts.path.strip("/")
        plain = parts.scheme == "ws" and not (parts.query or parts.username)
        if plain and parts.port and re.fullmatch(r"[\w*=+|@.-]{1,48}", charger_id, re.ASCII):
            return Listening(host, parts.port, charger_id)
    except ValueError:
        pass
    raise ValueError(
        f"url {url!r} is not understood; write where this board listens and the charger's id, "
        "as ws://0.0.0.0:9000/garage"
    )


def check_http(url: str) -> None:
    try:
        parts = urlsplit(url.strip())
        (parts.hostname or "").encode("idna")
        plain = not (parts.path.strip("/") or parts.query or parts.fragment or parts.username)
        if parts.scheme == "http" and parts.hostname and parts.port != 0 and plain:
            return
    except ValueError:
        pass
    raise ValueError(
        f"url {url!r} is not understood; write the relay's address alone, as http://192.168.1.50"
    )


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    url: _Text
    unit: Unit | None = None
    password_file: _Text | None = None
    accept_no_fail_safe: bool = False
    timeout_s: Annotated[float, Meta(ge=0.05, le=30)] | None = None

    def password(self) -> str | None:
        """Raises ValueError, with the fix."""
        if self.password_file is None:
            return None
        try:
            with Path(self.password_file).open("rb") as file:
                raw = file.read(4 * _LONGEST_PASSWORD)
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").strip()
        except OSError as error:
            raise ValueError(f"password_file {self.password_file} cannot be read: {error.strerror}") from None
        except ValueError:
            text = ""
        if not (0 < len(text) <= _LONGEST_PASSWORD and text.isprintable()):
            raise ValueError(f"password_file {self.password_file} must hold the password alone, on one line")
        return text

    def _check(self, driver: str, modbus: bool, own_keys: dict[str, str]) -> None:
        foreign = {
            key: "is only for the driver " + other for key, other in own_keys.items() if other != driver
        }
        foreign["password_file" if modbus else "unit"] = f"is not for the driver {driver}"
        for field in msgspec.structs.fields(self):
            if field.name in foreign and getattr(self, field.name) != field.default:
                raise ValueError(f"{field.name} {foreign[field.name]}; remove it")
        if modbus and parse_url(self.url).rtu and self.unit is not None and not 1 <= self.unit <= 247:
            raise ValueError(f"unit is {self.unit}; on a serial bus, use the device's own, from 1 to 247")


class ChargerConfig(_Table, frozen=True, kw_only=True):
    """The `[charger]` table."""

    driver: Literal["ocpp", "keba", "alfen", "heidelberg"]
    phases: Literal[1, 2, 3] = 3
    min_amps: Amps = 6.0
    max_amps: Amps = 16.0
    fallback_amps: Amps | None = None
    writes_per_day: Annotated[int, Meta(ge=100, le=100_000)] = 720
    connector: Annotated[int, Meta(ge=1, le=8)] = 1
    quirks: tuple[Literal["remote-start", "relative", "watts", "keep-measurands"], ...] = ()

    def __post_init__(self) -> None:
        self._check(self.driver, self.driver != "ocpp", {"connector": "ocpp", "quirks": "ocpp"})
        if self.driver == "ocpp":
            parse_listening(self.url)
        if self.min_amps > self.max_amps:
            raise ValueError(f"min_amps is {self.min_amps:g}; use at most max_amps, {self.max_amps:g}")
        if self.fallback_amps and not self.min_amps <= self.fallback_amps <= self.max_amps:
            raise ValueError(
                f"fallback_amps is {self.fallback_amps:g}; use min_amps to max_amps, "
                f"{self.min_amps:g} to {self.max_amps:g}"
            )


class HeaterConfig(_Table, frozen=True, kw_only=True):
    """The `[heater]` table."""

    driver: Literal["mypv", "shelly-relay"]
    channel: Annotated[int, Meta(ge=0, le=7)] = 0
    sensor: Annotated[int, Meta(ge=0, le=255)] | None = None
    metered: bool = True
    switches_per_day: Annotated[int, Meta(ge=10, le=100_000)] = 150
    scale: Annotated[float, Meta(ge=1, le=10)] = 1.0

    def __post_init__(self) -> None:
        relay = dict.fromkeys(("channel", "sensor", "metered", "switches_per_day"), "shelly-relay")
        self._check(self.driver, self.driver == "mypv", relay | {"scale": "mypv"})
        if self.driver != "mypv":
            check_http(self.url)


Table = TypeVar("Table", ChargerConfig, HeaterConfig)


def saved_path(state_dir: Path, role: str) -> Path:
    """Where the owner's settings wait while the charger or the heater is steered."""
    return state_dir / f"{role}-settings.json"


def saved_paths(state_dir: Path) -> list[Path]:
    return [saved_path(state_dir, role) for role in ("charger", "heater")]
